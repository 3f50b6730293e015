"""Nested sampling: the honesty of its errors, and its speed against dynesty and BlackJAX.

FASTMC_NESTED_CASES names the problems of tests/evidences.py to run, with commas between, or "all".
"""

import math
import os
import statistics
import time

import numpy as np
import pytest
from evidences import PROBLEMS
from scipy import special, stats

import fastmc as fm

LIVE, DLOGZ = 500, 0.509  # dynesty's defaults, which all contestants get
DYNESTY_SECONDS = 90  # a run is stopped after so long, and gives a lower bound on the ratio


def cases(default):
    names = os.environ.get("FASTMC_NESTED_CASES")
    return default if not names else list(PROBLEMS) if names == "all" else names.split(",")


def solve(problem, seed, **options):
    return fm.nested(
        problem.log_likelihood, problem.transform, ndim=problem.ndim, rng=seed, live=LIVE, **options
    )


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def our_time(problem):
    """The median seconds, and the stated error."""
    runs = [timed(solve, problem, seed, dlogz=DLOGZ) for seed in range(6)][1:]
    for _, result in runs:
        value, error = result.log_evidence
        assert result.mode == "traced"
        assert abs(value - problem.log_evidence) < 4.5 * error
    return statistics.median(seconds for seconds, _ in runs), error


@pytest.mark.parametrize("name", cases(list(PROBLEMS)))
def test_calibration(name, report):
    """The ratio is the stated error over the true one."""
    problem = PROBLEMS[name]()
    seeds = 30 if name in ("shells20", "shells30") else 100
    found = np.array([solve(problem, seed).log_evidence for seed in range(seeds)])
    scores = (found[:, 0] - problem.log_evidence) / found[:, 1]
    detail = f"{seeds} seeds; mean error {scores.mean():+.2f} ± {seeds**-0.5:.2f} of the stated one"
    report(f"nested, {name}: stated error / spread", 1 / scores.std(ddof=1), None, detail)
    assert abs(scores.mean()) < 4 / math.sqrt(seeds)
    assert 1e-4 < stats.chi2.cdf(np.sum(scores**2), seeds) < 1 - 1e-4


@pytest.mark.filterwarnings("ignore:::dynesty")
def test_against_dynesty(report):
    """dynesty runs once on each problem, since it takes so long."""
    dynesty = pytest.importorskip("dynesty")

    def theirs(problem):
        rstate = np.random.default_rng(1)
        functions = problem.log_likelihood, problem.transform
        deadline = time.perf_counter() + DYNESTY_SECONDS
        sampler = dynesty.NestedSampler(*functions, problem.ndim, LIVE, rstate=rstate)
        for _ in sampler.sample(dlogz=DLOGZ):  # the loop of `run_nested`
            if time.perf_counter() > deadline:
                return None, sampler.ncall
        sampler.add_final_live(print_progress=False)
        return sampler.results.logz[-1], sampler.ncall

    ratios, stopped = [], 0
    for name in cases(list(PROBLEMS)):
        problem = PROBLEMS[name]()
        ours, error = our_time(problem)
        seconds, (value, calls) = timed(theirs, problem)
        ratios.append(seconds / ours)
        detail = f"{1e3 * ours:.1f} ms, {seconds:.1f} s; "
        if value is None:
            detail, stopped = detail + "A LOWER BOUND, since dynesty was stopped", stopped + 1
        else:
            detail += f"dynesty is off by {(value - problem.log_evidence) / error:+.1f} errors"
        report(f"nested, {name}, against dynesty", ratios[-1], None, detail)
        if problem.ndim <= 5 and value is not None:
            boxes = [solve(problem, seed, dlogz=DLOGZ, mode="python") for seed in range(3)]
            for each in boxes:
                assert abs(each.log_evidence.value - problem.log_evidence) < 4.5 * error
            used = statistics.median(each.calls for each in boxes)
            report(f"nested, {name}, calls of a black box", calls / used, 1, f"{used}, {calls}")
    detail = f"a lower bound, since {stopped} runs were stopped" if stopped else ""
    report("nested against dynesty, geometric mean", statistics.geometric_mean(ratios), 100, detail)


def blackjax_run(problem, deleted):
    """The whole run as one compiled loop, with the steps that BlackJAX advises."""
    import blackjax
    import jax
    import jax.numpy as jnp

    def log_prior(x):
        if problem.box is None:
            return -0.5 * jnp.sum(x**2)
        return jnp.where(jnp.all((x > problem.box[0]) & (x < problem.box[1])), 0.0, -jnp.inf)

    kernel = blackjax.nss(log_prior, problem.build(jnp), max(5, 2 * problem.ndim), deleted)

    def goes_on(carry):
        state, _, rounds = carry
        values, sums = state.particles.loglikelihood, state.integrator
        remainder = jnp.logaddexp(0, values.max() + sums.logX - sums.logZ)
        return (remainder > DLOGZ) & (rounds < 10_000)

    def step(carry):
        state, key, rounds = carry
        key, used = jax.random.split(key)
        return kernel.step(used, state)[0], key, rounds + 1

    @jax.jit
    def run(points, key):
        sums = jax.lax.while_loop(goes_on, step, (kernel.init(points), key, 0))[0].integrator
        return jnp.logaddexp(sums.logZ, sums.logZ_live)

    def call(seed):
        cube = np.random.default_rng(seed).random((LIVE, problem.ndim))
        points = special.ndtri(cube) if problem.box is None else problem.transform(cube)
        return float(run(points, jax.random.key(seed)))

    return call


def test_against_blackjax(report):
    """It deletes a quarter of its points at a time, and keeps no draws. It cannot do plateaus."""
    pytest.importorskip("blackjax")
    ratios = []
    for name in cases(["eggbox", "shells2", "shells10", "normal10", "rosenbrock", "curve_fit"]):
        if name == "plateau":
            continue
        problem = PROBLEMS[name]()
        run = blackjax_run(problem, LIVE // 4)
        (compiling, _), *runs = (timed(run, seed) for seed in range(4))
        seconds, (ours, error) = statistics.median(each for each, _ in runs), our_time(problem)
        off = (np.mean([value for _, value in runs]) - problem.log_evidence) / error
        ratios.append(seconds / ours)
        detail = f"{1e3 * ours:.1f} ms, {1e3 * seconds:.0f} ms ({compiling:.1f} s at first)"
        detail += f"; it is off by {off:+.1f} errors"
        report(f"nested, {name}, against BlackJAX", ratios[-1], 2, detail)
    report("nested against BlackJAX, geometric mean", statistics.geometric_mean(ratios), 2)
