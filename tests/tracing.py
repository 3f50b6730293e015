"""Checks of a trace against the function itself and against finite differences."""

import numpy as np
import scipy

import fastmc as fm

SCIPY_IS_OLD = np.lib.NumpyVersion(scipy.__version__) < "1.15.0"


def slope_by_differences(function, x, step=1e-4):
    """Fourth-order central differences."""
    slope = np.empty(x.size)
    for i, unit in enumerate(step * np.eye(x.size).reshape(-1, *x.shape)):
        near, far = (function(x + k * unit) - function(x - k * unit) for k in (1, 2))
        slope[i] = np.squeeze(8 * near - far) / (12 * step)
    return slope.reshape(x.shape)


def assert_traces(function, init, spread=0.1, points=3, slopes=None):
    """Value and gradient near `init`; the value also in SIMD lanes. `slopes` caps the former."""
    init = np.asarray(init, float)
    target = fm.Target(function, init, mode="traced")
    rng = np.random.default_rng(0)
    xs = init + spread * rng.uniform(-1, 1, (points, *init.shape))
    with np.errstate(all="ignore"):
        expected = [float(np.squeeze(function(x.copy()))) for x in xs]
        for x, value in zip(xs[:slopes], expected[:slopes], strict=True):
            np.testing.assert_allclose(target.log_prob(x), value, rtol=1e-9, atol=1e-11)
            if np.isfinite(value):
                slope = slope_by_differences(function, x)
                scale = 1 + np.abs(slope).max() + 1e-3 * abs(value)
                np.testing.assert_allclose(target.grad(x), slope, rtol=0, atol=1e-6 * scale)
    np.testing.assert_allclose(values_over_lanes(target, xs), expected, rtol=1e-9, atol=1e-11)
    return target


def values_over_lanes(target, xs):
    from fastmc.trace._tape.compile import compile_tape
    from fastmc.trace._tape.machine import Machine

    space = target._prepared.space
    block = np.resize(xs.reshape(len(xs), -1), (8, space.size))
    return Machine(compile_tape([space.free], [space.value], 8))(block.T)[0][: len(xs)]


def as_number(result):
    """A sum with a different weight for every element and axis, in which any mistake shows."""
    if isinstance(result, tuple | list):
        return sum((k + 1) * as_number(part) for k, part in enumerate(result))
    shape = np.shape(result)
    weights = np.cos(1.0 + len(shape) + np.arange(np.prod(shape))).reshape(shape)
    return np.sum(weights * (np.real(result) + 0.7 * np.imag(result))) + sum(shape[:1])


def assert_array_traces(function, init=(0.4, 0.9, 1.3), spread=0.1):
    """For a function that returns arrays. The tape must give the value, and no exit."""
    return assert_traces(lambda p: as_number(function(p)), init, spread, slopes=1)
