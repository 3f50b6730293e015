"""The ten posteriordb models. Compiling the peers takes several minutes."""

import contextlib
import statistics
import time
from typing import NamedTuple

import numpy as np
import nuts_peers
import posteriors
import pytest
from fresh import in_new_process

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")
RATIOS = {}
LONGEST_SECONDS = 10  # a diagonal metric that takes longer is left out
FAR_BEHIND = 4  # a peer this much slower than the best one runs a single round
FIRST_CALL = """
import time, warnings, posteriors, fastmc as fm
warnings.simplefilter("ignore")
log_prob, init, _ = posteriors.load({name!r})
start = time.perf_counter()
fm.sample(log_prob, init, warmup={warmup}, rng=0)
print(time.perf_counter() - start)
"""


class Result(NamedTuple):
    draws: np.ndarray
    gradients: float  # after warm-up


def with_fastmc(name):
    log_prob, init, _ = posteriors.load(name)

    def run(seed):
        run = fm.sample(log_prob, init, warmup=nuts_peers.WARMUP, rng=seed)
        return lambda: Result(run.draws, run.stats["n_steps"].sum())

    return run


def with_blackjax(name, dense):
    import jax
    import posteriors_jax

    model, size = getattr(posteriors_jax, posteriors.MODELS[name].__name__)(
        **posteriors.load_data(name)
    )
    centre = np.log([1, 1, 3, 7]) if "hmm" in name else 0.0  # the same start as the others
    sample = nuts_peers.blackjax_nuts(lambda u: model(u)[0], size, centre, True, dense)
    constrain = jax.jit(jax.vmap(jax.vmap(lambda u: model(u)[1])))

    def run(seed):
        kept = sample(seed)
        return lambda: Result(np.asarray(constrain(kept()[..., :-1])), kept()[..., -1].sum())

    return run


def with_nutpie(name):
    """Both adaptations, on a model that the first call compiles."""
    import nutpie
    import posteriors_pymc
    import pymc

    with pymc.Model() as model:
        names = getattr(posteriors_pymc, posteriors.MODELS[name].__name__)(
            **posteriors.load_data(name)
        )
    compiled = []

    def adapting(adaptation):
        def run(seed):
            compiled[:] = compiled or [nutpie.compile_pymc_model(model)]
            trace = nuts_peers.run_nutpie(compiled[0], adaptation, seed, LONGEST_SECONDS)
            return lambda: result_of(*trace.get_arrow_trace())

        return run

    def result_of(draws, statistics):
        gradients = nuts_peers.arrow_columns(statistics, ["n_steps"]).sum()
        return Result(nuts_peers.arrow_columns(draws, names), gradients)

    return {"nutpie low-rank": adapting("low_rank"), "nutpie": adapting("diag")}


@pytest.mark.parametrize("name", posteriors.MODELS)
def test_posterior(race, report, name):
    import arviz

    contestants = {
        "fastmc": with_fastmc(name),
        **with_nutpie(name),
        "BlackJAX": with_blackjax(name, dense=False),
        "BlackJAX dense": with_blackjax(name, dense=True),
    }
    first_call = {"fastmc": in_new_process(FIRST_CALL.format(name=name, warmup=nuts_peers.WARMUP))}
    gradients = {label: [] for label in contestants}
    expected = fm.sample(*posteriors.load(name)[:2], draws=10_000, rng=0).draws

    def labelled(label):
        def run(seed):
            start = time.perf_counter()
            result = contestants[label](seed)
            first_call.setdefault(label, time.perf_counter() - start)
            return label, result

        return run

    def effective_draws(labelled_result):
        label, result = labelled_result
        draws, count = result()
        ess = arviz.ess(arviz.from_dict({"posterior": {"x": draws}}))["x"].values
        errors = (draws.mean((0, 1)) - expected.mean((0, 1))) / draws.std((0, 1)) * ess**0.5
        assert np.all(np.abs(errors) < 6), (label, errors)
        gradients[label].append(count / ess.min())
        return ess.min()

    runs, costs = {label: labelled(label) for label in contestants}, {}
    for label, run in runs.items():
        if label == "BlackJAX" and "nutpie" not in costs:
            continue
        with contextlib.suppress(TimeoutError):
            run(0)
            start = time.perf_counter()
            result = run(100)
            costs[label] = (time.perf_counter() - start) / effective_draws(result)
    del costs["fastmc"]
    limit = FAR_BEHIND * min(costs.values())
    close = {label: runs[label] for label, cost in costs.items() if cost < limit}
    timing = race(runs["fastmc"], close, effective_draws)
    RATIOS[name] = min(timing.peers.values()) / timing.ours
    detail = "; ".join(
        f"{label} {1e-3 / cost:.3g}k ESS/s, {statistics.median(gradients[label]):.3g} grad/ESS, "
        f"first {first_call[label]:.2f} s"
        for label, cost in {"fastmc": timing.ours, **costs, **timing.peers}.items()
    )
    report(f"{name}: best peer", RATIOS[name], 1, detail)
    if len(RATIOS) == len(posteriors.MODELS):
        report("posteriordb, geometric mean", statistics.geometric_mean(RATIOS.values()), 2)
