from typing import Any, final

from numpy.typing import NDArray

from fastmc._runtime.scheduler import Task
from fastmc._runtime.types import Floats, Integers, Key
from fastmc.discrete._factors.variable_block import VariableBlock

@final
class Solution(Task):
    marginals: Floats
    log_total: float
    def __init__(self, block: VariableBlock, beta: float, with_marginals: bool) -> None: ...
    def joint(self, variables: Integers) -> Floats: ...

@final
class ExactDraws(Task):
    def __init__(self, solution: Solution, out: NDArray[Any], key: Key, index: int) -> None: ...
