"""The share of seeds on which the defaults converge, beside BlackJAX's window adaptation.

Each side runs FASTMC_BENCH_SEEDS seeds (20), but starts none after FASTMC_BENCH_SECONDS (60) on one
posterior. BlackJAX's compilation is not timed.
"""

import os
import statistics
import time

import hard_posteriors
import numpy as np
import nuts_peers
import posteriors
import pytest

import fastmc as fm
from fastmc.diagnostics._after_run import LOWEST_ESS, highest_rhat

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = int(os.environ.get("FASTMC_BENCH_SEEDS", 20))
SECONDS = float(os.environ.get("FASTMC_BENCH_SECONDS", 60))
FIRST_SEED = 1000  # the defaults were tuned on lower ones
NAMES = [*posteriors.MODELS, *hard_posteriors.MODELS]
LEADS = {}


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
    sample = nuts_peers.blackjax_nuts(lambda u: model(u)[0], centre.size, centre)
    constrain = jax.jit(jax.vmap(jax.vmap(lambda u: model(u)[1])))

    def run(seed):
        free = sample(seed)
        return lambda: np.asarray(constrain(free()))

    run(0)
    return run


def try_seeds(run):
    """For each seed: whether it converged, by the limits of our own warning, and its ESS/s."""
    outcomes, spent = [], 0.0
    while len(outcomes) < SEEDS and spent < SECONDS:
        start = time.perf_counter()
        result = run(FIRST_SEED + len(outcomes))
        spent += (seconds := time.perf_counter() - start)
        draws = result()
        ess, rhat = fm.diagnostics.ess(draws).min(), fm.diagnostics.rhat(draws).max()
        has_converged = ess >= LOWEST_ESS and rhat <= highest_rhat(draws[0, 0].size)
        outcomes.append((has_converged, np.nan_to_num(ess) / seconds))
    return np.array(outcomes).T


@pytest.mark.parametrize("name", NAMES)
def test_share_of_seeds_that_converge(report, name):
    sides = {"fastmc": try_seeds(with_fastmc(name)), "BlackJAX": try_seeds(with_blackjax(name))}
    (ours, our_rates), (theirs, their_rates) = sides.values()
    detail = "; ".join(
        f"{label} {good.sum():.0f} of {good.size}, {np.median(rates):.3g} ESS/s"
        for label, (good, rates) in sides.items()
    )
    report(f"{name[:36]}: seeds converged", ours.mean() / max(theirs.mean(), 1 / SEEDS), 1, detail)
    LEADS[name] = np.median(our_rates) / np.median(their_rates)
    if len(LEADS) == len(NAMES):
        report(
            "ESS/s over BlackJAX's, geometric mean", statistics.geometric_mean(LEADS.values()), 1
        )
