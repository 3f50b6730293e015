"""Parameters of any size, and starts that lie far from the mass."""

import math

import numpy as np
import pytest
from reference import assert_moments

import fastmc as fm
from fastmc.mcmc._setup.climb import climb, scales_at
from fastmc.model._target import prepare


class Langevin(fm.mcmc.GradientKernel):
    def proposal(self, x, gradient, step):
        return fm.dist.Normal(x + 0.5 * step**2 * gradient, step)


def three_sizes(size):
    """A normal density with a huge, an ordinary and a tiny parameter, its mean and its sd."""
    mean, sd = np.array([3 * size, 1, 2 / size]), np.array([size / 10, 1, 0.1 / size])
    return (lambda x: -0.5 * np.sum(((x - mean) / sd) ** 2)), mean, sd


@pytest.mark.parametrize("size", [1e20, 1e100])
@pytest.mark.parametrize(
    "kernel",
    [None, fm.HMC(), fm.Slice(), fm.RandomWalk(), fm.Ensemble(), Langevin()],
    ids=lambda kernel: type(kernel).__name__,
)
def test_every_kernel_takes_any_scale(kernel, size):
    log_prob, mean, sd = three_sizes(size)
    run = fm.sample(log_prob, [size, 0, 1 / size], kernel=kernel, draws=4000, rng=1)
    z = (run.draws - mean) / sd
    if run.dependent:
        assert np.allclose(z.mean((0, 1)), 0, atol=0.08)
        assert np.allclose(z.std((0, 1)), 1, atol=0.05)
    else:
        assert_moments(z, 0, 1)


@pytest.mark.parametrize("init", [[0, 0, 0], [1, 1, 1]])
def test_init_need_not_show_the_scale(init):
    log_prob, mean, sd = three_sizes(1e44)
    assert_moments((fm.sample(log_prob, init, rng=1).draws - mean) / sd, 0, 1)


@pytest.mark.parametrize("size", [1e-100, 1e-20, 1e100])
@pytest.mark.parametrize(
    ("kernel", "sd"),
    [(None, fm.Positive(1.0)), (fm.RandomWalk(), fm.Positive(1.0)), (fm.Slice(), 1.0)],
    ids=["default", "RandomWalk", "Slice"],
)
def test_data_of_any_size_from_a_deviation_of_one(kernel, sd, size):
    z = np.random.default_rng(0).normal(3, 1, 50)

    def log_prob(mu, sd):
        if sd <= 0:
            return -np.inf
        return -51 * np.log(sd) - 0.5 * np.sum((size * z - mu) ** 2 * sd**-2)

    run = fm.sample(log_prob, {"mu": 0.0, "sd": sd}, kernel=kernel, draws=4000, rng=1)
    assert_moments(run["mu"] / size, z.mean(), np.sqrt(z.var() / 47))  # Student's t


def test_a_wide_guard_costs_a_tiny_parameter_no_digits():
    def log_prob(x):
        return -0.5 * ((x - 3e-34) / 1e-35) ** 2 if -1 < x < 1 else -np.inf

    assert_moments(fm.sample(log_prob, 1e-34, rng=1).draws * 1e35, 30, 1)


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_anneal_takes_any_scale(mode):
    log_prob, mean, sd = three_sizes(1e60)
    target = fm.Target(log_prob, [1e60, 0, 1e-60], mode=mode)
    best = fm.anneal(target, steps=20, restarts=2, rng=1)
    np.testing.assert_allclose((best.x - mean) / sd, 0, atol=1e-4)


@pytest.mark.parametrize("size", [1e-30, 1e4, 1e44])
@pytest.mark.parametrize("starts", [None, [{"mu": 0, "sd": 1}] * 4], ids=["init", "starts"])
def test_mean_and_sd_of_data_far_from_the_start(size, starts):
    y = np.random.default_rng(0).normal(100, 1, 60)

    def log_prob(mu, sd):
        return fm.dist.Normal(mu, sd).logpdf(size * y).sum() - np.log(sd)

    run = fm.sample(log_prob, {"mu": 0.0, "sd": fm.Positive(1.0)}, starts=starts, rng=1)
    assert_moments(run["mu"] / size, y.mean(), math.sqrt(y.var(ddof=1) / 60 * 59 / 57))


def test_scales_are_conditional_deviations_also_in_groups_and_beside_a_wall():
    sd = np.geomspace(1e-9, 1e9, 7)
    target = prepare(lambda x: -0.5 * np.sum((x / sd) ** 2), np.zeros(7))
    np.testing.assert_allclose(scales_at(target.space.density(), 3 * sd, np.arange(7)), sd, 1e-6)
    target = prepare(lambda x: -50 * x @ x, np.zeros(1000))
    found = scales_at(target.space.density(), np.zeros(1000), np.arange(1000))
    np.testing.assert_allclose(found, 0.1, 1e-6)
    target = prepare(lambda x: -1e6 * x if x >= 0 else -np.inf, 0.0)
    assert 1e-7 < scales_at(target.space.density(), np.zeros(1), np.arange(1))[0] < 1e-5


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_climb_follows_a_curved_valley_in_any_units(has_gradient):
    units = np.array([1e-40, 1e25, 1])

    def objective(point):
        x, y, _ = point / units
        slope = [2 * (1 - x) + 400 * x * (y - x * x), -200 * (y - x * x), 1]
        return -((1 - x) ** 2) - 100 * (y - x * x) ** 2, slope / units

    top = climb(objective, units * [-1.2, 1, 7], np.arange(2), has_gradient)
    np.testing.assert_allclose(top / units, [1, 1, 7], 1e-5)


def test_a_function_may_raise_where_only_a_probe_goes():
    def log_prob(x):
        return -0.5 * x[0] ** 2 + 0 * math.exp(x[1])  # flat along x[1], up to an OverflowError

    target = prepare(fm.Target(log_prob, np.zeros(2), mode="python"))
    assert scales_at(target.space.density(), np.zeros(2), np.arange(2))[0] == pytest.approx(1)


def test_a_costly_density_has_its_widths_also_where_neighbours_differ():
    widths = np.repeat([1e-3, 2e-3, 1e5, 1e-20, 1.0], 3)
    data = np.linspace(0, 1, 50_000)

    def log_prob(x):  # flat along the last axis
        return -0.5 * np.sum((x[:-1] / widths) ** 2) + 1e-30 * np.sum(np.sin(x[0] * data))

    density = prepare(log_prob, np.zeros(16)).space.density(value=True, gradient=False)
    assert density.cost > 10_000
    np.testing.assert_allclose(scales_at(density, np.zeros(16), np.arange(16)), [*widths, 1])


@pytest.mark.parametrize("every", [2, 7, 100])
def test_a_value_near_zero_by_chance_keeps_its_width_among_many(every):
    point = np.zeros(900)
    point[::every] = np.random.default_rng(0).permutation(np.geomspace(1e-17, 1e-4, 900))[::every]
    density = prepare(lambda x: -0.5 * x @ x / 9, point).space.density(value=True, gradient=False)
    np.testing.assert_allclose(scales_at(density, point, np.arange(900)), 3, rtol=0.5)
