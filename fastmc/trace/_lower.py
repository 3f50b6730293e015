"""From steps to instructions, for one evaluation per run."""

from collections.abc import Sequence

import numpy as np

from fastmc._runtime.types import Floats
from fastmc.trace._machine import OPCODES, PANEL
from fastmc.trace._node import Node
from fastmc.trace._ops import ELEMENTWISE_DRAWS, OPERATIONS
from fastmc.trace._schedule import FUSED, REDUCTIONS, Loop, Step, streams
from fastmc.trace._tape import VECTOR, Assembler, Port, Tape, shift

ELEMENTWISE = frozenset(OPERATIONS) | FUSED | ELEMENTWISE_DRAWS | {"fill"}
_BLAS_PRODUCT = 40**3  # multiplications from which a matrix product goes to BLAS
_BLAS_ORDER = 48  # the order from which a factorisation goes to LAPACK
_NANOSECONDS_PER_ADDITION = 0.12


def owner(node: Node) -> Node:
    """A slice has no memory of its own."""
    return node.args[0] if node.op == "slice" else node


class Lowering:
    lanes = 1

    def __init__(self) -> None:
        self.assembler = Assembler()
        self.addresses: dict[Node, int] = {}
        self.panels: dict[Node, int] = {}
        self.reusable: set[Node] = set()

    def extent(self, node: Node) -> int:
        return node.size

    def footprint(self, node: Node) -> int:
        """Operations that write whole vectors row by row can pass the padded end by one more."""
        by_rows = node.op in ("matmul", "reduce_sum", "reduce_max") and node.attr[2] > 1
        return self.extent(node) + VECTOR * by_rows

    def build(self, plan: Sequence[Step | Loop], inputs: list[Node], outputs: list[Node]) -> Tape:
        for node in inputs:
            self.addresses[node] = self.assembler.allocate(self.extent(node))
        last_use: dict[Node, int] = {}
        for time, item in enumerate(plan):
            for step in item.steps if isinstance(item, Loop) else (item,):
                for arg in step.args:
                    last_use[arg.args[0] if arg.op == "slice" else arg] = time
                if step.op == "concat":
                    self.place_parts(step.node)
        last_use.update((owner(node), len(plan)) for node in outputs)

        for time, item in enumerate(plan):
            if isinstance(item, Loop):
                self.emit_loop(item, {n for n, _, _ in item.steps if last_use[n] == time})
            elif item.op not in ("const", "input", "slice"):
                self.emit(item, self.output_of(item.node))
            for step in item.steps if isinstance(item, Loop) else (item,):
                for arg in step.args:
                    if (node := owner(arg)) in self.reusable and last_use[node] == time:
                        self.reusable.remove(node)
                        self.assembler.release(self.addresses[node], self.footprint(node))
        return self.assembler.finish(
            [Port(self.address(node), self.extent(node)) for node in inputs],
            [self.port(node) for node in outputs],
            self.lanes,
        )

    def port(self, output: Node) -> Port:
        return Port(self.address(output), self.extent(output))

    def place_parts(self, whole: Node) -> None:
        """Has parts computed straight into a concatenation, where their padding does no harm."""
        width = self.extent(whole) // whole.size
        for part, start in zip(whole.args, whole.attr, strict=False):
            extent = self.extent(part)
            if (
                (part.op in ELEMENTWISE or part.op in ("sum", "dot"))
                and part not in self.addresses
                and extent == part.size * width
                and (extent == 1 or extent % VECTOR == 0)
            ):
                if whole not in self.addresses:
                    self.addresses[whole] = self.assembler.allocate(self.extent(whole))
                self.addresses[part] = self.addresses[whole] + start * width

    def output_of(self, node: Node) -> int:
        if node not in self.addresses:
            self.addresses[node] = self.assembler.allocate(self.footprint(node))
            if self.extent(node) > 1:
                self.reusable.add(node)
        return self.addresses[node]

    def address(self, node: Node) -> int:
        address = self.addresses.get(node)
        if address is None:
            constants = self.assembler.constants
            if node.op == "slice":
                width = self.extent(node) // node.size
                address = shift(self.address(node.args[0]), node.attr * width)
            elif node.number is not None:
                address = ~constants.add_numbers([node.number])
            else:
                address = ~constants.add_array(node.attr.array)
            self.addresses[node] = address
        return address

    def emit_loop(self, loop: Loop, local: set[Node]) -> None:
        """Nodes that are `local` to the loop only ever hold one block."""
        assembler = self.assembler
        passes = -(-loop.length // loop.block)
        local -= self.addresses.keys()
        last_reader = {arg: step.node for step in loop.steps for arg in step.args}
        for step in loop.steps:  # first, so that none takes a block that the loop has released
            if step.node not in local:
                self.output_of(step.node)
        assembler.begin_loop()
        for step in loop.steps:
            if step.node in local:
                self.addresses[step.node] = assembler.allocate(loop.block)
            moves = [0, 0, 0, 0, 0, passes * loop.block - loop.length]
            if step.op not in REDUCTIONS and step.node not in local:
                moves[0] = loop.block
            for position, arg in enumerate(step.args):
                if streams(step, position) and arg not in local:
                    moves[1 + position] = loop.block
            if step.op.startswith("panel_"):
                moves[1] = loop.block * step.args[0].size // loop.length
            moves[4] = loop.block if step.op in ("gather", "scatter") else 0
            self.emit(step, self.addresses[step.node], moves, loop.block)
            for arg in dict.fromkeys(step.args):
                if arg in local and last_reader[arg] is step.node:
                    assembler.release(self.addresses[arg], loop.block)
        assembler.end_loop(passes)

    def emit_elementwise(
        self, op: str, n: int, out: int, operands: list[int], flags: int, moves: Sequence[int] = ()
    ) -> None:
        op = "copy" if op == "fill" else op
        if n == 1 and f"{op}_scalar" in OPCODES:
            op += "_scalar"
        self.assembler.emit(op, n, out, operands, flags=flags, moves=moves)

    def charge(self, op: str, elements: float) -> None:
        weight = (
            OPERATIONS[op].cost if op in OPERATIONS else 4 if op in ("gather", "scatter") else 1
        )
        self.assembler.cost += weight * max(elements, VECTOR) * _NANOSECONDS_PER_ADDITION
        self.assembler.is_random |= op.startswith("draw_")

    def emit(self, step: Step, out: int, moves: Sequence[int] = (), block: int = 0) -> None:
        node, op, args = step
        assembler = self.assembler
        length = args[-1].size if op in REDUCTIONS else node.size
        self.charge(op, args[0].size if op.startswith("panel_") else length)
        n = block or length
        if op in ELEMENTWISE:
            flags = 0
            for position, arg in enumerate(args if length > 1 else ()):
                flags |= (arg.size > 1) << position
            self.emit_elementwise(op, n, out, [self.address(arg) for arg in args], flags, moves)
        elif op == "concat":
            runs: list[list[int]] = []  # parts that already lie in a row move together
            for part, start in zip(args, node.attr, strict=False):
                if runs and shift(runs[-1][1], runs[-1][2]) == self.address(part):
                    runs[-1][2] += part.size
                else:
                    runs.append([out + start, self.address(part), part.size])
            for run in runs:
                self.emit_move(*run)
        elif op.startswith("panel_"):
            operands = [self.panel_address(args[0], length), self.address(args[1])]
            assembler.emit(op, n, out, operands, dims=[args[0].size // length], moves=moves)
        elif op == "matmul" and args[0].op == "const" and node.attr[2] == 1 and not node.attr[3]:
            rows, inner = node.attr[:2]  # adding up columns beats one short dot product per row
            columns = ~assembler.constants.add_array(args[0].attr.array.reshape(rows, inner).T)
            assembler.emit(
                op, rows, out, [columns, self.address(args[1])], dims=[0, inner, 1, 1, 0]
            )
        else:
            self.emit_array_op(step, n, out, [self.address(arg) for arg in args], moves)

    def emit_move(self, out: int, source: int, size: int) -> None:
        if out != source:
            self.assembler.emit("copy_scalar" if size == 1 else "move", size, out, [source])

    def emit_array_op(
        self,
        step: Step,
        n: int,
        out: int,
        operands: list[int],
        moves: Sequence[int] = (),
        width: int = 1,
    ) -> None:
        """Gathers, scatters and operations along an axis act on rows of that `width`."""
        node, op, args = step
        assembler = self.assembler
        dims: list[int] = []
        index = 0
        if op in ("gather", "scatter"):
            dims, index = [width, node.size], assembler.integers.add_array(node.attr.array)
        elif op in ("reduce_sum", "reduce_max", "cumsum"):
            n, count, inner, backwards = node.attr
            dims = [count, inner * width, backwards]
            self.charge(op, 4 * args[0].size)
        elif op in ("take", "search"):
            dims = [args[0].size]
        elif op == "recur":
            dims = [args[0].size, node.attr]
            self.charge(op, 16 * node.size)
        elif op == "put":
            n, dims = args[0].size, [node.size]
        elif op in ("matmul", "cholesky", "solve_lower", "solve", "slogdet"):
            n, *rest = node.attr
            work = n * rest[0] * rest[1] if op == "matmul" else n * max(n * n, node.size)
            if op == "matmul":
                large = work >= _BLAS_PRODUCT and min(n, rest[0], rest[1]) >= VECTOR
            else:
                large = n >= _BLAS_ORDER and (op != "solve_lower" or rest[0] >= VECTOR)
            dims = [large, *rest]
            assembler.uses_blas |= large
            self.charge(op, work)
            if op in ("solve", "slogdet"):  # the factors, a vector's gap, and the pivots
                operands = [operands[0], operands[-1], assembler.allocate(n * n + VECTOR + n, True)]
        assembler.emit(op, n, out, operands, dims=dims, index=index, moves=moves)

    def panel_address(self, matrix: Node, rows: int) -> int:
        if matrix not in self.panels:
            values: Floats = matrix.attr.array.reshape(rows, -1)
            whole = rows - rows % PANEL
            last = np.zeros((PANEL, values.shape[1]))
            last[: rows - whole] = values[whole:]
            pool = self.assembler.constants
            panels = values[:whole].reshape(-1, PANEL, values.shape[1]).transpose(0, 2, 1)
            self.panels[matrix] = ~pool.add_array(panels)
            pool.add_array(last.T)
        return self.panels[matrix]
