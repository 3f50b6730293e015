from collections.abc import Sequence
from typing import final

from fastmc._runtime.scheduler import Task
from fastmc._runtime.types import Floats, Key
from fastmc.discrete._sweeps.sweep import Chain

@final
class Ladder(Task):
    rungs: Sequence[Chain]
    rejections: Floats
    arrivals: int
    def __init__(self, rungs: Sequence[Chain], key: Key) -> None: ...
