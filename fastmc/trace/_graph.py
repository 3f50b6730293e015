"""Building graphs. Constants fold and equal subexpressions merge as nodes are made."""

import bisect
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime.types import Floats, Integers
from fastmc.trace._node import Frozen, Node, Untraceable, live_nodes
from fastmc.trace._ops import OPERATIONS
from fastmc.trace._simplify import RULES, split_factor, times, total

MOST_NODES = 300_000  # while a function is traced; later passes add a bounded multiple
LARGEST_NODE = 2**31 - 1
_ARITHMETIC: dict[str, Any] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.is_recording = False
        self.vectorised: set[Node] = set()  # nodes that `vectorise` could not improve
        self._known: dict[Any, Node] = {}

    def intern(self, op: str, args: tuple[Node, ...], size: int, attr: Any = None) -> Node:
        """The node exactly as given, with no simplification."""
        key = (op, args, size, attr)
        node = self._known.get(key)
        if node is None:
            if (self.is_recording and len(self.nodes) >= MOST_NODES) or size > LARGEST_NODE:
                raise Untraceable(
                    f"the function needs more than {MOST_NODES:,} operations, or an array of more "
                    f"than {LARGEST_NODE:,} elements"
                )
            node = self._known[key] = Node(self, len(self.nodes), op, args, size, attr)
            self.nodes.append(node)
        return node

    def input(self, size: int) -> Node:
        return self.intern("input", (), size, len(self.nodes))

    def number(self, value: float) -> Node:
        # NaN equals nothing, and the two zeros equal each other.
        key = value if value and value == value else repr(float(value))
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self.intern("const", (), 1, key)
            node.number = float(value)
        return node

    def constant(self, values: ArrayLike) -> Node:
        """A copy of the values, as they are now."""
        flat = np.array(values, np.float64, order="C").ravel()
        first = flat[0]
        if flat.size == 1 or (first == flat[-1] and (flat == first).all()):
            return self.fill(self.number(float(first)), flat.size)
        return self.intern("const", (), flat.size, Frozen(flat))

    def values(self, constant: Node) -> Floats:
        return constant.attr.array if constant.number is None else np.array([constant.number])

    def known_values(self, x: Node) -> Floats | None:
        """The values of a node that depends on no input."""
        if x.op == "fill" and x.args[0].number is not None:
            return np.full(x.size, x.args[0].number)
        return self.values(x) if x.op == "const" else None

    def apply(self, op: str, *operands: Node | float) -> Node:
        """An elementwise operation from `OPERATIONS`."""
        args = []
        size = varying_size = 1
        foldable = True
        for operand in operands:
            if not isinstance(operand, Node):
                operand = self.number(operand)
            elif operand.size > 1:
                size = operand.size
                if operand.op == "fill":
                    operand = operand.args[0]
                else:
                    varying_size = size
            if operand.op != "const":
                foldable = False
            args.append(operand)
        if foldable and varying_size == 1 and op in _ARITHMETIC:
            node: Node | None = self.number(_ARITHMETIC[op](args[0].number, args[1].number))
        elif foldable:
            with np.errstate(all="ignore"):
                node = self.constant(OPERATIONS[op].fold(*map(self.values, args)))
        else:
            node = RULES[op](*args) if op in RULES else None
        if node is None:
            node = self.intern(op, tuple(args), varying_size)
        return node if node.size == size else self.fill(node, size)

    def fill(self, x: Node, size: int) -> Node:
        """A scalar repeated."""
        return x if x.size == size else self.intern("fill", (x,), size)

    def slice(self, x: Node, start: int, size: int) -> Node:
        if size == x.size:
            return x
        if x.op == "const":
            return self.constant(self.values(x)[start : start + size])
        if x.op == "fill":
            return self.fill(x.args[0], size)
        if x.op == "slice":
            return self.slice(x.args[0], x.attr + start, size)
        if x.op == "gather":
            return self.gather(x.args[0], x.attr.array[start : start + size])
        if x.op == "concat":
            first = bisect.bisect_right(x.attr, start) - 1
            if start + size <= x.attr[first + 1]:
                return self.slice(x.args[first], start - x.attr[first], size)
        return self.intern("slice", (x,), size, start)

    def gather(self, x: Node, positions: Integers) -> Node:
        """x[positions], for positions that are known now and lie inside x."""
        size, first, last = positions.size, int(positions[0]), int(positions[-1])
        if last - first == size - 1 and (size < 3 or (positions[1:] - positions[:-1] == 1).all()):
            return self.slice(x, first, size)
        if x.op == "fill" or (first == last and (positions == first).all()):
            return self.fill(self.slice(x, first, 1), size)
        if x.op == "const":
            return self.constant(self.values(x)[positions])
        if x.op == "slice":
            return self.gather(x.args[0], positions + x.attr)
        if x.op == "gather":
            return self.gather(x.args[0], x.attr.array[positions])
        return self.intern("gather", (x,), size, Frozen(np.array(positions, np.int64)))

    def scatter(self, x: Node, positions: Integers, size: int) -> Node:
        """`size` zeros, with x added at the positions."""
        if size == 1:
            return total(x, 0)
        if (known := self.known_values(x)) is not None:
            return self.constant(np.bincount(positions, known, size))
        if positions.size == size and np.bincount(positions, minlength=size).all():
            return self.gather(x, np.argsort(positions))
        x, factor = split_factor(x)
        return times(self.intern("scatter", (x,), size, Frozen(positions)), factor)

    def concat(self, parts: Sequence[Node]) -> Node:
        """`attr` holds where each part starts, then the size."""
        merged: list[Node] = []
        for source, group in itertools.groupby(parts, _source):
            run = list(group)
            if len(run) == 1:
                merged += run
            elif source is None:
                merged.append(self._join_constants(run))
            else:
                merged += self._join_pieces(source, run, len(run) == len(parts))
        if len(merged) == 1:
            return merged[0]
        offsets = tuple(itertools.accumulate((part.size for part in merged), initial=0))
        return self.intern("concat", tuple(merged), offsets[-1], offsets)

    def _join_constants(self, parts: list[Node]) -> Node:
        if all(part.size == 1 for part in parts):
            return self.constant(np.array([part.number for part in parts]))
        return self.constant(np.concatenate([np.asarray(self.known_values(p)) for p in parts]))

    def _join_pieces(self, source: Node, parts: list[Node], is_all: bool) -> list[Node]:
        """Slices and gathers of one node, as one of them unless a few copies are cheaper."""
        sizes = np.array([part.size for part in parts])
        starts = [part.attr if part.op == "slice" else 0 for part in parts]
        edges = np.cumsum(sizes) - sizes
        positions = np.repeat(starts - edges, sizes) + np.arange(sizes.sum())
        for part, edge in zip(parts, edges.tolist(), strict=True):
            if part.op == "gather":
                positions[edge : edge + part.size] = part.attr.array
        breaks = np.count_nonzero(np.diff(positions) != 1)
        return [self.gather(source, positions)] if is_all or breaks not in (1, 2) else parts

    def transpose(self, x: Node, rows: int, columns: int) -> Node:
        return self.gather(x, np.arange(x.size).reshape(rows, columns).T.ravel())

    def along_axis(
        self, op: str, x: Node, outer: int, count: int, inner: int, backwards: bool = False
    ) -> Node:
        """reduce_sum, reduce_max or cumsum along the middle axis of (outer, count, inner)."""
        if count == 1:
            return x
        if op == "reduce_sum" and count == x.size:
            return total(x)
        if (known := self.known_values(x)) is not None:
            cube = known.reshape(outer, count, inner)[:, :: -1 if backwards else 1]
            fold: Any = {"reduce_sum": np.sum, "reduce_max": np.max, "cumsum": np.cumsum}[op]
            return self.constant(fold(cube, axis=1)[:, :: -1 if backwards else 1])
        x, factor = (x, None) if op == "reduce_max" else split_factor(x)
        size = x.size if op == "cumsum" else outer * inner
        return times(self.intern(op, (x,), size, (outer, count, inner, backwards)), factor)

    def matmul(
        self,
        a: Node,
        b: Node,
        rows: int,
        inner: int,
        columns: int,
        a_flipped: bool = False,
        b_flipped: bool = False,
    ) -> Node:
        """(rows, inner) times (inner, columns). A flipped operand is stored as its transpose."""
        if rows == columns == 1:
            return total(a * b)
        if rows == 1:
            return self.matmul(b, a, columns, inner, 1, not b_flipped)
        if inner == 1:
            down, across = np.divmod(np.arange(rows * columns), columns)
            return self.gather(a, down) * self.gather(b, across)
        b_flipped = b_flipped and columns > 1
        if a_flipped and b_flipped:
            b, b_flipped = self.transpose(b, columns, inner), False
        if a.op == "const" and columns == 1 and a_flipped != (inner > rows) and inner != rows:
            a = self.transpose(a, *((inner, rows) if a_flipped else (rows, inner)))  # store it tall
            a_flipped = not a_flipped
        (a, factor), (b, other) = split_factor(a), split_factor(b)
        left, right = (
            self.known_values(b) is not None and self.known_values(a),
            self.known_values(b),
        )
        if isinstance(left, np.ndarray) and right is not None:
            left = left.reshape(inner, rows).T if a_flipped else left.reshape(rows, inner)
            right = right.reshape(columns, inner).T if b_flipped else right.reshape(inner, columns)
            return times(self.constant(left @ right), factor, other)
        attr = (rows, inner, columns, a_flipped, b_flipped)
        return times(self.intern("matmul", (a, b), rows * columns, attr), factor, other)

    def remake(self, node: Node, args: Sequence[Node]) -> Node:
        """The same operation on other operands."""
        op = node.op
        if op in OPERATIONS:
            return self.fill(self.apply(op, *args), node.size)
        if op == "slice":
            return self.slice(args[0], node.attr, node.size)
        if op == "concat":
            return self.concat(args)
        if op == "gather":
            return self.gather(args[0], node.attr.array)
        if op == "sum":
            return total(args[0])
        if op == "sum_log":
            return total(args[0].to("log"))
        if op == "dot":
            return total(args[0] * args[1], 0)
        if op == "matmul":
            return self.matmul(args[0], args[1], *node.attr)
        return self.intern(op, tuple(args), node.size, node.attr)

    def redirect(self, node: Node, new: dict[Node, Node]) -> Node:
        """As `remake`, but faster, for new operands that offer nothing to simplify."""
        args = tuple([new.get(arg, arg) for arg in node.args])
        if node.op in ("slice", "gather", "concat"):
            return self.remake(node, args)
        return self.intern(node.op, args, node.size, node.attr)

    def rewrite(self, roots: Sequence[Node], replace: Callable[[Node], Node | None]) -> list[Node]:
        """The roots, rebuilt with every node for which `replace` returns another."""
        new: dict[Node, Node] = {}
        for node in live_nodes(roots):
            result = node
            if new and not new.keys().isdisjoint(node.args):
                result = self.remake(node, [new.get(arg, arg) for arg in node.args])
            result = replace(result) or result
            if result is not node:
                new[node] = result
        return [new.get(root, root) for root in roots]


def _source(x: Node) -> Node | None:
    """The node whose elements these are, or None for constants."""
    if x.op == "const" or (x.op == "fill" and x.args[0].number is not None):
        return None
    return x.args[0] if x.op == "slice" or x.op == "gather" else x
