"""`quad` and its kin.

Each range is mapped to [0, 1] in the graph, so that its limits are parameters like any other.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._primitives.solver.problem import Method, Problem
from fastmc.trace._record.array import Traced
from fastmc.trace._record.complex_array import from_parts, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._scipy.solvers.common import (
    Recording,
    Report,
    extra_arguments,
    leave_to_scipy_if_constant,
    real,
    record,
    setting,
    solve,
    solver,
    with_numbers_outside,
)

_TOLERANCE = 1.49e-8
_RULES_PER_PIECE = 4  # that SciPy's `limit` allows: each halving takes two, and we halve sooner


def _finite(f: Callable[[Any], Any], u: Any, low: Any, width: Any) -> Any:
    return f(low + width * u) * width


def _to_infinity(f: Callable[[Any], Any], u: Any, start: Any, side: Any) -> Any:
    return f(start + side * (1 - u) / u) * (side / (u * u))


def _integrate(
    recorder: Recorder,
    f: Callable[[Any], Any],
    limits: tuple[Any, Any],
    points: Any,
    settings: tuple[float, float, float],
) -> Any:
    """The sum over the ranges between the limits and those points that lie within them."""
    a, b = (real(recorder, x).reshape(()) for x in limits)
    inner = [] if points is None or not len(points) else real(recorder, points).ravel()
    if _infinity(a) and _infinity(b) and not len(inner):
        inner = traced(recorder, [0.0])
    if len(inner):
        sign = np.where(a <= b, 1.0, -1.0)
        inner = sign * np.sort(sign * np.clip(inner, np.minimum(a, b), np.maximum(a, b)))
    rtol, atol, pieces = settings
    total: Any = 0.0
    mapping: Callable[..., Any]

    @functools.cache
    def recording(mapping: Callable[..., Any]) -> Recording:
        mapped = functools.partial(mapping, lambda x: real(recorder, f(x)))
        return record(recorder, mapped, [(), (), ()])

    for low, high in itertools.pairwise([a, *inner, b]):
        if _infinity(high):
            mapping, parts, factor = _to_infinity, (low, _infinity(high)), 1.0
        elif _infinity(low):
            mapping, parts, factor = _to_infinity, (high, _infinity(low)), -1.0
        else:
            mapping, parts, factor = _finite, (low, high - low), 1.0
        body, captured, shape = with_numbers_outside(recorder, recording(mapping))
        problem = Problem(
            Method.INTEGRAL, body, (rtol, atol, _RULES_PER_PIECE * pieces), (rtol, atol)
        )
        nodes = [*(traced(recorder, x).node for x in parts), *captured]
        leave_to_scipy_if_constant([*captured, *(x.node for x in (a, *inner, b))])
        # An empty range is zero, whatever the integrand is there.
        total = total + factor * solve(recorder, problem, nodes, shape, low != high)
    return total


def _infinity(limit: Traced) -> float:
    """The sign of a limit that is known to be infinite, or else zero."""
    value = limit.node.number
    return math.copysign(1.0, value) if value is not None and math.isinf(value) else 0.0


def _with_error(value: Any, settings: tuple[float, float, float]) -> tuple[Any, Any]:
    """In place of SciPy's estimate of the error, the bound that it keeps to when it succeeds."""
    size = np.sqrt(np.sum(abs(value) ** 2)) if np.ndim(value) else abs(value)
    return value, np.maximum(settings[0] * size, settings[1])


@solver("integrate.quad")
def _quad(
    recorder: Recorder,
    func: Any,
    a: Any,
    b: Any,
    args: Any = (),
    full_output: Any = 0,
    epsabs: Any = _TOLERANCE,
    epsrel: Any = _TOLERANCE,
    limit: Any = 50,
    points: Any = None,
    weight: Any = None,
    wvar: Any = None,
    wopts: Any = None,
    maxp1: Any = 50,
    limlst: Any = 50,
    complex_func: Any = False,
) -> tuple[Any, ...]:
    if weight is not None:
        raise Untraceable("quad with a weight")

    def f(x: Any) -> Any:
        value = traced(recorder, func(x, *extra_arguments(args))).reshape(())
        return np.stack(parts_of(recorder, value)) if complex_func else value

    settings = setting((epsrel, epsabs, limit))
    value = _integrate(recorder, f, (a, b), points, settings)
    value = from_parts(*value) if complex_func else value
    return (*_with_error(value, settings), Report())[: 2 + bool(full_output)]


@solver("integrate.quad_vec")
def _quad_vec(
    recorder: Recorder,
    f: Any,
    a: Any,
    b: Any,
    epsabs: Any = 1e-200,
    epsrel: Any = 1e-8,
    norm: Any = "2",
    cache_size: Any = 100e6,
    limit: Any = 10000,
    workers: Any = 1,
    points: Any = None,
    quadrature: Any = None,
    full_output: Any = False,
    *,
    args: Any = (),
) -> tuple[Any, ...]:
    settings = setting((epsrel, epsabs, limit))
    value = _integrate(recorder, lambda x: f(x, *extra_arguments(args)), (a, b), points, settings)
    report = Report(success=True, status=0, message="Target precision reached.")
    return (*_with_error(value, settings), report)[: 2 + bool(full_output)]


@solver("integrate.nquad")
def _nquad(
    recorder: Recorder, func: Any, ranges: Any, args: Any = None, opts: Any = None
) -> tuple[Any, Any]:
    """The innermost variable comes first, among the ranges and among the arguments."""
    options = {"epsrel": _TOLERANCE, "epsabs": _TOLERANCE, "limit": 50} | (opts or {})
    if len(options) > 3:
        raise Untraceable("nquad with these options")
    settings = setting(tuple(options.values()))

    def within(depth: int, *outer: Any) -> Any:
        if not depth:
            return func(*outer)
        limits = ranges[depth - 1](*outer) if callable(ranges[depth - 1]) else ranges[depth - 1]
        return _integrate(recorder, lambda x: within(depth - 1, x, *outer), limits, None, settings)

    return _with_error(within(len(ranges), *(args or ())), settings)


def _between(low: Any, high: Any, count: int) -> Callable[..., list[Any]]:
    """A range of `nquad`, from limits that may be functions of `count` outer variables."""
    return lambda *outer: [x(*outer[:count][::-1]) if callable(x) else x for x in (low, high)]


@solver("integrate.dblquad")
def _dblquad(
    recorder: Recorder,
    func: Any,
    a: Any,
    b: Any,
    gfun: Any,
    hfun: Any,
    args: Any = (),
    epsabs: Any = _TOLERANCE,
    epsrel: Any = _TOLERANCE,
) -> Any:
    ranges = [_between(gfun, hfun, 1), (a, b)]
    return _nquad(recorder, func, ranges, args, {"epsabs": epsabs, "epsrel": epsrel})


@solver("integrate.tplquad")
def _tplquad(
    recorder: Recorder,
    func: Any,
    a: Any,
    b: Any,
    gfun: Any,
    hfun: Any,
    qfun: Any,
    rfun: Any,
    args: Any = (),
    epsabs: Any = _TOLERANCE,
    epsrel: Any = _TOLERANCE,
) -> Any:
    ranges = [_between(qfun, rfun, 2), _between(gfun, hfun, 1), (a, b)]
    return _nquad(recorder, func, ranges, args, {"epsabs": epsabs, "epsrel": epsrel})


@solver("integrate.fixed_quad")
def _fixed_quad(recorder: Recorder, func: Any, a: Any, b: Any, args: Any = (), n: Any = 5) -> Any:
    nodes, weights = np.polynomial.legendre.leggauss(setting(n))
    a, b = real(recorder, a), real(recorder, b)
    if _infinity(a) or _infinity(b):
        raise Untraceable("fixed_quad refuses infinite limits")
    values = func((b - a) * (nodes + 1) / 2 + a, *args)
    return (b - a) / 2 * np.sum(weights * traced(recorder, values), -1), None
