"""R-hat, effective sample size and standard error. Each is NaN for constant or non-finite draws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats
from fastmc.diagnostics._columns import column_statistics


def as_draws(draws: ArrayLike) -> Floats:
    array = np.atleast_2d(checks.floats("draws", draws))
    if not array.shape[0] or not array.shape[1]:
        raise ValueError(f"draws must have the axes (chain, draw, ...), got shape {array.shape}")
    return array


def statistics(draws: Floats, names: Sequence[str], threads: int | None) -> list[Any]:
    columns = draws.reshape(*draws.shape[:2], math.prod(draws.shape[2:]))
    threads = choose_threads(threads, columns.shape[2], small=columns.size < 10_000)
    return [x.reshape(draws.shape[2:])[()] for x in column_statistics(columns, names, threads)]


def rhat(draws: ArrayLike, method: str = "rank", *, threads: int | None = None) -> Any:
    """The larger of the rank-normalised split R-hats of the draws and of their folded values."""
    checks.choice("method", method, ("rank",))
    return statistics(as_draws(draws), ["rhat"], threads)[0]


def ess(draws: ArrayLike, method: str = "bulk", *, threads: int | None = None) -> Any:
    """The effective sample size for the "bulk", the 5% and 95% quantiles ("tail") or the "mean"."""
    checks.choice("method", method, ("bulk", "tail", "mean"))
    return statistics(as_draws(draws), [f"ess_{method}"], threads)[0]


def mcse(draws: ArrayLike, method: str = "mean", *, threads: int | None = None) -> Any:
    """The Monte Carlo standard error of the mean."""
    checks.choice("method", method, ("mean",))
    array = as_draws(draws)
    return standard_deviation(array) / np.sqrt(ess(array, "mean", threads=threads))


def standard_deviation(draws: Floats) -> Any:
    with np.errstate(all="ignore"):
        return draws.std((0, 1), ddof=int(draws.shape[0] * draws.shape[1] > 1))
