"""Mixtures and truncations of our distributions or SciPy's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastmc.dist._composite import Mixed, Restricted
from fastmc.dist._scipy import as_distribution


class Mixture(Mixed):
    """One of the `components`, chosen by the last axis of `weights`, which are equal by default.

    Args:
        components: Distributions of one kind of value: discrete or continuous, and of one shape.
        weights: Non-negative numbers, which need not sum to one.

    Raises:
        TypeError: If `components` is not a list of distributions.
        ValueError: If their kinds differ, or `weights` has another length.
    """

    def __init__(self, components: Iterable[Any], weights: Any = None) -> None:
        if not isinstance(components, Iterable):
            raise TypeError(f"components must be a list of distributions, got {components!r}")
        super().__init__([as_distribution("each component", each) for each in components], weights)


class Truncated(Restricted):
    """A `distribution` of one variable, given that it lies from `low` to `high`, both included.

    Args:
        distribution: One from `fm.dist` or `scipy.stats`.
        low: The least value.
        high: The greatest value.

    Raises:
        ValueError: If `distribution` is of several variables.
    """

    def __init__(self, distribution: Any, low: Any = -np.inf, high: Any = np.inf) -> None:
        super().__init__(as_distribution("distribution", distribution), low, high)
