"""Finds the modes that a finished run has lost.

A narrow mode has so little of the volume at low levels that its live points may die out, however
great its weight. They leave a sign: a valley lies between them and the posterior that was found.
Newton's method climbs from such points, and importance sampling weighs a region around each top.
That weight is unbiased whatever the region, so a poor climb can miss a mode but not invent one.

Where modes are of unlike heights, still narrower ones may never have held a point. Those are sought
among many more draws from the prior, by their curvature.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fastmc._nested.cells import Cells
from fastmc._nested.points import Points, Shells, live_counts
from fastmc._nested.state import Peak
from fastmc._runtime.core import Stream
from fastmc._runtime.types import Floats, Integers

_LANDMARKS = 64  # draws that stand for the posterior
_SERIAL_PRODUCT = 1 << 18  # multiplications; for more, BLAS wakes threads that then spin
_NEIGHBOURS = 64  # in the order of the levels, with which a point's distance is compared
_STOPS = np.array([0.05, 0.5])[:, None, None]  # on the way to the posterior, to look for a valley
_CLIMBS, _MOST_CLIMBS, _NEWTON_STEPS = 6, 48, 8  # the first for each dimension
_MOST_NUMBERS = 1 << 22  # in the points of one Newton step
_FIRST_WIDTH = 1e-2  # of the distance to the posterior
_MOST_WIDENING, _WIDEST = 30.0, 0.3  # of an axis, in one step and in the cube
_LENGTHS = np.array([1, 0.3, 0.08, 0.02])  # of a Newton step, which are tried
_SETTLED, _SETTLED_SCALE = 0.2, 0.3  # a last step's gain in nats, and its factor on an axis
_UNLIKE = 1.0  # nats between the heights of modes
_NUDGE = 1e-5  # in the cube, for a second difference
_CURVATURE_CLASS = 0.4  # the width of one, in the logarithm
_FEW_DRAWS, _DRAWS = 16, 64  # that weigh a peak: roughly, and for the test
_LEAST_SHARE, _LEAST_POINTS = 0.01, 8  # of the evidence and of the live points, for a mode to count
_SIGNIFICANT = 3.0  # standard errors


def guides(peaks: tuple[Peak, ...], level: float, stream: Stream) -> list[Floats]:
    """For each peak, points that fill its normal approximation above the level."""
    found = []
    for centre, axes, value in peaks:
        if value > level > -math.inf:
            size = len(centre)
            normals = stream.normal((8 * (size + 2), size + 2))  # two more, to fill a ball
            ball = normals[:, :size] / np.linalg.norm(normals, axis=1, keepdims=True)
            found.append(centre + math.sqrt(2 * (value - level)) * ball @ axes)
    return found


class Search:
    """Among the `points` of a run, within about `budget` calls of `evaluate`."""

    def __init__(
        self,
        points: Points,
        support: tuple[float, float],
        evaluate: Callable[[Floats], Floats],
        periodic: list[int],
        budget: int,
    ) -> None:
        self._points, self._function, self._periodic = points, evaluate, periodic
        self._counts = live_counts(points.values, points.births)
        self._shells = Shells(points.values, self._counts, support)
        self._size, self._budget, self.calls = points.cube.shape[1], budget, 0
        probes = self._size * (self._size + 3) // 2 + len(_LENGTHS)  # for one Newton step
        affordable = budget // (_NEWTON_STEPS * probes), _MOST_NUMBERS // (probes * self._size)
        self._climbs = min(*affordable, _CLIMBS * self._size, _MOST_CLIMBS)

    def lost(self, known: tuple[Peak, ...], stream: Stream) -> list[tuple[Peak, float]]:
        """Peaks, each with the weight that it lacks, as a share of the evidence found."""
        with np.errstate(all="ignore"):
            tops = self._climb(*self._beyond_valleys())
            peaks = [*known, *self._promising(*tops, stream)]
            if known or self._has_unlike_modes(*tops[1:]):
                peaks += self._promising(*self._climb(*self._most_curved(stream)), stream)
            found: list[tuple[Peak, float]] = []
            for peak in peaks:
                is_new = not any(self._contains(other, peak.centre[None])[0] for other, _ in found)
                if is_new and (lack := self._lack(peak, stream)):
                    found.append((peak, lack))
        return found

    def _evaluate(self, cube: Floats) -> Floats:
        """For any leading axes. Outside the cube the value is -inf."""
        rows = cube.reshape(-1, self._size)
        if self._periodic:
            rows = rows.copy()
            rows[:, self._periodic] %= 1
        if rows.min() > 0 and rows.max() < 1:
            self.calls += len(rows)
            return self._function(rows).reshape(cube.shape[:-1])
        values, is_inside = np.full(len(rows), -np.inf), np.all((rows > 0) & (rows < 1), 1)
        if is_inside.any():
            values[is_inside] = self._evaluate(rows[is_inside])
        return values.reshape(cube.shape[:-1])

    def _offsets(self, cube: Floats, origin: Floats) -> Floats:
        offsets = cube - origin
        if self._periodic:
            offsets[..., self._periodic] -= np.round(offsets[..., self._periodic])
        return offsets

    def _landmarks(self, count: int) -> Integers:
        return np.searchsorted(np.cumsum(self._shells.weights), (np.arange(count) + 0.5) / count)

    def _beyond_valleys(self) -> tuple[Floats, Floats, Floats]:
        """Starts for `_climb`: the best point, and those that a valley parts from the posterior."""
        cube, values = self._points.cube, self._points.values
        landmarks, centred = self._landmarks(_LANDMARKS), self._offsets(cube, cube[-1])
        marks = centred[landmarks]
        points = np.concatenate([centred, np.ones((len(cube), 1))], 1, dtype=np.float32)
        planes = np.concatenate([marks.T, [-np.sum(marks**2, 1) / 2]], dtype=np.float32)
        rows = max(_SERIAL_PRODUCT // planes.size, 1)
        nearest = [(points[k : k + rows] @ planes).argmax(1) for k in range(0, len(cube), rows)]
        partners = landmarks[np.concatenate(nearest)]
        ways = self._offsets(cube.take(partners, 0), cube)
        squares = np.einsum("ki,ki->k", ways, ways)
        firsts = np.arange(0, len(cube), _NEIGHBOURS)
        usual = np.add.reduceat(squares, firsts) / np.diff(firsts, append=len(cube))
        isolation = squares / np.repeat(usual, _NEIGHBOURS)[: len(cube)]
        tested = np.argsort(-isolation)[: self._budget // (4 * len(_STOPS)) + 1]
        lowest = self._evaluate(cube.take(tested, 0) + _STOPS * ways.take(tested, 0)).min(0)
        left = tested[lowest < np.minimum(values[tested], values[partners[tested]])]
        starts = [len(cube) - 1]
        while len(left) and len(starts) < self._climbs:
            starts.append(left[0])  # and it stands for those that are far nearer to it
            apart = self._offsets(cube.take(left, 0), cube[left[0]])
            left = left[np.einsum("ki,ki->k", apart, apart) > squares[left] / 4]
        distances = np.sqrt(squares[starts])
        distances[0] = np.linalg.norm(marks, axis=1).min(initial=1, where=marks.any(1))
        starts, widths = starts[: self._climbs], _FIRST_WIDTH * distances[: self._climbs]
        return cube[starts], values[starts], widths[:, None, None] * np.eye(self._size)

    def _has_unlike_modes(self, values: Floats, axes: Floats) -> bool:
        heights = values[self._shares(values, axes) > _LEAST_SHARE]
        if not len(heights) or np.ptp(heights) < _UNLIKE:
            return False
        if heights.max() > self._points.values[-1] + _UNLIKE:
            return True
        draws = self._points.cube[self._landmarks(4 * _LANDMARKS)]
        return Cells(self._offsets(draws, draws[-1])).count > 1  # or climbs stalled on a ridge

    def _most_curved(self, stream: Stream) -> tuple[Floats, Floats, Floats]:
        """Starts for `_climb`: of new draws from the prior, one for each of the top curvatures."""
        count = min(self._budget // 2 + 1, _MOST_NUMBERS // self._size)
        cube = _NUDGE + (1 - 2 * _NUDGE) * stream.uniform((count, self._size))
        step, values = np.full(self._size, _NUDGE), self._evaluate(cube)
        classes = np.log(2 * values - self._evaluate(cube + step) - self._evaluate(cube - step))
        usable = np.flatnonzero(np.isfinite(classes))
        _, firsts = np.unique(np.round(-classes[usable] / _CURVATURE_CLASS), return_index=True)
        starts = usable[firsts[: self._climbs]]
        return (
            cube[starts],
            values[starts],
            np.tile(_NUDGE * np.eye(self._size), (len(starts), 1, 1)),
        )

    def _climb(self, x: Floats, values: Floats, axes: Floats) -> tuple[Floats, Floats, Floats]:
        """Newton's method by differences along the rows of `axes`, which become a normal's."""
        size, active = self._size, np.arange(len(x))
        first, second = np.nonzero(np.tri(size, k=-1))
        unit = np.eye(size)
        pattern = np.concatenate([unit, -unit, unit[first] + unit[second]])
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            here, value, basis = x[active, None], values[active, None], axes[active]
            rises = self._evaluate(here + pattern @ basis) - value
            rises[~(np.abs(rises) < 1e100)] = -1  # an edge counts as a slope
            ahead, behind = rises[:, :size], rises[:, size : 2 * size]
            curvature = -(ahead + behind)[:, None] * unit
            curvature[:, first, second] = ahead[:, first] + ahead[:, second] - rises[:, 2 * size :]
            scales, turns = np.linalg.eigh(curvature)
            basis = turns.mT @ basis
            limits = np.minimum(_WIDEST / np.linalg.norm(basis, axis=2), _MOST_WIDENING)
            scales = np.minimum(np.abs(scales) ** -0.5, limits)
            axes[active] = basis = basis * scales[..., None]
            slopes = (ahead - behind)[:, None] / 2 @ turns * scales[:, None]
            tried = here + _LENGTHS[:, None] * (slopes @ basis)
            found = self._evaluate(tried)
            best = np.arange(len(active)), found.argmax(1)
            gains = found[best] - value[:, 0]
            x[active] = np.where(gains[:, None] > 0, tried[best], here[:, 0])
            values[active] = np.maximum(found[best], value[:, 0])
            is_rescaled = np.any((scales < _SETTLED_SCALE) | (scales == _MOST_WIDENING), 1)
            active = active[(gains > _SETTLED) | is_rescaled]
        return x, values, axes

    def _shares(self, values: Floats, axes: Floats) -> Floats:
        """Of the evidence, by the normal approximations of peaks."""
        log_masses = values + np.linalg.slogdet(axes)[1] + self._size / 2 * math.log(2 * math.pi)
        return np.asarray(np.exp(log_masses - self._shells.log_evidence))

    def _promising(
        self, centres: Floats, values: Floats, axes: Floats, stream: Stream
    ) -> list[Peak]:
        """Those whose normal approximation has weight, and far more than the run has there."""
        shares = self._shares(values, axes)
        kept = np.flatnonzero(shares > _LEAST_SHARE / 2)
        if len(kept) > 1:  # the tops of a curved ridge are many, and far lighter than they seem
            white = stream.normal((_FEW_DRAWS, self._size))
            falls = self._evaluate(centres[kept, None] + white @ axes[kept]) - values[kept, None]
            shares[kept] *= np.exp(falls + np.sum(white**2, 1) / 2).mean(1)
            kept = kept[shares[kept] > _LEAST_SHARE / 2]
        draws = self._points.cube[self._landmarks(4 * _LANDMARKS)]
        white = self._offsets(draws, centres[kept, None]) @ np.linalg.inv(axes[kept])
        held = np.mean(np.einsum("kni,kni->kn", white, white) < self._reach, 1)
        kept = kept[held < shares[kept] / 2]
        return [Peak(centres[k], axes[k], float(values[k])) for k in kept]

    @property
    def _reach(self) -> float:
        """The squared radius of a peak's region, which has about 95% of a normal."""
        return float(self._size + 2 * math.sqrt(2 * self._size))

    def _contains(self, peak: Peak, cube: Floats) -> NDArray[np.bool]:
        white = self._offsets(cube, peak.centre) @ np.linalg.inv(peak.axes)
        return np.asarray(np.einsum("ki,ki->k", white, white) < self._reach)

    def _lack(self, peak: Peak, stream: Stream) -> float:
        """What the peak's region holds beyond the run's weight there, or 0 if that is chance."""
        shells, levels = self._shells, self._points.values
        white = stream.normal((_DRAWS, self._size))
        squares, steps = np.sum(white**2, 1), white @ peak.axes
        values = self._evaluate(peak.centre + steps)
        values[
            (squares >= self._reach) | np.any(np.abs(steps[:, self._periodic]) > 0.5, 1)
        ] = -np.inf
        log_volumes = (squares + self._size * math.log(2 * math.pi)) / 2
        log_volumes += np.linalg.slogdet(peak.axes)[1]

        def masses(values: Floats) -> Floats:
            return np.asarray(np.exp(np.minimum(values + log_volumes - shells.log_evidence, 100)))

        def at_least(terms: Floats) -> float:
            error = _SIGNIFICANT * terms.std() / math.sqrt(_DRAWS)
            return float(terms.mean() - error) * math.exp(-_SIGNIFICANT * shells.stderr)

        whole, least = masses(values), max(_LEAST_SHARE, _LEAST_POINTS / self._counts[0])
        if whole.mean() < least:
            return 0.0
        # Up to the run's highest value, its points come with a known density, and so a known noise.
        below = masses(reached := np.minimum(values, levels[-1]))
        places = np.minimum(levels.searchsorted(reached), len(levels) - 1)
        log_weights = reached + shells.log_volumes[places] - shells.log_evidence
        noise = math.sqrt(np.mean(below * np.exp(log_weights) / self._counts[places]))
        held = float(shells.weights @ self._contains(peak, self._points.cube))
        lack = float(whole.mean()) - held
        is_sparse = at_least(below) - held > _SIGNIFICANT * noise
        is_higher = at_least(whole - below) > least / 2
        return lack if lack > least and (is_sparse or is_higher) else 0.0
