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
from fastmc.trace._rules.rearranging import rearranging
from fastmc.trace._rules.reductions import logsumexp
from fastmc.trace._scipy.descriptive import kde_log_density
from fastmc.trace._scipy.interpolate.stand_ins import method as interpolant_method
from fastmc.trace._scipy.linalg import cho_solve
from fastmc.trace._scipy.tables import RULES, TAKE_COMPLEX

_DENSITIES = ("__call__", "evaluate", "pdf", "logpdf")


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return x - logsumexp(x, axis, keepdims=True)


RULES |= {
    "special.logsumexp": logsumexp,
    "special.log_softmax": _log_softmax,
    "special.softmax": lambda x, axis=None: np.exp(_log_softmax(x, axis)),
    "integrate.trapezoid": np.trapezoid,
}
TAKE_RECORDER = {"linalg.cho_solve": cho_solve}  # whose first argument is no array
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
    if type(instance).__name__ == "gaussian_kde" and name in _DENSITIES:
        value = kde_log_density(instance, x)
        return value if name == "logpdf" else np.exp(value)
    if name in ("dot", "__matmul__") and hasattr(instance, "tocoo"):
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
