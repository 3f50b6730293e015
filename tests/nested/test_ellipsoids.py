"""Draws from ellipsoids are uniform in the region that their points outline."""

import numpy as np
import pytest

from fastmc._nested.cells import Cells
from fastmc._nested.ellipsoids import Union
from fastmc._runtime.core import Stream


def test_a_thin_ring_is_covered_evenly():
    inner, outer, rng, depths = 0.3, 0.33, np.random.default_rng(1), []
    area = np.pi * (outer**2 - inner**2)
    for index in range(6):
        radii, angles = (
            np.sqrt(rng.uniform(inner**2, outer**2, 600)),
            rng.uniform(0, 2 * np.pi, 600),
        )
        points = 0.5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
        union = Union(Cells(points), np.log(area), 1)
        assert union.count > 3
        squares = np.sum((union.draw(Stream((1, 2, 3, 4), index), 40_000) - 0.5) ** 2, 1)
        shares = (squares - inner**2) / (outer**2 - inner**2)
        depths.append(np.abs(2 * shares[(shares > 0) & (shares < 1)] - 1))
        covered = len(depths[-1]) / 40_000 * np.exp(union.log_volume) / area
        assert 0.96 < covered < 1.04
    depths = np.concatenate(depths)
    assert abs(depths.mean() - 0.5) < 4 / np.sqrt(12 * len(depths))


def test_the_tip_of_a_cone_is_covered():
    """With the margin of a traced run. Its last thousandth has a point in four sets in ten."""
    rng, shares = np.random.default_rng(1), []
    for index in range(10):
        heights, across = rng.random((500, 1)) ** (1 / 5), rng.normal(size=(500, 6))
        across = across[:, :4] / np.linalg.norm(across, axis=1, keepdims=True)
        volume = np.pi**2 / 10 * 0.1**5
        points = 0.5 + 0.1 * heights * np.c_[np.ones(500), across]
        drawn = Union(Cells(points), np.log(volume), 2).draw(Stream((1, 2, 3, 4), index), 200_000)
        drawn = (drawn - 0.5) / 0.1
        inside = drawn[(np.linalg.norm(drawn[:, 1:], axis=1) < drawn[:, 0]) & (drawn[:, 0] < 1), 0]
        shares.append(np.mean(inside**5 < 1e-3))
    assert np.mean(shares) == pytest.approx(1e-3, rel=0.25)
