"""The manual's table of the functions that trace is what the tracer's own tables hold."""

import collections
import functools
import importlib
import re
from pathlib import Path

import numpy as np
import pytest
from tracing import SCIPY_IS_OLD

import fastmc.trace._trace  # noqa: F401  (fills the tables)
from fastmc.dist._scipy import MULTIVARIATE, UNIVARIATE
from fastmc.trace._record.dispatch import FUNCTIONS, UFUNCS, Rules
from fastmc.trace._scipy import functions, stand_ins

PAGE = Path(__file__).parents[2] / "docs/guide/functions.md"


def in_the_code():
    found = collections.defaultdict(set)
    Rules.load_rare()
    for function in FUNCTIONS:
        if (module := str(getattr(function, "__module__", ""))).startswith("numpy"):
            public = "numpy.emath" if "scimath" in module else module
            found[public].add(function.__name__)
    found["numpy"] |= {name for name in UFUNCS if isinstance(getattr(np, name, None), np.ufunc)}
    keys = [
        *stand_ins.RULES,
        *stand_ins.STAND_INS,
        *functions.REARRANGING,
        *functions.TAKE_RECORDER,
    ]
    for package, name in (key.split(".") for key in keys if key[0] != "_"):
        found["scipy." + package.replace("spatial", "spatial.distance")].add(name)
    found["scipy.stats"] |= {*UNIVARIATE, *MULTIVARIATE}
    found["scipy.stats"].discard(
        "StandardNormal"
    )  # the class of Normal(), which has no public name
    return found


@functools.cache
def in_the_manual():
    rows = re.findall(r"^\| `((?:numpy|scipy)[\w.]*)` \|(.*)", PAGE.read_text("utf-8"), re.M)
    return {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}


def difference(first, second):
    extra = {module: names - second.get(module, set()) for module, names in first.items()}
    return {module: names for module, names in extra.items() if names}


def test_every_rule_is_listed():
    assert difference(in_the_code(), in_the_manual()) == {}


def test_everything_listed_has_a_rule():
    assert difference(in_the_manual(), in_the_code()) == {}


@pytest.mark.skipif(SCIPY_IS_OLD, reason="some of the functions are newer")
def test_everything_listed_exists():
    for module, names in in_the_manual().items():
        package, *parts = module.split(".")
        found = functools.reduce(getattr, parts, importlib.import_module(package))
        assert {name for name in names if not hasattr(found, name)} == set()
