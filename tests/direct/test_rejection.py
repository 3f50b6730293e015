import ctypes
import math

import numpy as np
import pytest
from families import assert_fits
from reference import assert_close
from scipy import special, stats

import fastmc as fm
from fastmc import direct, dist

GAMMA = stats.gamma(5.7, scale=0.5)
log_gamma = dist.Gamma(5.7, rate=2).logpdf


def assert_rate(result, rate):
    assert_close(result.acceptance_rate, rate, rate * np.sqrt((1 - rate) / len(result.draws)))


def compiled(function):
    kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    return kind(lambda n, x: function(x[0]))


def kernel(x):
    return 4.7 * math.log(x) - 2 * x if x > 0 else -math.inf


def test_gamma_from_a_gamma():
    result = direct.rejection(log_gamma, dist.Gamma(5), np.log(6.6549), 200_000, rng=1)
    assert_fits(result.draws, GAMMA)
    assert_rate(result, 0.15027)
    assert_close(result.log_evidence, 0, result.log_evidence_stderr)
    again = direct.rejection(log_gamma, dist.Gamma(5), np.log(6.6549), 200_000, threads=3, rng=1)
    assert np.array_equal(result.draws, again.draws)
    assert "200000 draws" in repr(result)
    found = direct.rejection(log_gamma, dist.Gamma(5), None, 10, rng=1)
    assert np.exp(found.log_bound) == pytest.approx(6.6549, abs=1e-4)


@pytest.mark.parametrize(
    "log_prob", [kernel, fm.Target(kernel, 1.0, mode="python"), compiled(kernel)]
)
@pytest.mark.parametrize("proposal", [dist.Cauchy(2.35, 1.6), stats.gumbel_r(2.3, 1.3)])
def test_every_kind_of_target_and_proposal(log_prob, proposal):
    result = direct.rejection(log_prob, proposal, 1.1, 5000, rng=1)
    assert_fits(result.draws, GAMMA)
    constant = special.gammaln(5.7) - 5.7 * np.log(2)
    assert_close(result.log_evidence, constant, result.log_evidence_stderr)


@pytest.mark.parametrize(("size", "sd", "draws"), [(5, 1.5, 20_000), (1000, 1.01, 8)])
def test_acceptance_falls_exponentially_with_the_dimension(size, sd, draws):
    proposal = dist.MultivariateNormal(np.zeros(size), sd**2 * np.eye(size))
    result = direct.rejection(
        lambda x: dist.Normal().logpdf(x).sum(), proposal, size * np.log(sd), draws, rng=1
    )
    assert result.draws.shape == (draws, size)
    assert 1e-6 < stats.nbinom.cdf(result.proposals - draws, draws, sd**-size) < 1 - 1e-6
    assert_fits(result.draws.ravel(), stats.norm())


def test_a_violated_envelope_names_the_point():
    with pytest.raises(ValueError, match=r"violated at x=0\.[67]\d+, where log_bound .* 1\.895"):
        direct.rejection(log_gamma, dist.Gamma(5), np.log(6.6), 10_000, rng=1)


def test_hopeless_acceptance_stops():
    with pytest.raises(RuntimeError, match="acceptance rate is too low: 0 of"):
        direct.rejection(log_gamma, dist.Gamma(5), 60, 1000, rng=1)
    with pytest.raises(RuntimeError, match="max_proposals=5000") as caught:
        direct.rejection(log_gamma, dist.Gamma(5), 2, 1000, max_proposals=5000, rng=1)
    assert 0 < len(caught.value.draws) < 1000


@pytest.mark.parametrize("heads", [7, 0])
def test_posterior_from_the_prior(heads):
    result = direct.rejection_from_prior(
        lambda p: dist.Binomial(20, p).logpdf(heads), dist.Beta(2, 3), 30_000, rng=1
    )
    assert_fits(result.draws, stats.beta(2 + heads, 23 - heads))
    assert result.log_bound == pytest.approx(stats.binom.logpmf(heads, 20, heads / 20), abs=1e-5)
    evidence = stats.betabinom.logpmf(heads, 20, 2, 3)
    assert_close(result.log_evidence, evidence, result.log_evidence_stderr)


def test_priors_that_are_dicts_discrete_or_on_a_simplex():
    counts = np.array([3, 1, 4])
    prior = {"p": dist.Dirichlet(np.ones(3)), "n": dist.Poisson(6)}
    result = direct.rejection_from_prior(
        lambda p, n: counts @ np.log(p) + dist.Binomial(n, 0.5).logpdf(0), prior, 10_000, rng=1
    )
    assert_fits(result["p"][:, 0], stats.beta(4, 7))
    assert_fits(result["n"], stats.poisson(3))
    assert result["n"].dtype == np.int64


def test_a_maximum_that_the_search_missed_is_found_by_the_draws():
    def log_likelihood(x):
        return np.where(abs(x - 0.7) < 1e-6, 0.5, 0.0)

    result = direct.rejection_from_prior(log_likelihood, dist.Uniform(), 4_000_000, rng=1)
    assert result.log_bound == 0.5


def test_nan_is_rejected_with_a_warning_and_errors_propagate():
    with pytest.warns(fm.ConvergenceWarning, match="NaN or .inf at .* one is x=-"):
        result = direct.rejection(
            lambda x: 4.7 * np.log(x) - 2 * x, dist.Cauchy(2.35, 1.6), 1.1, 5000
        )
    assert result.draws.min() > 0

    def picky(x):
        if x > 3.5:
            raise KeyError("too large")
        return -0.5 * x * x

    for mode in ("traced", "python"):
        with pytest.raises(KeyError, match="too large"):
            direct.rejection(fm.Target(picky, 0.0, mode=mode), dist.Normal(), 1, 10**5, rng=1)


def test_evidence_intervals_have_their_nominal_coverage():
    target = fm.Target(compiled(lambda x: -0.5 * x * x), 0.0)
    results = [direct.rejection(target, dist.Normal(0, 2), 1.62, 100, rng=k) for k in range(200)]
    errors = [(r.log_evidence - 0.5 * np.log(2 * np.pi)) / r.log_evidence_stderr for r in results]
    assert_close(np.mean(np.abs(errors) < 1.96), 0.95, np.sqrt(0.95 * 0.05 / 200))


LOG_CONCAVE = {
    "gamma": (kernel, (0, np.inf), GAMMA),
    "gamma, support unstated": (lambda x: 4.7 * np.log(x) - 2 * x, None, GAMMA),
    "far and narrow": (lambda x: -0.5 * ((x - 1e6) / 1e-3) ** 2, None, stats.norm(1e6, 1e-3)),
    "wide": (lambda x: 1e4 - 0.5 * (x / 1e12) ** 2, None, stats.norm(0, 1e12)),
    "tiny": (lambda x: -0.5 * (x / 1e-12) ** 2, None, stats.norm(0, 1e-12)),
    "far tail": (lambda x: -0.5 * x * x, (30, None), stats.truncnorm(30, np.inf)),
    "linear": (lambda x: -3 * x, (0, None), stats.expon(0, 1 / 3)),
    "flat": (lambda x: 0.0, (-1, 3), stats.uniform(-1, 4)),
    "walls": (lambda x: 0.0 if 5 < x < 7 else -np.inf, None, stats.uniform(5, 2)),
    "kink": (lambda x: -abs(x - 1), None, stats.laplace(1)),
    "beta": (lambda x: np.log(x) + 0.3 * np.log1p(-x), (0, 1), stats.beta(2, 1.3)),
    "gumbel": (lambda x: x - math.exp(x), (None, None), stats.gumbel_l()),
}


@pytest.mark.parametrize("name", LOG_CONCAVE)
@pytest.mark.parametrize("tangents", [True, False])
def test_adaptive_rejection(name, tangents):
    log_prob, domain, frozen = LOG_CONCAVE[name]
    target = log_prob if tangents else fm.Target(log_prob, 0.5, mode="python")
    result = direct.adaptive_rejection(target, 100_000, domain=domain, rng=1)
    assert_fits(result.draws, frozen)
    assert result.acceptance_rate > 0.99
    constant = log_prob(frozen.median()) - frozen.logpdf(frozen.median())
    assert_close(result.log_evidence, constant, 2 * result.log_evidence_stderr)


def test_adaptive_acceptance_tends_to_one_and_a_coarse_envelope_is_exact_too():
    large = direct.adaptive_rejection(kernel, 2_000_000, (0, None), rng=1)
    assert_fits(large.draws, GAMMA)
    again = direct.adaptive_rejection(kernel, 2_000_000, (0, None), threads=3, rng=1)
    assert np.array_equal(large.draws, again.draws)
    target = fm.Target(compiled(kernel), fm.Positive(1.0))
    small = [direct.adaptive_rejection(target, 1000, rng=seed) for seed in range(100)]
    assert_fits(np.concatenate([result.draws for result in small]), GAMMA)
    assert np.mean([each.acceptance_rate for each in small]) < 0.999 < large.acceptance_rate


@pytest.mark.parametrize(
    ("log_prob", "domain"),
    [
        (lambda x: np.logaddexp(-0.5 * (x - 2) ** 2, -0.5 * (x + 2) ** 2), None),
        (lambda x: np.logaddexp(-0.5 * x**2, -0.5 * (x - 25) ** 2), None),
        (lambda x: -15.5 * np.log1p(x * x / 30), None),
        (lambda x: -0.5 * np.log(x) - x, (0, None)),
        (lambda x: x * x, (-1, 1)),
        (lambda x: -np.inf if 0.2 < x < 0.7 else -x * x, None),
    ],
)
@pytest.mark.parametrize("mode", ["traced", "python"])
def test_a_density_that_is_not_log_concave_is_an_error(log_prob, domain, mode):
    with pytest.raises(ValueError, match="not log-concave"):
        direct.adaptive_rejection(fm.Target(log_prob, 0.1, mode=mode), 1000, domain, rng=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: direct.adaptive_rejection(lambda x: -x, 10), "does not fall towards -inf"),
        (lambda: direct.adaptive_rejection(lambda x: 0.0, 10), "does not fall"),
        (lambda: direct.adaptive_rejection(lambda x: np.nan, 10), "no positive density"),
        (lambda: direct.adaptive_rejection(fm.Target(np.sum, [0, 0]), 10), "one real number"),
        (lambda: direct.adaptive_rejection(kernel, 10**15), "GiB"),
        (lambda: direct.rejection(kernel, dist.Normal(), np.nan, 10), "log_bound must"),
        (lambda: direct.rejection(kernel, dist.Normal(), 0, 0), "size must be at least 1"),
        (lambda: direct.rejection(fm.Target(np.sum, [0, 0]), dist.Normal(), 0, 1), "shapes"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_accepted_draws_have_the_methods_of_other_results():
    prior = {"p": dist.Beta(2, 3), "q": dist.Normal()}
    result = direct.rejection_from_prior(lambda p, q: np.log(p), prior, 4000, log_bound=0.0, rng=1)
    value, error = result.expect(lambda p: p)
    assert abs(value - 0.5) < 4.5 * error
    assert error == pytest.approx(stats.beta(3, 3).std() / 4000**0.5, 0.05)
    assert result.summary()["p"]["mean"] == pytest.approx(value)
    assert list(result) == ["p", "q"]
