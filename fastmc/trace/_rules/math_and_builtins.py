"""Stand-ins for Python's builtins and for `math`, which NumPy's hooks do not reach."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import FUNCTIONS, UFUNCS
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import exit_if, may_be_undefined
from fastmc.trace._record.operands import VariableLength, Wrapper, contains_traced
from fastmc.trace._record.scalar_types import note_selection
from fastmc.trace._rules.type_tests import TYPE_TESTS, example_of
from fastmc.trace._rules.ufuncs import where


def _as_vector(values: Any) -> Any:
    """What iteration would give, as one traced vector, or None."""
    if isinstance(values, np.ndarray):
        values = getattr(values, "written", None)
    elif isinstance(values, Wrapper):
        values = values.unwrapped()
    return values if isinstance(values, Traced | VariableLength) and values.ndim == 1 else None


def _is_shift_or_scaling(node: Node) -> bool:
    if node.op not in ("add", "sub", "mul") or node.args[1].op != "const":
        return False
    return bool(np.isfinite(node.graph.values(node.args[1])).all())


def _extreme_element(name: str, vector: Any) -> Any:
    """No comparison with NaN holds, so the builtins keep a first NaN and pass over any other."""
    if isinstance(vector, VariableLength):
        result = getattr(vector, name)()
        exit_if(result != result, f"{name}() meets NaN")
        return result
    source = vector.node
    while source.op in ("abs", "slice", "gather") or _is_shift_or_scaling(source):
        source = source.args[0]
    if vector.kind != "f" or source.op == "input":  # kept plain, since guards are read as bounds
        return getattr(vector, name)()
    return getattr(where(vector != vector, vector[0], vector), name)()


def _extreme(original: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """min or max as a selection, where the builtin would fork at every comparison."""

    def extreme(*args: Any, **kwargs: Any) -> Any:
        if kwargs or not args:
            return original(*args, **kwargs)
        if len(args) == 1 and (vector := _as_vector(args[0])) is not None:
            return _extreme_element(original.__name__, vector)
        values = list(args[0]) if len(args) == 1 else args
        is_numeric = all(np.isscalar(example_of(value)) for value in values)
        if not (is_numeric and contains_traced(values)):
            return original(values)

        def keep_best(best: Any, other: Any) -> Any:
            wins = beats(other, best)
            if not isinstance(wins, Traced):
                return other if wins else best
            return note_selection(where(wins, other, best), wins.node, other, best)

        return functools.reduce(keep_best, values)

    return extreme


def _over_vectors(original: Callable[..., Any]) -> Callable[..., Any]:
    """sum, any or all as one operation on a traced vector."""

    def reduction(values: Any, *args: Any, **kwargs: Any) -> Any:
        if not (args or kwargs) and (vector := _as_vector(values)) is not None:
            result = getattr(vector, original.__name__)()
            return result if original is sum else result.item()
        return original(values, *args, **kwargs)

    return reduction


def refusal(construct: str) -> Callable[..., Any]:
    def refuse(*args: Any, **kwargs: Any) -> Any:
        raise Untraceable(construct)

    return refuse


BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **TYPE_TESTS,
    "max": _extreme(max, lambda a, b: a > b),
    "min": _extreme(min, lambda a, b: a < b),
    **{function.__name__: _over_vectors(function) for function in (sum, any, all)},
    **{name: refusal(f"{name}() has side effects") for name in ("open", "input")},
}


def _math(
    function: Callable[..., Any], outside: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """`outside` tells where the real function raises, which matters inside a `try`."""

    def implementation(recorder: Any, *args: Any) -> Any:
        numbers = [traced(recorder, arg).item() for arg in args]
        numbers = [x if x.kind == "f" else x * 1.0 for x in numbers]
        if outside is not None:
            raise_if_handled(lambda: outside(*numbers), ValueError("math domain error"))
        result = function(*numbers)
        if function in (np.exp, np.expm1, np.sinh, np.cosh):
            raise_if_handled(lambda: abs(result) == np.inf, OverflowError("math range error"))
        result = result.item()
        return result if outside is None else may_be_undefined(result)

    return implementation


def is_close(recorder: Any, a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    a, b = traced(recorder, a), traced(recorder, b)
    limit = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return ((a == b) | ((abs(a - b) <= limit) & np.isfinite(limit))).item()


_SAME_AS_NUMPY = """exp exp2 expm1 sin cos tan sinh cosh tanh cbrt fabs fmod copysign degrees
    radians isfinite isnan isinf""".split()  # noqa: SIM905
_MATH: dict[str, Any] = {
    **{name: _math(getattr(np, name)) for name in _SAME_AS_NUMPY},
    "log": _math(
        lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
        lambda x, base=1: (x <= 0) | (base <= 0),
    ),
    "log2": _math(np.log2, lambda x: x <= 0),
    "log10": _math(np.log10, lambda x: x <= 0),
    "log1p": _math(np.log1p, lambda x: x <= -1),
    "sqrt": _math(np.sqrt, lambda x: x < 0),
    "asin": _math(np.arcsin, lambda x: abs(x) > 1),
    "acos": _math(np.arccos, lambda x: abs(x) > 1),
    "atanh": _math(np.arctanh, lambda x: abs(x) >= 1),
    "acosh": _math(np.arccosh, lambda x: x < 1),
    "atan": _math(np.arctan),
    "atan2": _math(np.arctan2),
    "asinh": _math(np.arcsinh),
    "pow": _math(np.power, lambda x, y: ((x < 0) & (y != np.floor(y))) | ((x == 0) & (y < 0))),
    "hypot": _math(lambda *sides: functools.reduce(np.hypot, sides, 0.0)),
    "erf": _math(UFUNCS["erf"]),
    "erfc": _math(UFUNCS["erfc"]),
    "gamma": _math(UFUNCS["gamma"]),
    "lgamma": _math(UFUNCS["gammaln"]),
    "floor": _math(lambda x: np.floor(x).astype(int)),
    "ceil": _math(lambda x: np.ceil(x).astype(int)),
    "trunc": _math(lambda x: x.astype(int)),
    "isclose": is_close,
    "fsum": lambda recorder, values: np.sum(traced(recorder, values)),
    "prod": lambda recorder, values, start=1: start * np.prod(traced(recorder, values)),
    "dist": lambda recorder, p, q: np.linalg.norm(traced(recorder, p) - traced(recorder, q)),
}
FUNCTIONS.update({getattr(math, name): function for name, function in _MATH.items()})
