import numpy as np
import pytest
from reference import assert_close
from scipy import special, stats

import fastmc as fm
from fastmc import direct, dist
from fastmc.direct._importance_tail import pareto_shape

HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def kernel(x):
    return -0.5 * np.sum(x * x)


def assert_estimate(estimate, expected):
    assert_close(estimate.value, expected, estimate.stderr)


def test_weights_of_a_wide_normal_proposal():
    proposal = dist.Normal(np.zeros(5), 1.5)
    result = direct.importance(kernel, proposal, 300_000, rng=1)
    expected = -0.5 * np.sum(result.draws**2, 1) - stats.norm(0, 1.5).logpdf(result.draws).sum(1)
    np.testing.assert_allclose(result.log_weights, expected, atol=1e-12)
    squares = (np.exp(result.log_weights - 5 * HALF_LOG_2PI) - 1) ** 2
    assert_close(squares.mean(), 1.5162, squares.std() / 300_000**0.5)
    assert result.ess == pytest.approx(300_000 / 2.5162, rel=0.01)
    assert_close(result.log_evidence, 5 * HALF_LOG_2PI, result.log_evidence_stderr)
    assert_estimate(result.expect(lambda x: np.outer(x, x)), np.eye(5))
    assert_estimate(result.expect(np.square, self_normalized=False), (2 * np.pi) ** 2.5)
    assert result.pareto_k < 0
    assert "ESS" in repr(result)
    again = direct.importance(kernel, proposal, 300_000, threads=3, rng=1)
    assert np.array_equal(result.log_weights, again.log_weights)
    assert np.array_equal(result.expect(np.sin), again.expect(np.sin))


@pytest.mark.parametrize(("size", "sd"), [(5, 0.5**0.5), (1, 0.5), (5, 0.3)])
def test_weights_of_infinite_variance_warn(size, sd):
    with pytest.warns(fm.ConvergenceWarning, match="Pareto k"):
        direct.importance(kernel, dist.Normal(np.zeros(size), sd), 200_000, rng=1)


def test_even_weights_do_not_warn_and_few_effective_ones_do():
    assert direct.importance(kernel, dist.Normal(), 10_000, rng=1).ess == pytest.approx(10_000)
    with pytest.warns(fm.ConvergenceWarning, match="cannot be trusted"):
        direct.importance(lambda x: -1e9 * x * x, dist.Normal(), 1000, rng=1)
    with pytest.raises(ValueError, match="all 100 weights are zero"):
        direct.importance(lambda x: -np.inf, dist.Normal(), 100)


@pytest.mark.parametrize("shape", [-0.5, 0.2, 0.9])
def test_the_pareto_shape_is_recovered(shape):
    weights = stats.genpareto(shape).rvs(400_000, random_state=1)
    assert_close(pareto_shape(np.log(weights)), shape, (1 + abs(shape)) / (3 * 400_000**0.5) ** 0.5)


def test_a_rare_event():
    def beyond_five(z):
        return dist.Normal().logpdf(z) if z > 5 else -np.inf

    result = direct.importance(beyond_five, dist.Normal(5), 10**6, rng=1)
    assert np.exp(result.log_evidence) == pytest.approx(2.8665e-7, rel=0.01)
    assert_estimate(
        result.expect(lambda z: np.sqrt(z - 5) ** 2), stats.truncnorm(5, np.inf).mean() - 5
    )
    mass = result.expect(lambda z: 1.0, self_normalized=False)
    np.testing.assert_allclose(
        mass, np.exp(result.log_evidence) * np.array([1, result.log_evidence_stderr])
    )


def test_errors_have_their_nominal_coverage():
    target = fm.Target(lambda x: -0.5 * (x - 1) ** 2, 0.0, vectorized=True, mode="python")
    errors = []
    for seed in range(200):
        result = direct.importance(target, dist.Normal(0, 2), 1500, rng=seed)
        mean, integral = (result.expect(np.positive, self_normalized=k) for k in (True, False))
        errors.append(
            [
                (result.log_evidence - HALF_LOG_2PI) / result.log_evidence_stderr,
                (mean.value - 1) / mean.stderr,
                (integral.value - np.exp(HALF_LOG_2PI)) / integral.stderr,
            ]
        )
    assert_close(np.mean(np.abs(errors) < 1.96, 0), 0.95, np.sqrt(0.95 * 0.05 / 200))


def test_resampling():
    result = direct.importance(lambda k: -0.7 * k, dist.NegativeBinomial(1, 0.3), 50_000, rng=1)
    draws = result.resample(20_000, rng=1)
    assert draws.dtype == np.int64
    error = np.hypot(result.expect(lambda k: k).stderr, draws.std() / 20_000**0.5)
    assert_close(draws.mean(), 1 / np.expm1(0.7), error)
    assert result.resample().shape == (50_000,)


@pytest.mark.parametrize("size", [2000, 50_000])
@pytest.mark.parametrize("mode", ["traced", "python"])
def test_the_constraints_of_a_target_limit_its_support(size, mode):
    init = {"scale": fm.Positive(1.0), "pair": fm.Ordered([0.0, 1.0])}
    target = fm.Target(lambda scale, pair: kernel(pair) + kernel(scale), init, mode=mode)
    proposal = {"pair": dist.Normal([0, 0], 1.2), "scale": dist.StudentT(4)}
    result = direct.importance(target, proposal, size // (1 if mode == "traced" else 4), rng=1)
    assert_close(result.log_evidence, 3 * HALF_LOG_2PI - np.log(4), result.log_evidence_stderr)
    assert_estimate(result.expect(lambda scale, pair: pair[1]), np.pi**-0.5)
    assert np.array_equal(result["scale"], result.draws[:, 0])


def test_a_tape_that_is_wrong_where_the_draws_fall_is_dropped():
    def two_faced(x):
        return -0.5 * x * x - ("traced" not in repr(x) and abs(x) > 3)

    target = fm.Target(two_faced, 0.0)
    with pytest.warns(fm.SlowPathWarning):
        result = direct.importance(target, dist.Normal(0, 3), 1000, rng=1)
    expected = [two_faced(x) for x in result.draws] - stats.norm(0, 3).logpdf(result.draws)
    np.testing.assert_allclose(result.log_weights, expected)


@pytest.mark.parametrize("start", [np.zeros(4), dist.Normal(np.zeros(4), 3)])
def test_adaptation_finds_a_far_and_badly_scaled_target(start):
    scales = np.array([1e-2, 1, 5, 100])
    frozen = stats.multivariate_normal(
        [3, -40, 0, 500], np.outer(scales, scales) * (0.9 + 0.1 * np.eye(4))
    )
    result = direct.adaptive_importance(frozen.logpdf, start, 20_000, rng=1)
    assert result.ess > 0.7 * 20_000
    assert_close(result.log_evidence, 0, result.log_evidence_stderr)
    assert_estimate(result.expect(lambda x: x), frozen.mean)
    assert isinstance(result.proposal, dist.MultivariateStudentT)


def test_adaptation_fits_a_mixture():
    centres, shares = np.array([[-6.0, 0], [6, 2], [0, 9]]), np.array([0.5, 0.3, 0.2])

    def log_prob(x):
        return special.logsumexp(-0.5 * np.sum((x - centres) ** 2, 1) + np.log(shares))

    results = [
        direct.adaptive_importance(
            log_prob, dist.Normal([0, 0], 8), 30_000, components=3, threads=threads, rng=1
        )
        for threads in (1, 3)
    ]
    assert np.array_equal(results[0].draws, results[1].draws)
    assert results[0].ess > 0.7 * 30_000
    assert_close(results[0].log_evidence, 2 * HALF_LOG_2PI, results[0].log_evidence_stderr)
    assert_estimate(results[0].expect(lambda x: x), shares @ centres)


def test_adaptation_from_a_constrained_dict_and_from_a_number():
    result = direct.adaptive_importance(
        lambda a: 2 * np.log(a) - a, {"a": fm.Positive(1.0)}, 20_000, df=3, rng=1
    )
    assert_estimate(result.expect(lambda a: a), 3)
    assert direct.adaptive_importance(kernel, dist.Normal(4), 500, rng=1).draws.shape == (500,)
    with pytest.raises(ValueError, match="continuous"):
        direct.adaptive_importance(kernel, dist.Poisson(3), 100)


@pytest.mark.parametrize("size", [5000, 40_000])  # drawn by NumPy, and by a tape
@pytest.mark.parametrize("proposal", [dist.VonMises(1, 2.5), stats.vonmises(1, loc=-3)])
def test_a_periodic_proposal_covers_a_periodic_target(proposal, size):
    target = fm.Target(lambda x: 3 * np.cos(x - 6), fm.Periodic(1.0, 0, 2 * np.pi))
    result = direct.importance(target, proposal, size, rng=1)
    exact = np.log(2 * np.pi * special.i0(3))
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_stderr
    value, error = result.expect(lambda x: x)
    assert abs(value - 6) < 4.5 * error < 0.2


@pytest.mark.parametrize(
    "init", [fm.Simplex([0.5, 0.5]), fm.SumToZero([0.0, 0.0]), fm.Covariance(np.eye(2))], ids=repr
)
def test_a_proposal_must_keep_the_equalities_of_a_constraint(init):
    target, kind = fm.Target(kernel, init), type(init).__name__
    proposal = dist.Uniform(0, np.ones(init.value.shape))
    with pytest.raises(ValueError, match=f"x is a {kind}, but the draws of the proposal are not"):
        direct.importance(target, proposal, 100)
    with pytest.raises(ValueError, match=f"x is a {kind}, but the draws of the proposal are not"):
        direct.rejection(target, proposal, 0.0, 100)
    with pytest.raises(ValueError, match=f"x is a {kind}, whose numbers are tied"):
        direct.adaptive_importance(kernel, init, 100)


def test_a_summary_leaves_out_what_a_constraint_fixes():
    target = fm.Target(dist.LKJ(2, 2).logpdf, fm.Correlation(np.eye(2)))
    table = direct.importance(target, dist.LKJ(2), 10_000, rng=1).summary()
    assert table.names == ["x[0, 1]", "x[1, 0]"]
    assert table["sd"] == pytest.approx(5**-0.5, abs=0.012)
