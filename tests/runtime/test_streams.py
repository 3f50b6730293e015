import pickle

import numpy as np
import pytest
from reference import assert_close
from scipy import stats

from fastmc._runtime.core import Stream, draw_key

MASK = 2**64 - 1


def xoshiro256_plus_plus(state):
    """The generator as Blackman and Vigna (2021) define it."""

    def rotate(x, k):
        return (x << k | x >> 64 - k) & MASK

    a, b, c, d = state
    while True:
        yield rotate(a + d & MASK, 23) + a & MASK
        shifted = b << 17 & MASK
        c, d = c ^ a, d ^ b
        a, b = a ^ d, b ^ c
        c, d = c ^ shifted, rotate(d, 45)


def test_bits_are_eight_interleaved_xoshiro_generators():
    known = xoshiro256_plus_plus((1, 2, 3, 4))
    assert [next(known), next(known)] == [41943041, 58720359]
    stream = Stream(draw_key(1), 5)
    states = np.frombuffer(stream.__reduce__()[2][:256], np.uint64).reshape(4, 8).T.tolist()
    generators = [xoshiro256_plus_plus(state) for state in states]
    assert stream.bits(800).tolist() == [next(g) for _ in range(100) for g in generators]


@pytest.mark.parametrize(
    ("name", "law"),
    [("uniform", stats.uniform), ("normal", stats.norm), ("exponential", stats.expon)],
)
def test_draws_follow_their_law_and_are_uncorrelated(name, law):
    levels = law.cdf(getattr(Stream(draw_key(2)), name)(400_001))
    edges = np.r_[0, 1e-4, 1e-3, np.linspace(0.01, 0.99, 50), 1 - 1e-3, 1 - 1e-4, 1]
    counts = np.histogram(levels, edges)[0]
    assert stats.chisquare(counts, np.diff(edges) * levels.size).pvalue > 1e-5
    for values in (levels, np.abs(levels - 0.5)):
        for lag in (1, 2, 4, 8, 16):
            assert_close(np.corrcoef(values[lag:], values[:-lag])[0, 1], 0, levels.size**-0.5)


def test_normal_draws_fill_the_wedges_and_the_tail_of_the_ziggurat():
    stream, edges = Stream(draw_key(4)), np.r_[0:4:0.01, 4:5:0.1, np.inf]
    counts = sum(np.histogram(np.abs(stream.normal(10**6)), edges)[0] for _ in range(20))
    assert stats.chisquare(counts, np.diff(stats.halfnorm.cdf(edges)) * 2e7).pvalue > 1e-5
    beyond = 2e7 * stats.halfnorm.sf(4.1)
    assert_close(counts[edges[:-1] > 4.05].sum(), beyond, beyond**0.5)


def test_streams_of_neighbouring_seeds_and_indices_share_nothing():
    bits = [Stream(draw_key(seed), index).bits(64) for seed in range(20) for index in range(20)]
    assert np.unique(bits).size == 400 * 64


def test_a_pickled_stream_goes_on():
    stream = Stream(draw_key(3))
    stream.normal(13)
    assert np.array_equal(pickle.loads(pickle.dumps(stream)).normal(50), stream.normal(50))
