"""NumPy functions that are compositions of simpler ones."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmc.trace._graph.rounding import as_written
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.dispatch import FUNCTIONS, implements
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.masked_array import Positions
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.ufuncs import where


@implements(np.where)
def _where(condition: Traced, *sides: Any) -> Any:
    if not sides and condition.ndim == 1 and condition.known() is None:
        return (Positions(condition),)
    if not sides:
        return np.where(plain(condition, "numpy.where with one argument"))
    return where(condition, *sides)


@implements(np.select)
def _select(conditions: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


@implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    """Each function sees only its own elements, since it may reduce them."""
    is_one = not isinstance(condlist, list | tuple) and np.ndim(condlist) <= x.ndim
    given = [condlist] if is_one else condlist
    if x.ndim and not np.ndim(given[0]):  # one condition, as a list of truth values
        given = [given]
    masks = [traced(x.recorder, condition).reshape(x.size) != 0 for condition in given]
    if len(funclist) == len(masks) + 1:
        masks.append(~np.any(np.stack(masks), 0))
    points, result = x.ravel(), np.zeros_like(x, shape=x.size)
    for mask, piece in zip(masks, funclist, strict=True):
        if (known := mask.known()) is None or known.any():
            result[mask] = piece(points[mask], *args, **kwargs) if callable(piece) else piece
    return result.reshape(x.shape)


def _apply_along_axis(
    recorder: Recorder, func1d: Any, axis: int, arr: Any, *args: Any, **kwargs: Any
) -> Any:
    rows = np.moveaxis(traced(recorder, arr), axis, -1)
    results = [
        traced(recorder, func1d(rows[k], *args, **kwargs)) for k in np.ndindex(rows.shape[:-1])
    ]
    joined = np.stack(results).astype(results[0].dtype)
    added = np.arange(results[0].ndim)
    joined = joined.reshape(rows.shape[:-1] + results[0].shape)
    return np.moveaxis(joined, added + rows.ndim - 1, added + axis % rows.ndim).copy()


FUNCTIONS[np.apply_along_axis] = _apply_along_axis


@implements(np.clip)
def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (a_min if min is None else min), (a_max if max is None else max)
    x = x.copy() if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


@implements(np.round, np.around)
def _round(x: Any, decimals: int = 0) -> Any:
    if decimals < 0:
        return (np.rint(x / 10.0**-decimals) * 10.0**-decimals).astype(x.dtype)
    return np.rint(x * 10.0**decimals) / 10.0**decimals if x.kind == "f" else x.copy()


@implements(np.nan_to_num)
def _nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = np.finfo(float).max
    result = where(x == np.inf, largest if posinf is None else posinf, x)
    result = where(x != x, nan, where(x == -np.inf, -largest if neginf is None else neginf, result))
    if copy or not x.shape:
        return result.astype(x.dtype)
    x[...] = result
    return x


@implements(np.isclose)
def _isclose(
    a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8, equal_nan: bool = False
) -> Any:
    close = (a == b) | ((abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b))
    return close | (np.isnan(a) & np.isnan(b)) if equal_nan else close


@implements(np.diff)
def _diff(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if not n:
        return x
    x = np.moveaxis(x, axis, 0)

    def edge(value: Any) -> Any:
        value = traced(x.recorder, value)
        return np.moveaxis(value, axis, 0) if value.ndim else np.broadcast_to(value, x[:1].shape)

    x = x if prepend is None else np.concatenate([edge(prepend), x])
    x = x if append is None else np.concatenate([x, edge(append)])
    for _ in range(n):
        x = x[1:] != x[:-1] if x.dtype == bool else x[1:] - x[:-1]
    return np.moveaxis(x, 0, axis)


@implements(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(y, axis, -1)
    if x is not None:
        x = traced(y.recorder, x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return np.sum((y[..., 1:] + y[..., :-1]) * dx, -1) / 2


def horner(coefficients: Sequence[Any], x: Any) -> Any:
    """The highest power comes first."""
    value = coefficients[0]
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value


@implements(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x = traced(p.recorder, x)
    return horner([np.zeros(x.shape) + p[0], *p[1:]], x)


@implements(np.polyder)
def _polyder(p: Any, m: int = 1) -> Any:
    return _polyder(p[:-1] * np.arange(len(p) - 1, 0, -1), m - 1) if m and len(p) else p


@implements(np.polyint)
def _polyint(p: Any, m: int = 1) -> Any:
    return _polyint(np.append(p / np.arange(len(p), 0, -1), 0.0), m - 1) if m else p


@implements(np.vander)
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    powers = [x**k for k in range(len(x) if N is None else N)]
    return np.stack(powers if increasing else powers[::-1], 1)


@implements(np.ediff1d)
def _ediff1d(x: Any, to_end: Any = None, to_begin: Any = None) -> Any:
    parts = (to_begin, np.diff(x.ravel()), to_end)
    return np.hstack([traced(x.recorder, part).ravel() for part in parts if part is not None])


@implements(np.searchsorted)
def _searchsorted(table: Any, v: Any, side: str = "left") -> Any:
    v = traced(table.recorder, v)
    if side == "left":  # NaN sorts last
        return where(v != v, len(table), len(table) - _count_up_to(-table[::-1], -v))
    return where(v != v, len(table), _count_up_to(table, v))


def _count_up_to(table: Any, v: Any) -> Any:
    return v.like(v.node.graph.bind("search", (table.node, as_written(v.node))), kind="i")


@implements(np.digitize)
def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    bins, side = traced(x.recorder, bins), "left" if right else "right"
    falls = bins[0] > bins[-1]
    if falls.known() is not None and not falls.known():
        return _searchsorted(bins, x, side)
    places = _searchsorted(where(falls, bins[::-1], bins), x, side)
    return where(falls, len(bins) - places, places)


@implements(np.interp)
def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    xp, fp = traced(x.recorder, xp), traced(x.recorder, fp)
    if period is not None:
        period = abs(period)
        xp = xp % period
        order = np.argsort(xp)
        xp, fp = xp[order], np.pad(fp[order], 1, "wrap")
        return _interp(x % period, np.concatenate([xp[-1:] - period, xp, xp[:1] + period]), fp)
    if x.known() is not None and xp.known() is not None:
        below = np.searchsorted(xp.known(), x.known(), "right") - 1
    else:
        below = x.like(x.node.graph.bind("search", (xp.node, x.node)), kind="i") - 1
    below = np.clip(below, 0, max(len(xp) - 2, 0))
    value = fp[0]
    if len(xp) > 1:
        widths = np.diff(xp * 1.0)
        exit_if(widths < 0, "the points of numpy.interp are not in order")
        slopes = np.diff(fp * 1.0) / where(widths == 0, 1.0, widths)
        offset, is_finite = x - xp[below], np.isfinite(slopes)
        if is_finite.known() is not None and is_finite.known().all():
            value = fp[below] + slopes[below] * offset
        else:  # an infinite end holds for the whole interval, but for the other end itself
            levels = where(is_finite, fp[:-1], fp[:-1] + fp[1:])
            value = levels[below] + where(is_finite, slopes, 0.0)[below] * offset
            value = where(offset == 0, fp[below], value)
    value = where(x == xp[-1], fp[-1], where(x < xp[0], fp[0] if left is None else left, value))
    return where(x > xp[-1], fp[-1] if right is None else right, value)


implements(np.allclose)(lambda a, *args, **kw: np.all(_isclose(a, *args, **kw)))
implements(np.nonzero)(_where)
implements(np.flatnonzero)(lambda x: _where(x.ravel())[0])
implements(np.isneginf)(lambda x: x == -np.inf)
implements(np.isposinf)(lambda x: x == np.inf)
implements(np.sinc)(lambda x: where(x == 0, 1.0, np.sin(np.pi * x) / (np.pi * x)))
implements(np.i0)(lambda x: importlib.import_module("scipy.special").i0(x * 1.0))
implements(np.fix)(np.trunc)
implements(np.array_equal)(lambda a, b: a.shape == np.shape(b) and np.all(a == b).item())
implements(np.argwhere)(lambda x: _where(x)[0][:, None] if x.ndim == 1 else np.transpose(_where(x)))
