"""Records a Python function as a body."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from fastmc._runtime.types import Shape
from fastmc.trace._graph.body import Body, extract
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.branches import explore
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.recorder import Recorder

_PATH_STATE = ("forced", "decisions", "index_depth", "undefined", "exits", "entered")


class Recorded(NamedTuple):
    body: Body  # its inputs are the arguments, and then one for each captured node
    captured: list[Node]  # of the outer graph
    shapes: list[Shape]  # of the results
    has_exits: bool  # then one more output follows the results: zero, or the code of an exit


def record_body(
    recorder: Recorder, function: Callable[..., Sequence[Any]], shapes: Sequence[Shape]
) -> Recorded:
    """Calls `function(*arrays)`, which returns a sequence of arrays, on new traced arguments.

    It runs once for each path through its own branches, which are merged inside the body. A path
    that raises is an exit. It must not write to arrays that outlive it.
    """
    inputs = [recorder.graph.input(math.prod(shape)) for shape in shapes]
    returned: list[list[Shape]] = []
    draws = recorder.draws

    def run() -> list[Node]:
        recorder.draws = draws
        arrays = [Traced(recorder, x, shape) for x, shape in zip(inputs, shapes, strict=True)]
        results = [traced(recorder, value) for value in function(*arrays)]
        returned.append([result.shape for result in results])
        if list(map(math.prod, returned[-1])) != list(map(math.prod, returned[0])):
            raise Untraceable("its branches return arrays of different sizes")
        return [*(result.node for result in results), recorder.take_exits()]

    entered, counters = recorder.active(), recorder.counters()
    outer = {name: getattr(recorder, name) for name in _PATH_STATE}
    recorder.entered = entered
    try:
        outputs = explore(recorder, run)
    finally:
        vars(recorder).update(outer)
    if recorder.counters() != counters:
        raise Untraceable("it counts the passes of a loop or the calls that a solver makes")
    has_exits = outputs[-1].number != 0
    return Recorded(
        *extract(inputs, outputs if has_exits else outputs[:-1]), returned[0], has_exits
    )
