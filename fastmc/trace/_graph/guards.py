"""Finds where cheap guards make a log density -inf, so that a tape can skip the rest there."""

import math
from collections.abc import Iterator

from fastmc.trace._graph.body import bodies_of
from fastmc.trace._graph.node import Node, live_nodes

# In additions. A test of the guards must be able to save this much, and several times its own cost.
_WORTH_SKIPPING = 1000
_LEAST_GAIN = 3
_PER_INSTRUCTION, _PER_BODY = 16, 100_000
_DEPTH = 100


def excluded_where(value: Node) -> Node | None:
    """A truth value that implies that `value` is -inf, with no exit; or None if none repays."""
    code = None
    if value.op == "unless_exit":
        code, value = value.args
    if not (guards := list(_guards(value))):
        return None
    whole = _cost(value if code is None else value + code)
    if whole < _WORTH_SKIPPING:
        return None
    excluded = value.graph.number(0.0)
    for condition, truth in guards:
        holds = condition.to("not_equal" if truth else "equal", 0.0)
        if code is not None:
            holds = holds.to("both", _given(code, condition, truth).to("equal", 0.0))
        wider = excluded.to("either", holds)
        if _cost(wider) * (1 + _LEAST_GAIN) > whole:
            break
        excluded = wider
    return excluded if excluded.number is None else None


def _guards(value: Node) -> Iterator[tuple[Node, bool]]:
    """The conditions of early returns of -inf, in order, each with the truth value that returns."""
    while value.op == "where":
        condition, yes, no = value.args
        if yes.number is not None and not math.isfinite(yes.number):
            ending, value, truth = yes, no, True
        elif no.number is not None and not math.isfinite(no.number):
            ending, value, truth = no, yes, False
        else:
            return
        if ending.number == -math.inf:
            yield condition, truth


def _given(code: Node, condition: Node, truth: bool) -> Node:
    """An exit code, without the sides of its outer selections that the condition rules out."""
    known = {condition: code.graph.number(float(truth))}

    def visit(node: Node, depth: int) -> Node:
        if node not in known:
            is_scaled = node.op == "mul" and node.args[0].primitive.is_boolean
            is_part = (is_scaled or node.op in ("where", "maximum", "not_equal")) and depth > 0
            args = [visit(arg, depth - 1) for arg in node.args] if is_part else None
            known[node] = node if args is None else node.graph.remake(node, args)
        return known[node]

    return visit(code, _DEPTH) if condition.primitive.is_boolean else code


def _cost(root: Node) -> float:
    total = 0.0
    for node in live_nodes([root]):
        if node.args and not node.primitive.emits_nothing:
            elements = max(node.size, node.args[0].size)
            total += _PER_INSTRUCTION + node.primitive.cost * elements
            if bodies_of(node):
                total += _PER_BODY
    return total
