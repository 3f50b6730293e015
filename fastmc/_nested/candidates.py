"""Points that are uniform above a level of the likelihood, from the source that is cheapest.

The sources are the whole prior, ellipsoids around the live points, and slice steps. Costs are
nominal nanoseconds, the same on every machine, so the choice is too.
"""

import math

import numpy as np

from fastmc._nested.cells import Cells
from fastmc._nested.ellipsoids import MOST_SIZE, Union
from fastmc._nested.peaks import guides
from fastmc._nested.rows import RowsJob
from fastmc._nested.slices import SliceJob
from fastmc._nested.state import Settings, State
from fastmc._nested.target import CubeTarget
from fastmc._runtime.core import Stream
from fastmc._runtime.scheduler import run_blocks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key

ZERO = -1e300  # scripts write this, or less, for the log of zero
LANES, _COSTLY_BLOCK = 32, 8  # chains in a block
_COSTLY_NANOSECONDS = 2000
_ROWS = 256  # in a block of given points

# A batch is a share of the live points. Of a quarter, a ninth comes too late to count.
_CHAIN_SHARE, _CHEAP_CHAIN_SHARE = 0.25, 0.5
_DRAWN_SHARES = 0.125, 2.0  # the least and the most, from the prior or from ellipsoids
_ROUND_NANOSECONDS = 250_000  # whatever the batch
_CALLS_PER_STEP = 2.5
# Nanoseconds for a proposal, without its evaluation: a constant, and so many for each dimension.
_PRIOR_COST, _ELLIPSOID_COST, _SLICE_COST = (4, 2), (15, 7), (20, 2)
_GAIN_OF_LANES = 4
MOST_NUMBERS = 1 << 22  # drawn in one round
_MOST_MISSED = 50  # draws from ellipsoids, for each that lies in the cube
_MARGIN = 2.0  # on the volume of ellipsoids, for a traced likelihood, whose calls are cheap
_LEAST_SHRINKAGE = 0.2  # of the log volume, before ellipsoids can gain anything
_RETRY = 6  # rounds of slice steps between two tries of ellipsoids, for a traced likelihood

# Steps are added while a chain's end is more correlated with its start than this.
_CORRELATION, _MEMORY = 0.15, 0.75
_GROWTH, _DECAY, _MOST_GROWTH = 1.15, 0.95, 12  # the first two for a batch of `_CHAIN_SHARE`


def default_steps(size: int) -> int:
    """Two sweeps of the axes, and one more where that costs little."""
    return 3 * size + 3


class Candidates:
    def __init__(
        self, target: CubeTarget, settings: Settings, key: Key, threads: int | None
    ) -> None:
        self._settings, self._size, self._wanted_threads = settings, target.model.size, threads
        self._is_traced, space = target.contract.is_traced, target.space
        self.cost = space.density().cost
        is_cheap = self._is_traced and self.cost < _COSTLY_NANOSECONDS
        share = self._best_share(self._by_slices_cost(default_steps(self._size)))
        share = min(max(share, _CHAIN_SHARE), _CHEAP_CHAIN_SHARE) if is_cheap else _CHAIN_SHARE
        self._chains = LANES * max(round(share * settings.live / LANES), 1)
        # Python gets all chains at once, since its calls may be shared among processes.
        block = LANES if is_cheap else _COSTLY_BLOCK if self._is_traced else self._chains
        threads = choose_threads(threads, self._chains // block)
        self.densities = [space.density(rows=block) for _ in range(threads)]
        self._slices = SliceJob(self.densities, key, block, settings.periodic)
        self._rows = block if self._is_traced and not is_cheap else _ROWS
        self._rows_job = RowsJob(self.densities, self._rows)

    def evaluate(self, cube: Floats) -> Floats:
        values = self._rows_job.prepare(cube)
        threads = self._threads(len(cube) * self._call_cost((0, 0)))
        run_blocks(self._rows_job, -(-len(cube) // self._rows), threads)
        return values

    def draw(self, state: State, stream: Stream) -> tuple[Floats, Floats, State]:
        """Points above the level with their values, and the state with the work counted."""
        origin, turned = self._turn(self._outline(state, stream))
        cells = None
        by_slices = self._by_slices_cost(state.steps)
        by_prior = math.exp(min(-state.log_volume, 100)) * self._call_cost(_PRIOR_COST)
        cube = None
        if self._may_use_ellipsoids(state, by_prior):
            cells = Cells(turned)
            cube = self._in_ellipsoids(state, stream, cells, origin, min(by_slices, by_prior))
        if cube is None and by_prior < by_slices:
            cube = stream.uniform((self._tries(by_prior, -state.log_volume), self._size))
        if cube is not None:
            values = self.evaluate(cube)
            state = state._replace(calls=state.calls + len(cube), sliced_rounds=0)
            kept = np.flatnonzero(values > max(state.level, ZERO))
            if len(kept):  # else the volume is far smaller than we take it for
                return cube.take(kept, 0), values[kept], state
        return self._by_slices(state, stream, cells or Cells(turned), origin)

    def _call_cost(self, proposal: tuple[int, int]) -> float:
        """A likelihood in Python may be of any cost, so only its calls count."""
        if not self._is_traced:
            return self.cost
        return self.cost / _GAIN_OF_LANES + proposal[0] + proposal[1] * self._size

    def _by_slices_cost(self, steps: float) -> float:
        return _CALLS_PER_STEP * steps * self._call_cost(_SLICE_COST)

    def _best_share(self, cost: float) -> float:
        """A batch of s times the live points lowers the log volume by log(1 + s)."""
        return math.sqrt(2 * _ROUND_NANOSECONDS / (cost * self._settings.live))

    def _tries(self, cost: float, log_tries: float) -> int:
        """For a round, given the cost of one candidate and the log of the tries that it takes."""
        least, most = _DRAWN_SHARES
        share = min(max(self._best_share(cost), least), most) if self._is_traced else least
        wanted = max(share * self._settings.live, LANES / 2)
        return math.ceil(min(wanted * math.exp(log_tries), MOST_NUMBERS / self._size))

    def _threads(self, nanoseconds: float) -> int:
        return choose_threads(self._wanted_threads, len(self.densities), nanoseconds=nanoseconds)

    def _outline(self, state: State, stream: Stream) -> Floats:
        """The points that shape proposals: the live ones, and guides to modes that have few."""
        if not (found := guides(state.peaks, state.level, stream)):
            return state.live.cube
        cube = np.concatenate(found)
        cube[:, self._settings.periodic] %= 1
        return np.concatenate([state.live.cube, cube[np.all((cube > 0) & (cube < 1), 1)]])

    def _turn(self, cube: Floats) -> tuple[Floats, Floats]:
        """Cuts each periodic coordinate open at the widest gap between the points."""
        origin = np.zeros(self._size)
        for axis in self._settings.periodic:
            places = np.sort(cube[:, axis])
            gaps = np.diff(places, append=places[0] + 1)
            origin[axis] = (places[gaps.argmax()] + gaps.max() / 2) % 1
        return origin, (cube - origin) % 1 if self._settings.periodic else cube

    def _may_use_ellipsoids(self, state: State, by_prior: float) -> bool:
        settings = self._settings
        if self._size > MOST_SIZE or len(state.live.values) < settings.live // 4:
            return False
        if not self._is_traced:
            return -state.log_volume > _LEAST_SHRINKAGE
        at_best = 2 * _MARGIN * self._call_cost(_ELLIPSOID_COST)
        return by_prior > at_best and state.sliced_rounds % _RETRY == 0

    def _in_ellipsoids(
        self, state: State, stream: Stream, cells: Cells, origin: Floats, to_beat: float
    ) -> Floats | None:
        """Points to evaluate, unless a candidate would cost more than `to_beat`."""
        union = Union(cells, state.log_volume, _MARGIN if self._is_traced else 1)
        log_tries = min(union.log_volume - state.log_volume, 100)
        cost = math.exp(log_tries) * self._call_cost(_ELLIPSOID_COST)
        # Draws that miss the cube take no call, and in Python they are all that counts.
        if cost > to_beat * (1 if self._is_traced else _MOST_MISSED):
            return None
        cube = union.draw(stream, tries := self._tries(cost, log_tries))
        if self._settings.periodic:
            cube = (cube + origin) % 1
            cube = cube[np.all(cube > 0, 1)]
        return cube if 0 < cost * len(cube) / tries <= to_beat else None

    def _by_slices(
        self, state: State, stream: Stream, cells: Cells, origin: Floats
    ) -> tuple[Floats, Floats, State]:
        live, count, steps = state.live, self._chains, round(state.steps)
        chosen = np.argsort(stream.uniform(len(live.values))).take(np.arange(count), mode="wrap")
        cube, before = live.cube.take(chosen, 0), live.values[chosen]
        values, level, first_stream = before.copy(), max(state.level, ZERO), (state.round << 32) + 1
        calls, starts, ends = self._slices.prepare(
            cells, origin, cube, values, level, steps, first_stream
        )
        run_blocks(self._slices, len(calls), self._threads(count * self._by_slices_cost(steps)))
        of_ranks = _rank_products(live.values, before, values)
        seen = np.append(_correlations(starts, ends), of_ranks / count)
        correlations = _MEMORY * state.correlations + (1 - _MEMORY) * seen
        state = state._replace(
            calls=state.calls + int(calls.sum()),
            steps=self._tune(state.steps, correlations.max()),
            correlations=correlations,
            rank_products=(state.rank_products[0] + of_ranks, state.rank_products[1] + count),
            sliced_rounds=state.sliced_rounds + 1,
        )
        return cube, values, state

    def _tune(self, steps: float, correlation: float) -> float:
        if self._settings.steps is not None:
            return steps
        noise = math.sqrt((1 - _MEMORY) / (1 + _MEMORY) / self._chains)
        is_high = correlation > _CORRELATION + noise * math.sqrt(2 * math.log(self._size + 1))
        pace = min(max(self._chains / (_CHAIN_SHARE * self._settings.live), 1), 2)
        least = default_steps(self._size)
        steps *= (_GROWTH if is_high else _DECAY) ** pace
        return min(max(steps, least), _MOST_GROWTH * least)


def _rank_products(live: Floats, before: Floats, after: Floats) -> float:
    """The correlation of chains' first and last ranks among the live values, times their number."""
    both = np.concatenate([before, after])
    ranks = (live.searchsorted(both) + live.searchsorted(both, "right")) / (2 * len(live)) - 0.5
    return 12 * float(np.sum(ranks[: len(before)] * ranks[len(before) :]))


def _correlations(starts: Floats, ends: Floats) -> Floats:
    """Of each column, about zero."""
    with np.errstate(all="ignore"):
        squares = np.einsum("ki,ki->i", starts, starts) + np.einsum("ki,ki->i", ends, ends)
        found = 2 * np.einsum("ki,ki->i", starts, ends) / squares
    return np.where(np.isfinite(found), found, 0)
