"""Checks of users' arguments. Every error names the argument and its value."""

import math
import operator
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from fastmc._runtime import system
from fastmc._runtime.types import Floats

_LARGEST_COUNT = 2**62


def count(name: str, value: Any, minimum: int = 1, maximum: int = _LARGEST_COUNT) -> int:
    """An integer in a range. Whole floats such as 1e5 count as integers."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {reprlib.repr(value)}") from None
    if not minimum <= number <= maximum:
        bound = f"at least {minimum}" if number < minimum else f"at most {maximum}"
        raise ValueError(f"{name} must be {bound}, got {number}")
    return number


def number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """One finite number strictly between two bounds."""
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got an array of shape {array.shape}")
    if not above < array < below:
        raise ValueError(f"{name} must lie strictly between {above:g} and {below:g}, got {value!r}")
    return float(array)


def floats(name: str, value: Any) -> Floats:
    """A C-contiguous float64 array, which may be the caller's own and so must not be written."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        flags = value.flags  # `carray` would warn of a broadcast array
        if flags.c_contiguous and flags.aligned:
            return value
    try:
        if isinstance(value, np.ndarray) and hasattr(value, "filled"):  # spares loading numpy.ma
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "fiubO":
            raise TypeError
        array = np.asarray(array, np.float64, order="C")
        return array if array.flags.aligned else array.copy()
    except (TypeError, ValueError, OverflowError):
        raise TypeError(f"{name} must hold real numbers, got {reprlib.repr(value)}") from None


def finite(name: str, value: Any) -> Floats:
    """As `floats`, without NaN or infinities."""
    array = floats(name, value)
    require(name, array, np.isfinite(array), "finite")
    return array


def require(name: str, array: Any, valid: Any, quality: str) -> None:
    """Raises for the first element of `array` where `valid` is false."""
    valid = np.asarray(valid)
    if not valid.all():
        position = np.unravel_index(np.argmin(valid), valid.shape)
        value = np.broadcast_to(array, valid.shape)[position]
        raise ValueError(f"{name} must be {quality}, but {element_name(name, position)} is {value}")


def element_name(name: str, position: Collection[Any]) -> str:
    return f"{name}[{', '.join(map(str, position))}]" if len(position) else name


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def fits_in_memory(what: str, size: float, advice: str) -> None:
    """Refuses a result of `size` bytes before any work, since the allocation itself may succeed."""
    memory = system.physical_memory()
    if size > memory:
        raise ValueError(
            f"{what} would take {size / 2**30:.3g} GiB of memory, and this machine has "
            f"{memory / 2**30:.3g} GiB; {advice}"
        )
