"""The rows of a Series that a mask selects, where the mask depends on the parameters.

Their labels are not known, so they combine only with numbers, arrays and the same rows of another
Series. Reductions are pandas' own: they skip NaN, and take `ddof=1`.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.dispatch import apply_ufunc, call, wrapper_for
from fastmc.trace._record.masked_array import Selection
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.skipping import REDUCTIONS
from fastmc.trace._wrappers.base import FORWARDED_BY_PANDAS, WrappedArray

_REDUCTIONS = (*REDUCTIONS, "median")


class Filtered(WrappedArray):
    description = "selection from a Series"

    def __init__(self, array: Selection, form: Any) -> None:
        """`form` is a real Series with the labels of all rows."""
        self.array, self.recorder, self._form = array, array.recorder, form

    def as_numbers(self) -> Any:
        return self.array

    def example(self) -> Any:
        return self._form

    def has_rows_of(self, other: Any) -> bool:
        return (
            isinstance(other, Filtered)
            and other.array.axes[0].is_same(self.array.axes[0])
            and other._form.index.equals(self._form.index)
        )

    @classmethod
    def operate(cls, recorder: Recorder, ufunc: Any, operands: Any) -> Any:
        first = next(x for x in operands if isinstance(x, Filtered))
        if not all(first.has_rows_of(x) for x in operands if wrapper_for([x])):
            raise Untraceable(f"aligning the labels of a {cls.description}")
        result = apply_ufunc(recorder, ufunc, "__call__", _bare(operands), {})
        if ufunc is np.matmul:
            return result
        if not first.has_rows_of(labelled := Filtered(result, first._form)):
            raise Untraceable(f"combining a {cls.description} with another length")
        return labelled

    @classmethod
    def ufunc(cls, recorder: Recorder, ufunc: Any, method: str, inputs: Any, kwargs: Any) -> Any:
        if method != "__call__" or kwargs:
            raise Untraceable(f"this use of {ufunc.__name__} on a {cls.description}")
        return cls.operate(recorder, ufunc, inputs)

    @classmethod
    def function(cls, recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
        name = FORWARDED_BY_PANDAS.get(function.__name__)
        if name is None or not args or not isinstance(args[0], Filtered):
            named = dict(zip(kwargs, _bare(kwargs.values()), strict=True))
            return call(recorder, function, _bare(args), named)
        options = {"ddof": 0} if name in ("var", "std") else {}
        return getattr(args[0], name)(*args[1:], **options | kwargs)

    def update(self, result: Any) -> None:
        self.array = result.array

    def __iter__(self) -> Iterator[Any]:
        return (x.item() for x in self.array)

    def __getattr__(self, name: str) -> Any:
        if name in _REDUCTIONS:
            return functools.partial(self._reduce, name)
        return super().__getattr__(name)

    def _numbers(self) -> Any:
        return self.array[self.array == self.array] if self.dtype.kind == "f" else self.array

    def _reduce(self, name: str, *, ddof: float = 1) -> Any:
        options = {"ddof": ddof} if name in ("var", "std") else {}
        return getattr(np, name)(self._numbers(), **options)

    def count(self) -> Any:
        return self._numbers().size

    def abs(self) -> Any:
        return abs(self)

    def to_numpy(self) -> Any:
        return self.array.copy()

    values = property(to_numpy)
    empty = property(lambda self: (self.size == 0).item())


def _bare(values: Any) -> list[Any]:
    return [x.array if isinstance(x, Filtered) else x for x in values]
