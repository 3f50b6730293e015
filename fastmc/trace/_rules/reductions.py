"""NumPy's reductions and scans."""

import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import implements
from fastmc.trace._rules.ufuncs import accumulate, truth, where


def _as_dtype(x: Traced, dtype: Any, out: Any) -> Traced:
    """NumPy converts the elements before it reduces them."""
    if out is not None or np.dtype(dtype) not in (np.float64, np.int64):
        raise Untraceable("a reduction with out= or a narrow dtype")
    return x if dtype is None else x.astype(dtype)


def _kept(x: Any, mask: Any, neutral: Any) -> Any:
    return x if mask is True else where(traced(x.recorder, mask), x, neutral)


def _reduce(op: str, x: Traced, axis: Any, keepdims: bool, kind: str) -> Traced:
    axes = range(x.ndim) if axis is None else sorted(normalize_axis_tuple(axis, x.ndim))
    others = [i for i in range(x.ndim) if i not in axes]
    count = math.prod(x.shape[i] for i in axes)
    shape = tuple(1 if i in axes else n for i, n in enumerate(x.shape) if keepdims or i in others)
    inner = x.size // count
    if count < x.size and axes and axes[-1] - axes[0] == len(axes) - 1:
        inner = math.prod(x.shape[axes[-1] + 1 :])
    elif count < x.size:
        x = x.transpose([*axes, *others])
    node = x.node.graph.along_axis(op, x.node, x.size // (count * inner), count, inner)
    return x.like(node, shape, kind)


@implements(np.sum)
def _sum(
    x: Traced,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    x = _kept(_as_dtype(x, dtype, out), where, 0)
    result = _reduce("reduce_sum", x, axis, keepdims, "f" if x.kind == "f" else "i")
    return result if initial is None else result + traced(x.recorder, initial).astype(result.dtype)


@implements(np.max, np.amax)
def _max(
    x: Traced,
    axis: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    x = _as_dtype(x, None, out)
    if initial is None and where is True:
        return _reduce("reduce_max", x, axis, keepdims, x.kind)
    initial = traced(x.recorder, initial).astype(x.dtype)
    return np.maximum(_max(_kept(x, where, initial), axis, None, keepdims), initial)


@implements(np.min, np.amin)
def _min(
    x: Traced,
    axis: Any = None,
    out: Any = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    lowest = -_max(-x, axis, out, keepdims, None if initial is None else -1 * initial, where)
    return lowest.astype(x.dtype)


@implements(np.mean)
def _mean(
    x: Traced,
    axis: Any = None,
    dtype: Any = None,
    out: Any = None,
    keepdims: bool = False,
    *,
    where: Any = True,
) -> Any:
    result = _sum(x, axis, dtype, out, keepdims, where=where)
    count = x.size // result.size
    if where is not True:
        count = np.sum(np.broadcast_to(where, x.shape), axis, keepdims=keepdims)
    return result / count if dtype is None else (result / count).astype(dtype)


@implements(np.var)
def _var(x: Traced, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = _sum((x - _mean(x, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / np.maximum(x.size // squares.size - ddof, 0)


@implements(np.average)
def _average(x: Any, axis: Any = None, weights: Any = None, returned: bool = False) -> Any:
    if weights is None:
        mean = _mean(x, axis)
        total = x.size / mean.size
    elif (weights := traced(x.recorder, weights)).shape != x.shape:
        mean = np.moveaxis(x, axis, -1) @ weights / (total := _sum(weights))
    else:
        mean = _sum(x * 1.0 * weights, axis) / (total := _sum(weights, axis))
    return (mean, total * np.ones(mean.shape)) if returned else mean


@implements(np.prod)
def _prod(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """By repeated halving, which keeps the gradient right where a factor is zero."""
    axes = range(x.ndim) if axis is None else normalize_axis_tuple(axis, x.ndim)
    for i in axes:
        x = np.moveaxis(x, i, 0)
        while len(x) > 1:
            half = len(x) // 2
            x = np.concatenate([x[:half] * x[half : 2 * half], x[2 * half :]])
        x = np.moveaxis(x, 0, i)
    return x * 1 if keepdims else np.squeeze(x, tuple(axes)) * 1


@implements(np.cumsum)
def _cumsum(x: Traced, axis: Any = None, dtype: Any = None, out: Any = None) -> Any:
    x = _as_dtype(x, dtype, out)
    shape = (x.size,) if axis is None else x.shape
    axis = normalize_axis_index(axis or 0, len(shape))
    sizes = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
    node = x.node.graph.along_axis("cumsum", x.node, *sizes)
    return x.like(node, shape, "f" if x.kind == "f" else "i")


@implements(np.cumprod)
def _cumprod(x: Any, axis: Any = None) -> Any:
    return accumulate(np.multiply, (x.ravel() if axis is None else x) * 1, axis or 0)


@implements(np.argmax)
def _argmax(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    rows = x.ravel() if axis is None else np.moveaxis(x, axis, -1)
    winners = (rows == _max(rows, -1, keepdims=True)) | np.isnan(rows)
    first = _min(where(winners, np.arange(rows.shape[-1]), rows.shape[-1]), -1)
    if keepdims:
        return np.expand_dims(first, tuple(range(x.ndim)) if axis is None else axis)
    return first


@implements("logsumexp")
def logsumexp(x: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is not None:
        x, b = np.broadcast_arrays(x, traced(x.recorder, b))
        x = where(b == 0, -np.inf, x)
    along = 0 if x.ndim == 1 else axis
    if b is None and isinstance(along, int) and x.shape[along] == 2:
        pair = np.logaddexp(*np.moveaxis(x, along, 0))
        return np.expand_dims(pair, along) if keepdims else pair
    # Any shift near the maximum will do, and the floor of it has no gradient to compute.
    top = np.floor(_max(x, axis, keepdims=True))
    top = where(np.isfinite(top), top, 0.0)
    terms = np.exp(x - top) if b is None else b * np.exp(x - top)
    result = np.log(_sum(terms, axis, keepdims=keepdims))
    return result + top.reshape(result.shape)


implements(np.any)(lambda x, axis=None, **kw: _sum(truth(x), axis, **kw) != 0)
implements(np.all)(lambda x, axis=None, **kw: _sum(~truth(x), axis, **kw) == 0)
implements(np.count_nonzero)(lambda x, *args, **kw: _sum(truth(x), *args, **kw))
implements(np.std)(lambda x, *args, **kw: np.sqrt(_var(x, *args, **kw)))
implements(np.ptp)(lambda x, *args, **kw: _max(x, *args, **kw) - _min(x, *args, **kw))
implements(np.argmin)(lambda x, *args, **kw: _argmax(-x, *args, **kw))
implements(np.trace)(lambda x, *args, **kw: _sum(np.diagonal(x, *args, **kw), -1))
