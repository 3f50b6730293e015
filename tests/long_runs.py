"""A model with one kernel of each kind, which other processes can import too."""

import numpy as np

import fastmc as fm
from fastmc import dist

DATA = np.array([0.3, -1.2, 2.0, 0.7])
INIT = {"mu": np.zeros(2), "sd": fm.Positive(1.0)}


def log_prob(mu, sd):
    return np.sum(dist.Normal(mu[0], sd).logpdf(DATA)) - 0.5 * mu @ mu - sd


def nudge(mu, sd):
    return {"mu": dist.Normal(mu, 0.8), "sd": dist.LogNormal(np.log(sd), 0.4)}


def second_mean(mu, sd):
    return dist.Normal(0.0, 1.0)


WIDE = {"mu": dist.Normal(0.0, 2.0), "sd": dist.Exponential(1.0)}
KERNELS = {
    "NUTS": fm.NUTS(),
    "dense NUTS": fm.NUTS(metric="dense"),
    "HMC": fm.HMC(),
    "RandomWalk": fm.RandomWalk(),
    "Slice": fm.Slice(),
    "MetropolisHastings": fm.MetropolisHastings(nudge),
    "Independence": fm.Independence(WIDE),
    "Gibbs": fm.Cycle([fm.Gibbs(second_mean, on="mu[1]"), fm.NUTS(on=["mu[0]", "sd"])]),
    "Ensemble": fm.Ensemble(8),
    "Tempering": fm.Tempering(fm.RandomWalk(), reference=WIDE),
    "Mixture": fm.Mixture([fm.RandomWalk(), fm.HMC()]),
}


def sample(kernel="NUTS", model=log_prob, **options):
    options = {"draws": 60, "warmup": 150, "thin": 2, "rng": 1} | options
    init = None if isinstance(model, fm.Target) else options.pop("init", INIT)
    return fm.sample(model, init, kernel=KERNELS.get(kernel, kernel), **options)


def assert_same(run, expected):
    assert (run.keys(), run.dependent) == (expected.keys(), expected.dependent)
    np.testing.assert_array_equal(run.draws, expected.draws, strict=True)
    assert list(run.stats) == list(expected.stats)
    for name, values in expected.stats.items():
        np.testing.assert_array_equal(run.stats[name], values, strict=True)
    np.testing.assert_equal(run.tuning, expected.tuning)
