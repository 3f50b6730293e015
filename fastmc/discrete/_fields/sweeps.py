"""The methods of `MRF` that run sweeps of a given number."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Floats, Seed
from fastmc.discrete._factors.factor_graph import FactorGraph
from fastmc.discrete._factors.ising_potts import Lattice, Pairs, binary_pairs
from fastmc.discrete._factors.names import listed
from fastmc.discrete._factors.results import Annealed, Sweeps
from fastmc.discrete._fields.field import LARGEST_BETA, Field, checked_beta
from fastmc.discrete._sweeps import annealing
from fastmc.discrete._sweeps.chain_set import ChainSet, Resources
from fastmc.discrete._sweeps.engines import (
    ClusterEngine,
    FactorEngine,
    LatticeEngine,
    SweepEngine,
    engine_for,
)
from fastmc.discrete._sweeps.spin_sweeps import MOST_LABELS


class FieldSweeps(Field):
    def gibbs(
        self,
        sweeps: int = 1000,
        *,
        warmup: int = 0,
        beta: float = 1.0,
        chains: int = 4,
        init: ArrayLike | None = None,
        scan: str = "fixed",
        blocks: Iterable[Iterable[Any]] = (),
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Sweeps:
        """Runs Gibbs sweeps, each of which draws the variables in turn given the others.

        Args:
            sweeps: The sweeps of each chain that count.
            warmup: The sweeps before those.
            beta: The inverse temperature.
            chains: The number of chains.
            init: One state for all chains, or one for each. By default they start at random.
            scan: "fixed" updates each variable once a sweep; "random" picks them at random.
            blocks: Sets of variables to be drawn jointly. Variables that hard zeros tie together
                are blocked in any case, where that is cheap.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            `Sweeps`, with the last states, the energies and the marginals.

        Raises:
            ValueError: If `init` has another shape or is forbidden.
        """
        random_scan = checks.choice("scan", scan, ("fixed", "random")) == "random"
        groups = [
            sorted({self._names.index(node) for node in listed("a block", block)})
            for block in listed("blocks", blocks)
        ]
        sweeps, chains = self._check_run(sweeps, chains)
        engine: SweepEngine
        if random_scan or any(groups):
            engine = FactorEngine(self._graph, [group for group in groups if group], random_scan)
        elif isinstance(self._model, Lattice) and self.sizes[0] <= MOST_LABELS:
            engine = LatticeEngine(self._model, chains)
        else:
            engine = engine_for(self._listed)
        resources = Resources(draw_key(rng), threads, progress)
        return self._sweep(engine, sweeps, warmup, beta, chains, init, resources)

    def swendsen_wang(
        self,
        sweeps: int = 1000,
        *,
        warmup: int = 0,
        beta: float = 1.0,
        chains: int = 4,
        init: ArrayLike | None = None,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Sweeps:
        """As `gibbs`, with cluster updates, which suit a ferromagnet near its critical point.

        Args:
            sweeps: The updates of each chain that count.
            warmup: The updates before those.
            beta: The inverse temperature.
            chains: The number of chains.
            init: One state for all chains, or one for each. By default they start at random.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            `Sweeps`.

        Raises:
            ValueError: Unless this is an Ising or Potts model without negative couplings.
        """
        sweeps, chains = self._check_run(sweeps, chains)
        model = self._listed
        pairs = model if isinstance(model, Pairs) else binary_pairs(model)
        if pairs is None or np.any(pairs.coupling < 0):
            raise ValueError(
                "swendsen_wang needs an Ising or Potts model without negative couplings; use gibbs"
            )
        resources = Resources(draw_key(rng), threads, progress)
        return self._sweep(ClusterEngine(pairs), sweeps, warmup, beta, chains, init, resources)

    def anneal(
        self,
        sweeps: int | None = None,
        *,
        chains: int = 16,
        schedule: ArrayLike | None = None,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Annealed:
        """Looks for the state of least energy by simulated annealing.

        Args:
            sweeps: Those of each chain; by default 1000, or one for each beta of `schedule`.
            chains: The number of independent tries.
            schedule: Inverse temperatures, which are spread evenly over the sweeps. By default they
                follow the scale of the couplings.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            An `Annealed`.

        Raises:
            ValueError: If `schedule` is not a list of non-negative numbers.
        """
        if schedule is not None:
            schedule = checks.finite("schedule", schedule)
            if schedule.ndim != 1 or not schedule.size:
                raise ValueError(f"schedule must be a list of betas, got shape {schedule.shape}")
            valid = (schedule >= 0) & (schedule < LARGEST_BETA)
            checks.require("schedule", schedule, valid, f"in [0, {LARGEST_BETA:g})")
        if sweeps is None:
            sweeps = 1000 if schedule is None else len(schedule)
        sweeps, chains = self._check_run(sweeps, chains)
        if schedule is None:
            betas = annealing.cooling_schedule(self._listed, sweeps)
        else:
            places = np.linspace(0, len(schedule) - 1, sweeps)
            betas = np.interp(places, np.arange(len(schedule)), schedule)
        resources = Resources(draw_key(rng), threads, progress)
        indices = annealing.lowest_states(engine_for(self._listed), betas, chains, resources)
        energies = np.array([-self._model.log_weight(row) for row in indices])
        states, best = self._values(indices), np.argmin(energies)
        return Annealed(states[best], float(energies[best]), states, energies)

    def _sweep(
        self,
        engine: SweepEngine,
        sweeps: int,
        warmup: int,
        beta: float,
        chains: int,
        init: ArrayLike | None,
        resources: Resources,
    ) -> Sweeps:
        warmup, beta = checks.count("warmup", warmup, 0), checked_beta(beta)
        chain_set = ChainSet(
            engine, chains, resources, [] if init is None else self._starts(init, chains)
        )
        if warmup:
            chain_set.run(beta, warmup)
        chain_set.run(beta, sweeps, trace=True, tally=True)
        states = self._values(chain_set.states())
        tallies = chain_set.marginals if sweeps else functools.partial(self._indicators, states)
        return Sweeps(states, chain_set.energies(), self.sizes, tallies)

    def _starts(self, init: ArrayLike, chains: int) -> list[NDArray[Any]]:
        starts = self._indices("init", np.full(self.shape, init) if np.ndim(init) == 0 else init)
        if starts.shape[:-1] not in ((), (chains,)):
            raise ValueError(
                f"init must have the shape {self.shape} or {(chains, *self.shape)}, "
                f"got {np.shape(init)}"
            )
        for row in np.atleast_2d(starts) if isinstance(self._model, FactorGraph) else ():
            if self._model.log_weight(row) == -math.inf:
                raise ValueError(f"init must satisfy the hard constraints, got {row}")
        return list(np.broadcast_to(starts, (chains, len(self.sizes))))

    def _indicators(self, states: NDArray[Any]) -> Floats:
        each = np.concatenate([np.arange(size) for size in self.sizes])
        return np.array(np.repeat(self._indices("states", states), self.sizes, 1) == each, float)
