"""The classes and functions of scipy.interpolate.

On data they make the real object, and `method` answers its calls at traced points. Through traced
values most of them are linear in those, and so SciPy itself supplies the matrix of each call.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import contains_traced, find_recorder
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.linear_maps import linear_map
from fastmc.trace._scipy.interpolate import cubics, grids
from fastmc.trace._scipy.interpolate.pieces import Pieces, call_method, of_tck, pieces_of
from fastmc.trace._scipy.interpolate.splines import CubicBSpline, LinearSpline, Tck

_FEW_VALUES = 24  # up to which a cubic spline's dense matrix beats its tridiagonal system
_MANY_VALUES = 100  # the same for a B-spline, whose coefficients only the matrix gives


def method(f: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Of a real object, on traced arguments; None if we do not know it."""
    from scipy import interpolate

    recorder = find_recorder((args, kwargs))
    assert recorder is not None
    if isinstance(f, interpolate.RegularGridInterpolator) and name == "__call__":
        options = f.method, f.bounds_error, f.fill_value
        spline = getattr(f, "_spline", None)  # SciPy 1.13 has it only for the spline methods
        grid = grids.RegularGrid(recorder, f.grid, f.values, *options, spline=spline)
        return grid(*args, **kwargs)
    if isinstance(f, interpolate.BivariateSpline) and name in ("__call__", "ev"):
        return getattr(grids.Surface(recorder, f), name)(*args, **kwargs)
    if (pieces := pieces_of(recorder, f)) is None:
        return None
    if isinstance(f, interpolate.interp1d) and f._call.__name__ == "_call_linear_np":
        return _straight(pieces, f.y, *args, **kwargs)
    return call_method(f, pieces, name, args, kwargs)


def _straight(pieces: Pieces, y: Any, x: Any) -> Any:
    """Here SciPy uses `numpy.interp`, which copes with infinite values."""
    x = traced(pieces.recorder, x)
    ends = dataclasses.replace(pieces, x=pieces.x[[0, -1]], c=np.zeros((1, 1)))
    return np.where((x < ends.x[0]) | (x > ends.x[1]), ends(x), np.interp(x, pieces.x, y))


def _split(original: Any, linear: str, args: Any, kwargs: Any) -> tuple[Any, dict[str, Any]]:
    """The argument in which a call is linear, and the plain values of the others."""
    given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
    values = given.pop(linear)
    return values, unwrap(plain(given, f"{original.__name__}, in all but {linear},"))


def _linear(linear: str, recorder: Recorder, original: Any, *args: Any, **kwargs: Any) -> Any:
    values, options = _split(original, linear, args, kwargs)
    values = traced(recorder, values)
    if values.kind == "c" or (original.__name__ == "UnivariateSpline" and options.get("s") != 0):
        raise Untraceable(f"{original.__name__} that smooths traced values, or of complex ones")
    if options.get("bc_type") == "periodic":
        axis = options.get("axis", 0)
        ends = np.take(values, 0, axis), np.take(values, -1, axis)
        exit_if(ends[0] != ends[1], "the ends of a periodic spline differ")
        closed = np.arange(values.shape[axis]) % (values.shape[axis] - 1)
        return LinearSpline(
            lambda v: original(**options, **{linear: np.take(v, closed, axis)}), values
        )
    return LinearSpline(lambda v: original(**options, **{linear: v}), values)


def _as_cubic(recorder: Recorder, original: Any, args: Any, kwargs: Any) -> CubicBSpline | None:
    """For an interpolating cubic whose knots are traced, or too many for a matrix."""
    from scipy.interpolate import InterpolatedUnivariateSpline

    given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
    x, y = (traced(recorder, given.pop(name)) for name in "xy")
    smoothing = given.get("s", 1 if original.__name__ == "UnivariateSpline" else 0)
    is_plain = given.keys() <= {"k", "s", "ext", "check_finite"} and given.get("k", 3) == 3
    if (
        not is_plain
        or smoothing != 0
        or y.ndim > 1
        or (x.known() is not None and len(x) <= _MANY_VALUES)
    ):
        return None
    points = np.arange(4.0)
    form = (
        InterpolatedUnivariateSpline(points, points)
        if original.__name__ == "splrep"
        else original(points, points, **given)
    )
    return CubicBSpline(form, cubics.cubic_spline(recorder, x, y))


def _interpolating(recorder: Recorder, original: Any, *args: Any, **kwargs: Any) -> Any:
    cubic = _as_cubic(recorder, original, args, kwargs)
    return cubic or _linear("y", recorder, original, *args, **kwargs)


def _cubic_spline(recorder: Recorder, original: Any, *args: Any, **kwargs: Any) -> Any:
    given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
    is_long = traced(recorder, given.pop("y")).size > _FEW_VALUES and len(given["x"]) > _FEW_VALUES
    if contains_traced(given) or (is_long and given.get("bc_type") != "periodic"):
        return cubics.cubic_spline(recorder, *args, **kwargs)
    return _linear("y", recorder, original, *args, **kwargs)


def _interp1d(recorder: Recorder, original: Any, *args: Any, **kwargs: Any) -> Any:
    given = dict(inspect.signature(original).bind(*args, **kwargs).arguments)
    x, y = (traced(recorder, given.pop(name)) for name in "xy")
    kind, fill = given.get("kind", "linear"), given.pop("fill_value", np.nan)
    if (
        y.ndim > 1
        or kind not in ("linear", "cubic")
        or (kind == "cubic" and len(x) <= _FEW_VALUES and x.known() is not None)
    ):
        return _linear("y", recorder, original, *args, **kwargs)
    extends = isinstance(fill, str)
    form = original([0, 1, 2, 3], [0, 1, 2, 3], **given, fill_value=fill if extends else 0.0)
    ends = fill if isinstance(fill, tuple) else (fill, fill)
    ends = "extend" if extends else "raise" if form.bounds_error else ends  # type: ignore[assignment]
    if not given.get("assume_sorted"):
        if (known := x.known()) is not None:
            order = np.argsort(known, kind="stable")
            x, y = x[order], y[order]
        else:
            x, y = (np.where(x[0] > x[-1], values[::-1], values) for values in (x, y))
    if kind == "cubic":
        return dataclasses.replace(cubics.cubic_spline(recorder, x, y), ends=ends)
    exit_if(~(np.diff(x) > 0), "the points of interp1d are not in order")
    exit_if(~np.isfinite(np.sum(y)), "interp1d meets a value that is not finite")
    return Pieces(recorder, x, np.stack([np.diff(y) / np.diff(x), y[:-1]]), ends, side="left")


def _splrep(recorder: Recorder, original: Any, *args: Any, **kwargs: Any) -> Any:
    if cubic := _as_cubic(recorder, original, args, kwargs):
        return Tck(cubic)
    y, options = _split(original, "y", args, kwargs)
    interpolates = options.get("s") == 0 or (options.get("s") is None and options.get("w") is None)
    if options.get("full_output") or not (interpolates or options.get("t") is not None):
        raise Untraceable("splrep that smooths traced values, or with its full output")
    y = traced(recorder, y)
    knots, _, degree = original(y=np.zeros(y.shape), **options)
    return knots, linear_map(lambda v: original(y=v, **options)[1], y, "splrep"), degree


def _splev(recorder: Recorder, original: Any, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if der and ext == 3:
        raise Untraceable("the derivative from splev with ext=3")
    if isinstance(tck, Tck):
        return tck.spline(x, der, ext)
    if not isinstance(tck, tuple | list):
        if ext:
            raise Untraceable("splev of a BSpline with ext")
        return tck(x, der, True)
    knots, degree = unwrap(plain((tck[0], tck[2]), "splev, in its knots,"))
    c = traced(recorder, tck[1])
    if c.ndim > 1:
        return [_splev(recorder, original, x, (knots, row, degree), der, ext) for row in c]
    if der > degree:
        raise Untraceable("splev with this derivative")
    c, spare = c[: len(knots) - degree - 1], np.zeros(degree + 1)
    if (known := c.known()) is not None:
        return of_tck(recorder, (knots, known, degree), ext)(x, der)
    if (points := traced(recorder, x).known()) is not None:
        return linear_map(
            lambda v: original(points, (knots, np.r_[v, spare], degree), der, ext), c, "splev"
        )
    rows = linear_map(lambda v: of_tck(recorder, (knots, v, degree)).c, c, "splev")
    form = of_tck(recorder, (knots, np.zeros(len(c)), degree), ext)
    return dataclasses.replace(form, c=rows)(x, der)


def _interpn(
    recorder: Recorder,
    original: Any,
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = np.nan,
) -> Any:
    return grids.RegularGrid(recorder, points, values, method, bounds_error, fill_value)(xi)


class _Maker(Opaque):
    """A class or a function, with a rule(recorder, original, ...) for traced arguments."""

    def __init__(self, rule: Callable[..., Any], adopter: Adopting, original: Any) -> None:
        super().__init__(adopter, original)
        vars(self).update(_rule=rule)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not any(
            isinstance(x, LinearSpline | CubicBSpline | Tck) for x in (*args, *kwargs.values())
        ) and not contains_traced((args, kwargs)):
            result = self._original(*unwrap(args), **unwrap(kwargs))
            return (
                self._adopter.data.wrap(result)
                if type(result) in (np.ndarray, tuple, list)
                else self._adopted(result)
            )
        try:
            return self._rule(self._adopter.data.recorder, self._original, *args, **kwargs)
        except TypeError as error:
            raise Untraceable(f"{self._original.__name__} with these arguments ({error})") from None

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(
            value._form if isinstance(value, LinearSpline | CubicBSpline) else unwrap(value),
            self._original,
        )


def _own(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda recorder, original, *args, **kwargs: build(recorder, *args, **kwargs)


_INTERPOLATING = ("make_interp_spline", "UnivariateSpline", "InterpolatedUnivariateSpline")
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_INTERPOLATING, _interpolating),
    **dict.fromkeys(["make_lsq_spline", "LSQUnivariateSpline"], functools.partial(_linear, "y")),
    **dict.fromkeys(["BSpline", "PPoly"], functools.partial(_linear, "c")),
    "CubicSpline": _cubic_spline,
    "CubicHermiteSpline": _own(cubics.hermite),
    "PchipInterpolator": _own(cubics.pchip),
    "Akima1DInterpolator": _own(cubics.akima),
    "RegularGridInterpolator": _own(grids.RegularGrid),
    "RectBivariateSpline": _own(grids.rect_bivariate),
    "interp1d": _interp1d,
    "interpn": _interpn,
    "splrep": _splrep,
    "splev": _splev,
}
STAND_INS = {f"interpolate.{k}": functools.partial(_Maker, rule) for k, rule in _RULES.items()}
