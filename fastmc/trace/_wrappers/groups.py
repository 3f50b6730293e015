"""`groupby` and `rolling` on a Series whose values are traced. pandas itself forms the groups."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if

_BY_SUMS = ("count", "sum", "mean", "var", "std")
_ONE_BY_ONE = ("max", "min", "prod", "median")


class _Unlisted:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Untraceable(f".{name} of groups or windows that depend on the parameters")


class Grouped(_Unlisted):
    def __init__(self, series: Any, by: Any, options: dict[str, Any]) -> None:
        if series.ndim != 1:
            raise Untraceable("groupby() on a DataFrame without the columns' names")
        by, options = unwrap(plain((by, options), "groupby(), in its keys,"))
        self._series, self._groups = series, series.positions().groupby(by, **options)
        # A group is known by the position of its first row.
        firsts, own = self._groups.min(), self._groups.transform("min")
        if firsts.isna().any() or own.isna().any() or not own.index.equals(series.index):
            raise Untraceable("groupby() with a missing key or an empty group")
        self._labels, order = firsts.index, np.argsort(firsts.to_numpy())
        self._codes = order[np.searchsorted(firsts.to_numpy()[order], own.to_numpy())]

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return ((key, self._series.at_positions(part)) for key, part in self._groups)

    def _by_sums(self, name: str, ddof: float = 1) -> Any:
        x, codes = self._series.array * 1, self._codes
        is_kept = x == x
        count = np.bincount(codes, is_kept).astype(int)
        total = np.bincount(codes, np.where(is_kept, x, 0)).astype(x.dtype)
        if name in ("count", "sum", "mean"):
            return {"count": count, "sum": total, "mean": total / count}[name]
        squares = np.bincount(codes, np.where(is_kept, x - (total / count)[codes], 0) ** 2)
        variance = squares / np.where(count > ddof, count - ddof, np.nan)
        return variance if name == "var" else np.sqrt(variance)

    def agg(self, func: Any, **options: Any) -> Any:
        if func in _BY_SUMS:
            values = self._by_sums(func, **options)
        elif func in _ONE_BY_ONE:
            values = [getattr(part, func)(**options) for _, part in self]
        elif callable(func):
            values = [func(part, **options) for _, part in self]
        else:
            raise Untraceable("this aggregation of groups that depend on the parameters")
        if (values := traced(self._series.recorder, values)).ndim != 1:
            raise Untraceable("a function of a group that gives more than a number")
        return type(self._series)(values, [self._labels])

    aggregate = apply = agg

    def transform(self, func: Any, **options: Any) -> Any:
        if not callable(func):
            return self._series.like(self.agg(func, **options).array[self._codes])
        parts = []
        for _, part in self:
            result = func(part, **options)
            if hasattr(result, "axes") and not result.axes[0].equals(part.index):
                raise Untraceable("a transform that changes the labels of a group")
            parts.append(np.broadcast_to(traced(part.recorder, result), part.shape))
        order = np.concatenate([part.to_numpy() for _, part in self._groups])
        return self._series.like(np.concatenate(parts)[np.argsort(order)])

    def shift(self, periods: int = 1) -> Any:
        return self._series.at_positions(self._groups.shift(periods))

    def diff(self, periods: int = 1) -> Any:
        return self._series - self.shift(periods)

    def cumsum(self) -> Any:
        return self.transform(lambda part: part.cumsum())

    def __getattr__(self, name: str) -> Any:
        if name in _BY_SUMS or name in _ONE_BY_ONE:
            return functools.partial(self.agg, name)
        return super().__getattr__(name)


class Rolling(_Unlisted):
    def __init__(self, series: Any, window: int, min_periods: Any, center: bool) -> None:
        if series.ndim != 1 or not isinstance(window, int | np.integer) or window < 1:
            raise Untraceable("rolling() on a DataFrame, or with such a window")
        self._series, self._window = series, window
        self._fewest = window if min_periods is None else min_periods
        self._ahead = (window - 1) // 2 if center else 0

    def _totals(self, x: Any) -> Any:
        return np.convolve(x, np.ones(self._window))[self._ahead :][: len(x)]

    def _reduce(self, is_mean: bool) -> Any:
        x = self._series.array * 1.0
        exit_if(np.isinf(x), "a rolling window meets infinity")
        total, count = self._totals(np.where(x == x, x, 0.0)), self._totals(x == x)
        value = total / count if is_mean else total
        return self._series.like(np.where(count >= self._fewest, value, np.nan))

    sum = functools.partialmethod(_reduce, False)
    mean = functools.partialmethod(_reduce, True)
