"""Chains with known properties, for the tests of the diagnostics."""

import numpy as np
from scipy.signal import lfilter


def autoregression(rho, shape, seed=0):
    """Stationary AR(1) draws of unit variance along axis 1."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)
