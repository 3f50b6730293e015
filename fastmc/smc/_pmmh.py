"""Particle marginal Metropolis-Hastings."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._parallel.executors import check_executor
from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key, Seed
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.mcmc._core.kernel import KernelContext
from fastmc.mcmc._core.sampler import Execution, Sampler
from fastmc.mcmc._core.stepper import Stepper
from fastmc.mcmc._drive import Driver
from fastmc.mcmc._kernels.random_walk import RandomWalk
from fastmc.mcmc._run import Run, drive, warn_of_run
from fastmc.mcmc._setup.starts import Starter
from fastmc.model._contract import rerun_if_wrong
from fastmc.model._densities.density import Density
from fastmc.model._densities.factory import Space, TapeSpace, TracedSpace
from fastmc.model._parameters.layout import Layout
from fastmc.model._target import prepare
from fastmc.smc._engine.particles import Settings, Steps
from fastmc.smc._engine.programs import Programs, nanoseconds
from fastmc.smc._engine.step_context import StepContext
from fastmc.smc._filter import key_of_run
from fastmc.smc._models.bound_model import Series, as_model, check_from_start, read_steps
from fastmc.smc._models.state_space import FilterModel
from fastmc.smc._pmmh_density import MarginalDensity
from fastmc.trace._tape.tape import Tape

_STAGES = (1, 1, 1, 1, 2, 2, 3, 5, 8)  # shares of the warm-up, each with a fixed proposal
_SETTLING = 3  # and the share after the last change
_STICKY = 0.03


@dataclasses.dataclass(frozen=True)
class _Builder:
    function: Callable[..., Any]
    layout: Layout

    def __call__(self, context: StepContext, parameters: Any) -> FilterModel:
        model = self.layout.call(context.adopt(self.function), parameters.copy())
        return as_model("the result of model", model)


class _MarginalSpace(Space):
    def __init__(self, prior: Space, programs: Programs, settings: Settings, steps: Steps) -> None:
        super().__init__(prior.transform)
        self.prior = TapeSpace(prior, True, False, 0) if isinstance(prior, TracedSpace) else prior
        self.outline, self.settings, self.steps = programs.outline, settings, steps
        self.programs = programs.for_kinds(steps.distinct_kinds())
        tapes = [each for each in self.programs.values() if isinstance(each, Tape)]
        self.mode = "python" if prior.mode == "python" else programs.mode
        self.cost = nanoseconds(tapes) * settings.particles * len(steps.kinds)

    def density(self, *, value: bool = True, gradient: bool = False, rows: int = 0) -> Density:
        engine = self.settings.engine(self.outline, (0, 0, 0, 0), 1)
        for kind, program in self.programs.items():
            engine.install(kind, program, False)
        engine.load(*self.steps)
        forward = None if self.transform.is_identity else self.transform.forward
        return MarginalDensity(self.prior.density(), forward, engine, self.cost)


class _Walk(RandomWalk):
    """The filter draws from the chain's own stream, so that a snapshot holds its state too."""

    _tether = None  # a symmetric step keeps the law of an angle, and `tune` unwraps its path

    def _stepper(self, density: Density, stream: Stream) -> Stepper:
        assert isinstance(density, MarginalDensity)
        density.draw_from(stream)
        return super()._stepper(density, stream)


@dataclasses.dataclass
class _Chains:
    space: Space
    key: Key
    execution: Execution
    runs: int = 0

    def scatter(self, count: int) -> Floats:
        density, stream = self.space.density(), Stream(self.key)
        assert isinstance(density, MarginalDensity)
        density.draw_from(stream)
        starter = Starter(self.space.transform, density)
        centre, value = starter.centre(stream)
        return np.array([starter.scatter(centre, value, stream) for _ in range(count)])

    def walk(self, kernel: _Walk, starts: Floats, warmup: int, draws: int, thin: int = 1) -> Run:
        self.runs += 1
        plan = KernelContext(self.space, starts).plan(kernel)
        sampler = Sampler(self.space, plan, key_of_run(self.key, self.runs), warmup, thin)
        return drive(Driver(sampler, sampler.new_chains(starts, draws)), draws, self.execution)

    def tune(self, starts: Floats, warmup: int) -> tuple[_Walk, Floats, int]:
        """The kernel, where the chains got to, and what is left of the warm-up.

        Noise in the likelihood caps the acceptance rate, so steering for a rate would shrink the
        steps for ever. The proposal follows the spread of the draws instead.
        """
        size, unit = starts.shape[1], warmup / (sum(_STAGES) + _SETTLING)
        cov = np.diag((0.1 * np.maximum(1, np.abs(starts.mean(0)))) ** 2)
        for length in filter(None, (int(share * unit) for share in _STAGES)):
            try:
                run = self.walk(_Walk(covariance=cov), starts, 0, length)
            except BaseException as error:
                if vars(error).pop("run", None) is not None:  # these are no draws to keep
                    error.__notes__.pop()
                raise
            free = np.apply_along_axis(self.space.transform.unconstrain, 2, run._record.points)
            free = np.concatenate([starts[:, None], free], 1)
            starts, is_angle = np.array(free[:, -1]), self.space.transform.is_angle
            free[..., is_angle] = np.unwrap(free[..., is_angle], axis=1)
            warmup -= length
            offsets = (free - free.mean(1, keepdims=True)).reshape(-1, size)
            accepted = run.stats["accepted"]
            trust = accepted.sum() / (accepted.sum() + size * (size + 1))
            cov *= (1 - trust) * np.clip(accepted.mean() / 0.15, 0.03, 1)
            cov += trust * 2.38**2 / size * offsets.T @ offsets / accepted.size
        return _Walk(covariance=cov), starts, warmup


def pmmh(
    model: Callable[..., Any],
    observations: Any,
    init: Any,
    *,
    log_prior: Callable[..., Any],
    particles: int = 500,
    inputs: Any = None,
    proposal: Any = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    kernel: RandomWalk | None = None,
    draws: int = 2000,
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    executor: Any = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Run:
    """Draws a state-space model's parameters by particle marginal Metropolis-Hastings.

    The draws follow the exact posterior for any number of particles.

    Args:
        model: A function that takes a point as a `log_prob` does, and returns a `StateSpace` or a
            `SwitchingLinear`. It is traced once.
        observations: A row for each step, with NaN where a value is missing.
        init: One point, which gives the parameters' shapes and supports.
        log_prior: The log prior density, as a function of a point.
        particles: The size of each filter. Aim at a log likelihood with a standard error near 1.
        inputs: As for `particle_filter`.
        proposal: As for `particle_filter`.
        resampling: A method of `resample`.
        ess_threshold: As for `particle_filter`.
        kernel: A `RandomWalk` with a scale or a covariance. Without one, warm-up fits a covariance
            to all chains' draws.
        draws: The points to keep of each chain.
        warmup: The steps to drop; by default 400, and 400 more for each free coordinate.
        chains: The number of chains.
        thin: The steps for each draw.
        executor: A pool of processes or a cluster to run on.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.
        progress: Whether to show a progress bar.

    Returns:
        A `Run`, whose `log_prob` is the log prior plus the filter's estimate of the log likelihood.

    Raises:
        TypeError: If `kernel` is not a `RandomWalk` of all parameters.
        ValueError: If `init` holds an `Integer`, or the data do not fit the model.

    Warns:
        ConvergenceWarning: If few proposals are accepted, or the run should not be trusted.
    """
    settings = Settings.checked(particles, resampling, ess_threshold)
    draws, thin = checks.count("draws", draws), checks.count("thin", thin)
    chains = checks.count("chains", chains, 1, 100_000)
    choose_threads(threads, chains)
    if executor is not None:
        check_executor(executor)
    if not callable(model):
        raise TypeError(f"model must be a function from parameters to a model, got {model!r}")
    if not callable(log_prior):
        raise TypeError(f"log_prior must be a function, got {log_prior!r}")
    if kernel is not None and (not isinstance(kernel, RandomWalk) or kernel.on is not None):
        raise TypeError(f"kernel must be a RandomWalk of all parameters, got {kernel!r}")
    form, steps = read_steps(observations, inputs)
    prior, key = prepare(log_prior, init), draw_key(rng)
    transform = prior.transform
    if transform.is_integer.any():
        raise ValueError("init must not hold an Integer, which a random walk cannot move")
    warmup = 400 * (1 + transform.size) if warmup is None else warmup
    warmup = checks.count("warmup", warmup, 0, 2**40)
    checks.fits_in_memory(
        "the draws", 8 * chains * max(draws, warmup) * transform.size, "keep fewer"
    )
    builder = _Builder(model, transform.layout)
    series = Series(builder, form, steps.rows, proposal, parameters=transform.init)
    settings.require_memory(chains * (2 * series.outline.layout.size + 2))
    programs = Programs(series, settings.particles)
    check_from_start(programs, steps, transform.init)

    def attempt() -> Run:
        space = _MarginalSpace(prior.space, programs, settings, steps)
        pilot = _Chains(space, key, Execution(threads, progress, executor))
        starts = pilot.scatter(chains)
        if kernel is None or not kernel._has_lengths():
            walk, starts, left = pilot.tune(starts, warmup)
        else:
            walk, left = _Walk(kernel.scale, covariance=kernel.covariance), warmup
        run = pilot.walk(walk, starts, left, draws, thin)
        assert run._driver is not None
        undefined = run._driver.sampler.undefined_points(run._driver.chains)[:2]
        last = list(run._record.points[:2, -1])
        if prior.mode == "traced":
            density = prior.plain_space.density()
            prior.require((point, density(point)[0]) for point in last + undefined)
        with programs.contract.in_use():
            for point in last + undefined * programs.contract.raises:
                check_from_start(programs, steps, point)
        return run

    run = rerun_if_wrong(attempt, lambda: [programs.contract])
    if (rate := run.stats["accepted"].mean()) < _STICKY and draws * chains >= 10 / _STICKY:
        warn(
            f"Only {rate:.1%} of the proposals were accepted. Use more particles, so that the "
            "filter's log likelihood has a standard error near 1.",
            ConvergenceWarning,
        )
    warn_of_run(run, threads)
    return run
