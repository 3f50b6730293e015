"""NumPy functions that make arrays. Their lengths and values may depend on the parameters."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import FUNCTIONS, implements
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.integers import settled
from fastmc.trace._record.masked_array import Selection, masked
from fastmc.trace._record.masked_axis import Axis
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.rearranging import rearranging
from fastmc.trace._rules.type_tests import example_of


@implements(np.full_like)
def _full_like(x: Traced, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    value = traced(x.recorder, fill_value).astype(dtype or x.dtype)
    return np.broadcast_to(value, x.shape if shape is None else shape).copy()


implements(np.zeros_like, np.empty_like)(lambda x, *args, **kw: _full_like(x, 0, *args, **kw))
implements(np.ones_like)(lambda x, *args, **kw: _full_like(x, 1, *args, **kw))


def _as_array(
    x: Traced,
    dtype: Any = None,
    order: Any = None,  # only the layout in memory, which no rule shows
    *,
    copy: Any = None,
    ndmin: int = 0,
    subok: bool = False,
) -> Any:
    x = x.copy() if x.is_python else x
    if dtype is not None and np.dtype(dtype) != x.dtype:
        x = x.astype(dtype)
    x = x.reshape((1,) * (ndmin - x.ndim) + x.shape) if ndmin > x.ndim else x
    return x.copy() if copy else x


@implements(np.asarray_chkfinite)
def _as_finite_array(x: Any, *args: Any, **kwargs: Any) -> Any:
    exit_if(~np.isfinite(x), "an array that must be finite is not")
    return _as_array(x, *args, **kwargs)


@implements(np.ascontiguousarray)
def _as_contiguous_array(x: Any, dtype: Any = None) -> Any:
    return _as_array(x, dtype, ndmin=1, copy=not x.real.ids.flags.c_contiguous)


implements(np.asarray, np.asanyarray)(_as_array)
implements(np.array)(lambda x, *args, **kw: _as_array(x, *args, **{"copy": True, **kw}))
implements(np.fromiter)(lambda x, dtype, count=-1: _as_array(x if count < 0 else x[:count], dtype))
implements(np.isscalar)(lambda x: not x.shape)


def _axis(length: Any) -> tuple[Axis | None, int]:
    if not isinstance(length, Traced):
        return None, length
    if length.kind == "f" or length.size != 1:
        raise Untraceable("a length that is not an integer")
    if (number := settled(length.recorder, length.node).number) is not None:
        return None, int(number)
    axis = Axis.of_length(length.reshape(()))
    return axis, axis.size


def _full(recorder: Recorder, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    axes, lengths = [], []
    for length in shape if isinstance(shape, tuple | list) or np.ndim(shape) else [shape]:
        axis, size = _axis(length)
        axes.append(axis)
        lengths.append(size)
    if not any(axes) and not contains_traced(fill_value):
        return recorder.data.wrap(np.full(lengths, fill_value, dtype))
    value = traced(recorder, fill_value)
    return masked(np.full_like(value, value, dtype, shape=lengths), axes)


def _filled(number: int) -> Callable[..., Any]:
    return lambda recorder, shape, dtype=float: _full(recorder, shape, number, dtype)


def _counting(recorder: Recorder, length: Any) -> Any:
    axis, size = _axis(length)
    return recorder.data.wrap(np.arange(size)) if axis is None else Selection(axis.ranks(), [axis])


def _arange(
    recorder: Recorder, start: Any, stop: Any = None, step: Any = 1, dtype: Any = None
) -> Any:
    start, stop = (0, start) if stop is None else (start, stop)
    kinds = {traced(recorder, x).kind for x in (start, stop, step)}
    length = stop - start
    if "f" in kinds or isinstance(step, Traced) or step != 1:
        length = np.ceil(traced(recorder, length) / step).astype(int)
    is_counted = isinstance(length, Traced) and length.node.op == "sum"
    counts = _counting(recorder, length if is_counted else np.maximum(length, 0))
    result = start + counts * ((start + step) - start if "f" in kinds else step)  # as NumPy does
    result = result * 1.0 if "f" in kinds else result
    return result if dtype is None else result.astype(dtype)


def _linspace(
    recorder: Recorder,
    start: Any,
    stop: Any,
    num: Any = 50,
    endpoint: bool = True,
    retstep: bool = False,
) -> Any:
    start, stop = traced(recorder, start), traced(recorder, stop)
    if isinstance(num, Traced) and not (start.ndim or stop.ndim or retstep):
        counts, steps = _counting(recorder, num), np.maximum(num - bool(endpoint), 1)
        return np.where(counts == steps, stop, start + counts * ((stop - start) / steps))
    steps = (num := operator.index(num)) - bool(endpoint)
    step = (stop - start) / max(steps, 1)
    points = start + np.multiply.outer(np.arange(float(num)), step)
    if endpoint and num > 1:
        points[-1] = stop
    return (points, step if steps > 0 else np.nan) if retstep else points


def _logspace(
    recorder: Recorder, start: Any, stop: Any, num: Any = 50, endpoint: bool = True, base: Any = 10
) -> Any:
    if np.ndim(base):
        raise Untraceable("numpy.logspace with several bases")
    return np.power(base, _linspace(recorder, start, stop, num, endpoint))


def _geomspace(
    recorder: Recorder, start: Any, stop: Any, num: Any = 50, endpoint: bool = True
) -> Any:
    start, stop = traced(recorder, start), traced(recorder, stop)
    exit_if((start == 0) | (stop == 0), "a geometric sequence includes zero")
    sign, num = np.sign(start), operator.index(num)
    points = sign * _logspace(
        recorder, np.log10(start * sign), np.log10(stop * sign), num, endpoint
    )
    points[:1] = start
    if endpoint and num > 1:
        points[-1] = stop
    return points


def _repeat(recorder: Recorder, a: Any, repeats: Any, *args: Any, **kwargs: Any) -> Any:
    values = traced(recorder, a)
    if (
        args
        or kwargs
        or not contains_traced(repeats)
        or traced(recorder, repeats).size != values.size
    ):
        return rearranging(np.repeat, (0,))(recorder, a, repeats, *args, **kwargs)
    pairs = zip(values.ravel(), traced(recorder, repeats).ravel(), strict=True)
    return np.concatenate([_full(recorder, count, value) for value, count in pairs])


FUNCTIONS.update({np.full: _full, np.zeros: _filled(0), np.ones: _filled(1), np.repeat: _repeat})
FUNCTIONS.update({np.arange: _arange, np.linspace: _linspace})
FUNCTIONS.update({np.logspace: _logspace, np.geomspace: _geomspace})


FUNCTIONS[np.result_type] = lambda recorder, *args: np.result_type(*map(example_of, args))
