"""Interpolation on rectangular grids."""

import functools
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import exit_if, may_be_undefined
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.linear_maps import linear_along
from fastmc.trace._scipy.interpolate.tensor import (
    Taps,
    at_points,
    interval,
    look_up,
    on_grid,
    spline_taps,
    with_axes,
)


def _linear_taps(grid: Any, x: Any, is_nearest: bool) -> Taps:
    if len(grid) == 1:
        return [(0, 1.0)]
    piece = interval(grid, x)
    share = (x - look_up(grid, piece)) / look_up(np.diff(grid), piece)
    return (
        [(piece + (share > 0.5), 1.0)] if is_nearest else [(piece, 1 - share), (piece + 1, share)]
    )


class RegularGrid:
    """Stands for a `RegularGridInterpolator`. `spline` is that of a real one's own method."""

    def __init__(
        self,
        recorder: Recorder,
        points: Any,
        values: Any,
        method: str = "linear",
        bounds_error: bool = True,
        fill_value: Any = np.nan,
        *,
        spline: Any = None,
    ) -> None:
        grid, values = [traced(recorder, axis) * 1.0 for axis in points], traced(recorder, values)
        if [axis.shape for axis in grid] != [(n,) for n in values.shape[: len(grid)]]:
            raise ValueError("the points and the values of the grid do not match")
        for k, axis in enumerate(grid):
            if (known := axis.known()) is not None and known[0] > known[-1]:
                grid[k], values = axis[::-1], np.flip(values, k)
            exit_if(~(np.diff(grid[k]) > 0), "the points of a grid do not increase")
        self.grid, self.values, self.method, self._spline = tuple(grid), values, method, spline
        self.bounds_error, self.fill_value = bounds_error, fill_value

    def __call__(self, xi: Any, method: Any = None, *, nu: Any = None) -> Any:
        recorder, ndim, method = self.values.recorder, len(self.grid), method or self.method
        if isinstance(xi, tuple) and len(xi) > 1:
            points = [x * 1.0 for x in np.broadcast_arrays(*(traced(recorder, x) for x in xi))]
        else:
            xi = traced(recorder, xi[0] if isinstance(xi, tuple) else xi) * 1.0
            points = list(np.moveaxis(xi.reshape(-1, ndim) if xi.ndim == 1 else xi, -1, 0))
        if len(points) != ndim:
            raise ValueError("the sample points do not have the dimension of the grid")
        pairs = list(zip(self.grid, points, strict=True))
        if method in ("linear", "nearest") and nu is None:
            value = at_points(self.values, [_linear_taps(*p, method == "nearest") for p in pairs])
        elif method == self.method and (spline := self._spline) is not None:
            axes = zip(spline.t, spline.k, points, [0] * ndim if nu is None else nu, strict=True)
            value = at_points(traced(recorder, spline.c), [spline_taps(*axis) for axis in axes])
        else:
            raise Untraceable(f"this use of the method {method!r} on a regular grid")
        extra = self.values.ndim - ndim
        is_inside = functools.reduce(np.logical_and, ((x >= g[0]) & (x <= g[-1]) for g, x in pairs))
        if self.bounds_error:
            raise_if_handled(lambda: ~np.all(is_inside), ValueError("xi is out of bounds"))
            return may_be_undefined(np.where(with_axes(is_inside, extra), value, np.nan))
        if self.fill_value is not None:
            value = np.where(with_axes(is_inside, extra), value, self.fill_value)
        elif method != "nearest" and min(map(len, self.grid)) > 1:
            return value
        return np.where(with_axes(np.isnan(sum(map(abs, points))), extra), np.nan, value)


class Surface:
    """Stands for a `BivariateSpline`, which holds its values at the edges beyond them."""

    def __init__(self, recorder: Recorder, spline: Any, coefficients: Any = None) -> None:
        self._knots, self._degrees = spline.tck[:2], spline.degrees
        shape = [len(t) - k - 1 for t, k in zip(self._knots, self._degrees, strict=True)]
        table = spline.tck[2] if coefficients is None else coefficients
        self._table = traced(recorder, table).reshape(shape)

    def __call__(self, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
        points = [traced(self._table.recorder, value) * 1.0 for value in (x, y)]
        if (dx or dy) and not (dx < self._degrees[0] and dy < self._degrees[1]):
            raise Untraceable("a derivative of a bivariate spline as high as its degree")
        if grid:
            points = [np.atleast_1d(x) for x in points]
            for x in points:
                exit_if(x.ndim > 1 or np.diff(x) < 0, "the points for a bivariate spline decrease")
        axes = [
            spline_taps(knots, degree, np.clip(x, knots[degree], knots[-degree - 1]), order)
            for knots, degree, x, order in zip(
                self._knots, self._degrees, points, (dx, dy), strict=True
            )
        ]
        if grid and points[0].size * points[1].size == 1:
            return at_points(self._table, axes).reshape(1, 1)
        return (on_grid if grid else at_points)(self._table, axes)

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, grid=False)


def rect_bivariate(
    recorder: Recorder, x: Any, y: Any, z: Any, *args: Any, **options: Any
) -> Surface:
    """Through traced values, which it fits one axis after the other."""
    from scipy.interpolate import RectBivariateSpline, make_interp_spline

    name, z = "RectBivariateSpline", traced(recorder, z)
    if contains_traced((args, options)) or options.get("s") or any(args[3:4]):
        raise Untraceable(f"{name} that smooths values that depend on the parameters")
    axes = unwrap(plain((x, y), f"{name}, in its grid,"))
    form = RectBivariateSpline(*axes, np.zeros(z.shape), *args, **options)
    for k, (points, knots, degree) in enumerate(zip(axes, form.tck, form.degrees, strict=False)):
        fit = functools.partial(make_interp_spline, points, k=degree, t=knots)
        z = linear_along(lambda columns, fit=fit: fit(columns).c, z, k, name)  # type: ignore[misc]
    return Surface(recorder, form, z)
