"""Special functions that leave SciPy unimported where they can, since it takes long to load."""

import math
from typing import Any

import numpy as np


def gammaln(x: Any) -> Any:
    if isinstance(x, float) and 0 < x < 1e300:
        return math.lgamma(x)
    import scipy.special

    return scipy.special.gammaln(x)


def log_ndtr(x: Any) -> Any:
    import scipy.special

    return scipy.special.log_ndtr(x)


def betaln(a: Any, b: Any) -> Any:
    return gammaln(a) + gammaln(b) - gammaln(a + b)


def weighted(weight: Any, logarithm: Any) -> Any:
    """weight * logarithm, where a zero weight wins over an infinite logarithm."""
    if isinstance(weight, np.ndarray | np.generic) and np.all(weight != 0):
        return weight * logarithm
    return weight * np.where((weight == 0) & np.isinf(logarithm), 0.0, logarithm)


def softplus(x: Any) -> Any:
    return np.logaddexp(x, 0.0)
