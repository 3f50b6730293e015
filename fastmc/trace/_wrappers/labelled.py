"""A Series or DataFrame whose values are traced.

Labels never depend on the parameters, so pandas itself does all work on them. It aligns, indexes
and shifts an object that holds each element's position, and the values then follow the positions.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.dispatch import apply_ufunc, call, wrapper_for
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.skipping import REDUCTIONS, may_hold_nan, reduce_numbers
from fastmc.trace._wrappers.base import ARITHMETIC, COMPARISONS, WrappedArray

_REARRANGING = frozenset(
    """head tail reindex shift sort_index reset_index transpose squeeze take drop rename set_axis
    to_frame stack unstack get""".split()  # noqa: SIM905
)
_BINARY = {**ARITHMETIC, **COMPARISONS, "div": np.divide, "divide": np.divide}
_BINARY |= {"subtract": np.subtract, "multiply": np.multiply}
# NumPy's functions that call the method of the same name. All others drop the labels.
_FORWARDED = frozenset([*REDUCTIONS, "cumsum", "cumprod", "argmax", "argmin", "clip", "round"])
_FORWARDED |= {"transpose", "squeeze", "take"}
_AXES = {"index": 0, "rows": 0, "columns": 1}


def _is_pandas(value: Any) -> bool:
    return wrapper_for([value]) is Labelled


class Labelled(WrappedArray):
    description = "pandas object"

    def __init__(self, array: Traced, axes: Any) -> None:
        self.array, self.axes, self.recorder = array, list(axes), array.recorder

    @classmethod
    def of(cls, recorder: Recorder, value: Any) -> Any:
        if isinstance(value, Labelled):
            return value
        value = unwrap(value)
        kinds = value.dtypes if value.ndim == 2 else [value.dtype]
        if not value.size or any(
            not isinstance(x, np.dtype) and value.isna().any(axis=None) for x in kinds
        ):
            raise Untraceable("a pandas object that is empty or holds pd.NA")
        return cls(traced(recorder, value), value.axes)

    def as_numbers(self) -> Any:
        return self.array

    def example(self) -> Any:
        return self._positions()

    def _like(self, array: Any) -> "Labelled":
        if array.shape != self.shape:
            raise Untraceable("broadcasting a pandas object to another shape")
        return Labelled(traced(self.recorder, array), self.axes)

    def _positions(self) -> Any:
        pandas = sys.modules["pandas"]
        kind = pandas.Series if self.ndim == 1 else pandas.DataFrame
        return kind(np.arange(self.size).reshape(self.shape), *self.axes)

    def _at(self, positions: Any) -> Any:
        """The values at what pandas has made of the positions, with NaN where it has no value."""
        places = np.asarray(positions, float)
        missing = np.isnan(places)
        values: Any = self.array.ravel()[np.where(missing, 0, places).astype(np.int64)[()]]
        values = np.where(missing, np.nan, values) if missing.any() else values
        if not places.size:
            raise Untraceable("an empty pandas object")
        return Labelled(values, positions.axes) if _is_pandas(positions) else values

    def _aligned(self, other: "Labelled", axis: int | None, join: str = "outer") -> tuple[Any, Any]:
        if self.ndim < other.ndim:
            return other._aligned(self, axis, join)[::-1]
        axis = None if self.ndim == other.ndim else 1 if axis is None else axis
        own = self.axes if axis is None else [self.axes[axis]]
        if not all(a.equals(b) for a, b in zip(own, other.axes, strict=True)):
            left, right = self._positions().align(other._positions(), join, axis)
            self, other = self._at(left), other._at(right)
        return self, other.array[:, None] if axis == 0 else other.array

    def _conformed(self, other: Any, axis: int | None = None) -> Any:
        """An argument of a method, which keeps the labels of this object."""
        if not _is_pandas(other):
            return other
        if np.ndim(unwrap(other)) != self.ndim:
            raise Untraceable("a Series as such an argument of a DataFrame's method")
        return self._aligned(self.of(self.recorder, other), axis, "left")[1]

    @classmethod
    def operate(
        cls, recorder: Recorder, ufunc: Any, operands: Any, axis: Any = None, fill_value: Any = None
    ) -> Any:
        items = [cls.of(recorder, x) if _is_pandas(x) else x for x in operands]
        if ufunc is np.matmul:
            return cls._product(recorder, *items)
        places = [k for k, x in enumerate(items) if isinstance(x, Labelled)]
        if len(places) > 2:
            raise Untraceable(f"{ufunc.__name__} of three pandas objects")
        if len(places) == 2:
            items[places[0]], items[places[1]] = items[places[0]]._aligned(items[places[1]], axis)
        elif axis == 0 and items[places[0]].ndim == 2:
            items = [traced(recorder, x)[:, None] if np.ndim(x) == 1 else x for x in items]
        first = next(x for x in items if isinstance(x, Labelled))
        arrays = [x.array if isinstance(x, Labelled) else x for x in items]
        if fill_value is not None:
            a, b = (traced(recorder, x) for x in arrays)
            arrays = [np.where((x != x) & (y == y), fill_value, x) for x, y in ((a, b), (b, a))]
        return first._like(apply_ufunc(recorder, ufunc, "__call__", arrays, {}))

    @classmethod
    def _product(cls, recorder: Recorder, a: Any, b: Any) -> Any:
        if isinstance(a, Labelled) and isinstance(b, Labelled) and not a.axes[-1].equals(b.axes[0]):
            b = b.reindex(a.axes[-1])
        zeros: Any = [
            x._positions() * 0 if _is_pandas(x) else np.zeros(np.shape(x)) for x in (a, b)
        ]
        labels, product = zeros[0] @ zeros[1], traced(recorder, a) @ traced(recorder, b)
        return Labelled(product, labels.axes) if _is_pandas(labels) else product

    @classmethod
    def ufunc(cls, recorder: Recorder, ufunc: Any, method: str, inputs: Any, kwargs: Any) -> Any:
        if method == "__call__" and not kwargs:
            return cls.operate(recorder, ufunc, inputs)
        if method in ("reduce", "accumulate") or sum(map(_is_pandas, inputs)) > 1:
            raise Untraceable(f"this use of {ufunc.__name__} on a pandas object")
        arrays = [traced(recorder, x) if _is_pandas(x) else x for x in inputs]
        result = apply_ufunc(recorder, ufunc, method, arrays, kwargs)
        if method != "__call__":
            return result
        return cls.of(recorder, next(filter(_is_pandas, inputs)))._like(traced(recorder, result))

    @classmethod
    def function(cls, recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
        name = {"amax": "max", "amin": "min", "around": "round"}.get(function.__name__)
        name = name or function.__name__
        if name in _FORWARDED and args and _is_pandas(args[0]):
            if name in REDUCTIONS and len(args) == 1:
                kwargs = {"axis": None, **({"ddof": 0} if name in ("var", "std") else {}), **kwargs}
            if name == "clip":
                ends = {"a_min": "lower", "min": "lower", "a_max": "upper", "max": "upper"}
                kwargs = {ends.get(key, key): value for key, value in kwargs.items()}
            return getattr(cls.of(recorder, args[0]), name)(*args[1:], **kwargs)

        def bare(value: Any) -> Any:
            if not _is_pandas(value):
                return value
            return value.array if isinstance(value, Labelled) else np.asarray(unwrap(value))

        return call(recorder, function, [*map(bare, args)], {k: bare(x) for k, x in kwargs.items()})

    def update(self, result: Any) -> None:
        self.array = self._conformed(result).copy()

    def __iter__(self) -> Iterator[Any]:
        return map(Traced.item, self.array) if self.ndim == 1 else iter(self.axes[1])

    def __getitem__(self, key: Any) -> Any:
        return self._get(lambda positions: positions, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._set(lambda positions: positions, key, value)

    def _mask(self, key: Any) -> Any:
        mask = traced(self.recorder, self._conformed(key))
        if self.ndim != 1 or mask.kind != "b":
            raise Untraceable("this index of a pandas object depends on the parameters")
        return mask

    def _get(self, indexer: Callable[[Any], Any], key: Any) -> Any:
        if not contains_traced(key):
            return self._at(indexer(self._positions())[unwrap(key)])
        mask = self._mask(key)
        exit_if(mask & (self.array != self.array), "it selects NaN from a pandas object")
        return self.array[mask]

    def _set(self, indexer: Callable[[Any], Any], key: Any, value: Any) -> None:
        array = self.array.copy()
        if contains_traced(key):
            mask = self._mask(key)
            array[mask] = self._conformed(value)[mask] if _is_pandas(value) else value
        else:
            positions = indexer(self._positions())[unwrap(key)]
            if _is_pandas(value):
                value = self._at(positions)._conformed(value)
            array.flat[np.asarray(positions)] = value
        self.array = array

    index = property(lambda self: self.axes[0])
    columns = property(lambda self: self.axes[1])
    T = property(lambda self: self.transpose())
    values = property(lambda self: self.to_numpy())

    def __getattr__(self, name: str) -> Any:
        if name in ("loc", "iloc", "at", "iat"):
            return _Indexer(self, name)
        if name in _REARRANGING:
            return functools.partial(self._rearrange, name)
        if name in REDUCTIONS:
            return functools.partial(self._reduce, name)
        if name in _BINARY or (name[:1] == "r" and name[1:] in _BINARY):
            return functools.partial(self._combine, name)
        if not name.startswith("_") and name in self.axes[-1]:
            return self[name]
        return super().__getattr__(name)

    def _rearrange(self, name: str, *args: Any, fill_value: Any = None, **kwargs: Any) -> Any:
        makes_values = name == "reset_index" and not kwargs.get("drop")
        if makes_values or kwargs.get("inplace") or (name == "get" and len(args) + len(kwargs) > 1):
            raise Untraceable(f"these arguments of a pandas object's .{name}")
        args, kwargs = unwrap(plain((args, kwargs), f"pandas' .{name}"))
        positions = getattr(self._positions(), name)(*args, **kwargs)
        result = self._at(positions)
        return result if fill_value is None else result.where(positions.notna(), fill_value)

    def _combine(self, name: str, other: Any, *, axis: Any = None, fill_value: Any = None) -> Any:
        operands = (self, other) if name in _BINARY else (other, self)
        ufunc = _BINARY.get(name) or _BINARY[name[1:]]
        return self.operate(self.recorder, ufunc, operands, _AXES.get(axis, axis), fill_value)

    def _reduce(self, name: str, axis: Any = 0, *, skipna: bool = True, ddof: float = 1) -> Any:
        labels = getattr(self._positions(), name)(axis=axis)  # axis=None differs between versions
        axis = _AXES.get(axis, axis or 0) if _is_pandas(labels) else None
        if skipna and self.array.kind == "f" and may_hold_nan(self.array.node):
            result = reduce_numbers(name, self.array, axis, ddof)
        else:  # as fast as NumPy's own
            options = {"ddof": ddof} if name in ("var", "std") else {}
            result = getattr(np, name)(self.array, axis, **options)
            if skipna and result.kind == "f":
                exit_if(result != result, "pandas skips NaN")
        return result if axis is None else Labelled(result, labels.axes)

    def _running(self, function: Any, neutral: int, axis: Any) -> Any:
        kept, axis = self.array == self.array, _AXES.get(axis, axis or 0)
        if self.array.kind != "f":
            return self._like(function(self.array, axis))
        return self._like(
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
        return self._like(np.where(is_kept, self.array, self._conformed(other)))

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
        return self._like(array)

    def isna(self) -> Any:
        return self._like(self.array != self.array)

    def notna(self) -> Any:
        return self._like(self.array == self.array)

    isnull, notnull = isna, notna

    def abs(self) -> Any:
        return self._like(abs(self.array))

    def round(self, decimals: int = 0) -> Any:
        return self._like(np.round(self.array, decimals))

    def astype(self, dtype: Any) -> Any:
        return self._like(self.array.astype(dtype))

    def copy(self, deep: bool = True) -> Any:
        return self._like(self.array)

    def dot(self, other: Any) -> Any:
        return self.operate(self.recorder, np.matmul, (self, other))

    def to_numpy(self, dtype: Any = None, copy: bool = False) -> Any:
        return self.array.astype(self.dtype if dtype is None else dtype)

    def tolist(self) -> Any:
        return self.array.tolist()

    to_list = tolist


class _Indexer:
    def __init__(self, owner: Labelled, name: str) -> None:
        self._owner, self._of = owner, lambda positions: getattr(positions, name)

    def __getitem__(self, key: Any) -> Any:
        return self._owner._get(self._of, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._owner._set(self._of, key, value)
