"""Arrays whose length depends on the parameters, such as x[mask], x[:k] and np.arange(k).

All elements are carried along, and the masks are applied when they are reduced or assigned back.
For any other use the trace forks, with a path for each length.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import FUNCTIONS, Rules
from fastmc.trace._record.integers import choose
from fastmc.trace._record.masked_axis import UNKNOWN_LENGTH, Axis, take
from fastmc.trace._record.operands import VariableLength, Wrapper

# NumPy's functions that need no path for each length; filled by `_rules/lengths.py`. A rule gives
# NotImplemented for arguments that it does not cover.
MASKED: dict[Any, Callable[..., Any]] = Rules()
_LARGEST_TO_FORK = 2048  # elements
_METHODS = """all any argmax argmin clip cumsum cumprod dot max mean min prod ravel round squeeze
    std sum var""".split()  # noqa: SIM905

Axes = tuple[Axis | None, ...]


class Selection(NDArrayOperatorsMixin, VariableLength):
    """`axes` has an entry for each axis of `whole`, which is a view if a slice made it."""

    def __init__(self, whole: Any, axes: Sequence[Axis | None]) -> None:
        self.axes: Axes = tuple(axes)
        self.recorder = next(axis for axis in axes if axis is not None).mask.recorder
        self.whole = whole if hasattr(whole, "recorder") else traced(self.recorder, whole)
        self.ndim = len(self.axes)

    @property
    def dtype(self) -> Any:
        return self.whole.dtype

    @property
    def shape(self) -> tuple[Any, ...]:
        lengths = zip(self.axes, self.whole.shape, strict=True)
        return tuple(length if axis is None else axis.count for axis, length in lengths)

    @property
    def size(self) -> Any:
        return math.prod(self.shape)

    def mask(self, among: Any = None) -> Any:
        """That of all axes, or of those given, shaped to broadcast."""
        chosen = [k for k, x in enumerate(self.axes) if x and (among is None or k in among)]
        masks = [self.axes[k].along(k, self.ndim) for k in chosen]  # type: ignore[union-attr]
        return functools.reduce(np.logical_and, masks) if masks else True

    def fixed(self) -> Any:
        """An ordinary array, on a path that has chosen the lengths."""
        result = self.whole
        for k, axis in enumerate(self.axes):
            if axis is not None:
                if self.whole.size > _LARGEST_TO_FORK or not axis.is_cheap_to_pack:
                    raise Untraceable(f"this use of {UNKNOWN_LENGTH}")
                count, start = choose(self.recorder, axis.count.node), axis.start
                if start is None:
                    result = axis.pack(result, k, count)
                else:
                    start = (
                        choose(self.recorder, start.node) if isinstance(start, Traced) else start
                    )
                    result = result[(slice(None),) * k + (slice(start, start + count),)]
        return result

    def assign(self, value: Any) -> None:
        """Writes to the elements that are kept."""
        whole, axes = (value.whole, value.axes) if isinstance(value, Selection) else (value, None)
        whole = traced(self.recorder, whole)
        if whole.ndim > self.ndim:
            raise Untraceable(f"this assignment to {UNKNOWN_LENGTH}")
        for k, given in enumerate(axes or [None] * whole.ndim):
            own = self.axes[k + self.ndim - whole.ndim]
            length = self.whole.shape[k + self.ndim - whole.ndim]
            if own is None and given is not None:
                given.require(length)
                whole = given.pack(whole, k, length)
            elif own is not None and given is not None and not own.is_same(given):
                own.require(given.count)
                whole = take(whole, given.locate(own.ranks()), k)
            elif own is not None and given is None and whole.shape[k] != 1:
                own.require(whole.shape[k])
                whole = take(whole, own.ranks(), k) if whole.size else 0
        self.whole[...] = np.where(self.mask(), whole, self.whole)

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **kwargs: Any) -> Any:
        for operand in inputs:
            if isinstance(operand, Wrapper) and isinstance(operand.as_numbers(), Selection):
                return operand.ufunc(self.recorder, ufunc, method, inputs, kwargs)
        (out, *_) = kwargs.pop("out", (None,))
        if method != "__call__" or kwargs or ufunc.nout != 1:
            result = getattr(ufunc, method)(*with_fixed_lengths(inputs), **kwargs)
        elif ufunc is np.matmul:
            result = self.__array_function__(ufunc, (), inputs, {})
        else:
            result = map_elements(ufunc, *inputs)
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        rule = MASKED[function] if function in MASKED else MASKED.get(function.__name__)
        is_covered = rule is not None and any(map(_has_selection, args))
        result = rule(*args, **kwargs) if rule and is_covered else NotImplemented
        if result is NotImplemented:
            data = self.recorder.data
            return data.apply(function, with_fixed_lengths(args), with_fixed_lengths(kwargs))
        return result

    def __getitem__(self, index: Any) -> Any:
        return FUNCTIONS["getitem"](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        FUNCTIONS["setitem"](self, index, value)

    def __len__(self) -> int:
        return operator.index(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        yield from self.fixed()

    def __bool__(self) -> bool:
        return bool(self.fixed())

    def __float__(self) -> float:
        return float(self.fixed())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.fixed(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name in _METHODS:
            return functools.partial(getattr(np, name), self)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"'numpy.ndarray' object has no attribute {name!r}")
        if name in ("sort", "put", "partition", "resize", "flat"):
            raise Untraceable(f".{name} of {UNKNOWN_LENGTH}")
        return getattr(self.fixed(), name)

    def copy(self) -> "Selection":
        return Selection(self.whole.copy(), self.axes)

    def fill(self, value: Any) -> None:
        self.assign(value)

    def astype(self, dtype: Any, **options: Any) -> "Selection":
        return Selection(self.whole.astype(dtype), self.axes)

    def flatten(self) -> Any:
        return np.ravel(self.copy())

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    @property
    def T(self) -> "Selection":
        return Selection(self.whole.T, self.axes[::-1])

    real = property(lambda self: Selection(self.whole.real, self.axes))
    imag = property(lambda self: Selection(self.whole.imag, self.axes))


class Positions(Selection):
    """np.where(mask)[0], which indexes as the mask does."""

    def __init__(self, condition: Traced) -> None:
        super().__init__(np.arange(len(condition)), [Axis(condition != 0)])
        self._first = self.whole.node

    def as_mask(self, length: int) -> Any:
        """For an axis of that length. It is None if they have been written to, or may not fit."""
        mask, extra = self.mask(), length - len(self.whole)
        if self.whole.node is not self._first or extra < 0:
            return None
        return np.concatenate([mask, np.zeros(extra, bool)]) if extra else mask


def _has_selection(value: Any) -> bool:
    items = value if type(value) in (tuple, list) else [value]
    return any(isinstance(item, Selection) for item in items)


def masked(whole: Any, axes: Sequence[Axis | None]) -> Any:
    return Selection(whole, axes) if any(axes) else whole


def with_fixed_lengths(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(with_fixed_lengths, value))
    if type(value) is dict:
        return {name: with_fixed_lengths(item) for name, item in value.items()}
    return value.fixed() if isinstance(value, Selection) else value


def aligned(operands: Sequence[Any]) -> tuple[list[Any], list[Axis | None]]:
    """Ordinary arrays that broadcast as the operands do, and the axes of the result."""
    recorder = next(x.recorder for x in operands if isinstance(x, Selection))
    wholes = [x.whole if isinstance(x, Selection) else x for x in operands]
    wholes = [traced(recorder, x) if isinstance(x, list | tuple) else x for x in wholes]
    result: list[Axis | None] = []
    for k in range(-max(map(np.ndim, wholes)), 0):
        present = [i for i, x in enumerate(wholes) if np.ndim(x) >= -k]
        own = {i: operands[i].axes[k] for i in present if isinstance(operands[i], Selection)}
        axes = {i: axis for i, axis in own.items() if axis is not None}
        lengths = {np.shape(wholes[i])[k] for i in present if i not in axes} - {1}
        first = next(iter(axes.values()), None)
        if first is None or not (lengths or any(not first.is_same(x) for x in axes.values())):
            result.append(first)
            continue
        length = max(lengths) if lengths else min(axis.size for axis in axes.values())
        for i, axis in axes.items():
            axis.require(length if lengths else first.count)
            wholes[i] = axis.pack(wholes[i], wholes[i].ndim + k, length)
        result.append(None if lengths else Axis.between(0, first.count, length))
    return wholes, result


def map_elements(function: Callable[..., Any], *operands: Any) -> Any:
    wholes, axes = aligned(operands)
    return masked(function(*wholes), axes)
