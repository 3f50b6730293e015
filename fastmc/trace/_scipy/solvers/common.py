"""What the stand-ins of all solvers do: record the callback, make the node, and mark its exit."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

from fastmc._runtime.types import Shape
from fastmc.trace._graph.body import Body, copy_node
from fastmc.trace._graph.graph import Graph
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._primitives.solver import primitive  # noqa: F401  (registers it)
from fastmc.trace._primitives.solver.problem import Problem
from fastmc.trace._record.array import Traced
from fastmc.trace._record.bodies import record_body
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._record.recorder import Recorder

Rule = Callable[..., Any]
STAND_INS: dict[str, Callable[[Any, Any], Rule]] = {}  # for those of `_scipy/tables.py`


class _IsConstant(BaseException):
    """Nothing in the problem depends on the parameters."""


def solver(key: str) -> Callable[[Rule], Rule]:
    """Registers `rule(recorder, ...)`, with the rest of its signature as SciPy's.

    SciPy itself answers a call that needs no traced value, whether or not the rule covers it.
    """

    def register(rule: Rule) -> Rule:
        def make(adopter: Any, original: Any) -> Rule:
            def with_numbers(*args: Any, **kwargs: Any) -> Any:
                args, kwargs = plain((args, kwargs), f"scipy.{key}")
                return adopter.data.wrap(original(*_numbers(args), **unwrap(kwargs)))

            def stand_in(*args: Any, **kwargs: Any) -> Any:
                try:
                    return rule(adopter.data.recorder, *args, **kwargs)
                except _IsConstant:
                    pass
                except (Exception, Untraceable):
                    if not contains_traced((args, kwargs)):
                        with contextlib.suppress(Exception, Untraceable):
                            return with_numbers(*args, **kwargs)
                    raise
                return with_numbers(*args, **kwargs)

            return stand_in

        STAND_INS[key] = make
        return rule

    return register


def _numbers(args: Sequence[Any]) -> list[Any]:
    """Compiled solvers need numbers from their callback, which may return traced constants."""

    def callback(*given: Any, **named: Any) -> Any:
        return plain(args[0](*given, **named), "a compiled solver")

    return [callback if k == 0 and callable(x) else unwrap(x) for k, x in enumerate(args)]


class Recording(NamedTuple):
    body: Body  # with an exit code as its second output
    captured: list[Node]
    shape: Shape  # of the function's result


def real(recorder: Recorder, value: Any) -> Traced:
    array = traced(recorder, value)
    if not isinstance(array, Traced) or array.kind == "c":
        raise Untraceable("a solver is given complex numbers, or none at all")
    return array


def extra_arguments(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def setting(value: Any, default: float | None = None) -> Any:
    return default if value is None else unwrap(plain(value, "a solver's option"))


@contextlib.contextmanager
def _without_solver_exits(recorder: Recorder) -> Iterator[None]:
    """Solves over data can become one instruction only if none waits for another's exit."""
    held = [code for code in recorder.exits if code in recorder.solver_exits]
    recorder.exits = [code for code in recorder.exits if code not in recorder.solver_exits]
    try:
        yield
    finally:
        recorder.exits += held


def _forget_buffers(recorder: Recorder, first: int) -> None:
    """What the last call of a function leaves in an array that all calls share is unknown."""
    unknown = recorder.first_id(recorder.graph.number(math.nan))
    for _, ids in recorder.data.overlays.values():
        for place in (ids > first).nonzero()[0]:
            if recorder.element(int(ids[place])).number is None:
                ids[place] = unknown
    recorder.writes += 1


def record(recorder: Recorder, function: Callable[..., Any], shapes: Sequence[Shape]) -> Recording:
    writes, first = recorder.writes, recorder.first_id(recorder.graph.input(1))
    with _without_solver_exits(recorder):
        body, captured, (shape,), has_exits = record_body(
            recorder, lambda *arrays: [real(recorder, function(*arrays))], shapes
        )
    if recorder.writes != writes:
        _forget_buffers(recorder, first)
    if body.is_random:
        raise Untraceable("a solver's function draws random numbers")
    if not has_exits:
        body = Body(body.inputs, [*body.outputs, body.graph.number(0.0)])
    return Recording(body, captured, shape)


def with_numbers_outside(recorder: Recorder, recording: Recording) -> Recording:
    """Makes parameters of the numbers in arithmetic, so that the bodies for all data are equal."""
    body, graph = recording.body, Graph()
    new = {x: graph.input(x.size) for x in body.inputs}
    lifted: dict[Node, Node] = {}
    for node in body.nodes:
        args = [new[arg] for arg in node.args]
        for k, arg in enumerate(node.args if node.op in ("add", "sub", "mul", "div") else ()):
            if arg.number not in (None, -1.0):
                args[k] = lifted[arg] = lifted.get(arg) or graph.input(1)
        new[node] = copy_node(graph, node, args)
    inputs = [*(new[x] for x in body.inputs), *lifted.values()]
    numbers = [recorder.graph.number(x.number or 0.0) for x in lifted]
    general = Body(inputs, [new[x] for x in body.outputs])
    return Recording(general, [*recording.captured, *numbers], recording.shape)


def leave_to_scipy_if_constant(parts: Sequence[Node]) -> None:
    if all(part.graph.known_values(part) is not None for part in parts):
        raise _IsConstant


def solve(
    recorder: Recorder, problem: Problem, parts: Sequence[Node], shape: Shape, where: Any = True
) -> Traced:
    """The values of a problem, from the parts of its operand. They are zero but `where`."""
    graph = recorder.graph
    with _without_solver_exits(recorder):
        is_wanted = recorder.active().to("both", traced(recorder, where).node)
    node = graph.bind("solver", (graph.concat([is_wanted, *parts]),), problem)
    exit_if(Traced(recorder, graph.slice(node, 0, 1), ()), "the solver gives up")
    recorder.solver_exits.update(recorder.exits[-1:])
    return Traced(recorder, graph.slice(node, 1, problem.values), shape)


class Report(dict[str, Any]):
    """What a solver says of a solve that went well. Any other is an exit."""

    def __missing__(self, name: str) -> NoReturn:
        raise Untraceable(f"a solver's {name!r} depends on SciPy's own steps")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("shape", "dtype"):
            raise AttributeError(name)
        return self[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]
