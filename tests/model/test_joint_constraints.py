"""Correlation, Covariance and SumToZero, against finite differences and known laws."""

import numpy as np
import pytest
from scipy import stats

import fastmc as fm
from fastmc import dist
from fastmc.diagnostics import mcse

SCALE = np.array([[2.0, 0.6, 0.0], [0.6, 1.0, -0.3], [0.0, -0.3, 0.5]])


def assert_mean(values, expected):
    assert np.all(np.abs(values.mean((0, 1)) - expected) < 4.5 * mcse(values))


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("cholesky", [False, True])
@pytest.mark.parametrize("kind", [fm.Correlation, fm.Covariance])
def test_jacobian_is_that_of_the_free_entries(kind, cholesky, size):
    constraint = kind(np.stack([np.eye(size)] * 2), cholesky=cholesky)
    is_free = np.tile(np.tri(size, k=-(kind is fm.Correlation), dtype=bool).ravel(), 2)
    free = np.random.default_rng(size).normal(size=is_free.sum())
    x, log_jacobian = constraint._constrain(free)
    constraint._check("x", x.reshape(2, size, size))
    columns = [
        (constraint._constrain(free + step)[0] - constraint._constrain(free - step)[0]) / 2e-6
        for step in 1e-6 * np.eye(free.size)
    ]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(np.array(columns)[:, is_free])[1], 1e-6)
    assert np.allclose(constraint._unconstrain(x), free)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": fm.Slice()},
        {"kernel": fm.RandomWalk(), "thin": 10},
        {"kernel": fm.Ensemble(), "thin": 4},
        {"kernel": fm.Independence(dist.LKJ(3, 0.8)), "thin": 2},
    ],
    ids=repr,
)
def test_flat_density_gives_uniform_correlation_matrices(options):
    run = fm.sample(lambda r: 0.0, fm.Correlation(np.eye(3)), draws=2000, rng=1, **options)
    squares = run.draws[..., [1, 2, 2], [0, 0, 1]] ** 2  # each entry is Beta(3/2, 3/2) on (-1, 1)
    error = mcse(squares, dependent=run.dependent)
    assert np.all(np.abs(squares.mean((0, 1)) - 1 / 4) < 4.5 * error)


def test_cholesky_factor_follows_lkj_and_its_fixed_entries_are_not_judged(tmp_path):
    init = {"f": fm.Correlation(np.eye(3), cholesky=True)}
    run = fm.sample(lambda f: dist.LKJCholesky(3, 2).logpdf(f), init, rng=2, target_ess=2000)
    assert run.mode == "traced"
    assert_mean((run["f"] @ run["f"].mT)[..., [1, 2, 2], [0, 0, 1]] ** 2, 1 / 6)
    run.save(tmp_path / "run")
    for table in (run.summary(), fm.load(tmp_path / "run").summary()):
        assert table.names == ["f[1, 0]", "f[1, 1]", "f[2, 0]", "f[2, 1]", "f[2, 2]"]
        assert "*" not in str(table)


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_wishart_has_its_mean(unit):
    law = stats.wishart(6, unit * SCALE)
    run = fm.sample(lambda s: law.logpdf(s), fm.Covariance(np.eye(3)), draws=2000, rng=3)
    assert run.mode == "traced"
    assert_mean(run.draws, 6 * unit * SCALE)


@pytest.mark.parametrize("mode", ["traced", "python"])
@pytest.mark.parametrize("log_scale", [-800, -370, 370, 800])
def test_scipy_never_sees_a_covariance_that_has_rounded_to_a_singular_one(log_scale, mode):
    law = stats.invwishart(4, np.eye(2))
    target = fm.Target(lambda s: law.logpdf(s), fm.Covariance(np.eye(2)), mode=mode)
    value, _ = target._prepared.space.density()(np.array([0.5, log_scale, 0]))
    assert not value > -1000


def test_gibbs_draws_a_covariance():
    law = dist.InverseWishart(12, SCALE)
    kernel = fm.Gibbs(lambda s: law)
    run = fm.sample(lambda s: law.logpdf(s), fm.Covariance(np.eye(3)), kernel=kernel, rng=4)
    assert_mean(run.draws, SCALE / 8)


def test_one_variance_is_a_covariance():
    run = fm.sample(lambda s: -s[0, 0], fm.Covariance([[2.0]]), rng=1)
    assert_mean(run.draws, 1)


def test_normal_values_that_sum_to_zero():
    run = fm.sample(lambda a: -0.5 * np.sum(a**2), fm.SumToZero(np.zeros((2, 4))), rng=5)
    assert np.abs(run.draws.sum(-1)).max() < 1e-12
    assert_mean(run.draws**2, 3 / 4)
    constraint = fm.SumToZero(np.zeros(4))
    columns = np.array([constraint._constrain(step)[0][:3] for step in np.eye(3)])
    assert constraint._constrain(np.zeros(3))[1] == pytest.approx(np.linalg.slogdet(columns)[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.Correlation([1.0, 0.0]), "square matrices"),
        (lambda: fm.Correlation(2 * np.eye(2)), "1 on the diagonal"),
        (lambda: fm.Correlation([[1, 0.5], [0.2, 1]]), "symmetric"),
        (lambda: fm.Correlation([[1, 0], [0.5, 1]], cholesky=True), "length 1"),
        (lambda: fm.Covariance([[1, 2], [2, 1]]), "positive definite"),
        (lambda: fm.Covariance([[1, 0.5], [0.5, 1]], cholesky=True), "lower triangular"),
        (lambda: fm.Covariance(-np.eye(2), cholesky=True), "positive"),
        (lambda: fm.SumToZero([1.0, 1.0]), "sum of the initial value"),
        (lambda: fm.SumToZero(0.0), "last axis"),
    ],
)
def test_initial_value_outside_the_support(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("init", [fm.Covariance(np.eye(2)), fm.SumToZero(np.zeros(4))], ids=repr)
def test_kernels_that_would_leave_the_support_are_refused(init):
    walk = fm.MetropolisHastings(lambda x: dist.Normal(x, 0.1))
    with pytest.raises(ValueError, match="is not on one"):
        fm.sample(lambda x: -np.sum(x**2), init, kernel=walk)
    with pytest.raises(ValueError, match="only as a whole"):
        fm.sample(lambda x: -np.sum(x**2), init, kernel=fm.Slice(on=0))
