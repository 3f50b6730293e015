import numpy as np
import pytest
from reference import assert_mean, assert_moments
from scipy import stats
from tracing import slope_by_differences

import fastmc as fm
from fastmc.model._parameters.layout import parse_init
from fastmc.model._parameters.transform import Transform

CONSTRAINTS = [
    fm.Positive([1.0, 2.0]),
    fm.Bounded([0.5, -1, 3, 4], [0, -np.inf, 1, -np.inf], [2, 0, np.inf, np.inf]),
    fm.Ordered([[-1.0, 0, 2], [1, 2, 3]]),
    fm.Ordered([2.0, 3], low=1),
    fm.Simplex([0.1, 0.2, 0.3, 0.4]),
]


@pytest.mark.parametrize("constraint", CONSTRAINTS, ids=repr)
def test_transform_inverts_and_has_the_right_jacobian(constraint):
    transform = Transform(*parse_init(constraint))
    free = transform.unconstrain(transform.init)
    point, log_jacobian = transform.apply(free)
    np.testing.assert_allclose(point, transform.init, atol=1e-14)
    rows = [
        slope_by_differences(lambda u, i=i: transform.apply(u)[0][i], free)
        for i in range(free.size)
    ]
    assert log_jacobian == pytest.approx(np.linalg.slogdet(rows)[1], abs=1e-8)


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_constrained_draws_follow_their_laws(mode):
    def log_prob(rate, share, pair, weights):
        dirichlet = np.sum([[1, 2, 4], [0, 1, 1]] * np.log(weights))
        return 2 * np.log(rate) - rate + np.log(share - 1) - 0.5 * pair @ pair + dirichlet

    def grad(rate, share, pair, weights):
        by_weights = [[1, 2, 4], [0, 1, 1]] / weights
        return {
            "rate": 2 / rate - 1,
            "share": 1 / (share - 1),
            "pair": -pair,
            "weights": by_weights,
        }

    init = {
        "rate": fm.Positive(1),
        "share": fm.Bounded(2, 1, 3),
        "pair": fm.Ordered([0, 1]),
        "weights": fm.Simplex(np.full((2, 3), 1 / 3)),
    }
    target = fm.Target(log_prob, init, grad=grad, mode=mode)
    run = fm.sample(
        target, kernel=fm.NUTS(target_accept=0.9), warmup=300, chains=1, draws=2000, rng=1
    )
    assert_moments(run["rate"], 3, np.sqrt(3))
    assert_moments(run["share"], stats.beta(2, 1, 1, 2).mean(), stats.beta(2, 1, 1, 2).std())
    assert_mean(run["pair"], np.array([-1, 1]) / np.sqrt(np.pi))
    assert_mean(run["weights"], [[0.2, 0.3, 0.5], [0.2, 0.4, 0.4]])
    last = {name: run[name][0, -1] for name in init}
    assert run.log_prob[0, -1] == pytest.approx(log_prob(**last))
    assert target.log_prob(last) == pytest.approx(log_prob(**last))
    for name, slope in target.grad(last).items():
        np.testing.assert_allclose(slope, grad(**last)[name])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fm.Positive([1, 0]), r"\[1\] is 0"),
        (lambda: fm.Bounded(5, 0, 1), "between 0 and 1"),
        (lambda: fm.Bounded([0.5, 0.5], [0, 0, 0], 1), "low has shape"),
        (lambda: fm.Ordered([2, 1]), "increasing"),
        (lambda: fm.Ordered([1, 2], low=1), "between 1 and inf"),
        (lambda: fm.Simplex([0.5, 0.6]), "sum"),
        (lambda: fm.Simplex(1.0), "last axis"),
        (lambda: fm.Positive(np.nan), "finite"),
    ],
)
def test_bad_values_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def prior_in_a_helper(x):
    def log_prior(a, b):
        return 0.0 if 0 < a < 1 and -1 <= b <= 1 else -np.inf

    prior = log_prior(*x)
    return prior + x[0] if np.isfinite(prior) else -np.inf


GUARDED = [
    prior_in_a_helper,
    lambda x: -1e25 if x[0] <= 0 or x[0] >= 1 or abs(x[1]) > 1 else x[0],
    lambda x: -np.inf if np.any(x < [0, -1]) or (x > 1).any() else x[0],
    lambda x: x[0] if np.all((np.array([0, -1]) < x) & (x < 1)) else -np.inf,
    lambda x: x[0] if x[0] > 0 and np.max(np.abs(x)) < 1 else -np.inf,
    lambda x: x[0] + stats.uniform.logpdf(x[0]) + stats.uniform(-1, 2).logpdf(x[1]),
    lambda x: x[0] + fm.dist.Uniform([0, -1], 1).logpdf(x).sum(),
]


@pytest.mark.parametrize("log_prob", GUARDED)
def test_guards_become_constraints(log_prob):
    run = fm.sample(log_prob, [0.5, 0.0], rng=1)
    assert not run.stats["diverging"].any()
    assert_mean(run.draws, [1 / (np.e - 1), 0])
    assert_mean(run.draws[..., 1] ** 2, 1 / 3)
    assert run.log_prob[0, 0] == pytest.approx(log_prob(run.draws[0, 0]))


def test_init_and_starts_may_lie_on_a_closed_guard():
    def log_prob(x):
        return -x if x >= 0 else -np.inf

    assert_moments(fm.sample(log_prob, 0.0, draws=2000, rng=1).draws, 1, 1)
    assert_moments(fm.sample(log_prob, 1.0, starts=[1, 0, 2, 3], draws=2000, rng=1).draws, 1, 1)


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("log_prob", "mean"),
    [
        (lambda x: -np.inf if x[0] < 0 and x[1] < 0 else -0.5 * x @ x, np.sqrt(2 / np.pi) / 3),
        (lambda x: -0.5 * x @ x - (np.log(3) if x[0] < 0 else 0), np.sqrt(2 / np.pi) / 2),
        (lambda x: -np.inf if np.all(x < 0) else -0.5 * x @ x, np.sqrt(2 / np.pi) / 3),
    ],
)
def test_other_branches_are_no_bounds(log_prob, mean):
    assert_mean(fm.sample(log_prob, [1.0, 1.0], draws=4000, rng=1).draws[..., 0], mean)


@pytest.mark.parametrize("init", [fm.Positive(2.0), fm.Periodic(2.0, 0, 24)], ids=repr)
def test_a_given_gradient_of_one_constrained_number_reaches_the_sampler(init):
    target = fm.Target(lambda a: -(a**2), init, grad=lambda a: -2 * a, mode="python")
    density, free = target._prepared.space.density(gradient=True), np.array([0.7])
    slope = (density(free + 1e-6)[0] - density(free - 1e-6)[0]) / 2e-6
    assert density(free, True)[1] == pytest.approx([slope])


def require(condition):
    if not condition:
        raise ValueError("the point is outside its constraint")


def increasing(x):
    require(x[1] > x[0])
    return -5e3 * np.sum((x - [5, 4]) ** 2)


def sparse_share(x):
    require(0 < x < 1)
    return -0.7 * np.log(1 - x)


def sparse_weights(x):
    require(np.all(x > 0))
    return -0.95 * np.sum(np.log(x))


@pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")
@pytest.mark.parametrize("kernel", [None, fm.Slice(), fm.Ensemble(16)], ids=repr)
@pytest.mark.parametrize("mode", ["traced", "python"])
@pytest.mark.parametrize(
    ("log_prob", "init", "statistic", "mean"),
    [
        (increasing, fm.Ordered([0.0, 1.0]), lambda x: x.sum(-1), 9),
        (sparse_share, fm.Bounded(0.5, 0, 1), lambda x: x, 1 / 1.3),
        # Here one weight is often exactly 1, which must not count as the edge.
        (
            sparse_weights,
            fm.Simplex([0.5, 0.5]),
            lambda x: x.min(-1) < 1e-17,
            2 * stats.beta.cdf(1e-17, 0.05, 0.05),
        ),
    ],
    ids=["Ordered", "Bounded", "Simplex"],
)
def test_a_function_may_rely_on_its_constraints(log_prob, init, statistic, mean, mode, kernel):
    run = fm.sample(fm.Target(log_prob, init, mode=mode), kernel=kernel, rng=1)
    assert_mean(statistic(run.draws) * 1.0, mean)
