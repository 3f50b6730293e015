"""NumPy functions that take an array whose length depends on the parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exceptions import is_handled, raise_if_handled
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.masked_array import MASKED, Selection, aligned, map_elements, masked
from fastmc.trace._record.masked_axis import Axis
from fastmc.trace._rules import reductions


def _rule(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Registers a rule, which is passed over for keywords that it does not have."""

    def register(rule: Callable[..., Any]) -> Callable[..., Any]:
        code = rule.__code__
        names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]

        def entry(*args: Any, **kwargs: Any) -> Any:
            fits = len(args) <= code.co_argcount and set(kwargs) <= set(names)
            return rule(*args, **kwargs) if fits else NotImplemented

        MASKED.update(dict.fromkeys(functions, entry))
        return rule

    return register


# New arrays


@_rule(np.full_like)
def _full_like(x: Any, fill_value: Any, dtype: Any = None) -> Any:
    if np.ndim(fill_value):
        return NotImplemented
    return Selection(np.full_like(traced(x.recorder, x.whole), fill_value, dtype), x.axes)


_rule(np.zeros_like, np.empty_like)(lambda x, dtype=None: _full_like(x, 0, dtype))
_rule(np.ones_like)(lambda x, dtype=None: _full_like(x, 1, dtype))

# Elements and shapes

MASKED[np.where] = lambda *args: map_elements(np.where, *args) if args[1:] else NotImplemented
_rule(np.clip)(
    lambda x, a_min=None, a_max=None: np.minimum(
        np.maximum(x, -np.inf if a_min is None else a_min), np.inf if a_max is None else a_max
    )
)
for _function in (np.nan_to_num, np.sinc, np.real, np.imag, np.angle, np.round, np.copy):
    _rule(_function)(lambda x, *, _function=_function: Selection(_function(x.whole), x.axes))
_rule(np.interp)(
    lambda x, xp, fp: (
        NotImplemented
        if isinstance(xp, Selection) or isinstance(fp, Selection)
        else Selection(np.interp(x.whole, xp, fp), x.axes)
    )
)
_rule(np.polyval)(
    lambda p, x: (
        NotImplemented if isinstance(p, Selection) else Selection(np.polyval(p, x.whole), x.axes)
    )
)
_rule(np.shape)(lambda x: x.shape)
_rule(np.ndim)(lambda x: x.ndim)
_rule(np.isscalar)(lambda x: False)
_rule(np.size)(lambda x, axis=None: x.size if axis is None else x.shape[axis])
_rule(np.transpose)(lambda x: x.T)
_rule(np.atleast_1d)(lambda x: x)
_rule(np.atleast_2d)(lambda x: x if x.ndim > 1 else x[None])
_rule(np.asarray, np.asanyarray)(
    lambda x, dtype=None: (
        x if isinstance(x, Selection) and dtype in (None, x.dtype) else _array(x, dtype)
    )
)
_rule(np.expand_dims)(lambda x, axis: x[(slice(None),) * (axis % (x.ndim + 1)) + (None,)])
_rule(np.outer)(lambda a, b: np.ravel(a)[:, None] * np.ravel(b))
_rule(np.diff)(lambda x: x[..., 1:] - x[..., :-1])


@_rule(np.stack)
def _stack(arrays: Any, axis: int = 0) -> Any:
    if isinstance(arrays, Selection) or len({np.ndim(x) for x in arrays}) > 1:
        return NotImplemented
    wholes, axes = aligned(arrays)
    axes.insert(axis % (len(axes) + 1), None)
    return masked(np.stack(wholes, axis), axes)


@_rule(np.array)
def _array(x: Any, dtype: Any = None) -> Any:
    x = x if isinstance(x, Selection) else _stack(x)
    return x if x is NotImplemented else x.astype(dtype or x.dtype)


@_rule(np.ravel)
def _ravel(x: Selection) -> Any:
    if x.ndim == 1:
        return x
    long = [k for k, axis in enumerate(x.axes) if axis is not None or x.whole.shape[k] != 1]
    if len(long) == 1:
        return Selection(x.whole.reshape(-1), [x.axes[long[0]]])
    return Selection(x.whole.reshape(-1), [Axis(np.broadcast_to(x.mask(), x.whole.shape).ravel())])


@_rule(np.reshape)
def _reshape(x: Selection, shape: Any) -> Any:
    """Covers shapes in which one axis has the mask, and each side of it keeps its size."""
    shape = list(shape) if isinstance(shape, tuple | list) else [shape]
    free = [k for k, n in enumerate(shape) if isinstance(n, Traced) or n == -1]
    if len(free) != 1:
        return NotImplemented
    before, after = math.prod(shape[: free[0]]), math.prod(shape[free[0] + 1 :])
    x = _ravel(x) if before == after == 1 else x
    (k, axis), *others = [(k, axis) for k, axis in enumerate(x.axes) if axis is not None]
    lengths = x.whole.shape
    if others or (before, after) != (math.prod(lengths[:k]), math.prod(lengths[k + 1 :])):
        return NotImplemented
    if isinstance(shape[free[0]], Traced):
        axis.require(shape[free[0]])
    shape[free[0]] = -1
    return Selection(x.whole.reshape(shape), [axis if n == -1 else None for n in shape])


@_rule(np.concatenate)
def _concatenate(arrays: Any, axis: int = 0) -> Any:
    if isinstance(arrays, Selection) or axis is None:
        return NotImplemented
    recorder = next(x.recorder for x in arrays if isinstance(x, Selection))
    wholes = [x.whole if isinstance(x, Selection) else traced(recorder, x) for x in arrays]
    layouts = [getattr(x, "axes", (None,) * wholes[0].ndim) for x in arrays]
    axes: list[Axis | None] = []
    for k, own in enumerate(zip(*layouts, strict=True)):
        if k == axis % wholes[0].ndim and any(own):
            parts = [a or x.shape[k] for a, x in zip(own, wholes, strict=True)]
            axes.append(Axis.joined(recorder, [part for part in parts if part != 0]))
        elif all(a is own[0] or (a and own[0] and a.is_same(own[0])) for a in own):
            axes.append(own[0])
        else:
            return NotImplemented
    return Selection(np.concatenate(wholes, axis), axes)


def _flat(x: Any) -> Any:
    return (
        np.ravel(x)
        if isinstance(x, Selection | Traced | np.ndarray)
        else np.ravel(np.array(x, object)).tolist()
    )


_rule(np.append)(lambda a, b: _concatenate([_flat(a), _flat(b)]))
_rule(np.hstack)(
    lambda arrays: _concatenate(
        [_flat(x) if getattr(x, "ndim", 0) == 0 else x for x in arrays],
        int(getattr(arrays[0], "ndim", 1) > 1),
    )
)
_rule(np.vstack)(lambda arrays: _concatenate([np.atleast_2d(x) for x in arrays]))
_rule(np.column_stack)(
    lambda arrays: _concatenate(
        [x if np.ndim(x) > 1 else np.reshape(x, (-1, 1)) for x in arrays], 1
    )
)

# Reductions


def _reduction(function: Any, neutral: Any) -> Callable[..., Any]:
    def reduce(x: Selection, axis: Any = None, *, keepdims: bool = False) -> Any:
        among = range(x.ndim) if axis is None else normalize_axis_tuple(axis, x.ndim)
        filler = neutral
        if function in (np.max, np.min) and (counts := [x.shape[k] for k in among if x.axes[k]]):
            is_empty = math.prod(counts) == 0
            raise_if_handled(lambda: is_empty, ValueError("zero-size array to reduction operation"))
            exit_if(is_empty & (not is_handled(ValueError)), "a selection is empty")
            if x.dtype.kind != "f":
                filler = int(np.sign(neutral)) * 2**53 if x.dtype.kind == "i" else neutral > 0
        whole = x.whole if (mask := x.mask(among)) is True else np.where(mask, x.whole, filler)
        axes = [
            None if k in among else a for k, a in enumerate(x.axes) if keepdims or k not in among
        ]
        return masked(function(whole, axis, keepdims=keepdims), axes)

    return reduce


_rule(np.sum)(_reduction(np.sum, 0))
_rule(np.prod)(_reduction(np.prod, 1))
_rule(np.max, np.amax)(_reduction(np.max, -np.inf))
_rule(np.min, np.amin)(_reduction(np.min, np.inf))
_rule(np.any)(_reduction(np.any, False))
_rule(np.all)(_reduction(np.all, True))
_rule("logsumexp")(_reduction(reductions.logsumexp, -np.inf))  # by name, to spare importing SciPy


def _count(x: Selection, axis: Any) -> Any:
    return x.size if axis is None else math.prod(x.shape[k] for k in np.atleast_1d(axis))


@_rule(np.mean)
def _mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(x, axis, keepdims=keepdims) / _count(x, axis)


@_rule(np.var)
def _var(x: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    squares = np.abs(x - _mean(x, axis, keepdims=True)) ** 2
    return np.sum(squares, axis) / np.maximum(_count(x, axis) - ddof, 0)


_rule(np.std)(lambda x, axis=None, *, ddof=0: np.sqrt(_var(x, axis, ddof=ddof)))
_rule(np.count_nonzero)(lambda x, axis=None: np.sum(x != 0, axis))
_rule(np.linalg.norm)(lambda x: np.sqrt(np.sum(np.abs(x) ** 2)))


@_rule(np.sort)
def _sort(x: Selection) -> Any:
    if x.ndim > 1 or x.dtype.kind != "f":
        return NotImplemented
    ordered = np.sort(np.where(x.mask(), x.whole, np.nan))  # NaN comes last
    return Selection(ordered, [Axis.between(0, x.size, len(ordered))])


@_rule(np.median)
def _median(x: Any) -> Any:
    return np.where(np.any(x != x), np.nan, np.nanmedian(np.where(x.mask(), x.whole, np.nan)))


def _accumulated(function: Any, neutral: int, x: Selection, axis: int | None) -> Any:
    x, axis = (_ravel(x), 0) if axis is None else (x, axis)
    return Selection(function(np.where(x.mask(), x.whole, neutral), axis), x.axes)


_rule(np.cumsum)(lambda x, axis=None: _accumulated(np.cumsum, 0, x, axis))
_rule(np.cumprod)(lambda x, axis=None: _accumulated(np.cumprod, 1, x, axis))


@_rule(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0) -> Any:
    return np.sum((dx if x is None else np.diff(x)) * (y[..., 1:] + y[..., :-1]) / 2, -1)


@_rule(np.matmul, np.dot)
def _matmul(a: Any, b: Any) -> Any:
    if not (1 <= np.ndim(a) <= 2 and 1 <= np.ndim(b) <= 2):
        return NotImplemented
    left, right = (getattr(x, "axes", (None,) * np.ndim(x)) for x in (a, b))
    if left[-1] is None and right[0] is None:
        # What is masked may be NaN, which a product would spread through the gradient.
        wholes = [np.where(x.mask(), x.whole, 0) if isinstance(x, Selection) else x for x in (a, b)]
        return Selection(wholes[0] @ wholes[1], [*left[:-1], *right[1:]])
    return np.sum(a * b, -1) if np.ndim(b) == 1 else np.sum(np.expand_dims(a, -1) * b, -2)
