"""Nested sampling in rounds: draw a batch of candidates above the level, then replace points.

A round depends only on the `State` before it, and on streams that are numbered by round and block.
So the threads change no bit, and a stored state goes on exactly.
"""

import math
import sys
from collections.abc import Iterator

import numpy as np

from fastmc._nested.candidates import LANES, MOST_NUMBERS, ZERO, Candidates, default_steps
from fastmc._nested.peaks import Search
from fastmc._nested.points import Points
from fastmc._nested.replace import replace
from fastmc._nested.state import Limits, Peak, Settings, State
from fastmc._nested.target import CubeTarget
from fastmc._runtime import checks
from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Integers, Key

# The search for the first points ends after so much work, in nominal nanoseconds.
_FIRST_WORK, _FEWEST_SEARCHED, _MOST_SEARCHED = 2e8, 20, 4000  # draws for each live point
_SEARCH_SHARES = 0.1, 2.0  # of a run's calls, to look for lost modes: in Python, and traced
_LEAST_SEARCH = 5e7  # nominal nanoseconds
_MOST_TIED = 100  # points kept on the lowest plateau, for each live point


class Sampler:
    def __init__(
        self, target: CubeTarget, settings: Settings, key: Key, threads: int | None
    ) -> None:
        self.target, self.settings, self.key = target, settings, key
        self.size, self._space = target.model.size, target.space
        self._is_traced = target.contract.is_traced
        self.candidates = Candidates(target, settings, key, threads)
        self.densities = self.candidates.densities

    @property
    def is_stale(self) -> bool:
        """Whether the function has taken over from the tape that this was made for."""
        return self._is_traced != self.target.contract.is_traced

    def start(self, peaks: tuple[Peak, ...] = (), round: int = 0) -> State:
        """Draws from the prior, until enough have a likelihood above zero and above the lowest."""
        live, stream = self.settings.live, self._stream(round)
        checks.fits_in_memory("the run", 200.0 * live * (self.size + 6), "use fewer live points")
        affordable = _FIRST_WORK / self.candidates.cost / live
        most = live * min(max(affordable, _FEWEST_SEARCHED), _MOST_SEARCHED)
        cube, values, calls, tried, count = np.empty((0, self.size)), np.empty(0), 0, 0, live
        while calls < most:
            drawn = stream.uniform((count, self.size))
            found = self.candidates.evaluate(drawn)
            kept = np.flatnonzero(found > ZERO)
            if len(values) < live:  # stop at the last one needed, for an exact share
                kept = kept[: live - len(values)]
                tried += int(kept[-1]) + 1 if len(values) + len(kept) == live else count
            else:
                tried += count
            cube, values = np.concatenate([cube, drawn[kept]]), np.r_[values, found[kept]]
            calls += count
            if len(values) < live:
                count = (live - len(values)) * tried // (len(values) + 1) + LANES
                count = min(count, calls, MOST_NUMBERS // self.size + 1)
            elif np.sum(values > values.min()) > live // 20 or len(values) > _MOST_TIED * live:
                break
            else:
                count = min(calls, MOST_NUMBERS // self.size + 1)
        self.target.require(is_last=not len(values))
        if not len(values):
            undefined = sum(density.undefined[0] for density in self.densities)
            raise ValueError(
                f"log_likelihood is finite at none of {calls} draws from the prior"
                + f", and NaN or +inf at {undefined} of them" * bool(undefined)
                + ". Check it, or narrow the prior to where the likelihood is positive"
            )
        share = len(values) / tried
        support = math.log(share), (1 - share) / len(values)
        numbers = -math.inf, support[0], -math.inf, support, round + 1, calls
        return self._state(cube, values, *numbers, peaks)

    def start_again(self, ended: State, peaks: tuple[Peak, ...]) -> State:
        """A new try with streams of its own. The calls of the old one still count."""
        state = self.start(peaks, ended.round + 1)
        state.live.calls[:] += _spread(ended.calls, len(state.live.calls))
        calls = state.calls + ended.calls
        return state._replace(calls=calls, earlier_calls=ended.calls, tries=ended.tries + 1)

    def searched(self, state: State) -> State:
        """An ended run from the prior, with the modes that it has lost."""
        budget = int(_SEARCH_SHARES[self._is_traced] * (state.calls - state.earlier_calls))
        if self._is_traced:
            budget = max(budget, int(_LEAST_SEARCH / self.candidates.cost))
        evaluate, periodic = self.candidates.evaluate, self.settings.periodic
        search = Search(state.points(), state.support, evaluate, periodic, budget)
        lost = tuple(search.lost(state.peaks, self._stream(state.round)))
        live = state.live._replace(
            calls=state.live.calls + _spread(search.calls, len(state.live.calls))
        )
        calls = state.calls + search.calls
        return state._replace(live=live, lost=lost, calls=calls, round=state.round + 1)

    def start_above(
        self, peaks: tuple[Peak, ...], seeds: Points, level: float, log_volume: float, log_z: float
    ) -> State:
        """A run that begins at a level of another, whose live points there are the `seeds`."""
        state = self._state(seeds.cube, seeds.values, level, log_volume, log_z, (0, 0), 0, 0, peaks)
        cube, values = np.empty((0, self.size)), np.empty(0)
        while len(values) < self.settings.live:
            drawn, found, state = self.candidates.draw(state, self._stream(state.round))
            cube, values = np.concatenate([cube, drawn]), np.r_[values, found]
            state = state._replace(round=state.round + 1)
        cube, values = cube[: self.settings.live], values[: self.settings.live]
        return self._state(
            cube, values, level, log_volume, log_z, (0, 0), state.round, state.calls, peaks
        )._replace(steps=state.steps)

    def rounds(self, state: State, limits: Limits) -> Iterator[State]:
        """The state after each round, to the end."""
        state = self._replace(state, state.live.cube[:0], state.live.values[:0], None, 0, limits)
        yield state
        while not state.has_ended:
            stream = self._stream(state.round)
            cube, values, after = self.candidates.draw(state, stream)
            state = self._replace(after, cube, values, stream, after.calls - state.calls, limits)
            if self._space.on_pause is not None:
                self._space.on_pause()
            yield state

    def _state(
        self,
        cube: Floats,
        values: Floats,
        level: float,
        log_volume: float,
        log_evidence: float,
        support: tuple[float, float],
        round: int,
        calls: int,
        peaks: tuple[Peak, ...],
    ) -> State:
        live = Points.born(cube, values, level).take(np.argsort(values, kind="stable"))
        live.calls[:] = _spread(calls, len(values))
        free = list(range(len(values), self.settings.live))
        steps = self.settings.steps or default_steps(self.size)
        numbers = level, log_volume, log_evidence, support, round, calls, steps
        return State(live, (), free, *numbers, np.zeros(self.size + 1), peaks=peaks)

    def _stream(self, round: int) -> Stream:
        return Stream(self.key, round << 32)

    def _replace(
        self,
        state: State,
        cube: Floats,
        values: Floats,
        stream: Stream | None,
        calls: int,
        limits: Limits,
    ) -> State:
        new = Points.born(cube, values, state.level)
        if stream is not None:
            new = new._replace(ranks=stream.uniform(len(values)))
        pool, free = Points.join([state.live, new]), list(state.free)
        most = 0 if state.calls >= limits.calls else limits.deaths
        if 0 < most < sys.maxsize:
            most -= state.deaths
        dead, live, level, log_volume, log_evidence, has_ended = replace(
            *(pool.values, pool.births, pool.ranks, pool.strands),
            *(len(state.live.values), self.settings.live, free),
            *(state.level, state.log_volume, state.log_evidence),
            max((peak.value for peak in state.peaks), default=-math.inf),
            *(limits.dlogz, limits.highest, most),
        )
        charged = dead if len(dead) else live
        pool.calls[charged] += _spread(calls, len(charged))
        return state._replace(
            live=pool.take(live),
            dead=(*state.dead, pool.take(dead)),
            free=free,
            level=level,
            log_volume=log_volume,
            log_evidence=log_evidence,
            round=state.round + (stream is not None),
            lost=None if len(dead) else state.lost,
            has_ended=has_ended,
        )


def _spread(total: int, count: int) -> Integers:
    """So many whole numbers, as equal as can be, with that total."""
    return np.arange(total, total + count) // count
