"""Type aliases used across the package."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Shape: TypeAlias = tuple[int, ...]
Key: TypeAlias = tuple[int, ...]
Seed: TypeAlias = (
    "int | list[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None"
)


class Symbolic:
    """Marks the tracer's arrays, which code that should trace must not convert to plain ones."""

    __slots__ = ()
