"""How the cost of NUTS grows at ten times the dimension, the data and the chains."""

import numpy as np
import pytest

import fastmc as fm


def normal(size, chains=4):
    scales = np.geomspace(0.1, 10, size)

    def log_prob(x):
        return -0.5 * np.sum((x / scales) ** 2)

    return log_prob, np.zeros(size), chains


def regression(family, rows, size=25, chains=4):
    rng = np.random.default_rng(0)
    design, truth = rng.normal(size=(rows, size)), rng.normal(size=size) / np.sqrt(size)
    outcome = design @ truth + getattr(rng, family)(size=rows)

    def log_prob(weights):
        mean, prior = design @ weights, -0.5 * weights @ weights
        if family == "normal":
            return prior - 0.5 * np.sum((outcome - mean) ** 2)
        return prior - np.sum(np.logaddexp(0, -np.sign(outcome) * mean))

    return log_prob, truth, chains


CASES = {
    "dimension, normal from 100": lambda times: normal(100 * times),
    "dimension, logistic from 10": lambda times: regression("logistic", 2000, 10 * times),
    "data, linear from 1000 rows": lambda times: regression("normal", 1000 * times),
    "data, logistic from 1000 rows": lambda times: regression("logistic", 1000 * times),
    "chains, logistic from 4": lambda times: regression("logistic", 1000, chains=4 * times),
}


@pytest.mark.parametrize("name", CASES)
def test_ten_times(race, report, name):
    steps = {}

    def sampling(times):
        log_prob, truth, chains = CASES[name](times)
        return lambda seed: (times, truth, fm.sample(log_prob, 0 * truth, chains=chains, rng=seed))

    def check(result):
        times, truth, run = result
        assert np.all(np.abs(run.draws.mean((0, 1)) - truth) < 5 * run.draws.std((0, 1)))
        steps[times] = run.stats["n_steps"].mean()
        return 1

    timing = race(sampling(1), {"large": sampling(10)}, check)
    large = timing.peers["large"]
    detail = f"{timing.ours:.3f} to {large:.3f} s; {steps[1]:.1f} to {steps[10]:.1f} steps a draw"
    report(f"time at ten times the {name}", large / timing.ours, None, detail)
