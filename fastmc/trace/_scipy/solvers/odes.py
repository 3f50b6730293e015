"""`odeint` and `solve_ivp`. Whichever method is named, csrc/solvers/ode.h chooses its own."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._primitives.solver.problem import Method, Problem
from fastmc.trace._record.array import Traced
from fastmc.trace._record.complex_array import from_parts, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._scipy.solvers.common import (
    Report,
    leave_to_scipy_if_constant,
    real,
    record,
    setting,
    solve,
    solver,
)

# Steps change with the parameters. At a looser tolerance the density would be too rough for NUTS.
_LOOSEST_RTOL = 1e-6
_TIGHTEST_RTOL = 100 * np.finfo(float).eps
_TOLERANCE_SHARE = 0.5  # what a step may use of it, so that the result is no worse than SciPy's
# The audit allows for errors that add up. At tighter tolerances, SciPy's do so over more steps.
_FEW_STEPS_RTOL, _MOST_ERROR_GROWTH = 1e-5, 30
_ODEINT_TOLERANCE = 1.49012e-8
_ODEINT_STEPS = 500  # between two outputs
_STEP_RATIO = 2  # at tight tolerances, our steps are shorter than those of odeint's high orders
_MOST_STEPS = 100_000  # for `solve_ivp`, which has no limit of its own
_IS_STIFF = {
    **dict.fromkeys(["RK23", "RK45", "DOP853", "LSODA"], False),
    **dict.fromkeys(["Radau", "BDF"], True),
}
_HINTS = frozenset(["first_step", "jac", "jac_sparsity", "lband", "uband", "min_step"])


class _Equation:
    """An initial value problem, to be solved for any times."""

    def __init__(
        self, recorder: Recorder, slope: Callable[[Any, Any], Any], y0: Traced, rtol: Any, atol: Any
    ) -> None:
        self.recorder, self.y0 = recorder, y0

        def flat(y: Any, t: Any) -> Any:
            result = real(recorder, slope(y, t))
            if result.size != y.size:
                raise Untraceable(f"an ODE has {y.size} states, but {result.size} derivatives")
            (node,) = recorder.graph.rewrite([result.node], _look_up_first, {"take"})
            return result.like(node)

        self.body, self.captured, _ = record(recorder, flat, [(y0.size,), ()])
        rtol, atol = (np.broadcast_to(np.asarray(x, float), y0.size) for x in (rtol, atol))
        if not ((rtol >= 0) & (atol >= 0) & (rtol + atol > 0)).all():
            raise Untraceable("an ODE's tolerances are not positive")
        growth = np.clip(_FEW_STEPS_RTOL / max(rtol.max(), _TIGHTEST_RTOL), 1, _MOST_ERROR_GROWTH)
        self.asked = float(rtol.max() * growth), float(atol.max() * growth)
        share = _TOLERANCE_SHARE * _LOOSEST_RTOL / np.maximum(rtol, _LOOSEST_RTOL)
        self.rtol, self.atol = np.maximum(rtol * share, _TIGHTEST_RTOL), atol * share

    def at(self, times: Traced, start: Traced, end: Traced, limits: tuple[float, ...]) -> Traced:
        """A row for each time. `limits` are the settings from the most steps to starting stiff."""
        settings = (self.rtol.min(), 0.0, *limits, *self.rtol.tolist(), *self.atol.tolist())
        problem = Problem(Method.ODE, self.body, settings, self.asked, times.size)
        parts = [*self.captured, self.y0.node, start.node, end.node, times.node]
        return solve(self.recorder, problem, parts, (times.size, self.y0.size))


def _look_up_first(node: Node, depth: int = 4) -> Node | None:
    """(a * table)[i] as a * table[i], so that one sensitivity does for the whole table."""
    graph, (table, position) = node.graph, node.args

    def entry(x: Node) -> Node:
        if x.size == 1:
            return x
        found = graph.bind("take", (x, position))
        return (depth and _look_up_first(found, depth - 1)) or found

    if position.size > 1 or table.size == 1:
        return None
    if table.op == "fill":
        return table.args[0]
    if table.op == "slice" and table.size + 1 == table.args[0].size:  # as in `diff`
        return graph.bind("take", (table.args[0], position + float(table.params.start)))
    is_cheap = table.primitive.is_elementwise and not table.primitive.is_random
    return graph.apply(table.op, *map(entry, table.args)) if is_cheap else None


@solver("integrate.odeint")
def _odeint(
    recorder: Recorder,
    func: Any,
    y0: Any,
    t: Any,
    args: Any = (),
    Dfun: Any = None,
    col_deriv: Any = 0,
    full_output: Any = 0,
    ml: Any = None,
    mu: Any = None,
    rtol: Any = None,
    atol: Any = None,
    tcrit: Any = None,
    h0: Any = 0.0,
    hmax: Any = 0.0,
    hmin: Any = 0.0,
    ixpr: Any = 0,
    mxstep: Any = 0,
    mxhnil: Any = 0,
    mxordn: Any = 12,
    mxords: Any = 5,
    printmessg: Any = 0,
    tfirst: Any = False,
) -> Any:
    y0, times = real(recorder, y0), real(recorder, t)
    if y0.ndim > 1 or times.ndim != 1 or not isinstance(args, tuple):
        raise Untraceable("odeint refuses these arguments")
    equation = _Equation(
        recorder,
        lambda y, t: func(t, y, *args) if tfirst else func(y, t, *args),
        y0,
        setting(rtol, _ODEINT_TOLERANCE),
        setting(atol, _ODEINT_TOLERANCE),
    )
    leave_to_scipy_if_constant([*equation.captured, y0.node, times.node])
    exit_if(np.diff(times) * (times[-1] - times[0]) < 0, "the times are out of order")
    most_steps = _STEP_RATIO * (setting(mxstep) or _ODEINT_STEPS)
    limits = (most_steps, setting(hmax) or math.inf, True, False)
    path = equation.at(times, times[0], times[-1], limits)
    return (path, Report(message="Integration successful.")) if full_output else path


@solver("integrate.solve_ivp")
def _solve_ivp(
    recorder: Recorder,
    fun: Any,
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: Any = False,
    events: Any = None,
    vectorized: Any = False,
    args: Any = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    max_step: Any = math.inf,
    **options: Any,
) -> Report:
    y0, method = traced(recorder, y0), getattr(method, "__name__", method)
    if events is not None:
        raise Untraceable("solve_ivp with events")
    if method not in _IS_STIFF or y0.ndim != 1 or options.keys() - _HINTS or setting(max_step) <= 0:
        raise Untraceable("solve_ivp with this method or these options")
    start, end = (real(recorder, x) for x in t_span)
    is_complex, n = y0.kind == "c", y0.size

    def apart(z: Any) -> Any:
        return np.concatenate(parts_of(recorder, z)) if is_complex else z

    def together(y: Any) -> Any:
        return from_parts(y[:n], y[n:]) if is_complex else y

    def slope(y: Any, t: Any) -> Any:
        y = together(y)[:, None] if vectorized else together(y)
        result = traced(recorder, fun(t, y, *(() if args is None else args)))
        return apart(np.broadcast_to(result.ravel(), (n,)))

    tolerances = [np.tile(np.broadcast_to(setting(x), n), 1 + is_complex) for x in (rtol, atol)]
    equation = _Equation(recorder, slope, apart(y0), *tolerances)
    given = [start, end, equation.y0, real(recorder, 0.0 if t_eval is None else t_eval)]
    if not dense_output:  # which may be asked about a traced time
        leave_to_scipy_if_constant([*equation.captured, *(x.node for x in given)])
    limits = (_MOST_STEPS, setting(max_step), False, _IS_STIFF[method])

    def solution(t: Any) -> Any:
        times = real(recorder, t)
        path = together(equation.at(times, start, end, limits).T)
        return path if times.ndim else path[:, 0]

    if t_eval is None:
        ends = np.stack([start, end])
        times, path = _OnlyEnds(ends), _OnlyEnds(solution(ends))
    else:
        times = real(recorder, t_eval).copy()  # type: ignore[assignment]
        exit_if(np.diff(times) * (end - start) <= 0, "the times are out of order")
        path = solution(times)
    return Report(
        t=times,
        y=path,
        sol=solution if dense_output else None,
        t_events=None,
        y_events=None,
        status=0,
        success=True,
        message="The solver successfully reached the end of the integration interval.",
    )


class _OnlyEnds:
    """An array with an axis of SciPy's own steps, of which only the first and last are known."""

    def __init__(self, ends: Any, axis: int = -1) -> None:
        self._ends, self._axis = ends, axis % ends.ndim

    def __getitem__(self, index: Any) -> Any:
        index = list(index) if isinstance(index, tuple) else [index]
        ellipsis = next((k for k, item in enumerate(index) if item is ...), len(index))
        given = len(index) - (ellipsis < len(index))
        index[ellipsis : ellipsis + 1] = [slice(None)] * (self._ends.ndim - given)
        step = index[self._axis]
        if any(item is None for item in index):
            self._refuse()
        result = self._ends[tuple(index)] if type(step) is not int or step in (0, -1) else None
        if type(step) is int and result is not None:
            return result
        if not isinstance(step, slice) or step != slice(None):
            self._refuse()
        return _OnlyEnds(result, 0 if self._axis == 0 else -1)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self._ends))) if self._axis else self._refuse()

    @property
    def T(self) -> "_OnlyEnds":
        return _OnlyEnds(self._ends.T, -1 - self._axis)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise Untraceable("it reads solve_ivp's own steps; pass t_eval, or use dense_output")

    __len__ = __array__ = __array_ufunc__ = __array_function__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    shape = size = max = min = mean = sum = property(_refuse)
