"""Convergence diagnostics of arrays with the axes (chain, draw, ...)."""

from fastmc.diagnostics._estimate import Estimate
from fastmc.diagnostics._statistics import ess, mcse, rhat
from fastmc.diagnostics._summary import Summary, summary

__all__ = ["Estimate", "Summary", "ess", "mcse", "rhat", "summary"]
