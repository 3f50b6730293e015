"""Resampling and particle filters."""

from fastmc.smc._resample import resample

__all__ = ["resample"]
