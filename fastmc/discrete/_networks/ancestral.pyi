from typing import Any, final

from numpy.typing import NDArray

from fastmc._runtime.scheduler import Task
from fastmc._runtime.types import Floats, Integers, Key
from fastmc.discrete._factors.native_graph import NativeGraph
from fastmc.discrete._factors.variable_block import VariableBlock

BATCH: int

class Ancestral(Task):
    def __init__(
        self, graph: NativeGraph, below: Floats, drawn: Integers, samples: int, key: Key, index: int
    ) -> None: ...

@final
class Recorder(Ancestral):
    def write_to(self, out: NDArray[Any], first: int) -> None: ...
    def weigh_by(self, scored: Integers, log_weights: Floats) -> None: ...

@final
class Weigher(Ancestral):
    sums: Floats
    top: float
    def weigh_by(
        self, scored: Integers, rest: VariableBlock | None, rest_weights: Floats | None
    ) -> None: ...

def cumulate_rows(starts: Integers, probabilities: Floats) -> Floats: ...
