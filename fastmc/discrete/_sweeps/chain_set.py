"""A set of chains of one engine, and how threads are shared among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import checks
from fastmc._runtime.progress import progress_bar
from fastmc._runtime.scheduler import Task, run_tasks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Integers, Key
from fastmc.discrete._sweeps.engines import SweepEngine

# Stands in for beta = 0, whose product with the logarithm of a hard zero would be NaN.
LEAST_BETA = 1e-200
_CHAIN_BYTES = 20_000


@dataclass(frozen=True)
class Resources:
    key: Key
    threads: int | None
    progress: bool | None

    def generator(self, *labels: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.key, spawn_key=labels))

    def run(self, tasks: Sequence[Task], threads: tuple[int, int], total: int, unit: str) -> None:
        """`threads` are those across the tasks and those within each."""
        with progress_bar(self.progress, total, unit) as report:
            run_tasks(tasks, threads[0], report, width=threads[1])


def check_memory(chains: int, bytes_a_chain: float) -> None:
    size = chains * (bytes_a_chain + _CHAIN_BYTES)
    checks.fits_in_memory(f"{chains} chains", size, "use fewer chains or sweeps")


class ChainSet:
    """Sets with different `label`s are independent. The first chains start from `preferred`."""

    def __init__(
        self,
        engine: SweepEngine,
        chains: int,
        resources: Resources,
        preferred: Sequence[NDArray[Any]] = (),
        label: int = 0,
    ) -> None:
        self.engine, self.chains, self.resources = engine, chains, resources
        self.groups = [
            engine.start(resources.generator(label, first), preferred[first : first + engine.lanes])
            for first in range(0, chains, engine.lanes)
        ]
        self.traces: list[Floats | None] = []
        self.tallies: list[NDArray[Any] | None] = []
        self.tallied = 0
        self.records: list[NDArray[Any]] = []

    def plan(
        self, betas: Any, sweeps: int, *, trace: bool = False, tally: bool = False, rungs: int = 1
    ) -> tuple[int, int]:
        """Plans the next sweeps. Gives the threads across the groups, and those within each."""
        engine, threads = self.engine, self.resources.threads
        work = engine.division.work * sweeps * len(self.groups) * rungs
        across = choose_threads(threads, len(self.groups), nanoseconds=work)
        within = choose_threads(threads, engine.division.width, nanoseconds=work)
        across, within = (1, within) if within > across else (across, 1)
        betas = np.maximum(np.array(betas, float, ndmin=1), LEAST_BETA)
        every = max(1, math.ceil(sweeps / engine.longest_tally))
        self.tallied = math.ceil(sweeps / every)
        self.traces = [np.empty((sweeps, engine.lanes)) if trace else None for _ in self.groups]
        self.tallies = [engine.new_tally() if tally else None for _ in self.groups]
        for group, energies, sums in zip(self.groups, self.traces, self.tallies, strict=True):
            group.plan(betas, sweeps, energies, sums, every, within)
        return across, within

    def run(self, betas: Any, sweeps: int, *, trace: bool = False, tally: bool = False) -> None:
        threads = self.plan(betas, sweeps, trace=trace, tally=tally)
        self.resources.run(self.groups, threads, sweeps * len(self.groups), "sweep")

    def record(self, variables: Integers, count: int) -> None:
        """Keeps these variables after `count` of the sweeps that have just been planned."""
        places = self.engine.places(variables)
        self.records = [group.record(places, count) for group in self.groups]

    def recorded(self) -> NDArray[Any]:
        """(chain, sweep, variable), of the last run."""
        states: NDArray[Any] = np.concatenate([self.engine.decoded(raw) for raw in self.records])
        return states[: self.chains]

    def states(self, *, best: bool = False) -> NDArray[Any]:
        raw = [group.best_state if best else group.state for group in self.groups]
        return self.engine.states(raw)[: self.chains]

    def energies(self) -> Floats:
        """(chain, sweep), of the last run."""
        traces = [trace.T for trace in self.traces if trace is not None]
        return np.ascontiguousarray(np.concatenate(traces)[: self.chains])

    def marginals(self) -> Floats:
        """(chain, state of a variable), of the last run."""
        tallies = [tally for tally in self.tallies if tally is not None]
        rows = [self.engine.marginals(tally, self.tallied) for tally in tallies]
        return np.concatenate(rows)[: self.chains]
