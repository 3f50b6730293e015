import numpy as np
import pytest
from filterpy import monte_carlo

from fastmc.compat import filterpy


@pytest.mark.parametrize("count", [1000, 100_000])
@pytest.mark.parametrize("name", filterpy.__all__)
def test_resampling(race, report, name, count):
    weights = np.random.default_rng(0).dirichlet(np.ones(count))
    calls = 200_000 // count

    def repeated(module, times):
        def run(seed):
            for _ in range(times):
                indices = getattr(module, name)(weights)
            return indices, times

        return run

    def work(result):
        indices, times = result
        assert len(indices) == count > indices.max()
        return count * times

    timing = race(repeated(filterpy, 10 * calls), {"": repeated(monte_carlo, calls)}, work)
    detail = f"{timing.ours * 1e9:.1f} ns a particle; filterpy {timing.peers[''] * 1e9:.0f}"
    goal = 100 if name == "systematic_resample" and count > 1000 else None
    report(f"{name}, {count} weights", timing.peers[""] / timing.ours, goal, detail)
