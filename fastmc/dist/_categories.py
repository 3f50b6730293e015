"""Ordered categories, and counts of categories."""

from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, replace_where
from fastmc.dist._discrete import Categorical, count_fault, on_counts
from fastmc.dist._multivariate import Vector
from fastmc.dist._real import Logistic
from fastmc.dist._special import gammaln, look_up, row_starts, softplus, weighted
from fastmc.dist._tails import log_complement, search_count


class OrderedLogistic(Distribution):
    """How many of the `cutpoints` lie below a logistic variable around `loc`.

    The cutpoints rise along their last axis, so that k of them give categories from 0 to k.

    Args:
        loc: The location of the logistic variable, such as a linear predictor.
        cutpoints: The borders between the categories.

    Raises:
        ValueError: If `cutpoints` has no last axis, or an empty one.
    """

    _is_discrete = True
    loc: Any
    cutpoints: Any

    def __init__(self, loc: Any, cutpoints: Any) -> None:
        self._set(loc=loc)
        masks = self._masks
        self._set(cutpoints=cutpoints)
        self._names = ("loc", "cutpoints")
        if not self.cutpoints.ndim or not self.cutpoints.shape[-1]:
            raise ValueError("cutpoints needs a last axis with one entry or more")
        self._masks = (*masks, *(mask.any(-1) for mask in self._masks[len(masks) :]))

    def _batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.loc.shape, self.cutpoints.shape[:-1])

    def _faults(self) -> list[Fault]:
        if self.cutpoints.shape[-1] == 1:
            return []
        falls = np.any(self.cutpoints[..., 1:] < self.cutpoints[..., :-1], -1)
        return [("cutpoints", "in rising order", falls)]

    def _validate(self) -> None:
        self._batch_shape()
        for name in self._names:
            checks.require(name, getattr(self, name), np.isfinite(getattr(self, name)), "finite")
        if any(np.any(falls) for _, _, falls in self._faults()):
            raise ValueError(f"cutpoints must be in rising order, got {self.cutpoints}")

    def _support(self) -> tuple[Any, Any]:
        return 0, self.cutpoints.shape[-1]

    def _entry(self, table: Any, k: Any) -> Any:
        """Of the last axis; the first one for any k that is out of range."""
        index = np.where((k >= 0) & (k < table.shape[-1]), k, 0).astype(np.int64)
        return look_up(table.ravel(), index + row_starts(table))

    def _logpdf(self, x: Any) -> Any:
        """A difference of two logistic CDFs is the product of these three factors."""
        cuts, count = self.cutpoints, self.cutpoints.shape[-1]
        value = -np.where(x >= count, 0.0, softplus(self.loc - self._entry(cuts, x)))
        value = value - np.where(x <= 0, 0.0, softplus(self._entry(cuts, x - 1) - self.loc))
        if count > 1:
            gap = self._entry(log_complement(cuts[..., :-1] - cuts[..., 1:]), x - 1)
            value = value + np.where((x > 0) & (x < count), gap, 0.0)
        return on_counts(x, replace_where(x > count, -np.inf, replace_where(x != x, np.nan, value)))

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return Logistic(self.loc)._log_tail(self._entry(self.cutpoints, x), upper)

    _quantile = search_count

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return np.sum(self.cutpoints < Logistic(self.loc)._draw(noise, shape)[..., None], -1)


class Multinomial(Vector):
    """How often each category of `Categorical(p)` comes up in `n` trials.

    Args:
        n: The number of trials.
        p: Non-negative weights along the last axis, one for each category.
        logits: Their logarithms, in place of `p`.

    Raises:
        TypeError: Unless exactly one of `p` and `logits` is given.
        ValueError: If there is no last axis of categories.
    """

    _is_discrete = True
    n: Any

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        self._choice = Categorical(p, logits=logits)
        self._set(n=n, **{self._choice._names[0]: self._choice._given()})

    def _batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.n.shape, self._choice._batch_shape())

    def _event_shape(self) -> Shape:
        return tuple(self._choice._given().shape[-1:])

    def _faults(self) -> list[Fault]:
        return [count_fault(self.n), *self._choice._faults()]

    def _validate(self) -> None:
        self._batch_shape()
        self._choice._validate()
        checks.require("n", self.n, np.isfinite(self.n) & ~count_fault(self.n)[2], "a count")

    def _logpdf(self, x: Any) -> Any:
        self._check_length(x)
        terms = on_counts(x, weighted(x, self._choice._log_masses()) - gammaln(x + 1))
        value = gammaln(self.n + 1) + np.sum(terms, -1)
        return replace_where(np.abs(np.sum(x, -1) - self.n) > 0, -np.inf, value)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        """Each count is binomial, given those before it."""
        weights = self._choice._weights()
        remaining = np.cumsum(weights[..., ::-1], -1)[..., ::-1]
        shares = np.where(weights < remaining, weights / remaining, 1.0)
        left, counts = self.n + np.zeros(shape), []
        for k in range(weights.shape[-1] - 1):
            counts.append(noise.binomial(left, shares[..., k], shape))
            left = left - counts[-1]
        return np.stack([*counts, left], -1)
