"""SciPy's distributions."""

import functools
from typing import Any

import numpy as np

from fastmc.dist._base import Distribution
from fastmc.dist._scipy import (
    MULTIVARIATE,
    UNIVARIATE,
    counterpart,
    family_name,
    from_scipy,
    is_variable,
)
from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import as_numbers, as_traced, plain
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exceptions import raise_if_handled
from fastmc.trace._record.exits import exit_if
from fastmc.trace._record.masked_array import Selection, map_elements
from fastmc.trace._record.operands import contains_traced
from fastmc.trace._scipy.other_families import MOMENTS, Formulas, OtherFamily, is_plain_family
from fastmc.trace._scipy.random_variables import Variable
from fastmc.trace._wrappers.filtered import Filtered

_DENSITIES = ("logpdf", "pdf", "logpmf", "pmf")
_TAILS = ("cdf", "sf", "logcdf", "logsf", "ppf", "isf")


def stats_stand_in(adopter: Adopting, value: Any) -> Any:
    if is_variable(value):
        return Variable(adopter, value)
    generator = getattr(value, "dist", value)
    if family := family_name(generator) or (is_plain_family(generator) and f"<{generator.name}>"):
        is_frozen = type(value).__name__.endswith("_frozen")
        return _Frozen(adopter, family, value) if is_frozen else _Family(adopter, family, value)
    return None


def _evaluate(family: str, distribution: Any, method: str, x: Any) -> Any:
    x = as_traced(x) if contains_traced(x) else np.asarray(unwrap(x), float)
    if method in _TAILS:
        return getattr(distribution, method)(x)
    if family == "multivariate_normal":
        is_list_of_numbers = distribution._event_shape() == (1,) and x.ndim < 2
        value = distribution.logpdf(x[..., None] if is_list_of_numbers else x).squeeze()
    elif family == "dirichlet":  # components come first, and the last may be left out
        if len(x) < distribution._event_shape()[0]:
            x = np.concatenate([x, 1 - np.sum(x, 0, keepdims=True)])
        value = distribution.logpdf(np.moveaxis(x, 0, -1))
        outside = lambda: np.any(x < 0) | np.any(~(abs(np.sum(x, 0) - 1) <= 1e-9) | np.isnan(value))  # noqa: E731
        raise_if_handled(outside, ValueError("The input is not on the simplex"))
    elif family in ("wishart", "invwishart"):
        value = _of_matrices(distribution, x)
    else:
        value = distribution.logpdf(x)
    return value if method.startswith("log") else np.exp(value)


def _of_matrices(distribution: Any, x: Any) -> Any:
    """SciPy stacks matrices on the last axis, takes a vector as a diagonal, and raises outside."""
    size = distribution._event_shape()[0]
    if x.ndim < 2:
        x = x * np.eye(size) if size > 1 else np.reshape(x, (1, 1, -1))
    value = distribution.logpdf(np.moveaxis(x, -1, 0) if x.ndim == 3 else x).squeeze()
    exit_if(~(value > -np.inf), "a matrix is not symmetric and positive definite")
    return value


def _is_covered(family: str, method: str) -> bool:
    return method in _DENSITIES or (family not in MULTIVARIATE and method in _TAILS)


def _has_counterpart(family: str) -> bool:
    return family in UNIVARIATE or family in MULTIVARIATE


class _Family(Opaque):
    """scipy.stats.norm and its kin."""

    def __init__(self, adopter: Adopting, family: str, original: Any) -> None:
        super().__init__(adopter, original)
        vars(self)["_family"] = family

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _Deferred(self._adopter, self._family, self._original, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and _is_covered(self._family, name[1:]):  # for another's formula
            return getattr(Formulas(self._adopter, self._original), name)
        if name in MOMENTS and self._family not in MULTIVARIATE:
            return lambda *args, **kwargs: getattr(self(*args, **kwargs), name)()
        if not _is_covered(self._family, name):
            return super().__getattr__(name)

        def method(*args: Any, **kwargs: Any) -> Any:
            x = args[0] if args else kwargs.pop(next(key for key in "xkq" if key in kwargs))
            args = args[1:]
            return getattr(self(*args, **kwargs), name)(x)

        return method


class _Frozen(Opaque):
    """A frozen distribution that was made before the trace."""

    def __init__(self, adopter: Adopting, family: str, original: Any) -> None:
        super().__init__(adopter, original)
        vars(self)["_family"] = family

    @property
    def _counterpart(self) -> Distribution:
        if (found := counterpart(self._original)) is None:
            raise Untraceable(f"scipy.stats.{self._family} with these options")
        return found

    def _is_traced(self, x: Any) -> bool:
        return contains_traced(x)

    def _parts(self) -> tuple[Any, Any, Any]:
        """The family and its arguments. A multivariate one keeps none of these."""
        return tuple(getattr(self._original, key, ()) for key in ("dist", "args", "kwds"))  # type: ignore[return-value]

    def _law(self) -> Any:
        if _has_counterpart(self._family):
            return self._counterpart
        return OtherFamily(self._adopter, *self._parts())

    def _over_selections(self, name: str, x: Any) -> Any:
        """Element by element, where a length depends on the parameters. Otherwise None."""
        maker, args, kwargs = self._parts()
        operands = [
            value.unwrapped() if isinstance(value, Filtered) else value
            for value in (x, *args, *dict(kwargs).values())
        ]
        is_univariate = hasattr(maker, "numargs")
        if not (is_univariate and any(isinstance(value, Selection) for value in operands)):
            return None

        def evaluate(x: Any, *values: Any) -> Any:
            named = dict(zip(kwargs, values[len(args) :], strict=True))
            whole = _Deferred(self._adopter, self._family, maker, values[: len(args)], named)
            return getattr(whole, name)(x)

        return map_elements(evaluate, *operands)

    def __getattr__(self, name: str) -> Any:
        if name in MOMENTS and self._family not in MULTIVARIATE and self._is_traced(()):
            return functools.partial(OtherFamily(self._adopter, *self._parts()).moment, name)
        if not _is_covered(self._family, name):
            return super().__getattr__(name)

        def method(x: Any = None, *, k: Any = None, q: Any = None) -> Any:
            x = x if x is not None else k if k is not None else q
            if (result := self._over_selections(name, x)) is not None:
                return result
            if self._is_traced(x):
                return _evaluate(self._family, self._law(), name, x)
            return self._invoke(name, x)

        return method


class _Deferred(_Frozen):
    """One that the traced function makes. SciPy itself sees it only if nothing is traced."""

    def __init__(self, adopter: Adopting, family: str, maker: Any, args: Any, kwargs: Any) -> None:
        args, kwargs = [*map(as_numbers, args)], {k: as_numbers(x) for k, x in kwargs.items()}
        vars(self).update(_adopter=adopter, _family=family, _maker=maker, _given=(args, kwargs))

    @functools.cached_property
    def _original(self) -> Any:
        args, kwargs = unwrap(plain(self._given, f"this method of scipy.stats.{self._family}"))
        return self._maker(*args, **kwargs)

    @property
    def _counterpart(self) -> Distribution:
        if not _has_counterpart(self._family):
            raise Untraceable(f"this use of scipy.stats.{self._family}")
        args, kwargs = self._given
        # A singular covariance then gives NaN, so the comparison with the function catches it.
        kwargs = {name: value for name, value in kwargs.items() if name != "allow_singular"}
        return from_scipy(self._family, *args, **kwargs)

    def _parts(self) -> tuple[Any, Any, Any]:
        return self._maker, *self._given

    def _is_traced(self, x: Any) -> bool:
        return contains_traced((x, self._given))
