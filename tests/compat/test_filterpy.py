import numpy as np
import pytest
from reference import assert_close

from fastmc.compat import filterpy

SCHEMES = pytest.mark.parametrize("scheme", [getattr(filterpy, name) for name in filterpy.__all__])
seed, random = np.random.seed, np.random.random


@pytest.fixture(autouse=True)
def global_state():
    state = np.random.get_state()  # noqa: NPY002
    seed(1)
    yield
    np.random.set_state(state)  # noqa: NPY002


@SCHEMES
def test_mean_counts_are_unbiased(scheme):
    counts = np.array([np.bincount(scheme([0.1, 0.2, 0.3, 0.4]), None, 4) for _ in range(4000)])
    assert_close(counts.mean(0), [0.4, 0.8, 1.2, 1.6], counts.std(0) / 4000**0.5)


@SCHEMES
def test_the_global_seed_and_the_dtypes(scheme):
    weights = np.random.default_rng(0).dirichlet(np.ones(500))
    first, second = scheme(weights=weights), scheme(weights)
    seed(1)
    assert np.array_equal(scheme(weights), first)
    assert not np.array_equal(second, first)
    assert first.dtype == (np.intp if scheme is filterpy.multinomial_resample else np.int32)


@pytest.mark.parametrize("count", [1, 7, 5000])
def test_systematic_indices_follow_from_one_global_draw(count):
    weights = np.random.default_rng(0).dirichlet(np.ones(count))
    offset, following = random(2)
    seed(1)
    expected = np.searchsorted(np.cumsum(weights), (offset + np.arange(count)) / count, "right")
    assert np.array_equal(filterpy.systematic_resample(weights), expected)
    assert random() == following


def test_multinomial_indices_come_in_random_order():
    indices = filterpy.multinomial_resample(np.ones(10_000))
    assert_close(np.corrcoef(indices, np.arange(10_000))[0, 1], 0, 0.01)


@SCHEMES
def test_awkward_and_bad_weights(scheme):
    assert scheme(np.full(10**5, 1e-5, np.float32)).max() < 10**5
    assert set(scheme(np.array([[0], [3], [0], [0]]))) == {1}
    for weights, message in [
        ([0.5, np.nan], r"weights\[1\] is nan"),
        ([0, 0], "all be zero"),
        ([], "empty"),
        (np.ones((2, 2)), "vector"),
    ]:
        with pytest.raises(ValueError, match=message):
            scheme(weights)
