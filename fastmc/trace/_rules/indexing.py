"""Reading and writing elements at given positions, which may depend on the parameters."""

import math
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.dispatch import FUNCTIONS, implements
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import exit_if, may_be_undefined
from fastmc.trace._record.operands import VariableLength, contains_traced, find_recorder
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.selecting import get_selection, is_selecting, set_selection
from fastmc.trace._rules.ufuncs import where


@implements(np.copyto)
def _copy_to(x: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    x[...] = np.where(where, src, x)


@implements(np.putmask)
def _put_mask(x: Any, mask: Any, values: Any) -> None:
    values = traced(x.recorder, values)
    _copy_to(x, values.rearranged(np.resize(values.ids, x.shape)), where=np.reshape(mask, x.shape))


@implements(np.put)
def _put(x: Any, ind: Any, v: Any) -> None:
    positions = np.ravel(plain(ind, "the positions of numpy.put"))
    x.flat[positions] = np.resize(traced(x.recorder, v), positions.size)


@implements(np.fill_diagonal)
def _fill_diagonal(x: Traced, val: Any) -> None:
    values, count = traced(x.recorder, val), min(x.shape)
    x[(np.arange(count),) * x.ndim] = values.rearranged(np.resize(values.ids, count))


@implements(np.take)
def _take(x: Any, indices: Any, axis: int | None = None) -> Any:
    if not contains_traced(indices):
        return x.rearranged(np.take(x.ids, indices, axis))
    indices = traced(x.recorder, indices) * 1  # booleans count as positions here
    return x.ravel()[indices] if axis is None else x[(slice(None),) * (axis % x.ndim) + (indices,)]


@implements(np.take_along_axis)
def _take_along_axis(x: Any, indices: Any, axis: int | None = -1) -> Any:
    x, axis = (x.ravel(), 0) if axis is None else (x, axis)
    index: list[Any] = list(np.indices(x.shape, sparse=True))
    index[axis] = indices
    return x[tuple(index)]


@implements(np.choose)
def _choose(a: Any, choices: Any) -> Any:
    exit_if((a < 0) | (a >= len(choices)), "numpy.choose is given an invalid entry")
    return np.select([a == k for k in range(len(choices))], list(choices), choices[0])


def _is_known(index: Any) -> bool:
    if isinstance(index, slice):
        index = (index.start, index.stop, index.step)
    if isinstance(index, tuple | list):
        return all(map(_is_known, index))
    if (recorder := find_recorder(index)) is None:
        return True
    return not isinstance(index, VariableLength) and traced(recorder, index).known() is not None


def _getitem(x: Any, index: Any) -> Any:
    """Indexing that depends on the parameters. A position outside the array gives NaN."""
    if not isinstance(x, VariableLength) and _is_known(index):
        return x[plain(index, "")]
    if is_selecting(x, index):
        return get_selection(x, index)
    if not isinstance(x, Traced):  # an array of data
        return traced(x.recorder, x)[index]
    parts: Any = index if isinstance(index, tuple) else (index,)
    parts = [traced(x.recorder, part) if contains_traced(part) else part for part in parts]
    if any(part is None for part in parts):
        raise Untraceable("None in an index that depends on the parameters")
    for k in [k for k, part in enumerate(parts) if part is ...]:
        if len(parts) > x.ndim:  # it would still keep the arrays on its two sides apart
            raise Untraceable("an empty ... in an index that depends on the parameters")
        parts[k : k + 1] = [slice(None)] * (x.ndim - len(parts) + 1)

    def index_with(chosen: int) -> Any:
        """Zeros in place of traced parts, but positions within the chosen one."""
        return tuple(
            part
            if not isinstance(part, Traced)
            else np.arange(part.size).reshape(part.shape) * (axis == chosen)
            for axis, part in enumerate(parts)
        )

    position: Any = np.arange(x.size).reshape(x.shape)[index_with(-1)]
    for axis, part in enumerate(parts):
        if isinstance(part, Traced):
            if part.kind == "f":
                raise Untraceable("an index that is not an integer")
            length = x.shape[axis]
            inside = where((part >= -length) & (part < length), part + length * (part < 0), np.nan)
            along = np.arange(part.size).reshape((-1,) + (1,) * (x.ndim - axis - 1))
            shape = (*x.shape[:axis], part.size, *x.shape[axis + 1 :])
            which = np.broadcast_to(along, shape)[index_with(axis)]
            position = position + inside.ravel()[which] * math.prod(x.shape[axis + 1 :])
    node = x.node.graph.bind("take", (x.node, position.node))
    raise_if_handled(lambda: np.any(np.isnan(position)), IndexError("index is out of bounds"))
    may_be_undefined(position)
    return x.like(node, position.shape, x.kind)


def _setitem(x: Any, index: Any, value: Any) -> None:
    if not isinstance(x, VariableLength) and _is_known(index):
        x[plain(index, "")] = value
        return
    if is_selecting(x, index):
        set_selection(x, index, value)
        return
    parts = list(index) if isinstance(index, tuple) else [index]
    if any(part is None or part is Ellipsis or np.ndim(part) for part in parts):
        raise Untraceable("assignment at positions that depend on the parameters")
    chosen: Any = True
    for axis, part in enumerate(parts):
        if contains_traced(part):
            if part.dtype.kind != "i":
                raise Untraceable("an index that is not an integer")
            length, parts[axis] = x.shape[axis], slice(None)
            exit_if(
                np.logical_not((part >= -length) & (part < length)),
                "it assigns past the end of an array",
            )
            positions = np.arange(length).reshape((-1,) + (1,) * (x.ndim - axis - 1))
            chosen = chosen & ((positions == part) | (positions - length == part))
    # Each element that may be the target gets the value that it would get if it were.
    first = tuple(0 if contains_traced(part) else part for part in np.index_exp[index])
    kept = tuple(
        None if contains_traced(p) else slice(None)
        for p in np.index_exp[index]
        if isinstance(p, slice | Traced)
    )
    values = np.broadcast_to(traced(x.recorder, value), np.shape(x.ids[first]))[kept]
    target = tuple(parts)
    x[target] = where(np.broadcast_to(chosen, x.shape)[target], values, x[target])


def _add_at(recorder: Recorder, x: Any, index: Any, values: Any) -> None:
    positions = np.arange(x.size).reshape(x.shape)[unwrap(plain(index, "the index of ufunc.at"))]
    values = np.broadcast_to(traced(recorder, values), np.shape(positions))
    sums = recorder.graph.scatter(values.node, np.ravel(positions), x.size)
    x[...] = x + values.like(sums, x.shape)


@implements(np.bincount)
def _bincount(x: Traced, weights: Any = None, minlength: int = 0) -> Any:
    positions = plain(x, "the first argument of numpy.bincount")
    size = max(positions.max() + 1, minlength)
    values = traced(x.recorder, np.ones(x.shape) if weights is None else weights)
    return x.like(x.node.graph.scatter(values.node, positions, int(size)), (int(size),))


FUNCTIONS.update({"getitem": _getitem, "setitem": _setitem, "add.at": _add_at})
