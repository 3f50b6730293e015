"""From a graph to steps: fuses multiply-adds, and groups work on long arrays into blocked loops."""

from collections.abc import Collection
from itertools import groupby
from typing import NamedTuple

from fastmc.trace._machine import PANEL
from fastmc.trace._node import Node, count_uses
from fastmc.trace._ops import OPERATIONS

FUSED = frozenset(["mul_add", "mul_sub", "sub_mul"])
REDUCTIONS = frozenset(["sum", "dot", "sum_log", "scatter", "panel_transposed"])
_LONG = 512
_PANEL_ROWS = 2 * PANEL
_CACHED_DOUBLES = 3600  # most of a 32 KiB L1 cache


class Step(NamedTuple):
    node: Node
    op: str
    args: tuple[Node, ...]


class Loop(NamedTuple):
    """Steps over `length` elements, run `block` elements at a time."""

    steps: list[Step]
    length: int
    block: int


def make_steps(nodes: list[Node], outputs: list[Node], varying: Collection[Node]) -> list[Step]:
    uses = count_uses(nodes, outputs)
    steps: dict[Node, Step] = {}
    for node in nodes:
        op, args = node.op, node.args
        if op == "add" or op == "sub":
            for side in (1, 0):
                product = args[side]
                if (
                    product.op == "mul"
                    and uses[product] == 1
                    and product.size == node.size
                    and (product in varying) == (node in varying)
                ):
                    op = "mul_add" if op == "add" else "sub_mul" if side else "mul_sub"
                    args = (*product.args, args[1 - side])
                    del steps[product]
                    break
        elif op == "matmul" and args[0].op == "const" and node not in varying:
            rows, inner, columns, flipped, _ = node.attr
            if columns == 1 and (inner if flipped else rows) >= _PANEL_ROWS:
                op = "panel_transposed" if flipped else "panel_product"
        steps[node] = Step(node, op, args)
    return list(steps.values())


def streams(step: Step, position: int) -> bool:
    """Whether a step in a loop reads that operand block by block."""
    if step.op == "panel_transposed":
        return position == 1
    return step.op not in ("gather", "panel_product") and step.args[position].size > 1


def _length(step: Step) -> int:
    """The length over which a step could run in blocks, or zero."""
    if step.op in REDUCTIONS:
        length = step.args[-1].size
    elif (
        step.op in OPERATIONS or step.op in FUSED or step.op in ("gather", "fill", "panel_product")
    ):
        length = step.node.size
    else:
        return 0
    return length if length >= _LONG else 0


def group_loops(steps: list[Step]) -> list[Step | Loop]:
    """Reorders the steps into stages. Odd stages hold loops, and even ones everything else."""
    if all(step.node.size < _LONG for step in steps):
        return list(steps)
    place: dict[Node, tuple[int, int]] = {}
    unfinished = set()  # results that are whole only once their loop has ended
    for step in steps:
        length, stage = _length(step), 0
        for position, arg in enumerate(step.args):
            earlier, arg_length = place[arg]
            flows = length and arg_length == length and streams(step, position)
            stage = max(
                stage, earlier if flows and arg not in unfinished else earlier + earlier % 2
            )
        place[step.node] = (stage | 1 if length else stage, length)
        if step.op in REDUCTIONS:
            unfinished.add(step.node)

    ordered: list[Step | Loop] = []
    for (_, length), members in groupby(
        sorted(steps, key=lambda step: place[step.node]), key=lambda step: place[step.node]
    ):
        group = list(members)
        block = _block_size(group, length) if length else 0
        if len(group) > 1 and length > block > 0:
            ordered.append(Loop(group, length, block))
        else:
            ordered += group
    return ordered


def _block_size(steps: list[Step], length: int) -> int:
    matrices = {step.args[0] for step in steps if step.op.startswith("panel_")}
    per_element = sum(matrix.size // length for matrix in matrices) + min(len(steps), 8)
    largest = min(max(_CACHED_DOUBLES // per_element, 4 * PANEL), _LONG)
    passes = -(-length // largest)
    return -(-length // (passes * PANEL)) * PANEL
