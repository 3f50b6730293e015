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
        sampler.run_mcmc(line_fit.START, 500)
        return sampler.get_chain()

    timing = race(ours, {"emcee": peer}, line_fit.walker_steps)
    theirs = timing.peers["emcee"]
    detail = f"{1e9 * timing.ours:.0f} ns a walker step; emcee {1e9 * theirs:.0f}"
    report("Ensemble, line fit: emcee", theirs / timing.ours, 100, detail)


# The parts, and the steps that each takes.
PARTS = {
    "random walk, independence": (
        [fm.RandomWalk(0.7), fm.Independence(fm.dist.Normal(0, 1.2))],
        1_000_000,
    ),
    "NUTS, slice": ([fm.NUTS(), fm.Slice()], 40_000),
}


@pytest.mark.parametrize("name", PARTS)
@pytest.mark.parametrize("combine", [fm.Cycle, fm.Mixture])
def test_combination(race, report, combine, name):
    """On a 10-d normal, which is as cheap as a density gets and so hides no overhead."""
    parts, steps = PARTS[name]

    def run(kernel, steps, seed):
        draws = fm.sample(
            lambda x: -0.5 * x @ x,
            np.zeros(10),
            kernel=kernel,
            draws=500,
            thin=steps // 500,
            chains=1,
            rng=seed,
        ).draws
        assert abs(draws.std() - 1) < 0.05

    whole = steps if combine is fm.Cycle else len(parts) * steps
    timing = race(
        lambda seed: run(combine(parts), whole, seed),
        {"parts": lambda seed: [run(part, steps, seed) for part in parts]},
        rounds=7,
    )
    apart = timing.peers["parts"]
    detail = (
        f"{1e9 * timing.ours / steps:.0f} ns for a step of each; apart {1e9 * apart / steps:.0f}"
    )
    report(
        f"{combine.__name__} of {name}: its parts", apart / timing.ours, round(1 / 1.2, 3), detail
    )
