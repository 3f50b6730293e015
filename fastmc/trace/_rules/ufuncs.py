"""NumPy's and SciPy's ufuncs, in terms of the operations of the graph."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.dist._large import betaln, by_size
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._graph.primitive import PRIMITIVES
from fastmc.trace._graph.rounding import is_stepped, logarithm
from fastmc.trace._record.array import DTYPES, Traced
from fastmc.trace._record.conversions import broadcast_node, common_kind, plain, traced
from fastmc.trace._record.dispatch import COMPLEX, FUNCTIONS, UFUNCS
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import find_recorder, is_complex
from fastmc.trace._record.operators import is_python_number
from fastmc.trace._record.recorder import Recorder


def elementwise(op: str, *operands: Any) -> Any:
    """An elementwise primitive, with broadcasting."""
    recorder = operands[0].recorder if type(operands[0]) is Traced else find_recorder(operands)
    assert recorder is not None
    recorder.operations += 1
    arrays = [traced(recorder, operand) for operand in operands]
    shape = arrays[0].shape
    for array in arrays:
        if array.shape and array.shape != shape:
            shape = np.broadcast_shapes(shape, array.shape) if shape else array.shape
    primitive = PRIMITIVES[op]
    if primitive.is_boolean:
        kind = "b"
    elif op == "where":
        if is_complex(arrays):
            return COMPLEX[np.where](recorder, *arrays)
        kind = common_kind(arrays[1:])
    elif not primitive.keeps_integers or getattr(arrays[0], "kind", "") == "f":
        kind = "f"
    elif (kind := common_kind(arrays)) == "b" and op == "add":
        op = "either"
    if not shape:
        return Traced(recorder, recorder.graph.apply(op, *[a.node for a in arrays]), (), kind)
    if 0 in shape:
        return np.empty(shape, DTYPES[kind])
    return Traced(
        recorder, recorder.graph.apply(op, *[broadcast_node(a, shape) for a in arrays]), shape, kind
    )


for _op, _primitive in PRIMITIVES.items():
    UFUNCS.update(dict.fromkeys(_primitive.ufuncs, functools.partial(elementwise, _op)))


def truth(x: Any) -> Any:
    return np.not_equal(x, 0)


def where(condition: Any, yes: Any, no: Any) -> Any:
    return elementwise("where", condition, yes, no)


def _logistic_pair(op: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: elementwise(op, a, b, elementwise("decay", a, b))


def _on_booleans(logical: Callable[..., Any]) -> Callable[..., Any]:
    def bitwise(*operands: Any) -> Any:
        if set(map(_kind, operands)) != {"b"}:
            raise Untraceable("a bitwise operation on integers")
        return logical(*operands)

    return bitwise


def _times_log(log: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    def product(x: Any, y: Any) -> Any:
        with np.errstate(all="ignore"):
            return elementwise("mul_unless_zero", x, log(y))

    return product


def _gammaln(x: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(x)


def _betaln(a: Any, b: Any) -> Any:
    return betaln(a * 1.0, b * 1.0)


def _gamma_sign(x: Any) -> Any:
    return np.where((x < 0) & (np.floor(x) % 2 == 1), -1.0, 1.0)


def _gamma(x: Any) -> Any:
    at_pole = (x < 0) & (x == np.floor(x))
    value = _gamma_sign(np.where(x == 0, -0.5 * _is_negative(x), x)) * np.exp(_gammaln(x))
    if isinstance(x, Traced) and is_stepped(x.node):  # factorials are whole
        value = where(x == np.floor(x), np.rint(value), value)
    return where(at_pole, np.nan, value)


def _normal_quantile(centre: Any, tail: Any) -> Any:
    return elementwise("normal_quantile", centre, tail)


def _floor_divide(a: Any, b: Any) -> Any:
    rest = np.remainder(a, b)
    quotient = where(np.isinf(b) & np.isinf(rest), -1.0, np.rint(np.subtract(a, rest) / b))
    quotient = where(np.equal(b, 0), np.divide(a, b) if rest.kind == "f" else 0, quotient)
    return quotient.like(quotient.node, kind=rest.kind)


def _remainder(a: Any, b: Any) -> Any:
    rest = elementwise("remainder", a, b)
    return rest if rest.dtype.kind == "f" else where(np.equal(b, 0), 0, rest)


def _kind(x: Any) -> str:
    return str(x.kind if isinstance(x, Traced) else np.asarray(x).dtype.kind)


def _power(a: Any, b: Any) -> Any:
    result = elementwise("power", a, b)
    if not isinstance(result, Traced) or "f" in (_kind(a), _kind(b)):
        return result
    if not (is_python_number(a) and is_python_number(b)) and result.node.op == "power":
        exit_if(abs(result) >= 2.0**63, "a power of integers overflows")
    exponent = traced(result.recorder, b)
    if exponent.known() is None and not exponent.is_python:  # NumPy's integers raise
        exit_if(exponent < 0, "it takes a negative power of an integer")
    elif exponent.known() is None or np.any(exponent.known() < 0):
        return result
    return result.like(result.node, kind="i")


def _is_negative(x: Any) -> Any:
    """The sign bit, which a zero has too."""
    return np.less(x, 0) | (np.divide(1, x) < 0)


_logaddexp, _share = _logistic_pair("logaddexp"), _logistic_pair("share")
UFUNCS.update(
    {
        "negative": lambda x: x * -1,
        "positive": lambda x: x * 1,
        "conjugate": lambda x: x * 1,
        "square": lambda x: x * x * 1 if x.kind == "b" else x * x,
        "reciprocal": lambda x: 1 / x if x.kind == "f" else (1 / x).astype(int),
        "power": _power,
        "remainder": _remainder,
        "signbit": _is_negative,
        "greater": lambda a, b: elementwise("less", b, a),
        "greater_equal": lambda a, b: elementwise("less_equal", b, a),
        "isnan": lambda x: x != x,
        "isinf": lambda x: abs(x) == np.inf,
        "logical_and": lambda a, b: elementwise("both", truth(a), truth(b)),
        "logical_or": lambda a, b: elementwise("either", truth(a), truth(b)),
        "logical_xor": lambda a, b: elementwise("not_equal", truth(a), truth(b)),
        "logical_not": lambda x: elementwise("negate", truth(x)),
        "bitwise_and": _on_booleans(np.logical_and),
        "bitwise_or": _on_booleans(np.logical_or),
        "bitwise_xor": _on_booleans(np.logical_xor),
        "invert": lambda x: -1 - x if x.kind == "i" else _on_booleans(np.logical_not)(x),
        "ceil": lambda x: -np.floor(-x),
        "trunc": lambda x: np.floor(abs(x)) * np.sign(x),
        "floor_divide": _floor_divide,
        "divmod": lambda a, b: (_floor_divide(a, b), _remainder(a, b)),
        "modf": lambda x: (np.where(np.isinf(x), 0.0, x - np.trunc(x)), np.trunc(x) * 1.0),
        "fmod": lambda a, b: np.sign(a) * np.remainder(np.abs(a), np.abs(b)),
        "copysign": lambda a, b: where(_is_negative(b), -1.0 * np.abs(a), np.abs(a)),
        "heaviside": lambda x, at_zero: where(np.equal(x, 0), at_zero, (np.sign(x) + 1) / 2),
        "fmax": lambda a, b: where(np.isnan(a) | np.less(a, b), b, a),
        "fmin": lambda a, b: where(np.isnan(a) | np.less(b, a), b, a),
        "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
        "exp2": lambda x: np.power(2.0, x),
        "exp10": lambda x: np.power(10.0, x),
        "log2": lambda x: x.like(logarithm("log2", x.node)),
        "log10": lambda x: x.like(logarithm("log10", x.node)),
        "deg2rad": lambda x: x * (math.pi / 180),
        "radians": lambda x: x * (math.pi / 180),
        "rad2deg": lambda x: x * (180 / math.pi),
        "degrees": lambda x: x * (180 / math.pi),
        "logaddexp": _logaddexp,
        "expit": lambda x: _share(x, 0.0),
        "log_expit": lambda x: -_logaddexp(-x, 0.0),
        "logit": lambda x: np.log(x) - np.log1p(-x),
        "ndtr": lambda x: 0.5 * elementwise("erfc", x * -math.sqrt(0.5)),
        "ndtri": lambda p: _normal_quantile(p - 0.5, np.minimum(p, 1 - p)),
        "erfinv": lambda x: _normal_quantile(x * 0.5, (1 - abs(x)) * 0.5) * math.sqrt(0.5),
        "erfcinv": lambda y: _normal_quantile((1 - y) / 2, np.minimum(y, 2 - y) / 2) * 0.5**0.5,
        "beta": lambda a, b: (
            np.exp(_betaln(a, b)) * _gamma_sign(a) * _gamma_sign(b) * _gamma_sign(a + b)
        ),
        "xlogy": _times_log(np.log),
        "xlog1py": _times_log(np.log1p),
        "betaln": _betaln,
        "gamma": _gamma,
        "loggamma": lambda x: where(x < 0, np.nan, _gammaln(x)),
    }
)

_REDUCTIONS: dict[tuple[str, str], Callable[..., Any]] = {
    ("add", "reduce"): np.sum,
    ("multiply", "reduce"): np.prod,
    ("maximum", "reduce"): np.max,
    ("minimum", "reduce"): np.min,
    ("logical_and", "reduce"): np.all,
    ("logical_or", "reduce"): np.any,
    ("add", "accumulate"): np.cumsum,
    ("multiply", "accumulate"): np.cumprod,
}


_ASSOCIATIVE = frozenset(["maximum", "minimum", "fmax", "fmin", "logaddexp"])


def accumulate(combine: Callable[[Any, Any], Any], x: Any, axis: int = 0) -> Any:
    """A running result of an associative operation, in rounds that each reach twice as far."""
    x, reach = np.moveaxis(x, axis, 0).copy(), 1
    while reach < len(x):
        x = np.concatenate([x[:reach], combine(x[:-reach], x[reach:])])
        reach *= 2
    return np.moveaxis(x, 0, axis).copy()


def _general_ufunc(recorder: Recorder, ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
    """Keyword arguments, the methods of ufuncs, and ufuncs that we do not know."""
    name = ufunc.__name__
    if name not in UFUNCS:
        FUNCTIONS["scipy.ufunc"](ufunc)
    (out,) = options.pop("out", (None,))
    mask = options.pop("where", True)
    if (dtype := options.pop("dtype", None)) is not None:
        if np.dtype(dtype) != np.float64 or method == "at":
            raise Untraceable(f"{name} with a dtype")
        inputs = [traced(recorder, x).astype(float) for x in inputs]
    if method == "__call__" and name in UFUNCS and not options:
        result = ufunc(*[traced(recorder, x) for x in inputs])
    elif method == "outer" and name in UFUNCS and not options:
        a, b = (traced(recorder, x) for x in inputs)
        result = ufunc(a.reshape(a.shape + (1,) * b.ndim), b)
    elif (name, method) in _REDUCTIONS and mask is True:
        result = _REDUCTIONS[name, method](traced(recorder, inputs[0]), **{"axis": 0, **options})
    elif (name, method) == ("logaddexp", "reduce") and mask is True:
        result = FUNCTIONS["logsumexp"](recorder, inputs[0], **{"axis": 0, **options})
    elif method == "accumulate" and name in _ASSOCIATIVE:
        result = accumulate(ufunc, traced(recorder, inputs[0]), **options)
    elif (name, method) == ("add", "reduceat") and mask is True:
        result = FUNCTIONS["add.reduceat"](recorder, *inputs, **options)
    elif method == "at":
        if name not in ("add", "subtract"):
            raise Untraceable(f"the ufunc {name}.at")
        array, index, terms = inputs
        terms = terms if name == "add" else -traced(recorder, terms)
        return FUNCTIONS["add.at"](recorder, array, index, terms)
    else:
        construct = f"the ufunc {name}" + ("" if method == "__call__" else f".{method}")
        result = getattr(ufunc, method)(*plain(inputs, construct), **plain(options, construct))
    if out is None:
        if mask is not True:
            raise Untraceable(f"{name} with where= but no out=")
        return result
    if not isinstance(out, Traced) and not hasattr(out, "written"):
        raise Untraceable("an in-place operation on an array that compiled code made")
    out[...] = result if mask is True else where(mask, result, out)
    return out


FUNCTIONS["ufunc"] = _general_ufunc
FUNCTIONS[by_size] = lambda recorder, is_huge: exit_if(is_huge, "a shape parameter is huge")
