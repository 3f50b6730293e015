import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from reference import assert_close, assert_moments

import fastmc as fm

KERNELS = [fm.NUTS(), fm.HMC(), fm.RandomWalk()]
short = pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")


def normal(x):
    return -0.5 * np.sum(x**2)


@short
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_draws_depend_on_the_seed_alone(kernel):
    def draws(**options):
        options = {"rng": 7, "draws": 300} | options
        return fm.sample(normal, np.zeros(5), kernel=kernel, **options).draws

    four = draws(threads=1)
    assert np.array_equal(four, draws(threads=2))
    assert np.array_equal(four[:1], draws(chains=1))
    assert np.array_equal(four[:, 2::3], draws(draws=100, thin=3))
    assert np.array_equal(four, draws(rng=np.random.default_rng(7)))
    assert np.unique(np.concatenate([four, draws(rng=8)])[:, -1]).size == 8 * 5


def test_random_walk_adapts_its_covariance_in_warmup_only():
    scales = np.array([1e-4, 1, 1e3])
    cov = np.array([[1, 0.99, 0], [0.99, 1, 0.1], [0, 0.1, 1]]) * np.outer(scales, scales)
    whiten = np.linalg.inv(np.linalg.cholesky(cov))
    run = fm.sample(
        lambda x: normal(whiten @ x), np.zeros(3), kernel=fm.RandomWalk(), draws=10_000, rng=1
    )
    assert_moments(run.draws @ whiten.T, 0, 1)
    for before, after in zip(run.tuning, run.extend(100).tuning, strict=True):
        assert np.linalg.cond(whiten @ before["covariance"] @ whiten.T) < 5
        assert np.array_equal(before["covariance"], after["covariance"])


def test_a_given_scale_is_not_adapted():
    run = fm.sample(normal, 0.0, kernel=fm.RandomWalk(2.0), draws=10_000, rng=1)
    rate = 2 / np.pi * np.arctan(2 / 2.0)  # Gelman, Roberts and Gilks (1996)
    assert_close(run.stats["accepted"].mean(), rate, fm.diagnostics.mcse(run.stats["accepted"]))


@pytest.mark.parametrize("vectorized", [False, True])
def test_python_callback(vectorized):
    def log_prob(x):
        assert x.shape == ((len(x), 2) if vectorized else (2,))
        x -= 3
        return -0.5 * np.sum(x**2, axis=-1)

    target = fm.Target(log_prob, [0, 0], vectorized=vectorized, mode="python")
    run = fm.sample(target, draws=4000, warmup=1000, rng=1)
    assert run.mode == "python"
    assert "accepted" in run.stats
    assert_moments(run.draws, 3, 1)
    assert fm.Target(log_prob, [0, 0], vectorized=vectorized).mode == "traced"


def test_a_callback_gets_its_own_values_by_name():
    kept = []

    def log_prob(a, m, k):
        kept.append((a, m, k, m.copy()))
        return normal(a - 5) + normal(m) + (0 if 0 <= k <= 4 else -np.inf)

    init = {"a": 1, "m": np.zeros((2, 1)), "k": fm.Integer(0)}
    kernel = fm.Cycle(
        [fm.RandomWalk(on=["a", "m"]), fm.Independence(fm.dist.Binomial(4, 0.5), on="k")]
    )
    run = fm.sample(fm.Target(log_prob, init, mode="python"), kernel=kernel, draws=4000, rng=1)
    assert_moments(run["a"], 5, 1)
    assert_moments(run["k"], 2, 2**0.5)
    assert {(type(a), m.shape, type(k)) for a, m, k, _ in kept} == {(np.float64, (2, 1), np.int64)}
    assert all(np.array_equal(m, then) for _, m, _, then in kept[::50])


def test_shapes_of_a_run():
    def log_prob(a, m):
        return normal(a - 5) + normal(m)

    run = fm.sample(log_prob, {"a": 1, "m": np.zeros((2, 3), np.float32)}, chains=3, rng=1)
    assert run.draws.shape == (3, 1000, 7)
    assert run["a"].shape == run.log_prob.shape == run.stats["energy"].shape == (3, 1000)
    assert np.array_equal(run["m"][:, :, 1, 0], run.draws[:, :, 4])
    assert "m[1, 2]" in str(run.summary())
    estimate = run.expect(lambda a, m: [a, m[0, 0] ** 2 > 1])
    assert_close(estimate.value, [5, 0.3173105], estimate.stderr)
    assert np.array_equal(pickle.loads(pickle.dumps(run))["m"], run["m"])
    with pytest.raises(KeyError, match="'m'"):
        run["mm"]
    assert fm.sample(normal, np.zeros((2, 2)), rng=1).draws.shape == (4, 1000, 2, 2)


@short
@pytest.mark.parametrize("mode", ["traced", "python"])
@pytest.mark.parametrize("init", [0, [0], np.arange(2)[::-1], pd.Series([0.0, 1.0])], ids=type)
def test_ordinary_inputs_and_a_result_of_length_one(init, mode):
    target = fm.Target(lambda x: np.atleast_1d(normal(x)), init, mode=mode)
    run = fm.sample(target, draws=20, warmup=50, rng=1)
    assert run.draws.shape == (4, 20, *np.shape(init))
    assert run.draws.dtype == np.float64


@short
def test_starts_are_exact():
    starts = {"s": [1.0, 2.0], "v": [[3, 4], [5, 6]]}
    options = {"kernel": fm.RandomWalk(1e-12), "chains": 2, "draws": 1, "warmup": 0}
    run = fm.sample(
        lambda s, v: -s - v @ v, {"s": fm.Positive(1), "v": [0, 0]}, starts=starts, **options
    )
    np.testing.assert_allclose(run.draws[:, 0], [[1, 3, 4], [2, 5, 6]])


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_nan_is_rejected_counted_and_shown(mode):
    target = fm.Target(lambda x: np.nan if x > 2 else -0.5 * x**2, 0.0, mode=mode)
    with pytest.warns(fm.ConvergenceWarning, match=r"NaN or \+inf at \d+ points.*x=\d"):
        run = fm.sample(target, kernel=fm.RandomWalk(), draws=3000, rng=1)
    assert run.draws.max() <= 2


def test_an_exception_propagates_with_the_draws_so_far():
    calls = itertools.count()

    def failing(x):
        if next(calls) > 500:
            raise ZeroDivisionError("late")
        return normal(x)

    with pytest.raises(ZeroDivisionError, match="late") as caught:
        fm.sample(fm.Target(failing, 0.0, mode="python"), warmup=100, chains=1, rng=1)
    assert 100 < caught.value.run.draws.shape[1] < 400  # a step has up to three calls
    np.testing.assert_allclose(caught.value.run.log_prob, -0.5 * caught.value.run.draws**2)


def test_a_raise_in_traced_code_propagates():
    def log_prob(x):
        if 1 < x < 1.00001:  # so narrow that the warm-up all but never meets it
            raise ArithmeticError(x)
        return normal(x)

    assert fm.Target(log_prob, 0.0).mode == "traced"
    with pytest.raises(ArithmeticError) as caught:
        fm.sample(log_prob, 0.0, draws=3_000_000, warmup=100, chains=1, rng=1)
    run = caught.value.run
    assert 1 < caught.value.args[0] < 1.00001
    assert 0 < run.draws.shape[1] < 3_000_000
    np.testing.assert_allclose(run.log_prob, -0.5 * run.draws**2)


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_a_start_outside_the_support_names_the_parameter(mode):
    def log_prob(mu, sigma):
        return -np.inf if sigma <= 0 else normal(mu) - sigma

    with pytest.raises(ValueError, match="another value of sigma"):
        fm.sample(fm.Target(log_prob, {"mu": 0.0, "sigma": -100.0}, mode=mode))


def test_a_gradient_that_is_never_finite_names_the_parameter():
    target = fm.Target(
        lambda a, b: normal(a) + normal(b),
        {"a": 0.0, "b": [0.0, 0.0]},
        grad=lambda a, b: {"a": -a, "b": [-b[0], np.nan]},
        mode="python",
    )
    with pytest.raises(ValueError, match=r"gradient by b\[1\] is not finite"):
        fm.sample(target)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
@pytest.mark.parametrize("log_prob", [lambda x: 0.0, lambda x: x[0], lambda x: normal(x[0])])
def test_an_improper_density_ends_with_a_warning(kernel, log_prob):
    with pytest.warns(fm.ConvergenceWarning):
        fm.sample(log_prob, np.zeros(2), kernel=kernel, draws=200, warmup=200, rng=1)


def test_modes_and_short_runs_warn():
    def two_modes(x):
        return np.logaddexp(normal(x - 20), normal(x + 20))

    with pytest.warns(fm.ConvergenceWarning, match="R-hat") as caught:
        fm.sample(two_modes, 0.0, starts=[-20, -20, 20, 20], kernel=fm.RandomWalk(1), rng=1)
    assert caught[0].filename == __file__
    with pytest.warns(fm.ConvergenceWarning, match="effective sample size"):
        fm.sample(normal, 0.0, draws=50, rng=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": 10**15}, ValueError, "memory"),
        ({"draws": 0}, ValueError, "draws must be at least 1, got 0"),
        ({"thin": 1.5}, TypeError, "thin"),
        ({"warmup": -1}, ValueError, "warmup"),
        ({"threads": 0}, ValueError, "threads"),
        ({"rng": "seed"}, TypeError, "rng"),
        ({"kernel": fm.NUTS}, TypeError, "kernel"),
        ({"kernel": fm.RandomWalk([1, 2, 3])}, ValueError, "scale has shape"),
        ({"starts": np.zeros((3, 2))}, ValueError, "3 points"),
        ({"init": [0, np.nan]}, ValueError, r"init\[1\] is nan"),
        ({"init": []}, ValueError, "no elements"),
        ({"init": None}, TypeError, "init"),
        ({"init": "0"}, TypeError, "real numbers"),
        ({"log_prob": 3}, TypeError, "function"),
        ({"log_prob": lambda x: x}, ValueError, "one number"),
        ({"log_prob": lambda x: None}, TypeError, "None"),
        ({"log_prob": lambda x: x[5]}, IndexError, "5"),
    ],
)
def test_bad_input_is_named(options, error, message):
    options = {"log_prob": normal, "init": np.zeros(2)} | options
    with pytest.raises(error, match=message):
        fm.sample(options.pop("log_prob"), **options)


def test_a_gradient_kernel_needs_a_gradient():
    with pytest.raises(ValueError, match="NUTS needs a gradient"):
        fm.sample(fm.Target(normal, 0.0, mode="python"), kernel=fm.NUTS())
