"""The reference data, and comparisons whose tolerance is the Monte Carlo standard error."""

import os
from pathlib import Path

import numpy as np
import pytest

import fastmc as fm

# With this many standard errors, a correct sampler fails one comparison in 150,000.
STANDARD_ERRORS = 4.5


def data_path(*parts):
    """A file of the reference data. Skips the test where there are none."""
    root = os.environ.get("FASTMC_REFERENCE_DATA")
    if not root or not Path(root).is_dir():
        pytest.skip("FASTMC_REFERENCE_DATA does not point to the reference data")
    return Path(root, *parts)


def assert_close(estimate, expected, stderr):
    errors = np.abs(np.asarray(estimate) - expected) / stderr
    assert np.all(errors < STANDARD_ERRORS), f"{estimate} is {errors} errors from {expected}"


def assert_mean(draws, expected, reference_error=0.0):
    """For draws with the axes (chain, draw, ...)."""
    draws = np.asarray(draws, float)
    stderr = np.hypot(fm.diagnostics.mcse(draws), reference_error)
    assert_close(draws.mean((0, 1)), expected, stderr)


def assert_moments(draws, mean, sd):
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, np.square(sd))
