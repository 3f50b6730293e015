"""Runs a set of chains, and keeps what is needed to go on with them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import blas, checks
from fastmc._runtime.core import Stream
from fastmc._runtime.progress import progress_bar
from fastmc._runtime.tasks import run_tasks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key
from fastmc.mcmc._chain import Chain
from fastmc.mcmc._kernel import Plan
from fastmc.mcmc._walkers import ThreadedDensity
from fastmc.model._density import Density
from fastmc.model._space import Space

_SMALL_NANOSECONDS = 300_000


class Record(NamedTuple):
    """The arrays of a run, each with the axes (chain, draw, ...). Points are flat."""

    points: Floats
    log_prob: Floats
    stats: dict[str, NDArray[Any]]

    def first(self, draws: int) -> "Record":
        stats = {name: values[:, :draws] for name, values in self.stats.items()}
        return Record(self.points[:, :draws], self.log_prob[:, :draws], stats)


@dataclasses.dataclass(frozen=True)
class Sampler:
    space: Space
    plan: Plan
    key: Key
    warmup: int
    thin: int

    def _density(self) -> Density:
        plan = self.plan
        rows = -(-plan.walkers // 2) if plan.walkers > 1 else 0
        return self.space.density(value=plan.needs_value, gradient=plan.needs_gradient, rows=rows)

    def new_chain(self, index: int, start: Floats | None) -> Chain:
        """`start` has a row for each walker. One chain fills `plan.walkers` rows of a record."""
        transform, density = self.space.transform, self._density()
        if self.plan.walkers > 1 and self.space.mode != "python":
            density = ThreadedDensity(density)
        stepper = self.plan.stepper(density, Stream(self.key, index))
        forward = None if transform.is_identity else transform.forward
        return Chain(stepper, forward, start, self.warmup, self.thin)

    def copy_of(self, index: int, chain: Chain) -> Chain:
        copy = self.new_chain(index, None)
        copy.stepper.stream.arena.restore(chain.stepper.stream.arena.snapshot())
        return copy

    def allocate(self, chain: Chain, chains: int, draws: int) -> Record:
        width, types = chain.width, chain.stepper.stat_types()
        row = 8 * (width + 1) + sum(np.dtype(kind).itemsize for kind in types.values())
        checks.fits_in_memory("the draws", chains * draws * row, "keep fewer, and raise thin")
        stats: dict[str, Any] = {
            name: np.empty((chains, draws), kind) for name, kind in types.items()
        }
        return Record(np.empty((chains, draws, width)), np.empty((chains, draws)), stats)

    def run(self, starts: Floats, draws: int, threads: int | None, progress: bool | None) -> Record:
        """A whole run whose chains are not needed afterwards."""
        chains, record = self.begin(starts, draws)
        self.fill(chains, record, 0, threads, progress)
        return record

    def begin(self, starts: Floats, draws: int) -> tuple[list[Chain], Record]:
        """Chains from rows of free coordinates, and an empty record for them."""
        groups = starts.reshape(-1, self.plan.walkers, starts.shape[1])
        chains = [self.new_chain(0, groups[0])]
        record = self.allocate(chains[0], len(starts), draws)
        chains += [self.new_chain(index, groups[index]) for index in range(1, len(groups))]
        return chains, record

    def fill(
        self,
        chains: list[Chain],
        record: Record,
        first: int,
        threads: int | None,
        progress: bool | None,
    ) -> None:
        """Draws the record from draw `first` on."""
        plan, density, stats = self.plan, chains[0].density, list(record.stats.values())
        for index, chain in enumerate(chains):
            chain.write_into(record.points, record.log_prob, stats, index * plan.walkers, first)
        draws = record.log_prob.shape[1] - first
        steps = len(chains) * (draws * self.thin + (0 if first else self.warmup))
        if isinstance(density, ThreadedDensity):
            density.spread(self._density, plan.walkers // 2, threads)
        cost = steps * (density.cost + 30) * plan.effort
        threads = choose_threads(threads, len(chains), small=cost < _SMALL_NANOSECONDS)
        if self.space.mode == "python" or plan.calls_python:  # threads would queue for the GIL
            threads = 1
        with (
            blas.single_threaded(self.space.uses_blas or plan.uses_blas),
            progress_bar(progress, steps, "step") as bar,
        ):
            run_tasks(chains, threads, bar)
