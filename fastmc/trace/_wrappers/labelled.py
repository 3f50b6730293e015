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
from fastmc.trace._wrappers.base import ARITHMETIC, COMPARISONS, FORWARDED_BY_PANDAS
from fastmc.trace._wrappers.filtered import Filtered
from fastmc.trace._wrappers.methods import AXES, Methods

_REARRANGING = frozenset(
    """head tail reindex shift sort_index reset_index transpose squeeze take drop rename set_axis
    to_frame stack unstack get""".split()  # noqa: SIM905
)
_BINARY = {**ARITHMETIC, **COMPARISONS, "div": np.divide, "divide": np.divide}
_BINARY |= {"subtract": np.subtract, "multiply": np.multiply}


def is_pandas(value: Any) -> bool:
    return wrapper_for([value]) is Labelled


class Labelled(Methods):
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
        return self.positions()

    def like(self, array: Any) -> "Labelled":
        if array.shape != self.shape:
            raise Untraceable("broadcasting a pandas object to another shape")
        return Labelled(traced(self.recorder, array), self.axes)

    def positions(self) -> Any:
        pandas = sys.modules["pandas"]
        kind = pandas.Series if self.ndim == 1 else pandas.DataFrame
        return kind(np.arange(self.size).reshape(self.shape), *self.axes)

    def at_positions(self, positions: Any) -> Any:
        """The values at what pandas has made of the positions, with NaN where it has no value."""
        places = np.asarray(positions, float)
        missing = np.isnan(places)
        values: Any = self.array.ravel()[np.where(missing, 0, places).astype(np.int64)[()]]
        values = np.where(missing, np.nan, values) if missing.any() else values
        if not places.size:
            raise Untraceable("an empty pandas object")
        return Labelled(values, positions.axes) if is_pandas(positions) else values

    def _aligned(self, other: "Labelled", axis: int | None, join: str = "outer") -> tuple[Any, Any]:
        if self.ndim < other.ndim:
            return other._aligned(self, axis, join)[::-1]
        axis = None if self.ndim == other.ndim else 1 if axis is None else axis
        own = self.axes if axis is None else [self.axes[axis]]
        if not all(a.equals(b) for a, b in zip(own, other.axes, strict=True)):
            left, right = self.positions().align(other.positions(), join, axis)
            self, other = self.at_positions(left), other.at_positions(right)
        return self, other.array[:, None] if axis == 0 else other.array

    def _conformed(self, other: Any, axis: int | None = None) -> Any:
        """An argument of a method, which keeps the labels of this object."""
        if not is_pandas(other):
            return other
        if np.ndim(unwrap(other)) != self.ndim:
            raise Untraceable("a Series as such an argument of a DataFrame's method")
        return self._aligned(self.of(self.recorder, other), axis, "left")[1]

    @classmethod
    def operate(
        cls, recorder: Recorder, ufunc: Any, operands: Any, axis: Any = None, fill_value: Any = None
    ) -> Any:
        if any(isinstance(x, Filtered) for x in operands):
            return Filtered.operate(recorder, ufunc, operands)
        items = [cls.of(recorder, x) if is_pandas(x) else x for x in operands]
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
        return first.like(apply_ufunc(recorder, ufunc, "__call__", arrays, {}))

    @classmethod
    def _product(cls, recorder: Recorder, a: Any, b: Any) -> Any:
        if isinstance(a, Labelled) and isinstance(b, Labelled) and not a.axes[-1].equals(b.axes[0]):
            b = b.reindex(a.axes[-1])
        zeros: Any = [x.positions() * 0 if is_pandas(x) else np.zeros(np.shape(x)) for x in (a, b)]
        labels, product = zeros[0] @ zeros[1], traced(recorder, a) @ traced(recorder, b)
        return Labelled(product, labels.axes) if is_pandas(labels) else product

    @classmethod
    def ufunc(cls, recorder: Recorder, ufunc: Any, method: str, inputs: Any, kwargs: Any) -> Any:
        if method == "__call__" and not kwargs:
            return cls.operate(recorder, ufunc, inputs)
        if method in ("reduce", "accumulate") or sum(map(is_pandas, inputs)) > 1:
            raise Untraceable(f"this use of {ufunc.__name__} on a pandas object")
        arrays = [traced(recorder, x) if is_pandas(x) else x for x in inputs]
        result = apply_ufunc(recorder, ufunc, method, arrays, kwargs)
        if method != "__call__":
            return result
        return cls.of(recorder, next(filter(is_pandas, inputs))).like(traced(recorder, result))

    @classmethod
    def function(cls, recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
        if (name := FORWARDED_BY_PANDAS.get(function.__name__)) and args and is_pandas(args[0]):
            if name in REDUCTIONS and len(args) == 1:
                kwargs = {"axis": None, **({"ddof": 0} if name in ("var", "std") else {}), **kwargs}
            if name == "clip":
                ends = {"a_min": "lower", "min": "lower", "a_max": "upper", "max": "upper"}
                kwargs = {ends.get(key, key): value for key, value in kwargs.items()}
            return getattr(cls.of(recorder, args[0]), name)(*args[1:], **kwargs)

        def bare(value: Any) -> Any:
            if not is_pandas(value):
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
            return self.at_positions(indexer(self.positions())[unwrap(key)])
        if (known := (mask := self._mask(key)).known()) is not None:
            return self.at_positions(self.positions()[known])
        return Filtered(self.array[mask], self.positions())

    def _set(self, indexer: Callable[[Any], Any], key: Any, value: Any) -> None:
        array = self.array.copy()
        if contains_traced(key):
            mask = self._mask(key)
            if isinstance(value, Filtered):
                if not value.has_rows_of(Filtered(self.array[mask], self.positions())):
                    raise Untraceable(f"aligning the labels of a {value.description}")
                value = value.array
            array[mask] = self._conformed(value)[mask] if is_pandas(value) else value
        else:
            positions = indexer(self.positions())[unwrap(key)]
            if is_pandas(value):
                value = self.at_positions(positions)._conformed(value)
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
        positions = getattr(self.positions(), name)(*args, **kwargs)
        result = self.at_positions(positions)
        return result if fill_value is None else result.where(positions.notna(), fill_value)

    def _combine(self, name: str, other: Any, *, axis: Any = None, fill_value: Any = None) -> Any:
        operands = (self, other) if name in _BINARY else (other, self)
        ufunc = _BINARY.get(name) or _BINARY[name[1:]]
        return self.operate(self.recorder, ufunc, operands, AXES.get(axis, axis), fill_value)

    def _reduce(self, name: str, axis: Any = 0, *, skipna: bool = True, ddof: float = 1) -> Any:
        labels = getattr(self.positions(), name)(axis=axis)  # axis=None differs between versions
        axis = AXES.get(axis, axis or 0) if is_pandas(labels) else None
        if skipna and self.array.kind == "f" and may_hold_nan(self.array.node):
            result = reduce_numbers(name, self.array, axis, ddof)
        else:  # as fast as NumPy's own
            options = {"ddof": ddof} if name in ("var", "std") else {}
            result = getattr(np, name)(self.array, axis, **options)
            if skipna and result.kind == "f":
                exit_if(result != result, "pandas skips NaN")
        return result if axis is None else Labelled(result, labels.axes)


class _Indexer:
    def __init__(self, owner: Labelled, name: str) -> None:
        self._owner, self._of = owner, lambda positions: getattr(positions, name)

    def __getitem__(self, key: Any) -> Any:
        return self._owner._get(self._of, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._owner._set(self._of, key, value)
