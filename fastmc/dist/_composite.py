"""Distributions that are made of others: mixed, or limited to an interval."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, as_array, choose, is_known, replace_where
from fastmc.dist._discrete import Categorical
from fastmc.dist._tails import LOG_HALF, log_between, log_complement, search_quantile

_LEAST_LOG_MASS = -600.0  # below this, the probabilities of its quantiles may underflow


class _Composite(Distribution):
    def _log_share(self, x: Any, upper: bool) -> Any:
        """The log of a tail, which need keep its digits only where that is small."""
        raise NotImplementedError

    def _tail(self, x: Any, upper: bool) -> Any:
        return np.exp(self._log_share(x, upper))

    def _log_tail(self, x: Any, upper: bool) -> Any:
        share = self._log_share(x, upper)
        return choose(
            share > LOG_HALF, lambda: log_complement(self._log_share(x, not upper)), lambda: share
        )


class Mixed(_Composite):
    """One of the `components`, chosen by the last axis of `weights`."""

    def __init__(self, components: Iterable[Distribution], weights: Any = None) -> None:
        self.components = tuple(components)
        if len({(each._event_shape(), each._is_discrete) for each in self.components}) != 1:
            raise ValueError(
                "components must be one or more distributions of the same kind of value (discrete "
                f"or continuous, and of one length), got {list(self.components)}"
            )
        count, first = len(self.components), self.components[0]
        self.weights = np.ones(count) if weights is None else as_array("weights", weights)
        if self.weights.shape[-1:] != (count,):
            raise ValueError(f"weights has shape {self.weights.shape}, for {count} components")
        self._choice = Categorical(self.weights)
        self._event_ndim, self._is_discrete = first._event_ndim, first._is_discrete

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, weights={self.weights!r})"

    def _batch_shape(self) -> Shape:
        parts = (self._choice, *self.components)
        return np.broadcast_shapes(*(each._batch_shape() for each in parts))

    def _event_shape(self) -> Shape:
        return self.components[0]._event_shape()

    def _faults(self) -> list[Fault]:
        return self._choice._faults()

    def _validate(self) -> None:
        if not np.isfinite(self.weights).all() or np.any(self._faults()[0][2]):
            raise ValueError(
                f"weights must be finite, non-negative and not all zero, got {self.weights}"
            )
        for component in self.components:
            component._validate()

    def _logpdf(self, x: Any) -> Any:
        shares = self._choice._log_masses()
        terms = (shares[..., k] + each.logpdf(x) for k, each in enumerate(self.components))
        return functools.reduce(np.logaddexp, terms)

    def _support(self) -> tuple[Any, Any]:
        lows, highs = zip(*(each._support() for each in self.components), strict=True)
        return functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)

    def _log_share(self, x: Any, upper: bool) -> Any:
        shares, parts = self._choice._log_masses(), enumerate(self.components)
        terms = (shares[..., k] + each._probability(x, upper, True) for k, each in parts)
        return functools.reduce(np.logaddexp, terms)

    _quantile = search_quantile

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        choice = self._choice._draw(noise, shape)
        if is_known(choice) and not self._batch_shape():
            draws = np.empty(shape + self._event_shape())
            for k, component in enumerate(self.components):
                if count := int(np.count_nonzero(chosen := choice == k)):
                    draws[chosen] = component._draw(noise, (count,))
            return draws
        choice = np.reshape(choice, shape + (1,) * self._event_ndim)
        draws = self.components[0]._draw(noise, shape)
        for k, component in enumerate(self.components[1:], 1):
            draws = np.where(choice == k, component._draw(noise, shape), draws)
        return draws


class Restricted(_Composite):
    """`base`, given that it lies from `low` to `high`."""

    _may_be_infinite = ("low", "high")
    low: Any
    high: Any

    def __init__(self, base: Distribution, low: Any, high: Any) -> None:
        if base._event_ndim:
            raise ValueError(f"distribution must be of one variable, got {base!r}")
        self.distribution, self._is_discrete = base, base._is_discrete
        self._masks = base._masks
        self._set(low=low, high=high)

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({self.distribution!r}, ", 1)

    def _batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.distribution._batch_shape(), super()._batch_shape())

    def _validate(self) -> None:
        self.distribution._validate()
        super()._validate()

    def _faults(self) -> list[Fault]:
        with np.errstate(all="ignore"):
            is_empty = ~(self._log_mass() > -np.inf) | (self.high < self.low)
        return [("high", "above low, with some probability between them", is_empty)]

    def _before(self) -> Any:
        """The greatest value that is left out below."""
        return np.ceil(self.low) - 1 if self._is_discrete else self.low

    def _support(self) -> tuple[Any, Any]:
        low, high = self.distribution._support()
        if self._is_discrete:
            return np.maximum(low, np.ceil(self.low)), np.minimum(high, np.floor(self.high))
        return np.maximum(low, self.low), np.minimum(high, self.high)

    def _log_mass(self) -> Any:
        return log_between(self.distribution, self._before(), self.high)

    def _logpdf(self, x: Any) -> Any:
        value = self.distribution.logpdf(x) - self._log_mass()
        return replace_where((x < self.low) | (x > self.high), -np.inf, value)

    def _log_share(self, x: Any, upper: bool) -> Any:
        ends = (x, self.high) if upper else (self._before(), x)
        return log_between(self.distribution, *ends) - self._log_mass()

    def _quantile(self, q: Any, upper: bool) -> Any:
        base, log_mass = self.distribution, self._log_mass()
        is_remote = log_mass < _LEAST_LOG_MASS
        if self._is_discrete or (is_known(is_remote) and np.any(is_remote)):
            return search_quantile(self, q, upper)
        mass = np.exp(log_mass)
        below = base._probability(self.low, False, False) + (1 - q if upper else q) * mass
        above = base._probability(self.high, True, False) + (q if upper else 1 - q) * mass
        value = choose(
            above < below, lambda: base._inverse(above, True), lambda: base._inverse(below, False)
        )
        return replace_where(is_remote, np.nan, np.clip(value, self.low, self.high))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        draws = self._quantile(noise.uniform(shape), False)
        return draws.astype(np.int64) if self._is_discrete and not is_known(draws) else draws
