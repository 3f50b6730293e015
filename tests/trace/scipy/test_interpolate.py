"""Interpolants at traced points and through traced values, against SciPy."""

import numpy as np
import pytest
from scipy import interpolate as si
from tracing import SCIPY_IS_OLD, as_number, assert_array_traces

import fastmc as fm

X = np.array([0.0, 0.3, 0.7, 1.2, 1.6, 2.1, 3.0])
Y, TABLE = np.cos(3 * X), np.sin(np.add.outer(X, X[:6] ** 2))
LONG, AT = np.linspace(0, 3, 30), np.array([-0.8, 0.11, 1.45, 2.6, 3.7])
KNOTS = np.r_[0, 0, 0, 0, 1, 1, 2, 3, 3, 3, 3.0]


def points(p):
    return AT + p[0] / 10


def values(p, x=X):
    return np.sin(p[1] * 3 * x) + p[2] * x


BUILDERS = {
    "cubic": lambda y: si.CubicSpline(X, y, bc_type=((1, 0.5), "natural")),
    "periodic": lambda y: si.CubicSpline(X, np.r_[y[:-1], y[0]], bc_type="periodic"),
    "long cubic": lambda y: si.CubicSpline(LONG, np.interp(LONG, X, y)),
    "rows": lambda y: si.make_interp_spline(X, np.array([y, y**2]), 2, axis=1),
    "b-spline": lambda y: si.BSpline(KNOTS, y, 3, "periodic").derivative(),
    "fitpack": lambda y: si.InterpolatedUnivariateSpline(X, y, ext="const"),
    "zeros": lambda y: si.UnivariateSpline(X, y, k=2, s=0, ext=1),
    "least squares": lambda y: si.LSQUnivariateSpline(X, y, [1.4]),
    "pchip": lambda y: si.PchipInterpolator(X, y),
    "akima": lambda y: si.Akima1DInterpolator(X, y, extrapolate=True).antiderivative(),
    "hermite": lambda y: si.CubicHermiteSpline(X, y, y**2),
    "linear": lambda y: si.interp1d(X[::-1], y, bounds_error=False, fill_value=(1, 2)),
    "columns": lambda y: si.interp1d(X, np.array([y, -y]), "quadratic", fill_value="extrapolate"),
    "nearest": lambda y: si.interp1d(X, y, "nearest", bounds_error=False, fill_value=3),
    "splev": lambda y: lambda x: si.splev(x, si.splrep(X, y), der=1),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_traced_points_or_values_or_both(name):
    if name == "akima" and SCIPY_IS_OLD:
        pytest.skip("this SciPy's Akima1DInterpolator cannot extrapolate")
    build = BUILDERS[name]
    outside = build(Y)

    def function(p):
        f = build(values(p))
        return outside(points(p)), build(Y)(p[0]), f(AT), f(points(p))

    assert_array_traces(function, spread=0.02)


GRID = si.RegularGridInterpolator((X, X[:6]), TABLE, "cubic", False, None)
SURFACE = si.RectBivariateSpline(X, X[:6], TABLE, ky=2)
CASES = {
    "knots": lambda p: [
        si.CubicSpline(X * p[1], values(p), bc_type=ends)(AT, 1)
        for ends in ("not-a-knot", "clamped", ((2, p[0]), (2, 1.0)))
    ],
    "moving b-splines": lambda p: (
        si.splev(AT, si.splrep(X * p[1], Y), ext=3),
        si.UnivariateSpline(X * p[1], Y, s=0, ext=3).derivative()(AT),
        si.InterpolatedUnivariateSpline(X * p[1], Y).integral(-1, 1),
        si.make_interp_spline(X * p[1], Y).antiderivative()(AT),
    ),
    "slope beyond": lambda p: si.UnivariateSpline(X, Y, s=0, ext=3)(points(p), 1),
    "moving interp1d": lambda p: [
        si.interp1d(X * p[1], Y, kind, fill_value="extrapolate")(AT) for kind in ("linear", "cubic")
    ],
    "steps": lambda p: [
        si.interp1d(X, Y, kind, bounds_error=False, fill_value=0)(points(p)) * p[0]
        for kind in ("previous", "next", "zero", "nearest-up")
    ],
    "integrals": lambda p: (
        si.CubicSpline(X, Y).integrate(-p[0], p[2]),
        si.make_interp_spline(X, values(p)).integrate(0.2, 2),
        si.InterpolatedUnivariateSpline(X, values(p)).integral(-1, p[1]),
    ),
    "grid": lambda p: [
        si.RegularGridInterpolator((X[::-1], X[:6]), TABLE, method, False, fill)((points(p), p[1]))
        for method, fill in (("linear", None), ("nearest", 2.0))
    ],
    "one point": lambda p: (GRID(list(p[:2])), GRID(p[1:], nu=(1, 0)), GRID(p[1:], "linear")),
    "traced grid": lambda p: si.interpn((X * p[1],), TABLE * p[0], [[0.5], [1.0]]),
    "surface": lambda p: (SURFACE(points(p), AT), SURFACE(p[0], p[1]), SURFACE.ev(AT, p[2], dx=1)),
    "traced surface": lambda p: si.RectBivariateSpline(X, X[:6], np.sin(TABLE * p[0]))(AT, p),
}


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient(name):
    assert_array_traces(CASES[name], spread=0.02)


@pytest.mark.parametrize(
    "f",
    [
        si.RegularGridInterpolator([X], Y),
        si.RegularGridInterpolator([X], Y, "nearest"),
        si.InterpolatedUnivariateSpline(X, Y, ext=2),
        si.interp1d(X, Y, "previous"),
        si.interp1d(X, Y, "next"),
        si.interp1d(X, Y, "nearest"),
    ],
)
def test_ties_and_errors_beyond_the_ends(f):
    def function(p):
        try:
            return as_number(f(p))
        except ValueError:
            return 7.0

    target = fm.Target(function, [1.0], mode="traced")
    for x in (-1, 0, 0.15, 0.3, 3, 4):
        assert target.log_prob([x]) == pytest.approx(function(np.array([x])), abs=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: si.UnivariateSpline(X, values(p))(AT),
        lambda p: si.splev(AT, si.splrep(X, values(p), s=1)),
        lambda p: si.CubicSpline(X, values(p)).roots(),
        lambda p: si.RectBivariateSpline(X, X[:6], TABLE * p[0], s=1)(1, 1),
        lambda p: si.RegularGridInterpolator((X, X[:6]), TABLE, "pchip")(p[:2]),
    ],
)
def test_other_options_are_refused(call):
    with pytest.raises(ValueError, match="trace"):
        fm.Target(lambda p: np.sum(call(p)), np.ones(3), mode="traced").log_prob(np.ones(3))
