"""How soon Ctrl-C is seen, and whether memory stays flat over many calls."""

import contextlib
import gc
import os
import time
from pathlib import Path

import numpy as np
import pytest
from public_calls import GROUPS, Alarm, call, endless_calls, normal, signal_after

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")

REPEATS = int(os.environ.get("FASTMC_BENCH_REPEATS", 10_000))


def longest_deafness(function, seconds):
    """The longest time in which a signal got no answer, up to the end of the interrupted call."""
    times = [time.perf_counter()]

    def answer(number, frame):
        times.append(time.perf_counter())
        if times[-2] <= times[0] + seconds < times[-1]:
            raise Alarm

    with contextlib.suppress(Alarm), signal_after(0.005, answer, 0.005):
        function()
    return np.diff([*times, time.perf_counter()]).max()


def large_calls():
    size, dist = 3 * 10**7, fm.dist
    weights = np.random.default_rng(0).random(size)
    slow = np.cumsum(weights[: 10**7] - 0.5)
    lazy_walk = sum(np.roll(np.eye(3000), step, 1) for step in (-1, 0, 1)) / 3
    return {
        "ESS of a long chain": call(fm.diagnostics.ess, draws=slow),
        "autocorr of a long chain": call(fm.diagnostics.autocorr, draws=slow),
        "resample": call(fm.resample, weights=weights, method="multinomial"),
        "gamma draws": call(dist.Gamma(0.3).sample, size=size),
        "Box-Muller": call(fm.direct.box_muller, size=size),
        "importance": call(
            fm.direct.importance, log_prob=normal, proposal=dist.Normal(), size=size
        ),
        "adaptive rejection": call(fm.direct.adaptive_rejection, log_prob=normal, size=size),
        "mixing time": call(fm.MarkovChain(lazy_walk).mixing_time),
        "finite chain": call(fm.MarkovChain(np.full((3, 3), 1 / 3)).simulate, steps=size),
    }


@pytest.mark.parametrize(("calls", "seconds"), [(endless_calls, 0.4), (large_calls, 6)])
def test_ctrl_c(report, tmp_path, monkeypatch, calls, seconds):
    monkeypatch.chdir(tmp_path)
    waits = {name: longest_deafness(each, seconds) for name, each in calls().items()}
    worst = sorted(waits, key=waits.get, reverse=True)[:4]
    detail = "; ".join(f"{name} {waits[name]:.3f} s" for name in worst)
    label = f"0.2 s over the longest wait for Ctrl-C, {calls.__name__}"
    report(label, 0.2 / waits[worst[0]], 1, detail)


def resident_bytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs /proc")
@pytest.mark.parametrize("group", GROUPS)
def test_memory_is_flat(report, tmp_path, monkeypatch, group):
    """The group's functions take turns."""
    monkeypatch.chdir(tmp_path)
    calls = list(GROUPS[group]())

    def repeat(count):
        for index in range(count):
            calls[index % len(calls)]()
        return resident_bytes()

    before = repeat(REPEATS // 10)
    growth = max(repeat(REPEATS) - before, 0)
    detail = f"{growth / 2**20:.2f} MiB more after {REPEATS} calls"
    report(f"resident memory before over after, {group}", before / (before + growth), 0.99, detail)
