"""Functions that never trace: calls for an effective draw, default settings, and two processes.

Our runs have `mode="python"` and default settings, and every call counts, those of warm-up too.
emcee's figure is its longest autocorrelation time, with no charge for burn-in. It comes from a long
run of the drop-in on the traced function, whose stretch move is emcee's own. That run is also the
reference for our answers.
"""

import contextlib
import io
import statistics
import time
import warnings

import numpy as np
import pytest
from script_cases import script_cases

import fastmc as fm
from fastmc.compat import emcee
from fastmc.diagnostics import ess, mcse

pytestmark = pytest.mark.filterwarnings("ignore")

SMOOTH = """rumour_spread oral_dose ray_travel_time chatty_decay diode_curve batched_logistic
    coupled_levels lmfit_peak slab_diffusion cell_impedance labelled_plots redrawn_width
    banded_process checked_lifetime lmfit_bands"""
WALKERS, STEPS, BURN_IN = 32, 4000, 500
LIMIT = 4.5  # standard errors, for a mean or a mean absolute deviation
EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12.0])
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18.0])


def eight_schools():
    def log_prob(x):
        mu, tau, z = x[0], np.exp(x[1]), x[2:]
        prior = -0.02 * mu**2 - np.log1p((tau / 5) ** 2) + x[1]
        return prior - 0.5 * np.sum(z**2 + ((EFFECTS - mu - tau * z) / ERRORS) ** 2)

    return log_prob, np.full(10, 0.5)


def ours(log_prob, centre, seed):
    """The draws, the calls, and whether there was a warning."""
    calls = 0

    def counted(x):
        nonlocal calls
        calls += 1
        return log_prob(x)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fm.ConvergenceWarning)
        run = fm.sample(fm.Target(counted, centre, mode="python"), rng=seed)
    return run.draws, calls, any(each.category is fm.ConvergenceWarning for each in caught)


def theirs(log_prob, centre):
    """Draws with the axes (walker, step, parameter), and the calls for an effective one."""
    longer = 1 + len(centre) // 2
    start = centre * (1 + 1e-3 * np.random.default_rng(0).normal(size=(WALKERS, len(centre))))
    sampler = emcee.EnsembleSampler(*start.shape, log_prob)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(start, STEPS * longer)
    times = sampler.get_autocorr_time(discard=BURN_IN * longer, tol=0)
    return sampler.get_chain(discard=BURN_IN * longer).swapaxes(0, 1), times.max()


def largest_error(draws, reference):
    centre, errors = reference.mean((0, 1)), []
    for a, b in (draws, reference), (abs(draws - centre), abs(reference - centre)):
        errors.append((a.mean((0, 1)) - b.mean((0, 1))) / np.hypot(mcse(a), mcse(b)))
    return np.abs(errors).max()


def test_calls_and_answers(report):
    cases = {name: script_cases()[name] for name in SMOOTH.split()}
    gains, good = [], 0
    for seed, (name, make) in enumerate((cases | {"eight_schools": eight_schools}).items(), 2025):
        with contextlib.redirect_stdout(io.StringIO()):
            log_prob, centre = make()
            draws, calls, warned = ours(log_prob, centre, seed)
            reference, their_cost = theirs(log_prob, centre)
        cost, error = calls / ess(draws).min(), largest_error(draws, reference)
        gains.append(their_cost / cost)
        good += error < LIMIT and not warned
        detail = f"{cost:.1f} calls against {their_cost:.0f}; off by {error:.1f} errors"
        report(f"black box: {name}", gains[-1], 1, detail + ", WARNED" * warned)
    report("black box: fewer calls than emcee, geometric mean", statistics.geometric_mean(gains), 5)
    report("black box: share right and without a warning", good / len(gains), 1)


def busy_for_a_millisecond(x):
    until = time.thread_time() + 0.001
    while time.thread_time() < until:
        pass
    return -0.5 * x @ x


@pytest.mark.parametrize("kernel", [None, fm.Ensemble()], ids=["default", "ensemble"])
def test_two_processes(kernel, report):
    """Against a run with no workers at all. Starting the workers counts."""
    settings = {} if kernel is None else {"kernel": kernel, "draws": 200, "warmup": 100}
    seconds, draws = [], []
    for processes in (None, 2):
        target = fm.Target(busy_for_a_millisecond, np.zeros(3), mode="python", processes=processes)
        began = time.perf_counter()
        draws.append(fm.sample(target, rng=1, **settings).draws)
        seconds.append(time.perf_counter() - began)
    np.testing.assert_array_equal(*draws)
    name = "the default kernel" if kernel is None else "an ensemble"
    detail = f"{seconds[1]:.1f} s against {seconds[0]:.1f} s"
    report(f"two processes, calls of 1 ms, {name}", seconds[0] / seconds[1], 1.7, detail)
