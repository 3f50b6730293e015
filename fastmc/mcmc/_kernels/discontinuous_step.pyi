from typing import final

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Integers
from fastmc.mcmc._core.stepper import Stepper
from fastmc.model._densities.density import Density

@final
class ShearStepper(Stepper):
    def __init__(
        self, density: Density, stream: Stream, block: Integers, logits: Integers, scales: Floats
    ) -> None: ...

@final
class DiscontinuousStepper(Stepper):
    def __init__(
        self,
        smooth: Stepper | None,
        slices: list[Stepper],
        block: Integers,
        jumps: Integers,
        thin: int,
    ) -> None: ...
