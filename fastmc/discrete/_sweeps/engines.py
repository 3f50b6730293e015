"""Engines turn a model into native chains, and their raw states and tallies back into arrays.

Everywhere outside an engine, a state is an array of indices with one entry for each variable.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime.core import aligned_zeros, draw_key
from fastmc._runtime.scheduler import run_tasks
from fastmc._runtime.types import Floats, Integers
from fastmc.discrete._factors.elimination import FEASIBLE, Plan, plan
from fastmc.discrete._factors.factor_graph import FactorGraph, starts_of
from fastmc.discrete._factors.hard_constraints import IMPOSSIBLE, allowed_state, tied_blocks
from fastmc.discrete._factors.ising_potts import Lattice, Pairs, binary_pairs
from fastmc.discrete._factors.native_graph import colour
from fastmc.discrete._sweeps.conditional_tables import Lookup
from fastmc.discrete._sweeps.factor_sweeps import FactorChain
from fastmc.discrete._sweeps.spin_sweeps import (
    LONGEST_RUN,
    REPLICAS,
    ClusterChain,
    LatticeChain,
    ReplicaChain,
)
from fastmc.discrete._sweeps.sweep import Chain

# Work is counted in steps of a few nanoseconds.
_PIECE_WORK = 30_000
_SLAB_SITES = 2**14
_CACHED_SITES = 2**17
_OVERREAD = 64
_SERIAL = -1
_BITS = np.arange(256)[:, None] >> np.arange(REPLICAS) & 1


class Division(NamedTuple):
    """A sweep's pieces: the first unit of each, and the piece with which the next phase begins."""

    starts: Integers
    phase_ends: Integers
    work: float

    @property
    def width(self) -> int:
        return int((self.phase_ends - np.arange(len(self.phase_ends))).max())


def divide(colours: Integers, costs: Any) -> Division:
    """Cuts up units that are sorted by colour. Those of one colour may be updated together."""
    class_costs = np.bincount(colours + 1, costs)
    colours = np.where(class_costs[colours + 1] >= 2 * _PIECE_WORK, colours, _SERIAL)
    stretch = (np.cumsum(costs) - costs) // _PIECE_WORK
    starts = np.append(0, 1 + np.flatnonzero((np.diff(stretch) != 0) | (np.diff(colours) != 0)))
    kinds = colours[starts]
    phases = np.cumsum(np.append(0, (np.diff(kinds) != 0) | (kinds[1:] == _SERIAL)))
    phase_ends = np.searchsorted(phases, phases, side="right")
    return Division(np.append(starts, len(colours)), phase_ends, float(np.sum(costs)))


class SweepEngine(ABC):
    lanes = 1
    irreducible = True  # whether a sweep is known to reach every allowed state
    longest_tally = math.inf
    sole_block: Plan | None = None  # if one block holds every variable
    sizes: Integers
    division: Division

    @abstractmethod
    def start(self, rng: np.random.Generator, preferred: Sequence[NDArray[Any]]) -> Chain:
        """A chain whose first lanes start from `preferred`, and the others at random."""

    def states(self, raw: Sequence[NDArray[Any]]) -> NDArray[Any]:
        """The states (chain, variable) from the raw ones, which this may overwrite."""
        return np.stack(raw)

    def places(self, variables: Integers) -> Integers:
        """The bytes of a raw state that hold these variables."""
        return (4 * variables[:, None] + np.arange(4)).ravel()

    def decoded(self, record: NDArray[Any]) -> NDArray[Any]:
        """The states (lane, sweep, variable) in a record (sweep, byte) of such places."""
        return np.frombuffer(record, np.int32).reshape(1, len(record), record.shape[1] // 4)

    def new_tally(self) -> NDArray[Any]:
        return np.zeros(self.sizes.sum())

    def marginals(self, tally: NDArray[Any], sweeps: int) -> Floats:
        """For each lane, the probabilities of all variables' states in one row."""
        # The tiny share answers for a variable that a random scan has never visited.
        shares = tally + 1e-300 * np.repeat(self.totals(tally) == 0, self.sizes)
        return np.array(shares / np.repeat(self.totals(shares), self.sizes), ndmin=2)

    def totals(self, tally: NDArray[Any]) -> Floats:
        return np.add.reduceat(tally, starts_of(self.sizes)[:-1])


class FactorEngine(SweepEngine):
    """Single-site and block updates on any factor graph."""

    def __init__(
        self, graph: FactorGraph, blocks: Sequence[Sequence[int]] = (), random_scan: bool = False
    ) -> None:
        self.graph, self.sizes, self.random_scan = graph, graph.sizes, random_scan
        plans, self.irreducible = tied_blocks(graph)
        for index, block in enumerate(blocks):
            if (chosen := plan(graph, block, FEASIBLE // 32)) is None:
                raise ValueError(f"blocks[{index}] is too entangled to be drawn exactly; split it")
            plans.append(chosen)
        self.blocks = [chosen.compile() for chosen in plans]
        alone = np.ones(len(graph.sizes), bool)
        reach = float(graph.sum_by_variable(graph.magnitudes()).max() + np.log(graph.sizes.max()))
        for chosen in plans:
            alone[chosen.variables] = False
            reach = max(reach, graph.reach(chosen.variables.tolist()))
        self.weights_at = functools.lru_cache(128)(lambda beta: graph.weights(beta, reach))

        sites = np.flatnonzero(alone)
        self.sole_block = plans[0] if len(plans) == 1 and not len(sites) else None
        costs = (2 + graph.sum_by_variable(np.ones(len(graph.offsets)))) * graph.sizes
        colours = np.full(len(graph.sizes), _SERIAL)
        if costs.sum() > 4 * _PIECE_WORK and not random_scan:
            colours = graph.native_graph.colours()
            sites = sites[np.argsort(colours[sites], kind="stable")]
        self.units = np.append(~np.arange(len(plans)), sites)
        self.division = divide(
            np.append(np.full(len(plans), _SERIAL), colours[sites]),
            np.append([4 * chosen.cost for chosen in plans], costs[sites]),
        )
        members = [chosen.variables for chosen in plans]
        self._lookup = Lookup(graph.native_graph, self.units, members)
        self._tables_at = functools.lru_cache(64)(self._lookup.tables)

    def _lookup_at(self, beta: float, sweeps: int) -> tuple[Lookup, Floats] | None:
        pays = 0 < self._lookup.rows < sweeps * len(self.units)
        return (self._lookup, self._tables_at(beta)) if pays else None

    def start(self, rng: np.random.Generator, preferred: Sequence[NDArray[Any]]) -> Chain:
        first_choice = preferred[0] if len(preferred) else rng.integers(self.sizes)
        if (state := allowed_state(self.graph, first_choice, rng)) is None:
            raise ValueError(IMPOSSIBLE)
        return FactorChain(
            state,
            -self.graph.log_weight(state),
            self.division,
            draw_key(rng),
            self.graph.native_graph,
            self.units,
            self.blocks,
            self.weights_at,
            self._lookup_at,
            self.random_scan,
        )


class ReplicaEngine(SweepEngine):
    """Eight chains at a time on an Ising graph, whose sites are sorted by colour and degree."""

    lanes = REPLICAS

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.sizes = pairs, pairs.sizes
        sites = len(self.sizes)
        ends, others = np.append(pairs.first, pairs.second), np.append(pairs.second, pairs.first)
        degrees = np.bincount(ends, minlength=sites)
        by_site = np.argsort(ends.astype(np.min_scalar_type(sites)), kind="stable")
        ends, others, each = ends[by_site], others[by_site], np.arange(sites + 1)
        firsts = starts_of(degrees)
        colours = colour(firsts, others, each, each)
        self.order = np.lexsort((degrees, colours))
        self.place = np.argsort(self.order)

        starts = starts_of((degrees + degrees % 2)[self.order])
        slots = (starts[self.place] - firsts[:-1])[ends] + np.arange(len(ends))
        # A site of odd degree gets itself as a further neighbour, without effect.
        neighbours = np.repeat(np.arange(sites, dtype=np.int32), np.diff(starts))
        gains = np.zeros(starts[-1])
        neighbours[slots], gains[slots] = (
            self.place[others],
            np.tile(2 * pairs.coupling, 2)[by_site],
        )

        colours = colours[self.order]
        rank_in_colour = each[:-1] - np.searchsorted(colours, colours)
        run_starts = np.append(np.flatnonzero(rank_in_colour % LONGEST_RUN == 0), sites)
        costs = np.diff(starts[run_starts]) / 4 + 6 * np.diff(run_starts)
        self.division = divide(colours[run_starts[:-1]], costs)
        bias = pairs.unary[:, 1] - pairs.unary[:, 0]
        if (whole := _whole_couplings(pairs, self.order)) is None:
            bias -= pairs.sum_by_site(pairs.coupling)
        else:
            gains = np.rint(gains / (2 * whole.unit)).astype(np.int8)
        self.arrays = run_starts, starts, neighbours, gains, bias[self.order], whole

    def start(self, rng: np.random.Generator, preferred: Sequence[NDArray[Any]]) -> Chain:
        states = rng.integers(2, size=(self.lanes, len(self.sizes)), dtype=np.uint8)
        for lane, first_choice in enumerate(preferred):
            states[lane] = first_choice
        pairs, packed = self.pairs, np.packbits(states, axis=0, bitorder="little")[0]
        # Bonds are grouped by the lanes in which their ends agree.
        groups = np.bincount(~(packed[pairs.first] ^ packed[pairs.second]), pairs.coupling, 256)
        fields = np.where(states, pairs.unary[:, 1], pairs.unary[:, 0]).sum(1)
        energies = -(pairs.constant + groups @ _BITS + fields)
        return ReplicaChain(
            packed[self.order], energies, self.division, draw_key(rng), *self.arrays
        )

    def states(self, raw: Sequence[NDArray[Any]]) -> NDArray[Any]:
        return np.unpackbits(np.stack(raw)[:, self.place], axis=0, bitorder="little").view(np.int8)

    def places(self, variables: Integers) -> Integers:
        return self.place[variables]

    def decoded(self, record: NDArray[Any]) -> NDArray[Any]:
        return np.unpackbits(record[None], axis=0, bitorder="little")

    def new_tally(self) -> NDArray[Any]:
        return aligned_zeros(len(self.sizes) * self.lanes).reshape(-1, self.lanes)

    def marginals(self, tally: NDArray[Any], sweeps: int) -> Floats:
        up = tally[self.place].T / sweeps
        return np.stack([1 - up, up], axis=-1).reshape(self.lanes, -1)


class _Whole(NamedTuple):
    """Couplings that are small multiples of the weakest one, as samplers/spins.h describes them."""

    unit: float
    totals: NDArray[np.int8]
    reach: int
    same_multiples: bool
    same_bias: bool


def _whole_couplings(pairs: Pairs, order: Integers) -> _Whole | None:
    strengths = np.abs(pairs.coupling)
    unit = float(strengths.min(where=strengths > 0, initial=np.inf))
    if not strengths.max(initial=0) / 128 < unit < np.inf:
        return None
    multiples = np.rint(pairs.coupling / unit)
    reach = int(pairs.sum_by_site(np.abs(multiples)).max())
    if reach > 127 or not np.array_equal(multiples * unit, pairs.coupling):
        return None
    totals = pairs.sum_by_site(multiples)[order].astype(np.int8)
    same_bias = not np.ptp(pairs.unary[:, 1] - pairs.unary[:, 0])
    return _Whole(unit, totals, reach, not np.ptp(multiples), same_bias)


class ClusterEngine(SweepEngine):
    """Swendsen-Wang updates of a ferromagnet."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.sizes = pairs, pairs.sizes
        work = 4.0 * (len(pairs.first) + pairs.unary.size)
        self.division = Division(np.array([0, 1]), np.array([1]), work)

    def start(self, rng: np.random.Generator, preferred: Sequence[NDArray[Any]]) -> Chain:
        state = (preferred[0] if len(preferred) else rng.integers(self.sizes)).astype(np.int32)
        energy = -self.pairs.log_weight(state)
        return ClusterChain(state, energy, self.division, draw_key(rng), self.pairs)


class LatticeEngine(SweepEngine):
    """The checkerboard, in slabs that fit the cache: first the even slabs, then the odd ones.

    It serves one set of `chains`, and keeps their labels in the array that it later returns.
    """

    longest_tally = 2**16 - 1

    def __init__(self, lattice: Lattice, chains: int) -> None:
        self.lattice, self.sizes, self.started = lattice, lattice.sizes, 0
        sites, self.state_count = lattice.sites, lattice.unary.shape[1]
        self.labels = np.zeros(chains * sites + _OVERREAD, np.int8)[:-_OVERREAD].reshape(chains, -1)
        axes = [axis for axis in zip(lattice.shape, lattice.periodic, strict=True) if axis[0] > 1]
        while len(axes) < 3:
            axes.insert(max(0, len(axes) - 1), (1, False))
        self.extent, self.periodic = zip(*axes, strict=True)
        wanted = max(min(sites // _SLAB_SITES, 64), sites // _CACHED_SITES)
        count = max(1, min(wanted, self.extent[0]) // 2 * 2)
        bounds = np.arange(count + 1) * self.extent[0] // count
        slabs = np.column_stack([bounds[:-1], bounds[1:]])
        self.slabs = np.concatenate([slabs[::2], slabs[1::2]])
        phase_ends = np.where(np.arange(count) < count // 2, count // 2, count)
        plain = self.state_count == 2 and len(lattice.unary) == 1
        work = sites * (0.2 if plain else self.state_count) + 20 * sites / self.extent[2]
        self.division = Division(np.arange(count + 1), phase_ends, work)

    def start(self, rng: np.random.Generator, preferred: Sequence[NDArray[Any]]) -> Chain:
        lattice, labels = self.lattice, self.labels[self.started]
        self.started += 1
        labels[:] = preferred[0] if len(preferred) else 0
        energy = -(
            lattice.log_weight(labels) if len(preferred) else lattice.log_weight_of_first_state
        )
        if self.state_count == 2:
            labels *= 2
        labels += -1 if self.state_count == 2 else 1
        geometry = self.slabs, self.extent, self.periodic, lattice.coupling, lattice.unary
        chain = LatticeChain(labels, energy, self.division, draw_key(rng), *geometry)
        if not len(preferred):
            chain.plan(np.zeros(1), 1)
            run_tasks([chain], 1)
        return chain

    def states(self, raw: Sequence[NDArray[Any]]) -> NDArray[Any]:
        if self.state_count == 2:
            self.labels >>= 1
        self.labels += 1 if self.state_count == 2 else -1
        return self.labels

    def new_tally(self) -> NDArray[Any]:
        return np.zeros((self.state_count - 1, self.lattice.sites), np.uint16)

    def marginals(self, tally: NDArray[Any], sweeps: int) -> Floats:
        counts = np.vstack([sweeps - tally.sum(0, dtype=float), tally])
        return np.reshape(counts.T / sweeps, (1, -1))


def engine_for(model: FactorGraph | Pairs) -> SweepEngine:
    """The fastest engine for a fixed scan."""
    if isinstance(model, Pairs):
        return ReplicaEngine(model) if model.unary.shape[1] == 2 else FactorEngine(model.graph)
    pairs = binary_pairs(model)
    return FactorEngine(model) if pairs is None else ReplicaEngine(pairs)
