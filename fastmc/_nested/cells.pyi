from typing import final

from fastmc._runtime.types import Floats

@final
class Cells:
    size: int
    count: int
    def __init__(self, points: Floats) -> None: ...
