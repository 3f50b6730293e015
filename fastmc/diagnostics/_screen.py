"""The convergence check that follows every run, at a small share of its cost."""

from collections.abc import Callable

import numpy as np

from fastmc._runtime.types import Floats
from fastmc.diagnostics._statistics import statistics

HIGHEST_RHAT = 1.01
LOWEST_ESS = 400
_FIRST_LOOK = 1000
_MOST_DRAWS = 100_000  # over all chains


def find_doubts(draws: Floats, labels: Callable[[], list[str]], threads: int | None) -> list[str]:
    """What speaks against draws of shape (chain, draw, parameter), and what to try.

    Thinning can only lower the ESS, so parameters that pass on a subset of their draws need no
    second look. Those that do not pass get one at more draws.
    """
    chains, length, size = draws.shape
    if length < 4:
        return [f"{length} draws a chain are too few to judge; take more"]
    finest = -(-chains * length // max(_MOST_DRAWS, 4 * chains))
    spacing, doubtful = max(length // _FIRST_LOOK, finest), np.arange(size)
    while True:
        subset = draws[:, ::spacing] if doubtful.size == size else draws[:, ::spacing, doubtful]
        rhat, *sizes = statistics(subset, ["rhat", "ess_bulk", "ess_tail"], threads)
        ess = np.fmin(*sizes)
        fails = ~((rhat <= HIGHEST_RHAT) & (ess >= LOWEST_ESS))
        doubtful, rhat, ess = doubtful[fails], rhat[fails], ess[fails]
        if not doubtful.size:
            return []
        if spacing == finest:
            break
        spacing = max(spacing // 8, finest)

    def worst(badness: Floats, count: int | np.integer) -> str:
        name: str = labels()[doubtful[np.nanargmax(badness)]]
        return name + (f" (and {count - 1} more)" if count > 1 else "")

    doubts = []
    if count := np.count_nonzero(np.isnan(rhat)):
        doubts.append(
            f"{worst(np.isnan(rhat), count)} never moved or is not finite. Check the kernel's "
            "settings, and that the density is proper"
        )
    if count := np.count_nonzero(rhat > HIGHEST_RHAT):
        doubts.append(
            f"R-hat is {np.nanmax(rhat):.3f} for {worst(rhat, count)}, above {HIGHEST_RHAT}: the "
            "chains disagree. Run longer, or look for several modes"
        )
    if count := np.count_nonzero(ess < LOWEST_ESS):
        doubts.append(
            f"the effective sample size is {np.nanmin(ess):.0f} for {worst(-ess, count)}, below "
            f"{LOWEST_ESS}. Take more draws, or raise thin"
        )
    return doubts
