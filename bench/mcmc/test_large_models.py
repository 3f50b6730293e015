"""Hierarchical and large posteriors: one gradient against JAX, and NUTS against its peers.

The eight models are in `cases/posteriors.py`, beside the reference data.

For NUTS, each sampler runs four chains once, all of the same length, which is shorter on the two
models where the peers are slowest. The rate is the least bulk ESS of a parameter per second. Our
time includes tracing and stanli's includes reading its program, while BlackJAX compiles for free.
A peer that does not converge is left out, and our own failures count against us. A peer that
reaches the time cap is stopped, and is credited with independent draws at that moment, so the ratio
is then a lower bound. These variables choose:

    FASTMC_MODELS          the models for NUTS, by the names in MODELS
    FASTMC_DRAWS           the draws of each chain, and as many steps of warm-up
    FASTMC_CAP             the seconds after which a peer is stopped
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

import capped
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
SHORTER = {"election": 250, "bym2": 500}
DRAWS = {x: int(os.environ.get("FASTMC_DRAWS", SHORTER.get(x, 1000))) for x in MODELS}
CAP = float(os.environ.get("FASTMC_CAP", 120))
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


def with_cases(cases, code, first=""):
    """The command of a process that runs the code, with this file as `bench`, and `posteriors`."""
    folders = [str(Path(file).parent) for file in (cases.__file__, __file__)] + sys.path
    lines = [first, f"import sys; sys.dont_write_bytecode = True; sys.path[:0] = {folders}"]
    lines += ["import posteriors, test_large_models as bench", code]
    return [sys.executable, "-c", "\n".join(lines)]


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
    command = with_cases(
        cases,
        "for model in bench.MODELS.values(): print(*bench.gradient_times(posteriors, model))",
        first=f"import os; os.sched_setaffinity(0, [{core}])",
    )
    environment = os.environ | {"XLA_FLAGS": ""}
    output = subprocess.check_output(command, env=environment, text=True)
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


def save_blackjax(cases, name, result_file):
    import jax.numpy as jnp

    data = cases.load(MODELS[name])
    log_prob, start = cases.FLAT[MODELS[name]](data, jnp)
    run = nuts_peers.blackjax_nuts(
        log_prob, start.size, start, draws=DRAWS[name], warmup=DRAWS[name]
    )
    run.compile()
    elapsed, chains = capped.timed(lambda: run(1), CAP)
    transform = fm.Target(*cases.MODELS[MODELS[name]](data))._prepared.transform
    draws = [[transform.apply(free)[0] for free in chain] for chain in chains()]
    np.savez(result_file, seconds=elapsed, draws=draws)


def run_blackjax(cases, name, result_file):
    if importlib.util.find_spec("blackjax") is None:
        return None
    code = f"bench.save_blackjax(posteriors, {name!r}, {str(result_file)!r})"
    return capped.run_peer(with_cases(cases, code), result_file, CAP)


def run_stanli(name, result_file):
    if subprocess.run([STANLI_PYTHON, "-c", "import stanli"], capture_output=True).returncode:
        return None
    settings = {"warmup": DRAWS[name], "samples": DRAWS[name], "parallel_chains": nuts_peers.CORES}
    data = data_path("posteriordb", MODELS[name], "data.json")
    script = Path(nuts_peers.__file__).with_name("large_stan.py")
    command = [STANLI_PYTHON, script, name, data, result_file, json.dumps(settings), str(CAP)]
    return capped.run_peer(command, result_file, CAP)


def with_topics_as_in(example, draws, documents):
    """The two topics can trade names. Each chain gets those that bring it nearer the example."""
    theta, phi = np.split(np.arange(draws.shape[2]), [2 * documents])
    traded = np.r_[theta.reshape(-1, 2)[:, ::-1].ravel(), phi.reshape(2, -1)[::-1].ravel()]

    def distance(chain):
        return np.linalg.norm(chain.mean(0) - example.mean(0))

    return np.array([min(chain, chain[:, traded], key=distance) for chain in draws])


def compare(cases, name, result_file):
    """Our rate over the best peer's, or NaN if none counts, and the figures of each sampler."""
    runs = {
        "fastmc": run_fastmc(cases, name),
        "BlackJAX": run_blackjax(cases, name, result_file),
        "stanli": run_stanli(name, result_file),
    }
    rates, converged, details = {}, [], [f"{DRAWS[name]} draws"]
    for sampler, run in runs.items():
        if run is None:
            details.append(f"{sampler} is missing")
            continue
        elapsed, draws = run
        if draws is None:
            rates[sampler] = nuts_peers.CHAINS * DRAWS[name] / elapsed
            details.append(f"{sampler} at most {rates[sampler]:.3g}/s (stopped at {elapsed:g} s)")
            continue
        if name == "lda":
            documents = int(cases.load(MODELS[name])["M"])
            draws = with_topics_as_in(runs["fastmc"][1][0], draws, documents)
        rhat, ess = np.max(fm.diagnostics.rhat(draws)), np.min(fm.diagnostics.ess(draws))
        details.append(f"{sampler} {ess / elapsed:.3g}/s ({elapsed:.2f} s, R-hat {rhat:.2f})")
        if rhat < CONVERGED:
            converged.append(draws)
            assert_same_means(draws, converged[0])
        if rhat < CONVERGED or sampler == "fastmc":
            rates[sampler] = ess / elapsed
    return rates.pop("fastmc") / max(rates.values(), default=np.nan), "; ".join(details)


def test_nuts(cases, report, tmp_path):
    ratios = []
    for name in CHOSEN:
        ratio, detail = compare(cases, name, tmp_path / "peer.npz")
        report(f"large models, NUTS ESS/s against the best: {name}", ratio, None, detail)
        ratios += [ratio] if np.isfinite(ratio) else []
    mean = statistics.geometric_mean(ratios) if ratios else np.nan
    detail = f"of the {len(ratios)} on which a peer converged or was stopped"
    report("large models, NUTS ESS/s: geometric mean", mean, 3, detail)


def assert_same_means(draws, others):
    errors = np.hypot(fm.diagnostics.mcse(draws), fm.diagnostics.mcse(others))
    distances = np.abs(draws.mean((0, 1)) - others.mean((0, 1))) / errors
    assert np.quantile(distances, 0.9) < 4, "two samplers have sampled different posteriors"
