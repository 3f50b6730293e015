"""Families that trace through SciPy's own formulas, and a few more of its functions."""

import numpy as np
import pytest
from scipy import integrate, linalg, sparse, stats
from scipy.spatial import distance
from tracing import assert_array_traces

X = np.array([-3.0, 0.21, 0.7, 1.1, 40.0])
A = np.random.default_rng(1).normal(size=(3, 3))
SPARSE = sparse.csr_array(np.triu(A))
FROZEN = stats.fisk(2.5, scale=2)
KDE = stats.gaussian_kde([X / 9, np.cos(X)], weights=[1, 2, 3, 2, 1])


class PowerLaw(stats.rv_continuous):
    def _pdf(self, x, slope):
        return (slope - 1) * x**-slope


POWER = PowerLaw(a=1, name="gamma")


@pytest.mark.parametrize("family", ["lomax", "fisk", "johnsonsb", "gompertz", "triang", "chi"])
def test_density_tails_and_quantiles(family):
    def function(p):
        law = getattr(stats, family)(*p[: getattr(stats, family).numargs], p[1] - 1, scale=p[2])
        return law.pdf(X), law.cdf(X), law.logsf(X[:4]), law.ppf([0.1, 0.8])

    assert_array_traces(function, spread=0.02)


@pytest.mark.parametrize(
    "function",
    [
        lambda p: FROZEN.logpdf(p) + stats.maxwell.logpdf(X[1:4], scale=p),
        lambda p: np.isnan(stats.invgauss.logpdf(1.0, p - 1)) * p,
        lambda p: stats.planck.pmf([-1, 0, 0.5, 3], p[0]) + stats.planck.sf([-1, 0, 0.5, 3], p[0]),
        lambda p: stats.randint(-3, 40, loc=2).ppf(p / 3) + p * stats.planck.isf(p / 30, 0.1),
        lambda p: linalg.solve_discrete_lyapunov(A * p / 5, np.eye(3)),
        lambda p: POWER.logpdf(X, p[2] + 1)[3:],
        lambda p: (stats.lognorm(p[0], 1, p[1]).mean(), stats.gamma.std(p[0], scale=p[2])),
        lambda p: (stats.poisson(p[0]).var(), stats.gamma(p[0], scale=p[1]).mean()),
        lambda p: (KDE.logpdf(p[:2]), KDE(A[:2] * p), KDE.pdf(p[1:])),
        lambda p: (stats.skew(A + p), stats.kurtosis(X**2 + X * p[0])),
        lambda p: stats.median_abs_deviation(X * p[0], scale="normal"),
        lambda p: stats.binned_statistic(X, X * p[0], bins=[0, 1, 2]).statistic,
        lambda p: distance.squareform(distance.pdist(A * p)),
        lambda p: integrate.cumulative_simpson(np.cos(X * p[0]), x=X / 9, initial=0),
        lambda p: (np.polynomial.legendre.legfit(X / 9, np.cos(X * p[0] / 9), 2), np.i0(p)),
        lambda p: np.sort(abs(np.roots([1, *p]))),
        lambda p: stats.zscore(A * p + 1, axis=1, ddof=1),
        lambda p: (SPARSE @ (A * p), p @ SPARSE, (A * p) @ SPARSE),
    ],
)
def test_it_agrees(function):
    assert_array_traces(function, spread=0.02)
