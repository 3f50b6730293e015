"""Lotka-Volterra at a tolerance of 1e-6: one gradient against JAX, and sampling against emcee."""

import os

import diffrax
import emcee
import jax
import jax.numpy as jnp
import numpy as np
import ode_posteriors
import posteriors
import pytest
from jax.experimental import ode
from scipy import integrate

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")

# XLA then compiles a solver's loop as one function, which is several times faster than its default.
os.environ["XLA_FLAGS"] += (
    " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
)

TOLERANCE = ode_posteriors.TOLERANCE
YEARS, POINT = np.arange(21.0), np.array([0.55, 0.028, 0.8, 0.024, 34.0, 6.0])
CALLS = 1000
WALKERS, STEPS = 16, 2000


def with_scipy(x):
    path = integrate.odeint(ode_posteriors.predation, x[4:], YEARS, tuple(x[:4]), **TOLERANCE)
    return np.sum(np.log(path) ** 2)


def slope(z, t, rates):
    return jnp.stack(ode_posteriors.predation(z, t, *rates))


def with_jax(x):
    return jnp.sum(jnp.log(ode.odeint(slope, x[4:], YEARS, x[:4], **TOLERANCE)) ** 2)


def with_diffrax(adjoint):
    def function(x):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, z, rates: slope(z, t, rates)),
            diffrax.Tsit5(),
            *(0.0, YEARS[-1], None, x[4:], x[:4]),
            saveat=diffrax.SaveAt(ts=YEARS),
            stepsize_controller=diffrax.PIDController(**TOLERANCE),
            adjoint=adjoint,
            max_steps=256,
            throw=False,
        )
        return jnp.sum(jnp.log(solution.ys) ** 2)

    return function


def repeated(gradient):
    """JAX loops in compiled code, as in its samplers. We pay for a Python call each time."""
    points = jnp.tile(POINT, (CALLS, 1))
    compiled = jax.jit(lambda xs: jax.lax.map(gradient, xs))
    return lambda seed: np.asarray(compiled(points))[-1]


def test_gradient(race, report):
    density = fm.Target(with_scipy, POINT, mode="traced")._prepared.space.density(gradient=True)
    expected = density(POINT, True)[1]

    def work(gradient):
        np.testing.assert_allclose(gradient * POINT, expected * POINT, atol=0.05)
        return CALLS

    peers = {
        "JAX odeint": repeated(jax.grad(with_jax)),
        "diffrax, forward": repeated(jax.jacfwd(with_diffrax(diffrax.ForwardMode()))),
        "diffrax, reverse": repeated(jax.grad(with_diffrax(diffrax.RecursiveCheckpointAdjoint()))),
    }
    timing = race(lambda seed: [density(POINT, True)[1] for _ in range(CALLS)][-1], peers, work)
    times = {"ours": timing.ours, **timing.peers}
    detail = ", ".join(f"{name} {1e6 * seconds:.1f} us" for name, seconds in times.items())
    report("ODE gradient, the fastest peer", min(timing.peers.values()) / timing.ours, 2, detail)


def test_sampling(race, report):
    data = posteriors.load_data("hudson_lynx_hare-lotka_volterra")
    log_prob, init, _ = ode_posteriors.lynxes_and_hares(**data)

    def in_logs(q):
        x = np.exp(q)
        value = log_prob(x[:4], x[4:6], x[6:]) + q.sum()
        return value if np.isfinite(value) else -np.inf

    def ours(seed):
        run = fm.sample(log_prob, init, rng=seed, progress=False)
        return np.concatenate([run[name] for name in init], -1)

    # emcee starts in the posterior, and so pays for no burn-in.
    starts = np.log(ours(0).reshape(-1, 8))

    def with_emcee(seed):
        sampler = emcee.EnsembleSampler(WALKERS, 8, in_logs)
        sampler.random_state = np.random.RandomState(seed).get_state()
        sampler.run_mcmc(
            np.random.default_rng(seed).choice(starts, WALKERS, False), STEPS if seed else 1
        )
        return sampler

    def work(result):
        if isinstance(result, np.ndarray):
            return fm.diagnostics.ess(result).min()
        return WALKERS * STEPS / result.get_autocorr_time(tol=0).max()

    timing = race(ours, {"emcee": with_emcee}, work, rounds=3)
    detail = f"{1 / timing.ours:.0f} against {1 / timing.peers['emcee']:.1f} ESS/s"
    report(
        "Lotka-Volterra, ESS/s, emcee with SciPy", timing.peers["emcee"] / timing.ours, 200, detail
    )
