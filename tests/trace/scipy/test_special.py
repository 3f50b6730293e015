"""scipy.special on a tape: values against SciPy, and gradients against differences."""

import dataclasses
import pickle

import mpmath
import numpy as np
import pytest
from scipy import special as sp
from tracing import SCIPY_IS_OLD, assert_traces, slope_by_differences

import fastmc as fm
from fastmc.trace._graph.gradient import gradient
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import OPCODES, Machine
from fastmc.trace._trace import trace

UFUNCS = {getattr(sp, name) for name in sp.__all__ if isinstance(getattr(sp, name), np.ufunc)}
REAL = sorted(
    (f for f in UFUNCS if any("D" not in t.replace("F", "D") for t in f.types)),
    key=lambda f: f.__name__,
)
# Arguments for those whose domain the usual ones miss. Integers stay as they are.
ARGUMENTS = {
    "bdtr bdtrc bdtri nbdtr nbdtrc nbdtri": (2, 5, 0.4),
    "bdtrik nbdtrik": (0.6, 5, 0.4),
    "bdtrin nbdtrin": (2, 0.6, 0.4),
    "expn kn yn pdtri pdtr pdtrc smirnov smirnovi eval_hermite eval_hermitenorm": (3, 0.4),
    "mathieu_a mathieu_b": (2, 0.7),
    "mathieu_cem mathieu_sem mathieu_modcem1 mathieu_modcem2": (2, 0.7, 0.4),
    "mathieu_modsem1 mathieu_modsem2": (2, 0.7, 0.4),
    "lpmv obl_cv pro_cv": (1, 2, 0.4),
    "obl_ang1 pro_ang1 obl_rad1 obl_rad2": (1, 2, 0.7, 0.4),
    "pro_rad1 pro_rad2": (1, 2, 0.7, 1.4),
    "obl_ang1_cv pro_ang1_cv obl_rad1_cv obl_rad2_cv": (1, 2, 0.7, 6, 0.4),
    "pro_rad1_cv pro_rad2_cv": (1, 2, 0.7, 6, 1.4),
    "log_ndtr ndtri_exp": (-0.7,),
    "stdtridf": (0.7, 0.6),
    "fdtridfd": (2.0, 0.6, 1.2),
    "chndtridf chndtrinc": (3.0, 0.4, 0.6),
    "ncfdtridfd": (2.5, 0.3, 1.0, 0.8),
    "ncfdtridfn": (0.4, 3.0, 1.0, 0.8),
    "ncfdtrinc": (2.0, 3.0, 0.3, 0.8),
    "nctdtridf": (0.7, 0.4, 1.2),
}
ARGUMENTS = {name: values for names, values in ARGUMENTS.items() for name in names.split()}


def skip_if_faulty(name):
    if SCIPY_IS_OLD and name in ("pro_rad2", "pro_rad2_cv", "spherical", "complex with an order"):
        pytest.skip("this SciPy is erratic, NaN or imprecise at these arguments")


def machine_for(function, size, lanes=1):
    """The function's value, and for one lane also the gradient of its sum."""
    traced = trace(lambda scope, x: [scope.adopt(function)(x)], [(size,)])
    slopes = gradient(traced.outputs[0], traced.inputs) if lanes == 1 else []
    return Machine(compile_tape(traced.inputs, [*traced.outputs, *slopes], lanes))


@pytest.mark.parametrize("ufunc", REAL, ids=lambda ufunc: ufunc.__name__)
def test_every_real_ufunc(ufunc):
    skip_if_faulty(ufunc.__name__)
    given = ARGUMENTS.get(ufunc.__name__, (0.62, 0.81, 0.43, 0.35)[: ufunc.nin])
    is_free = [isinstance(value, float) for value in given]
    x = np.array(given)[is_free]

    def function(x):
        free = iter(x)
        results = ufunc(*(next(free) if is_free[k] else given[k] for k in range(ufunc.nin)))
        return np.dot(results, [1.0, 2.0, 3.0, 5.0][: ufunc.nout]) if ufunc.nout > 1 else results

    value, slope = machine_for(function, x.size)(x)
    assert np.isfinite(value)
    np.testing.assert_allclose(value, function(x), rtol=1e-13)
    expected = slope_by_differences(function, x, 1e-3)
    np.testing.assert_allclose(slope, expected, atol=1e-5 * (1 + np.abs(expected).max()))
    points = x[:, None] * np.linspace(1, 1.01, 8)
    (values,) = machine_for(function, x.size, 8)(points)
    np.testing.assert_allclose(values, [function(point) for point in points.T], rtol=1e-13)


GRID, ORDERS = np.linspace(0.1, 6, 70), np.arange(4)[:, None]
LEGENDRE = sp.legendre(3)
MODELS = {
    "arrays": lambda p: np.sum(sp.kv(p[0], p[1] * GRID) * GRID**2 + sp.jv(ORDERS, p[1] * GRID)),
    "long arrays": lambda p: np.mean(sp.gammainc(p[0], p[1] * np.linspace(0.1, 9, 1500)) ** 2),
    "a loop": lambda p: sum(np.log(sp.betainc(p[0], k + p[1], 0.3) + k) for k in range(40)),
    "a branch": lambda p: sp.exp1(p[0]) if p[0] > 0.8 else sp.exp1(p[1]),
    "an unused side": lambda p: np.sum(np.where(GRID > 3, sp.k0(p[0] * (GRID - 3)), p[1])),
    "several results": lambda p: np.sum(sp.sici(p[0] * GRID)[1] * sp.airy(-p[1] * GRID)[2]),
    "at zero": lambda p: np.sum(sp.j1(p[0] * ORDERS) + sp.exprel(p[1] * ORDERS)),
    "lists": lambda p: np.sum(sp.iv([0, 1], [p[0], p[1]]) + sp.zeta([2, 3], [p[0], p[1]])),
    "turns": lambda p: np.sum(sp.ellipkinc(GRID * p[1], p[0] - 0.8) + sp.ellipeinc(GRID, p[0])),
    "voigt": lambda p: np.sum(np.log(sp.voigt_profile(GRID**3 - p[0], p[0], p[1]))),
    "voigt's limits": lambda p: sp.voigt_profile(p[0], 0, p[1]) + sp.voigt_profile(*p, 0),
    "faddeeva": lambda p: np.sum((sp.wofz(GRID**3 * p[0] + 1j * p[1]) * (1 + 2j) * GRID**3).real),
    "lambert": lambda p: np.sum(sp.lambertw(p[0] * ORDERS).real + sp.lambertw(-p[1], -1).imag),
    "complex": lambda p: sum(
        abs(f(p[0] + 1j * p[1]) + 1 - 2j) for f in REAL if "D->D" in f.types and f.nout == 1
    ),
    "complex with an order": lambda p: sum(
        abs(f(p[0], 1 + 1j * p[1]) + 1j) for f in UFUNCS if "dD->D" in f.types
    ),
    "complex wrappers": lambda p: abs(
        sp.lambertw(p[0] + 1j * p[1], 1) + sp.spherical_jn(2, 1j * p[0]) + sp.h1vp(1, p[1])
    ),
    "polygamma": lambda p: np.sum(sp.polygamma(ORDERS, p) / 10) + sp.zeta(1 + p[1]),
    "counts": lambda p: np.sum(
        sp.comb(3 * p[0], ORDERS) + sp.perm(3 * p[0], ORDERS) + sp.factorial(p[1] * ORDERS)
    ),
    "polynomial objects": lambda p: np.sum(LEGENDRE(p) * sp.hermite(2)(p)),
    "diric": lambda p: np.sum(sp.diric(p[0] * np.array([0, 1, 5]), 4)),
    "multigammaln": lambda p: np.sum(sp.multigammaln(p + 1, 3)),
    "derivatives": lambda p: sum(
        f(1.5, p[0] + p[1], n) for f in (sp.jvp, sp.yvp, sp.ivp, sp.kvp) for n in (0, 1, 2)
    ),
    "spherical": lambda p: sum(
        np.sum(f(ORDERS, p * [3, -2], derivative) * (ORDERS + 1))
        for f in (sp.spherical_jn, sp.spherical_yn, sp.spherical_in, sp.spherical_kn)
        for derivative in (False, True)
    ),
    "polynomials": lambda p: np.sum(
        sum(f(ORDERS, p[0]) for f in REAL if f.__name__.startswith("eval") and f.nin == 2)
        + sp.eval_gegenbauer(ORDERS, *p)
        + sp.eval_genlaguerre(ORDERS, *p)
        + sp.eval_jacobi(ORDERS, 0.5, *p)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_in_models(name):
    skip_if_faulty(name)
    assert_traces(MODELS[name], [0.8, 1.3], points=2)


@pytest.mark.skipif(not hasattr(sp, "legendre_p"), reason="needs a newer SciPy")
def test_legendre_p():
    assert_traces(lambda p: np.sum(sp.legendre_p(ORDERS, p)[0, 1:] ** 2), [0.3, -0.6])


@pytest.mark.parametrize("lanes", [1, 8])
def test_normal_quantiles_keep_their_digits(lanes):
    small = np.geomspace(1e-320, 0.4, 150)
    p = np.concatenate([small, 1 - small, 0.5 + small, [0, 0.5, 1, 2, -1, 3, np.nan]])
    for function, x in [(sp.ndtri, p), (sp.erfinv, p), (sp.erfcinv, p), (sp.ndtri_exp, -1e3 * p)]:
        values = machine_for(function, x.size, lanes)(x.repeat(lanes))[0][::lanes]
        np.testing.assert_allclose(values, function(x), rtol=1e-13, atol=1e-320)
        scalar = machine_for(function, 1)
        np.testing.assert_allclose([scalar([v])[0][0] for v in x], values, rtol=1e-14, atol=1e-320)


@pytest.mark.parametrize(
    ("ours", "exact", "x"),
    [
        (sp.dawsn, lambda x: mpmath.sqrt(mpmath.pi) / 2 * mpmath.exp(-x * x) * mpmath.erfi(x), 1e4),
        (sp.erfcx, lambda x: mpmath.exp(x * x) * mpmath.erfc(x), 1e5),
        (sp.ellipk, mpmath.ellipk, 1e-12),
        (sp.exprel, lambda x: mpmath.expm1(x) / x, 1e-9),
        (lambda a: sp.gammaincc(a, 2.0), lambda a: mpmath.gammainc(a, 2, regularized=True), 1e-12),
    ],
)
def test_derivatives_where_the_plain_formula_cancels(ours, exact, x):
    with mpmath.workdps(60):
        expected = float(mpmath.diff(exact, mpmath.mpf(x)))
    assert machine_for(ours, 1)([x])[1][0] == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_tape_names_its_loops_and_they_are_checked():
    tape = pickle.loads(pickle.dumps(machine_for(sp.k0, 1, 8).tape))
    np.testing.assert_array_equal(Machine(tape)(GRID[:8])[0], sp.k0(GRID[:8]))
    (start,) = tape.code[tape.code[:, 0] == OPCODES["ufunc_loop"], 7]
    for offset, value in [(0, 0), (2, 99), (3, ord("?")), (6, ord("D"))]:
        integers = tape.integers.copy()
        integers[start + offset] = value
        with pytest.raises(ValueError, match=r"invalid|has no"):
            Machine(dataclasses.replace(tape, integers=integers))


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
def test_threads_give_the_same_draws():
    def log_prob(x):
        return np.sum(np.log(sp.gammaincc(2.5, GRID * np.exp(x))) + sp.i0e(x * x)) + 40 * x

    target = fm.Target(log_prob, 0.0, mode="traced")
    runs = [fm.sample(target, draws=100, threads=n, rng=1, progress=False) for n in (1, 2)]
    np.testing.assert_array_equal(runs[0].draws, runs[1].draws)
