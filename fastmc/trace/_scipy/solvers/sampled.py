"""Integrals of values that are given at fixed or traced points."""

from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import traced


def _along_last_axis(y: Any, x: Any, dx: Any, axis: int) -> tuple[Any, Any]:
    """The values, and the widths between them."""
    y = np.moveaxis(y, axis, -1)
    if x is None:
        return y, traced(y.recorder, dx) * np.ones(y.shape[-1] - 1)
    x = traced(y.recorder, x)
    return y, np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))


def _ratio(a: Any, b: Any) -> Any:
    """As in SciPy, a repeated point gives no weight."""
    return np.where(b != 0, a / b, 0.0)


def _simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    """A parabola over each pair of intervals. One left over lies under that of the last three."""
    y, h = _along_last_axis(y, x, dx, axis)
    count = y.shape[-1]
    if count < 3:
        return np.sum((y[..., 0] + y[..., -1])[..., None] * (h if count == 2 else 0.0), -1) / 2
    end = count - 1 - (count - 1) % 2
    left, right = h[..., 0:end:2], h[..., 1:end:2]
    width = left + right
    terms = (
        y[..., 0:end:2] * (width / 6 * (2 - _ratio(right, left)))
        + y[..., 1:end:2] * (width / 6 * width * _ratio(width, left * right))
        + y[..., 2 : end + 1 : 2] * (width / 6 * (2 - _ratio(left, right)))
    )
    if count % 2:
        return np.sum(terms, -1)
    left, right = h[..., -2], h[..., -1]
    return (
        np.sum(terms, -1)
        + y[..., -1] * _ratio(2 * right**2 + 3 * left * right, 6 * (left + right))
        + y[..., -2] * _ratio(right**2 + 3 * left * right, 6 * left)
        - y[..., -3] * _ratio(right**3, 6 * left * (left + right))
    )


def _cumulative_trapezoid(
    y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    if initial is not None and initial != 0:
        raise Untraceable("cumulative_trapezoid refuses an initial value other than 0")
    y, h = _along_last_axis(y, x, dx, axis)
    sums = np.cumsum((y[..., 1:] + y[..., :-1]) * (h / 2), -1)
    if initial is not None:
        sums = np.concatenate([np.zeros_like(sums[..., :1]), sums], -1)
    return np.moveaxis(sums, -1, axis)


RULES = {"integrate.simpson": _simpson, "integrate.cumulative_trapezoid": _cumulative_trapezoid}
