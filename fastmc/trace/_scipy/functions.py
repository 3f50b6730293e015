"""SciPy's functions and methods."""

import functools
import inspect
from typing import Any

import numpy as np

from fastmc.trace._complex.functions import complex_rule
from fastmc.trace._complex.linalg import SCIPY_RULES
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import as_traced, traced
from fastmc.trace._record.dispatch import COMPLEX, FUNCTIONS
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import exit_if
from fastmc.trace._rules import linalg
from fastmc.trace._rules.rearranging import rearranging
from fastmc.trace._rules.reductions import logsumexp
from fastmc.trace._scipy.interpolate.stand_ins import method as interpolant_method
from fastmc.trace._scipy.tables import RULES, TAKE_COMPLEX

_LARGEST_LYAPUNOV = 16  # it is solved as a linear system in all entries


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return x - logsumexp(x, axis, keepdims=True)


def _cholesky(a: Any, lower: bool = False, *_: Any, **__: Any) -> Any:
    return linalg.cholesky(a, upper=not lower)


def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False, **_: Any
) -> Any:
    if unit_diagonal:
        a = np.where(np.eye(len(a), dtype=bool), 1.0, a)
    if "cholesky" not in (a.node.op, a.T.node.op):
        raise_if_handled(lambda: np.any(np.diag(a) == 0), np.linalg.LinAlgError("singular matrix"))
    return linalg.solve_lower(a if lower else a.T, b, (trans in (0, "N")) != bool(lower))


def _cho_solve(recorder: Any, c_and_lower: Any, b: Any, *_: Any, **__: Any) -> Any:
    factor = traced(recorder, c_and_lower[0])
    factor = factor if c_and_lower[1] else factor.T
    return linalg.solve_lower(factor, linalg.solve_lower(factor, b), True)


def _solve(
    a: Any, b: Any, *, assume_a: Any = None, transposed: bool = False, **options: Any
) -> Any:
    if a.ndim > 2 or np.ndim(b) > 2:
        raise Untraceable("scipy.linalg.solve of a stack")
    if assume_a in ("pos", "positive definite"):
        lower = options.get("lower", False)
        return _cho_solve(a.recorder, (_cholesky(a, lower), lower), b)
    if assume_a not in (None, "gen", "general", "sym", "symmetric"):
        raise Untraceable(f"scipy.linalg.solve with assume_a={assume_a!r}")
    if assume_a in ("sym", "symmetric"):  # only one triangle is read
        a = np.where(np.tri(len(a), dtype=bool) == options.get("lower", False), a, a.T)
    return linalg.solve(a.T if transposed else a, b)


def _solve_discrete_lyapunov(a: Any, q: Any, method: Any = None) -> Any:
    if len(a) > _LARGEST_LYAPUNOV:
        raise Untraceable(f"a Lyapunov equation of order above {_LARGEST_LYAPUNOV}")
    sides = traced(a.recorder, q).ravel()
    return linalg.solve(np.eye(a.size) - np.kron(a, a), sides).reshape(a.shape)


def _zscore(a: Any, axis: Any = 0, ddof: int = 0) -> Any:
    spread = np.std(a, axis, ddof=ddof, keepdims=True)
    exit_if(np.ptp(a, axis) == 0, "zscore meets values that are all equal")
    return (a - np.mean(a, axis, keepdims=True)) / spread


def _cdist(a: Any, b: Any, metric: str = "euclidean") -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        raise Untraceable(f"cdist with the metric {metric!r}")
    squares = np.sum((a[:, None] - traced(a.recorder, b)) ** 2, -1)
    return squares if metric == "sqeuclidean" else np.where(squares == 0, 0.0, np.sqrt(squares))


RULES |= {
    "special.logsumexp": logsumexp,
    "special.log_softmax": _log_softmax,
    "special.softmax": lambda x, axis=None: np.exp(_log_softmax(x, axis)),
    "linalg.cholesky": _cholesky,
    "linalg.cho_factor": lambda a, lower=False, **_: (_cholesky(a, lower), lower),
    "linalg.solve_triangular": _solve_triangular,
    "linalg.solve": _solve,
    "linalg.inv": lambda a, overwrite_a=False, check_finite=True: linalg.inverse(a),
    "linalg.det": lambda a, overwrite_a=False, check_finite=True: linalg.determinant(a),
    "linalg.norm": lambda a, *args, check_finite=True, **kw: linalg.norm(a, *args, **kw),
    "linalg.solve_discrete_lyapunov": _solve_discrete_lyapunov,
    "stats.zscore": _zscore,
    "spatial.cdist": _cdist,
    "integrate.trapezoid": np.trapezoid,
}
TAKE_RECORDER = {"linalg.cho_solve": _cho_solve}  # whose first argument is no array
REARRANGING = ("linalg.toeplitz", "linalg.block_diag")


def _apply(function: Any, rule: Any, recorder: Any, /, *args: Any, **kwargs: Any) -> Any:
    if not args:  # the first argument was given by name
        args = (kwargs.pop(next(iter(inspect.signature(function).parameters))),)
    return rule(traced(recorder, args[0]), *args[1:], **kwargs)


def register(key: str, value: Any) -> None:
    """Gives a function of SciPy, named as in "linalg.solve", its rule if we have one."""
    if key in RULES:
        FUNCTIONS[value] = functools.partial(_apply, value, RULES[key])
        if key in TAKE_COMPLEX:
            COMPLEX[value] = FUNCTIONS[value]
        elif key in SCIPY_RULES:
            complex_rule(value)(SCIPY_RULES[key])
    elif key in REARRANGING:
        FUNCTIONS[value] = rearranging(value, range(64))
    elif key in TAKE_RECORDER:
        FUNCTIONS[value] = TAKE_RECORDER[key]


def scipy_method(instance: Any, name: str, args: Any, kwargs: Any) -> Any:
    """A method of one of SciPy's objects on a traced argument, or None if we do not know it."""
    if type(instance).__module__.startswith("scipy.interpolate."):
        return interpolant_method(instance, name, args, kwargs)
    if kwargs or len(args) != 1:
        return None
    x = as_traced(args[0])
    if name == "__call__" and type(instance).__name__ == "orthopoly1d":
        return instance._eval_func(x) if instance._eval_func else np.polyval(instance.coeffs, x)
    if name in ("dot", "__matmul__") and hasattr(instance, "tocoo") :
        return _sparse_product(instance.tocoo(), x)
    if name == "__rmatmul__" and hasattr(instance, "tocoo"):
        return _sparse_product(instance.T.tocoo(), x.T).T
    return None


def _sparse_product(matrix: Any, x: Any) -> Any:
    if matrix.ndim != 2 or x.ndim > 2 or x.shape[:1] != matrix.shape[1:] or x.kind == "c":
        raise Untraceable("a sparse product of these shapes, or with complex numbers")
    product = np.zeros_like(x, float, shape=(matrix.shape[0], *x.shape[1:]))
    if matrix.nnz:
        np.add.at(product, matrix.row, (x[matrix.col].T * matrix.data).T)
    return product
