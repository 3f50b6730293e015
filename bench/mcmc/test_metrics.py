"""Metrics in hundreds of dimensions: what a leapfrog step costs, and whether "auto" chooses well.

All times are CPU times on one thread. Both densities have cheap gradients, which is the hard case.
"""

import time

import numpy as np
import pytest

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")

SIZES = [100, 300, 600]
METRICS = ["diagonal", "low_rank", "dense", "auto"]
LARGEST_DENSE = 300  # for whole runs, which its fits make long
OPTIONS = {"threads": 1, "rng": 1, "progress": False}


def time_series(size):
    """An autoregression. All its directions differ in scale, so a few of them gain little."""
    return lambda x: -0.5 * (np.sum((x[1:] - 0.95 * x[:-1]) ** 2) + (1 - 0.95**2) * x[0] ** 2)


def few_directions(size):
    """A normal law that is 20 times narrower along eight directions."""
    directions = np.random.default_rng(0).normal(size=(8, size)) * 20 / np.sqrt(size)
    return lambda x: -0.5 * (x @ x + np.sum((directions @ x) ** 2))


def cpu_seconds(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def step_seconds(target, metric, draws=50):
    """One leapfrog step with its gradient, after the metric has been adapted."""
    kernel = fm.HMC(steps=100, metric=metric)
    run = fm.sample(target, kernel=kernel, chains=1, draws=1, **OPTIONS)
    fixed, whole = (
        min(cpu_seconds(lambda n=n: run.extend(n))[0] for _ in range(5)) for n in (1, 1 + draws)
    )
    return (whole - fixed) / run.extend(1 + draws).stats["n_steps"][0, -draws:].sum()


@pytest.mark.parametrize("size", SIZES)
def test_one_step(size, report):
    target = fm.Target(time_series(size), np.zeros(size), mode="traced")
    times = {metric: step_seconds(target, metric) for metric in METRICS}
    detail = "; ".join(f"{metric} {time * 1e6:.2f} us" for metric, time in times.items())
    ratio = times["diagonal"] / times["auto"]
    report(f"leapfrog step in {size} dimensions: auto against diagonal", ratio, None, detail)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("model", [time_series, few_directions])
def test_the_choice(model, size, report):
    """The rate is the least bulk ESS of a coordinate per second, with warm-up."""
    target = fm.Target(model(size), np.zeros(size), mode="traced")
    fm.sample(target, warmup=10, draws=10, **OPTIONS)  # traces
    rates = {}
    for metric in [x for x in METRICS if x != "dense" or size <= LARGEST_DENSE]:
        kernel = fm.NUTS(metric=metric)
        elapsed, run = cpu_seconds(lambda k=kernel: fm.sample(target, kernel=k, **OPTIONS))
        rates[metric] = np.min(fm.diagnostics.ess(run.draws)) / elapsed
    detail = "; ".join(f"{metric} {rate:.0f}/s" for metric, rate in rates.items())
    ratio = rates.pop("auto") / max(rates.values())
    report(f"{model.__name__}, {size}: auto against the best metric", ratio, None, detail)
