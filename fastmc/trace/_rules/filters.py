"""Convolutions, and differences along an axis."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._primitives.signals import Filter
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import implements
from fastmc.trace._rules.fourier import TRANSFORMS, fast_length
from fastmc.trace._rules.linear_maps import along_first_axis

_COST_OF_TRANSFORMS = 10  # products in a direct sum, for each element and each halving


def correlate_along(x: Any, taps: Any, axis: int = 0, margin: Any = 0.0) -> Any:
    """Wherever all the taps lie on x. The `margin` at each end must be zero, and is skipped."""
    if axis % x.ndim and axis % x.ndim == x.ndim - 1 and 2 * len(taps) < x.shape[-1]:
        flat = correlate_along(np.pad(x.ravel(), (0, len(taps) - 1)), taps, 0, margin)
        return flat.reshape(x.shape)[..., : x.shape[-1] - len(taps) + 1]  # with no transposes
    x = np.moveaxis(x, axis, 0)
    params = Filter(len(x) - len(taps) + 1, x.size // len(x), len(taps))
    return np.moveaxis(along_first_axis("correlate", params, x, taps, margin), 0, axis)


def correlate_valid(x: Any, kernel: Any) -> Any:
    """In all axes. Each row of the kernel runs along the flattened array, from its own place."""
    shape = [n - k + 1 for n, k in zip(x.shape, kernel.shape, strict=True)]
    if sum(k > 1 for k in kernel.shape) <= 1:
        return correlate_along(x, kernel.ravel(), int(np.argmax(kernel.shape)))
    places = np.arange(x.size).reshape(x.shape)
    results = places[tuple(map(slice, shape))]
    flat, length = x.ravel(), results.max() + kernel.shape[-1]
    terms = (
        correlate_along(flat[places[(*row, 0)] :][:length], kernel[row])
        for row in np.ndindex(kernel.shape[:-1])
    )
    return functools.reduce(operator.add, terms)[results]


def convolution(a: Any, b: Any, starts: Sequence[int], shape: Sequence[int], exact: bool) -> Any:
    """That block of the full convolution. Unless it must be `exact`, a long one is by transforms,
    whose rounding error is relative to the largest result."""
    a, b = sorted((a, b), key=lambda x: -x.size)
    sizes = [fast_length(n + k - 1) for n, k in zip(a.shape, b.shape, strict=True)]
    by_transforms = _COST_OF_TRANSFORMS * math.prod(sizes) * math.log2(math.prod(sizes))
    block = tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))
    if not exact and b.size * math.prod(shape) > by_transforms:
        spectra = [
            TRANSFORMS["fftn"](x, sizes) if (known := x.known()) is None else _fftn(known, sizes)
            for x in (a, b)
        ]
        return TRANSFORMS["ifftn"](traced(a.recorder, spectra[0]) * spectra[1]).real[block]
    wide = np.pad(a, [(k - 1, k - 1) for k in b.shape])
    reach = tuple(slice(s.start, s.stop + k - 1) for s, k in zip(block, b.shape, strict=True))
    return correlate_valid(wide[reach], np.flip(b))


def _fftn(x: Any, sizes: list[int]) -> Any:
    return np.fft.fftn(x, sizes, range(x.ndim))


@implements(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full", late: bool = False) -> Any:
    a, v = np.atleast_1d(a), np.atleast_1d(traced(a.recorder, v))
    if a.ndim > 1 or v.ndim > 1:
        raise ValueError("object too deep for desired array")
    taps, length = sorted((len(a), len(v)))
    start, size = {
        "full": (0, length + taps - 1),
        "same": ((taps - 1 + late) // 2, length),
        "valid": (taps - 1, length - taps + 1),
    }[mode]
    return convolution(a, v, [start], [size], exact=True).astype(np.result_type(a.dtype, v.dtype))


@implements(np.correlate)
def _correlate(a: Any, v: Any, mode: str = "valid") -> Any:
    return _convolve(a, traced(a.recorder, v)[::-1], mode, late=len(v) > len(a))


def _derivative(f: Any, spacing: Any, edge_order: int) -> Any:
    """Along the last axis: the slope of the parabola through each three points."""
    if f.shape[-1] <= edge_order:
        raise ValueError("Shape of array too small to calculate a numerical gradient")
    if spacing.ndim and spacing.shape != f.shape[-1:]:
        raise ValueError("when 1d, distances must match the length of the corresponding dimension")
    steps: Any = np.diff(spacing * 1.0) if spacing.ndim else spacing * np.ones(f.shape[-1] - 1)
    slopes = np.diff(f * 1.0) / steps
    first, last = slopes[..., :1], slopes[..., -1:]
    if f.shape[-1] == 2:
        return np.concatenate([first, last], -1)
    share, known = steps[:-1] / (steps[:-1] + steps[1:]), steps.known()
    if not spacing.ndim or (known is not None and (known == known[0]).all()):
        middle = (f[..., 2:] - f[..., :-2]) / (2 * steps[0])  # which does not read f itself
    else:
        middle = slopes[..., :-1] * (1 - share) + slopes[..., 1:] * share
    if edge_order == 2:
        first = first - (slopes[..., 1:2] - first) * share[0]
        last = last + (last - slopes[..., -2:-1]) * (1 - share[-1])
    return np.concatenate([first, middle, last], -1)


@implements(np.gradient)
def _gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    axes = range(f.ndim) if axis is None else normalize_axis_tuple(axis, f.ndim)
    given = [traced(f.recorder, spacing) for spacing in spacings or (1.0,)]
    given = given * len(axes) if len(given) == 1 and not given[0].ndim else given
    if len(given) != len(axes) or edge_order not in (1, 2):
        raise Untraceable("numpy.gradient with these arguments")
    results = tuple(
        np.moveaxis(_derivative(np.moveaxis(f, k, -1), spacing, edge_order), -1, k)
        for k, spacing in zip(axes, given, strict=True)
    )
    return results[0] if len(results) == 1 else results
