"""The derivatives of the ufuncs of scipy.special that have a formula.

An entry has one function for each argument, of the result (or the list of results) and all the
arguments. An argument with None, or with no entry, is differentiated by differences.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special as sp

from fastmc.trace._rules.composites import horner

Formula = Callable[..., Any]

_ROOT_PI = math.sqrt(math.pi)
_FAR = 30  # from zero, where six terms of the Faddeeva function's series are exact


def _at_zero(x: Any, limit: Any, value: Any) -> Any:
    return np.where(x == 0, limit, value)


def _gamma_density(a: Any, x: Any) -> Any:
    return np.where(x == np.inf, 0.0, np.exp(sp.xlogy(a - 1, x) - x - sp.gammaln(a)))


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    return np.exp(sp.xlogy(a - 1, x) + sp.xlog1py(b - 1, -x) - sp.betaln(a, b))


def _t_density(df: Any, t: Any) -> Any:
    df = np.minimum(df, 1e30)
    return sp.poch(df / 2, 0.5) * np.exp(-(df + 1) / 2 * np.log1p(t * t / df)) / np.sqrt(np.pi * df)


def _f_density(m: Any, n: Any, x: Any) -> Any:
    return _beta_density(m / 2, n / 2, m * x / (m * x + n)) * m * n / (m * x + n) ** 2


def _last(count: int, formula: Formula) -> tuple[Formula | None, ...]:
    return (*[None] * (count - 1), formula)


def _exprel(y: Any, x: Any) -> Any:
    series = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x / 144)))
    return np.where(abs(x) < 0.01, series, (np.exp(x) - y) / x)


def _dawson(y: Any, x: Any) -> Any:
    z = 0.5 / (x * x)  # far out, the closed form cancels
    return np.where(abs(x) > 100, -z * (1 + 3 * z * (1 + 5 * z)), 1 - 2 * x * y)


def _erfcx(y: Any, x: Any) -> Any:
    z = 0.5 / (x * x)
    return np.where(x > 100, -z * (1 - 3 * z * (1 - 5 * z)), _ROOT_PI * x * y - 1) * (2 / _ROOT_PI)


def _far_series(s: Any, factors: Any = (1, 3, 15, 105, 945, 10395)) -> Any:
    return horner(factors[::-1], s)


def _faddeeva(w: Any, z: Any) -> Any:
    """The closed form cancels far from zero, where the asymptotic series takes over."""
    s = 0.5 / (z * z)
    is_far = (abs(z) > _FAR) & ((z.imag > 0) | (abs(z.real) > _FAR - z.imag))
    return np.where(is_far, -2j / _ROOT_PI * s * _far_series(s), 2j / _ROOT_PI - 2 * z * w)


def _voigt(position: int) -> Formula:
    """The profile is the real part of an analytic function of u = x + i gamma, and it obeys the
    heat equation in sigma. The series covers sigma = 0, and the exact Gaussian gamma = 0."""

    def slope(y: Any, x: Any, sigma: Any, gamma: Any) -> Any:
        u, variance = x + 1j * gamma, sigma * sigma
        whole = sp.wofz(u / (sigma * 2**0.5)) / (sigma * 2**0.5 * _ROOT_PI)
        near, s = (1j / np.pi - u * whole) / variance, variance / (u * u)
        is_far = (abs(u) > _FAR * sigma) & (gamma > 0)
        if position == 1:
            far = 1j / np.pi * _far_series(s, (2, 12, 90, 840, 9450, 124740)) / (u * u * u)
            return sigma * np.where(is_far, far, -(whole + u * near) / variance).real
        by_u = np.where(is_far, -1j / np.pi * _far_series(s) / (u * u), near)
        return -by_u.imag if position else by_u.real

    return slope


def _elliptic(is_first_kind: bool) -> Formula:
    """By the parameter m, in Carlson's form, which does not cancel at m = 0."""

    def slope(y: Any, phi: Any, m: Any) -> Any:
        def part(s: Any, c2: Any) -> Any:
            d2 = 1 - m * s * s
            return s**3 / 6 * (sp.elliprd(c2, 1, d2) if is_first_kind else -sp.elliprd(c2, d2, 1))

        turns = np.rint(phi / np.pi)
        rest = phi - turns * np.pi
        return part(np.sin(rest), np.cos(rest) ** 2) + _at_zero(turns, 0.0, 2 * turns * part(1, 0))

    return slope


def _lowered(n: Any, formula: Formula) -> Any:
    """The derivative of a polynomial of degree n, from those of degree n - 1."""
    return _at_zero(n, 0.0, formula(n - 1))


def _legendre(n: Any, x: Any) -> Any:
    if n.dtype.kind == "f":
        return n * (n + 1) / 2 * sp.hyp2f1(1 - n, n + 2, 2, (1 - x) / 2)
    return sp.eval_gegenbauer(np.maximum(n, -n - 1) - 1, 1.5, x)


def _chebyt(n: Any, x: Any) -> Any:
    return n * sp.eval_chebyu(n - 1, x)


def _chebyu(n: Any, x: Any) -> Any:
    if n.dtype.kind == "f":
        return n * (n + 1) * (n + 2) / 3 * sp.hyp2f1(1 - n, n + 3, 2.5, (1 - x) / 2)
    return 2 * np.sign(n + 1) * sp.eval_gegenbauer(abs(n + 1) - 2, 2.0, x)


def _jacobi(n: Any, a: Any, b: Any, x: Any) -> Any:
    return _lowered(n, lambda m: (n + a + b + 1) / 2 * sp.eval_jacobi(m, a + 1, b + 1, x))


def _box_cox(power: Any, log_x: Any) -> Any:
    return log_x * log_x * _exprel(sp.exprel(power * log_x), power * log_x)


# fmt: off
DERIVATIVES: dict[str, tuple[Formula | None, ...]] = {
    # Bessel functions and their kin
    "j0": (lambda y, x: -sp.j1(x),),
    "j1": (lambda y, x: _at_zero(x, 0.5, sp.j0(x) - y / x),),
    "y0": (lambda y, x: -sp.y1(x),),
    "y1": (lambda y, x: sp.y0(x) - y / x,),
    "i0": (lambda y, x: sp.i1(x),),
    "i1": (lambda y, x: _at_zero(x, 0.5, sp.i0(x) - y / x),),
    "i0e": (lambda y, x: sp.i1e(x) - np.sign(x) * y,),
    "i1e": (lambda y, x: _at_zero(x, 0.5, sp.i0e(x) - y / x - np.sign(x) * y),),
    "k0": (lambda y, x: -sp.k1(x),),
    "k1": (lambda y, x: -sp.k0(x) - y / x,),
    "k0e": (lambda y, x: y - sp.k1e(x),),
    "k1e": (lambda y, x: y - sp.k0e(x) - y / x,),
    "jv": (None, lambda y, v, x: (sp.jv(v - 1, x) - sp.jv(v + 1, x)) / 2),
    "jve": (None, lambda y, v, x: (sp.jve(v - 1, x) - sp.jve(v + 1, x)) / 2),
    "yv": (None, lambda y, v, x: sp.yv(v - 1, x) - v / x * y),
    "yve": (None, lambda y, v, x: sp.yve(v - 1, x) - v / x * y),
    "yn": (None, lambda y, n, x: sp.yn(n - 1, x) - n / x * y),
    "iv": (None, lambda y, v, x: (sp.iv(v - 1, x) + sp.iv(v + 1, x)) / 2),
    "ive": (None, lambda y, v, x: (sp.ive(v - 1, x) + sp.ive(v + 1, x)) / 2 - np.sign(x) * y),
    "kv": (None, lambda y, v, x: -sp.kv(abs(v) - 1, x) - abs(v) / x * y),
    "kve": (None, lambda y, v, x: y - sp.kve(abs(v) - 1, x) - abs(v) / x * y),
    "kn": (None, lambda y, n, x: -sp.kn(abs(n) - 1, x) - abs(n) / x * y),
    "_spherical_jn": (None, lambda y, n, x: sp._ufuncs._spherical_jn_d(n, x)),
    "_spherical_yn": (None, lambda y, n, x: sp._ufuncs._spherical_yn_d(n, x)),
    "_spherical_in": (None, lambda y, n, x: sp._ufuncs._spherical_in_d(n, x)),
    "_spherical_kn": (None, lambda y, n, x: sp._ufuncs._spherical_kn_d(n, x)),
    "hankel1": (None, lambda y, v, x: sp.hankel1(v - 1, x) - v / x * y),
    "hankel2": (None, lambda y, v, x: sp.hankel2(v - 1, x) - v / x * y),
    "airy": (lambda y, x: (y[1], x * y[0], y[3], x * y[2]),),
    "ber": (lambda y, x: sp.berp(x),),
    "bei": (lambda y, x: sp.beip(x),),
    "ker": (lambda y, x: sp.kerp(x),),
    "kei": (lambda y, x: sp.keip(x),),
    # Gamma, beta and zeta functions
    "psi": (lambda y, x: sp._ufuncs._zeta(2.0, x),),
    "_zeta": (None, lambda y, s, q: -s * sp._ufuncs._zeta(s + 1, q)),
    "gamma": (lambda y, x: y * sp.psi(x),),
    "loggamma": (lambda y, x: sp.psi(x),),
    "gammasgn": (lambda y, x: 0.0,),
    "_factorial": (lambda y, x: y * sp.psi(x + 1),),
    "gammainc": (None, lambda y, a, x: _gamma_density(a, x)),
    "gammaincc": (None, lambda y, a, x: -_gamma_density(a, x)),
    "gammaincinv": (None, lambda y, a, p: 1 / _gamma_density(a, y)),
    "gammainccinv": (None, lambda y, a, p: -1 / _gamma_density(a, y)),
    "betainc": _last(3, lambda y, a, b, x: _beta_density(a, b, x)),
    "betaincc": _last(3, lambda y, a, b, x: -_beta_density(a, b, x)),
    "betaincinv": _last(3, lambda y, a, b, p: 1 / _beta_density(a, b, y)),
    "betainccinv": _last(3, lambda y, a, b, p: -1 / _beta_density(a, b, y)),
    # Distribution functions
    "chdtr": (None, lambda y, v, x: _gamma_density(v / 2, x / 2) / 2),
    "chdtrc": (None, lambda y, v, x: -_gamma_density(v / 2, x / 2) / 2),
    "chdtri": (None, lambda y, v, p: -2 / _gamma_density(v / 2, y / 2)),
    "gdtr": (lambda y, a, b, x: x * _gamma_density(b, a * x), None,
             lambda y, a, b, x: a * _gamma_density(b, a * x)),
    "gdtrc": (lambda y, a, b, x: -x * _gamma_density(b, a * x), None,
              lambda y, a, b, x: -a * _gamma_density(b, a * x)),
    "pdtr": (lambda y, k, m: 0.0, lambda y, k, m: -_gamma_density(np.floor(k) + 1, m)),
    "pdtrc": (lambda y, k, m: 0.0, lambda y, k, m: _gamma_density(np.floor(k) + 1, m)),
    "stdtr": (None, lambda y, df, t: _t_density(df, t)),
    "stdtrit": (None, lambda y, df, p: 1 / _t_density(df, y)),
    "fdtr": _last(3, lambda y, m, n, x: _f_density(m, n, x)),
    "fdtrc": _last(3, lambda y, m, n, x: -_f_density(m, n, x)),
    "fdtri": _last(3, lambda y, m, n, p: 1 / _f_density(m, n, y)),
    "owens_t": (
        lambda y, h, a: -np.exp(-h * h / 2) * sp.erf(a * h / 2**0.5) / (2**1.5 * _ROOT_PI),
        lambda y, h, a: np.exp(-h * h * (1 + a * a) / 2) / (2 * np.pi * (1 + a * a))),
    # Error functions, and exponential and trigonometric integrals
    "erfcx": (_erfcx,),
    "erfi": (lambda y, x: np.exp(x * x) * (2 / _ROOT_PI),),
    "wofz": (_faddeeva,),
    "voigt_profile": (_voigt(0), _voigt(1), _voigt(2)),
    "erf": (lambda y, x: np.exp(-x * x) * (2 / _ROOT_PI),),
    "erfc": (lambda y, x: np.exp(-x * x) * (-2 / _ROOT_PI),),
    "dawsn": (_dawson,),
    "fresnel": (lambda y, x: (np.sin(np.pi / 2 * x * x), np.cos(np.pi / 2 * x * x)),),
    "exp1": (lambda y, x: -np.exp(-x) / x,),
    "expi": (lambda y, x: np.exp(x) / x,),
    "expn": (None, lambda y, n, x: _at_zero(n, -y * (1 + 1 / x), -sp.expn(n - 1, x))),
    "exprel": (_exprel,),
    "sici": (lambda y, x: (_at_zero(x, 1.0, np.sin(x) / x), np.cos(x) / x),),
    "shichi": (lambda y, x: (_at_zero(x, 1.0, np.sinh(x) / x), np.cosh(x) / x),),
    "spence": (lambda y, x: _at_zero(x - 1, -1.0, np.log(x) / (1 - x)),),
    "_lambertw": (lambda y, z, k, tol: _at_zero(z, 1.0, y / (z * (1 + y))),),
    "wrightomega": (lambda y, x: y / (1 + y),),
    # Elliptic integrals and functions
    "ellipk": (lambda y, m: sp.elliprd(0, 1, 1 - m) / 6,),
    "ellipkm1": (lambda y, p: -sp.elliprd(0, 1, p) / 6,),
    "ellipe": (lambda y, m: -sp.elliprd(0, 1 - m, 1) / 6,),
    "ellipkinc": (lambda y, phi, m: 1 / np.sqrt(1 - m * np.sin(phi) ** 2), _elliptic(True)),
    "ellipeinc": (lambda y, phi, m: np.sqrt(1 - m * np.sin(phi) ** 2), _elliptic(False)),
    "ellipj": (lambda y, u, m: (y[1] * y[2], -y[0] * y[2], -m * y[0] * y[1], y[2]),),
    "elliprc": (lambda y, a, b: -sp.elliprd(b, b, a) / 6, lambda y, a, b: -sp.elliprd(a, b, b) / 3),
    "elliprf": (lambda y, a, b, c: -sp.elliprd(b, c, a) / 6,
                lambda y, a, b, c: -sp.elliprd(a, c, b) / 6,
                lambda y, a, b, c: -sp.elliprd(a, b, c) / 6),
    # Hypergeometric functions
    "hyp0f1": (None, lambda y, b, x: sp.hyp0f1(b + 1, x) / b),
    "hyp1f1": _last(3, lambda y, a, b, x: _at_zero(a, 0.0, a / b * sp.hyp1f1(a + 1, b + 1, x))),
    "hyperu": _last(3, lambda y, a, b, x: -a * sp.hyperu(a + 1, b + 1, x)),
    "hyp2f1": _last(4, lambda y, a, b, c, x: _at_zero(
        a * b, 0.0, a * b / c * sp.hyp2f1(a + 1, b + 1, c + 1, x))),
    # Orthogonal polynomials
    "eval_legendre": (None, lambda y, n, x: _legendre(n, x)),
    "eval_sh_legendre": (None, lambda y, n, x: 2 * _legendre(n, 2 * x - 1)),
    "eval_chebyt": (None, lambda y, n, x: _chebyt(n, x)),
    "eval_chebyc": (None, lambda y, n, x: _chebyt(n, x / 2)),
    "eval_sh_chebyt": (None, lambda y, n, x: 2 * _chebyt(n, 2 * x - 1)),
    "eval_chebyu": (None, lambda y, n, x: _chebyu(n, x)),
    "eval_chebys": (None, lambda y, n, x: _chebyu(n, x / 2) / 2),
    "eval_sh_chebyu": (None, lambda y, n, x: 2 * _chebyu(n, 2 * x - 1)),
    "eval_hermite": (None, lambda y, n, x: _lowered(n, lambda m: 2 * n * sp.eval_hermite(m, x))),
    "eval_hermitenorm": (
        None, lambda y, n, x: _lowered(n, lambda m: n * sp.eval_hermitenorm(m, x))),
    "eval_laguerre": (None, lambda y, n, x: _lowered(n, lambda m: -sp.eval_genlaguerre(m, 1, x))),
    "eval_genlaguerre": _last(
        3, lambda y, n, a, x: _lowered(n, lambda m: -sp.eval_genlaguerre(m, a + 1, x))),
    "eval_gegenbauer": _last(
        3, lambda y, n, a, x: _lowered(n, lambda m: 2 * a * sp.eval_gegenbauer(m, a + 1, x))),
    "eval_jacobi": _last(4, lambda y, n, a, b, x: _jacobi(n, a, b, x)),
    # Conveniences
    "boxcox": (lambda y, x, p: x ** (p - 1), lambda y, x, p: _box_cox(p, np.log(x))),
    "boxcox1p": (lambda y, x, p: (1 + x) ** (p - 1), lambda y, x, p: _box_cox(p, np.log1p(x))),
    "entr": (lambda y, x: -np.log(x) - 1,),
    "rel_entr": (lambda y, a, b: np.log(a / b) + 1, lambda y, a, b: _at_zero(a, 0.0, -a / b)),
    "kl_div": (lambda y, a, b: np.log(a / b), lambda y, a, b: _at_zero(a, 1.0, 1 - a / b)),
    "huber": (lambda y, d, r: np.maximum(abs(r) - d, 0.0), lambda y, d, r: np.clip(r, -d, d)),
    "pseudo_huber": (None, lambda y, d, r: d * r / np.hypot(d, r)),
    "cosm1": (lambda y, x: -np.sin(x),),
    "sindg": (lambda y, x: sp.cosdg(x) * (np.pi / 180),),
    "cosdg": (lambda y, x: sp.sindg(x) * (-np.pi / 180),),
    "tandg": (lambda y, x: (1 + y * y) * (np.pi / 180),),
    "cotdg": (lambda y, x: (1 + y * y) * (-np.pi / 180),),
    "round": (lambda y, x: 0.0,),
}
# fmt: on

# Those whose formulas hold for complex numbers too.
ANALYTIC = frozenset(
    """wofz erf erfc erfi fresnel _lambertw wrightomega jv yv iv kv hankel1 hankel2 airy gamma
    loggamma exp1 expi sici shichi hyp0f1 hyp1f1 hyp2f1 _spherical_jn _spherical_yn _spherical_in
    _spherical_kn""".split()  # noqa: SIM905
)
# The arguments that are positive and may be of any size, for which steps are purely relative.
POSITIVE: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(("gammainc", "gammaincc", "gammaincinv", "gammainccinv"), (0,)),
    **dict.fromkeys(("chdtr", "chdtrc", "chdtri", "stdtr", "stdtrit"), (0,)),
    **dict.fromkeys(("betainc", "betaincc", "betaincinv", "betainccinv", "agm"), (0, 1)),
    **dict.fromkeys(("fdtr", "fdtrc", "fdtri"), (0, 1)),
    **dict.fromkeys(("elliprd", "elliprg", "elliprj"), (0, 1, 2, 3)),
}
