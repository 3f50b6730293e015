"""Families on an interval."""

from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, replace_where, rescale, surely
from fastmc.dist._composite import Restricted
from fastmc.dist._large import betaln, by_size, is_small, log_binomial
from fastmc.dist._real import Normal
from fastmc.dist._special import log_gamma_draw, log_ndtr, special, weighted
from fastmc.dist._tails import beta_tail, log_beta_tail

_LEAST_LOG_TAIL = -600.0  # below this, quantiles need logarithms of probabilities
_NARROW = 1e-3  # a width, in units of the normal density's own scale of change


class _Interval(Distribution):
    _reaches_ends = True
    low: Any
    high: Any

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), ("high", "above low", self.high <= self.low)]

    def _inside(self, x: Any, value: Any) -> Any:
        return replace_where((x < self.low) | (x > self.high), -np.inf, value)

    def _support(self) -> tuple[Any, Any]:
        return self.low, self.high


class Uniform(_Interval):
    """The uniform distribution from `low` to `high`.

    Args:
        low: The lower end.
        high: The upper end, above `low`.
    """

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self._set(low=low, high=high)

    def _logpdf(self, x: Any) -> Any:
        return self._inside(x, np.where(x != x, np.nan, -np.log(self.high - self.low)))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return rescale(noise.uniform(shape), self.high - self.low, self.low)

    def _tail(self, x: Any, upper: bool) -> Any:
        return (self.high - x if upper else x - self.low) / (self.high - self.low)

    def _quantile(self, q: Any, upper: bool) -> Any:
        offset = q * (self.high - self.low)
        if upper:
            return np.maximum(self.high - offset, self.low)
        return np.minimum(self.low + offset, self.high)


class LogUniform(_Interval):
    """A variable from `low` to `high` whose logarithm is uniform.

    Args:
        low: The lower end, above 0.
        high: The upper end, above `low`.
    """

    _positive = ("low",)

    def __init__(self, low: Any, high: Any) -> None:
        self._set(low=low, high=high)

    def _logpdf(self, x: Any) -> Any:
        return self._inside(x, -np.log(x) - np.log(np.log(self.high) - np.log(self.low)))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        logs = Uniform(np.log(self.low), np.log(self.high))._draw(noise, shape)
        return np.clip(np.exp(logs), self.low, self.high)

    def _tail(self, x: Any, upper: bool) -> Any:
        low, high = (x, self.high) if upper else (self.low, x)
        part = np.where(high < 2 * low, np.log1p((high - low) / low), np.log(high) - np.log(low))
        return part / (np.log(self.high) - np.log(self.low))

    def _quantile(self, q: Any, upper: bool) -> Any:
        first, last = np.log(self.low), np.log(self.high)
        value = np.exp(last - q * (last - first) if upper else first + q * (last - first))
        return np.clip(value, self.low, self.high)


class Beta(Distribution):
    """The beta distribution with mean a / (a + b).

    Args:
        a: The shape that pulls towards 1, above 0.
        b: The shape that pulls towards 0, above 0.
    """

    _positive = ("a", "b")
    a: Any
    b: Any

    def __init__(self, a: Any, b: Any) -> None:
        self._set(a=a, b=b)

    def _logpdf(self, x: Any) -> Any:
        a, b = self.a, self.b

        def usual() -> Any:
            return weighted(a - 1, np.log(x)) + weighted(b - 1, np.log1p(-x)) - betaln(a, b)

        def large() -> Any:
            return log_binomial(a - 1, b - 1, x, 1 - x) + np.log(a + b - 1)

        value = usual() if is_small(a) or is_small(b) else by_size(np.minimum(a, b), large, usual)
        return replace_where((x < 0) | (x > 1), -np.inf, value)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        if surely((self.a >= 0.5) & (self.b >= 0.5)):
            part = noise.gamma(self.a, shape)
            return part / (part + noise.gamma(self.b, shape))
        log_odds = log_gamma_draw(noise, self.a, shape) - log_gamma_draw(noise, self.b, shape)
        return 1 / (1 + np.exp(-log_odds))

    def _support(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _tail(self, x: Any, upper: bool) -> Any:
        return beta_tail(self.a, self.b, x, None, upper)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return log_beta_tail(self.a, self.b, x, None, upper)

    def _quantile(self, q: Any, upper: bool) -> Any:
        return special("betainccinv" if upper else "betaincinv")(self.a, self.b, q)


class TruncatedNormal(_Interval):
    """`Normal(loc, scale)` limited to the values from `low` to `high`.

    Args:
        loc: The mean before truncation.
        scale: The standard deviation before truncation, above 0.
        low: The lower end. Unlike SciPy's, the ends are not standardised.
        high: The upper end, above `low`.
    """

    _positive = ("scale",)
    _may_be_infinite = ("low", "high")
    loc: Any
    scale: Any

    def __init__(
        self, loc: Any = 0.0, scale: Any = 1.0, low: Any = -np.inf, high: Any = np.inf
    ) -> None:
        self._set(loc=loc, scale=scale, low=low, high=high)

    def _mirrored_ends(self) -> tuple[Any, Any, Any]:
        """A sign that mirrors the interval to the left, and the log CDF at both ends there."""

        def standardised(end: Any) -> Any:
            if surely(np.isinf(end)):
                return end
            return np.where(np.isinf(end), end, (end - self.loc) / self.scale)

        def log_cdf(z: Any) -> Any:  # the selection keeps an infinite end out of the gradient
            return np.where(np.isinf(z), np.minimum(z, 0.0), log_ndtr(z))

        low, high = standardised(self.low), standardised(self.high)
        mirrored = low > 0
        left, right = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
        return np.where(mirrored, -1.0, 1.0), log_cdf(left), log_cdf(right)

    def _logpdf(self, x: Any) -> Any:
        _, left, right = self._mirrored_ends()
        log_mass = right + np.log(-np.expm1(left - right))
        if not surely(np.isinf(self.low)) and not surely(np.isinf(self.high)):
            # Over a narrow interval the two tails cancel, and the midpoint rule is exact.
            width = (self.high - self.low) / self.scale
            middle = ((self.high + self.low) / 2 - self.loc) / self.scale
            bend = width * width * (middle * middle - 1) / 24
            midpoint = np.log(width) + Normal()._standard_logpdf(middle) + bend
            log_mass = np.where(width * (1 + np.abs(middle)) < _NARROW, midpoint, log_mass)
        return self._inside(x, Normal(self.loc, self.scale)._logpdf(x) - log_mass)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        from scipy.special import ndtri_exp

        sign, left, right = self._mirrored_ends()
        z = ndtri_exp(right + np.log1p(noise.uniform(shape) * np.expm1(left - right)))
        return np.clip(self.loc + self.scale * sign * z, self.low, self.high)

    def _restricted(self) -> Restricted:
        return Restricted(Normal(self.loc, self.scale), self.low, self.high)

    def _tail(self, x: Any, upper: bool) -> Any:
        return self._restricted()._tail(x, upper)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return self._restricted()._log_tail(x, upper)

    def _quantile(self, q: Any, upper: bool) -> Any:
        """One quantile of the whole normal, from whichever of its tails is the smaller there."""
        sign, left, right = self._mirrored_ends()
        is_flipped = (sign < 0) != upper
        before, after = np.where(is_flipped, 1 - q, q), np.where(is_flipped, q, 1 - q)
        share = -np.expm1(left - right)  # of the CDF at the right end, that lies inside
        below = np.exp(left - right) + before * share  # the CDF, in the same unit
        above = -np.expm1(right) + after * (share * np.exp(right))
        is_right = above < 0.5
        if surely(right > _LEAST_LOG_TAIL):
            z = special("ndtri")(np.where(is_right, above, below * np.exp(right)))
        else:
            z = special("ndtri_exp")(np.where(is_right, np.log(above), np.log(below) + right))
        return np.clip(
            self.loc + self.scale * sign * np.where(is_right, -z, z), self.low, self.high
        )
