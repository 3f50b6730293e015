"""What combining kernels costs, and the ensemble against emcee."""

import emcee
import line_fit
import numpy as np
import pytest

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")


def test_ensemble(race, report):
    def ours(seed):
        run = fm.sample(
            lambda theta: line_fit.log_prob(theta, *line_fit.DATA),
            line_fit.START[0],
            kernel=fm.Ensemble(moves="stretch"),
            starts=line_fit.START,
            warmup=0,
            draws=5000,
            rng=seed,
        )
        return run.draws.swapaxes(0, 1)

    def peer(seed):
        np.random.seed(seed)  # noqa: NPY002
        sampler = emcee.EnsembleSampler(line_fit.WALKERS, 3, line_fit.log_prob, args=line_fit.DATA)
        sampler.run_mcmc(line_fit.START, 200)
        return sampler.get_chain()

    timing = race(ours, {"emcee": peer}, line_fit.walker_steps)
    theirs = timing.peers["emcee"]
    detail = f"{1e9 * timing.ours:.0f} ns a walker step; emcee {1e9 * theirs:.0f}"
    report("Ensemble, line fit: emcee", theirs / timing.ours, 100, detail)


def normal(x):
    """As cheap as a density gets, so that it hides no overhead."""
    return -0.5 * x @ x


def line(theta):
    return line_fit.log_prob(theta, *line_fit.DATA)


# The density, its mean, the parts, and the steps that each takes.
CASES = {
    "line fit, RandomWalk + Independence": (
        line,
        line_fit.MEAN,
        [fm.RandomWalk(0.05), fm.Independence(fm.dist.Normal(line_fit.MEAN, [0.1, 0.5, 0.2]))],
        200_000,
    ),
    "10-d normal, RandomWalk + Independence": (
        normal,
        np.zeros(10),
        [fm.RandomWalk(0.7), fm.Independence(fm.dist.Normal(0, 1.2))],
        400_000,
    ),
    "10-d normal, NUTS + Slice": (normal, np.zeros(10), [fm.NUTS(), fm.Slice()], 20_000),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("combine", [fm.Cycle, fm.Mixture])
def test_combination(race, report, combine, name):
    """Times `extend`, which leaves out the set-up that the parts would each pay for."""
    log_prob, mean, parts, steps = CASES[name]

    def prepared(kernel, steps):
        run = fm.sample(log_prob, mean, kernel=kernel, draws=1, thin=steps // 400, chains=1, rng=1)
        return lambda: run.extend(400).draws[0]

    def check(chains):
        for draws in chains:
            assert np.all(np.abs(draws.mean(0) - mean) < 0.3 * draws.std(0))
        return steps

    whole = prepared(combine(parts), steps if combine is fm.Cycle else len(parts) * steps)
    each = [prepared(part, steps) for part in parts]
    timing = race(
        lambda seed: [whole()], {"parts": lambda seed: [run() for run in each]}, check, 41
    )
    apart = timing.peers["parts"]
    detail = f"{1e9 * timing.ours:.0f} ns for a step of each; apart {1e9 * apart:.0f}"
    report(f"{combine.__name__}, {name}", apart / timing.ours, round(1 / 1.2, 3), detail)
