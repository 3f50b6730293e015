"""Odd input gives a result or a clear exception. FASTMC_FUZZ sets the examples a function."""

import faulthandler
import functools
import inspect
import os
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from public_calls import GROUPS, Alarm, signal_after

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")

EXAMPLES = int(os.environ.get("FASTMC_FUZZ", 6))
CLEAR = (ValueError, TypeError, KeyError, OSError, MemoryError)
PATIENCE = 60  # seconds, after which a small call counts as hanging

# Far beyond any memory. As a number of steps they are valid, and such a call must be interruptible.
HUGE = [2**40, 2**62, 2**63, 10**30, 1e300, np.broadcast_to(0.5, (2**20, 2**20))]
SMALL = [0, -1, 1, 3, 0.5, 5e-324, np.nan, np.inf, -np.inf, True, 1j, None, "", "text", [], {}]
SMALL += [[[1.0], [1.0, 2.0]], [None], np.empty((0, 2)), np.empty((2, 0)), [np.nan, 1.0]]
DTYPES = st.sampled_from(["f8", ">f8", "f4", "f2", "i1", "u1", "?", "c16", "U1", "M8[s]"])
SHAPES = arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)


def is_numeric(value):
    if isinstance(value, list):
        return all(isinstance(each, int | float) or is_numeric(each) for each in value)
    return isinstance(value, np.ndarray)


@st.composite
def odd_arrays(draw, valid):
    """Any array, or one shaped like the valid value, which gets past the first checks."""
    if is_numeric(valid) and draw(st.booleans()):
        array = np.array(valid, float, order=draw(st.sampled_from("CF")))
        array.flat[draw(st.integers(0, array.size - 1))] = draw(st.floats())
    else:
        array = draw(arrays.arrays(DTYPES, SHAPES))
    array.flags.writeable = False
    return array[::-1] if array.ndim and draw(st.booleans()) else array


def is_extreme(value):
    if isinstance(value, np.ndarray) and value.size < 10**6 and value.dtype.kind in "fc":
        return bool(np.any(np.isfinite(value) & (np.abs(value) > 1000)))
    return any(value is each for each in HUGE)


def parameters_of(call):
    found = inspect.signature(call.function).parameters.values()
    return [each.name for each in found if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]


def check(call, name, value):
    seeded = {"rng": 1} if "rng" in parameters_of(call) else {}
    faulthandler.dump_traceback_later(2 * PATIENCE, exit=True, file=sys.__stderr__)
    try:
        with signal_after(0.05 if is_extreme(value) else PATIENCE):
            call(**seeded | {name: value})
    except Alarm:
        assert is_extreme(value), "the call hangs"
    except CLEAR as error:
        assert str(error) or isinstance(error, MemoryError)  # noqa: PT017
    finally:
        faulthandler.cancel_dump_traceback_later()


@functools.cache
def calls_of(group):
    return list(GROUPS[group]())


@pytest.mark.parametrize("group", GROUPS)
def test_odd_arguments(group, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in calls_of(group):
        call()

    @settings(
        max_examples=EXAMPLES * len(calls_of(group)),
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(st.data())
    def each_call(data):
        calls = {f"{i} {x.function.__qualname__}": x for i, x in enumerate(calls_of(group))}
        call = calls[data.draw(st.sampled_from(list(calls)))]
        name = data.draw(st.sampled_from(parameters_of(call)))
        values = st.sampled_from(SMALL + HUGE) | odd_arrays(call.arguments.get(name))
        check(call, name, data.draw(values))

    each_call()


def test_every_public_function_is_among_the_calls():
    covered = {call.function for group in GROUPS for call in calls_of(group)}
    modules = (fm, fm.diagnostics, fm.direct, fm.discrete, fm.dist, fm.mcmc, fm.smc)
    public = {getattr(module, name) for module in modules for name in module.__all__}
    functions = {x for x in public if inspect.isfunction(x) and inspect.signature(x).parameters}
    assert functions <= covered
