from typing import final

from fastmc._runtime.types import Integers
from fastmc.discrete._factors.native_graph import NativeGraph

@final
class VariableBlock:
    scratch_size: int
    def __init__(self, graph: NativeGraph, program: Integers, count: int) -> None: ...
