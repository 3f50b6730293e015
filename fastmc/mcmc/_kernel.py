"""The base of the kernels as users see them: settings only, with no state of any run."""

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats
from fastmc.mcmc._stepper import Stepper
from fastmc.model._density import Density


class Kernel:
    """A Markov transition. A setting that is given is not adapted."""

    _needs_value = True
    _needs_gradient = False

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None and k[0] != "_")
        return f"{type(self).__name__}({', '.join(given)})"

    def _bounds_by_guards(self) -> bool:
        """Whether guards in the code may become constraints, which changes the coordinates."""
        return False

    def _default_warmup(self, size: int) -> int:
        return 1000

    def _stepper(self, density: Density, stream: Stream) -> Stepper:
        raise NotImplementedError


def spread_setting(name: str, value: ArrayLike) -> Floats:
    """Positive numbers, or a symmetric positive definite matrix, as a copy."""
    array = checks.finite(name, value).copy()
    if array.ndim < 2:
        checks.require(name, array, array > 0, "positive")
        return array
    if array.shape != (len(array),) * 2:
        raise ValueError(f"{name} must be a vector or a square matrix, got shape {array.shape}")
    scales = np.sqrt(np.abs(np.outer(array.diagonal(), array.diagonal())))
    checks.require(name, array, np.abs(array - array.T) <= 1e-8 * scales, "symmetric")
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        raise ValueError(f"{name} must be positive definite") from None
    return array


def factor_of(name: str, variance: Floats, size: int) -> Floats:
    """Standard deviations, or the Cholesky factor of a matrix, for `size` free coordinates."""
    if variance.ndim and len(variance) != size:
        raise ValueError(
            f"{name} has shape {variance.shape}, but there are {size} free coordinates"
        )
    if variance.ndim == 2:
        return np.ascontiguousarray(np.linalg.cholesky(variance))
    return np.sqrt(np.broadcast_to(variance, size))
