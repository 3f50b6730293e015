"""The tracer's entry point."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.trace import _scipy  # noqa: F401  (fills the tables)
from fastmc.trace._graph.node import Node, Untraceable, collector_paused, listing, live_nodes
from fastmc.trace._intercept.adopt import Adopter
from fastmc.trace._intercept.counters import Counter, explore_with_state
from fastmc.trace._primitives.draws import Draw
from fastmc.trace._primitives.exits import Reasons
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import broadcast_node, traced
from fastmc.trace._record.dispatch import Rules
from fastmc.trace._record.exceptions import CannotTrace, ErrorWatch, explain, watched_call
from fastmc.trace._record.float_faults import FloatFaults
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules import composites, indexing, linalg, new_arrays, reductions  # noqa: F401
from fastmc.trace._syntax.attempts import best_attempt
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine

__all__ = ["CannotTrace", "Scope", "Trace", "lift", "trace"]


@functools.cache
def _load_rare_rules() -> None:
    from fastmc.trace import _complex, _wrappers  # noqa: F401
    from fastmc.trace._rules import decompositions, filters, fourier, lengths, sorting, statistics  # noqa: F401


Rules.load_rare = _load_rare_rules


class Trace(NamedTuple):
    inputs: list[Node]
    outputs: list[Node]
    shapes: list[Shape]
    kinds: list[str]
    has_exits: bool  # where the outputs are NaN
    counters: Sequence[Counter] = ()
    dropped: str | None = None  # the first printing, logging or warning that is left out

    def __str__(self) -> str:
        results = ", ".join(
            f"%{x.index}" if x.number is None else str(x.number) for x in self.outputs
        )
        return f"{listing(live_nodes([*self.inputs, *self.outputs]))}\nreturn {results}"


class Scope:
    """What a traced body may ask of the tracer. It is also the `Noise` of traced random draws."""

    def __init__(self, recorder: Recorder, adopter: Adopter) -> None:
        self._recorder = recorder
        self._adopter = adopter

    def adopt(self, function: Any) -> Any:
        """The user's function or object, in the form that the body must call."""
        return self._adopter.adopt(function)

    def array(self, value: Any) -> Any:
        """What the user's function returned, such as a list or a number, as a traced array."""
        return traced(self._recorder, value)

    def _draw(self, op: str, shape: Shape, *parameters: Any, kind: str = "f") -> Traced:
        recorder = self._recorder
        recorder.draws += 1
        args = tuple(broadcast_node(traced(recorder, value), shape) for value in parameters)
        node = recorder.graph.bind(op, args, Draw(recorder.draws, math.prod(shape)))
        return Traced(recorder, node, shape, kind)

    def uniform(self, shape: Shape) -> Any:
        return self._draw("draw_uniform", shape)

    def normal(self, shape: Shape) -> Any:
        return self._draw("draw_normal", shape)

    def exponential(self, shape: Shape) -> Any:
        return self._draw("draw_exponential", shape)

    def gamma(self, concentration: Any, shape: Shape) -> Any:
        return self._draw("draw_gamma", shape, concentration)

    def poisson(self, mean: Any, shape: Shape) -> Any:
        return self._draw("draw_poisson", shape, mean, kind="i")

    def von_mises(self, kappa: Any, shape: Shape) -> Any:
        return self._draw("draw_von_mises", shape, kappa)

    def binomial(self, trials: Any, probability: Any, shape: Shape) -> Any:
        return self._draw("draw_binomial", shape, trials, probability, kind="i")


@collector_paused()
def trace(
    body: Callable[..., Sequence[Any]], shapes: Sequence[Shape], starts: Sequence[Any] = ()
) -> Trace:
    """Records `body(scope, *arrays)`, which returns a sequence of arrays, or raises `CannotTrace`.

    The body runs once for each path through its branches, and reaches the user's code only
    through `scope.adopt`. A path that cannot be traced is an exit, unless most of the `starts`
    take it, which are usual values of the body's one array.
    """
    return best_attempt(functools.partial(_attempt, body, shapes, starts))


def _attempt(
    body: Callable[..., Sequence[Any]],
    shapes: Sequence[Shape],
    starts: Sequence[Any] | None,
    recorder: Recorder,
    watch: ErrorWatch,
) -> Trace:
    inputs = [recorder.graph.input(math.prod(shape)) for shape in shapes]
    recorder.starts = None if starts is None or not inputs else (inputs[0], starts)
    adopter = Adopter(recorder, watch)
    scope = Scope(recorder, adopter)
    returned: list[list[Any]] = []
    faults = FloatFaults(recorder)
    watch.on_start, watch.on_caught = faults.start, recorder.note_caught

    def run() -> list[Node]:
        arrays = [Traced(recorder, x, shape) for x, shape in zip(inputs, shapes, strict=True)]
        watch.swallowed = None
        try:
            results = [traced(recorder, value) for value in watched_call(body, scope, *arrays)]
        finally:
            if watch.swallowed is not None:
                raise watch.swallowed
        if any(result.dtype.kind == "c" for result in results):
            raise Untraceable("it returns complex numbers")
        if returned and [x.size for x in results] != [x.size for x in returned[0]]:
            raise Untraceable("its branches return arrays of different sizes")
        returned.append(results)
        return [*faults.settle([result.node for result in results]), recorder.take_exits()]

    recorder.graph.is_recording = True
    try:
        with watch.installed(), np.errstate(all="ignore"):
            # Watched as a whole, since handlers around the sampler are not the function's.
            outputs, counters = watched_call(explore_with_state, recorder, adopter.state, run)
    except (Exception, Untraceable) as error:
        raise CannotTrace(explain(error)) from None
    finally:
        recorder.on_result = None
        recorder.graph.is_recording = False
        adopter.close()
    result_kinds = [
        "f" if "f" in column else max(column)
        for column in zip(*([x.kind for x in results] for results in returned), strict=True)
    ]
    result_shapes = [result.shape for result in returned[0]]
    *outputs, code = outputs
    if recorder.untraced and starts:
        _require_usual_path(recorder, inputs, code, starts)
    if code.number != 0:
        reasons = Reasons(tuple(recorder.reasons))
        outputs = [recorder.graph.bind("unless_exit", (code, x), reasons) for x in outputs]
    return Trace(
        inputs, outputs, result_shapes, result_kinds, code.number != 0, counters, adopter.dropped
    )


def _require_usual_path(
    recorder: Recorder, inputs: list[Node], code: Node, starts: Sequence[Any]
) -> None:
    """Exits are for rare paths. Where most `starts` take one, the function is better called."""
    reasons = ["", *recorder.reasons]
    machine = Machine(compile_tape(inputs, [code]))
    taken = [reasons[int(machine(start)[0][0])] for start in starts]
    if 2 * len(untraced := [x for x in taken if x in recorder.untraced]) > len(taken):
        raise CannotTrace(untraced[0])


def lift(function: Callable[..., Sequence[Any]], *nodes: Node) -> list[Node]:
    """Applies our own NumPy code, which has no branches, to nodes as flat arrays."""
    recorder = Recorder(nodes[0].graph)
    with np.errstate(all="ignore"):
        results = function(*(Traced(recorder, node, (node.size,)) for node in nodes))
    return [traced(recorder, result).node for result in results]
