"""An array of `numpy.ma` whose values are traced.

The mask is traced too, since np.ma masks results outside a function's domain. What lies beneath
the mask is not modelled, so whatever would read it is refused.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.dispatch import apply_ufunc, wrapper_for
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.skipping import REDUCTIONS, reduce_kept
from fastmc.trace._wrappers.base import WrappedArray

_DIVISIONS = (np.divide, np.floor_divide, np.remainder, np.fmod)
_REARRANGING = frozenset("reshape ravel flatten transpose squeeze swapaxes repeat take".split())  # noqa: SIM905
# The functions that call the method of the same name, in NumPy and in np.ma.
_FORWARDED = frozenset([*REDUCTIONS, *_REARRANGING, "cumsum", "clip", "round"])
_OWN = frozenset(["count", "filled", "compressed", "dot", "copy"])


class Masked(WrappedArray):
    description = "masked array"
    recordmask = None  # marks a masked array

    def __init__(self, array: Traced, mask: Any) -> None:
        self.array, self.recorder = array, array.recorder
        self._mask: Any = np.broadcast_to(traced(self.recorder, mask) != 0, array.shape).copy()

    @classmethod
    def of(cls, recorder: Recorder, value: Any) -> Any:
        if isinstance(value, Masked):
            return value
        if (wrapper := wrapper_for([value])) is None:
            return cls(traced(recorder, value), False)
        if wrapper is not Masked:
            raise Untraceable("mixing masked arrays with pandas objects")
        value = unwrap(value)
        return cls(traced(recorder, np.asarray(value.filled(1))), np.ma.getmaskarray(value))

    @property
    def mask(self) -> Any:
        known = self._mask.known()
        return self._mask if known is None else known

    def as_numbers(self) -> Any:
        return self.filled(np.nan)

    def example(self) -> Any:
        return np.ma.zeros(self.shape)

    def unwrapped(self) -> Any:
        exit_if(self._mask, "it reads what lies beneath a mask")
        return self.array

    def _result(self, array: Any, mask: Any) -> Any:
        result = Masked(traced(self.recorder, array), mask)
        return result if result.shape else result.unwrapped()

    @classmethod
    def operate(cls, recorder: Recorder, ufunc: Any, operands: Any) -> Any:
        result = cls.ufunc(recorder, ufunc, "__call__", operands, {})
        if ufunc in (np.power, np.divide, np.floor_divide):  # as operators, these mask much more
            return _masked_invalid(cls.of(recorder, result))
        return result

    @classmethod
    def ufunc(cls, recorder: Recorder, ufunc: Any, method: str, inputs: Any, kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc.signature:
            raise Untraceable(f"this use of {ufunc.__name__} on a masked array")
        items = [cls.of(recorder, x) for x in inputs]
        result = apply_ufunc(recorder, ufunc, method, [x.array for x in items], {})
        mask = functools.reduce(np.logical_or, [x._mask for x in items])
        if ufunc in _DIVISIONS:
            mask = mask | (items[1].array == 0)
        elif (outside := np.ma.core.ufunc_domain.get(ufunc)) is not None:  # type: ignore[attr-defined]
            mask = mask | outside(items[0].array)
        return items[0]._result(result, mask)

    @classmethod
    def function(cls, recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
        name = {"amax": "max", "amin": "min"}.get(function.__name__, function.__name__)
        is_own = getattr(np.ma, name, None) is function
        if is_own and name == "masked_where" and len(args) == 2 and not kwargs:
            return cls.of(recorder, args[1]).also_masked(cls.of(recorder, args[0]).filled(True))
        first = cls.of(recorder, args[0])
        if name in _FORWARDED or (is_own and name in _OWN):
            return getattr(first, name)(*args[1:], **kwargs)
        if name in ("shape", "ndim", "size") and len(args) == 1:
            return getattr(first, name)
        if is_own and name in ("MaskedArray", "array"):
            return first.also_masked(*args[1:], **kwargs)
        if is_own and len(args) == 1 and not kwargs:
            if name == "masked_invalid":
                return _masked_invalid(first)
            if name == "getmaskarray":
                return first.mask
            if isinstance(ufunc := getattr(np, name, None), np.ufunc):
                result = cls.ufunc(recorder, ufunc, "__call__", args, {})
                has_domain = getattr(function, "domain", None) is not None
                return _masked_invalid(cls.of(recorder, result)) if has_domain else result
        raise Untraceable(f"{name} of a masked array")

    def also_masked(self, mask: Any = False) -> Any:
        return self._result(self.array, self._mask | (traced(self.recorder, mask) != 0))

    def update(self, result: Any) -> None:
        self.array[...], self._mask[...] = result.array, result._mask

    def __getitem__(self, index: Any) -> Any:
        index = unwrap(plain(index, "the index of a masked array"))
        return self._result(self.array[index], self._mask[index])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    T = property(lambda self: self.transpose())

    def __getattr__(self, name: str) -> Any:
        if name in REDUCTIONS:
            return functools.partial(self._reduce, name)
        if name in _REARRANGING:
            return lambda *args, **kwargs: self._result(
                *(getattr(x, name)(*args, **kwargs) for x in (self.array, self._mask))
            )
        return super().__getattr__(name)

    def _reduce(self, name: str, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        result = reduce_kept(name, self.array, ~self._mask, axis, ddof, keepdims)
        mask = self.count(axis, keepdims=keepdims) <= ddof
        return self._result(result, mask)

    def count(self, axis: Any = None, keepdims: bool = False) -> Any:
        return np.sum(~self._mask, axis, keepdims=keepdims)

    def filled(self, fill_value: Any) -> Any:
        return np.where(self._mask, traced(self.recorder, fill_value), self.array)

    def compressed(self) -> Any:
        return self.array[~self.mask]

    def cumsum(self, axis: Any = None) -> Any:
        sums = np.cumsum(self.filled(0), axis)
        return self._result(sums, self._mask.reshape(sums.shape))

    def dot(self, other: Any) -> Any:
        other = self.of(self.recorder, other)
        pairs = np.dot(~self._mask * 1.0, ~other._mask * 1.0)
        return self._result(np.dot(self.filled(0), other.filled(0)), pairs == 0)

    def clip(self, low: Any = None, high: Any = None) -> Any:
        return self._result(np.clip(self.array, low, high), self._mask)

    def round(self, decimals: int = 0) -> Any:
        return self._result(np.round(self.array, decimals), self._mask)

    def astype(self, dtype: Any) -> Any:
        return self._result(self.array.astype(dtype), self._mask)

    def copy(self) -> Any:
        return self._result(self.array.copy(), self._mask)


def _masked_invalid(x: Masked) -> Any:
    return x.also_masked(~np.isfinite(x.array))
