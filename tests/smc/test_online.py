import pickle

import numpy as np
import pytest
from filters import PLANE, autoregression, scalar_model
from reference import assert_close
from scipy import stats

import fastmc as fm
from fastmc.dist import Normal, Uniform
from fastmc.smc import ParticleFilter


@pytest.mark.parametrize("stop", [0, 3])
def test_it_pickles_and_gives_the_numbers_of_the_whole_series(stop):
    ys = PLANE.simulate(8)
    ys[5] = ys[6, 0] = np.nan
    whole = fm.particle_filter(PLANE.model(), ys, 2500, rng=1)
    online = ParticleFilter(PLANE.model(), 2500, rng=1)
    for t, y in enumerate(ys):
        if t == stop:
            online = pickle.loads(pickle.dumps(online))
        online.update(None if t == 5 else y)
        assert np.array_equal([online.mean, online.var], [whole.mean[t], whole.var[t]])
        assert (online.ess, online.resampled) == (whole.ess[t], whole.resampled[t])
    assert (online.log_likelihood, online.steps, online.mode) == (whole.log_likelihood, 8, "traced")
    np.testing.assert_allclose(np.exp(online.log_weights) @ online.particles, online.mean)


def stay(x):
    return Normal(x, 1)


def test_a_model_in_python_pickles_by_its_functions():
    online = ParticleFilter(fm.StateSpace(Normal(), stay, stay, mode="python"), 20, rng=1).update(1)
    assert pickle.loads(pickle.dumps(online)).update(0).mean == online.update(0).mean


def test_expect():
    online = ParticleFilter(scalar_model(), 10_000, rng=1).update(1.0)
    estimate = online.expect(lambda x: x > 0)
    assert_close(estimate.value, stats.norm.cdf(0.5**0.5), 0.005)
    assert 0.002 < estimate.stderr < 0.01


def test_a_failed_step_changes_nothing():
    model = fm.StateSpace(Uniform(0, 1), stay, lambda x: Uniform(x - 1, x + 1))
    online, twin = (ParticleFilter(model, 3000, ess_threshold=1, rng=1).update(0.5) for _ in "ab")
    with pytest.raises(ValueError, match="weight zero at step 1"):
        online.update(100)
    with pytest.raises(ValueError, match="observation must have shape"):
        online.update([1, 2])
    with pytest.raises(ValueError, match="inputs must be None"):
        online.update(1, 2)
    assert (online.update(1).mean, online.log_likelihood) == (
        twin.update(1).mean,
        twin.log_likelihood,
    )


def test_variables_that_change_between_updates_are_seen():
    push = 0.0
    online = ParticleFilter(fm.StateSpace(0.0, lambda x: x + push, stay), 8).update(0).update(0)
    push = 5.0
    assert (online.update(5).mean, online.mode) == (5, "traced")


def test_inputs_that_begin_as_integers():
    online = ParticleFilter(fm.StateSpace(0.0, lambda x, push: x + push, stay), 8)
    assert [online.update(0, push).mean for push in (0, 1, 0.5)] == [0, 1, 1.5]


def test_before_the_first_update():
    online = ParticleFilter(scalar_model(), rng=1)
    assert (online.steps, online.log_likelihood) == (0, 0)
    with pytest.raises(ValueError, match="call update first"):
        _ = online.mean
    exact = autoregression().exact(np.array([np.nan, 1]))
    assert_close(online.update(None).update(1).mean, exact.mean[1], 0.03)
