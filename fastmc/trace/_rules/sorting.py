"""Sorting, and the medians and quantiles that follow from it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc._runtime.types import Integers
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain
from fastmc.trace._record.dispatch import implements
from fastmc.trace._record.exits import exit_if

_LONGEST = 2**14  # each element takes part in 105 comparisons at this length


def _stages(length: int) -> Iterator[Integers]:
    """Batcher's bitonic network: for each stage, the element that each is compared with.

    The smaller of a pair always goes first, so a partner past the end can be left out.
    """
    if length > _LONGEST:
        raise Untraceable(f"sorting more than {_LONGEST:,} values")
    own = np.arange(length)
    for level in range((length - 1).bit_length()):
        for flipped in [2 ** (level + 1) - 1, *(2**k for k in reversed(range(level)))]:
            yield np.where(own ^ flipped < length, own ^ flipped, own)


def _sorted_with(x: Any, order: Any = None) -> tuple[Any, Any]:
    """Along the last axis, with NaN at the end. An `order` moves along, and settles ties."""
    own = np.arange(x.shape[-1])
    for partner in _stages(own.size):
        low, high = np.minimum(own, partner), np.maximum(own, partner)
        a, b = x[..., low], x[..., high]
        swap = (b < a) | (a != a)
        if order is not None:
            is_tie = (a == b) | ((a != a) & (b != b))
            swap = np.where(is_tie, order[..., high] < order[..., low], swap)
            order = np.where(swap, order[..., partner], order)
        x = np.where(swap, x[..., partner], x)
    return x.copy(), order


def _rows(x: Any, axis: Any) -> Any:
    return x.ravel() if axis is None else np.moveaxis(x, axis, -1)


@implements(np.sort)
def _sort(x: Any, axis: Any = -1, kind: Any = None) -> Any:
    return np.moveaxis(_sorted_with(_rows(x, axis))[0], -1, axis or 0)


@implements(np.argsort)
def _argsort(x: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Any:
    if (known := x.known()) is not None:
        return x.recorder.data.wrap(np.argsort(known, axis, kind, stable=stable))
    rows = _rows(x, axis)
    values, order = _sorted_with(rows, np.zeros_like(rows, int) + np.arange(rows.shape[-1]))
    if not (stable or kind in ("stable", "mergesort")):
        exit_if(
            ~(values[..., :-1] < values[..., 1:]), "the order of equal values is NumPy's choice"
        )
    return np.moveaxis(order, -1, axis or 0)


@implements(np.median)
def _median(x: Any, axis: Any = None) -> Any:
    ordered = np.moveaxis(_sorted_with(_rows(x, axis))[0], -1, 0)
    middle = ordered[len(ordered) // 2] * 1.0
    if len(ordered) % 2 == 0:
        middle = (ordered[len(ordered) // 2 - 1] + middle) / 2
    return np.where(np.isnan(ordered[-1]), np.nan, middle)


@implements(np.nanmedian)
def _nanmedian(x: Any, axis: Any = None) -> Any:
    ordered = _sorted_with(_rows(x, axis))[0]
    count = np.sum(ordered == ordered, -1, keepdims=True)
    middle = np.maximum(count - np.arange(2), 0) // 2
    return np.sum(np.take_along_axis(ordered, middle, -1), -1) / 2


@implements(np.quantile)
def _quantile(x: Any, q: Any, axis: Any = None, *, method: str = "linear") -> Any:
    q = np.asarray(plain(q, "the level of a quantile"))
    if method != "linear" or not np.all((q >= 0) & (q <= 1)):
        raise Untraceable("a quantile by another method than the linear one, or at such a level")
    ordered = np.moveaxis(_sorted_with(_rows(x, axis))[0], -1, 0)
    below, share = np.divmod(q * (len(ordered) - 1), 1)
    low, high = (ordered[np.minimum(below.astype(int) + k, len(ordered) - 1)] for k in (0, 1))
    exit_if(np.isinf(high - low), "a quantile meets infinity")
    value = low + (high - low) * np.reshape(share, q.shape + (1,) * (ordered.ndim - 1))
    return np.where(np.isnan(ordered[-1]), np.nan, value)


implements(np.percentile)(lambda x, q, *args, **kw: _quantile(x, np.divide(q, 100), *args, **kw))
