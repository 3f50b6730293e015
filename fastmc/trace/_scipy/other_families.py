"""The univariate families of scipy.stats that `fm.dist` lacks, from SciPy's own formulas.

Such a family is a set of methods like `_logpdf`, which are NumPy code in the standard form. They
are traced as they stand. This adds what SciPy's public methods do: location, scale and support.
"""

from types import FunctionType, MethodType
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.exceptions import is_library
from fastmc.trace._record.exits import exit_if
from fastmc.trace._scipy.tables import STAND_INS

_LIMITS = {"cdf": (0.0, 1.0), "sf": (1.0, 0.0), "logcdf": (-np.inf, 0.0), "logsf": (0.0, -np.inf)}
MOMENTS = ("mean", "var", "std")
_PUBLIC = (*MOMENTS, "stats", "pdf", "logpdf", "pmf", "logpmf", "ppf", "isf", *_LIMITS)


def is_plain_family(generator: Any) -> bool:
    """Whether it is one of SciPy's or of the user's, with the usual public methods."""
    kinds = type(generator).__mro__
    own = [kind for kind in kinds if _is_in_families(kind) or not is_library(kind.__module__)]
    return (
        bool(own)
        and hasattr(generator, "_argcheck")
        and all(vars(kind).keys().isdisjoint(_PUBLIC) for kind in own)
    )


def is_helper(value: Any) -> bool:
    """Whether it is a private function that the formulas share."""
    return isinstance(value, FunctionType) and _is_in_families(value) and value.__name__[0] == "_"


def _is_in_families(value: Any) -> bool:
    return str(value.__module__).endswith("_distns")


class Formulas:
    """The family, with methods that see stand-ins for NumPy, as the user's code does."""

    def __init__(self, adopter: Adopting, generator: Any) -> None:
        self.__adopter, self.__generator = adopter, generator

    def __getattr__(self, name: str) -> Any:
        if isinstance(method := getattr(type(self.__generator), name, None), FunctionType):
            return MethodType(self.__adopter.function(method), self)
        return getattr(self.__generator, name)


class OtherFamily:
    def __init__(self, adopter: Adopting, generator: Any, args: Any, kwargs: Any) -> None:
        self._recorder, self._formulas = adopter.data.recorder, Formulas(adopter, generator)
        self._is_discrete = hasattr(generator, "pmf")
        shapes, *others = generator._parse_args(*args, **kwargs)
        self._shapes = [traced(self._recorder, x) for x in shapes]
        self._loc, self._scale = (traced(self._recorder, x) for x in others)

    def _formula(self, name: str, x: Any) -> Any:
        return getattr(self._formulas, f"_{name}")(*np.broadcast_arrays(x, *self._shapes))

    def _standard(self, x: Any) -> Any:
        return (traced(self._recorder, x) - self._loc) / self._scale

    def _if_valid(self, z: Any, value: Any) -> Any:
        is_valid = np.logical_and(
            (self._scale > 0) & (z == z), self._formulas._argcheck(*self._shapes)
        )
        return np.where(is_valid, value, np.nan)

    def logpdf(self, x: Any) -> Any:
        z, formulas = self._standard(x), self._formulas
        if self._is_discrete:
            low, high = formulas._get_support(*self._shapes)
            is_inside = (z >= low) & (z <= high) & formulas._nonzero(z, *self._shapes)
        else:
            is_inside = formulas._support_mask(z, *self._shapes)
        value = self._formula("logpmf" if self._is_discrete else "logpdf", z) - np.log(self._scale)
        return self._if_valid(z, np.where(is_inside, value, -np.inf))

    def _tail(self, name: str, x: Any) -> Any:
        z, (low, high) = self._standard(x), self._formulas._get_support(*self._shapes)
        is_below, (below, above) = z < low if self._is_discrete else z <= low, _LIMITS[name]
        value = np.where(z >= high, above, self._formula(name, z))
        return self._if_valid(z, np.where(is_below, below, value))

    def _quantile(self, name: str, q: Any) -> Any:
        q = traced(self._recorder, q)
        exit_if(~((q > 0) & (q < 1)), "a quantile's level is not between 0 and 1")
        return self._if_valid(q, self._formula(name, q) * self._scale + self._loc)

    def moment(self, name: str) -> Any:
        """One of `MOMENTS`, if the family has a formula for it."""
        options = {"moments": "mv"} if self._formulas._stats_has_moments else {}
        value = self._formulas._stats(*self._shapes, **options)[name != "mean"]
        if value is None:
            raise Untraceable(f"the {name} of this distribution")
        value = value * self._scale + self._loc if name == "mean" else value * self._scale**2
        return self._if_valid(0.0, np.sqrt(value) if name == "std" else value)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_LIMITS, "ppf", "isf"):
            raise AttributeError(name)
        return lambda x: (self._tail if name in _LIMITS else self._quantile)(name, x)


def _apply_where(cond: Any, args: Any, f1: Any, f2: Any = None, *, fill_value: Any = None) -> Any:
    """SciPy's helper for a formula with two cases."""
    args = args if isinstance(args, tuple) else (args,)
    return np.where(cond, f1(*args), fill_value if f2 is None else f2(*args))


def _lazy_where(cond: Any, arrays: Any, f: Any, fillvalue: Any = None, f2: Any = None) -> Any:
    """The same, before SciPy 1.16."""
    return _apply_where(cond, tuple(arrays), f, f2, fill_value=fillvalue)


def _select(condlist: Any, choicelist: Any, arrays: Any, default: Any = 0) -> Any:
    """And its helper for one with more."""
    for condition, formula in zip(condlist, choicelist, strict=True):
        default = np.where(condition, formula(*arrays), default)
    return default


for _home in ("_lib", "_external"):  # the second from SciPy 1.18 on
    STAND_INS[f"{_home}.apply_where"] = lambda adopter, original: _apply_where
STAND_INS["_lib._lazywhere"] = lambda adopter, original: _lazy_where
STAND_INS["_lib._lazyselect"] = lambda adopter, original: _select
