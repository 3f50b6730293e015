from typing import final

from fastmc._runtime.scheduler import Task
from fastmc._runtime.types import Key
from fastmc.smc._engine.population import Population
from fastmc.smc._engine.programs import Program
from fastmc.smc._engine.step_protocol import Outline

@final
class FilterEngine(Population):
    workers: list[Task]
    def __init__(
        self, outline: Outline, count: int, method: int, threshold: float, key: Key, workers: int
    ) -> None: ...
    def install(self, kind: int, program: Program, has_slot: bool) -> None: ...
    def begin(self, team: int) -> list[Task]: ...
    def end(self) -> bool: ...
