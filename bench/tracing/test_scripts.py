"""The drop-in against emcee, on densities with the constructs that public scripts use.

The cases are in `cases/scripts.py`, beside the reference data. Our time includes tracing. emcee's
is measured on fewer steps and scaled up, as is ours where a case runs as a Python callback.
"""

import contextlib
import importlib
import io
import statistics
import time

import emcee
import numpy as np
import pytest
from script_cases import script_cases

import fastmc as fm
from fastmc.compat import emcee as drop_in

pytestmark = pytest.mark.filterwarnings("ignore")

WALKERS, STEPS = 32, 5000
SECONDS_IN_PYTHON = 0.4  # for each run that is scaled up
# Each group's goal for the median, and its cases.
GROUPS = {
    "Python": (
        50,
        """chatty_decay batched_logistic lmfit_peak tariff_kink bucket_overflow slab_diffusion
        smeared_edge cell_impedance labelled_plots redrawn_width checked_lifetime lmfit_bands""",
    ),
    "SciPy": (
        50,
        """rumour_spread oral_dose heater_switch ray_travel_time diode_curve engine_map
        slide_registration coupled_levels""",
    ),
}


@pytest.fixture(scope="module")
def cases():
    return script_cases()


def seconds(package, log_prob, start, steps):
    began = time.perf_counter()
    sampler = package.EnsembleSampler(*start.shape, log_prob)
    sampler.run_mcmc(start, steps)
    elapsed = time.perf_counter() - began
    assert sampler.acceptance_fraction.mean() > 0.02
    return elapsed


def scaled_seconds(package, log_prob, start):
    steps = max(int(SECONDS_IN_PYTHON * 4 / seconds(package, log_prob, start, 3)), 3)
    return seconds(package, log_prob, start, steps) * STEPS / (steps + 1)  # the start is one more


def gain(log_prob, centre):
    """The ratio of emcee's time to ours, and whether the density traced."""
    spread = 1e-3 * np.random.default_rng(0).normal(size=(WALKERS, len(centre)))
    start = centre * (1 + spread)
    theirs = scaled_seconds(emcee, log_prob, start)
    if fm.Target(log_prob, centre).mode != "traced":
        return theirs / scaled_seconds(drop_in, log_prob, start), "not traced"
    # A first run would also parse the source, which the check above has cached.
    for cache in (
        "fastmc.trace._source.definitions._parse",
        "fastmc.trace._source.rewrite.rewritten",
    ):
        module, _, name = cache.rpartition(".")
        getattr(importlib.import_module(module), name).cache_clear()
    ours = seconds(drop_in, log_prob, start, STEPS)
    return theirs / ours, f"{ours:.2f} s against {theirs:.0f} s"


@pytest.mark.parametrize("group", GROUPS)
def test_scripts(group, cases, report):
    goal, names = GROUPS[group]
    gains = []
    for name in names.split():
        with contextlib.redirect_stdout(io.StringIO()):
            ratio, detail = gain(*cases[name]())
        gains.append(ratio)
        report(f"scripts, {group}: {name}", ratio, None, detail)
    report(f"scripts, {group}: median gain over emcee", statistics.median(gains), goal)
