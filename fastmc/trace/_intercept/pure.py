"""Which functions of libraries are pure, and so may run once on data and become constants."""

import datetime
import pickle
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import implements
from fastmc.trace._rules.type_tests import ClassStandIn

_PURE_PACKAGES = frozenset(
    """numpy scipy pandas math cmath statistics fractions decimal datetime calendar re string
    textwrap unicodedata difflib fnmatch colorsys struct array base64 binascii hashlib zlib codecs
    keyword tokenize graphlib html reprlib""".split()  # noqa: SIM905
)
_PURE_NAMES = {  # in modules that also have others
    "json": "loads dumps",
    "pickle": "loads dumps",
    "tomllib": "loads",
    "ast": "literal_eval",
    "pprint": "pformat",
    "time": "strptime mktime",
    "shlex": "split join quote",
    "posixpath": "join split splitext basename dirname normpath",
    "ntpath": "join split splitext basename dirname normpath",
}
_WRITES_FILES = frozenset(["save", "savez", "savez_compressed", "savetxt", "savemat", "open"])
_CLOCKS = ("now", "utcnow", "today")


def is_pure(package: str, name: str) -> bool:
    package = package.lstrip("_")
    if package in _PURE_PACKAGES:
        return name not in _WRITES_FILES
    return name in _PURE_NAMES.get(package, "").split()


def may_be_pure(package: str) -> bool:
    """Whether this is a package of which we know nothing, unlike those of the standard library."""
    return package not in sys.stdlib_module_names and package not in _PURE_PACKAGES


def if_repeatable(function: Callable[..., Any], label: str) -> Callable[..., Any]:
    """Compiled code counts as pure if it returns something, and the same in a second call."""

    def checked(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        try:
            is_same = pickle.dumps(result) == pickle.dumps(function(*args, **kwargs))
        except (pickle.PicklingError, TypeError, AttributeError):
            is_same = False
        if result is None or not is_same:
            raise Untraceable(f"{label} may have side effects")
        return result

    checked.__module__, _, checked.__name__ = label.rpartition(".")
    return checked


class _WithoutClock(ClassStandIn):
    """A class of dates, which must not tell the time."""

    def __getattr__(cls, name: str) -> Any:
        if name in _CLOCKS:
            raise Untraceable("it reads the clock")
        return getattr(cls._original, name)


def without_clock(kind: type) -> Any:
    return _WithoutClock.of(kind, kind) if issubclass(kind, datetime.date) else kind


def with_traced_search(function: Any, name: str) -> Any:
    """`bisect` as one search, where it would branch at every comparison. Others stay the same."""
    if name not in ("bisect_left", "bisect_right"):
        return function

    def search(table: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
        if args or kwargs or not isinstance(x, Traced) or not len(table):
            return function(table, x, *args, **kwargs)
        return np.searchsorted(traced(x.recorder, table), x, "left" if "left" in name else "right")

    return search


_STATISTICS: dict[str, Any] = {
    "mean": lambda x: np.mean(x),
    "fmean": lambda x, weights=None: np.average(x, weights=weights),
    "geometric_mean": lambda x: np.exp(np.mean(np.log(x))),
    "harmonic_mean": lambda x: 1 / np.mean(1 / x),
    "median": lambda x: np.median(x),
    "variance": lambda x: np.var(x, ddof=1),
    "stdev": lambda x: np.std(x, ddof=1),
    "pvariance": lambda x: np.var(x),
    "pstdev": lambda x: np.std(x),
}


def register_statistic(function: Any) -> None:
    """Gives a function of `statistics` its rule, now that the module is known to be imported."""
    if function.__name__ in _STATISTICS:
        implements(function)(_STATISTICS[function.__name__])
