from typing import Any

from numpy.typing import NDArray

from fastmc._runtime.scheduler import Task
from fastmc._runtime.types import Floats, Integers

class Chain(Task):
    state: NDArray[Any]
    energy: Floats
    best_state: NDArray[Any]
    best_energy: Floats
    def plan(
        self,
        betas: Floats,
        sweeps: int,
        trace: Floats | None = None,
        tally: NDArray[Any] | None = None,
        tally_every: int = 1,
        threads: int = 1,
    ) -> None: ...
    def record(self, places: Integers, count: int) -> NDArray[Any]: ...
    def keep_best(self) -> None: ...
