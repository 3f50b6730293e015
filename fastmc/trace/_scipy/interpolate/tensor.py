"""Interpolation in a table with several axes, from a few weighted entries along each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._rules.composites import horner
from fastmc.trace._rules.linear_maps import mix_rows

Taps = list[tuple[Any, Any]]  # positions along one axis and their weights, for all points


def look_up(table: Any, positions: Traced) -> Any:
    """Rows of a table, at positions that are sure to exist."""
    table = traced(positions.recorder, table)
    if (known := positions.known()) is not None:
        return table[known.astype(int)]
    if table.ndim > 1:
        width = table.size // len(table)
        places = np.add.outer(positions * width, np.arange(width))
        return look_up(table.ravel(), places).reshape(positions.shape + table.shape[1:])
    return positions.like(positions.node.graph.bind("take", (table.node, positions.node)))


def interval(breaks: Any, x: Traced, side: str = "right") -> Any:
    """Which interval each point lies in, or is nearest to."""
    if len(breaks) == 2:
        return np.zeros_like(x, int)
    return np.searchsorted(traced(x.recorder, breaks)[1:-1], x, side)  # type: ignore[call-overload]


def with_axes(x: Any, count: int) -> Any:
    """With that many further axes of length one."""
    return x[(..., *[None] * count)] if count and np.ndim(x) else x


def at_points(table: Traced, axes: Sequence[Taps]) -> Any:
    """Any further axes of the table come last in the result."""
    trailing = table.shape[len(axes) :]
    rows = table.reshape(-1, *trailing)

    def from_axis(k: int, start: Any) -> Any:
        if k == len(axes):
            return look_up(rows, traced(table.recorder, start))
        stride = math.prod(table.shape[k + 1 : len(axes)])
        return sum(
            from_axis(k + 1, start + position * stride) * with_axes(weight, len(trailing))
            for position, weight in axes[k]
        )

    return from_axis(0, 0)


def on_grid(table: Any, axes: Sequence[Taps]) -> Any:
    """At every combination of the points of the axes, which is one axis after another."""
    for k, taps in reversed(list(enumerate(axes))):
        positions, weights = (
            np.stack(np.broadcast_arrays(*column, taps[0][0])[:-1])
            for column in zip(*taps, strict=True)
        )
        table = np.moveaxis(mix_rows(np.moveaxis(table, k, 0), positions, weights), 0, k)
    return table


def spline_taps(knots: Any, degree: int, x: Traced, derivative: int = 0) -> Taps:
    """The B-splines that are not zero at each point. The outer pieces go on beyond the ends."""
    from scipy.interpolate import BSpline

    count = len(knots) - degree - 1
    breaks = np.unique(knots[degree : count + 1])
    firsts = np.searchsorted(knots, breaks[:-1], "right") - 1 - degree
    # Splines that are degree + 1 apart never overlap, so one evaluation serves all such.
    combs = BSpline(knots, np.eye(degree + 1)[np.arange(count) % (degree + 1)], degree)
    powers = [
        combs(breaks[:-1], order) / math.factorial(order - derivative)
        for order in range(degree, derivative - 1, -1)
    ] or [np.zeros((len(firsts), degree + 1))]
    piece, rows = interval(breaks, x), np.arange(len(firsts))
    offset = x - look_up(breaks, piece)
    first = piece if np.array_equal(firsts, rows) else look_up(firsts, piece)
    return [
        (
            first + k,
            horner([look_up(p[rows, (firsts + k) % (degree + 1)], piece) for p in powers], offset),
        )
        for k in range(degree + 1)
    ]
