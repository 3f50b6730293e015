"""Subscripts that make or use an array whose length depends on the parameters."""

import operator
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.integers import settled
from fastmc.trace._record.masked_array import Positions, Selection, masked
from fastmc.trace._record.masked_axis import UNKNOWN_LENGTH, Axis, take
from fastmc.trace._record.operands import contains_traced

_ALL = slice(None)


def _is_mask(part: Any) -> bool:
    return getattr(part, "dtype", None) == np.bool_ and contains_traced(part)


def _is_varying(part: Any) -> bool:
    if isinstance(part, slice):
        return contains_traced((part.start, part.stop, part.step))
    return isinstance(part, Selection) or _is_mask(part)


def is_selecting(x: Any, index: Any) -> bool:
    return isinstance(x, Selection) or any(map(_is_varying, _listed(x, index)))


def _listed(x: Any, index: Any) -> list[Any]:
    parts = index if isinstance(index, tuple) else (index,)
    return [traced(x.recorder, p) if type(p) is list and contains_traced(p) else p for p in parts]


def _integer(value: Any) -> Any:
    """A plain integer if this path has settled it."""
    if not isinstance(value, Traced):
        return value if value is None else operator.index(value)
    if value.kind == "f" or value.size != 1:
        raise Untraceable("an end of a slice is not an integer")
    node = settled(value.recorder, value.node)
    return value.like(node, (), "i") if node.number is None else int(node.number)


def _end(value: Any, length: Any, default: Any) -> Any:
    if value is None:
        return default
    if isinstance(value, Traced):
        exit_if(value != value, "an end of a slice is NaN")
        return np.where(value < 0, np.maximum(value + length, 0), np.minimum(value, length))
    if value == 0:
        return 0
    end = np.maximum(value + length, 0) if value < 0 else np.minimum(value, length)
    return end if isinstance(end, Traced) else int(end)


def _parts(x: Any, index: Any) -> list[Any]:
    """The index with no `...`, and with something for every axis."""
    parts = _listed(x, index)
    used = sum(p.ndim if _is_mask(p) else 1 for p in parts if p is not None and p is not ...)
    at = next((k for k, part in enumerate(parts) if part is ...), len(parts))
    parts[at : at + 1] = [_ALL] * (x.ndim - used)
    return parts


def _select(x: Any, index: Any) -> tuple[Any, bool]:
    """x[index], and whether that shares its elements with x. It may be NotImplemented."""
    parts = _parts(x, index)
    whole, old = (x.whole, list(x.axes)) if isinstance(x, Selection) else (x, [None] * x.ndim)
    advanced = [k for k, p in enumerate(parts) if p is not None and not isinstance(p, slice)]
    arrays = [k for k in advanced if np.ndim(parts[k])]
    if len(arrays) > 1 or (arrays and advanced[-1] - advanced[0] >= len(advanced)):
        return NotImplemented, False
    axes: list[Axis | None] = []
    is_view = True
    for part in parts:
        k = len(axes)
        before = (_ALL,) * k
        if part is None:
            whole = whole[(*before, None)]
            axes.append(None)
            continue
        axis = old.pop(0)
        if isinstance(part, Positions) and axis is None:
            part = part if (mask := part.as_mask(whole.shape[k])) is None else mask
        if isinstance(part, slice):
            if part.start is None and part.stop is None and part.step is None:
                axes.append(axis)
                continue
            start, stop, step = map(_integer, (part.start, part.stop, part.step))
            if axis is None and not contains_traced((start, stop, step)):
                whole = whole[(*before, slice(start, stop, step))]
                axes.append(None)
                continue
            if isinstance(step, Traced) or step not in (None, 1):
                return NotImplemented, False
            if axis is not None and not axis.is_packed:
                whole, is_view = axis.pack(whole, k, axis.size), False
            length = whole.shape[k] if axis is None else axis.count
            start, stop = _end(start, length, 0), _end(stop, length, length)
            if not isinstance(start, Traced):  # so that it is packed
                whole, stop = whole[(*before, slice(start, None))], stop - start
                stop, start = np.maximum(stop, 0) if start else stop, 0
            axes.append(Axis.between(start, stop, whole.shape[k]) if whole.shape[k] else None)
        elif _is_mask(part):
            spanned = [axis, *(old.pop(0) for _ in range(part.ndim - 1))]
            if isinstance(part, Selection):
                pairs = zip(spanned, part.axes, strict=True)
                if not all(a is b or (a and b and a.is_same(b)) for a, b in pairs):
                    return NotImplemented, False
                part = part.whole & part.mask()
            elif any(spanned):
                return NotImplemented, False
            if part.shape != whole.shape[k : k + part.ndim] or not part.shape:
                raise Untraceable("a mask whose shape is not that of its array")
            if part.ndim > 1:
                shape = (*whole.shape[:k], -1, *whole.shape[k + part.ndim :])
                is_view = is_view and type(whole) is Traced and whole.ids.flags.c_contiguous
                whole = whole.reshape(shape)
            axes.append(Axis(traced(x.recorder, part).flatten()))
        else:
            chosen, own = part, [None] * np.ndim(part)
            if isinstance(part, Selection):
                chosen, own = np.where(part.mask(), part.whole, 0), list(part.axes)  # type: ignore[arg-type]
            if axis is None:
                is_view = is_view and not own and not isinstance(part, Traced)
                whole = whole[(*before, chosen)] if whole.ndim > 1 or own else whole[chosen]
            elif traced(x.recorder, chosen).kind != "i":
                return NotImplemented, False
            else:
                chosen = traced(x.recorder, chosen)
                chosen = np.where(chosen < 0, chosen + axis.count, chosen)
                exit_if((chosen < 0) | (chosen >= axis.count), "an index is out of bounds")
                whole, is_view = take(whole, axis.locate(chosen), k), False
            axes += own
    return masked(whole, axes), is_view


def _with_fixed_lengths(x: Any, index: Any) -> tuple[Any, Any]:
    def fixed(part: Any) -> Any:
        if isinstance(part, slice):
            ends = (part.start, part.stop, part.step)
            return slice(*(end if end is None else operator.index(end) for end in ends))
        if _is_mask(part) and not isinstance(part, Selection):
            if part.ndim != 1:
                raise Untraceable(f"this use of {UNKNOWN_LENGTH}")
            part = Positions(part)
        return part.fixed() if isinstance(part, Selection) else part

    return x.fixed() if isinstance(x, Selection) else x, tuple(map(fixed, _listed(x, index)))


def get_selection(x: Any, index: Any) -> Any:
    result, _ = _select(x, index)
    if result is NotImplemented:
        return operator.getitem(*_with_fixed_lengths(x, index))
    is_basic = all(isinstance(p, slice) or not np.ndim(p) for p in _listed(x, index))
    return result if is_basic else result.copy()


def set_selection(x: Any, index: Any, value: Any) -> None:
    parts = _listed(x, index)
    if (
        not isinstance(x, Selection)
        and len(parts) == 1
        and _is_mask(parts[0])
        and parts[0].ndim > 1
    ):
        work = traced(x.recorder, x).copy()  # contiguous, so that its flat form is a view
        _select(work, index)[0].assign(value)
        x[...] = work
        return
    target, is_view = _select(x, index)
    if is_view and isinstance(target, Selection):
        target.assign(value)
    elif isinstance(x, Selection) and x.ndim == 1 and len(parts) == 1 and not np.ndim(parts[0]):
        axis: Any = x.axes[0]
        position: Any = parts[0]
        if isinstance(position, slice):
            raise Untraceable(f"this assignment to {UNKNOWN_LENGTH}")
        position = np.where(position < 0, position + axis.count, position)
        exit_if((position < 0) | (position >= axis.count), "it assigns past the end of an array")
        x.assign(Selection(np.where(axis.ranks() == position, value, x.whole), x.axes))
    elif isinstance(x, Selection) and not all(a is None or a.start is not None for a in x.axes):
        raise Untraceable(f"this assignment to {UNKNOWN_LENGTH}")
    else:
        x, index = _with_fixed_lengths(x, index)
        if any(contains_traced(part) and np.ndim(part) for part in index):
            raise Untraceable("assignment at positions that depend on the parameters")
        x[index] = value
