"""A set of particles, with the programs that move it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.scheduler import run_tasks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Integers, Key
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.dist._variates import StreamNoise
from fastmc.smc._engine.engine import FilterEngine
from fastmc.smc._engine.programs import Program, Programs, nanoseconds
from fastmc.smc._engine.step_context import StepContext
from fastmc.smc._engine.step_protocol import Outline
from fastmc.smc._resampling.schemes import BLOCK_SIZE, METHODS
from fastmc.trace._tape.tape import Tape

_ATTEMPTS_TO_EXPLAIN = 200


class Settings(NamedTuple):
    particles: int
    method: int
    threshold: float

    @staticmethod
    def checked(particles: Any, resampling: Any, ess_threshold: Any) -> "Settings":
        method = METHODS.index(checks.choice("resampling", resampling, METHODS))
        threshold = checks.number("ess_threshold", ess_threshold)
        if not 0 <= threshold <= 1:
            raise ValueError(f"ess_threshold must be from 0 to 1, got {ess_threshold!r}")
        return Settings(checks.count("particles", particles), method, threshold)

    def require_memory(self, numbers: float, advice: str = "use fewer particles") -> None:
        """For that many numbers a particle."""
        checks.fits_in_memory("the particles", 8 * numbers * self.particles, advice)

    def engine(self, outline: Outline, key: Key, workers: int) -> FilterEngine:
        self.require_memory(2 * outline.layout.size + 2)
        return FilterEngine(outline, *self, key, workers)


class Steps(NamedTuple):
    """For each step, its given numbers and its kind, and perhaps the slot that it sees, or -1."""

    rows: Floats
    kinds: Integers
    slots: Integers | None = None

    def distinct_kinds(self) -> list[int]:
        return [int(kind) for kind in np.flatnonzero(np.bincount(self.kinds))]


class History(NamedTuple):
    """With the axes (step, number, particle) and (step, particle)."""

    states: Floats
    log_weights: Floats
    parents: Integers


class Outcome(NamedTuple):
    """`summaries` has a row from the engine for each step that was finished."""

    summaries: Floats
    history: History | None
    has_collapsed: bool
    undefined: tuple[int, int, Floats]
    lost: int | None  # the first step at which the ancestry showed the state to be lost
    merged: tuple[int, int] | None  # the step and the column of the first number to merge


class ParticleSet:
    def __init__(self, programs: Programs, settings: Settings, key: Key, threads: int | None):
        self.programs, self.settings, self.key, self.threads = programs, settings, key, threads
        self.outline = programs.outline
        self._blocks = -(-settings.particles // BLOCK_SIZE)
        self.engine = settings.engine(self.outline, key, choose_threads(threads, self._blocks))
        self._installed: dict[int, Program] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.engine.slot_count, self.engine.arena.snapshot()
        return ParticleSet, (self.programs, self.settings, self.key, self.threads), state

    def __setstate__(self, state: tuple[int, bytes]) -> None:
        self.ensure_slots(state[0])
        self.engine.arena.restore(state[1])

    def ensure_slots(self, count: int) -> None:
        self.settings.require_memory(2 * count * self.outline.slot_width)
        for _ in range(count - self.engine.slot_count):
            self.engine.add_group()

    def install(self, kinds: Sequence[int]) -> list[Tape]:
        """Readies those kinds of step, and returns their tapes."""
        programs = self.programs.for_kinds(kinds)
        for kind, program in programs.items():
            if self._installed.get(kind) != program:
                self.engine.install(kind, program, kind in self.programs.slotted)
                self._installed[kind] = program
        return [program for program in programs.values() if isinstance(program, Tape)]

    def advance(
        self, steps: Steps, history: bool = False, report: Callable[[int], None] | None = None
    ) -> Outcome:
        return advance_together([self], steps, history, self.threads, report)[0]

    def weighted_states(self) -> tuple[Floats, Floats]:
        """A row for each particle, and their normalised log weights."""
        columns = self.engine.columns(0)
        return columns[:-1].T, columns[-1]

    def some_states(self) -> list[Floats]:
        """Particles to check a tape on: the lightest and heaviest of the first few."""
        columns = self.engine.columns(0, 0, min(self.settings.particles, 4 * BLOCK_SIZE))
        alive = np.flatnonzero(columns[-1] > -np.inf)
        picks = [alive[pick(columns[-1, alive])] for pick in (np.argmax, np.argmin) if len(alive)]
        return [columns[:-1, index].copy() for index in picks]


def _new_history(settings: Settings, length: int, width: int) -> History:
    settings.require_memory(length * (width + 2), "use fewer, or do without history")
    shape = (length, settings.particles)
    states = np.empty((length, width, settings.particles))
    return History(states, np.empty(shape), np.empty(shape, np.int64))


def advance_together(
    particle_sets: Sequence[ParticleSet],
    steps: Steps,
    history: bool,
    threads: int | None,
    report: Callable[[int], None] | None = None,
) -> list[Outcome]:
    """Takes sets of the same settings through the same steps, sharing the threads among them."""
    first, length, kinds = particle_sets[0], len(steps.kinds), steps.distinct_kinds()
    outline, settings = first.outline, first.settings
    tapes = [tape for particle_set in particle_sets for tape in particle_set.install(kinds)]
    work = nanoseconds(tapes) * settings.particles * length * len(particle_sets)
    threads = choose_threads(threads, len(particle_sets) * first._blocks, nanoseconds=work)
    width = outline.summary_width
    checks.fits_in_memory("the results", 8 * length * width, "filter fewer steps at a time")
    tables = [np.empty((length, width)) for _ in particle_sets]
    pasts = [
        _new_history(settings, length, outline.layout.size) if history else None
        for _ in particle_sets
    ]
    before = [particle_set.engine.steps for particle_set in particle_sets]
    tasks = []
    try:
        for particle_set, table, past in zip(particle_sets, tables, pasts, strict=True):
            particle_set.engine.load(*steps, table, past)
            tasks += particle_set.engine.begin(max(1, threads // len(particle_sets)))
        run_tasks(tasks, threads, report, in_step=len(tasks) > len(particle_sets))
    finally:
        collapsed = [particle_set.engine.end() for particle_set in particle_sets]
    return [
        Outcome(
            table[: particle_set.engine.steps - start],
            past,
            failed,
            particle_set.engine.take_undefined(),
            *particle_set.engine.take_doubts(),
        )
        for particle_set, table, start, past, failed in zip(
            particle_sets, tables, before, pasts, collapsed, strict=True
        )
    ]


def report_faults(programs: Programs, steps: Steps, outcome: Outcome, first_step: int = 0) -> None:
    """Raises if the filter could not go on, and warns if particles were lost to NaN."""
    count, step, parent = outcome.undefined
    if count:
        row = min(max(step - first_step, 0), len(steps.kinds) - 1)
        cause = _explain(programs, int(steps.kinds[row]), parent, steps.rows[row])
        origin = f", from {programs.outline.layout.describe(parent)}" if step else ""
        fault = f"the model gave NaN or an infinity, first at step {step}{origin}{cause}"
    if outcome.has_collapsed:
        advice = "the observation is impossible under the model, or it takes more particles"
        raise ValueError(
            f"every particle has weight zero at step {first_step + len(outcome.summaries)}: "
            f"{fault if count else advice}"
        )
    if count:
        warn(f"At {count} steps, particles were dropped because {fault}.", ConvergenceWarning)


def _explain(programs: Programs, kind: int, parent: Floats, given: Floats) -> str:
    """Repeats the step in Python. A tape gives NaN where the model raises, and so this raises."""
    system, noise = programs.system, StreamNoise((1, 2, 3, 4))
    if system is None or not system.has_user_code:
        return ""

    def gain(key: Key, strict: bool) -> Any:
        context = StepContext(StreamNoise(key), strict)
        with np.errstate(all="ignore"):
            return system.step(kind, context, parent.copy(), given.copy())[1]

    for _ in range(_ATTEMPTS_TO_EXPLAIN):
        key = noise.bits(4).tolist()
        if not gain(key, strict=False) < np.inf:
            try:
                gain(key, strict=True)
            except ValueError as error:
                return f" ({error})"
            break
    return ""
