from typing import final

from fastmc._runtime.scheduler import Task
from fastmc._runtime.types import Floats, Integers, Key

@final
class Walker(Task):
    def __init__(
        self,
        starts: Integers,
        columns: Integers,
        below: Floats,
        paths: Integers,
        key: Key,
        index: int,
    ) -> None: ...
