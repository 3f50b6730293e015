"""The evidence and the posterior against known answers, with the errors that are stated."""

import math

import numpy as np
import pytest
from evidences import PROBLEMS
from scipy import special, stats

import fastmc as fm
from fastmc import dist
from fastmc._nested import drive


def solve(name, seed, **options):
    problem = PROBLEMS[name]() if isinstance(name, str) else name
    return fm.nested(
        problem.log_likelihood, problem.transform, ndim=problem.ndim, rng=seed, threads=1, **options
    )


def score(estimate, truth):
    return (estimate.value - truth) / estimate.stderr


def assert_standard_normal(scores):
    """Fails by chance once in about 5000 times."""
    count = len(scores)
    assert abs(np.mean(scores)) < 3.9 / math.sqrt(count)
    low, high = stats.chi2.ppf([5e-5, 1 - 5e-5], count)
    assert low < np.sum(np.square(scores)) < high


@pytest.mark.parametrize(
    "prior", [stats.powerlaw(3, scale=4), stats.triang(0.2, 0, 5), stats.randint(-1, 5)]
)
def test_a_prior_traces_through_scipy_s_own_quantiles(prior):
    result = fm.nested(lambda x: -2.0 * (x - 2) ** 2, {"x": prior}, mode="traced", rng=1)
    truth = math.log(prior.expect(lambda x: np.exp(-2.0 * (x - 2) ** 2)))
    assert abs(score(result.log_evidence, truth)) < 4.5


def test_a_discrete_prior_keeps_values_that_are_not_whole():
    spins = stats.rv_discrete(values=([0.5, 1, 2.5], [0.2, 0.3, 0.5]))
    result = fm.nested(lambda x: math.log(x), {"x": spins}, mode="python", live=200, rng=1)
    assert set(result["x"]) == {0.5, 1, 2.5}
    assert abs(score(result.log_evidence, math.log(spins.mean()))) < 4.5
    with pytest.raises(ValueError, match="whole numbers"):
        dist.Truncated(spins, 1, 3).logpdf(1.0)


def test_the_references_are_the_published_ones():
    known = {"eggbox": 235.85594, "shells2": -1.7456, "shells30": -60.1278, "rosenbrock": -6.4716}
    for name, value in known.items():
        assert PROBLEMS[name]().log_evidence == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("name", ["shells2", "normal5", "rosenbrock", "plateau"])
def test_errors_have_mean_zero_and_the_stated_spread(name):
    problem = PROBLEMS[name]()
    results = [solve(problem, seed, live=128) for seed in range(12)]
    assert_standard_normal([score(x.log_evidence, problem.log_evidence) for x in results])


@pytest.mark.parametrize("name", ["eggbox", "shells10", "normal30", "curve_fit"])
def test_larger_problems(name):
    result = solve(name, 1)
    assert result.mode == "traced"
    assert abs(score(result.log_evidence, PROBLEMS[name]().log_evidence)) < 4


@pytest.mark.parametrize("name", ["curve_fit", "rosenbrock"])
def test_a_black_box_draws_from_ellipsoids(name):
    result = solve(name, 1, mode="python", live=200)
    assert abs(score(result.log_evidence, PROBLEMS[name]().log_evidence)) < 4
    assert result.calls < solve(name, 1, live=200).calls / 3


def test_means_have_the_stated_errors():
    results = [solve("normal2", seed, live=200) for seed in range(20)]
    squares = [each.expect(lambda x: np.array([x[0], x @ x])) for each in results]
    for scores in np.transpose([score(each, np.array([0, 1.0])) for each in squares]):
        assert_standard_normal(scores)
    assert np.mean([x.information for x in results]) == pytest.approx(math.log(2) - 0.5, abs=0.02)


def test_unlike_modes_keep_their_weights():
    def log_likelihood(x):
        wide = math.log(0.75) + np.sum(stats.norm.logpdf(x, -2, 0.3))
        narrow = math.log(0.25) + np.sum(stats.norm.logpdf(x, 2, 0.2))
        return np.logaddexp(wide, narrow)

    result = fm.nested(log_likelihood, dist.Uniform(-5, 5), ndim=8, live=1000, rng=1)
    assert abs(score(result.log_evidence, -8 * math.log(10))) < 4
    assert abs(score(result.expect(lambda x: x[0] > 0), 0.25)) < 4


def test_a_small_region_of_positive_likelihood():
    def log_likelihood(x):
        return -0.5 * (x[0] / 0.01) ** 2 if abs(x[1]) < 0.002 else -np.inf

    results = [
        fm.nested(log_likelihood, dist.Uniform(-1, 1), ndim=2, live=50, rng=k) for k in range(8)
    ]
    truth = math.log(0.002 * 0.01 * math.sqrt(2 * math.pi) / 2)
    assert_standard_normal([score(each.log_evidence, truth) for each in results])


@pytest.mark.parametrize("floor", [-1e300, -1e10])
def test_a_small_region_above_a_floor(floor):
    def log_likelihood(x):
        return np.where(np.abs(x) < 0.002, -1e3 * np.abs(x), floor)

    result = fm.nested(log_likelihood, dist.Uniform(-1, 1), rng=1)
    assert abs(score(result.log_evidence, math.log(1e-3 * (1 - math.exp(-2))))) < 4


def test_a_constant_likelihood_is_exact():
    result = fm.nested(lambda x: -3.0, dist.Normal(0, 1), live=20, rng=1)
    assert result.log_evidence == pytest.approx((-3, 0), abs=1e-9)
    assert result.ess == pytest.approx(len(result.draws))


def test_integer_parameters_tie_everywhere():
    counts = np.arange(200)
    masses = stats.poisson.pmf(counts, 20) * stats.binom.pmf(3, counts, 0.4)

    def log_likelihood(n):
        return dist.Binomial(n, 0.4).logpdf(3)

    prior = {"n": stats.poisson(20)}
    results = [fm.nested(log_likelihood, prior, live=100, rng=k) for k in range(4)]
    assert results[0]["n"].dtype == np.int64
    assert_standard_normal([score(each.log_evidence, math.log(masses.sum())) for each in results])
    assert abs(score(results[0].expect(lambda n: n), masses @ counts / masses.sum())) < 4


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_a_periodic_parameter_wraps(mode):
    def log_likelihood(phase, x):
        return 200 * np.cos(phase) - 200 - 50 * x * x

    prior = {"phase": dist.Uniform(0, 2 * np.pi), "x": dist.Uniform(-5, 5)}
    result = fm.nested(log_likelihood, prior, periodic="phase", mode=mode, live=300, rng=1)
    truth = math.log(special.i0e(200) * math.sqrt(math.pi / 50) / 10)
    assert abs(score(result.log_evidence, truth)) < 4
    assert np.mean(result.resample(rng=1)["phase"] < 1) == pytest.approx(0.5, abs=0.06)
    assert result.summary()["phase"]["sd"] == pytest.approx(200**-0.5, rel=0.1)


def test_multivariate_priors():
    cov, counts = np.array([[1, 0.8], [0.8, 2]]), np.array([9.0, 3, 0])

    def log_likelihood(x, p):
        return np.sum(stats.norm.logpdf([1, -1], x, 0.2)) + counts @ np.log(p)

    prior = {"x": stats.multivariate_normal([0, 1], cov), "p": dist.Dirichlet([1, 2, 3])}
    result = fm.nested(log_likelihood, prior, rng=1, live=100, mode="traced")
    truth = stats.multivariate_normal.logpdf([1, -1], [0, 1], cov + 0.04 * np.eye(2))
    truth += special.gammaln([10, 5, 3, 6]).sum() - special.gammaln([1, 2, 3, 18]).sum()
    assert abs(score(result.log_evidence, truth)) < 4
    assert np.all(np.abs(score(result.expect(lambda x, p: p), np.array([10, 5, 3]) / 18)) < 4)


def test_a_narrow_ridge():
    def log_likelihood(x):
        return -0.5 * ((x[0] - x[1]) / 1e-5) ** 2 - 0.5 * np.sum(x[1:] ** 2)

    result = fm.nested(log_likelihood, dist.Uniform(-8, 8), ndim=5, live=200, rng=1)
    assert abs(score(result.log_evidence, math.log(1e-5 * (2 * math.pi / 256) ** 2.5))) < 4


def test_too_few_steps_give_a_warning():
    with pytest.warns(fm.ConvergenceWarning, match="insertion ranks.*Try steps=8"):
        solve("normal30", 1, steps=2)


def mixture(centres, widths):
    """Normal modes of equal weight, which together integrate to one."""
    centres, widths = np.array(centres, float), np.array(widths)
    constants = centres.shape[1] * np.log(widths * math.sqrt(2 * math.pi)) + math.log(len(widths))
    return lambda x: special.logsumexp(-np.sum((x - centres) ** 2, 1) / (2 * widths**2) - constants)


SIX_CENTRES = 4 * np.concatenate([np.eye(3), -np.eye(3)])
SIX_MODES = mixture(SIX_CENTRES, np.geomspace(0.5, 0.05, 6))


def six_weights(seed):
    result = fm.nested(SIX_MODES, dist.Uniform(-8, 8), ndim=3, rng=seed)
    modes = np.argmax(result.draws @ SIX_CENTRES.T, 1)
    return np.bincount(modes, np.exp(result.log_weights), 6), result.log_evidence


def test_narrow_modes_whose_points_die_out_are_found_again():
    weights, evidences = zip(*map(six_weights, range(4)), strict=True)
    assert_standard_normal([score(each, -3 * math.log(16)) for each in evidences])
    assert np.array(weights) == pytest.approx(1 / 6, abs=0.07)


def test_a_mode_that_stays_lost_gives_a_warning(monkeypatch, recwarn):
    monkeypatch.setattr(drive, "_MOST_TRIES", 1)
    lost = sum(six_weights(seed)[0].min() < 0.02 for seed in range(4))
    assert 0 < lost <= len(recwarn)
    assert all("lost all or much of a mode at x=" in str(each.message) for each in recwarn)


def test_a_spike_on_a_broad_peak_is_not_cut_off():
    result = fm.nested(mixture(np.zeros((2, 4)), [1, 0.1]), dist.Uniform(-6, 6), ndim=4, rng=1)
    assert abs(score(result.log_evidence, -4 * math.log(12))) < 4
