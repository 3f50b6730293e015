"""One small valid call of every public function, and the means to interrupt a call."""

import contextlib
import ctypes
import functools
import gc
import signal
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import fastmc as fm
from fastmc import diagnostics, direct, dist, mcmc, smc
from fastmc.compat import emcee, filterpy


class Call(NamedTuple):
    """`then` uses what a constructor has made, since some input is only looked at later."""

    function: Callable
    arguments: dict
    then: Callable = repr

    def __call__(self, **changes):
        return self.then(self.function(**self.arguments | changes))


class Alarm(BaseException):
    """Stands for KeyboardInterrupt, which would end pytest."""


@contextlib.contextmanager
def _windows_timer(number, seconds, every):
    """A thread of the system raises the signal, and needs no GIL for that."""
    kernel, timer, pointer = ctypes.windll.kernel32, ctypes.c_void_p(), ctypes.c_void_p
    ring, times = ctypes.pythonapi.PyErr_SetInterruptEx, (int(1000 * x) for x in (seconds, every))
    assert kernel.CreateTimerQueueTimer(ctypes.byref(timer), None, ring, pointer(number), *times, 0)
    try:
        yield
    finally:
        kernel.DeleteTimerQueueTimer(None, timer, pointer(-1))


@contextlib.contextmanager
def _posix_timer(number, seconds, every):
    signal.setitimer(signal.ITIMER_REAL, seconds, every)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@contextlib.contextmanager
def signal_after(seconds, handler=None, every=0):
    def ring(number, frame):
        raise Alarm

    is_windows = sys.platform == "win32"
    number = signal.SIGBREAK if is_windows else signal.SIGALRM
    before = signal.signal(number, handler or ring)
    # Python drops an exception that is raised within a callback of the collector, as Hypothesis's.
    callbacks, gc.callbacks[:] = gc.callbacks[:], []
    try:
        with (_windows_timer if is_windows else _posix_timer)(number, seconds, every):
            yield
    finally:
        gc.callbacks[:0] = callbacks
        signal.signal(number, before)


def normal(x):
    return -0.5 * np.sum(x**2)


def near(x):
    return dist.Normal(x, 1.0)


def sample(kernel=None, init=(0.5, 1.0)):
    return fm.sample(normal, init, kernel=kernel, draws=5, warmup=5, chains=1, rng=1)


def call(function, then=repr, /, **arguments):
    return Call(function, arguments, then)


def _diagnostics():
    draws = {"draws": np.random.default_rng(0).normal(size=(2, 50, 2))}
    names = "rhat ess mcse summary gelman_rubin autocorr autocorr_time geweke heidelberger_welch"
    yield from (Call(getattr(diagnostics, name), draws) for name in [*names.split(), "burn_in"])
    yield call(diagnostics.raftery_lewis, **draws, accuracy=0.1)
    yield call(diagnostics.bfmi, energy=draws["draws"][..., 0])


def _distributions():
    def use(law):
        return law.logpdf(law.sample(rng=1)), repr(law)

    one, vector = 0.5, [0.5, 0.5]
    given = {"n": 3, "p": one, "low": one, "high": 2.0, "alpha": vector, "mean": vector}
    special = {
        "Bernoulli": {"p": one},
        "Binomial": {"n": 3, "p": one},
        "NegativeBinomial": {"n": 3, "p": one},
        "Geometric": {"p": one},
        "Poisson": {"rate": 2.0},
        "Categorical": {"p": vector},
        "Multinomial": {"n": 3, "p": vector},
        "OrderedLogistic": {"loc": one, "cutpoints": [0.0, 1.0]},
        "Truncated": {"distribution": dist.Gamma(2.0), "low": one, "high": 2.0},
        "LKJ": {"dimension": 3, "eta": 2.0},
        "LKJCholesky": {"dimension": 3, "eta": 2.0},
        "Wishart": {"df": 3, "scale": np.eye(2)},
        "InverseWishart": {"df": 3, "scale": np.eye(2)},
        "Mixture": {"weights": vector, "components": [dist.Normal(), dist.Cauchy()]},
        "MultivariateNormal": {"mean": vector, "cov": np.eye(2)},
        "MultivariateStudentT": {"df": 3, "loc": vector, "shape": np.eye(2)},
    }
    for name in sorted(set(dist.__all__) - {"Distribution"}):
        kind = getattr(dist, name)
        code, defaults = kind.__init__.__code__, kind.__init__.__defaults__ or ()
        needed = code.co_varnames[1 : code.co_argcount - len(defaults)]
        yield Call(kind, special.get(name) or {key: given.get(key, 2.0) for key in needed}, use)
    for law in (dist.Gamma(2.0), dist.Categorical(vector), dist.Dirichlet(vector)):
        yield call(law.sample, size=3)
    for law in (dist.Gamma(2.0), dist.Poisson(2.0), dist.BetaBinomial(3, 1, 1)):
        yield call(law.logsf, x=vector)
        yield call(law.ppf, q=vector)
        yield call(law.logpdf, x=vector)


def _direct():
    wide = {"log_prob": normal, "proposal": dist.Normal(0, 2), "size": 50}
    weighted = direct.importance(**wide, rng=1)
    yield call(direct.importance, **wide)
    yield call(direct.adaptive_importance, **wide, rounds=2, round_size=100)
    yield call(direct.rejection, **wide, log_bound=2.0)
    yield call(direct.rejection_from_prior, log_likelihood=normal, prior=dist.Normal(), size=20)
    yield call(direct.adaptive_rejection, log_prob=normal, size=20)
    yield call(direct.box_muller, size=5)
    yield call(direct.inverse_cdf, quantile=np.sqrt, size=5)
    yield call(direct.expect, f=normal, distribution=dist.Normal(), size=20)
    yield call(weighted.expect, f=normal)
    yield call(weighted.resample)


def _chains():
    short = {"draws": 5, "warmup": 5, "chains": 2}
    target, run = fm.Target(normal, [0.5, 1.0]), sample()
    yield call(fm.sample, log_prob=normal, init=[0.5, 1.0], **short)
    yield call(fm.Target, log_prob=normal, init=[0.5, 1.0])
    yield from (call(method, point=[0.0, 1.0]) for method in (target.log_prob, target.grad))
    for kind in (fm.Positive, fm.Ordered, fm.Simplex):
        yield call(kind, functools.partial(sample, None), x=[0.25, 0.75])
    yield call(fm.Bounded, functools.partial(sample, None), x=[0.25, 0.75], low=0, high=1)
    yield call(fm.Integer, functools.partial(sample, fm.Independence(dist.Poisson(1))), x=[1, 2])
    for kind in (
        fm.NUTS,
        fm.HMC,
        fm.RandomWalk,
        fm.FittedProposal,
        fm.Slice,
        fm.Ensemble,
        fm.Tempering,
    ):
        yield call(kind, sample)
    yield call(fm.MetropolisHastings, sample, proposal=near)
    yield call(fm.Gibbs, sample, conditional=lambda x: dist.Normal())
    yield call(fm.Independence, sample, distribution=dist.Normal())
    yield from (call(kind, sample, kernels=[fm.Slice()] * 2) for kind in (fm.Cycle, fm.Mixture))
    yield call(fm.anneal, log_prob=normal, init=[0.5, 1.0], steps=20, restarts=2)
    yield call(fm.nested, log_likelihood=normal, prior=dist.Normal(), ndim=2, live=8)
    yield call(fm.laplace, log_prob=normal, init=[0.5, 1.0])
    yield call(mcmc.leapfrog, log_prob=target, position=[0, 1], momentum=[1, 0], step_size=0.1)

    def jump(each):
        return mcmc.reversible_jump(models, [each], **short)

    models, up = [fm.Target(normal, [0.5]), target], {"auxiliary": dist.Normal()}
    yield call(mcmc.Jump, jump, source=0, destination=1, **up)
    yield call(mcmc.reversible_jump, models=models, jumps=[mcmc.Jump(0, 1, **up)], **short)
    yield call(
        mcmc.monte_carlo_em,
        log_prob=lambda mu, z: normal(z - mu) + normal(z),
        parameters={"mu": 0.0},
        latent={"z": 0.0},
        iterations=10,
        **short,
    )
    yield call(run.extend, draws=3)
    yield call(run.expect, f=normal)
    yield call(run.save, path="run")
    yield call(fm.load, path="run")


def _filters():
    def run(model=None, **options):
        return fm.particle_filter(model or walk, [0.1, 0.2], 20, rng=1, **options)

    parts = {"initial": dist.Normal(), "transition": near, "observation": near}
    walk, noise = fm.StateSpace(**parts), {"motion_sd": (0.1, 0.1), "sensor_sd": (0.1, 0.1)}
    result, online = run(history=True), smc.ParticleFilter(walk, 20, rng=1)
    yield call(fm.resample, weights=[0.1, 0.2, 0.7])
    yield call(fm.particle_filter, model=walk, observations=[0.1, 0.2], particles=20)
    yield call(fm.StateSpace, run, **parts)
    yield call(smc.ParticleFilter, lambda each: each.update(0.1), model=walk, particles=20)
    yield call(online.update, observation=0.1)
    yield from (call(each.expect, f=normal) for each in (online, result))
    yield from (call(method, size=3) for method in (result.paths, result.smooth))
    yield call(
        smc.pmmh,
        model=lambda x: fm.StateSpace(near(x), near, near),
        observations=[0.1, 0.2],
        init=0.0,
        log_prior=normal,
        particles=10,
        draws=5,
        warmup=5,
        chains=1,
    )
    yield call(smc.Guided, lambda each: run(proposal=each), transition=lambda x, y: near(x))
    matrices = ("initial_cov", "transition", "transition_cov", "observation", "observation_cov")
    yield call(
        smc.SwitchingLinear,
        run,
        initial_regime=[0.5, 0.5],
        switching=np.full((2, 2), 0.5),
        initial_mean=[0.0],
        **dict.fromkeys(matrices, np.eye(1)),
    )
    yield call(smc.FastSLAM, lambda each: each.observe(1, 1.0, 0.0), particles=10, **noise)
    slam = smc.FastSLAM(10, **noise, rng=1)
    yield call(slam.move, speed=1.0, turn_rate=0.1)
    yield call(slam.observe, landmark=1, distance=1.0, bearing=0.1)
    yield call(smc.FastSLAM(10, **noise).run, odometry=[[0, 1, 0]], sightings=[[0, 1, 1, 0]])


def _discrete():
    def sweep(field):
        return field.gibbs(3, rng=1)

    swap, half = np.array([[0, 1.0], [1, 0]]), np.array([[0.5, 0.5], [0.2, 0.8]])
    field, chain = fm.MRF.lattice((2, 3)), fm.MarkovChain(half)
    yield call(fm.MRF, sweep, sizes=[2, 2], factors=[((0, 1), half)])
    yield call(fm.MRF.ising, sweep, J=swap)
    yield call(fm.MRF.potts, sweep, J=swap, states=3)
    yield call(fm.MRF.rbm, sweep, weights=half)
    yield call(fm.MRF.lattice, sweep, shape=(2, 3))
    yield from (call(each, sweeps=3) for each in (field.gibbs, field.anneal, field.swendsen_wang))
    yield call(field.energy, states=np.ones((2, 3)))
    yield call(field.query, method="gibbs", samples=100)
    yield call(field.log_partition)
    parts = {
        "states": {"a": 2, "b": 2},
        "parents": {"b": ["a"]},
        "tables": {"a": half[0], "b": half},
    }
    net = fm.BayesNet(**parts)
    yield call(fm.BayesNet, lambda each: each.sample(3, rng=1), **parts)
    yield call(net.query, evidence={"b": 0}, method="weighting", samples=100)
    yield call(net.sample, size=3)
    yield call(net.reverse_arc, parent="a", child="b")
    yield call(net.move_to_roots, nodes=["b"])
    yield from (call(each, path="field.uai") for each in (field.write, fm.MRF.read))
    yield from (call(each, path="net.bif") for each in (net.write, fm.BayesNet.read))
    yield call(fm.MarkovChain, fm.MarkovChain.stationary, matrix=half)
    yield call(fm.MarkovChain.metropolis_hastings, target=half[1], proposal=half)
    yield from (call(each, steps=3) for each in (chain.distribution, chain.simulate))
    for name in ("eigenvalues", "is_reversible", "mixing_time", "period", "spectral_gap"):
        yield call(getattr(chain, name))


def _drop_ins():
    start = np.random.default_rng(0).normal(size=(6, 2))
    parts = {"nwalkers": 6, "ndim": 2, "log_prob_fn": normal}
    yield call(emcee.EnsembleSampler, lambda each: each.run_mcmc(start, 2), **parts)
    yield call(emcee.EnsembleSampler(**parts).run_mcmc, initial_state=start, nsteps=2)
    for scheme in ("systematic", "stratified", "residual", "multinomial"):
        yield call(getattr(filterpy, f"{scheme}_resample"), weights=[0.1, 0.2, 0.7])


GROUPS = {
    group.__name__[1:]: group
    for group in (_diagnostics, _distributions, _direct, _chains, _filters, _discrete, _drop_ins)
}


def endless_calls():
    """Calls that would take hours, by name, with at least one for each native loop."""
    many = 10**12
    long = {"draws": 1, "thin": many, "warmup": 0}
    kernels = [fm.NUTS(), fm.HMC(0.1, many), fm.RandomWalk(), fm.Slice(), fm.Ensemble()]
    kernels += [fm.Tempering(), fm.Independence(dist.Normal())]
    calls = {
        type(x).__name__: call(fm.sample, log_prob=normal, init=0.0, kernel=x, **long)
        for x in kernels
    }
    python = fm.Target(normal, 0.0, mode="python")
    walk, lattice = fm.StateSpace(dist.Normal(), near, near), fm.MRF.lattice((256, 256))
    couplings = np.triu(np.random.default_rng(0).normal(size=(300, 300)), 1)
    glass, potts = fm.MRF.ising(couplings + couplings.T), fm.MRF.lattice((64, 64), states=3)
    net = fm.BayesNet(
        {"a": 2, "b": 2}, {"b": ["a"]}, {"a": [0.5] * 2, "b": [[0.2, 0.8], [0.6, 0.4]]}
    )
    for method in ("rejection", "weighting", "gibbs"):
        calls[f"query by {method}"] = call(
            net.query, evidence={"b": 0}, method=method, samples=many
        )
    for name, field in {"lattice": lattice, "spin glass": glass, "Potts": potts}.items():
        calls[f"{name} Gibbs"] = call(field.gibbs, sweeps=1, warmup=many)
    return calls | {
        "Python density": call(fm.sample, log_prob=python, **long),
        "checkpoint": call(fm.sample, log_prob=normal, init=0.0, checkpoint="endless", **long),
        "leapfrog": call(
            mcmc.leapfrog, log_prob=normal, position=0, momentum=1, step_size=0.1, steps=many
        ),
        "anneal": call(fm.anneal, log_prob=normal, init=np.zeros(3000), steps=10**6, restarts=64),
        "nested": call(
            fm.nested, log_likelihood=normal, prior=dist.Normal(0, 99), ndim=20, steps=10**9
        ),
        "expect": call(direct.expect, f=normal, distribution=dist.Normal(), size=many),
        "rejection": call(
            direct.rejection,
            log_prob=normal,
            proposal=dist.Normal(),
            log_bound=20.0,
            size=10**5,
            max_proposals=many,
        ),
        "filter": call(
            fm.particle_filter, model=walk, observations=np.zeros(10**5), particles=10**6
        ),
        "Swendsen-Wang": call(lattice.swendsen_wang, sweeps=1, warmup=many),
        "spin annealing": call(glass.anneal, sweeps=10**6, chains=256),
        "log partition": call(lattice.log_partition, sweeps=10**6),
        "diagnostics": call(
            diagnostics.ess,
            draws=np.broadcast_to(np.sin(np.arange(10**6))[:, None], (2, 10**6, 10**5)),
        ),
    }
