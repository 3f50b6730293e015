"""Tail probabilities that keep their digits, and searches for their inverses.

Throughout, `upper` selects P(X > x) in place of P(X <= x).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Noise, choose, is_known, replace_where, surely
from fastmc.dist._large import betaln
from fastmc.dist._special import gammaln, look_up, row_starts, special

LOG_HALF = -math.log(2)
TINY = 1e-280  # below this a tail is about to underflow, and its expansions converge at once
DEPTH = 4  # terms of such an expansion
DECAY = 38.0  # in the logarithm of an integrand, beyond which the rest does not count
_NODES = 32
_LOG_SMALLEST, _LOG_LARGEST = -745.0, 709.0
_HALVINGS = 54  # of the range of logarithms between those two
_COUNT_BITS = 53


def log_complement(log_p: Any) -> Any:
    """log(1 - p)."""
    return np.where(log_p > LOG_HALF, np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def _log_of_tail(tail: Callable[[bool], Any], upper: bool, far: Callable[[], Any]) -> Any:
    value = tail(upper)
    near = choose(value > 0.5, lambda: np.log1p(-tail(not upper)), lambda: np.log(value))
    return choose(value < TINY, far, lambda: near)


def gamma_tail(a: Any, x: Any, upper: bool) -> Any:
    return special("gammaincc" if upper else "gammainc")(a, x)


def gamma_quantile(a: Any, q: Any, upper: bool) -> Any:
    return special("gammainccinv" if upper else "gammaincinv")(a, q)


def log_gamma_tail(a: Any, x: Any, upper: bool) -> Any:
    def continued_fraction() -> Any:
        rest = 0.0
        for k in range(DEPTH, 0, -1):
            if upper:
                rest = k * (k - a) / (x - a + (2 * k + 1) - rest)
            else:
                rest = (a + (k - 1)) * x / (a + (2 * k - 1) + k * x / (a + 2 * k - rest))
        return a * np.log(x) - x - gammaln(a) - np.log((x - a + 1 if upper else a) - rest)

    return _log_of_tail(functools.partial(gamma_tail, a, x), upper, continued_fraction)


def beta_tail(a: Any, b: Any, x: Any, rest: Any, upper: bool) -> Any:
    """`rest` is 1 - x where that is known more exactly than x, and otherwise None."""
    plain, mirrored = (special("betaincc" if side else "betainc") for side in (upper, not upper))
    if rest is None:
        return plain(a, b, x)
    return choose(rest < 1e-3, lambda: mirrored(b, a, rest), lambda: plain(a, b, x))


def log_beta_tail(a: Any, b: Any, x: Any, rest: Any, upper: bool) -> Any:
    def continued_fraction() -> Any:
        log_rest = np.log1p(-x) if rest is None else np.log(rest)
        p, q, z = (b, a, 1 - x if rest is None else rest) if upper else (a, b, x)
        value = 1.0
        for m in range(DEPTH, -1, -1):
            value = 1 - (p + m) * (p + q + m) / ((p + 2 * m) * (p + (2 * m + 1))) * z / value
            if m:
                value = 1 + m * (q - m) / ((p + (2 * m - 1)) * (p + 2 * m)) * z / value
        return a * np.log(x) + b * log_rest - betaln(a, b) - np.log(p * value)

    return _log_of_tail(functools.partial(beta_tail, a, b, x, rest), upper, continued_fraction)


@functools.cache
def _quadrature() -> tuple[Any, Any]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


def log_integral(log_f: Callable[..., Any], start: Any, length: Any, *parameters: Any) -> Any:
    """Of a smooth f(t, *parameters) that falls by about `DECAY` from `start` over that length."""
    nodes, weights = _quadrature()
    top = log_f(start, *parameters)
    first, span, level, *others = (np.expand_dims(x, -1) for x in (start, length, top, *parameters))
    ratios = np.exp(log_f(first + span * nodes, *others) - level)
    return np.where(top == -np.inf, -np.inf, top + np.log(np.sum(ratios * weights, -1) * length))


def log_between(law: Distribution, low: Any, high: Any) -> Any:
    """log P(low < X <= high), from the tail in which the two ends cancel less."""

    def through(inner: Any, outer: Any, upper: bool) -> Any:
        whole = law._probability(inner, upper, True)
        part = log_complement(law._probability(outer, upper, True) - whole)
        return np.where(whole == -np.inf, -np.inf, whole + part)

    if surely(high == np.inf):
        return law._probability(low, True, True)
    if surely(low == -np.inf):
        return law._probability(high, False, True)
    is_right = law._probability(low, False, True) > LOG_HALF
    return choose(is_right, lambda: through(low, high, True), lambda: through(high, low, False))


def search_quantile(law: Distribution, q: Any, upper: bool) -> Any:
    """By bisection of a signed logarithm, in a fixed number of steps, so that it traces.

    A last step of Newton's method gives the result its derivatives.
    """
    if law._is_discrete:
        return search_count(law, q, upper)

    def point(t: Any) -> Any:
        return np.sign(t) * np.exp(np.abs(t) + _LOG_SMALLEST)

    target, sign = np.log(q), -1 if upper else 1
    t: Any = np.float64(0)
    step = (_LOG_LARGEST - _LOG_SMALLEST) / 2
    for _ in range(_HALVINGS):
        is_short = sign * law._probability(point(t), upper, True) < sign * target
        t, step = t + np.where(is_short, step, -step), step / 2
    x = point(t)
    level = law._probability(x, upper, True)
    change = sign * (target - level) * np.exp(level - law._logpdf(x))
    return np.where(np.isfinite(change) & (np.abs(target - level) < 0.01), x + change, x)


def search_count(law: Distribution, q: Any, upper: bool) -> Any:
    """The least count whose lower tail is at least q, or whose upper one at most, bit by bit."""

    def is_short(count: Any) -> Any:
        tail = law._probability(count, upper, False)
        return tail > q if upper else tail < q

    def may_be_short(count: Any) -> bool:
        rest = law._probability(count, True, False)
        if not is_known(rest):
            return not surely(count >= high)
        return bool(np.any((rest > 0) & is_short(count) if is_known(q) else rest > 0))

    low, high = law._support()
    bits = next((k for k in range(0, _COUNT_BITS, 2) if not may_be_short(low - 1 + 2.0**k)), None)
    count = low - 1 + np.zeros(np.broadcast_shapes(np.shape(q), law._batch_shape()))
    for bit in reversed(range(_COUNT_BITS if bits is None else bits)):
        count = count + is_short(count + 2.0**bit) * 2.0**bit
    if bits is None:  # floats hold no larger counts one by one
        return replace_where(count - low >= 2.0**_COUNT_BITS - 2, np.nan, count + 1)
    return count + 1


class Tabulated(Distribution):
    """Counts from zero, whose tails are sums over a table."""

    def _log_table(self) -> Any:
        """The log masses, on a last axis."""
        raise NotImplementedError

    def _summed(self, accumulate: Callable[..., Any], table: Any, x: Any, upper: bool) -> Any:
        sums = accumulate(table[..., ::-1], -1)[..., ::-1] if upper else accumulate(table, -1)
        index = np.where((x >= 0) & (x + upper < table.shape[-1]), x + upper, 0).astype(np.int64)
        return look_up(sums.ravel(), index + row_starts(table))

    def _tail(self, x: Any, upper: bool) -> Any:
        return self._summed(np.cumsum, np.exp(self._log_table()), x, upper)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        if not is_known(table := self._log_table()):
            return super()._log_tail(x, upper)
        far = functools.partial(self._summed, np.logaddexp.accumulate, table, x, upper)
        return _log_of_tail(functools.partial(self._tail, x), upper, far)

    _quantile = search_quantile


class ByHazard(Distribution):
    """A family whose upper tail is exp(-hazard(x)), or whose lower one is if `_is_mirrored`."""

    _is_mirrored = False

    def _hazard(self, x: Any) -> Any:
        return np.exp(self._log_hazard(x))

    def _log_hazard(self, x: Any) -> Any:
        """A family defines this or `_hazard`."""
        return np.log(self._hazard(x))

    def _at_hazard(self, hazard: Any) -> Any:
        raise NotImplementedError

    def _tail(self, x: Any, upper: bool) -> Any:
        hazard = self._hazard(x)
        return -np.expm1(-hazard) if upper == self._is_mirrored else np.exp(-hazard)

    def _log_tail(self, x: Any, upper: bool) -> Any:
        hazard = self._hazard(x)
        if upper != self._is_mirrored:
            return -hazard
        return choose(hazard < 1e-17, lambda: self._log_hazard(x), lambda: log_complement(-hazard))

    def _quantile(self, q: Any, upper: bool) -> Any:
        return self._at_hazard(-np.log1p(-q) if upper == self._is_mirrored else -np.log(q))

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return self._at_hazard(noise.exponential(shape))
