"""The filters and the spline interpolation of scipy.ndimage."""

import functools
import math
import operator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.integers import likely_range
from fastmc.trace._rules.composites import horner
from fastmc.trace._rules.filters import correlate_along, correlate_valid
from fastmc.trace._rules.linear_maps import linear_along
from fastmc.trace._scipy.interpolate.tensor import Taps, at_points, on_grid
from fastmc.trace._scipy.signal import linear_in
from fastmc.trace._scipy.tables import RULES

_PADDING = {"reflect": "symmetric", "mirror": "reflect", "nearest": "edge", "wrap": "wrap"}
_PADDING |= {"grid-mirror": "symmetric", "grid-wrap": "wrap"}
_PREFILTER_MARGIN = 12  # as in SciPy, for the modes that its prefilter lacks
_LEAST_SIGMA = 1e-15  # as in SciPy
_ROOM, _LEAST_ROOM = 4, 16  # a traced radius may reach this multiple of its usual value


def _check(x: Any, output: Any) -> None:
    if x.kind != "f" or not (output is None or output in (float, np.float64)):
        raise Untraceable("scipy.ndimage on integers, or with an output")


def _each(value: Any, count: int) -> list[Any]:
    values = [value] * count if isinstance(value, str) or not _has_length(value) else list(value)
    if len(values) != count:
        raise RuntimeError("sequence argument must have length equal to input rank")
    return values


def _has_length(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _extended(x: Any, widths: Any, mode: str, cval: Any) -> Any:
    if mode in ("constant", "grid-constant"):
        return np.pad(x, widths, constant_values=cval)
    return np.pad(x, widths, _PADDING[mode])  # type: ignore[call-overload]


def _gaussian_filter1d(
    x: Any,
    sigma: Any,
    axis: int = -1,
    order: int = 0,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
) -> Any:
    """A radius that follows a traced sigma is a margin of zeros in a kernel of fixed length."""
    _check(x, output)
    sigma = traced(x.recorder, sigma) * 1.0
    exit_if(~(sigma > _LEAST_SIGMA), "the width of a Gaussian filter is not positive")
    radius = np.floor(truncate * sigma + 0.5) if radius is None else traced(x.recorder, radius)
    if (reach := radius.known()) is None:
        _, high, usual = likely_range(x.recorder, radius.node) or (0, x.shape[axis], x.shape[axis])
        reach = min(high + 1, max(_ROOM * usual, _LEAST_ROOM, x.shape[axis]))
        exit_if(radius > reach, f"a Gaussian filter reaches beyond {reach} elements")
    reach = int(reach)
    offsets = np.arange(reach, -reach - 1.0, -1)
    weights = np.where(abs(offsets) <= radius, np.exp(-0.5 / sigma**2 * offsets**2), 0.0)
    earlier, hermite = 0.0, 1.0
    for k in range(order):
        earlier, hermite = hermite, -(offsets * hermite + k * earlier) / sigma**2
    widths = [(reach * (k == axis % x.ndim),) * 2 for k in range(x.ndim)]
    taps = hermite * weights / np.sum(weights)
    return correlate_along(_extended(x, widths, mode, cval), taps, axis, reach - radius)


def _gaussian_filter(
    x: Any,
    sigma: Any,
    order: Any = 0,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    *,
    radius: Any = None,
    axes: Any = None,
) -> Any:
    _check(x, output)
    axes, x = range(x.ndim) if axes is None else normalize_axis_tuple(axes, x.ndim), x.copy()
    options = (_each(value, len(axes)) for value in (sigma, order, mode, radius))
    for axis, width, k, own, reach in zip(axes, *options, strict=True):
        if (known := traced(x.recorder, width).known()) is None or known > _LEAST_SIGMA:
            x = _gaussian_filter1d(x, width, axis, k, None, own, cval, truncate, radius=reach)
    return x


def _correlate(
    flips: bool,
    x: Any,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: Any = 0,
) -> Any:
    _check(x, output)
    weights = traced(x.recorder, weights)
    pairs = zip(weights.shape, _each(origin, x.ndim), strict=True)
    widths = [(n // 2 + by, (n - 1) // 2 - by)[:: -1 if flips else 1] for n, by in pairs]
    exit_if(~np.isfinite(np.sum(x)), "a filter meets a value that is not finite")  # it skips zeros
    return correlate_valid(_extended(x, widths, mode, cval), np.flip(weights) if flips else weights)


def _correlate1d(
    flips: bool,
    x: Any,
    weights: Any,
    axis: int = -1,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Any:
    is_axis = np.arange(x.ndim) == axis % x.ndim
    weights = traced(x.recorder, weights).reshape(np.where(is_axis, -1, 1))
    return _correlate(flips, x, weights, output, mode, cval, (origin * is_axis).tolist())


@functools.cache
def _cardinal(order: int) -> Any:
    """For each tap, its weight as a polynomial in the fraction, with the highest power first."""
    return [
        [
            sum(
                (-1) ** i * math.comb(order + 1, i) * (j - i) ** (order - power)
                for i in range(j + 1)
            )
            / (math.factorial(power) * math.factorial(order - power))
            for power in range(order, -1, -1)
        ]
        for j in range(order, -1, -1)
    ]


def _folded(x: Any, low: float, length: int) -> Any:
    return low + length - abs((x - low) % (2 * length) - length) if length else x * 0


class _Spline:
    """The coefficients of an image, with enough beyond its edges that no tap needs a test."""

    def __init__(self, x: Any, order: int, mode: str, cval: Any, prefilter: bool) -> None:
        from scipy.ndimage import spline_filter1d

        if order not in range(6) or mode not in (*_PADDING, "constant", "grid-constant"):
            raise RuntimeError("spline order or boundary mode not supported")
        self.order, self.mode, self.cval, self.margin = order, mode, cval, 0
        if prefilter and order > 1:
            if mode in ("nearest", "grid-constant"):
                x, self.margin = _extended(x, _PREFILTER_MARGIN, mode, cval), _PREFILTER_MARGIN
            for axis in range(x.ndim):
                solve = functools.partial(spline_filter1d, order=order, mode=mode)
                if (known := x.known()) is not None:
                    x = traced(x.recorder, solve(known, axis=axis))
                else:
                    x = linear_along(functools.partial(solve, axis=0), x, axis, "a spline filter")
        self.shape, self.room = x.shape, order + 2
        self.table = _extended(
            x, self.room, "mirror" if mode in ("constant", "wrap") else mode, cval
        )

    def _taps(self, x: Any, n: int) -> tuple[Taps, Any]:
        """Also whether each point lies inside."""
        x = traced(self.table.recorder, x) + float(self.margin)
        exit_if(~np.isfinite(np.sum(x)), "a coordinate is not finite")
        is_inside, mode, beyond = (x >= 0) & (x <= n - 1), self.mode, self.order / 2 + 1
        if mode == "constant":
            outer: Any = 0.0
        elif mode in ("nearest", "grid-constant"):
            outer = np.clip(x, -beyond, n - 1 + beyond)
        elif mode == "mirror":
            period = max(2 * n - 2, 1)  # SciPy folds only from n on, which decides a tie
            outer = np.where((x > 0) & (x % period < n), x % period, _folded(x, 0, n - 1))
        elif mode == "wrap":  # where the two ends are one point
            outer = np.where(x < 0, n - 1 - -x % (n - 1), x % (n - 1)) if n > 1 else 0.0
        else:
            outer = x % n if mode == "grid-wrap" else _folded(x, -0.5, n)
        x = np.where(is_inside, x, outer) + (0.0 if self.order % 2 else 0.5)
        whole = np.floor(x)
        first, fraction = whole + float(self.room - self.order // 2), x - whole
        weights = [horner(polynomial, fraction) for polynomial in _cardinal(self.order)]
        return [(first + k, weight) for k, weight in enumerate(weights)], is_inside

    def at(self, coordinates: Any, is_grid: bool) -> Any:
        """The coordinates of a grid are one vector for each axis."""
        axes, inside = zip(*map(self._taps, coordinates, self.shape), strict=True)
        if not is_grid:
            value = at_points(self.table, axes)
        elif self.mode == "constant" and traced(self.table.recorder, self.cval).known() == 0:
            masked = zip(axes, inside, strict=True)
            return on_grid(
                self.table, [[(at, w * kept) for at, w in taps] for taps, kept in masked]
            )
        else:
            value = on_grid(self.table, axes)
            inside = np.meshgrid(*inside, indexing="ij", sparse=True)
        is_inside = functools.reduce(operator.and_, inside)
        return np.where(is_inside, value, self.cval) if self.mode == "constant" else value


def _spline(
    x: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> _Spline:
    _check(x, output)
    if (known := x.known()) is not None and not np.isfinite(known).all():
        raise Untraceable("interpolation in an image with NaN or infinity")
    exit_if(~np.isfinite(np.sum(x)), "an image holds NaN or infinity")
    return _Spline(x, plain(order, "the order of a spline"), mode, cval, prefilter)


def _map_coordinates(x: Any, coordinates: Any, *args: Any, **options: Any) -> Any:
    coordinates = traced(x.recorder, coordinates)
    if coordinates.ndim < 2 or len(coordinates) != x.ndim:
        raise RuntimeError("invalid shape for coordinate array")
    return _spline(x, *args, **options).at(list(coordinates), False)


def _shift(x: Any, shift: Any, *args: Any, **options: Any) -> Any:
    axes = [np.arange(float(n)) - by for n, by in zip(x.shape, _each(shift, x.ndim), strict=True)]
    return _spline(x, *args, **options).at(axes, True)


def _affine_transform(
    x: Any, matrix: Any, offset: Any = 0.0, output_shape: Any = None, *args: Any, **options: Any
) -> Any:
    matrix, ndim = traced(x.recorder, matrix), x.ndim
    shape = x.shape if output_shape is None else plain(output_shape, "a shape")
    if matrix.shape in ((ndim, ndim + 1), (ndim + 1, ndim + 1)):
        if len(matrix) > ndim:
            exit_if(matrix[-1] != np.eye(ndim + 1)[-1], "a matrix is not homogeneous")
        matrix, offset = matrix[:ndim, :ndim], matrix[:ndim, ndim]
    if matrix.shape not in ((len(shape),), (ndim, len(shape))) or len(matrix) != ndim:
        raise RuntimeError("affine matrix has wrong number of rows or columns")
    spline, offsets = _spline(x, *args, **options), _each(offset, ndim)
    ranges = [np.arange(float(n)) for n in shape]
    if matrix.ndim == 1:
        axes = [(i + by / m) * m for i, by, m in zip(ranges, offsets, matrix, strict=True)]
        return spline.at(axes, True)
    off_diagonal = traced(x.recorder, np.where(np.eye(*matrix.shape), 0.0, matrix)).known()
    if len(shape) == ndim and off_diagonal is not None and not off_diagonal.any():
        return spline.at([ranges[k] * matrix[k, k] + offsets[k] for k in range(ndim)], True)
    grid = np.meshgrid(*ranges, indexing="ij")
    rows = zip(matrix, offsets, strict=True)
    return spline.at([sum(map(operator.mul, row, grid), by) for row, by in rows], False)


RULES |= {
    "ndimage.gaussian_filter": _gaussian_filter,
    "ndimage.gaussian_filter1d": _gaussian_filter1d,
    "ndimage.correlate": functools.partial(_correlate, False),
    "ndimage.convolve": functools.partial(_correlate, True),
    "ndimage.correlate1d": functools.partial(_correlate1d, False),
    "ndimage.convolve1d": functools.partial(_correlate1d, True),
    "ndimage.uniform_filter1d": linear_in("ndimage.uniform_filter1d", "input"),
    "ndimage.map_coordinates": _map_coordinates,
    "ndimage.shift": _shift,
    "ndimage.affine_transform": _affine_transform,
}
