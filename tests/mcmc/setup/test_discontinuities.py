"""Densities with jumps and with walls."""

from concurrent.futures import ThreadPoolExecutor

import invariance
import numpy as np
import pytest
from reference import assert_mean, assert_moments
from scipy import special, stats

import fastmc as fm

TIMES = np.arange(80.0)
SERIES = np.where(TIMES < 30, 0.0, 1.2) + np.random.default_rng(3).normal(size=80)
GRID = np.linspace(-6, 6, 241)
NUTS_STATS = set(fm.sample(lambda x: -x * x, 0.0, rng=1).stats)


def normal(x):
    return -0.5 * np.sum(x**2)


def change_point(when, shift):
    if not 0 < when < 79:
        return -np.inf
    return normal(SERIES - np.where(when > TIMES, 0, shift)) + normal(shift)


def sliced(run):
    axes = getattr(run._driver.sampler.plan, "axes", None)
    return [] if axes is None else axes.moved.tolist()


def test_a_change_point_matches_enumeration_and_keeps_the_face_of_nuts():
    first = np.arange(1, 80)  # of the shifted times
    sums, counts = np.cumsum(SERIES[::-1])[::-1][first], 81 - first
    weights = special.softmax(sums**2 / (2 * counts) - 0.5 * np.log(counts))
    run = fm.sample(change_point, {"when": 70.0, "shift": 0.0}, draws=2000, rng=1)
    assert_mean(run["when"], weights @ (first - 0.5))
    assert_mean(run["shift"], weights @ (sums / counts))
    assert sliced(run) == [0]
    assert set(run.stats) == NUTS_STATS
    assert fm.NUTS(**run.tuning[0]).metric.shape[0] == 2


def test_a_table_is_sampled_along_with_what_is_tied_to_it():
    table = -0.5 * (GRID - 0.025) ** 2

    def log_prob(x):
        beyond = normal(np.maximum(np.abs(x[0]) - 6, 0))
        return (
            table[np.minimum(np.searchsorted(GRID, x[0]), 240)]
            + beyond
            + normal(5 * x[1] - 5 * x[0])
        )

    run = fm.sample(log_prob, np.zeros(2), rng=1)
    assert_moments(run.draws, 0, np.sqrt([1, 1.04]))
    assert fm.diagnostics.ess(run.draws).min() > 1500  # moves along the axes alone give 80


def test_a_density_that_only_jumps_has_the_statistics_of_nuts():
    run = fm.sample(lambda x: -0.5 * np.floor(x) ** 2, 0.3, rng=1)
    assert_moments(run.draws, 0.5, np.sqrt(1 + 1 / 12))
    assert set(run.stats) == NUTS_STATS
    assert not run.stats["diverging"].any()


def test_a_jump_is_found_far_from_the_start_and_among_many_suspects():
    def log_prob(x):
        return normal(x - 10) - np.sum(np.where(x > 10.3, np.eye(30)[7] * 20, 0))

    run = fm.sample(log_prob, np.zeros(30), rng=1)
    assert sliced(run) == [7]
    assert_mean(run.draws[..., 7], 10 + stats.truncnorm(-np.inf, 0.3).mean())


@pytest.mark.parametrize(
    "term",
    [
        lambda x: -np.sum(np.where(np.abs(x) < 1, 0.5 * x**2, np.abs(x) - 0.5)),
        lambda x: -np.sum(np.sign(x) * x),
        lambda x: -np.where(x[0] > 2, 20 * (x[0] - 2), 0),
        lambda x: np.interp(x[0], GRID, np.sin(GRID)),
        lambda x: -100.0 * (x[0] > 50),
        lambda x: 0 if x[0] + x[1] < 1 else -1e10,
    ],
    ids=["Huber", "kink", "hinge", "interpolation", "out of reach", "wall"],
)
def test_what_does_not_jump_keeps_nuts(term):
    assert sliced(fm.sample(lambda x: normal(x) + term(x), np.zeros(2), rng=1)) == []


def test_the_moves_for_jumps_keep_their_target():
    """A normal whose right half is three times as high, and another that follows it."""

    def exact_draws(rng, count):
        x = np.abs(rng.normal(size=count)) * rng.choice([-1, 1], count, p=[0.25, 0.75])
        return np.column_stack([x, x + 0.5 * rng.normal(size=count)])

    def standardise(run):
        x, y = np.moveaxis(run.draws, 2, 0)
        return [(x - (2 * np.pi) ** -0.5) / np.sqrt(1 - 0.5 / np.pi), 2 * (y - x)]

    def log_prob(x):
        return normal(x[0]) + np.log(3) * (x[0] > 0) + normal(2 * (x[1] - x[0]))

    known = invariance.Known(log_prob, np.zeros(2), exact_draws, standardise)
    invariance.assert_invariant(known, None, warmup=200, inspect=lambda run: sliced(run)[0])


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
def test_a_run_with_jumps_resumes_bit_for_bit(tmp_path):
    call = {"log_prob": change_point, "init": {"when": 70.0, "shift": 0.0}, "rng": 1, "warmup": 200}
    whole = fm.sample(**call, draws=60, threads=1)
    fm.sample(**call, draws=30, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as pool:
        resumed = fm.sample(**call, draws=60, checkpoint=tmp_path / "run", executor=pool)
    np.testing.assert_array_equal(resumed.draws, whole.draws)


@pytest.mark.parametrize("outside", [-np.inf, -1e10])
def test_a_wall_that_the_mass_presses_on_spoils_nothing(outside):
    def log_prob(a, b):
        return normal(np.array([a - 0.7, b - 0.7]) / 0.03) if a + b < 1 else outside

    run, sd = fm.sample(log_prob, {"a": 0.2, "b": 0.2}, rng=1), 0.03 * np.sqrt(2)
    total = stats.truncnorm(-np.inf, -0.4 / sd, 1.4, sd)
    assert_moments(run["a"] + run["b"], total.mean(), total.std())
    assert_moments(run["a"] - run["b"], 0, sd)
    assert not run.stats["diverging"].any()
    assert run.stats["n_steps"].mean() < 15


def test_hmc_reflects_too():
    def log_prob(a, b):
        return normal(np.array([a - 0.7, b - 0.7]) / 0.03) if a + b < 1 else -np.inf

    run, sd = fm.sample(log_prob, {"a": 0.2, "b": 0.2}, kernel=fm.HMC(), rng=1), 0.03 * np.sqrt(2)
    total = stats.truncnorm(-np.inf, -0.4 / sd, 1.4, sd)
    assert_moments(run["a"] + run["b"], total.mean(), total.std())
    assert_moments(run["a"] - run["b"], 0, sd)
    assert not run.stats["diverging"].any()


@pytest.mark.parametrize(
    "kernel",
    [fm.NUTS(step_size=0.6, metric=[1.0, 0.4], max_halvings=3), fm.HMC(0.6, 5, metric=[1.0, 0.4])],
    ids=["NUTS", "HMC"],
)
def test_reflection_at_a_curved_wall_keeps_the_target(kernel):
    law = stats.chi2(2)
    sd = np.sqrt(law.expect(ub=2, conditional=True) / 2)

    def exact_draws(rng, count):
        radii, angles = np.sqrt(law.ppf(law.cdf(2) * rng.random(count))), rng.vonmises(0, 0, count)
        return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    def log_prob(x):
        return normal(x) if x @ x < 2 else -np.inf

    known = invariance.Known(
        log_prob, np.zeros(2), exact_draws, lambda run: np.moveaxis(run.draws / sd, 2, 0)
    )
    invariance.assert_invariant(known, kernel)


def test_a_bounded_parameter_that_jumps_takes_others_along():
    heights = np.array([1.0, 4, 0.5, 2, 8, 1])
    edges, totals = np.arange(7), np.r_[0, np.cumsum(heights)] / heights.sum()

    def log_prob(a, b, c):
        return np.log(heights)[int(a)] + normal((b - a) / 0.05) + normal((c + a) / 0.1)

    def exact_draws(rng, chains):
        a, (u, v) = np.interp(rng.random(chains), totals, edges), rng.normal(size=(2, chains))
        return {"a": a, "b": a + 0.05 * u, "c": 0.1 * v - a}

    def standardise(run):
        a = run["a"]
        scores = special.ndtri(np.interp(a, edges, totals))
        return [scores, (run["b"] - a) / 0.05, (run["c"] + a) / 0.1]

    init = {"a": fm.Bounded(3.0, 0, 6), "b": 3.0, "c": fm.Bounded(-3.0, -7, 1)}
    assert fm.diagnostics.ess(fm.sample(log_prob, init, rng=1).draws).min() > 400
    known = invariance.Known(log_prob, init, exact_draws, standardise)
    invariance.assert_invariant(known, None, warmup=500)


def test_a_curved_ridge_with_jumps_gets_several_sweeps_to_a_step():
    counts, sizes = np.array([20, 25, 22, 18, 27]), np.arange(27, 200)

    def log_prob(n, p):
        return stats.binom.logpmf(counts, np.floor(n), p).sum()

    run = fm.sample(log_prob, {"n": fm.Bounded(50.0, 27, 200), "p": fm.Bounded(0.5, 0, 1)}, rng=1)
    assert all(tuning["trajectories"] > 1 for tuning in run.tuning)
    log_weights = np.log(special.comb(sizes[:, None], counts)).sum(1)
    log_weights += special.betaln(counts.sum() + 1, 5 * sizes - counts.sum() + 1)
    assert_mean(np.floor(run["n"]), sizes @ special.softmax(log_weights))


def test_a_hierarchy_of_change_points_stays_centred():
    points = np.array([2.0, 3.5, 4, 5, 7])
    times = np.linspace(0, 10, 81)[:, None] + 0.01
    seen = 4.0 * (times > points)

    def log_prob(c, mean, sd):
        prior = stats.norm.logpdf(c, mean, sd).sum() - 0.5 * (sd / 2) ** 2
        return prior + normal(seen - 4.0 * (times > c))

    run = fm.sample(log_prob, {"c": np.full(5, 5.0), "mean": 5.0, "sd": fm.Positive(1.0)}, rng=1)
    assert not hasattr(run._driver.sampler.space.transform, "hierarchies")
    assert_mean(run["mean"], points.mean() - 0.0525)  # each lies in the gap of 0.125 around it


def test_a_jump_that_is_small_at_first_is_found_by_its_neighbours():
    def log_prob(z, height):
        heights = np.array([3, 3, 3, 3 * (height > 2.5)])
        return normal(z) + normal(height) + np.sum(heights * (z > 0))

    run = fm.sample(log_prob, {"z": np.ones(4), "height": -1.0}, rng=1)
    assert set(range(4)) <= set(run._driver.sampler.plan.axes.moved.tolist())
