"""One model on many rows: threads within a chain, and how time and memory grow."""

import dataclasses
import statistics
import sys
import time

import numpy as np
import pytest
from fresh import in_new_process

import fastmc as fm
from fastmc._runtime.threads import available_threads
from fastmc.model._densities.density import TapeDensity
from fastmc.model._densities.views import average
from fastmc.trace._tape import schedule
from fastmc.trace._tape.machine import OPCODES
from fastmc.trace._tape.tape import padded

pytestmark = pytest.mark.filterwarnings("ignore")
two_cores = pytest.mark.skipif(available_threads() < 2, reason="this needs two cores")


def regression(rows, groups=100, columns=8):
    """A logistic regression with an intercept for each group, and no two rows alike."""
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(rows, columns)), rng.integers(groups, size=rows)
    logits = X @ rng.normal(0, 0.3, columns) + rng.normal(size=groups)[group]
    y = 1.0 * (rng.logistic(size=rows) < logits)

    def log_prob(beta, alpha, sigma):
        prior = fm.dist.Normal(0, sigma).logpdf(alpha).sum() - (beta @ beta + sigma**2) / 2
        return prior + fm.dist.Bernoulli(logits=X @ beta + alpha[group]).logpdf(y).sum()

    init = {"beta": np.zeros(columns), "alpha": np.zeros(groups), "sigma": fm.Positive(1.0)}
    return log_prob, init, X.nbytes + group.nbytes + y.nbytes


def one_chain(log_prob, init, threads, draws=200):
    return fm.sample(
        log_prob, init, chains=1, warmup=draws, draws=draws, threads=threads, rng=1, progress=False
    )


@two_cores
def test_two_threads_in_one_chain(race, report):
    log_prob, init, _ = regression(200_000)
    runs = []

    def same_bits(run):
        runs.append(run)
        np.testing.assert_array_equal(run["alpha"], runs[0]["alpha"])
        return 1

    timing = race(
        lambda seed: one_chain(log_prob, init, 2),
        {"one": lambda seed: one_chain(log_prob, init, 1)},
        same_bits,
        rounds=3,
    )
    detail = f"{timing.ours:.2f} s against {timing.peers['one']:.2f} s, with tracing and warm-up"
    report("one chain on 200,000 rows: two threads", timing.peers["one"] / timing.ours, 1.6, detail)


def median_seconds(function, clock=time.perf_counter):
    times = []
    for _ in range(7):
        began = clock()
        function()
        times.append(clock() - began)
    return statistics.median(times)


def gradient_seconds(tape, count=100):
    density, points = TapeDensity(None, tape, None), np.zeros((count, padded(tape.inputs[0].size)))
    return median_seconds(lambda: average(density, points, True), time.thread_time) / count


def without_rows(tape):
    """The tape, with one row in each part. It still starts them all, and adds up their sums."""
    code, integers = tape.code.copy(), tape.integers.copy()
    for head in np.flatnonzero((code[:, 0] == OPCODES["blocked"]) & (code[:, 1] > 0)):
        where = code[head, 7]
        count = integers[where]
        code[head, 2], code[head + 1 : head + 1 + count, 2] = code[head, 1], 1
        integers[where + 6 : where + 1 + 6 * count : 6] = 0
    return dataclasses.replace(tape, code=code, integers=integers)


def hand_over_seconds(monkeypatch, steps=20_000):
    """What a step of two tiny parts takes on two threads, beyond half of its time on one."""
    data = np.linspace(0, 1, 1024)
    with monkeypatch.context() as patch:
        patch.setattr(schedule, "_LEAST_SHARED", 0)
        patch.setattr(schedule, "_LEAST_PART", 1)
        target = fm.Target(lambda x: -np.sum(np.exp(x * x * data)) / 1024, 0.0, mode="traced")
        assert target._prepared.space.value_tape.parts == 2
        options = {"kernel": fm.RandomWalk(), "chains": 1, "warmup": 0, "draws": 10, "rng": 1}
        one, two = (
            median_seconds(lambda n=n: fm.sample(target, thin=steps // 10, threads=n, **options))
            for n in (1, 2)
        )
    return (two - one / 2) / steps


@two_cores
def test_the_model_of_many_cores(report, monkeypatch):
    """The figures of the formula in docs/guide/large-models.md."""
    tape = fm.Target(*regression(200_000)[:2], mode="traced")._prepared.space.gradient_tape
    whole, serial = gradient_seconds(tape), gradient_seconds(without_rows(tape))
    hand_over, parts = hand_over_seconds(monkeypatch), tape.parts
    detail = (
        f"a model: T = {whole * 1e6:.0f} us, P = {parts}, s = {serial / whole:.2%}, "
        f"h = {hand_over * 1e6:.2f} us"
    )
    for cores in (2, 8, 64):
        expected = serial + (cores - 1) * hand_over + -(-parts // cores) * (whole - serial) / parts
        report(f"one gradient on 200,000 rows: {cores} cores", whole / expected, None, detail)


@pytest.mark.parametrize("rows", [2_000, 20_000])
def test_ten_times_the_rows(rows, race, report):
    """Trajectories of a fixed length, so that the larger model takes the same number of steps."""

    def run(rows):
        log_prob, init, _ = regression(rows)
        options = {"chains": 1, "threads": 1, "warmup": 100, "draws": 100, "progress": False}
        return lambda seed: fm.sample(log_prob, init, kernel=fm.HMC(steps=8), rng=seed, **options)

    timing = race(run(10 * rows), {"fewer": run(rows)}, rounds=3)
    growth = timing.ours / timing.peers["fewer"]
    report(f"ten times {rows:,} rows: 11 over the growth of time", 11 / growth, 1, f"{growth:.1f}x")


def memory_ratio(rows):
    """How far a run raises the peak of resident memory, less its draws, in sizes of the data."""

    def kilobytes(field):
        with open("/proc/self/status") as file:
            return next(int(line.split()[1]) for line in file if line.startswith(field))

    options = {"kernel": fm.HMC(steps=2), "warmup": 20, "draws": 20, "rng": 1, "progress": False}
    fm.sample(*regression(2000)[:2], **options)  # loads the code
    log_prob, init, data_bytes = regression(rows)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # resets the peak
    before = kilobytes("VmRSS")
    run = fm.sample(log_prob, init, **options)
    draws = sum(run[name].nbytes for name in init)
    return ((kilobytes("VmHWM") - before) * 1024 - draws) / data_bytes


@pytest.mark.skipif(sys.platform != "linux", reason="this reads Linux's account of memory")
def test_memory(report):
    rows = 200_000
    ratio = in_new_process(f"import test_many_rows as b; print(b.memory_ratio({rows}))")
    report(f"{rows:,} rows: 3 over memory in sizes of the data", 3 / ratio, 1, f"{ratio:.2f} times")
