"""Piecewise polynomials, which is what every interpolant in one variable is at a traced point."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import may_be_undefined
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.composites import horner
from fastmc.trace._scipy.interpolate.tensor import interval, look_up, with_axes

_FITPACK_ENDS = {0: "extend", 1: (0.0, 0.0), 2: "raise", 3: "hold"}


def ends_for(extrapolate: Any) -> Any:
    return (
        "periodic" if extrapolate == "periodic" else "extend" if extrapolate else (np.nan, np.nan)
    )


@dataclasses.dataclass(frozen=True)
class Pieces:
    """It also stands for a `PPoly` whose breaks or coefficients are traced, and has its names."""

    recorder: Recorder
    x: Any  # the breaks
    c: Any  # (powers from the highest, pieces, further axes)
    ends: Any = "extend"  # or "periodic", "hold", "raise", or the values below and above
    axis: int = 0  # where the axes of the points go among the further ones
    side: str = "right"  # the piece that a break belongs to

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in ("dtype", "shape"):
            raise AttributeError(name)
        raise Untraceable(f".{name} of an interpolant that depends on the parameters")

    def __call__(self, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
        if nu:
            return self.derivative(nu)(x, 0, extrapolate)
        x, low, high = traced(self.recorder, x) * 1.0, self.x[0], self.x[-1]
        ends, extra = self.ends if extrapolate is None else ends_for(extrapolate), self.c.ndim - 2
        if ends == "periodic":
            x = low + (x - low) % (high - low)
        elif ends == "hold":
            x = np.clip(x, low, high)
        piece = interval(self.x, x, self.side)
        offset = with_axes(x - look_up(self.x, piece), extra)
        value = horner([look_up(row, piece) for row in self.c], offset)
        if len(self.c) == 1:
            value = np.where(np.isnan(offset), np.nan, value)
        below, above = with_axes(x < low, extra), with_axes(x > high, extra)
        if ends == "raise":
            raise_if_handled(lambda: np.any(below | above), ValueError("x is out of range"))
            value = may_be_undefined(np.where(below | above, np.nan, value))
        elif isinstance(ends, tuple):
            value = np.where(below, ends[0], np.where(above, ends[1], value))
        return np.moveaxis(value, range(x.ndim), range(self.axis, self.axis + x.ndim))

    def _scaled(self, rows: Any, factors: Any) -> Any:
        return rows * factors.reshape(-1, *[1] * (rows.ndim - 1))

    def derivative(self, nu: int = 1) -> "Pieces":
        if nu <= 0:
            return self.antiderivative(-nu) if nu else self
        c = self._scaled(self.c, np.arange(len(self.c))[::-1])
        return dataclasses.replace(self, c=c[:-1] if len(c) > 1 else c).derivative(nu - 1)

    def antiderivative(self, nu: int = 1) -> "Pieces":
        if nu <= 0:
            return self.derivative(-nu)
        c = self._scaled(traced(self.recorder, self.c), 1 / np.arange(len(self.c), 0, -1))
        widths = with_axes(np.diff(self.x), c.ndim - 2)
        sums = np.cumsum(horner(list(c), widths) * widths, 0)
        starts = np.concatenate([np.zeros_like(sums[:1]), sums[:-1]])
        ends = ends_for(False) if self.ends == "periodic" else self.ends
        result = dataclasses.replace(self, c=np.concatenate([c, starts[None]]), ends=ends)
        return result.antiderivative(nu - 1)

    def integrate(self, a: Any, b: Any, extrapolate: Any = None) -> Any:
        ends = self.ends if extrapolate is None else ends_for(extrapolate)
        if ends == "periodic":
            raise Untraceable("the integral of a periodic spline between traced limits")
        area = dataclasses.replace(self.antiderivative(), ends=ends)
        return area(b) - area(a)


def _of_spline(recorder: Recorder, spline: Any, ends: Any, axis: int = 0) -> Pieces:
    knots, degree = spline.t, spline.k
    breaks = np.unique(knots[degree : len(knots) - degree])
    rows = [
        np.moveaxis(spline(breaks[:-1], order, True), spline.axis, 0) / math.factorial(order)
        for order in range(degree, -1, -1)
    ]
    return Pieces(recorder, breaks, np.array(rows), ends, axis)


def of_tck(recorder: Recorder, tck: Any, ext: Any = 0) -> Pieces:
    from scipy.interpolate import BSpline

    knots, coefficients, degree = tck
    ext = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, ext)
    spline = BSpline.construct_fast(*(np.array(x, float) for x in (knots, coefficients)), degree)
    return _of_spline(recorder, spline, _FITPACK_ENDS[ext])


def _of_interp1d(recorder: Recorder, f: Any) -> Pieces:
    shape, x = f._y_extra_shape, f.x
    y, ends = f._y.reshape(len(x), *shape), "raise" if f.bounds_error else "extend"
    if not (f.bounds_error or f._extrapolate):
        fills = f._fill_value_below, f._fill_value_above
        ends = tuple(v.reshape(shape if v.size > 1 else ()) for v in fills)  # type: ignore[assignment]
    if f._kind == "spline" and f._call.__name__ == "_call_spline":
        pieces = _of_spline(recorder, f._spline, ends, f.axis)
        return dataclasses.replace(pieces, c=pieces.c.reshape(pieces.c.shape[:2] + shape))
    if f._kind == "linear":
        slopes = np.diff(y, axis=0) / with_axes(np.diff(x), len(shape))
        return Pieces(recorder, x, np.array([slopes, y[:-1]]), ends, f.axis, "left")
    if f._kind in ("nearest", "nearest-up"):
        return Pieces(recorder, np.r_[x[0], f.x_bds, x[-1]], y[None], ends, f.axis, f._side)
    if f._kind not in ("previous", "next"):
        raise Untraceable("interp1d through values that are NaN")
    is_previous = f._kind == "previous"
    if ends == "extend":  # which it does on one side only
        ends = (np.nan, y[-1]) if is_previous else (y[0], np.nan)  # type: ignore[assignment]
    breaks = np.r_[x, x[-1]] if is_previous else np.r_[x[0], x]
    return Pieces(recorder, breaks, y[None], ends, f.axis, "right" if is_previous else "left")


def pieces_of(recorder: Recorder, f: Any) -> Pieces | None:
    """Of one of SciPy's objects, if it is a piecewise polynomial in one variable."""
    from scipy import interpolate

    if isinstance(f, interpolate.PPoly) and f.x[0] < f.x[-1]:
        return Pieces(recorder, f.x, f.c, ends_for(f.extrapolate), f.axis)
    if isinstance(f, interpolate.BSpline):
        return _of_spline(recorder, f, ends_for(f.extrapolate), f.axis)
    if isinstance(f, interpolate.UnivariateSpline):
        return of_tck(recorder, f._eval_args, f.ext)
    return _of_interp1d(recorder, f) if isinstance(f, interpolate.interp1d) else None


def call_method(f: Any, pieces: Pieces, name: str, args: Any, kwargs: Any) -> Any:
    """A method of SciPy's object `f`, which has the form of these pieces."""
    from scipy import interpolate

    def fitpack_call(x: Traced, nu: int = 0, ext: Any = None) -> Any:
        ends = pieces.ends if ext is None else of_tck(pieces.recorder, f._eval_args, ext).ends
        ends = "extend" if nu and ends == "hold" else ends  # FITPACK holds only the value
        return dataclasses.replace(pieces, ends=ends)(x, nu)

    def spline_integral(a: Any, b: Any, extrapolate: Any = None) -> Any:
        """A B-spline that does not extrapolate counts as zero outside."""
        extrapolate = getattr(f, "extrapolate", False) if extrapolate is None else extrapolate
        if not extrapolate:
            a, b = (np.clip(limit, pieces.x[0], pieces.x[-1]) for limit in (a, b))
        return pieces.integrate(a, b, extrapolate or True)

    methods: dict[str, Any] = {"__call__": pieces}
    if isinstance(f, interpolate.UnivariateSpline):
        methods = {"__call__": fitpack_call, "integral": spline_integral}
    elif not isinstance(f, interpolate.interp1d):
        is_spline = isinstance(f, interpolate.BSpline)
        methods["integrate"] = spline_integral if is_spline else pieces.integrate
    if name not in methods:
        raise Untraceable(f"{type(f).__name__}.{name} needs the value of a parameter")
    return methods[name](*args, **kwargs)
