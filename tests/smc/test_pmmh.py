import numpy as np
import pytest
from filters import autoregression
from reference import assert_moments
from scipy import special

import fastmc as fm
from fastmc.dist import LogNormal, Normal

pytestmark = pytest.mark.filterwarnings("ignore::fastmc.ConvergenceWarning")

YS = autoregression().simulate(12)[:, 0] + 3
INIT = {"level": 2.0, "noise": fm.Positive(1.0)}


def model(level, noise):
    return fm.StateSpace(
        Normal(0, 1), lambda x: Normal(0.8 * x, 0.5), lambda x: Normal(level + x, noise)
    )


def log_prior(level, noise):
    return Normal(0, 3).logpdf(level) + LogNormal(0, 0.3).logpdf(noise)


def posterior_on_a_grid():
    level, noise = np.meshgrid(np.linspace(-3, 8, 150), np.linspace(0.1, 4, 150))
    mean, var, total = 0, 1, log_prior(level, noise)
    for y in YS:
        spread, residual = var + noise**2, y - level - mean
        total = total - 0.5 * (residual**2 / spread + np.log(spread))
        mean, var = 0.8 * (mean + var / spread * residual), 0.64 * var * noise**2 / spread + 0.25
    weights, points = (
        special.softmax(total).ravel(),
        np.column_stack([level.ravel(), noise.ravel()]),
    )
    centre = weights @ points
    return centre, np.sqrt(weights @ (points - centre) ** 2)


@pytest.mark.parametrize("particles", [4, 64])
def test_the_posterior_is_exact_however_noisy_the_filter(particles):
    run = fm.smc.pmmh(model, YS, INIT, log_prior=log_prior, particles=particles, draws=3000, rng=1)
    assert (type(run), run.mode, run["noise"].shape) == (fm.Run, "traced", (4, 3000))
    assert_moments(run.draws, *posterior_on_a_grid())
    assert fm.diagnostics.ess(run.draws).min() > (600 if particles == 64 else 100)


def short(**options):
    options = {
        "log_prior": log_prior,
        "particles": 16,
        "warmup": 30,
        "draws": 20,
        "rng": 1,
    } | options
    return fm.smc.pmmh(options.pop("model", model), YS, options.pop("init", INIT), **options)


def test_threads_and_extending_change_no_draw():
    assert np.array_equal(short(threads=1, draws=40).draws, short(threads=2).extend(20).draws)


def test_the_model_is_not_built_for_each_proposal(monkeypatch):
    built, construct = [], fm.StateSpace.__init__
    monkeypatch.setattr(fm.StateSpace, "__init__", lambda *args: built.append(construct(*args)))
    run = short(kernel=fm.RandomWalk(0.3), draws=500)
    assert len(built) < 20
    np.testing.assert_allclose(run.tuning[0]["scale"], 0.3)


def test_a_switching_model_of_one_regime_has_the_exact_likelihood():
    def linear(noise):
        return fm.smc.SwitchingLinear(
            initial_regime=[1], switching=[[1]], initial_mean=0, initial_cov=1, transition=0.8,
            transition_cov=0.25, observation=1, observation_cov=noise**2,
        )  # fmt: skip

    run = short(model=linear, init=fm.Positive(1.0), log_prior=lambda x: -x, particles=1)
    noise = run.draws[0, -1]
    assert run.mode == "traced"
    assert run.log_prob[0, -1] == pytest.approx(
        autoregression(noise).exact(YS).log_likelihood - noise
    )


def test_a_model_in_python_and_its_exceptions():
    def still(level):
        if level > 2.5:
            raise ZeroDivisionError("too high")
        return fm.StateSpace(0.0, lambda x: x, lambda x: Normal(level, 1), mode="python")

    options = {
        "model": still,
        "init": 0.0,
        "particles": 1,
        "chains": 1,
        "kernel": fm.RandomWalk(0.3),
    }
    run = short(**options, log_prior=lambda x: 0 if x < 1 else -np.inf, draws=3, warmup=0)
    assert run.mode == "python"
    assert run.log_prob[0, -1] == pytest.approx(Normal(run.draws[0, -1], 1).logpdf(YS).sum())
    with pytest.raises(ZeroDivisionError, match="too high"):
        short(**options, log_prior=lambda x: 0.0, draws=500)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": model(0, 1)}, "model must be a function"),
        ({"model": lambda level, noise: 1}, "result of model must be a StateSpace"),
        ({"log_prior": None}, "log_prior must be a function"),
        ({"kernel": fm.NUTS()}, "kernel must be a RandomWalk"),
        ({"log_prior": lambda level, noise: -np.inf}, "no chain can start"),
        ({"draws": 10**15}, "memory"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        short(**options)


def test_a_periodic_parameter():
    """The state is a constant, so the posterior is a von Mises law across the seam."""

    def turned(angle):
        return fm.StateSpace(0.0, lambda x: x, lambda x: fm.dist.VonMises(1.0, angle))

    seen, init = np.array([3.0, -2.9, 2.7]), fm.Periodic(0.0, -np.pi, np.pi)
    run = fm.smc.pmmh(turned, seen, init, log_prior=lambda a: 0.0, particles=1, draws=8000, rng=1)
    total = np.exp(1j * seen).sum()
    found = run.expect(lambda angle: np.cos(angle - np.angle(total)))
    assert abs(found.value - special.i1(abs(total)) / special.i0(abs(total))) < 4.5 * found.stderr
