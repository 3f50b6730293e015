"""The kinds of value that a traced operation may meet, and how to recognise them."""

from typing import Any

import numpy as np

from fastmc._runtime.types import Symbolic
from fastmc.trace._record.recorder import Recorder

NUMBER_KINDS = {float: "f", np.float64: "f", int: "i", np.int64: "i", bool: "b", np.bool_: "b"}


class TracedValue(Symbolic):
    """Anything that stands for numbers which may depend on the parameters."""

    __slots__ = ()
    recorder: Recorder


class VariableLength(TracedValue):
    """A traced array of unknown length. It handles every operation in which it takes part."""

    ndim: int


class Wrapper(TracedValue):
    """A traced array with labels or a mask. Its class handles every call that has such an operand,
    traced or not. The subclasses are in `_wrappers`."""

    @classmethod
    def of(cls, recorder: Recorder, value: Any) -> Any:
        """An object of the library as one of these."""
        raise NotImplementedError

    @classmethod
    def operate(cls, recorder: Recorder, ufunc: Any, operands: Any) -> Any:
        """The Python operator that goes with a ufunc."""
        raise NotImplementedError

    @classmethod
    def ufunc(cls, recorder: Recorder, ufunc: Any, method: str, inputs: Any, kwargs: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def function(cls, recorder: Recorder, function: Any, args: Any, kwargs: Any) -> Any:
        raise NotImplementedError

    def as_numbers(self) -> Any:
        """A traced array, with NaN for what is missing."""
        raise NotImplementedError

    def example(self) -> Any:
        """An object of the library's class that this stands for."""
        raise NotImplementedError

    def unwrapped(self) -> Any:
        """What np.asarray would give."""
        return self.as_numbers()


def is_complex(value: Any) -> bool:
    """Whether this is or holds a complex number, array or dtype, be it traced or not."""
    if type(value) in NUMBER_KINDS:
        return False
    if isinstance(value, list | tuple):
        kinds = set(map(type, value)).difference(NUMBER_KINDS)
        others = [kind for kind in kinds if not getattr(kind, "is_real", False)]
        return bool(others) and any(map(is_complex, value))
    if isinstance(value, type):
        return issubclass(getattr(value, "_original", value), complex | np.complexfloating)
    dtype = getattr(value, "dtype", value)
    if isinstance(value, np.ndarray) and dtype.kind == "O":
        return is_complex(list(np.asarray(value).flat))
    return isinstance(value, complex) or (isinstance(dtype, np.dtype) and dtype.kind == "c")


def contains_traced(value: Any) -> bool:
    return find_recorder(value) is not None


def find_recorder(value: Any) -> Recorder | None:
    """The recorder of the first traced array in nested containers."""
    if isinstance(value, TracedValue):
        return value.recorder
    if isinstance(value, np.ndarray):
        if (written := getattr(value, "written", None)) is not None:
            return find_recorder(written)
        value = np.asarray(value).ravel() if value.dtype == object else ()
    elif isinstance(value, dict):
        value = value.values()
    elif isinstance(value, slice):
        value = (value.start, value.stop)
    elif not isinstance(value, list | tuple):
        return find_recorder(value._as_numbers()) if hasattr(type(value), "_as_numbers") else None
    for item in value:
        if type(item) not in NUMBER_KINDS and (recorder := find_recorder(item)) is not None:
            return recorder
    return None
