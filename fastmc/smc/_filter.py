"""Filtering a whole series."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, overload

from fastmc._parallel.executors import check_executor, map_remotely
from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.progress import progress_bar
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key, Seed
from fastmc.model._contract import rerun_if_wrong
from fastmc.smc._engine.particles import (
    Outcome,
    ParticleSet,
    Settings,
    Steps,
    advance_together,
    report_faults,
)
from fastmc.smc._engine.programs import Programs
from fastmc.smc._models.bound_model import Series, as_model, check_from_start, read_steps
from fastmc.smc._models.state_space import FilterModel, StateSpace
from fastmc.smc._result import FilterResult, warn_if_in_doubt
from fastmc.smc._smoothing import Smoother

_MOST_RUNS = 1_000_000

Finished = tuple[Outcome, list[Floats]]  # with some of the last particles


def key_of_run(key: Key, run: int) -> Key:
    return tuple(Stream(key, run).bits(4).tolist())


class _FilterRun(NamedTuple):
    programs: Programs
    settings: Settings
    steps: Steps
    history: bool
    threads: int | None


def _run_side_by_side(
    job: _FilterRun, keys: Sequence[Key], report: Callable[[int], None] | None = None
) -> list[Finished]:
    particle_sets = [ParticleSet(job.programs, job.settings, key, job.threads) for key in keys]
    outcomes = advance_together(particle_sets, job.steps, job.history, job.threads, report)
    return [
        (each, particle_set.some_states())
        for each, particle_set in zip(outcomes, particle_sets, strict=True)
    ]


def _run_all(
    job: _FilterRun, keys: list[Key], executor: Any, progress: bool | None
) -> list[Finished]:
    length, finished = len(job.steps.kinds), []
    with progress_bar(progress, length * len(keys), "step") as bar:
        if executor is not None:
            report = bar and (lambda done: bar(done * length))
            job = job._replace(threads=job.threads or 1)  # the executor shares out the cores
            items = [[key] for key in keys]
            return [x for (x,) in map_remotely(executor, _run_side_by_side, job, items, report)]
        # Large filters share each step among the threads. Small ones take a thread each.
        together = choose_threads(job.threads, len(keys)) if job.settings.particles < 10**5 else 1
        for start in range(0, len(keys), together):
            report = bar and (lambda done, start=start: bar(start * length + done))  # type: ignore[misc]
            finished += _run_side_by_side(job, keys[start : start + together], report)
    return finished


@overload
def particle_filter(
    model: FilterModel, observations: Any, particles: int = ..., *, runs: int, **options: Any
) -> list[FilterResult]: ...
@overload
def particle_filter(
    model: FilterModel, observations: Any, particles: int = ..., *, runs: None = ..., **options: Any
) -> FilterResult: ...
def particle_filter(  # type: ignore[misc]
    model: FilterModel,
    observations: Any,
    particles: int = 1000,
    *,
    inputs: Any = None,
    proposal: Any = None,
    resampling: str = "systematic",
    ess_threshold: float = 0.5,
    expect: Callable[..., Any] | None = None,
    history: bool = False,
    runs: int | None = None,
    executor: Any = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> FilterResult | list[FilterResult]:
    """Tracks the hidden state of a model through a series of observations.

    The same `rng` gives the same results for any `threads` and `executor`.

    Args:
        model: A `StateSpace` or a `SwitchingLinear`.
        observations: A row for each step, with NaN where a value is missing.
        particles: The number of particles.
        inputs: A row of known values for each step, such as controls, which the model also gets.
        proposal: "bootstrap", "optimal", "extended", "unscented", a `Guided`, or a function of the
            last state and the observation that returns the law of the next state. By default a
            `StateSpace` uses "bootstrap".
        resampling: A method of `resample`.
        ess_threshold: A step begins by resampling if the effective sample size is below this share
            of the particles: 0 means never, and 1 always.
        expect: A function of the state whose filtered mean is wanted, as `expectation`.
        history: Whether to keep every step's particles, for paths and smoothing.
        runs: A number of independent filters to run.
        executor: A pool of processes or a cluster to run on.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.
        progress: Whether to show a progress bar.

    Returns:
        A `FilterResult`, or with `runs` a list of them.

    Raises:
        ValueError: If the data do not fit the model, or `proposal` does not suit it.

    Warns:
        ConvergenceWarning: If a few particles hold all the weight, or the filter loses the state.
    """
    settings = Settings.checked(particles, resampling, ess_threshold)
    count = 1 if runs is None else checks.count("runs", runs, 1, _MOST_RUNS)
    choose_threads(threads, 1)
    if executor is not None:
        check_executor(executor)
    form, steps = read_steps(observations, inputs)
    key = draw_key(rng)
    series = Series(as_model("model", model), form, steps.rows, proposal, expect)
    outline, length = series.outline, len(steps.kinds)
    kept = bool(history) * settings.particles * (outline.layout.size + 2)
    kept += outline.summary_width
    checks.fits_in_memory(
        "the results", 8 * count * length * kept, "keep no history, or fewer runs"
    )
    programs = Programs(series, settings.particles)
    check_from_start(programs, steps)
    job = _FilterRun(programs, settings, steps, bool(history), threads)
    keys = [key_of_run(key, run) for run in range(count)]

    def attempt() -> list[Outcome]:
        programs.for_kinds(steps.distinct_kinds())
        finished = _run_all(job, keys, executor, progress)
        with programs.contract.in_use():
            for state in finished[0][1] if len(finished[0][0].summaries) else ():
                programs.check(int(steps.kinds[-1]), state, steps.rows[-1], visited=True)
        return [outcome for outcome, _ in finished]

    outcomes = rerun_if_wrong(attempt, lambda: [programs.contract])
    report_faults(programs, steps, max(outcomes, key=lambda x: (x.has_collapsed, x.undefined[0])))
    can_smooth = history and isinstance(model, StateSpace)
    smoother = Smoother(series, steps.rows, programs.mode) if can_smooth else None
    results = [
        FilterResult(outline, each.summaries, programs.mode, each.history, smoother)
        for each in outcomes
    ]
    warn_if_in_doubt(outcomes, outline.layout, settings.particles)
    return results[0] if runs is None else results
