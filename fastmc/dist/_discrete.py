"""Families on the integers."""

from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, is_known, replace_where
from fastmc.dist._large import is_large, log_binomial, log_poisson, log_rising
from fastmc.dist._special import gammaln, look_up, row_starts, softplus, weighted
from fastmc.dist._tails import (
    Tabulated,
    beta_tail,
    gamma_tail,
    log_beta_tail,
    log_gamma_tail,
    search_count,
)
from fastmc.dist._variates import alias_tables

_MOST_TO_COMPARE = 4  # categories, up to which comparisons beat the alias method


def on_counts(k: Any, value: Any) -> Any:
    return replace_where((k < 0) | (np.floor(k) < k), -np.inf, value)


def count_fault(n: Any) -> Fault:
    return "n", "a count", (n < 0) | (np.floor(n) < n)


class _Trials(Distribution):
    """A chance of success, given as `p` or as `logits`."""

    _is_discrete = True
    _may_be_infinite = ("logits",)
    p: Any = None
    logits: Any = None

    def _set_chance(self, p: Any, logits: Any, **others: Any) -> None:
        if (p is None) == (logits is None):
            raise TypeError("give exactly one of p and logits")
        self._set(**others, **({"logits": logits} if p is None else {"p": p}))

    def _faults(self) -> list[Fault]:
        return [] if self.p is None else [("p", "from 0 to 1", (self.p < 0) | (self.p > 1))]

    def _chance(self) -> Any:
        return 1 / (1 + np.exp(-self.logits)) if self.p is None else self.p

    def _failure(self) -> Any:
        """Its chance where that is known more exactly than 1 - p, and otherwise None."""
        return 1 / (1 + np.exp(self.logits)) if self.p is None else None

    def _log_large_mass(self, successes: Any, failures: Any) -> Any:
        """The binomial log mass, for counts of any size."""
        other = self._failure() if self.p is None else 1 - self.p
        return log_binomial(successes, failures, self._chance(), other)

    def _log_sequence(self, successes: Any, failures: Any, is_short: bool) -> Any:
        if self.p is not None:
            log_success, log_failure = np.log(self.p), np.log1p(-self.p)
        elif is_known(self.logits):
            log_success, log_failure = -softplus(-self.logits), -softplus(self.logits)
        elif not is_short:
            return -successes * softplus(-self.logits) - failures * softplus(self.logits)
        else:  # cheaper on a tape, but not for infinite logits or very many trials
            return successes * self.logits - (successes + failures) * softplus(self.logits)
        return weighted(successes, log_success) + weighted(failures, log_failure)

    _quantile = search_count


class Bernoulli(_Trials):
    """1 with probability `p`, and otherwise 0.

    Args:
        p: The chance of a success.
        logits: The log odds of a success, in place of `p`.

    Raises:
        TypeError: Unless exactly one of `p` and `logits` is given.
    """

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits)

    def _logpdf(self, x: Any) -> Any:
        if self.p is None:
            value = -softplus((1 - 2 * x) * self.logits)
        else:
            value = np.log((1 - x) + (2 * x - 1) * self.p)
        return on_counts(x, replace_where(x > 1, -np.inf, value))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return (noise.uniform(shape) < self._chance()) * 1

    def _support(self) -> tuple[Any, Any]:
        return 0, 1

    def _tail(self, x: Any, upper: bool) -> Any:
        failure = self._failure() if self.p is None else 1 - self.p
        return (self._chance() if upper else failure) + np.zeros(x.shape)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        log_mass = self._log_sequence(np.float64(upper), np.float64(not upper), False)
        return log_mass + np.zeros(x.shape)


class Binomial(_Trials):
    """The successes in `n` trials.

    Args:
        n: The number of trials.
        p: The chance of a success.
        logits: The log odds of a success, in place of `p`.

    Raises:
        TypeError: Unless exactly one of `p` and `logits` is given.
    """

    n: Any

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, n=n)

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), count_fault(self.n)]

    def _logpdf(self, x: Any) -> Any:
        n, failures = self.n, self.n - x
        if is_large(n, x):
            value = self._log_large_mass(x, failures)
        else:
            top = (
                gammaln(n + 1) - gammaln(failures + 1)
                if is_known(n)
                else log_rising(failures + 1, x)
            )
            value = top - gammaln(x + 1) + self._log_sequence(x, failures, is_known(n))
        return on_counts(x, replace_where(x > n, -np.inf, value))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return noise.binomial(self.n, self._chance(), shape)

    def _support(self) -> tuple[Any, Any]:
        return 0, self.n

    def _tail(self, x: Any, upper: bool) -> Any:
        return beta_tail(x + 1, self.n - x, self._chance(), self._failure(), not upper)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return log_beta_tail(x + 1, self.n - x, self._chance(), self._failure(), not upper)


class NegativeBinomial(_Trials):
    """The failures before success number `n`, which need not be whole.

    Or give a `mean` and a `dispersion`, for a variance of mean + mean ** 2 / dispersion.

    Args:
        n: The number of successes, above 0.
        p: The chance of a success.
        logits: The log odds of a success, in place of `p`.
        mean: The mean, at least 0.
        dispersion: Above 0. The larger it is, the nearer the law is to Poisson's.

    Raises:
        TypeError: Unless it gets `n` with one of `p` and `logits`, or `mean` with `dispersion`.
    """

    n: Any
    mean: Any = None
    dispersion: Any

    def __init__(
        self,
        n: Any = None,
        p: Any = None,
        *,
        logits: Any = None,
        mean: Any = None,
        dispersion: Any = None,
    ) -> None:
        if n is not None and mean is None and dispersion is None:
            self._set_chance(p, logits, n=n)
            return
        if mean is None or dispersion is None or any(x is not None for x in (n, p, logits)):
            raise TypeError("give either n with p or logits, or mean and dispersion")
        self._set(mean=mean, dispersion=dispersion)
        with np.errstate(all="ignore"):
            self.n, self.logits = self.dispersion, np.log(self.dispersion) - np.log(self.mean)

    def _log_sequence(self, successes: Any, failures: Any, is_short: bool) -> Any:
        if self.mean is None:
            return super()._log_sequence(successes, failures, is_short)
        log_success = -np.log1p(self.mean / self.n)
        return successes * log_success + weighted(failures, log_success - self.logits)

    def _faults(self) -> list[Fault]:
        if self.mean is not None:
            return [
                ("mean", "non-negative", self.mean < 0),
                ("dispersion", "positive", self.n <= 0),
            ]
        impossible = [] if self.p is None else [("p", "positive", self.p == 0)]
        return [*super()._faults(), *impossible, ("n", "positive", self.n <= 0)]

    def _logpdf(self, x: Any) -> Any:
        n = self.n
        if is_large(n, x):
            return on_counts(x, self._log_large_mass(n, x) - np.log1p(x / n))
        ways = log_rising(n, x) - gammaln(x + 1)
        return on_counts(x, ways + self._log_sequence(n, x, is_known(n)))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        odds = np.exp(-self.logits) if self.p is None else (1 - self.p) / self.p
        return noise.poisson(noise.gamma(self.n, shape) * odds, shape)

    def _support(self) -> tuple[Any, Any]:
        return 0, np.inf

    def _tail(self, x: Any, upper: bool) -> Any:
        return beta_tail(self.n, x + 1, self._chance(), self._failure(), upper)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return log_beta_tail(self.n, x + 1, self._chance(), self._failure(), upper)


class Poisson(Distribution):
    """The Poisson distribution with mean `rate`, or exp(`log_rate`).

    Args:
        rate: The mean, at least 0.
        log_rate: Its logarithm, in its place.

    Raises:
        TypeError: Unless exactly one of the two is given.
    """

    _is_discrete = True
    _may_be_infinite = ("log_rate",)
    rate: Any
    log_rate: Any = None

    def __init__(self, rate: Any = None, *, log_rate: Any = None) -> None:
        if (rate is None) == (log_rate is None):
            raise TypeError("give exactly one of rate and log_rate")
        if log_rate is None:
            self._set(rate=rate)
            return
        self._set(log_rate=log_rate)
        with np.errstate(over="ignore"):
            self.rate = np.exp(self.log_rate)

    def _faults(self) -> list[Fault]:
        return [("rate", "non-negative", self.rate < 0)]

    def _logpdf(self, x: Any) -> Any:
        if is_large(x if is_known(x) else self.rate):
            return on_counts(x, log_poisson(x, self.rate))
        log_rate = np.log(self.rate) if self.log_rate is None else self.log_rate
        return on_counts(x, weighted(x, log_rate) - self.rate - gammaln(x + 1))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return noise.poisson(self.rate, shape)

    def _support(self) -> tuple[Any, Any]:
        return 0, np.inf

    def _tail(self, x: Any, upper: bool) -> Any:
        return gamma_tail(x + 1, self.rate, not upper)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        return log_gamma_tail(x + 1, self.rate, not upper)

    _quantile = search_count


class Categorical(_Trials, Tabulated):
    """An index into the last axis of `p` or `logits`, which need not be normalised.

    Args:
        p: Non-negative weights along the last axis, one for each category.
        logits: Their logarithms, in place of `p`.

    Raises:
        TypeError: Unless exactly one of `p` and `logits` is given.
        ValueError: If there is no last axis of categories.
    """

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits)
        if not self._given().ndim or not self._given().shape[-1]:
            raise ValueError(f"{self._names[0]} needs a last axis with one entry for each category")
        self._masks = tuple(mask.any(-1) for mask in self._masks)

    def _given(self) -> Any:
        return self.logits if self.p is None else self.p

    def _batch_shape(self) -> Shape:
        return tuple(self._given().shape[:-1])

    def _faults(self) -> list[Fault]:
        if self.p is None:
            top = np.max(self.logits, -1)
            return [("logits", "below inf, and not all -inf", ~np.isfinite(top))]
        lowest, total = np.min(self.p, -1), np.sum(self.p, -1)
        return [("p", "non-negative, and not all zero", (lowest < 0) | (total == 0))]

    def _validate(self) -> None:
        if self.p is None:
            checks.require("logits", self.logits, self.logits < np.inf, "below inf")
        else:
            checks.require("p", self.p, (self.p >= 0) & (self.p < np.inf), "finite, and 0 or more")
        ((name, quality, invalid),) = self._faults()
        if np.any(invalid):
            raise ValueError(f"{name} must be {quality}, got {self._given()}")

    def _weights(self) -> Any:
        if self.p is None:
            return np.exp(self.logits - np.max(self.logits, -1, keepdims=True))
        return self.p

    def _support(self) -> tuple[Any, Any]:
        return 0, self._given().shape[-1] - 1

    def _log_table(self) -> Any:
        return self._log_masses()

    def _log_masses(self) -> Any:
        log_total = np.log(np.sum(self._weights(), -1, keepdims=True))
        if self.p is None:
            return self.logits - np.max(self.logits, -1, keepdims=True) - log_total
        return np.log(self.p) - log_total

    def _logpdf(self, x: Any) -> Any:
        logs = self._log_masses()
        count = logs.shape[-1]
        if is_known(x) or is_known(logs):
            index = np.where((x >= 0) & (x < count), x, 0).astype(np.int64)
            value = replace_where(
                x != x, np.nan, look_up(logs.ravel(), index + row_starts(self._given()))
            )
        else:  # this runs across lanes, where a look-up would go lane by lane
            value = np.sum(np.where(np.expand_dims(x, -1) == np.arange(count), logs, 0.0), -1)
        return on_counts(x, replace_where(x >= count, -np.inf, value))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        weights = self._weights()
        if not is_known(weights) or weights.size <= _MOST_TO_COMPARE:
            running = np.cumsum(weights, -1)
            level = noise.uniform(shape) * running[..., -1]
            if weights.shape[-1] > _MOST_TO_COMPARE:
                return np.sum(running < np.expand_dims(level, -1), -1)
            return sum((running[..., k] < level) * 1 for k in range(weights.shape[-1]))
        chances, aliases = alias_tables(weights)
        category = (noise.uniform(shape) * weights.shape[-1]).astype(np.int64)
        position = category + row_starts(self._given())
        is_kept = noise.uniform(shape) < look_up(chances, position)
        return np.where(is_kept, category, look_up(aliases, position))
