"""Draws of periodic parameters, whose mean and spread do not depend on where the range is cut."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.types import Floats, Integers

_FIRST_LOOK = 8  # draws, which rule out nearly every column that is no angle
_ROUNDING = 1e-9  # of a column's range


class Circles(NamedTuple):
    """The periodic `columns` of flat points, and the range of each."""

    columns: Integers
    low: Floats
    high: Floats

    @property
    def radian(self) -> Floats:
        return (self.high - self.low) / math.tau

    def wrapped(self, values: Floats) -> Floats:
        return np.asarray(wrap(values, self.low, self.high))

    def among(self, values: Floats, points: Floats) -> "Circles":
        """The columns of `values` that are one of these columns of `points`, in any units.

        Such a column is a linear function of the angle at every draw, as its degrees are.
        """
        ranges = {}
        for column, low, high in zip(*self, strict=True):
            angle = points[..., column].ravel()
            if values.shape[:-1] != points.shape[:-1] or not values.size or not np.ptp(angle) > 0:
                continue
            rows, first, last = values.reshape(len(angle), -1), angle.argmin(), angle.argmax()
            with np.errstate(all="ignore"):
                rise = rows[last] - rows[first]
                slope, found = rise / (angle[last] - angle[first]), np.flatnonzero(rise)
                for step in (max(len(angle) // _FIRST_LOOK, 1), 1):
                    line = rows[first, found] + np.outer(angle[::step] - angle[first], slope[found])
                    gaps = np.abs(rows[::step, found] - line).max(0)
                    found = found[gaps < _ROUNDING * np.abs(rise[found])]
            for at in found.tolist():
                ends = rows[first, at] + slope[at] * (np.array([low, high]) - angle[first])
                ranges[at] = np.sort(ends)
        return Circles(np.array(list(ranges), np.int64), *np.reshape([*ranges.values()], (-1, 2)).T)

    def linearised(self, points: Floats, weights: Floats | None = None) -> Floats:
        """Points whose plain mean, and its error, are those of the circular mean of these."""
        if not (self.columns.size and points.size):
            return points
        mean, length = self.resultant(points, weights)
        sines = np.sin((points[..., self.columns] - mean) / self.radian)
        points = np.array(points)
        points[..., self.columns] = mean + sines * self.radian / length
        return points

    def resultant(self, points: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """The circular mean of each column, and the length of the mean unit vector."""
        angles = points[..., self.columns].reshape(-1, self.columns.size) / self.radian
        mean = np.average(np.exp(1j * angles), 0, weights)
        return self.wrapped(np.angle(mean) * self.radian), np.abs(mean)

    def unwrapped(self, points: Floats, weights: Floats | None = None) -> Floats:
        """The points, with each periodic number within half a period of its circular mean."""
        if not (self.columns.size and points.size):
            return points
        mean, half = self.resultant(points, weights)[0], (self.high - self.low) / 2
        points = np.array(points)
        points[..., self.columns] = wrap(points[..., self.columns], mean - half, mean + half)
        return points

    def make_circular(
        self, table: dict[str, Floats], points: Floats, weights: Floats | None = None
    ) -> None:
        """Amends, in place, the columns of a summary of points that were `unwrapped`."""
        if not self.columns.size:
            return
        mean, columns = self.resultant(points, weights)[0], self.columns
        angles = (points[..., columns].reshape(-1, columns.size) - mean) / self.radian
        # One less the length of the resultant, in a form that keeps the digits of a narrow spread.
        variance = np.average(2 * np.sin(angles / 2) ** 2, 0, weights)
        with np.errstate(all="ignore"):
            error = np.sqrt(np.average(np.sin(angles) ** 2, 0, weights)) / (1 - variance)
            table["mcse"][columns] *= error * self.radian / table["sd"][columns]
            table["sd"][columns] = np.sqrt(-2 * np.log1p(-variance)) * self.radian
        table["mean"][columns] = mean
        for name in ("q05", "q50", "q95"):
            table[name][columns] = self.wrapped(table[name][columns])


def wrap(x: Any, low: Floats, high: Floats) -> Any:
    """Into the range from `low` to `high`, where it changes nothing. It traces."""
    return x - (high - low) * np.floor((x - low) / (high - low))
