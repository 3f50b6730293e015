"""The functions of scipy.special that are Python code around its ufuncs."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.operands import find_recorder
from fastmc.trace._scipy.tables import RULES, TAKE_COMPLEX


def _ufunc(name: str, *operands: Any) -> Any:
    from scipy.special import _ufuncs

    if (recorder := find_recorder(operands)) is not None:  # NumPy's hook misses those in lists
        operands = tuple(traced(recorder, operand) for operand in operands)
    return getattr(_ufuncs, name)(*operands)


def _refuse_options(name: str, **options: Any) -> None:
    for option, value in options.items():
        if value:
            raise Untraceable(f"scipy.special.{name} with {option}")


def _zeta(x: Any, q: Any = None) -> Any:
    return _ufunc("_riemann_zeta", x) if q is None else _ufunc("_zeta", x, q)


def _polygamma(n: Any, x: Any) -> Any:
    higher = (2 * (n % 2) - 1) * _ufunc("_factorial", n) * _zeta(n + 1, x)
    return np.where(n == 0, _ufunc("psi", x), higher)


def _factorial(n: Any, exact: bool = False, extend: str = "zero") -> Any:
    _refuse_options("factorial", exact=exact, extend=extend != "zero")
    return _ufunc("_factorial", n)


def _comb(N: Any, k: Any, *, exact: bool = False, repetition: bool = False) -> Any:
    _refuse_options("comb", exact=exact)
    k = traced(N.recorder, k)
    if repetition:
        return np.where((k == 0) & (N >= 0), 1.0, _ufunc("binom", N + k - 1, k))
    return np.where((k <= N) & (k >= 0), _ufunc("binom", N, k), 0.0)


def _perm(N: Any, k: Any, exact: bool = False) -> Any:
    _refuse_options("perm", exact=exact)
    k = traced(N.recorder, k)
    return np.where((k <= N) & (k >= 0), _ufunc("poch", N - k + 1, k), 0.0)


def _multigammaln(a: Any, d: Any) -> Any:
    d = int(plain(d, "the dimension in multigammaln"))
    is_small = a <= (d - 1) / 2
    raise_if_handled(lambda: np.any(is_small), ValueError("condition a > 0.5 * (d-1) not met"))
    terms = _ufunc("gammaln", a[..., None] - np.arange(d) / 2)
    return np.where(is_small, np.nan, np.sum(terms, -1) + d * (d - 1) / 4 * math.log(math.pi))


def _diric(x: Any, n: Any) -> Any:
    n = traced(x.recorder, n)
    below = np.sin(x / 2)
    at_peak = 1 - 2 * (np.rint(x / (2 * np.pi)) * (n - 1) % 2)
    value = np.where(abs(below) < 1e-7, at_peak, np.sin(n * x / 2) / (n * below))
    return np.where((n <= 0) | (n != np.floor(n)), np.nan, value)


def _legendre_p(n: Any, z: Any, *, diff_n: int = 0) -> Any:
    _refuse_options("legendre_p", diff_n=diff_n)
    return _ufunc("eval_legendre", n, z)[None]


def _spherical(kind: str) -> Callable[..., Any]:
    def rule(n: Any, z: Any, derivative: bool = False) -> Any:
        n, z = n.astype(int), traced(n.recorder, z)
        name = f"_spherical_{kind}n" + ("_d" if derivative else "")
        if z.dtype.kind == "c":
            return _ufunc(name, n, z)
        is_negative = z < 0
        size = np.where(is_negative, -z, z)
        if kind == "k":  # it has no parity
            grown = np.pi * _ufunc(name.replace("kn", "in"), n, size)
            mirrored = (-grown - (1 - 2 * (n % 2)) * _ufunc(name, n, size)) * (1 - 2 * derivative)
            return np.where(is_negative, mirrored, _ufunc(name, n, size))
        is_odd = (n + (kind == "y") + bool(derivative)) % 2 == 1
        return np.where(is_negative & is_odd, -1.0, 1.0) * _ufunc(name, n, size)

    return rule


def _bessel_derivative(name: str, first_sign: int, sign: int) -> Callable[..., Any]:
    """Each derivative is half the sum or difference of the two neighbouring orders."""

    def rule(v: Any, z: Any, n: int = 1) -> Any:
        weights = [first_sign**n * sign**k * math.comb(n, k) / 2**n for k in range(n + 1)]
        return sum(w * _ufunc(name, v - n + 2 * k, z) for k, w in enumerate(weights))

    return rule


RULES |= {
    "special.zeta": _zeta,
    "special.polygamma": _polygamma,
    "special.factorial": _factorial,
    "special.comb": _comb,
    "special.perm": _perm,
    "special.multigammaln": _multigammaln,
    "special.lambertw": lambda z, k=0, tol=1e-8: _ufunc("_lambertw", z, k, tol),
    "special.diric": _diric,
    "special.legendre_p": _legendre_p,
    "special.softplus": lambda x: np.logaddexp(x, 0.0),
    "special.assoc_laguerre": lambda x, n, k=0.0: _ufunc("eval_genlaguerre", n, k, x),
    "special.jvp": _bessel_derivative("jv", 1, -1),
    "special.yvp": _bessel_derivative("yv", 1, -1),
    "special.h1vp": _bessel_derivative("hankel1", 1, -1),
    "special.h2vp": _bessel_derivative("hankel2", 1, -1),
    "special.ivp": _bessel_derivative("iv", 1, 1),
    "special.kvp": _bessel_derivative("kv", -1, 1),
    **{f"special.spherical_{kind}n": _spherical(kind) for kind in "jyik"},
}
TAKE_COMPLEX |= {
    *(f"special.{name}" for name in ("lambertw", "zeta")),
    *(f"special.{kind}vp" for kind in ("j", "y", "h1", "h2", "i", "k")),
    *(f"special.spherical_{kind}n" for kind in "jyik"),
}
