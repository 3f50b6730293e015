"""Resampling on its own."""

from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Integers, Seed
from fastmc.smc._resampling.schemes import METHODS, draw_indices

_SURELY_FITS = 2**24


def resample(
    weights: ArrayLike,
    method: str = "systematic",
    size: int | None = None,
    log: bool = False,
    *,
    rng: Seed = None,
) -> Integers:
    """Draws indices, so that i appears `size * weights[i] / sum(weights)` times on average.

    Args:
        weights: A vector of non-negative weights, which need not sum to one.
        method: "systematic", "stratified", "multinomial" or "residual".
        size: The number of indices; by default that of the weights.
        log: Whether the weights are logarithms.
        rng: A seed or a NumPy generator.

    Returns:
        The indices, sorted.

    Raises:
        ValueError: If a weight is negative or not finite, or all are zero.
    """
    array = checks.floats("weights", weights)
    if array.ndim != 1:
        raise ValueError(f"weights must be a vector, got shape {array.shape}")
    scheme = METHODS.index(checks.choice("method", method, METHODS))
    size = len(array) if size is None else checks.count("size", size, 0)
    if size > _SURELY_FITS:
        checks.fits_in_memory("the indices", 8 * size, "ask for a smaller size")
    if log not in (True, False):
        raise TypeError(f"log must be True or False, got {log!r}")
    return draw_indices(array, size, scheme, log, draw_key(rng))
