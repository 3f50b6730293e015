"""Special functions that leave SciPy unimported where they can, since it takes long to load."""

import math
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.dist._base import Noise, is_known, surely


def gammaln(x: Any) -> Any:
    if isinstance(x, float) and 0 < x < 1e300:
        return math.lgamma(x)
    import scipy.special

    return scipy.special.gammaln(x)


def special(name: str) -> Any:
    import scipy.special

    return getattr(scipy.special, name)


def log_ndtr(x: Any) -> Any:
    return special("log_ndtr")(x)


def weighted(weight: Any, logarithm: Any) -> Any:
    """weight * logarithm, where a zero weight wins over an infinite logarithm."""
    if surely(weight != 0):
        return weight * logarithm
    return weight * np.where((weight == 0) & np.isinf(logarithm), 0.0, logarithm)


def softplus(x: Any) -> Any:
    return np.logaddexp(x, 0.0)


def log_gamma_draw(noise: Noise, concentration: Any, shape: Shape) -> Any:
    """The logarithm of a gamma draw, which stays finite where a tiny draw would underflow."""
    boosted = noise.gamma(concentration + 1, shape)
    return np.log(boosted) - noise.exponential(shape) / concentration


def solve_lower(lower: Any, b: Any) -> Any:
    """For a traced triangular matrix, with which the tracer needs no factorisation."""
    return lower.__array_function__(solve_lower, (), (lower, b), {})


def row_starts(table: Any) -> Any:
    """Where each row along the last axis begins in the flattened table."""
    return np.arange(math.prod(table.shape[:-1])).reshape(table.shape[:-1]) * table.shape[-1]


def look_up(table: Any, position: Any) -> Any:
    """`table[position]` for a flat table, also where only the position is traced."""
    if is_known(position):
        return table[position]
    return position.__array_function__(np.take, (), (table, position), {})


def cholesky_or_nan(x: Any) -> Any:
    """With NaN for each matrix that is not positive definite, as on a tape."""
    if not is_known(x):
        return np.linalg.cholesky(x)
    try:
        return np.linalg.cholesky(x)
    except np.linalg.LinAlgError:
        return np.stack([cholesky_or_nan(part) for part in x]) if x.ndim > 2 else np.full_like(x, np.nan)
