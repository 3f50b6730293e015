"""Resampling and the bootstrap filter, against the particles package and hand-written numba."""

import math
import time

import numba
import numpy as np
import particles
import pytest
from particles import resampling, state_space_models

import fastmc as fm
from fastmc.dist import Normal

MU, RHO, SIGMA = -1.0, 0.97, 0.18
SPREAD = SIGMA / math.sqrt(1 - RHO**2)
MODEL = fm.StateSpace(
    Normal(MU, SPREAD),
    lambda x: Normal(MU + RHO * (x - MU), SIGMA),
    lambda x: Normal(0, np.exp(x / 2)),
)


def returns(length):
    rng, x, ys = np.random.default_rng(0), MU, []
    for _ in range(length):
        x = MU + RHO * (x - MU) + SIGMA * rng.normal()
        ys.append(math.exp(x / 2) * rng.normal())
    return np.array(ys)


@pytest.mark.parametrize("count", [10**4, 10**6])
@pytest.mark.parametrize("method", ["systematic", "stratified", "multinomial", "residual"])
def test_resampling(race, report, method, count):
    rng, calls = np.random.default_rng(0), 10**6 // count
    weights = np.exp(rng.normal(size=count))
    weights /= weights.sum()
    peer = getattr(resampling, method)

    def repeated(function):
        def run(seed):
            for _ in range(calls):
                indices = function()
            return indices

        return run

    def work(indices):
        assert len(indices) == count
        assert weights[indices].mean() == pytest.approx(weights @ weights, rel=0.1)
        return calls * count

    ours = repeated(lambda: fm.resample(weights, method, rng=rng))
    timing = race(ours, {"particles": repeated(lambda: peer(weights))}, work)
    theirs = timing.peers["particles"]
    detail = f"{timing.ours * 1e9:.1f} against {theirs * 1e9:.1f} ns a particle"
    goal = 4 if method == "systematic" else 2.5
    report(f"{method} resampling of {count:,}: particles", theirs / timing.ours, goal, detail)


@numba.njit(fastmath=True)
def numba_filter(ys, count, threshold, rng):
    """The log likelihood, with the means and variances that fastmc also gives."""
    x, spare = MU + SPREAD * rng.standard_normal(count), np.empty(count)
    logs, weights, moments = np.zeros(count), np.empty(count), np.empty((len(ys), 2))
    log_likelihood, before = 0.0, math.log(count)
    for t, y in enumerate(ys):
        top = -1e300
        for i in range(count):
            if t:
                x[i] = MU + RHO * (x[i] - MU) + SIGMA * rng.standard_normal()
            logs[i] -= 0.5 * (math.log(2 * math.pi) + x[i] + y * y * math.exp(-x[i]))
            top = max(top, logs[i])
        total = squares = first = second = 0.0
        for i in range(count):
            w = weights[i] = math.exp(logs[i] - top)
            total, squares = total + w, squares + w * w
            first, second = first + w * x[i], second + w * x[i] * x[i]
        moments[t] = first / total, second / total - (first / total) ** 2
        log_likelihood += top + math.log(total) - before
        before = top + math.log(total)
        if total * total / squares < threshold * count:
            parent, running, offset = 0, weights[0], rng.random()
            for i in range(count):
                while running < (i + offset) * total / count and parent < count - 1:
                    parent += 1
                    running += weights[parent]
                spare[i], logs[i] = x[parent], 0.0
            x, spare, before = spare, x, math.log(count)
    return log_likelihood, moments


@pytest.mark.parametrize(("threshold", "when"), [(0.5, "adaptive"), (1.0, "always")])
def test_stochastic_volatility(race, report, threshold, when):
    ys, count = returns(500), 10_000
    expected = fm.particle_filter(MODEL, ys, count, rng=99).log_likelihood

    def ours(seed):
        out = fm.particle_filter(MODEL, ys, count, ess_threshold=threshold, threads=2, rng=seed)
        return out.log_likelihood

    def with_particles(seed):
        model = state_space_models.StochVol(mu=MU, rho=RHO, sigma=SIGMA)
        bootstrap = state_space_models.Bootstrap(ssm=model, data=ys)
        run = particles.SMC(fk=bootstrap, N=count, ESSrmin=threshold, collect="off")
        run.run()
        return run.logLt

    def with_numba(seed):
        return numba_filter(ys, count, threshold, np.random.Generator(np.random.SFC64(seed)))[0]

    def work(log_likelihood):
        assert log_likelihood == pytest.approx(expected, abs=1)
        return len(ys) * count

    timing = race(ours, {"particles": with_particles, "numba": with_numba}, work)
    for name, goal in (("particles", 8), ("numba", 2.5)):
        theirs = timing.peers[name]
        detail = (
            f"{timing.ours * 1e9:.1f} (2 threads) against {theirs * 1e9:.1f} ns a particle step"
        )
        report(f"volatility filter, {when} resampling: {name}", theirs / timing.ours, goal, detail)


def test_cost_from_ten_thousand_to_ten_million_particles(report):
    costs = {count: [] for count in (10**4, 10**5, 10**6, 10**7)}
    for seed in range(5):
        for count, seconds in costs.items():
            ys = returns(max(6, 10**7 // count))
            start = time.perf_counter()
            out = fm.particle_filter(MODEL, ys, count, ess_threshold=1, threads=2, rng=seed)
            seconds.append((time.perf_counter() - start) / (count * len(ys)))
            assert np.median(out.ess) > count / 2
    medians = [np.median(seconds) * 1e9 for seconds in costs.values()]
    detail = ", ".join(f"{cost:.1f}" for cost in medians) + " ns a particle step"
    report(
        "filter cost, 10^4 to 10^7 particles: least / most",
        min(medians) / max(medians),
        0.5,
        detail,
    )
