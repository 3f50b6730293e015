"""NumPy functions that only move elements about. They run unchanged on the arrays of ids."""

from collections.abc import Callable
from itertools import repeat
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced, require_logical_order
from fastmc.trace._record.conversions import common_kind, plain, traced
from fastmc.trace._record.dispatch import FUNCTIONS, implements
from fastmc.trace._record.recorder import Recorder


def rearranging(function: Callable[..., Any], data: Any) -> Callable[..., Any]:
    """`data` holds the positions of the arguments that carry elements, alone or in lists."""

    def implementation(recorder: Recorder, *args: Any, **kwargs: Any) -> Any:
        arrays = []

        def ids(value: Any, nested: bool) -> Any:
            if nested and isinstance(value, list | tuple):
                return type(value)(ids(item, function is np.block) for item in value)
            arrays.append(array := traced(recorder, value))
            return array.ids if isinstance(array, Traced) else np.zeros(array.shape, np.int64)

        name = f"this argument of numpy.{function.__name__}"
        dtype = kwargs.pop("dtype", None)
        if "out" in kwargs or "values" in kwargs:
            raise Untraceable(f"numpy.{function.__name__} with these keywords")
        if function in (np.ravel, np.reshape) and traced(recorder, args[0]).ndim > 1:
            require_logical_order(args[-1] if isinstance(args[-1], str) else kwargs.get("order"))
        moved = function(
            *[
                ids(arg, function in _JOINING) if position in data else plain(arg, name)
                for position, arg in enumerate(args)
            ],
            **plain(kwargs, name),
        )
        kind = common_kind(arrays)
        if isinstance(moved, list | tuple):
            kinds = [common_kind([x]) for x in arrays] if function in _ON_ALL else repeat(kind)
            return type(moved)(map(Traced.from_ids, repeat(recorder), moved, kinds))
        result = Traced.from_ids(recorder, moved, kind)
        dtype = arrays[0].dtype if function is np.insert else dtype
        return result if dtype is None else result.astype(dtype)

    return implementation


_JOINING = (np.concatenate, np.stack, np.vstack, np.hstack, np.dstack, np.column_stack, np.block)
_ON_FIRST = (
    *(np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.flip, np.fliplr, np.flipud, np.roll, np.rot90, np.tile, np.repeat, np.broadcast_to),
    *(np.diagonal, np.diag, np.diagflat, np.tril, np.triu, np.delete),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.copy, np.matrix_transpose),
    *(np.resize, np.rollaxis, np.linalg.diagonal, np.lib.stride_tricks.sliding_window_view),
)
_ON_ALL = (np.atleast_1d, np.atleast_2d, np.atleast_3d, np.broadcast_arrays, np.meshgrid)
REARRANGED: dict[Any, tuple[Any, int]] = {}  # where the arrays are, and how deep in lists
for _functions, _data in (
    ((*_JOINING, *_ON_FIRST), (0,)),
    (_ON_ALL, range(64)),
    ((np.append,), (0, 1)),
    ((np.insert,), (0, 2)),
    ((np.compress, np.extract), (1,)),
):
    FUNCTIONS.update({function: rearranging(function, _data) for function in _functions})
    REARRANGED |= {f: (_data, 32 if f is np.block else int(f in _JOINING)) for f in _functions}

implements(np.shape)(lambda x: x.shape)
implements(np.ndim)(lambda x: x.ndim)
implements(np.iterable)(lambda x: x.ndim > 0)
implements(np.size)(lambda x, axis=None: x.size if axis is None else x.shape[axis])
implements(np.diag_indices_from)(lambda x: np.diag_indices_from(x.ids))
implements(np.tril_indices_from)(lambda x, k=0: np.tril_indices_from(x.ids, k))
implements(np.triu_indices_from)(lambda x, k=0: np.triu_indices_from(x.ids, k))


@implements(np.pad)
def _pad(x: Traced, pad_width: Any, mode: str = "constant", constant_values: Any = 0) -> Any:
    if mode in ("edge", "reflect", "symmetric", "wrap"):
        return x.rearranged(np.pad(x.ids, pad_width, mode))  # type: ignore[call-overload]
    if mode != "constant":
        raise Untraceable(f"numpy.pad with mode {mode!r}")
    filler = traced(x.recorder, constant_values).astype(x.dtype).ids
    return x.rearranged(np.pad(x.ids, pad_width, constant_values=filler))
