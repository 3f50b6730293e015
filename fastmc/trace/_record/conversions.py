"""Conversions from anything array-like to a traced array, and back to plain values."""

from numbers import Number
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.dispatch import Conversions
from fastmc.trace._record.operands import (
    NUMBER_KINDS,
    VariableLength,
    Wrapper,
    contains_traced,
    find_recorder,
)
from fastmc.trace._record.recorder import Recorder


def as_numbers(value: Any) -> Any:
    """What `__array__` or `__float__` gives for an object of the user's. Others stay the same."""
    return value._as_numbers() if hasattr(type(value), "_as_numbers") else value


def traced(recorder: Recorder, value: Any) -> Any:
    """Anything array-like as a `Traced`. Only an empty array stays a NumPy array."""
    if isinstance(value, Traced):
        if value.recorder is not recorder:
            raise Untraceable("a value is left over from an earlier call")
        return value
    if (kind := NUMBER_KINDS.get(type(value))) is not None:
        return Traced(recorder, recorder.graph.number(float(value)), (), kind)
    if isinstance(value, Wrapper):
        return traced(recorder, value.unwrapped())
    if isinstance(value, VariableLength):
        return traced(recorder, value.fixed())  # type: ignore[attr-defined]
    if (numbers := as_numbers(value)) is not value:
        return traced(recorder, numbers)
    if type(value) is list and value and (array := _from_scan(recorder, value)) is not None:
        return array
    if contains_traced(value):
        if isinstance(value, np.ndarray):
            return traced(recorder, value.tolist() if value.dtype == object else value.written)  # type: ignore[attr-defined]
        items = [traced(recorder, item) for item in value]
        if any(item.dtype.kind == "c" for item in items):
            return Conversions.complex(recorder, items)
        if all(item.shape == () for item in items):
            node = recorder.graph.concat([item.node for item in items])
            return Traced(recorder, node, (len(items),), common_kind(items))
        return Traced.from_ids(recorder, np.array([item.ids for item in items]), common_kind(items))
    value = value._original if hasattr(type(value), "_is_stand_in") else value
    if (
        isinstance(value, np.matrix)
        or hasattr(type(value), "recordmask")
        or hasattr(type(value), "unit")
    ):
        raise Untraceable(f"arithmetic with a {type(value).__name__}")
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(x, Number | np.bool_) for x in array.flat):
        array = np.array(array.tolist()).reshape(array.shape)  # as pandas makes of mixed columns
    if array.dtype.kind == "c":
        return Conversions.complex(recorder, array)
    if array.dtype.kind not in "fiub":
        raise Untraceable(f"arithmetic with {type(value).__name__} of dtype {array.dtype}")
    if not array.size:
        return array
    kind = "i" if array.dtype.kind == "u" else array.dtype.kind
    return Traced(recorder, recorder.graph.constant(array), array.shape, kind)


def _from_scan(recorder: Recorder, items: list[Any]) -> Any:
    """The array of a list that a scan has filled with numbers that have no nodes yet; or None."""
    middle = items[len(items) // 2]
    if type(middle) is not Traced or middle._ids is None or middle.shape:
        return None
    items = [x if type(x) is Traced else traced(recorder, x) for x in items]
    kinds = {x.dtype.kind if type(x) is not Traced else x.kind for x in items}
    if "c" in kinds or {x.shape for x in items} != {()}:
        return None
    ids = np.array([x.ids if x._ids is None else x._ids for x in items])
    return Traced.from_ids(recorder, ids, "b" if kinds == {"b"} else min(kinds - {"b"}))


def common_kind(arrays: Any) -> str:
    kinds = {array.dtype.kind for array in arrays}
    return "f" if "f" in kinds else "b" if kinds == {"b"} else "i"


def broadcast_node(array: Traced, shape: Shape) -> Node:
    """The node of an array broadcast to a shape, where a scalar stays a scalar."""
    node = array.node
    if node.size == 1 or array.shape == shape:
        return node
    positions = np.broadcast_to(np.arange(node.size).reshape(array.shape), shape)
    return node.graph.gather(node, positions.ravel())


def plain(value: Any, construct: str) -> Any:
    """The value with all traced arrays replaced by their known values."""
    if isinstance(value, Traced):
        return value._value(construct)
    if isinstance(value, Wrapper):
        raise Untraceable(f"{construct} needs the value of a parameter")
    if (recorder := find_recorder(value)) is None:
        return value
    if isinstance(value, dict):
        return {name: plain(item, construct) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(plain(item, construct) for item in value)
    if isinstance(value, slice):
        return slice(*plain((value.start, value.stop, value.step), construct))
    return plain(traced(recorder, value), construct)


def as_traced(value: Any) -> Any:
    recorder = find_recorder(value)
    assert recorder is not None
    return traced(recorder, value)


Conversions.traced, Conversions.plain = traced, plain
