"""SciPy's classes of random variables, such as `stats.Normal`, and what is made from them."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.dist._base import Distribution, as_array
from fastmc.dist._composite import Mixed, Restricted
from fastmc.dist._scipy import VARIABLES, as_distribution, counterpart
from fastmc.dist._scipy_forms import Shifted
from fastmc.dist._tails import log_between
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import as_traced, plain
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._scipy.tables import STAND_INS

_OPTIONS = ("tol", "validation_policy", "cache_policy")
_METHODS = {
    **{name: name for name in ("logpdf", "pdf", "logpmf", "pmf", "cdf", "logcdf")},
    "ccdf": "sf",
    "logccdf": "logsf",
    "icdf": "ppf",
    "iccdf": "isf",
}


def _is_traced(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return isinstance(value, _Derived) or contains_traced(value)


def _real(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_real, value))
    return value._original if isinstance(value, Opaque) else unwrap(plain(value, "scipy.stats"))


def _deferred(adopter: Adopting, theirs: Any, ours: Callable[..., Distribution]) -> Any:
    """SciPy's own function makes the variable, unless an argument is traced."""

    def make(*args: Any, **kwargs: Any) -> Any:
        if _is_traced((args, kwargs)):
            given = {key: value for key, value in kwargs.items() if key not in _OPTIONS}
            return _Derived(adopter, ours(*args, **given))
        return Variable(adopter, theirs(*_real(args), **{k: _real(v) for k, v in kwargs.items()}))

    return make


def _scaled(variable: Any, factor: Any) -> Distribution:
    factor = as_array("scale", factor)
    exit_if(~(factor > 0), "a random variable is scaled by a factor that is not positive")
    return Shifted(variable._counterpart, 0.0, factor)


def _arithmetic(function: Callable[[Any, Any], Any], ours: Callable[..., Distribution]) -> Any:
    return lambda self, other: _deferred(self._adopter, function, ours)(self, other)


def _moved(sign: float) -> Callable[..., Distribution]:
    return lambda variable, by: Shifted(variable._counterpart, sign * as_array("loc", by), 1.0)


class Variable(Opaque):
    """One whose parameters are all known."""

    __array_ufunc__ = None

    @property
    def _counterpart(self) -> Distribution:
        if (found := counterpart(self._original)) is None:
            raise Untraceable(f"the random variable {type(self._original).__name__} of scipy.stats")
        return found

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._at, name) if name in _METHODS else super().__getattr__(name)

    def _at(self, name: str, *points: Any) -> Any:
        if not _is_traced((self, points)):
            return self._invoke(name, *points)
        law = self._counterpart
        x, *others = (as_traced(x) if contains_traced(x) else as_array("x", x) for x in points)
        if name.endswith("pmf" if not law._is_discrete else "pdf") or (others and law._is_discrete):
            raise Untraceable(f"this use of {name} of a random variable")
        if others:
            exit_if(~(x < others[0]), "an interval is empty")
            inside = log_between(law, x, others[0])
            outside = np.logaddexp(law.logcdf(x), law.logsf(others[0]))
            value = outside if name.endswith("ccdf") else inside
            return value if name.startswith("log") else np.exp(value)
        if law._is_discrete and name.startswith("i"):
            return np.maximum(getattr(law, _METHODS[name])(x), law._support()[0])
        if law._is_discrete and name.endswith("cdf"):
            exit_if(np.floor(x) < x, "SciPy interpolates this CDF between whole numbers")
        return getattr(law, _METHODS[name])(x)

    __add__ = __radd__ = _arithmetic(operator.add, _moved(1.0))
    __sub__ = _arithmetic(operator.sub, _moved(-1.0))
    __mul__ = __rmul__ = _arithmetic(operator.mul, _scaled)
    __truediv__ = _arithmetic(operator.truediv, lambda variable, by: _scaled(variable, 1 / by))


class _Derived(Variable):
    """One that depends on the parameters, and that SciPy never sees."""

    def __init__(self, adopter: Adopting, law: Distribution) -> None:
        vars(self).update(_adopter=adopter, _law=law)

    @property
    def _original(self) -> Any:
        raise Untraceable("this use of a random variable that depends on the parameters")

    @property
    def _counterpart(self) -> Distribution:
        law: Distribution = self._law
        return law


def _truncate(X: Any, lb: Any = -np.inf, ub: Any = np.inf) -> Distribution:
    return Restricted(as_distribution("X", X), lb, ub)


def _mixture(components: Any, *, weights: Any = None) -> Distribution:
    return Mixed([as_distribution("each component", each) for each in components], weights)


_MAKERS = {name: ours for name, (ours, _) in VARIABLES.items()}
_MAKERS["truncate"], _MAKERS["Mixture"] = _truncate, _mixture
for _name, _ours in _MAKERS.items():
    STAND_INS[f"stats.{_name}"] = functools.partial(_deferred, ours=_ours)
