"""The dwave drop-in against dwave-samplers: whole calls with the same arguments."""

import numpy as np
import pytest

dimod = pytest.importorskip("dimod")
samplers = pytest.importorskip("dwave.samplers")
from fastmc.compat import dwave  # noqa: E402

READS = 32


def graph(size, degree, draw, vartype="SPIN"):
    rng = np.random.default_rng(0)
    ends = np.unique(np.sort(rng.integers(size, size=(size * degree // 2, 2))), axis=0)
    ends = ends[ends[:, 0] != ends[:, 1]]
    quadratic = (*ends.T, draw(rng, len(ends)))
    return dimod.BQM.from_numpy_vectors(np.zeros(size), quadratic, 0, vartype)


MODELS = {
    "max-cut, 800 nodes of degree 12": lambda: graph(800, 12, lambda rng, n: np.ones(n)),
    "+-1 spin glass, 2000 of degree 6": lambda: graph(
        2000, 6, lambda rng, n: rng.choice([-1, 1], n)
    ),
    "normal spin glass, 1000 of degree 6": lambda: graph(
        1000, 6, lambda rng, n: rng.normal(size=n)
    ),
    "QUBO, 200 of degree 40": lambda: graph(200, 40, lambda rng, n: rng.normal(size=n), "BINARY"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("threads", [1, 2])
def test_annealing(race, report, name, threads):
    bqm, energies = MODELS[name](), {"ours": [], "theirs": []}

    def reads(who, sampler, **options):
        return lambda seed: (who, sampler.sample(bqm, num_reads=READS, seed=seed, **options))

    def note(result):
        energies[result[0]].extend(result[1].record.energy)
        return 1

    ours = reads("ours", dwave.SimulatedAnnealingSampler(), threads=threads)
    timing = race(ours, {"dwave": reads("theirs", samplers.SimulatedAnnealingSampler())}, note)
    means = {who: np.mean(values) for who, values in energies.items()}
    error = np.hypot(*(np.std(values) / len(values) ** 0.5 for values in energies.values()))
    assert means["ours"] < means["theirs"] + 3 * error
    detail = f"mean energy {means['ours']:.1f} against {means['theirs']:.1f}"
    report(f"dwave, threads={threads}: {name}", timing.peers["dwave"] / timing.ours, 4, detail)
