"""The drop-in against emcee, on each of its paths. Slow contestants take fewer steps."""

import emcee
import line_fit
import numpy as np
import pytest

from fastmc.compat import emcee as drop_in

pytestmark = pytest.mark.filterwarnings("ignore")


def with_blob(theta, *data):
    return line_fit.log_prob(theta, *data), theta[0] + theta[1]


def at_once(sampler, steps):
    sampler.run_mcmc(line_fit.START, steps)


def by_generator(sampler, steps):
    for _ in sampler.sample(line_fit.START, iterations=steps):
        pass


def step_by_step(sampler, steps):
    for step in range(steps):
        sampler.run_mcmc(None if step else line_fit.START, 1)


PLAIN, PYTHON = {}, {"mode": "python"}
# The goal, our steps and emcee's, how to run, the arguments for both, and those for ours alone.
CASES = {
    "line fit": (75, 5000, 200, at_once, PLAIN, PLAIN),
    "line fit, not traced": (1.5, 200, 200, at_once, PLAIN, PYTHON),
    "blobs": (1, 5000, 40, at_once, {"log_prob_fn": with_blob}, PLAIN),
    "blobs, not traced": (1, 40, 40, at_once, {"log_prob_fn": with_blob}, PYTHON),
    "vectorize, not traced": (
        1,
        100,
        100,
        at_once,
        {"log_prob_fn": line_fit.log_probs, "vectorize": True},
        PYTHON,
    ),
    "sample() generator": (1, 1000, 40, by_generator, PLAIN, PLAIN),
    "one step a call": (1, 25, 25, step_by_step, PLAIN, PLAIN),
    "20 steps, traced": (1, 20, 20, at_once, PLAIN, PLAIN),
    "emcee's loop (the same code)": (
        None,
        10,
        10,
        at_once,
        {"moves": emcee.moves.WalkMove()},
        PLAIN,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_drop_in(race, report, name):
    goal, our_steps, their_steps, run, shared, own = CASES[name]

    def contestant(package, steps, **settings):
        def function(seed):
            np.random.seed(seed)  # noqa: NPY002
            arguments = {"log_prob_fn": line_fit.log_prob, "args": line_fit.DATA} | settings
            sampler = package.EnsembleSampler(line_fit.WALKERS, 3, **arguments)
            run(sampler, steps)
            return sampler.get_chain()

        return function

    ours, peer = (
        contestant(drop_in, our_steps, **shared, **own),
        contestant(emcee, their_steps, **shared),
    )
    timing = race(ours, {"emcee": peer}, line_fit.walker_steps)
    theirs = timing.peers["emcee"]
    detail = f"{1e6 * timing.ours:.3g} µs a walker step; emcee {1e6 * theirs:.3g}"
    report(f"emcee drop-in, {name}", theirs / timing.ours, goal, detail)
