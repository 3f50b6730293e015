"""Metrics that are large enough for the loops of their own: triangular, and of many directions."""

import numpy as np
import pytest
from reference import assert_moments

import fastmc as fm


def covariance_of(size, narrowest):
    axes = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]
    return axes * np.geomspace(narrowest, 1, size) ** 2 @ axes.T


@pytest.mark.parametrize("size", [55, 56, 57, 64, 75])
def test_a_large_matrix_gives_the_textbook_steps(size):
    metric = covariance_of(size, 0.1)
    x, p = np.random.default_rng(0).normal(size=(2, size))
    end = fm.mcmc.leapfrog(lambda x: -np.sum(np.cosh(x)), x, p, 0.1, 5, metric=metric)
    for _ in range(5):
        p = p - 0.05 * np.sinh(x)
        x = x + 0.1 * metric @ p
        p = p - 0.05 * np.sinh(x)
    np.testing.assert_allclose(end[:2], [x, p], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("metric", ["auto", "dense", "low_rank"])
def test_a_large_metric_is_learnt(metric):
    scales = np.geomspace(1e-3, 1e3, 61)
    whiten = np.linalg.cholesky(np.linalg.inv(covariance_of(61, 0.01))) / scales[:, None]
    kernel = fm.NUTS(metric=metric)
    run = fm.sample(lambda x: -0.5 * np.sum((x @ whiten) ** 2), 0 * scales, kernel=kernel, rng=1)
    assert_moments(run.draws @ whiten, 0, 1)
    for tuning in run.tuning:
        assert np.linalg.cond(whiten.T @ tuning["metric"] @ whiten) < 10  # from 10,000


@pytest.mark.parametrize("metric", ["dense", "low_rank"])
def test_a_gradient_that_is_not_finite_spoils_no_later_step(metric):
    whiten = np.linalg.cholesky(np.linalg.inv(covariance_of(59, 0.1)))

    def log_prob(x):  # the last coordinate has the law Gamma(3), and its slope is NaN below zero
        return -0.5 * np.sum((x[:-1] @ whiten) ** 2) + 4 * np.log(np.sqrt(x[-1])) - x[-1]

    kernel = fm.NUTS(metric=metric)
    with pytest.warns(fm.ConvergenceWarning):
        run = fm.sample(log_prob, np.r_[np.zeros(59), 3], kernel=kernel, rng=1)
    assert_moments(run.draws[..., -1], 3, 3**0.5)


@pytest.mark.parametrize("size", [90, 120, 160, 300])
def test_one_tight_pair_among_many_is_found(size):
    run = fm.sample(lambda x: -0.5 * (x @ x + (100 * (x[0] - x[1])) ** 2), np.zeros(size), rng=1)
    assert run.stats["n_steps"].mean() < 100  # a diagonal metric takes over a thousand
    assert_moments(run.draws[..., 0] + run.draws[..., 1], 0, 2**0.5)


def test_a_wide_coordinate_among_many_gets_more_than_its_fisher_scale():
    def log_prob(x):
        return -0.5 * (x[1:] @ x[1:] + 100 * (x[0] - x[1]) ** 2)

    run = fm.sample(log_prob, np.zeros(200), kernel=fm.NUTS(metric="diagonal"), rng=1)
    variances = np.array([tuning["metric"] for tuning in run.tuning])
    assert (variances[:, :2] > 2 * 0.1).all()  # sd(x) / sd(gradient) is 0.1
    np.testing.assert_allclose(np.median(variances[:, 2:], 1), 1, 0.05)
