from typing import final

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime.types import Floats, Integers

@final
class NativeGraph:
    def __init__(
        self,
        sizes: Integers,
        starts: Integers,
        scope: Integers,
        strides: Integers,
        offsets: Integers,
        log_tables: Floats,
    ) -> None: ...
    def colours(self) -> Integers: ...
    def extremes(self) -> tuple[Floats, Floats, NDArray[np.bool_]]: ...

def colour(
    group_starts: Integers, groups: Integers, member_starts: Integers, members: Integers
) -> Integers: ...
