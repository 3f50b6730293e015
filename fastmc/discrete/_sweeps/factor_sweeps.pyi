from collections.abc import Callable, Sequence
from typing import Any, final

from numpy.typing import ArrayLike, NDArray

from fastmc._runtime.types import Floats, Integers, Key
from fastmc.discrete._factors.native_graph import NativeGraph
from fastmc.discrete._factors.variable_block import VariableBlock
from fastmc.discrete._sweeps.conditional_tables import Lookup
from fastmc.discrete._sweeps.engines import Division
from fastmc.discrete._sweeps.sweep import Chain

@final
class FactorChain(Chain):
    def __init__(
        self,
        state: NDArray[Any],
        energy: ArrayLike,
        division: Division,
        key: Key,
        graph: NativeGraph,
        units: Integers,
        blocks: Sequence[VariableBlock],
        weights_at: Callable[[float], Floats | None],
        lookup_at: Callable[[float, int], tuple[Lookup, Floats] | None],
        random_scan: bool,
    ) -> None: ...
