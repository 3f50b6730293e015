"""Monte Carlo sampling of ordinary NumPy code at native speed."""

from fastmc import diagnostics, dist, mcmc
from fastmc._runtime.config import show_config
from fastmc._runtime.warn import ConvergenceWarning, SlowPathWarning
from fastmc.diagnostics import Estimate
from fastmc.mcmc import HMC, NUTS, RandomWalk, Run, sample
from fastmc.model import Bounded, Integer, Ordered, Positive, Simplex, Target

__all__ = [
    "HMC",
    "NUTS",
    "Bounded",
    "ConvergenceWarning",
    "Estimate",
    "Integer",
    "Ordered",
    "Positive",
    "RandomWalk",
    "Run",
    "Simplex",
    "SlowPathWarning",
    "Target",
    "diagnostics",
    "dist",
    "mcmc",
    "sample",
    "show_config",
]
