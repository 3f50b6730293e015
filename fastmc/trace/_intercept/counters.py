"""State that a function carries from call to call, of which only counters can be traced.

A number that differs from one round of tracing to the next is replaced by a new input of the graph.
It is a counter if no result depends on that input, and if the call only adds to it. What it adds is
then a node like any other, which may depend on the branches that the call takes.
"""

from collections.abc import Callable
from typing import NamedTuple

from fastmc.trace._graph.node import Node, Untraceable, live_nodes
from fastmc.trace._graph.simplify import is_not_finite
from fastmc.trace._intercept.side_effects import Place, SideEffects, Variable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.branches import explore
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.recorder import Recorder


class Counter(NamedTuple):
    name: str
    place: Place  # in the user's own objects
    step: Node  # what one call adds; zero at an exit, where the function itself is called


def _carries_state(name: str) -> Untraceable:
    return Untraceable(f"it keeps state between calls in {name}")


def explore_with_state(
    recorder: Recorder, state: SideEffects, run: Callable[[], list[Node]]
) -> tuple[list[Node], list[Counter]]:
    """As `explore`, for a function that may leave something behind."""
    outputs = explore(recorder, run)
    if not (changed := state.changes()) and not recorder.has_formatted:
        return outputs, []
    # Scratch space that is written before it is read does no harm. Then a second round gives the
    # same result, and leaves everything as the first did.
    before = state.numbers()
    is_same = explore(recorder, run) == outputs
    variables = [variable for variable in before if variable.has_changed()]
    for variable in variables:
        variable.restore()
    if carried := state.changes():
        raise _carries_state(carried[0])
    if not is_same:
        if not changed:
            raise Untraceable("it computes with the text of a parameter")
        raise _carries_state(variables[0].name if variables else changed[0])
    return _count(recorder, state, run, variables) if variables else (outputs, [])


def _count(
    recorder: Recorder, state: SideEffects, run: Callable[[], list[Node]], variables: list[Variable]
) -> tuple[list[Node], list[Counter]]:
    graph = recorder.graph
    starts = [graph.input(1) for _ in variables]

    def present() -> list[Node]:
        return [traced(recorder, variable.copy.get()).node for variable in variables]

    def run_and_count() -> list[Node]:
        for variable, start in zip(variables, starts, strict=True):
            variable.copy.set(Traced(recorder, start, (), variable.kind))
        try:
            *results, code = run()
            return [*results, *present(), code]
        finally:
            for variable in variables:
                variable.restore()

    recorder.counters = present
    *merged, code = explore(recorder, run_and_count)
    if state.changes():  # scratch space again, or what is kept only at every hundredth call
        explore(recorder, run_and_count)
        if carried := state.changes():
            raise _carries_state(carried[0])
    outputs, ends = [*merged[: -len(starts)], code], merged[-len(starts) :]
    steps = [_step(end, start) for end, start in zip(ends, starts, strict=True)]
    used = set(live_nodes([*outputs, *(step for step in steps if step is not None)]))
    counters = []
    for variable, start, step in zip(variables, starts, steps, strict=True):
        if step is None or start in used:
            raise _carries_state(variable.name)
        counters.append(Counter(variable.name, variable.original, code.to("where", 0.0, step)))
    return outputs, counters


def _step(end: Node, start: Node) -> Node | None:
    """`end - start`, if `end` is a sum with `start` on every branch."""
    graph = start.graph
    steps: dict[Node, Node] = {start: graph.number(0.0)}
    for node in sorted(live_nodes([end]), key=lambda node: node.index):
        if node.op in ("add", "sub") and node.args[0] in steps and node.args[1].size == 1:
            steps[node] = steps[node.args[0]].to(node.op, node.args[1])
        elif node.op == "where" and all(x in steps or is_not_finite(x) for x in node.args[1:]):
            # What is not finite stands for a path that exits.
            steps[node] = node.args[0].to("where", *(steps.get(x, 0.0) for x in node.args[1:]))
    return steps.get(end)
