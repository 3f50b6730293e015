"""Times fastmc and its peers in turn, and prints the ratios at the end."""

import os
import statistics
import time
from typing import NamedTuple

import pytest

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("XLA_FLAGS", f"--xla_force_host_platform_device_count={os.cpu_count()}")

ROUNDS = 5
_lines = []


class Timing(NamedTuple):
    """The median seconds for one unit of work, by contestant."""

    ours: float
    peers: dict


@pytest.fixture
def race(benchmark):
    """race(ours, peers, work) calls each `function(seed)` once to warm it, then in turns.

    `work(result)`, which is not timed, checks a result and returns how much it is worth.
    """

    def run(ours, peers, work=lambda result: 1, rounds=ROUNDS):
        costs = {name: [] for name in [None, *peers]}
        seeds = iter(range(1, rounds + 1))
        results = []

        def timed(name, function, seed):
            time.sleep(0.05)  # lets the last contestant's threads stop spinning
            start = time.perf_counter()
            result = function(seed)
            results.append((name, time.perf_counter() - start, result))

        def settle():
            while results:
                name, seconds, result = results.pop()
                costs[name].append(seconds / work(result))

        def peers_first():
            seed = next(seeds)
            for name, function in peers.items():
                timed(name, function, seed)
            settle()
            time.sleep(0.05)
            return (seed,), {}

        def our_turn(seed):
            start = time.perf_counter()
            result = ours(seed)
            results.append((None, time.perf_counter() - start, result))

        for function in (ours, *peers.values()):
            function(0)
        benchmark.pedantic(our_turn, setup=peers_first, rounds=rounds)
        settle()
        medians = {name: statistics.median(values) for name, values in costs.items()}
        return Timing(medians.pop(None), medians)

    return run


@pytest.fixture
def report():
    """report(label, ratio, goal, detail) adds a line to the table. A miss is no failure."""

    def add(label, ratio, goal, detail=""):
        verdict = "" if goal is None else f"goal {goal:g}, {'met' if ratio >= goal else 'MISSED'}"
        _lines.append(f"{label:<58}{ratio:>8.2f}x  {verdict:<18}{detail}")
        print(_lines[-1], flush=True)  # with -s, a long run shows its figures as they come

    return add


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios (above 1: fastmc is better)")
    for line in _lines:
        terminalreporter.write_line(line)
