"""Resampling, particle filters, Rao-Blackwellised filters and particle MCMC."""

from fastmc.smc._filter import particle_filter
from fastmc.smc._model import StateSpace
from fastmc.smc._online import ParticleFilter
from fastmc.smc._proposals import Bootstrap, Extended, Guided, Optimal, Unscented
from fastmc.smc._resample import resample
from fastmc.smc._result import FilterResult
from fastmc.smc._slam import FastSLAM
from fastmc.smc._switching import SwitchingLinear

__all__ = [
    "Bootstrap",
    "Extended",
    "FastSLAM",
    "FilterResult",
    "Guided",
    "Optimal",
    "ParticleFilter",
    "StateSpace",
    "SwitchingLinear",
    "Unscented",
    "particle_filter",
    "resample",
]
