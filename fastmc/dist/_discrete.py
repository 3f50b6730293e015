"""Families on the integers."""

from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, replace_where
from fastmc.dist._special import gammaln, softplus, weighted


def _on_counts(k: Any, value: Any) -> Any:
    return replace_where((k < 0) | (np.floor(k) < k), -np.inf, value)


class _Trials(Distribution):
    """A chance of success, given as `p` or as `logits`."""

    _is_discrete = True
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

    def _log_sequence(self, successes: Any, trials: Any) -> Any:
        if self.p is None:
            return successes * self.logits - trials * softplus(self.logits)
        return weighted(successes, np.log(self.p)) + weighted(trials - successes, np.log1p(-self.p))


class Bernoulli(_Trials):
    """1 with probability `p`, and otherwise 0."""

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits)

    def _logpdf(self, x: Any) -> Any:
        if self.p is None:
            value = -softplus((1 - 2 * x) * self.logits)
        else:
            value = np.log((1 - x) + (2 * x - 1) * self.p)
        return _on_counts(x, replace_where(x > 1, -np.inf, value))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return (noise.uniform(shape) < self._chance()) * 1


class Binomial(_Trials):
    """The successes in `n` trials."""

    n: Any

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, n=n)

    def _faults(self) -> list[Fault]:
        return [*super()._faults(), ("n", "a count", (self.n < 0) | (np.floor(self.n) < self.n))]

    def _logpdf(self, x: Any) -> Any:
        ways = gammaln(self.n + 1) - gammaln(x + 1) - gammaln(self.n - x + 1)
        return _on_counts(x, replace_where(x > self.n, -np.inf, ways + self._log_sequence(x, self.n)))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return noise.binomial(self.n, self._chance(), shape)


class NegativeBinomial(_Trials):
    """The failures before success number `n`, which need not be whole."""

    n: Any

    def __init__(self, n: Any, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits, n=n)

    def _faults(self) -> list[Fault]:
        impossible = [] if self.p is None else [("p", "positive", self.p == 0)]
        return [*super()._faults(), *impossible, ("n", "positive", self.n <= 0)]

    def _logpdf(self, x: Any) -> Any:
        ways = gammaln(self.n + x) - gammaln(x + 1) - gammaln(self.n)
        if self.p is None:
            return _on_counts(x, ways + self._log_sequence(self.n, self.n + x))
        return _on_counts(x, ways + self.n * np.log(self.p) + weighted(x, np.log1p(-self.p)))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        odds = np.exp(-self.logits) if self.p is None else (1 - self.p) / self.p
        return noise.poisson(noise.gamma(self.n, shape) * odds, shape)


class Poisson(Distribution):
    """The Poisson distribution with mean `rate`."""

    _is_discrete = True
    rate: Any

    def __init__(self, rate: Any) -> None:
        self._set(rate=rate)

    def _faults(self) -> list[Fault]:
        return [("rate", "non-negative", self.rate < 0)]

    def _logpdf(self, x: Any) -> Any:
        return _on_counts(x, weighted(x, np.log(self.rate)) - self.rate - gammaln(x + 1))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return noise.poisson(self.rate, shape)


class Categorical(_Trials):
    """An index into the last axis of `p` or `logits`, which need not be normalised."""

    def __init__(self, p: Any = None, *, logits: Any = None) -> None:
        self._set_chance(p, logits)
        if not self._given().ndim or not self._given().shape[-1]:
            raise ValueError(f"{self._names[0]} needs a last axis with one entry for each category")

    def _given(self) -> Any:
        return self.logits if self.p is None else self.p

    def _batch_shape(self) -> Shape:
        return tuple(self._given().shape[:-1])

    def _faults(self) -> list[Fault]:
        return []

    def _validate(self) -> None:
        super()._validate()
        with np.errstate(all="ignore"):
            weights = self._weights()
        if not (np.all(weights >= 0) and np.all(np.isfinite(1 / np.maximum(weights.sum(-1), 0)))):
            raise ValueError(f"{self._names[0]} must give non-negative weights, not all of them zero")

    def _weights(self) -> Any:
        if self.p is None:
            return np.exp(self.logits - np.max(self.logits, -1, keepdims=True))
        return self.p

    def _logpdf(self, x: Any) -> Any:
        weights = self._weights()
        count, total = weights.shape[-1], np.log(np.sum(weights, -1))
        if self.p is None:
            logs = self.logits - np.max(self.logits, -1, keepdims=True)
        else:
            logs = np.log(self.p)
        value = np.sum(np.where(np.expand_dims(x, -1) == np.arange(count), logs, 0.0), -1) - total
        return _on_counts(x, replace_where(x >= count, -np.inf, value))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        running = np.cumsum(self._weights(), -1)
        level = noise.uniform(shape) * running[..., -1]
        return np.sum(running < np.expand_dims(level, -1), -1)
