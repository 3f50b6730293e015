"""scipy.fft and scipy.signal."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from fastmc.trace._complex.linalg import multilinear
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._primitives.signals import Filter
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if
from fastmc.trace._rules.filters import convolution, correlate_along
from fastmc.trace._rules.fourier import TRANSFORMS
from fastmc.trace._rules.linear_maps import along_first_axis, linear_along
from fastmc.trace._scipy.tables import RULES, TAKE_COMPLEX


def _transform(rule: Callable[..., Any], x: Any, *args: Any, **options: Any) -> Any:
    """The options that only say how to compute it come after NumPy's three."""
    options.pop("workers", None), options.pop("overwrite_x", None)
    return rule(x, *args[:3], **options)


def _convolve(a: Any, b: Any, mode: str = "full", axes: Any = None, exact: bool = False) -> Any:
    b = traced(a.recorder, b)
    if a.ndim != b.ndim or not a.ndim or mode not in ("full", "same", "valid"):
        raise Untraceable("a convolution of these shapes, or in this mode")
    axes = range(a.ndim) if axes is None else normalize_axis_tuple(axes, a.ndim)
    others = [k for k in range(a.ndim) if k not in axes]
    if mode == "same" and any(a.shape[k] < b.shape[k] for k in others):
        raise Untraceable("a convolution that broadcasts its first argument")
    if shared := [k for k in others if a.shape[k] > 1 and b.shape[k] > 1]:
        pairs = zip(*(np.split(x, x.shape[shared[0]], shared[0]) for x in (a, b)), strict=True)
        return np.concatenate([_convolve(x, y, mode, axes, exact) for x, y in pairs], shared[0])
    first, second = np.array(a.shape), np.array(b.shape)
    full, is_long = first + second - 1, (first > 1) & (second > 1)
    if mode == "valid" and len({*np.sign(first - second)[is_long]} - {0}) > 1:
        raise ValueError("For 'valid' mode, one must be at least as large as the other")
    shape = {"full": full, "same": first, "valid": abs(first - second) + 1}[mode]
    starts = (full - shape) // 2
    block = functools.partial(
        convolution, starts=starts.tolist(), shape=shape.tolist(), exact=exact
    )
    if not exact:
        exit_if(~np.isfinite(np.sum(a) + np.sum(b)), "a convolution meets NaN or infinity")
    return multilinear(block, a.recorder, a, b)


def _by_method(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return _convolve(in1, in2, mode, exact=method == "direct")


def _correlate(in1: Any, in2: Any, mode: str = "full", method: str = "auto") -> Any:
    return _by_method(in1, np.flip(traced(in1.recorder, in2)).conj(), mode, method)


def _convolve2d(
    in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0
) -> Any:
    if boundary not in ("fill", "symm", "wrap") or in1.ndim != 2:
        raise Untraceable("scipy.signal.convolve2d with these arguments")
    if mode == "valid":
        return _convolve(in1, in2, mode, exact=True)
    widths = [{"full": (k - 1, k - 1), "same": (k // 2, (k - 1) // 2)}[mode] for k in np.shape(in2)]
    if boundary == "fill":
        wide = np.pad(in1, widths, constant_values=fillvalue)
    else:
        wide = np.pad(in1, widths, "wrap" if boundary == "wrap" else "symmetric")
    return _convolve(wide, in2, "valid", exact=True)


def _lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """The moving sum, then the recursion. The state is what earlier values still have to add."""
    b, a, x = (np.atleast_1d(traced(b.recorder, value)) for value in (b, a, x))
    if b.ndim > 1 or a.ndim > 1:
        raise ValueError("the coefficients of a filter must be 1-D")
    exit_if(a[0] == 0, "the first coefficient of a filter's denominator is zero")
    b, feedback, x = b / a[0], a[1:] / a[0], np.moveaxis(x, axis, 0)
    n, order = len(x), max(len(a), len(b)) - 1

    def delayed(signal: Any, taps: Any, extra: int) -> Any:
        widths = [(len(taps) - 1, extra)] + [(0, 0)] * (x.ndim - 1)
        return correlate_along(np.pad(signal, widths), taps[::-1])

    sums = delayed(x * 1.0, b, 0 if zi is None else order)
    if zi is not None and order:
        sums[:order] += np.moveaxis(traced(x.recorder, zi), axis, 0)
    y = sums[:n]
    if len(feedback):
        y = along_first_axis("all_pole", Filter(n, x.size // n, len(feedback)), y, feedback)
    if zi is None:
        return np.moveaxis(y, 0, axis)
    state = sums[n:]
    if len(feedback):
        state = state - delayed(y[-order:], feedback, order - 1)[-order:]
    return np.moveaxis(y, 0, axis), np.moveaxis(state, 0, axis)


def _sosfilt(sos: Any, x: Any, axis: int = -1) -> Any:
    for section in np.atleast_2d(sos):
        exit_if(section[3] != 1, "a second-order section is not normalised")
        x = _lfilter(section[:3], section[3:], x, axis)
    return x


def linear_in(key: str, argument: str) -> Callable[..., Any]:
    """The rule for a function that is linear in one argument, along its `axis`."""

    def rule(first: Any, *args: Any, **kwargs: Any) -> Any:
        package, name = key.split(".")
        function = getattr(importlib.import_module(f"scipy.{package}"), name)
        bound = inspect.signature(function).bind(first, *args, **kwargs)
        bound.apply_defaults()
        given = {k: v for k, v in bound.arguments.items() if "overwrite" not in k}
        x, axis = traced(first.recorder, given.pop(argument)), given.pop("axis")
        options = unwrap(plain(given, f"scipy.{key}, in all but {argument},"))
        if package == "ndimage" and (x.kind != "f" or options["output"] is not None):
            raise Untraceable(f"scipy.{key} of integers, or with an output")
        if options.get("t") is not None:
            raise Untraceable(f"scipy.{key} with the times of the samples")
        return linear_along(
            lambda columns: function(**options, axis=0, **{argument: columns}), x, axis, name
        )

    return rule


_CONVOLUTIONS: dict[str, Callable[..., Any]] = {
    "signal.fftconvolve": lambda in1, in2, mode="full", axes=None: _convolve(in1, in2, mode, axes),
    "signal.oaconvolve": lambda in1, in2, mode="full", axes=None: _convolve(in1, in2, mode, axes),
    "signal.convolve": _by_method,
    "signal.correlate": _correlate,
}
_TRANSFORMS = {f"fft.{k}": functools.partial(_transform, rule) for k, rule in TRANSFORMS.items()}
_LINEAR = """fft.dct fft.idct fft.dst fft.idst signal.savgol_filter signal.filtfilt
    signal.sosfiltfilt signal.decimate signal.resample""".split()  # noqa: SIM905

RULES |= _CONVOLUTIONS | _TRANSFORMS | {key: linear_in(key, "x") for key in _LINEAR}
RULES |= {
    "signal.convolve2d": _convolve2d,
    "fft.fftshift": np.fft.fftshift,
    "fft.ifftshift": np.fft.ifftshift,
    "signal.lfilter": _lfilter,
    "signal.sosfilt": _sosfilt,
    "integrate.cumulative_simpson": linear_in("integrate.cumulative_simpson", "y"),
    "signal.detrend": linear_in("signal.detrend", "data"),
}
TAKE_COMPLEX |= {*_CONVOLUTIONS, *_TRANSFORMS, "fft.fftshift", "fft.ifftshift"}
