"""fm.laplace, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy import stats

import fastmc as fm

MODES = pytest.mark.parametrize("mode", ["traced", "python"])


@MODES
@pytest.mark.parametrize("scales", [[1, 1, 1], [1e-12, 1, 1e15], [1e30, 1e28, 1e-20]])
@pytest.mark.parametrize("correlation", [0.3, 0.999999])
def test_normal_of_any_scale(mode, scales, correlation):
    scales, inner = np.array(scales), np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
    mean, whiten = scales * [3, -20, 100], np.linalg.inv(np.linalg.cholesky(inner))

    def log_prob(x):
        return 7 - 0.5 * np.sum((whiten @ ((x - mean) / scales)) ** 2)

    fit = fm.laplace(fm.Target(log_prob, scales, mode=mode))
    assert np.abs((fit.x - mean) / scales).max() < 1e-5
    assert np.allclose(fit.covariance / np.outer(scales, scales), inner, 1e-4)
    volume = np.linalg.slogdet(2 * np.pi * inner)[1] / 2 + np.log(scales).sum()
    assert (fit.log_prob, fit.log_evidence) == pytest.approx((7, 7 + volume), abs=1e-4)


@MODES
@pytest.mark.parametrize("unit", [1e-30, 1, 1e20])
def test_mode_and_covariance_are_in_the_users_coordinates(mode, unit):
    def log_prob(rate, p):
        return 9 * np.log(rate / unit) - 3 * rate / unit + 6 * np.log(p) + 2 * np.log1p(-p)

    init = {"rate": fm.Positive(1.0), "p": fm.Bounded(0.1, 0, 1)}
    fit = pickle.loads(pickle.dumps(fm.laplace(fm.Target(log_prob, init, mode=mode))))
    variances = np.array([1, 0.75 * 0.25 / 8])
    assert (fit.x["rate"] / unit, fit.x["p"]) == pytest.approx((3, 0.75), 1e-5)
    assert np.allclose(fit.covariance / np.outer([unit, 1], [unit, 1]), np.diag(variances), 0, 1e-4)
    volume = np.log(2 * np.pi * variances).sum() / 2 + np.log(unit)
    assert fit.log_evidence == pytest.approx(log_prob(3 * unit, 0.75) + volume, abs=1e-4)
    logs = np.log(fit.sample(4000, rng=1)["rate"] / unit)
    assert stats.kstest(logs, stats.norm(np.log(3), 1 / 3).cdf).pvalue > 1e-3


def test_simplex_angle_and_covariance():
    counts, scatter = np.array([30.0, 50, 20]), np.array([[80.0, 20], [20, 40]])

    def log_prob(p, angle, s):
        return counts @ np.log(p) + 25 * np.cos(angle) + fm.dist.Wishart(13, scatter).logpdf(s)

    init = {
        "p": fm.Simplex(np.ones(3) / 3),
        "angle": fm.Periodic(5, 0, 2 * np.pi),
        "s": fm.Covariance(np.eye(2)),
    }
    fit, p = fm.laplace(log_prob, init), counts / 100
    assert np.allclose([*fit.x["p"], np.cos(fit.x["angle"])], [*p, 1])
    assert np.allclose(fit.x["s"], 10 * scatter)
    assert np.allclose(fit.covariance[:3, :3], (np.diag(p) - np.outer(p, p)) / 100)
    assert fit.covariance[3, 3] == pytest.approx(1 / 25)


@MODES
@pytest.mark.parametrize(
    ("log_prob", "b", "message"),
    [
        (lambda a, b, c: -(a**2) - b - c**2, fm.Positive(1), r"boundary of b\."),
        (lambda a, b, c: -(a**2) - b**2 - c**2, fm.Positive(1), r"boundary of b\."),
        (lambda a, b, c: -(a**2) + 3 * b - c**2, fm.Bounded(0, -1, 1), r"boundary of b\."),
        (lambda a, b, c: -(a**2) - b - c**2 if b > 0 else -np.inf, 1.0, "boundary of b[.,]"),
        (lambda a, b, c: -(a**2) - c**2, 1.0, r"flat.* of b\."),
        (lambda a, b, c: -(a**2) - c**2, fm.Bounded(0.3, 0, 1), r"flat.* of b\."),
        (lambda a, b, c: -((a + 1e6 * b - 1) ** 2) - c**2, 1.0, r"flat.* of a, b\."),
        (lambda a, b, c: -((a * b - 3) ** 2) - c**2, 1.0, r"flat.* of a, b\."),
        (lambda a, b, c: -(a**2) - np.abs(b - 2) - c**2, 1.0, r"no smooth maximum.* of b\."),
        (lambda a, b, c: -(a**2) - np.logaddexp(0, -b) - c**2, 1.0, r"flat.* of b\."),
    ],
)
def test_a_boundary_or_a_flat_direction_is_named(mode, log_prob, b, message):
    with pytest.warns(fm.ConvergenceWarning, match=message):
        fit = fm.laplace(fm.Target(log_prob, {"a": 0.5, "b": b, "c": 0.5}, mode=mode))
    assert np.isnan(fit.log_evidence)
    with pytest.raises(ValueError, match="no normal approximation"):
        fit.sample(5)


def test_integers_are_refused():
    with pytest.raises(ValueError, match="k is an Integer"):
        fm.laplace(lambda k: -(k**2.0), {"k": fm.Integer(1)})


def test_the_neck_of_a_funnel_is_named():
    def log_prob(tau, z):
        return -8 * np.log(tau) - 0.5 * z @ z / tau**2 - np.sum((np.arange(8) - z) ** 2) / 200

    with pytest.warns(fm.ConvergenceWarning, match=r"boundary of tau\."):
        fm.laplace(log_prob, {"tau": fm.Positive(1), "z": np.ones(8)})


@pytest.mark.parametrize("level", [0.0, -1000.0])
def test_the_best_point_on_a_boundary_has_its_true_value(level):
    def log_prob(s, y):
        return level - (s + 1) ** 2 - y**2

    with pytest.warns(fm.ConvergenceWarning, match="boundary of s"):
        fit = fm.laplace(log_prob, {"s": fm.Positive(1.0), "y": 1.0})
    assert fit.mode == "traced"
    assert fit.log_prob == pytest.approx(level - 1, abs=1e-6)
    assert fit.x == pytest.approx({"s": 0, "y": 0}, abs=1e-3)
