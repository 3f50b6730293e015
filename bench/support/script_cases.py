"""The densities of `cases/scripts.py`, which lies beside the reference data."""

import functools
import importlib.util
import sys
from unittest import mock

import pytest
from reference import data_path


@functools.cache
def load_cases(name):
    """A module from the folder of cases beside the reference data. Skips if there is none."""
    path = data_path().parent / "cases" / f"{name}.py"
    if not path.exists():
        pytest.skip("there are no cases beside the reference data")
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    with mock.patch.object(sys, "dont_write_bytecode", True):
        spec.loader.exec_module(module)
    return module


def script_cases():
    """For each name, a function that gives the density and a point."""
    return load_cases("scripts").CASES
