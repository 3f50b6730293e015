"""The kernels that use gradients, and their integrator."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import blas, checks
from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats
from fastmc.mcmc._core.kernel import Kernel, KernelContext, Plan, factor_of, spread_setting
from fastmc.mcmc._core.on import On
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._kernels.hamiltonian.leapfrog import integrate
from fastmc.mcmc._kernels.hamiltonian.trajectories import MAX_DEPTH, HmcStepper, NutsStepper
from fastmc.model._densities.density import Density, TapeDensity
from fastmc.model._densities.factory import TracedSpace
from fastmc.model._parameters.walls import wall_tape
from fastmc.model._target import Target, prepare
from fastmc.trace._tape.tape import Tape

_METRICS = ("auto", "diagonal", "low_rank", "dense", "unit")
_HALVINGS = 8
_LARGEST_DENSE = 2000  # a fit takes some size**3 operations


class _Hamiltonian(Kernel):
    _needs_value = False
    _needs_gradient = True
    _effort = 7.0  # the leapfrog steps of a trajectory of depth three

    def __init__(
        self, step_size: float | None, metric: ArrayLike, target_accept: float, on: On
    ) -> None:
        super().__init__(on)
        self.step_size = None if step_size is None else checks.number("step_size", step_size, 0)
        self.metric: str | Floats = (
            checks.choice("metric", metric, _METRICS)
            if isinstance(metric, str)
            else spread_setting("metric", metric)
        )
        self.target_accept = checks.number("target_accept", target_accept, 0, 1)

    def _bounds_by_guards(self) -> bool:
        return True

    def _plan(self, context: KernelContext) -> Plan:
        plan, space = super()._plan(context), context.space
        if not isinstance(space, TracedSpace) or plan.moved.size < space.size:
            return plan
        walls = wall_tape(space.value, space.free, context.starts[0])
        return plan if walls is None else _ReflectingPlan(plan, walls)

    def _settings(self, size: int) -> tuple[str | Floats, float | None, float]:
        metric = self.metric
        if not isinstance(metric, str):
            metric = factor_of("metric", metric, size)
        elif metric == "unit":
            metric = np.ones(size)
        elif metric == "dense" and size > _LARGEST_DENSE:
            raise ValueError(
                f'metric="dense" adapts at most {_LARGEST_DENSE} coordinates, and there are '
                f'{size}; use "low_rank"'
            )
        return metric, self.step_size, self.target_accept


class NUTS(_Hamiltonian):
    """The multinomial No-U-Turn sampler. Needs a gradient.

    Args:
        step_size: The length of a leapfrog step; by default warm-up adapts it.
        metric: "auto" (diagonal, low-rank or dense, by what pays), "diagonal", "low_rank", "dense"
            or "unit"; or the inverse mass matrix itself, or its diagonal.
        target_accept: Warm-up picks a step size whose mean acceptance is at least this.
        max_depth: A trajectory has under `2**max_depth` steps.
        max_halvings: How often a step with a large energy error, as in the neck of a funnel, may be
            halved. By default 8, or 0 if `step_size` is given.
        trajectories: How many trajectories each step of the chain follows; by default one.
        on: The parameters to update, by name or index; all by default.

    Raises:
        ValueError: If a given `metric` is not positive, or not symmetric and positive definite.
    """

    _thin: int | None = None  # the steps between draws, if warm-up is to choose `trajectories`

    def __init__(
        self,
        *,
        step_size: float | None = None,
        metric: ArrayLike = "auto",
        target_accept: float = 0.8,
        max_depth: int = 10,
        max_halvings: int | None = None,
        trajectories: int | None = None,
        on: On = None,
    ) -> None:
        super().__init__(step_size, metric, target_accept, on)
        self.max_depth = checks.count("max_depth", max_depth, 1, MAX_DEPTH)
        self.max_halvings = (
            None if max_halvings is None else checks.count("max_halvings", max_halvings, 0, 20)
        )
        self.trajectories = (
            None if trajectories is None else checks.count("trajectories", trajectories, 1, 2**30)
        )

    def _stepper(self, density: Density, stream: Stream) -> Stepper:
        halvings = self.max_halvings
        if halvings is None:
            halvings = _HALVINGS if self.step_size is None else 0
        limits = self.max_depth, halvings, self.trajectories or 1, self._thin or 0
        return NutsStepper(density, stream, *self._settings(density.size), *limits)


class _ReflectingPlan(Plan):
    def __init__(self, part: Plan, walls: Tape) -> None:
        self.include([part])
        self.part, self.walls = part, walls

    def stepper(self, density: Density, stream: Stream) -> Stepper:
        stepper = self.part.stepper(density, stream)
        assert isinstance(stepper, NutsStepper | HmcStepper)
        stepper.reflect_at(TapeDensity(None, self.walls, None))
        return stepper


class HMC(_Hamiltonian):
    """Hamiltonian Monte Carlo with a set length of trajectory. Needs a gradient.

    Args:
        step_size: The length of a leapfrog step; by default warm-up adapts it.
        steps: The mean number of leapfrog steps; by default warm-up sets it from the U-turns.
        metric: As for `NUTS`.
        target_accept: As for `NUTS`.
        jitter: Each trajectory is longer or shorter by a random share of up to this, so that none
            is in step with a period of the dynamics.
        on: The parameters to update, by name or index; all by default.

    Raises:
        ValueError: As for `NUTS`, or if `jitter` is not from 0 to 1.
    """

    def __init__(
        self,
        step_size: float | None = None,
        steps: int | None = None,
        *,
        metric: ArrayLike = "auto",
        target_accept: float = 0.8,
        jitter: float = 0.5,
        on: On = None,
    ) -> None:
        super().__init__(step_size, metric, target_accept, on)
        self.steps = None if steps is None else checks.count("steps", steps, 1, 2**40)
        self.jitter = checks.number("jitter", jitter)
        if not 0 <= self.jitter <= 1:
            raise ValueError(f"jitter must be from 0 to 1, got {jitter}")

    def _stepper(self, density: Density, stream: Stream) -> Stepper:
        return HmcStepper(density, stream, *self._settings(density.size), self.steps, self.jitter)


class Phase(NamedTuple):
    position: Any
    momentum: Any
    log_prob: float


def leapfrog(
    log_prob: Any,
    position: Any,
    momentum: Any,
    step_size: float,
    steps: int = 1,
    *,
    metric: ArrayLike = 1.0,
) -> Phase:
    """Integrates Hamilton's equations for the energy -log_prob(x) + p' metric p / 2.

    Args:
        log_prob: A function of one point, or a `Target`. No constraint applies.
        position: The point x to start from, shaped like `init`.
        momentum: The momentum p there, of the same shape.
        step_size: The length of a step. A negative one runs backwards.
        steps: The number of steps.
        metric: The inverse mass: a number, a diagonal or a matrix.

    Returns:
        A named tuple of the `position`, `momentum` and `log_prob` at the end.

    Raises:
        ValueError: If the density has no gradient, or the shapes do not fit.
    """
    target = prepare(log_prob, None if isinstance(log_prob, Target) else position)
    layout, space = target.layout.as_floats(), target.plain_space
    if not space.has_gradient:
        raise ValueError(f"leapfrog needs a gradient, and there is none, since {target.reason}")
    factor = factor_of("metric", spread_setting("metric", metric), layout.size)
    x = checks.finite("position", layout.flatten("position", position))
    p: Any = checks.finite("momentum", layout.flatten("momentum", momentum))
    density = space.density(value=False, gradient=True)
    settings = checks.number("step_size", step_size), checks.count("steps", steps, 0)
    with blas.single_threaded(density.uses_blas):
        x, p, value = integrate(
            density, factor, x, np.dot(p, factor) if factor.ndim == 2 else p * factor, *settings
        )
    p = np.linalg.solve(factor.T, p) if factor.ndim == 2 else p / factor
    return Phase(layout.unflatten(x), layout.unflatten(p), value)
