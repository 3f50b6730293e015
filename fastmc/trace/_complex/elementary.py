"""Ufuncs and `cmath` on complex arrays, with NumPy's branch cuts.

The inverse functions follow Kahan's "Branch cuts for complex elementary functions" (1987).
"""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._complex import arithmetic
from fastmc.trace._complex.arithmetic import absolute, is_zero, side
from fastmc.trace._record.complex_array import Complex, from_parts, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import COMPLEX, FUNCTIONS
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.math_and_builtins import is_close

_LARGEST_PRODUCT = 100  # whole powers below this are products, as in NumPy


def _times_i(z: Complex) -> Any:
    return from_parts(-z.imag, z.real)


def _rotated(function: Callable[[Complex], Any]) -> Callable[[Complex], Any]:
    """f(iz) / i, which turns a hyperbolic function into a trigonometric one, and back."""

    def rotated(z: Complex) -> Any:
        real, imag = function(_times_i(z)).parts
        return from_parts(imag, -real)

    return rotated


def _odd(function: Callable[[Any], Any], x: Any) -> Any:
    return x if is_zero(x) else function(x)


def _even(function: Callable[[Any], Any], x: Any) -> Any:
    return 1.0 if is_zero(x) else function(x)


def _exp(z: Complex) -> Any:
    size = _even(np.exp, z.real)
    return from_parts(size * _even(np.cos, z.imag), size * _odd(np.sin, z.imag))


def _expm1(z: Complex) -> Any:
    a, b = z.parts
    return from_parts(np.expm1(a) * np.cos(b) - 2 * np.sin(b / 2) ** 2, np.exp(a) * np.sin(b))


def _log(z: Complex) -> Any:
    return from_parts(np.log(absolute(z)), np.arctan2(z.imag, z.real))


def _scaled(z: Complex, factor: float) -> Any:
    return from_parts(z.real * factor, z.imag * factor)


def _sqrt(z: Complex) -> Any:
    a, b = z.parts
    is_left, sign = a < 0, side(b)
    larger = np.sqrt(0.5 * (absolute(z) + np.where(is_left, -a, a)))
    smaller = b if is_zero(b) else np.where(larger == 0, b, b / (2 * larger))
    return from_parts(
        np.where(is_left, smaller * sign, larger), np.where(is_left, larger * sign, smaller)
    )


def _whole_power(z: Any, n: int) -> Any:
    if n < 2:
        return z.copy() if n == 1 else np.ones_like(z) if n == 0 else 1 / _whole_power(z, -n)
    half = _whole_power(z, n // 2)
    return half * half * z if n % 2 else half * half


def _power(z: Complex, w: Complex) -> Any:
    exponent = None if w.shape else w.known()
    if exponent == 0.5:
        return _sqrt(z)
    if exponent is not None and abs(exponent) < _LARGEST_PRODUCT and exponent == exponent.real // 1:
        return _whole_power(z, int(exponent.real))
    at_zero = z == 0
    result = _exp(w * _log(np.where(at_zero, 1.0, z)))  # type: ignore[arg-type]
    if np.any(at_zero.known()) or at_zero.known() is None:
        return np.where(at_zero, np.where(w == 0, 1.0, np.where(w.real > 0, 0.0, np.nan)), result)
    return result


def _sinh(z: Complex) -> Any:
    a, b = z.parts
    return from_parts(_odd(np.sinh, a) * _even(np.cos, b), _even(np.cosh, a) * _odd(np.sin, b))


def _cosh(z: Complex) -> Any:
    a, b = z.parts
    return from_parts(_even(np.cosh, a) * _even(np.cos, b), _odd(np.sinh, a) * _odd(np.sin, b))


def _tanh(z: Complex) -> Any:
    """In terms of exp(-2|a|), which cannot overflow."""
    a, b = z.parts
    sign, cosine = side(a), np.cos(b)
    decay, loss = np.exp(-2 * sign * a), -np.expm1(-2 * sign * a)
    scale = 1 / (loss * loss + 4 * decay * cosine * cosine)
    return from_parts(sign * loss * (1 + decay) * scale, 4 * decay * np.sin(b) * cosine * scale)


def _roots_about_one(z: Complex) -> tuple[Any, ...]:
    """The parts of sqrt(1 - z) and of sqrt(1 + z)."""
    a, b = z.parts
    return *_sqrt(from_parts(1 - a, -b)).parts, *_sqrt(from_parts(1 + a, b)).parts


def _arcsin(z: Complex) -> Any:
    p, q, r, s = _roots_about_one(z)
    return from_parts(np.arctan2(z.real, p * r - q * s), np.arcsinh(p * s - q * r))


def _arccos(z: Complex) -> Any:
    p, q, r, s = _roots_about_one(z)
    return from_parts(2 * np.arctan2(p, r), np.arcsinh(r * q - s * p))


def _arccosh(z: Complex) -> Any:
    a, b = z.parts
    (p, q), (r, s) = _sqrt(from_parts(a - 1, b)).parts, _sqrt(from_parts(a + 1, b)).parts
    return from_parts(np.arcsinh(p * r + q * s), 2 * np.arctan2(q, r))


def _arctanh(z: Complex) -> Any:
    a, b = z.parts
    sign = side(a)
    real = sign * np.log1p(4 * sign * a / ((1 - sign * a) ** 2 + b * b)) / 4
    return from_parts(real, np.arctan2(2 * b, (1 - a) * (1 + a) - b * b) / 2)


def _sign(z: Complex) -> Any:
    size = absolute(z)
    return z / np.where(size == 0, 1.0, size)


def _ordered(compare: Callable[[Any, Any], Any]) -> Callable[[Complex, Complex], Any]:
    """NumPy orders complex numbers by their real parts, and then by their imaginary ones."""
    return lambda z, w: np.where(z.real == w.real, compare(z.imag, w.imag), compare(z.real, w.real))


_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": arithmetic.add,
    "subtract": arithmetic.subtract,
    "multiply": arithmetic.multiply,
    "divide": arithmetic.divide,
    "power": _power,
    "float_power": _power,
    "absolute": absolute,
    "negative": lambda z: _scaled(z, -1),
    "positive": lambda z: z.copy(),
    "conjugate": lambda z: from_parts(z.real, -z.imag),
    "square": lambda z: z * z,
    "reciprocal": lambda z: 1 / z,
    "sign": _sign,
    "rint": lambda z: from_parts(*map(np.rint, z.parts)),
    "sqrt": _sqrt,
    "exp": _exp,
    "exp2": lambda z: _exp(_scaled(z, math.log(2))),
    "expm1": _expm1,
    "log": _log,
    "log2": lambda z: _scaled(_log(z), 1 / math.log(2)),
    "log10": lambda z: _scaled(_log(z), 1 / math.log(10)),
    "log1p": lambda z: _log(from_parts(z.real + 1, z.imag)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": _rotated(_sinh),
    "cos": lambda z: _cosh(_times_i(z)),
    "tan": _rotated(_tanh),
    "arcsin": _arcsin,
    "arccos": _arccos,
    "arctan": _rotated(_arctanh),
    "arcsinh": _rotated(_arcsin),
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "equal": lambda z, w: (z.real == w.real) & (z.imag == w.imag),
    "not_equal": lambda z, w: (z.real != w.real) | (z.imag != w.imag),
    "isfinite": lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
    "isnan": lambda z: np.isnan(z.real) | np.isnan(z.imag),
    "isinf": lambda z: np.isinf(z.real) | np.isinf(z.imag),
    **{f.__name__: _ordered(f) for f in (np.less, np.less_equal, np.greater, np.greater_equal)},
    "vecdot": lambda z, w: np.sum(z.conj() * w, -1),
}


def _on_complex(rule: Callable[..., Any], name: str, recorder: Recorder, *operands: Any) -> Any:
    pairs = [parts_of(recorder, operand) for operand in operands]
    if any(type(real) is np.ndarray for real, _ in pairs):  # an empty array
        return getattr(np, name)(*(np.zeros(real.shape, complex) for real, _ in pairs))
    return rule(*(Complex(*pair) for pair in pairs))


COMPLEX.update({name: functools.partial(_on_complex, f, name) for name, f in _UFUNCS.items()})


def _cmath(function: Callable[..., Any]) -> Callable[..., Any]:
    def implementation(recorder: Recorder, *args: Any, **kwargs: Any) -> Any:
        return function(*(traced(recorder, x).item().astype(complex) for x in args), **kwargs)

    return implementation


def _checked_log(z: Any) -> Any:
    raise_if_handled(lambda: z == 0, ValueError("math domain error"))
    return _log(z)


_SAME_AS_NUMPY = "exp sqrt sin cos tan sinh cosh tanh isfinite isnan isinf".split()  # noqa: SIM905
_INVERTED = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_CMATH: dict[str, Callable[..., Any]] = {
    **{name: _UFUNCS[name] for name in _SAME_AS_NUMPY},
    **{f"a{name}": _UFUNCS[f"arc{name}"] for name in _INVERTED},
    "log": lambda z, base=None: _checked_log(z) if base is None else _checked_log(z) / _log(base),
    "log10": lambda z: _scaled(_checked_log(z), 1 / math.log(10)),
    "phase": np.angle,
    "polar": lambda z: (abs(z), np.angle(z)),
    "rect": lambda r, phi: from_parts(r.real * np.cos(phi.real), r.real * np.sin(phi.real)),
}
for _name, _function in _CMATH.items():
    FUNCTIONS[getattr(cmath, _name)] = COMPLEX[getattr(cmath, _name)] = _cmath(_function)


FUNCTIONS[cmath.isclose] = COMPLEX[cmath.isclose] = is_close
