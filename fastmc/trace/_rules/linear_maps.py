"""Library functions that are linear in their traced argument.

Such a function is a constant matrix, and the library supplies its columns: they are its results for
unit vectors. So every option means just what it means there. A matrix with few entries in each row
is applied as a sparse one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime.types import Floats
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._primitives.signals import Sparse
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exits import exit_if

_MOST_ENTRIES = 2**25
_NEGLIGIBLE = 1e-30  # of the largest entry in its row
_SPARSE_COST = 8  # of one entry, against one of a dense matrix, for a single column


def along_first_axis(op: str, params: Any, x: Any, *others: Any) -> Any:
    """One of the primitives whose first operand and result are (rows, width)."""
    nodes = [traced(x.recorder, operand).node for operand in (x, *others)]
    return x.like(x.node.graph.bind(op, tuple(nodes), params), (params.rows, *x.shape[1:]))


def mix_rows(x: Any, columns: Any, entries: Any) -> Any:
    """The sum over k of entries[k, i] * x[columns[k, i]], for each i."""
    taps, rows = columns.shape
    params = Sparse(rows, x.size // len(x), taps, len(x))
    return along_first_axis("mix_rows", params, x, columns, entries)


def linear_map(function: Callable[[Floats], Any], x: Traced, name: str) -> Any:
    """function(x), which may also add a constant."""
    offset = np.asarray(function(np.zeros(x.shape)))
    if not offset.size:
        return offset
    _require_room(x.size * max(x.size, offset.size), name)
    results = np.array([np.ravel(function(unit.reshape(x.shape))) for unit in np.eye(x.size)])
    return _apply(results.T, offset.reshape(-1, 1), x.ravel(), name).reshape(offset.shape)[()]


def linear_along(function: Callable[[Floats], Any], x: Any, axis: int, name: str) -> Any:
    """Along one axis. `function` acts on each column of a matrix, and may add a constant."""
    x = np.moveaxis(x, axis, 0)
    offset = function(np.zeros((len(x), 1)))
    _require_room(len(x) * max(len(x), len(offset)), name)
    return np.moveaxis(_apply(function(np.eye(len(x))), offset, x, name), 0, axis)


def _require_room(entries: int, name: str) -> None:
    if entries > _MOST_ENTRIES:
        raise Untraceable(f"{name} of so many values that depend on the parameters")


def _apply(results: Any, offset: Any, x: Any, name: str) -> Any:
    if results.dtype.kind == "c":
        raise Untraceable(f"{name} with complex results")
    # How far a NaN spreads depends on the library's steps, which the matrix does not show.
    exit_if(~np.isfinite(np.sum(x)), f"{name} meets a value that is not finite")
    with np.errstate(invalid="ignore"):
        matrix = np.where(np.isfinite(offset), results - offset, 0.0)
    sizes, width = np.abs(matrix), x.size // len(x)
    is_kept = ~(sizes <= _NEGLIGIBLE * sizes.max(1, keepdims=True))
    taps = max(int(is_kept.sum(1).max()), 1)
    if taps * max(_SPARSE_COST // width, 2) < len(x):
        columns = np.argsort(~is_kept, axis=1, kind="stable")[:, :taps]
        product = mix_rows(x, columns.T, np.take_along_axis(matrix, columns, 1).T)
    else:
        product = np.tensordot(matrix, x, 1)
    return product + offset.reshape(-1, *[1] * (x.ndim - 1)) if offset.any() else product
