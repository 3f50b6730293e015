"""A warning names the likely cause, and no other."""

import numpy as np
import pytest

import fastmc as fm


def normal(x):
    return -0.5 * np.sum(x**2)


def funnel(x, log_sd):
    return normal(log_sd / 1.5) + normal(x * np.exp(-log_sd)) - x.size * log_sd


FUNNEL = {"x": np.zeros(9), "log_sd": 0.0}


@pytest.mark.parametrize(
    ("log_prob", "init", "options", "cause"),
    [
        (
            lambda a, b: normal(a) + normal(b) - 20.0 * (b > 0.3),
            {"a": 0.0, "b": 0.0},
            {"kernel": fm.NUTS(max_depth=5)},
            r"jump along b, .*fm\.Slice",
        ),
        (
            funnel,
            FUNNEL,
            {"kernel": fm.NUTS(max_halvings=0)},
            "neck where log_sd is small.*non-centred",
        ),
        (
            funnel,
            FUNNEL,
            # The trajectories are short, so that a draw lies near where its trajectory diverged.
            {"kernel": fm.NUTS(step_size=0.25, metric="unit", max_depth=3), "draws": 40_000},
            "neck where log_sd is small, and the divergences lie there",
        ),
        (
            lambda a, b: normal(a) + np.logaddexp(normal(b - 20), normal(b + 20)),
            {"a": 0.0, "b": 0.0},
            {"starts": {"a": [0] * 4, "b": [20, 20, -20, -20]}},
            "separate modes: b stays near -.*Tempering",
        ),
        (lambda x: normal(x - 1000), 0.0, {"kernel": fm.RandomWalk(0.5)}, "start was far"),
    ],
    ids=["jump", "funnel", "divergences", "modes", "far start"],
)
def test_the_cause_is_named(log_prob, init, options, cause):
    with pytest.warns(fm.ConvergenceWarning, match=f"likely cause: .*{cause}") as caught:
        fm.sample(log_prob, init, rng=1, **options)
    assert "is the density proper?" not in str(caught[0].message)


@pytest.mark.parametrize("kernel", [None, fm.RandomWalk(), fm.RandomWalk(0.05)], ids=repr)
def test_a_run_that_is_merely_short_has_no_cause(kernel):
    with pytest.warns(fm.ConvergenceWarning) as caught:
        fm.sample(normal, np.zeros(3), kernel=kernel, draws=50, rng=1)
    assert "likely cause" not in str(caught[0].message)


@pytest.mark.parametrize("mode", ["traced", "python"])
def test_nan_in_the_data_is_named(mode):
    y = np.array([0.3, np.nan, 1.1])
    with pytest.raises(ValueError, match="NaN in the data"):
        fm.sample(fm.Target(lambda mu: normal(y - mu), 0.0, mode=mode), rng=1)
