"""Draws from ellipsoids are uniform in the region that their points outline."""

import numpy as np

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
