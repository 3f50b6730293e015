"""Tempering, annealing and the searches for starts."""

import numpy as np
import pytest
from reference import assert_close, assert_mean
from scipy import special, stats

import fastmc as fm
from fastmc import dist

SHORT = pytest.mark.filterwarnings("ignore:This run may not:fastmc.ConvergenceWarning")
Y = np.random.default_rng(0).normal(1, 2, 30)


def two_modes(x):
    left, right = np.sum(dist.Normal(-10, 0.2).logpdf(x)), np.sum(dist.Normal(10, 0.3).logpdf(x))
    return np.logaddexp(np.log(0.25) + left, np.log(0.75) + right)


def three_modes(x):
    if x < 0:
        return -np.inf
    peaks = 0.15 * dist.Normal(10, 0.4**0.5).pdf(x) + 0.25 * dist.Normal(17, 0.2**0.5).pdf(x)
    return np.log(0.6 * np.exp(-x) + peaks)


@SHORT
@pytest.mark.parametrize("reference", [None, stats.norm(0, 15)])
def test_tempering_recovers_the_weights_of_far_modes(reference):
    kernel = fm.Tempering(fm.RandomWalk(), reference=reference)
    run = fm.sample(two_modes, np.full(2, -10.0), kernel=kernel, draws=2000, thin=10, rng=1)
    assert_mean(run.draws[..., 0] > 0, 0.75)
    assert fm.diagnostics.mcse(run.draws[..., 0] > 0) < 0.04
    if reference is None:
        assert not hasattr(run, "log_evidence")
    else:
        assert_close(run.log_evidence.value, 0, run.log_evidence.stderr)


def conjugate(mu, precision):
    prior = dist.Gamma(2, rate=3).logpdf(precision) + dist.Normal(
        0, (0.1 * precision) ** -0.5
    ).logpdf(mu)
    return prior + np.sum(dist.Normal(mu, precision**-0.5).logpdf(Y))


@SHORT
@pytest.mark.parametrize(
    ("kernel", "precision"),
    [
        (fm.NUTS(), dist.Gamma(2, rate=3)),
        (fm.Slice(), dist.Normal(0, 1)),  # half of it lies outside the constraint
        (fm.Ensemble(8), dist.Exponential()),
    ],
)
def test_the_evidence_of_a_conjugate_model(kernel, precision):
    n = Y.size
    rate = 3 + 0.5 * n * Y.var() + 0.5 * Y.mean() ** 2 * 0.1 * n / (0.1 + n)
    exact = special.gammaln(2 + n / 2) + 2 * np.log(3) - (2 + n / 2) * np.log(rate)
    exact += 0.5 * np.log(0.1 / (0.1 + n)) - n / 2 * np.log(2 * np.pi)
    tempering = fm.Tempering(kernel, 8, reference={"mu": dist.Normal(0, 5), "precision": precision})
    run = fm.sample(
        conjugate, {"mu": 0.0, "precision": fm.Positive(1.0)}, kernel=tempering, draws=2000, rng=1
    )
    assert_close(run.log_evidence.value, exact, run.log_evidence.stderr)
    assert run.log_evidence.stderr < 0.08


@SHORT
def test_the_error_of_the_evidence_is_its_spread():
    kernel = fm.Tempering(temperatures=5, reference=dist.Normal(0, 10))
    runs = (
        fm.sample(lambda x: -0.5 * x**2, 0.0, kernel=kernel, warmup=500, chains=2, rng=seed)
        for seed in range(40)
    )
    values, errors = np.array([run.log_evidence for run in runs]).T
    scores = (values - 0.5 * np.log(2 * np.pi)) / errors
    assert_close([scores.mean(), scores.std()], [0, 1], np.sqrt([1 / 40, 1 / 80]))


@SHORT
def test_the_ladder_adapts_unless_it_is_given():
    def betas(kernel):
        return fm.sample(
            lambda x: -0.5 * (x / 0.01) ** 2, 0.0, kernel=kernel, draws=9, rng=1
        ).tuning[0]["betas"]

    np.testing.assert_array_equal(betas(fm.Tempering(betas=[1, 0.3, 0.2])), [1, 0.3, 0.2])
    # Between two normals, equal swap rates mean equal ratios of the precisions.
    precisions = 1 + betas(fm.Tempering(temperatures=5, reference=dist.Normal())) * (1e4 - 1)
    np.testing.assert_allclose(np.diff(np.log10(precisions)), -1, atol=0.3)


def test_a_ladder_that_does_not_swap_warns():
    kernel = fm.Tempering(fm.NUTS(), betas=[1, 1e-4])
    with pytest.warns(fm.ConvergenceWarning, match="hardly ever swap"):
        fm.sample(lambda x: -0.5 * x @ x, np.zeros(5), kernel=kernel, warmup=200, rng=1)


@pytest.mark.parametrize("init", [17.0, fm.Positive(17.0)])
@pytest.mark.parametrize(
    "schedule",
    ["geometric", "logarithmic", lambda step: 50 * 0.99**step, np.linspace(20, 0.01, 500)],
)
def test_annealing_finds_the_global_maximum(init, schedule):
    best = fm.anneal(three_modes, init, schedule=schedule, rng=1)
    assert 0 <= best.x < 0.01
    assert best.log_prob == pytest.approx(three_modes(best.x))
    assert best.log_prob >= best.restarts.max()


def test_annealing_a_rugged_function_is_the_same_on_any_threads():
    def rastrigin(x):
        return -np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * x))

    one, two = (
        fm.anneal(rastrigin, np.full(5, 4.0), threads=n, polish=False, rng=1) for n in (1, 2)
    )
    np.testing.assert_array_equal(one.restarts, two.restarts)
    np.testing.assert_allclose(one.x, 1, atol=0.01)


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_annealing_leaves_out_the_jacobian(mode):
    target = fm.Target(
        lambda s, x: 2 * np.log(s) - s - (x - s) ** 2, {"s": fm.Positive(1.0), "x": 0.0}, mode=mode
    )
    best = fm.anneal(target, steps=50, restarts=2, rng=1)
    assert best.x == pytest.approx({"s": 2, "x": 2}, abs=1e-4)


def test_annealing_over_integers():
    kernel = fm.Independence(dist.Binomial(20, 0.5))
    assert fm.anneal(lambda k: -((k - 13) ** 2), 3, kernel=kernel, rng=1).x == 13


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schedule": "linear"}, "schedule must be one of"),
        ({"schedule": [1, 0]}, "positive"),
        ({"schedule": [2, 1], "steps": 3}, "for each step"),
        ({"schedule": [2, 1], "temperature": 3}, "named schedule"),
        ({"steps": 10**15}, "memory"),
        ({"restarts": 0}, "restarts"),
        ({"kernel": fm.Ensemble()}, "Ensemble"),
    ],
)
def test_bad_annealing_is_refused(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fm.anneal(three_modes, 1.0, **settings)


def first_points(log_prob, init, starts, chains):
    kernel = fm.RandomWalk(1e-9)
    return fm.sample(
        log_prob, init, kernel=kernel, starts=starts, chains=chains, warmup=0, draws=1, rng=1
    ).draws[:, 0]


@SHORT
def test_overdispersed_starts_are_three_times_as_wide():
    points = first_points(lambda x: -0.5 * ((x - 50) / 4) ** 2, 0.0, "overdispersed", 200)
    assert stats.kstest(points, stats.norm(50, 12).cdf).pvalue > 1e-5


@SHORT
def test_annealed_starts_reach_other_modes():
    points = first_points(lambda x: -0.5 * (np.abs(x) - 20) ** 2, 20.0, "anneal", 40)
    assert np.all(np.abs(np.abs(points) - 20) < 4)
    assert points.min() < 0 < points.max()


@SHORT
def test_optimised_starts_lie_around_a_far_mode():
    points = first_points(
        lambda x: -0.5 * np.sum(((x - 1e3) / 0.01) ** 2), np.zeros(2), "optimize", 4
    )
    assert np.all(np.abs(points - 1e3) < 0.05)
    assert len(np.unique(points[:, 0])) == 4
    with pytest.raises(ValueError, match="starts must be one of"):
        fm.sample(three_modes, 1.0, starts="modes")
