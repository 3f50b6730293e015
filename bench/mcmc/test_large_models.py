"""Hierarchical and large posteriors: one gradient against JAX, and NUTS against its peers.

The eight models are in `cases/posteriors.py`, beside the reference data. These variables choose:

    FASTMC_MODELS          the models for NUTS, by the names in MODELS
    FASTMC_DRAWS           the draws of each chain, and as many steps of warm-up
    FASTMC_STANLI_PYTHON   a Python that has stanli, if this one does not
"""

import importlib.util
import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import nuts_peers
import pytest
from reference import data_path
from script_cases import load_cases

import fastmc as fm
from fastmc.model._densities.views import average
from fastmc.trace._tape.tape import padded

pytestmark = pytest.mark.filterwarnings("ignore")

MODELS = {
    "radon": "radon_all-radon_hierarchical_intercept_centered",
    "election": "election88-election88_full",
    "irt": "irt_2pl-irt_2pl",
    "glmm": "GLMM_Poisson_data-GLMM_Poisson_model",
    "bym2": "traffic_accident_nyc-bym2_offset_only",
    "lda": "three_men1-ldaK2",
    "accel_gp": "mcycle_gp-accel_gp",
    "horseshoe": "ovarian-logistic_regression_rhs",
}
CHOSEN = os.environ.get("FASTMC_MODELS", " ".join(MODELS)).replace(",", " ").split()
QUICK = ("radon", "irt", "glmm")  # at 1000 draws, the peers need minutes for each of the others
DRAWS = {x: int(os.environ.get("FASTMC_DRAWS", 1000 if x in QUICK else 250)) for x in MODELS}
STANLI_PYTHON = os.environ.get("FASTMC_STANLI_PYTHON", sys.executable)
GRADIENTS = 300  # in one timing
CONVERGED = 1.1  # the largest R-hat of a run that counts


@pytest.fixture(scope="module")
def cases():
    return load_cases("posteriors")


def seconds(function, clock=time.perf_counter):
    began = clock()
    result = function()
    return clock() - began, result


def jax_gradients(log_prob, points):
    """A function that gives the mean gradient over the points, in one compiled loop."""
    import jax

    def add(k, totals, points):
        return jax.tree.map(jax.numpy.add, totals, jax.value_and_grad(log_prob)(points[k]))

    def loop(points):
        start = 0.0, jax.numpy.zeros(points.shape[1])
        return jax.lax.fori_loop(0, len(points), lambda k, totals: add(k, totals, points), start)

    compiled, on_device = jax.jit(loop), jax.device_put(points)
    return lambda: np.asarray(jax.block_until_ready(compiled(on_device))[1]) / len(points)


def gradient_times(cases, model):
    """Ours and JAX's, in CPU seconds. Each takes the same points in turn, in a native loop."""
    import jax.numpy as jnp

    data = cases.load(model)
    space = fm.Target(*cases.MODELS[model](data), mode="traced")._prepared.space
    density = space.density(value=False, gradient=True)
    log_prob, start = cases.FLAT[model](data, jnp)
    points = start + 0.1 * np.random.default_rng(0).normal(size=(GRADIENTS, start.size))
    rows = np.pad(points, [(0, 0), (0, padded(start.size) - start.size)])
    ours, theirs = (lambda: average(density, rows, True)[1]), jax_gradients(log_prob, points)
    np.testing.assert_allclose(ours(), theirs(), rtol=1e-7, atol=1e-7)
    times = [[seconds(f, time.process_time)[0] for f in (ours, theirs)] for _ in range(9)]
    return np.median(times, 0) / GRADIENTS


def test_gradients(cases, report):
    if importlib.util.find_spec("jax") is None or not hasattr(os, "sched_setaffinity"):
        pytest.skip("this needs JAX, and a way to hold it to one core")
    # In a process of its own, since JAX sizes its pool of threads once.
    core = min(os.sched_getaffinity(0))
    script = (
        f"import os, sys; os.sched_setaffinity(0, [{core}]); sys.dont_write_bytecode = True\n"
        f"sys.path[:0] = {[str(Path(cases.__file__).parent), *sys.path]}\n"
        "import posteriors, test_large_models as bench\n"
        "for model in bench.MODELS.values(): print(*bench.gradient_times(posteriors, model))"
    )
    environment = os.environ | {"XLA_FLAGS": ""}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    ratios = []
    for name, line in zip(MODELS, output.splitlines(), strict=True):
        ours, theirs = map(float, line.split())
        ratios.append(theirs / ours)
        detail = f"{ours * 1e6:.2f} us against {theirs * 1e6:.2f} us"
        report(f"large models, gradient against JAX: {name}", ratios[-1], 1, detail)
    report("large models, gradient: geometric mean", statistics.geometric_mean(ratios), 2.5)


def run_fastmc(cases, name):
    log_prob, init = cases.MODELS[MODELS[name]](cases.load(MODELS[name]))
    options = {"warmup": DRAWS[name], "draws": DRAWS[name], "threads": nuts_peers.CORES, "rng": 1}
    elapsed, run = seconds(lambda: fm.sample(log_prob, init, progress=False, **options))
    return elapsed, np.concatenate([run[key].reshape(4, DRAWS[name], -1) for key in init], 2)


def run_blackjax(cases, name):
    """Its time is without compilation."""
    if importlib.util.find_spec("blackjax") is None:
        return None
    import jax.numpy as jnp

    data = cases.load(MODELS[name])
    log_prob, start = cases.FLAT[MODELS[name]](data, jnp)
    run = nuts_peers.blackjax_nuts(
        log_prob, start.size, start, draws=DRAWS[name], warmup=DRAWS[name]
    )
    run.compile()
    elapsed, draws = seconds(lambda: run(1))
    transform = fm.Target(*cases.MODELS[MODELS[name]](data))._prepared.transform
    return elapsed, np.array([[transform.apply(free)[0] for free in chain] for chain in draws()])


def run_stanli(name, folder):
    if subprocess.run([STANLI_PYTHON, "-c", "import stanli"], capture_output=True).returncode:
        return None
    settings = {"warmup": DRAWS[name], "samples": DRAWS[name], "parallel_chains": nuts_peers.CORES}
    data, result = data_path("posteriordb", MODELS[name], "data.json"), folder / "stanli.npz"
    script = Path(nuts_peers.__file__).with_name("large_stan.py")
    subprocess.run([STANLI_PYTHON, script, name, data, result, json.dumps(settings)], check=True)
    with np.load(result) as saved:
        return float(saved["seconds"]), saved["draws"]


def test_nuts(cases, report, tmp_path):
    """One run each, of four chains. The rate is the least bulk ESS of a parameter per second."""
    ratios = []
    for name in CHOSEN:
        runs = {
            "fastmc": run_fastmc(cases, name),
            "BlackJAX": run_blackjax(cases, name),
            "stanli": run_stanli(name, tmp_path),
        }
        rates, details = {}, [f"{DRAWS[name]} draws"]
        for peer, run in runs.items():
            if run is None:
                details.append(f"{peer} is missing")
                continue
            elapsed, draws = run
            rhat, ess = np.max(fm.diagnostics.rhat(draws)), np.min(fm.diagnostics.ess(draws))
            details.append(f"{peer} {ess / elapsed:.3g}/s ({elapsed:.2f} s, R-hat {rhat:.2f})")
            if rhat < CONVERGED or peer == "fastmc":  # our own failures count against us
                rates[peer] = ess / elapsed
                assert_same_means(draws, runs["fastmc"][1])
        ratio = rates.pop("fastmc") / max(rates.values(), default=np.nan)
        ratios += [ratio] if np.isfinite(ratio) else []
        report(
            f"large models, NUTS ESS/s against the best: {name}", ratio, None, "; ".join(details)
        )
    mean = statistics.geometric_mean(ratios) if ratios else np.nan
    detail = f"of the {len(ratios)} on which a peer converged"
    report("large models, NUTS ESS/s: geometric mean", mean, 3, detail)


def assert_same_means(draws, ours):
    errors = np.hypot(fm.diagnostics.mcse(draws), fm.diagnostics.mcse(ours))
    distances = np.abs(draws.mean((0, 1)) - ours.mean((0, 1))) / errors
    assert np.quantile(distances, 0.9) < 4, "a peer has sampled another posterior"
