"""Looking for modes, by annealing and by climbing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Key
from fastmc.mcmc._core.kernel import KernelContext, Plan
from fastmc.mcmc._core.sampler import Record, Sampler
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._kernels.annealing_step import AnnealingStepper
from fastmc.mcmc._kernels.slice import MultiscaleSlice
from fastmc.mcmc._setup.climb import Objective, climb
from fastmc.model._densities.density import Density
from fastmc.model._densities.factory import Space, TracedSpace
from fastmc.model._densities.views import TemperedDensity
from fastmc.model._parameters.transform import Transform
from fastmc.trace._graph.graph import Graph

# Inverse temperatures. At 1/9 a normal density is three times as wide.
_SCHEDULES = {"overdispersed": np.full(30, 1 / 9), "anneal": np.geomspace(0.01, 10, 500)}
# For each coordinate. Far beyond the last number before a bound, it would swamp the density.
_MOST_LOG_JACOBIAN = 1e4


def jacobian_space(transform: Transform) -> Space | None:
    """The log Jacobian alone, as the density that is flat in the constrained values."""
    if transform.is_identity:
        return None
    graph = Graph()
    return TracedSpace(transform, graph.input(transform.layout.size), graph.number(0.0))


class AnnealingPlan(Plan):
    """A `jacobian` is left as it is, and does not count towards the best point."""

    def __init__(
        self, part: Plan, betas: Floats, jacobian: Space | None, seeks: bool = True
    ) -> None:
        self.include([part])
        self.part, self.betas, self.jacobian, self.seeks = part, betas, jacobian, seeks
        self.needs_value = True

    def stepper(self, density: Density, stream: Stream) -> Stepper:
        space = self.jacobian
        jacobian = None if space is None else space.density(gradient=self.needs_gradient)
        part = self.part.stepper(TemperedDensity(density, jacobian, stream, 1.0), stream)
        return AnnealingStepper(part, self.betas, self.seeks)

    def run(
        self, space: Space, starts: Floats, key: Key, threads: int | None, progress: bool | None
    ) -> tuple[Record, list[Floats]]:
        """One draw for each start, and some points where the density was NaN."""
        return Sampler(space, self, key, len(self.betas) - 1, 1).run(starts, 1, threads, progress)


def objective_of(
    space: Space, jacobian: Space | None, function: Callable[..., Any] = Density.__call__
) -> Objective:
    """`function(density, free, with_gradient)` on the space's density, less the Jacobian."""
    gradient = space.has_gradient
    density = space.density(value=not gradient, gradient=gradient)
    other = None if jacobian is None else jacobian.density(value=not gradient, gradient=gradient)

    def objective(free: Floats) -> tuple[float, Any]:
        value, slope = function(density, free, gradient)
        if other is None:
            return value, slope
        term, tilt = other(free, gradient)
        if abs(term) > _MOST_LOG_JACOBIAN * len(free):
            value = -np.inf
        return value - term, slope - tilt if gradient else None

    return objective


def search_starts(
    method: str, space: Space, starts: Floats, scales: Floats, key: Key, threads: int | None
) -> Floats:
    """Better starts, by the density of the free coordinates, whose modes lie off the bounds."""
    block = np.flatnonzero(~space.transform.is_integer)
    if not block.size:
        return starts
    if method == "optimize":
        objective = objective_of(space, None)
        return np.array([climb(objective, start, block, space.has_gradient) for start in starts])
    part = KernelContext(space, starts, scales=scales).plan(MultiscaleSlice())
    plan = AnnealingPlan(part, _SCHEDULES[method], None, seeks=method == "anneal")
    other_key = tuple(Stream(key, 2**63).bits(4).tolist())
    points = plan.run(space, starts, other_key, threads, False)[0].points[:, 0]
    with np.errstate(all="ignore"):
        return np.array([space.transform.unconstrain(point) for point in points])
