"""Functions that are composed of simpler ones agree with NumPy."""

import math

import numpy as np
import pytest
from tracing import assert_array_traces

import fastmc as fm

X, Y = np.linspace(0, 2, 12), np.random.default_rng(0).normal(size=12)
A = np.random.default_rng(1).normal(size=(3, 3))


@pytest.mark.parametrize(
    "function",
    [
        lambda p: np.piecewise(X, [p[1] - 0.09 > X], [lambda t: t - t.mean(), np.cumsum]),
        lambda p: np.piecewise(X, [X < 1], [lambda t: t * p[0], lambda t: p[1]]),
        lambda p: np.piecewise(p[0], [p[0] < 0, p[0] > 0], [1.0, lambda t, k: t * k], 3),
        lambda p: np.apply_along_axis(lambda row: row @ p, 1, A),
        lambda p: np.apply_along_axis(lambda column: np.outer(column, [1, 2]), 0, A * p),
        lambda p: (np.r_[A * p, A], np.r_[0:3, p, 1], np.c_[p, A], np.c_[A[None] * p, A[None]]),
        lambda p: np.linalg.matrix_power(np.stack([A * p, A]), 0) * p[0],
        lambda p: (
            np.linalg.solve(np.stack([A * p, A]), np.ones((2, 3, 1))),
            np.linalg.solve(np.stack([A * p, A]), p),
        ),
        lambda p: (
            np.logspace(p[0], p[1], 5, base=2),
            np.geomspace(-p[0], -p[2], 4),
            np.linspace(*p[:2], 5, retstep=True),
        ),
        lambda p: (
            np.cov(X * p[0], Y + X * p[1]),
            np.cov(A * p, rowvar=False, ddof=0),
            np.corrcoef(X * p[0], Y + X * p[1]),
        ),
        lambda p: (np.percentile(Y * p[0] + X, 30), np.quantile(A * p, [0.1, 1], axis=1)),
        lambda p: np.median(np.cos(np.arange(150)) * p[0]),
        lambda p: (
            np.nanmedian(np.where(Y > 1, np.nan, Y * p[0])),
            np.median((Y * p[0])[p[1] - 0.09 < X]),
        ),
        lambda p: np.sort((Y * p[0])[p[1] - 0.09 < X])[1],
        lambda p: (
            np.argsort(Y * p[0]),
            np.argsort(np.maximum(Y * p[0], 0), kind="stable"),
            np.argsort(A * p, 0),
        ),
        lambda p: (np.maximum.accumulate(Y * p[0] + X), np.logaddexp.accumulate(A * p, axis=1)),
        lambda p: (np.add.reduceat(Y * p[0], [0, 3, 7, 5]), np.add.reduceat(A * p, [0, 2], axis=1)),
        lambda p: np.histogram(X, 4, (0, 1.5), density=True, weights=np.exp(Y * p[0])),
        lambda p: (np.ediff1d(p, to_begin=p[0]), np.vander(p, 4), np.polyder(p), np.polyint(p, 2)),
        lambda p: np.interp(X * p[2] * 3, X, Y, period=2.5),
        lambda p: (
            np.choose([0, 1, 0], [p, p * 2]),
            np.extract([1, 0, 1], p),
            np.resize(p, 5),
            np.rollaxis(A * p, 1),
        ),
        lambda p: (
            np.poly1d(p).deriv()(X),
            np.poly1d([1, 2, 3])(p),
            np.polynomial.Legendre([1, 2, 3])(p),
        ),
        lambda p: (
            np.polynomial.Chebyshev(p, domain=[0, 3]).deriv()(X) + np.polynomial.Polynomial(p)(X)
        ),
        lambda p: (np.divmod(p, 0.35), divmod(3.1, p[2]), np.modf(-p), np.fix(p)),
        lambda p: (
            np.array_equal(p, p) * p[0],
            math.isclose(p[0], p[1]) * p[1],
            np.zeros(3, np.result_type(p, 1)),
        ),
        lambda p: (np.linalg.vector_norm(A * p), np.linalg.outer(p, p), np.linalg.diagonal(A * p)),
        lambda p: (
            np.nanargmax(np.where(Y > 1, np.nan, Y * p[0])),
            np.average(Y * p[0], weights=X, returned=True),
        ),
        lambda p: (
            np.take_along_axis(A * p, np.argmax(A * p, 1, keepdims=True), 1)
            + (A * p)[..., np.argmax(p)]
        ),
        lambda p: Y[np.argwhere(p[1] - 0.09 < X)[0, 0]],
    ],
)
@pytest.mark.filterwarnings("ignore:numpy.fix is deprecated")
def test_it_agrees(function):
    assert_array_traces(function, spread=0.02)


@pytest.mark.parametrize("length", [1, 2, 3, 5, 8, 13, 67])
def test_the_sorting_network_sorts(length):
    def function(x):
        with_gaps = np.where(x > 1, np.nan, np.round(x, 1))
        values = np.nan_to_num(np.sort(with_gaps), nan=7) + np.argsort(with_gaps, kind="stable")
        return values @ np.cos(np.arange(length))

    points = np.random.default_rng(length).normal(size=(20, length))
    target = fm.Target(function, points[0], mode="traced")
    for x in points:
        assert target.log_prob(x) == pytest.approx(function(x))
