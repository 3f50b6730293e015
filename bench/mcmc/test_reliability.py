"""The share of seeds on which the defaults converge, beside BlackJAX's window adaptation.

fastmc runs 20 seeds, or 40 where chains are known to get stuck. Where all of them converge, the
peer cannot be ahead, and runs only for its ESS/s. No side starts a seed after its time on one
posterior is up; each line says how many it ran. FASTMC_BENCH_PATIENCE (1) multiplies those times.
BlackJAX's compilation is not timed.
"""

import os
import statistics
import time
from typing import NamedTuple

import hard_posteriors
import numpy as np
import nuts_peers
import posteriors
import pytest
from reference import STANDARD_ERRORS

import fastmc as fm
from fastmc.diagnostics._after_run import LOWEST_ESS, highest_rhat

pytestmark = pytest.mark.filterwarnings("ignore")
PATIENCE = float(os.environ.get("FASTMC_BENCH_PATIENCE", 1))
SEEDS, SEEDS_FOR_SPEED = 20, 3
OUR_SECONDS, PEER_SECONDS, SECONDS_FOR_SPEED = 75 * PATIENCE, 30 * PATIENCE, 3 * PATIENCE
FIRST_SEED = 2000  # the defaults were tuned on lower ones
NAMES = [*posteriors.MODELS, *hard_posteriors.MODELS]
# The failures that are allowed in 40 seeds.
MOST_FAILURES = {"hudson_lynx_hare-lotka_volterra": 1, "GLMM_Poisson_data-GLMM_Poisson_model": 0}
NEEDS_DENSE = {"diamonds-diamonds"}  # with a diagonal metric, BlackJAX takes minutes for a seed
REFERENCE_DRAWS = 10_000  # as posteriordb keeps of each posterior
LEADS = {}


class Outcome(NamedTuple):
    has_converged: bool  # by the limits of our own warning
    ess_per_second: float
    means: np.ndarray
    errors: np.ndarray  # of the means
    variances: np.ndarray


def with_fastmc(name):
    is_hard = name in hard_posteriors.MODELS
    log_prob, init = hard_posteriors.for_fastmc(name) if is_hard else posteriors.load(name)[:2]

    def run(seed):
        draws = fm.sample(log_prob, init, rng=seed, progress=False).draws
        return lambda: draws

    return run


def with_blackjax(name):
    import jax
    import posteriors_jax

    if name in hard_posteriors.MODELS:
        model, centre = hard_posteriors.for_jax(name)
    else:
        make = getattr(posteriors_jax, posteriors.MODELS[name].__name__)
        model, size = make(**posteriors.load_data(name))
        centre = np.log([1, 1, 3, 7]) if "hmm" in name else np.zeros(size)
    sample = nuts_peers.blackjax_nuts(
        lambda u: model(u)[0], centre.size, centre, dense=name in NEEDS_DENSE
    )
    constrain = jax.jit(jax.vmap(jax.vmap(lambda u: model(u)[1])))

    def run(seed):
        free = sample(seed)
        return lambda: np.asarray(constrain(free()))

    sample.compile()
    return run


def try_seeds(run, seeds, most_seconds):
    outcomes, spent = [], 0.0
    while len(outcomes) < seeds and spent < most_seconds:
        start = time.perf_counter()
        result = run(FIRST_SEED + len(outcomes))
        spent += (seconds := time.perf_counter() - start)
        draws = result()
        ess, rhat = fm.diagnostics.ess(draws).min(), fm.diagnostics.rhat(draws).max()
        has_converged = ess >= LOWEST_ESS and rhat <= highest_rhat(draws[0, 0].size)
        moments = draws.mean((0, 1)), fm.diagnostics.mcse(draws), draws.var((0, 1))
        outcomes.append(Outcome(has_converged, np.nan_to_num(ess) / seconds, *moments))
    return Outcome(*map(np.array, zip(*outcomes, strict=True)))


def compare_with_reference(report, name, ours):
    """All seeds together, converged or not. The reference lists the parameters in our order."""
    reference = posteriors.load_reference(name).values()
    mean, sd = (np.array([each[key] for each in reference]) for key in ("mean", "sd"))
    error = np.hypot(
        np.linalg.norm(ours.errors, axis=0) / len(ours.errors), sd / REFERENCE_DRAWS**0.5
    )
    worst = np.max(np.abs(ours.means.mean(0) - mean) / error)
    widths = np.sqrt(ours.variances.mean(0)) / sd
    detail = f"means within {worst:.1f} errors; sd ratios {widths.min():.2f} to {widths.max():.2f}"
    report(f"{name[:36]}: reference", STANDARD_ERRORS / worst, 1, detail)


@pytest.mark.parametrize("name", NAMES)
def test_share_of_seeds_that_converge(report, name):
    ours = try_seeds(with_fastmc(name), 2 * SEEDS if name in MOST_FAILURES else SEEDS, OUR_SECONDS)
    is_open = not ours.has_converged.all()
    limits = (SEEDS, PEER_SECONDS) if is_open else (SEEDS_FOR_SPEED, SECONDS_FOR_SPEED)
    theirs = try_seeds(with_blackjax(name), *limits)
    peer = "BlackJAX, dense," if name in NEEDS_DENSE else "BlackJAX"
    detail = "; ".join(
        f"{label} {good.sum()} of {good.size}, {np.median(rates):.3g} ESS/s"
        for label, (good, rates, *_) in {"fastmc": ours, peer: theirs}.items()
    )
    # A few seeds say little of the peer's share, so it is then taken to be perfect.
    their_share = max(theirs.has_converged.mean(), 1 / SEEDS) if is_open else 1
    report(f"{name[:36]}: seeds converged", ours.has_converged.mean() / their_share, 1, detail)
    if name in MOST_FAILURES:
        count, needed = ours.has_converged.sum(), 2 * SEEDS - MOST_FAILURES[name]
        report(
            f"{name[:36]}: of 40 seeds", count / needed, 1, f"{count} converged, of {needed} needed"
        )
    LEADS[name] = np.median(ours.ess_per_second) / np.median(theirs.ess_per_second)
    if name == "mcycle_gp-accel_gp":
        report(f"{name}: ESS/s", LEADS[name], 1)
        compare_with_reference(report, name, ours)
    if len(LEADS) == len(NAMES):
        report(
            "ESS/s over BlackJAX's, geometric mean", statistics.geometric_mean(LEADS.values()), 1
        )
