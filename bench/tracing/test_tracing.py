import statistics
import time

import line_fit
import numpy as np
import posteriors
import pytest

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")

rng = np.random.default_rng(0)
START = line_fit.MEAN


def walking(target, steps, start=START):
    """Evaluations inside the chain loop, with short steps that stay in the support."""

    def run(seed):
        options = {"draws": 10, "thin": steps // 10, "warmup": 0, "chains": 1, "rng": seed}
        fm.sample(target, kernel=fm.RandomWalk(1e-4), starts=[start], **options)
        return steps

    return run


def calling(function, calls):
    def run(seed):
        for _ in range(calls):
            function(START)
        return calls

    return run


def test_value_of_the_line_fit(race, report):
    def log_prob(theta):
        return line_fit.log_prob(theta, *line_fit.DATA)

    ours = walking(fm.Target(log_prob, START, mode="traced"), 10**6)
    timing = race(ours, {"Python": calling(log_prob, 10_000)}, work=float)
    detail = f"{timing.ours * 1e9:.0f} ns a step; {timing.peers['Python'] * 1e6:.1f} us a call"
    report("line fit value: the Python call", timing.peers["Python"] / timing.ours, 30, detail)


@pytest.mark.parametrize("form", ["an array", "a dict"])
def test_cost_of_a_callback(race, report, form):
    def log_prob(theta, last=None):
        return 0.0

    init = START if form == "an array" else {"theta": START[:2], "last": START[2]}
    ours = walking(fm.Target(log_prob, init, mode="python"), 300_000, init)
    timing = race(ours, {"Python": calling(log_prob, 300_000)}, work=float)
    added = timing.ours - timing.peers["Python"]
    report(
        f"1 us / what a callback step adds, for {form}", 1e-6 / added, 1, f"{added * 1e9:.0f} ns"
    )


@pytest.mark.parametrize("family", ["normal", "logistic"])
def test_cost_per_row(race, report, family):
    def regression(rows):
        design = rng.normal(size=(rows, 10))
        outcome = 1.0 * (rng.logistic(size=rows) < design[:, 0])

        def log_prob(beta):
            eta = design @ beta
            if family == "normal":
                return -0.5 * np.sum((outcome - eta) ** 2)
            return outcome @ eta - np.sum(np.logaddexp(0, eta))

        def run(seed):
            kernel = fm.HMC(1e-4, 10, metric="unit", jitter=0)
            fm.sample(log_prob, np.zeros(10), kernel=kernel, draws=8, warmup=0, chains=1, rng=seed)
            return rows

        return run

    timing = race(regression(10**6), {"small": regression(10**5)}, work=float)
    detail = f"{timing.ours * 1e9:.0f} ns a row; {timing.peers['small'] * 1e9:.0f} ns"
    ratio = 2 * timing.peers["small"] / timing.ours
    report(f"{family} regression: twice the cost per row at 1e5 / at 1e6", ratio, 1, detail)


def garch(steps):
    return posteriors.garch(rng.normal(size=steps), steps, 1.0)[:2]


def hidden_markov(steps):
    observed = rng.normal(size=steps)

    def log_prob(transition, mu):
        likelihoods = np.exp(-0.5 * (observed[:, None] - mu) ** 2)
        forward, total = np.ones(2), 0.0
        for row in likelihoods:
            forward = forward @ transition * row
            scale = forward.sum()
            forward, total = forward / scale, total + np.log(scale)
        return total

    return log_prob, {"transition": fm.Simplex(np.full((2, 2), 0.5)), "mu": fm.Ordered([-1, 1])}


@pytest.mark.parametrize("model", [garch, hidden_markov])
def test_tracing_a_long_loop(report, model):
    def seconds(steps):
        log_prob, init = model(steps)
        start = time.perf_counter()
        fm.Target(log_prob, init, mode="traced")
        return time.perf_counter() - start

    short, long = (statistics.median(seconds(steps) for _ in range(5)) for steps in (1000, 3000))
    detail = f"{long:.2f} s; {short:.2f} s for 1000"
    report(f"1 s / tracing {model.__name__}, 3000 steps", 1 / long, 1, detail)


def test_a_guard_skips_the_likelihood(race, report):
    """Wide steps, of which about one in a hundred stays inside the guard."""
    times = np.linspace(0, 1, 5000)

    def log_prob(x):
        if not -1 < x[0] < 1:
            return -np.inf
        return np.mean(np.sin(times * x[0]))

    def stepping(scale):
        def run(seed):
            options = {"draws": 10, "thin": 2000, "warmup": 0, "chains": 1, "rng": seed}
            fm.sample(log_prob, [0.0], kernel=fm.RandomWalk(scale), starts=[[0.0]], **options)
            return 20_000

        return run

    timing = race(stepping(80.0), {"inside": stepping(1e-4)}, work=float)
    ratio = timing.peers["inside"] / timing.ours
    report("a step inside a guard / one outside", ratio, 10, f"{timing.ours * 1e9:.0f} ns outside")
