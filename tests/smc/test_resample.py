import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close
from scipy import stats

import fastmc as fm

METHODS = ["systematic", "stratified", "multinomial", "residual"]
each_method = pytest.mark.parametrize("method", METHODS)


def counts_of(weights, method, size=None, repeats=1, **options):
    rng = np.random.default_rng(1)
    draws = (fm.resample(weights, method, size, rng=rng, **options) for _ in range(repeats))
    return np.array([np.bincount(indices, minlength=len(weights)) for indices in draws])


@each_method
def test_mean_counts_of_four_weights(method):
    counts = counts_of([0.1, 0.2, 0.3, 0.4], method, repeats=1000)
    assert_close(counts.mean(0), [0.4, 0.8, 1.2, 1.6], stats.sem(counts))


@each_method
@pytest.mark.parametrize("size", [700, 2500, 40_000])
def test_counts_are_unbiased_across_blocks(method, size):
    weights = np.random.default_rng(0).uniform(0.5, 2, 2500) * np.linspace(1, 3, 2500)
    expected = size * weights / weights.sum()
    errors = (counts_of(weights, method, size, 200).mean(0) - expected) / np.sqrt(expected / 200)
    assert np.abs(errors).max() < 6
    if method == "multinomial":
        assert_close(np.mean(errors**2), 1, np.sqrt(2 / 2500))


def test_multinomial_counts_of_a_stretch_are_binomial():
    totals = counts_of(np.ones(3000), "multinomial", repeats=1000)[:, 500:1700].sum(1)
    assert_close(totals.var(), 3000 * 0.4 * 0.6, 720 * np.sqrt(2 / 1000))


def test_strata_are_independent():
    picks = fm.resample(np.ones(20_000), "stratified", 10_000, rng=1) - 2 * np.arange(10_000)
    assert set(picks) == {0, 1}
    assert_close([picks.mean(), np.mean(picks[1:] == picks[:-1])], 0.5, 0.005)


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    count=st.sampled_from([1, 2, 7, 8, 9, 100, 1023, 1024, 1025, 3100]),
    size=st.sampled_from([0, 1, 5, 1024, 1500, 9000]),
    spread=st.sampled_from([0, 1, 5, 100]),
    zeros=st.sampled_from([0, 0.5, 0.999]),
    scale=st.sampled_from([1, 1e-310, 1e-170, 1e308]),
    log=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_properties(count, size, spread, zeros, scale, log, seed):
    rng = np.random.default_rng(seed)
    weights = np.exp(-spread * rng.exponential(size=count)) * (rng.random(count) >= zeros)
    weights[rng.integers(count)] = 1
    weights *= scale
    expected = size * (weights / scale) / np.sum(weights / scale)
    with np.errstate(divide="ignore"):
        given_weights = np.log(weights) if log else weights
    for method in METHODS:
        indices = fm.resample(given_weights, method, size, log, rng=seed)
        counts = np.bincount(indices, minlength=count)
        assert (indices.dtype, len(indices), len(counts)) == (np.int64, size, count)
        assert np.all(np.diff(indices) >= 0)
        assert np.all(weights[indices] > 0)
        if method in ("systematic", "stratified"):
            assert np.abs(counts - expected).max() < (1 if method == "systematic" else 2) + 1e-6
        if method == "residual":
            assert np.all(counts >= np.floor(expected - 1e-6))


@pytest.mark.parametrize("method", ["systematic", "stratified", "residual"])
@pytest.mark.parametrize("weights", [np.ones(4), [0.1] * 10, np.full(10**5, 1e-5, np.float32)])
def test_equal_weights_keep_every_particle(method, weights):
    assert np.array_equal(fm.resample(weights, method, rng=1), np.arange(len(weights)))


@each_method
def test_trailing_zeros_and_a_short_sum(method):
    assert set(fm.resample([0.3, 0.3, 0.3] + [0] * 3000, method, rng=1)) == {0, 1, 2}


def test_log_weights_that_would_underflow():
    assert np.array_equal(counts_of(np.log([1, 3]) - 1e4, "systematic", 8, log=True), [[2, 6]])


def test_any_array_like_gives_the_same_and_is_left_alone():
    weights = np.arange(20.0)
    weights.flags.writeable = False
    expected = fm.resample(weights[::2].copy(), rng=3)
    for form in (weights[::2], list(range(0, 20, 2)), weights[::2].astype(np.float32)):
        assert np.array_equal(fm.resample(form, rng=3), expected)


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([1, np.nan], {}, r"weights\[1\] is nan"),
        ([1] * 2000 + [-1e-9], {}, r"weights\[2000\] is -1e-09"),
        ([np.inf, 1], {}, r"weights\[0\] is inf"),
        ([0, 0, np.nan], {"log": True}, r"weights\[2\] is nan"),
        ([0, np.inf], {"log": True}, r"weights\[1\] is inf"),
        ([0, 0], {}, "all be zero"),
        ([-np.inf], {"log": True}, "all be -inf"),
        ([], {}, "empty"),
        ([[1, 2]], {}, "vector"),
        ([1], {"method": "best"}, "'best'"),
        ([1], {"size": -1}, "size"),
        ([1], {"size": 10**15}, "memory"),
    ],
)
def test_bad_input(weights, options, message):
    with pytest.raises(ValueError, match=message):
        fm.resample(weights, **options)
