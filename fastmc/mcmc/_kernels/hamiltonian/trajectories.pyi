from typing import final

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats
from fastmc.mcmc._core.stepper import Stepper
from fastmc.model._densities.density import Density

MAX_DEPTH: int
STATS: dict[str, type]
NUTS_STATS: dict[str, type]

class Hamiltonian(Stepper):
    def reflect_at(self, walls: Density) -> None: ...

@final
class NutsStepper(Hamiltonian):
    def __init__(
        self,
        density: Density,
        stream: Stream,
        metric: str | Floats,
        step_size: float | None,
        target_accept: float,
        max_depth: int,
        max_halvings: int,
        trajectories: int,
        thin: int,
    ) -> None: ...

@final
class HmcStepper(Hamiltonian):
    def __init__(
        self,
        density: Density,
        stream: Stream,
        metric: str | Floats,
        step_size: float | None,
        target_accept: float,
        steps: int | None,
        jitter: float,
    ) -> None: ...
