"""Tails and quantiles: against SciPy in the bulk, against mpmath far out, and on a tape."""

import mpmath as mp
import numpy as np
import pytest
from families import assert_fits, cases
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from tracing import assert_traces

import fastmc as fm
from fastmc import dist

TAILS = ("cdf", "sf", "logcdf", "logsf")
LEVELS = np.array([1.3e-4, 0.03, 0.31, 0.52, 0.83, 0.9991])
inf, nan = np.inf, np.nan


@pytest.mark.parametrize(("family", "counterpart", "values"), cases(2))
def test_against_scipy(family, counterpart, values):
    ours, frozen = family(*values), counterpart(*values)
    x = frozen.ppf(LEVELS)
    width = x[-2] - x[1]
    points = np.array([*x, x[2] + 0.1 * width, -inf, inf])
    for name in TAILS:
        with np.errstate(all="ignore"):
            expected = getattr(frozen, name)(points)
        known = ~np.isnan(expected)  # SciPy's discrete families fail at inf
        assert_allclose(getattr(ours, name)(points)[known], expected[known], 2e-8, err_msg=name)
    assert all(np.isnan(getattr(ours, name)(nan)) for name in TAILS)
    assert_allclose(ours.ppf(LEVELS), x, 1e-7, 1e-300)
    assert_allclose(ours.isf(LEVELS), frozen.isf(LEVELS), 1e-7, 1e-300)
    assert np.isnan(ours.ppf([-0.1, 1.1, nan])).all()
    if family is not dist.VonMises:
        assert_allclose(ours.ppf([0, 1]), frozen.ppf([0, 1]), 1e-12)
        assert_allclose(ours.isf([1, 0]), frozen.ppf([0, 1]), 1e-12)


@pytest.mark.parametrize(("family", "counterpart", "values"), cases(3))
def test_invalid_parameters_give_nan(family, counterpart, values):
    for name in (*TAILS, "ppf", "isf"):
        assert np.isnan(getattr(family(*values), name)([0, 0.5, 1])).all()


def _gamma(a, x):
    return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, mp.inf, regularized=True)


def _beta(a, b, x):
    return mp.betainc(a, b, 0, x, regularized=True), mp.betainc(b, a, 0, 1 - x, regularized=True)


def _symmetric(cdf):
    return lambda x: (cdf(x), cdf(-x))


def _hazard(hazard):
    return lambda x: (-mp.expm1(-hazard(x)), mp.exp(-hazard(x)))


def _student(df):
    def tails(x):
        outer = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
        return (outer, 1 - outer) if x < 0 else (1 - outer, outer)

    return tails


def _integrated(density, low, high, step):
    """Each tail on pieces that grow away from x."""

    def outward(x, end):
        cuts = [x + mp.sign(end - x) * step * 3**k for k in range(12)]
        level = density(x)
        pieces = [x, *(cut for cut in cuts if abs(cut - x) < abs(end - x)), end]
        with mp.workdps(18):
            return abs(mp.quad(lambda t: density(t) / level, pieces, maxdegree=4)) * level

    def tails(x):
        outer = outward(x, low if x < 0 else high)
        return (outer, 1 - outer) if x < 0 else (1 - outer, outer)

    return tails


def _between(low, high):
    mass = lambda a, b: mp.ncdf(-a) - mp.ncdf(-b)  # noqa: E731
    return lambda x: (mass(low, x) / mass(low, high), mass(x, high) / mass(low, high))


def _summed(mass, n):
    return lambda k: [mp.fsum(map(mass, r)) for r in (range(int(k) + 1), range(int(k) + 1, n + 1))]


FAR = [
    (dist.Normal(), _symmetric(mp.ncdf), [-50, -9, 30]),
    (dist.Cauchy(), _symmetric(lambda x: mp.atan2(1, -x) / mp.pi), [-1e200, 1e-3, 1e20]),
    (dist.Logistic(), _symmetric(lambda x: 1 / (1 + mp.exp(-x))), [-900, 50]),
    (
        dist.Laplace(),
        _symmetric(lambda x: mp.exp(x) / 2 if x < 0 else 1 - mp.exp(-x) / 2),
        [-900, 50],
    ),
    (dist.StudentT(3), _student(3), [-1e120, -1e5, 1e9]),
    (dist.StudentT(2000), _student(2000), [-44, -20, 70]),
    (dist.Exponential(), _hazard(lambda x: x), [1e-200, 50, 1e4]),
    (dist.Weibull(30), _hazard(lambda x: x**30), [1e-20, 0.1, 1.2]),
    (dist.Rayleigh(), _hazard(lambda x: x * x / 2), [1e-200, 1e-5, 30]),
    (dist.Pareto(3), _hazard(lambda x: 3 * mp.log(x)), [1 + 1e-12, 1e50, 1e200]),
    (dist.LeftGumbel(), _hazard(mp.exp), [-900, -40, 5]),
    (dist.Gumbel(), lambda x: _hazard(mp.exp)(-x)[::-1], [900, 40, -5]),
    (dist.GeneralizedPareto(0.25), _hazard(lambda x: 4 * mp.log1p(x / 4)), [1e-30, 1e-4, 1e100]),
    (
        dist.GeneralizedExtremeValue(0.25),
        lambda x: _hazard(lambda x: (1 + x / 4) ** -4)(x)[::-1],
        [-3, 1e30, 1e100],
    ),
    (
        dist.HalfNormal(),
        lambda x: (mp.erf(x / mp.sqrt(2)), mp.erfc(x / mp.sqrt(2))),
        [1e-99, 9, 50],
    ),
    (dist.HalfCauchy(), lambda x: (mp.atan(x) * 2 / mp.pi, mp.acot(x) * 2 / mp.pi), [1e-99, 1e99]),
    (dist.LogNormal(), lambda x: _symmetric(mp.ncdf)(mp.log(x)), [1e-30, 1e9]),
    (dist.Gamma(2.5), lambda x: _gamma(2.5, x), [1e-200, 1e-9, 60, 660, 1e5]),
    (dist.Gamma(1e4), lambda x: _gamma(1e4, x), [6700, 9000, 14100]),
    (dist.ChiSquared(3), lambda x: _gamma(1.5, x / 2), [1e-9, 3000]),
    (dist.InverseGamma(3), lambda x: _gamma(3, 1 / x)[::-1], [1e-3, 0.02, 1e150]),
    (dist.Beta(2.5, 900), lambda x: _beta(2.5, 900, x), [1e-150, 1e-9, 0.1, 0.53]),
    (dist.Beta(900, 600), lambda x: _beta(900, 600, x), [0.16, 0.5, 0.94]),
    (dist.TruncatedNormal(0, 1, 40, 60), _between(40, 60), [40.01, 41, 59]),
    (dist.TruncatedNormal(0, 1, -1, inf), _between(-1, mp.inf), [-0.9, 9, 50]),
    (dist.Truncated(dist.Normal(), 40, 60), _between(40, 60), [40.01, 41, 59]),
    (
        dist.SkewNormal(4),
        _integrated(lambda t: 2 * mp.npdf(t) * mp.ncdf(4 * t), -20, 60, 0.01),
        [-12, -0.01, 9],
    ),
    (
        dist.VonMises(500),
        _integrated(lambda t: mp.exp(500 * mp.cos(t)) / (2 * mp.pi * I0), -mp.pi, mp.pi, 0.01),
        [-3, 0.02, 1],
    ),
    (dist.Poisson(1000), lambda k: _gamma(k + 1, 1000)[::-1], [3, 700, 1400, 3000]),
    (dist.Binomial(2000, 0.5), lambda k: _beta(k + 1, 2000 - k, 0.5)[::-1], [3, 700, 1400, 1999]),
    (dist.Binomial(9, logits=50), lambda k: _beta(9 - k, k + 1, 1 / (1 + mp.exp(50))), [0, 8]),
    (dist.NegativeBinomial(2.5, 0.5), lambda k: _beta(2.5, k + 1, 0.5), [100, 2000]),
    (dist.Geometric(0.5), _hazard(lambda k: k * mp.ln2), [100, 2000]),
    (
        dist.BetaBinomial(40, 2, 300),
        _summed(lambda k: mp.binomial(40, k) * mp.beta(k + 2, 340 - k) / mp.beta(2, 300), 40),
        [1, 38],
    ),
]
I0 = mp.besseli(0, 500)


@pytest.mark.parametrize(("law", "exact", "points"), FAR, ids=[repr(row[0]) for row in FAR])
def test_far_tails(law, exact, points):
    traced = [fm.Target(f, points[1], mode="traced") for f in (law.logcdf, law.logsf)]
    for x in points:
        with mp.workdps(40):
            both = exact(mp.mpf(x))
            logs = [mp.log(p) if p < 0.5 else mp.log1p(-q) for p, q in (both, both[::-1])]
        both, logs = np.array(both, float), np.array(logs, float)
        assert_allclose([law.cdf(x), law.sf(x)], both, 1e-10, 1e-300)
        assert_allclose([law.logcdf(x), law.logsf(x)], logs, 1e-10, 1e-300)
        assert_allclose([target.log_prob(x) for target in traced], logs, 1e-10, 1e-300)
        upper = both[1] < both[0]
        if (tail := both[int(upper)]) > 1e-290:
            tail = tail * (1 + (1e-9 if upper else -1e-9) * law._is_discrete)
            assert_allclose(law.isf(tail) if upper else law.ppf(tail), x, 1e-9)


@pytest.mark.parametrize(("family", "counterpart", "values"), cases(2, 1))
def test_censored_data_and_prior_transforms_trace(family, counterpart, values):
    fixed = values[:1] if family in (dist.Binomial, dist.BetaBinomial) else ()
    x = counterpart(*values).ppf([0.1, 0.6, 0.9])
    edges, weights = np.array([-inf, *x, inf]), np.arange(1, 6)

    def censored(p):
        law = family(*fixed, *p)
        return np.sum(
            law.logcdf(edges[1:])
            + 2 * law.logsf(edges[:-1] - 0.5 * law._is_discrete - (family is dist.Bernoulli))
        ) + weights @ law.cdf(edges)

    assert_traces(censored, values[len(fixed) :], 0.01, 1)
    if family is dist.VonMises:  # its search is long
        assert_traces(lambda u: family(*values).ppf(u), 0.2, 0.01, 1)
        return
    quantiles = lambda p: family(*fixed, *p[1:]).ppf(p[0]) + 2 * family(*values).isf(p[0])  # noqa: E731
    assert_traces(quantiles, [0.23, *values[len(fixed) :]], 0.001, 1)


def test_gradients_where_the_probability_underflows():
    assert_traces(lambda p: dist.Gamma(*p).logsf(2000.0) + dist.Gamma(*p).logcdf(1e-200), [2, 1.5])
    assert_traces(lambda p: dist.Beta(*p).logcdf(1e-9) + dist.StudentT(*p).logsf(1e9), [50, 1.5])
    assert_traces(lambda p: dist.GeneralizedExtremeValue(*p).logcdf(1.0), [0, 0.2], 0)
    assert_traces(lambda p: dist.SkewNormal(*p).logcdf(0.0), [0, 0], 0)


def test_quantiles_of_counts_invert_their_tails():
    for law in (dist.Poisson([[3], [40]]), dist.Categorical(np.arange(1, 9)), dist.Geometric(0.1)):
        k = np.broadcast_arrays(np.arange(1.0, 7), law.cdf(1))[0]
        assert_array_equal(law.ppf(law.cdf(k)), k)
        assert_array_equal(law.isf(law.cdf(9) * 0 + law.sf(k))[:1], k[:1])
    assert_allclose(dist.Categorical([[1, 0, 3], [2, 2, 0]]).cdf([1, 0.5]), [0.25, 0.5])


def test_quantiles_of_the_skew_normal_converge_for_any_shape():
    law = dist.SkewNormal(np.array([-1e6, -40, -1, -0.01, 0, 0.01, 1, 5, 40, 1e6])[:, None])
    q = np.array([1e-300, 1e-30, 3e-7, 1e-3, 0.008, 0.06, 0.25, 0.5, 0.7, 0.999])
    assert_allclose(law.cdf(law.ppf(q)) / q, 1, 1e-9)
    assert_traces(lambda p: dist.SkewNormal(p[0]).ppf(p[1]), [0, 0.5], 0)


def test_mixtures():
    parts = stats.norm(-3, 0.5), stats.expon(2, 3)
    law = dist.Mixture(parts, [1, 3])
    x = np.array([-9, -3, 2.5, 90])
    assert_allclose(law.cdf(x), (parts[0].cdf(x) + 3 * parts[1].cdf(x)) / 4)
    assert_allclose(law.ppf(law.cdf(x[:3])), x[:3])
    assert_allclose(law.isf(law.sf(x[1:])), x[1:])
    assert_traces(lambda p: dist.Mixture([dist.Normal(p[1]), dist.Cauchy()]).ppf(p[0]), [0.3, 1])
    counts = dist.Mixture([dist.Poisson(1), dist.Poisson(50)])
    assert counts.ppf(0.75) == stats.poisson.median(50)


@pytest.mark.parametrize(
    ("base", "low", "high"),
    [(stats.gamma(2.5), 1, 4), (stats.t(3), 50, inf), (stats.burr(2, 3), -inf, 1.5)],
)
def test_truncated(base, low, high):
    law, mass = dist.Truncated(base, low, high), base.sf(low) - base.sf(high)
    x = law.ppf(LEVELS)
    assert_allclose((base.sf(low) - base.sf(x)) / mass, LEVELS, 1e-7)
    assert_allclose(law.logpdf(x), base.logpdf(x) - np.log(mass))
    assert_array_equal(law.logpdf([low - 1, high + 1]), -inf)
    assert_fits(law.sample(20_000, rng=1), law)


def test_truncated_counts_include_both_ends():
    law, k = dist.Truncated(dist.Poisson(2.0), 1, 4), np.arange(6)
    masses = stats.poisson.pmf(k, 2) * (k >= 1) * (k <= 4)
    assert_allclose(law.pmf(k), masses / masses.sum())
    assert_allclose(law.cdf(k), np.cumsum(masses) / masses.sum())
    assert_fits(law.sample(20_000, rng=1), stats.rv_discrete(values=(k, masses / masses.sum())))
    assert_traces(lambda r: dist.Truncated(dist.Poisson(r), 1).logpdf([1, 5]).sum(), 2.0)
    assert_traces(lambda p: dist.Truncated(dist.Gamma(*p[:2]), *p[2:]).logpdf(3), [2, 1, 0.5, 4])
    assert_traces(lambda p: dist.Truncated(dist.Gamma(*p[:2]), p[2]).ppf(0.3), [2, 1, 4])


def test_masks_and_bad_input():
    x = np.ma.masked_array([1.0, 2.0], [False, True])
    assert dist.Normal().logsf(x).sum() == pytest.approx(stats.norm.logsf(1))
    assert np.isnan(dist.Truncated(dist.Uniform(), 2, 3).logpdf(2.5))
    with pytest.raises(ValueError, match="some probability"):
        dist.Truncated(dist.Uniform(), 2, 3).sample()
    with pytest.raises(ValueError, match="of one variable"):
        dist.Truncated(dist.Dirichlet([1, 1]), 0, 1)
    with pytest.raises(TypeError, match="for one variable"):
        dist.Dirichlet([1, 1]).cdf([0.5, 0.5])


def test_a_quantile_beyond_the_counts_that_floats_hold_is_nan():
    assert np.isnan([dist.Poisson(1e17).ppf(0.5), dist.Geometric(1e-20).ppf(0.5)]).all()
    assert dist.Geometric(1e-15).ppf(0.5) == pytest.approx(np.log(2) * 1e15)
