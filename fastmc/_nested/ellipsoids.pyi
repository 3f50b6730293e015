from typing import final

from fastmc._nested.cells import Cells
from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats

MOST_SIZE: int

@final
class Union:
    size: int
    count: int
    log_volume: float
    def __init__(self, cells: Cells, log_volume: float, margin: float) -> None: ...
    def draw(self, stream: Stream, tries: int) -> Floats: ...
