import re
import warnings

import numpy as np
import posteriors
import pytest
from reference import assert_close, assert_mean

import fastmc as fm


@pytest.mark.parametrize("name", posteriors.MODELS)
def test_default_settings_reproduce_the_reference(name):
    posterior = posteriors.load(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"[^\n]*\n- \d trajectories diverged[^\n]*$")
        run = fm.sample(posterior.log_prob, posterior.init, rng=1)
    assert run.mode == "traced"
    values = posterior.derived(run)
    for label, expected in posteriors.load_reference(name).items():
        key, index = re.fullmatch(r"(\w+)(?:\[(\d+)\])?", label).groups()
        draws = values[key][..., int(index) - 1] if index else values[key]
        count = expected["n_draws"]
        assert_mean(draws, expected["mean"], expected["sd"] / np.sqrt(count))
        squares = (draws - expected["mean"]) ** 2
        assert_mean(squares, expected["sd"] ** 2, squares.std() / np.sqrt(count))
        for level, quantile in ((0.05, "q05"), (0.5, "q50"), (0.95, "q95")):
            below = draws < expected[quantile]
            sizes = np.array([fm.diagnostics.ess(below, "mean"), count])
            assert_close(below.mean(), level, np.sqrt(level * (1 - level) * np.sum(1 / sizes)))
