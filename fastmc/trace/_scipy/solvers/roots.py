"""Root finders. csrc/solvers/ takes the same steps as SciPy, and so finds the same root."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastmc.trace._graph.body import Body
from fastmc.trace._graph.gradient import gradient
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._primitives.solver.problem import Method, Problem
from fastmc.trace._record.array import Traced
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

_EPSILON = float(np.finfo(float).eps)
_BRACKETING = {"brentq": Method.BRENT, "brenth": Method.BRENT, "bisect": Method.BISECTION}
_HYBRID_XTOL = 1.49012e-8
_MOST_UNKNOWNS = 200  # of a system; each step factors a dense matrix
_CONVERGED = "The solution converged."


def _find(
    recorder: Recorder,
    method: Method,
    recording: Recording,
    starts: Sequence[Traced],
    settings: Sequence[float],
    is_elementwise: bool = True,
) -> Traced:
    """`settings` begin with rtol, atol and the most steps."""
    body, captured, _ = with_numbers_outside(recorder, recording)
    parts = [*captured, *(x.node for x in starts)]
    leave_to_scipy_if_constant(parts)
    padded = (*map(float, settings), 0.0, 0.0)[:5]
    problem = Problem(method, body, padded, (padded[0], padded[1]), is_elementwise=is_elementwise)
    return solve(recorder, problem, parts, starts[0].shape)


def _report(root: Any, method: str) -> Report:
    return Report(root=root, converged=True, flag="converged", method=method)


def _in_bracket(
    name: str,
    recorder: Recorder,
    f: Any,
    a: Any,
    b: Any,
    args: Any = (),
    xtol: Any = 2e-12,
    rtol: Any = 4 * _EPSILON,
    maxiter: Any = 100,
    full_output: Any = False,
    disp: Any = True,
) -> Any:
    if not (setting(xtol) > 0 and setting(rtol) >= 4 * _EPSILON):
        raise Untraceable(f"{name} refuses these tolerances")
    args = extra_arguments(args)
    recording = record(recorder, lambda x: traced(recorder, f(x, *args)).reshape(()), [()])
    ends = [real(recorder, x).reshape(()) for x in (a, b)]
    settings = setting((rtol, xtol, maxiter, name == "brenth"))
    root = _find(recorder, _BRACKETING[name], recording, ends, settings)
    return (root, _report(root, name)) if full_output else root


for _name in _BRACKETING:
    solver(f"optimize.{_name}")(functools.partial(_in_bracket, _name))


@solver("optimize.newton")
def _newton(
    recorder: Recorder,
    func: Any,
    x0: Any,
    fprime: Any = None,
    args: Any = (),
    tol: Any = 1.48e-8,
    maxiter: Any = 50,
    fprime2: Any = None,
    x1: Any = None,
    rtol: Any = 0.0,
    full_output: Any = False,
    disp: Any = True,
) -> Any:
    x0 = real(recorder, x0) * 1.0
    functions = [func] if fprime is None else [func, fprime, fprime2][: 2 + (fprime2 is not None)]
    if x0.size > 1:
        offset, rtol, x1 = _EPSILON**0.33, 0.0, None
    else:
        offset = 1e-4
    if x1 is None:
        x1 = x0 * (1 + offset) + np.where(x0 >= 0, offset, -offset)
    recording = _record_elementwise(recorder, lambda x: [f(x, *args) for f in functions], x0)
    method = (Method.SECANT, Method.NEWTON, Method.HALLEY)[len(functions) - 1]
    starts = [x0, real(recorder, x1) if fprime is None else x0]
    root = _find(recorder, method, recording, starts, setting((rtol, tol, maxiter)))
    if full_output and x0.size > 1:
        raise Untraceable("newton with full_output for arrays")
    return (root, _report(root, method.name.lower())) if full_output else root


def _record_elementwise(recorder: Recorder, f: Callable[[Any], Any], x0: Traced) -> Recording:
    """Of a function that gives values, and perhaps derivatives, of the shape of x0."""

    def stacked(x: Any) -> Any:
        return np.stack([np.broadcast_to(real(recorder, value), x.shape) for value in f(x)])

    return record(recorder, stacked, [x0.shape])


@solver("optimize.root_scalar")
def _root_scalar(
    recorder: Recorder,
    f: Any,
    args: Any = (),
    method: Any = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
    options: Any = None,
) -> Report:
    args = extra_arguments(args)
    given = {"xtol": xtol, "rtol": rtol, "maxiter": maxiter}
    given = {name: x for name, x in given.items() if x is not None} | (options or {})
    if fprime2 is True or fprime is True:  # f returns its derivatives too
        parts = [lambda *x, k=k, all=f: all(*x)[k] for k in range(3)]
        f, fprime, fprime2 = parts[0], parts[1], parts[2] if fprime2 is True else fprime2
    if not method and bracket is not None:
        method = "brentq"
    elif not method:
        method = "halley" if fprime and fprime2 else "newton" if fprime or x1 is None else "secant"
    method = method.lower()
    if method in _BRACKETING:
        root = _in_bracket(method, recorder, f, bracket[0], bracket[1], args, **given)
    elif method == "newton" and not fprime:
        x0 = real(recorder, x0)
        recording = _record_elementwise(recorder, lambda x: [f(x, *args)], x0)
        inputs, (value, code) = recording.body.inputs, recording.body.outputs
        both = value.graph.concat([value, *gradient(value, inputs[:1])])
        recording = recording._replace(body=Body(inputs, [both, code]))
        defaults = {"rtol": 0.0, "xtol": 1.48e-8, "maxiter": 50}
        settings = [setting(given.get(name), default) for name, default in defaults.items()]
        root = _find(recorder, Method.NEWTON, recording, [x0, x0], settings)
    elif method in ("secant", "newton") or (method == "halley" and fprime and fprime2):
        given = {"tol" if name == "xtol" else name: x for name, x in given.items()}
        given |= {"x1": x1} if method == "secant" else {"fprime": fprime}
        root = _newton(
            recorder, f, x0, args=args, fprime2=fprime2 if method == "halley" else None, **given
        )
    else:
        raise Untraceable(f"root_scalar with the method {method!r}")
    return _report(root, method)


def _hybrid(
    recorder: Recorder,
    f: Callable[[Any], Any],
    x0: Any,
    has_jacobian: bool,
    col_deriv: Any = 0,
    xtol: Any = _HYBRID_XTOL,
    maxfev: Any = 0,
    band: Any = None,
    eps: Any = None,
    factor: Any = 100,
    diag: Any = None,
) -> Traced:
    x0 = real(recorder, x0).ravel()
    n = x0.size
    if band is not None or diag is not None or n > _MOST_UNKNOWNS:
        raise Untraceable(f"a system with band, diag or more than {_MOST_UNKNOWNS} unknowns")
    recording = record(recorder, f, [(n,)])
    if math.prod(recording.shape) != n:
        raise Untraceable(f"a system of {math.prod(recording.shape)} equations in {n} unknowns")
    difference = math.sqrt(max(setting(eps, 0.0), _EPSILON))
    calls = setting(maxfev) * (n + 1 if has_jacobian else 1) or 200 * (n + 1)
    settings = (setting(xtol), 0.0, calls, setting(factor), difference)
    return _find(recorder, Method.HYBRID, recording, [x0, x0], settings, _is_elementwise(recording))


def _is_elementwise(recording: Recording) -> bool:
    """Whether each equation reads only its own unknown, as where a system runs over data."""
    unknowns = recording.body.inputs[0]
    moved = {unknowns}
    for node in recording.body.nodes:
        if not moved.isdisjoint(node.args):
            if not node.primitive.is_elementwise:
                return False
            moved.add(node)
    return True


@solver("optimize.fsolve")
def _fsolve(
    recorder: Recorder,
    func: Any,
    x0: Any,
    args: Any = (),
    fprime: Any = None,
    full_output: Any = 0,
    col_deriv: Any = 0,
    xtol: Any = _HYBRID_XTOL,
    maxfev: Any = 0,
    band: Any = None,
    epsfcn: Any = None,
    factor: Any = 100,
    diag: Any = None,
) -> Any:
    def f(x: Any) -> Any:
        return func(x, *extra_arguments(args))

    options = (col_deriv, xtol, maxfev, band, epsfcn, factor, diag)
    root = _hybrid(recorder, f, x0, fprime is not None, *options)
    if not full_output:
        return root
    return root, Report(fvec=real(recorder, f(root.copy())).ravel()), 1, _CONVERGED


@solver("optimize.root")
def _root(
    recorder: Recorder,
    fun: Any,
    x0: Any,
    args: Any = (),
    method: Any = "hybr",
    jac: Any = None,
    tol: Any = None,
    callback: Any = None,
    options: Any = None,
) -> Report:
    if method.lower() != "hybr":
        raise Untraceable(f"root with the method {method!r}")

    def f(x: Any) -> Any:
        result = fun(x, *extra_arguments(args))
        return result[0] if jac and not callable(jac) else result

    options = ({} if tol is None else {"xtol": tol}) | (options or {})
    root = _hybrid(recorder, f, x0, bool(jac), **options)
    residuals = real(recorder, f(root.copy())).ravel()
    return Report(x=root, fun=residuals, success=True, status=1, message=_CONVERGED, method="hybr")
