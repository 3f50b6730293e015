"""The methods of a Series or DataFrame that compute on its values, and leave the labels be."""

import sys
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.integers import usual_value
from fastmc.trace._wrappers.base import WrappedArray
from fastmc.trace._wrappers.groups import Grouped, Rolling

AXES = {"index": 0, "rows": 0, "columns": 1}


class Methods(WrappedArray):
    """The base of `Labelled`, which supplies all that needs the labels."""

    def _running(self, function: Any, neutral: int, axis: Any) -> Any:
        kept, axis = self.array == self.array, AXES.get(axis, axis or 0)
        if self.array.kind != "f":
            return self.like(function(self.array, axis))
        return self.like(
            np.where(kept, function(np.where(kept, self.array, neutral), axis), np.nan)
        )

    def cumsum(self, axis: Any = 0) -> Any:
        return self._running(np.cumsum, 0, axis)

    def cumprod(self, axis: Any = 0) -> Any:
        return self._running(np.cumprod, 1, axis)

    def argmax(self) -> Any:
        return np.argmax(self.fillna(-np.inf).array)

    def argmin(self) -> Any:
        return np.argmin(self.fillna(np.inf).array)

    def median(self) -> Any:
        if self.ndim != 1:
            raise Untraceable("the median of a DataFrame")
        ordered, count = np.sort(self.array), self.count()  # NaN comes last
        return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2

    def count(self, axis: Any = 0) -> Any:
        return self.notna().sum(axis)

    def diff(self, periods: int = 1) -> Any:
        return self != self.shift(periods) if self.array.kind == "b" else self - self.shift(periods)

    def where(self, cond: Any, other: Any = np.nan) -> Any:
        is_kept = traced(self.recorder, self._conformed(cond)) == 1
        return self.like(np.where(is_kept, self.array, self._conformed(other)))

    def mask(self, cond: Any, other: Any = np.nan) -> Any:
        return self.where(traced(self.recorder, self._conformed(cond)) == 0, other)

    def fillna(self, value: Any) -> Any:
        return self.where(self.notna(), value)

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        """A limit that is NaN is no limit."""
        array = self.array
        if lower is not None and upper is not None and not np.ndim(lower) + np.ndim(upper):
            is_reversed = traced(self.recorder, lower) > upper  # pandas swaps two such numbers
            lower, upper = np.where(is_reversed, upper, lower), np.where(is_reversed, lower, upper)
        for limit, is_past in ((lower, np.less), (upper, np.greater)):
            if limit is not None:
                limit = self._conformed(limit)
                array = np.where(is_past(self.array, limit), limit, array)
        return self.like(array)

    def isna(self) -> Any:
        return self.like(self.array != self.array)

    def notna(self) -> Any:
        return self.like(self.array == self.array)

    isnull, notnull = isna, notna

    def abs(self) -> Any:
        return self.like(abs(self.array))

    def round(self, decimals: int = 0) -> Any:
        return self.like(np.round(self.array, decimals))

    def astype(self, dtype: Any) -> Any:
        return self.like(self.array.astype(dtype))

    def copy(self, deep: bool = True) -> Any:
        return self.like(self.array)

    def pct_change(self, periods: int = 1) -> Any:
        exit_if(self.array != self.array, "versions of pandas fill NaN in their own ways")
        return self / self.shift(periods) - 1

    def dropna(self) -> Any:
        """The labels that stay are those at the start. Any other choice is an exit."""
        is_kept = self.array == self.array
        usual = usual_value(self.recorder, is_kept.node).reshape(self.shape) != 0
        exit_if(is_kept != usual, "dropna() drops other rows than at the start")
        return self.iloc[usual if self.ndim == 1 else usual.all(1)]

    def apply(self, func: Any, args: Any = (), **kwargs: Any) -> Any:
        if self.ndim != 1 or not callable(func):
            raise Untraceable("this use of apply() or map() on a pandas object")
        if isinstance(getattr(func, "_original", func), np.ufunc):
            return func(self, *args, **kwargs)
        return self.like(traced(self.recorder, [func(x, *args, **kwargs) for x in self.tolist()]))

    def map(self, func: Any) -> Any:
        return self.apply(func)

    def groupby(self, by: Any = None, **options: Any) -> Grouped:
        return Grouped(self, by, options)

    def resample(self, rule: Any, **options: Any) -> Grouped:
        return Grouped(self, sys.modules["pandas"].Grouper(freq=rule, **options), {})

    def rolling(self, window: int, min_periods: Any = None, center: bool = False) -> Rolling:
        return Rolling(self, window, min_periods, center)

    def dot(self, other: Any) -> Any:
        return self.operate(self.recorder, np.matmul, (self, other))

    def to_numpy(self, dtype: Any = None, copy: bool = False) -> Any:
        return self.array.astype(self.dtype if dtype is None else dtype)

    def tolist(self) -> Any:
        return self.array.tolist()

    to_list = tolist
