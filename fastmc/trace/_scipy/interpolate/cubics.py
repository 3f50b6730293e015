"""Cubic pieces from values and slopes, where the knots may be traced too."""

from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.decompositions import solve_band
from fastmc.trace._scipy.interpolate.pieces import Pieces, ends_for
from fastmc.trace._scipy.interpolate.tensor import with_axes

_LEAST_KNOTS = 4  # SciPy has special cases below this
_AKIMA_FLAT = 1e-9  # of the largest weight; as in SciPy


class _Knots:
    def __init__(self, recorder: Recorder, x: Any, y: Any, axis: int, least: int) -> None:
        self.x, y = traced(recorder, x) * 1.0, traced(recorder, y) * 1.0
        self.y, self.axis = np.moveaxis(y, axis, 0), axis % y.ndim
        if self.x.shape != self.y.shape[:1] or len(self.x) < least or y.kind == "c":
            raise Untraceable("a cubic interpolant through so few points, or complex ones")
        self.steps = np.diff(self.x)
        exit_if(~(self.steps > 0), "the knots of a spline do not increase")
        exit_if(~np.isfinite(np.sum(y) + self.x[-1] - self.x[0]), "a spline meets NaN or infinity")
        self.widths = with_axes(self.steps, y.ndim - 1)
        self.chords = np.diff(self.y, axis=0) / self.widths

    def pieces(self, slopes: Any, extrapolate: Any) -> Pieces:
        bend = (slopes[:-1] + slopes[1:] - 2 * self.chords) / self.widths
        square = (self.chords - slopes[:-1]) / self.widths - bend
        c = np.stack([bend / self.widths, square, slopes[:-1], self.y[:-1]])
        ends = ends_for(True if extrapolate is None else extrapolate)
        return Pieces(self.x.recorder, self.x, c, ends, self.axis)


def hermite(
    recorder: Recorder, x: Any, y: Any, dydx: Any, axis: int = 0, extrapolate: Any = None
) -> Pieces:
    slopes = np.moveaxis(traced(recorder, dydx), axis, 0)
    return _Knots(recorder, x, y, axis, 2).pieces(slopes, extrapolate)


def _end_row(condition: Any, steps: Any, chords: Any, outward: float) -> tuple[Any, Any, Any]:
    """The factors of the slope at an end and of the next one, and the right side."""
    if isinstance(condition, str):
        if condition == "not-a-knot":
            both = steps[0] + steps[1]
            side = (steps[0] + 2 * both) * steps[1] * chords[0] + steps[0] ** 2 * chords[1]
            return steps[1], both, side / both
        condition = {"natural": (2, 0.0), "clamped": (1, 0.0)}.get(condition, (0, 0.0))
    order, value = condition
    if order not in (1, 2):
        raise Untraceable("CubicSpline with these ends and traced knots")
    if order == 1:
        return 1.0, 0.0, value + np.zeros_like(chords[0])
    return 2.0, 1.0, 3 * chords[0] + outward * steps[0] * value / 2


def cubic_spline(
    recorder: Recorder,
    x: Any,
    y: Any,
    axis: int = 0,
    bc_type: Any = "not-a-knot",
    extrapolate: Any = None,
) -> Pieces:
    knots = _Knots(recorder, x, y, axis, _LEAST_KNOTS)
    h, widths, chords = knots.steps, knots.widths, knots.chords
    start, end = (bc_type, bc_type) if isinstance(bc_type, str) else bc_type
    first, last = _end_row(start, h, chords, -1), _end_row(end, h[::-1], chords[::-1], 1)
    inner = np.stack([h[1:], 2 * (h[:-1] + h[1:]), h[:-1]], 1)
    outer = traced(recorder, [[0.0, first[0], first[1]], [last[1], last[0], 0.0]])
    sides = 3 * (widths[1:] * chords[:-1] + widths[:-1] * chords[1:])
    sides = np.concatenate([first[2][None], sides, last[2][None]])
    return knots.pieces(solve_band(np.vstack([outer[0], inner, outer[1]]), 1, sides), extrapolate)


def _monotone_end(h: Any, chords: Any) -> Any:
    slope = ((2 * h[0] + h[1]) * chords[0] - h[0] * chords[1]) / (h[0] + h[1])
    overshoots = (np.sign(chords[0]) != np.sign(chords[1])) & (abs(slope) > 3 * abs(chords[0]))
    slope = np.where(
        np.sign(slope) != np.sign(chords[0]), 0.0, np.where(overshoots, 3 * chords[0], slope)
    )
    return slope[None]


def pchip(recorder: Recorder, x: Any, y: Any, axis: int = 0, extrapolate: Any = None) -> Pieces:
    """Fritsch and Butland's weighted harmonic means, which are zero at a turning point."""
    knots = _Knots(recorder, x, y, axis, 3)
    h, left, right = knots.widths, knots.chords[:-1], knots.chords[1:]
    a, b = 2 * h[1:] + h[:-1], h[1:] + 2 * h[:-1]
    inner = np.where(np.sign(left) * np.sign(right) > 0, (a + b) / (a / left + b / right), 0.0)
    first, last = (_monotone_end(knots.steps[::s], knots.chords[::s]) for s in (1, -1))
    return knots.pieces(np.concatenate([first, inner, last]), extrapolate)


def akima(recorder: Recorder, x: Any, y: Any, axis: int = 0, *, extrapolate: Any = None) -> Pieces:
    """Each of two chords is weighted by how much the chords change beyond the other."""
    knots = _Knots(recorder, x, y, axis, 3)
    m = knots.chords
    for _ in range(2):
        m = np.concatenate([2 * m[:1] - m[1:2], m, 2 * m[-1:] - m[-2:-1]])
    changes = abs(np.diff(m, axis=0))
    both = changes[2:] + changes[:-2]
    weighted = (changes[2:] * m[1:-2] + changes[:-2] * m[2:-1]) / both
    slopes = np.where(both > _AKIMA_FLAT * np.max(both), weighted, (m[3:] + m[:-3]) / 2)
    return knots.pieces(slopes, extrapolate or False)
