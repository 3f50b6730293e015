import numpy as np
import pytest
from filters import PLANE, assert_exact, assert_runs_agree, enumerate_regimes

import fastmc as fm

FAULTY = {
    "initial_regime": [0.9, 0.1],
    "switching": [[0.85, 0.15], [0.2, 0.8]],
    "initial_mean": np.zeros(2),
    "initial_cov": np.eye(2),
    "transition": np.array([PLANE.move, 0.5 * np.eye(2)]),
    "transition_cov": np.array([PLANE.move_cov, np.diag([0.5, 0])]),
    "transition_offset": np.array([[0, 0], [1, -0.5]]),
    "observation": PLANE.look,
    "observation_cov": np.array([PLANE.look_cov, 2 * np.eye(3)]),
}


@pytest.fixture(scope="module")
def case():
    ys = PLANE.simulate(10)
    ys[5:] += [1.5, 0, 2]
    ys[2] = ys[7, 1] = np.nan
    return ys, *enumerate_regimes(ys, *FAULTY.values())


@pytest.mark.parametrize("proposal", [None, "bootstrap"])
def test_ten_steps_against_all_1024_sequences(case, proposal):
    ys, exact, chances = case
    model = fm.smc.SwitchingLinear(**FAULTY)
    results = fm.particle_filter(model, ys, 2000, proposal=proposal, runs=16, rng=1)
    assert results[0].mode == "traced"
    assert_exact(results, exact)
    assert_runs_agree([out.regimes.value for out in results], chances)


def test_one_regime_is_a_kalman_filter():
    ys, inputs, control = PLANE.simulate(30), np.arange(30) % 3, np.array([[0.1], [-0.2]])
    names = ["transition", "transition_cov", "observation", "observation_cov"]
    model = fm.smc.SwitchingLinear(
        initial_regime=[1],
        switching=[[1]],
        initial_mean=[0, 0],
        initial_cov=1,
        **dict(zip(names, PLANE, strict=True)),
        control=control,
    )
    out = fm.particle_filter(model, ys, 1, inputs=inputs)
    exact = PLANE.exact(ys, inputs[:, None] * control.T)
    assert out.log_likelihood == pytest.approx(exact.log_likelihood)
    np.testing.assert_allclose([out.mean, out.var], [exact.mean, exact.var], 1e-9)


def test_covariances_stay_symmetric_and_positive():
    model = fm.smc.SwitchingLinear(
        initial_regime=[0.5, 0.5],
        switching=[[0.9, 0.1], [0.1, 0.9]],
        initial_mean=[0, 0],
        initial_cov=1e6,
        transition=[[1, 1], [0, 1]],
        transition_cov=[1e-14, 1e-12],
        observation=[[1, 1e-3]],
        observation_cov=1e-8,
    )
    out = fm.particle_filter(model, np.arange(5000.0), 8, history=True, rng=1)
    covs = out.particles["cov"]
    assert np.array_equal(covs, covs.mT)
    assert np.linalg.eigvalsh(covs).min() > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"switching": [[0.5, 0.4], [0.5, 0.5]]}, r"sum\(switching\)\[0\] is 0.9"),
        ({"initial_regime": [1.5, -0.5]}, "non-negative"),
        ({"transition": np.eye(3)}, "transition must have shape"),
        ({"transition_cov": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"observation_cov": 0}, "positive definite"),
        ({"initial_mean": [0, np.nan]}, "finite"),
        ({"control": np.ones((2, 1))}, "control takes 1 inputs"),
        ({"observation": np.eye(2), "observation_cov": 1}, "2 columns"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fm.particle_filter(fm.smc.SwitchingLinear(**FAULTY | change), np.zeros((3, 3)))
