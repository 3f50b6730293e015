"""SciPy's ways with distributions, as ours: shifted, wound round a circle, or left to SciPy."""

from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Shape
from fastmc.dist._base import Distribution, Fault, Noise, rescale


class Shifted(Distribution):
    """`loc + scale * base`, the form of every univariate distribution in SciPy."""

    _positive = ("scale",)
    loc: Any
    scale: Any

    def __init__(self, base: Distribution, loc: Any, scale: Any) -> None:
        self.base = base
        self._is_discrete = base._is_discrete
        self._set(loc=loc, scale=scale)

    def _validate(self) -> None:
        self.base._validate()
        super()._validate()
        if self._is_discrete:
            checks.require("loc", self.loc, self.loc == np.floor(self.loc), "a whole number")

    def _batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.base._batch_shape(), super()._batch_shape())

    def _logpdf(self, x: Any) -> Any:
        return self.base.logpdf((x - self.loc) / self.scale) - np.log(self.scale)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        draws = self.base._draw(noise, shape)
        if self._is_discrete:
            return draws + self.loc.astype(np.int64)
        return rescale(draws, self.scale, self.loc)

    def _support(self) -> tuple[Any, Any]:
        low, high = self.base._support()
        return self.loc + self.scale * low, self.loc + self.scale * high

    def _probability(self, x: Any, upper: bool, log: bool) -> Any:
        return self._checked(self.base._probability((x - self.loc) / self.scale, upper, log))

    def _inverse(self, q: Any, upper: bool) -> Any:
        return self._checked(self.loc + self.scale * self.base._inverse(q, upper))


class Winding(Shifted):
    """SciPy's von Mises law. Its CDF gains one with each turn, and its draws are wrapped."""

    def _probability(self, x: Any, upper: bool, log: bool) -> Any:
        z = (x - self.loc) / self.scale
        turns = np.rint(z / (2 * np.pi))
        tail = self.base._probability(z - 2 * np.pi * turns, upper, False)
        value = np.where(np.isinf(z), (z > 0) != upper, tail - turns if upper else tail + turns)
        if log:
            value = np.where(turns == 0, self.base._probability(z, upper, True), np.log(value))
        return self._checked(value)

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        return (super()._draw(noise, shape) + np.pi) % (2 * np.pi) - np.pi


class AsFrozen:
    """One of SciPy's random variables, such as `stats.Normal()`, with the older methods."""

    _NAMES = (("sf", "ccdf"), ("logsf", "logccdf"), ("ppf", "icdf"), ("isf", "iccdf"))

    def __init__(self, variable: Any) -> None:
        self.variable, self.dist = variable, None
        is_discrete = any(
            kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__
        )
        same = ("logpmf" if is_discrete else "logpdf", "cdf", "logcdf", "support")
        for old, new in (*self._NAMES, *zip(same, same, strict=True)):
            setattr(self, old, getattr(variable, new))

    def __repr__(self) -> str:
        return repr(self.variable)

    def rvs(self, size: Shape | None = None, random_state: Any = None) -> Any:
        batch = np.shape(self.variable.support()[0])
        rng = np.random.default_rng(random_state)
        if size is None or size[len(size) - len(batch) :] == batch:
            return self.variable.sample((size or batch)[: len(size or batch) - len(batch)], rng=rng)
        return self.variable.icdf(rng.random(size))


def _has_whole_atoms(frozen: Any) -> bool:
    family: Any = getattr(frozen, "dist", None)
    if not hasattr(family, "logpmf"):
        return True
    _, loc, _ = family._parse_args(*frozen.args, **frozen.kwds)
    return bool(np.all(np.add.outer(loc, getattr(family, "xk", 0)) % 1 == 0))


class Foreign(Distribution):
    """A frozen SciPy distribution that has no counterpart here. It does not trace."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self._names = ()
        # Discrete laws give integers, which cannot hold atoms such as spins of 1/2.
        self._is_discrete = self._has_atoms and _has_whole_atoms(frozen)
        self._shape = np.shape(frozen.rvs(random_state=0))
        self._event_ndim = 0 if hasattr(frozen, "dist") else len(self._shape)
        if self._event_ndim == 2 and self._shape[0] == 1:  # some add an axis for the one draw
            self._shape, self._event_ndim = self._shape[1:], 1

    def __repr__(self) -> str:
        return repr(self.frozen)

    @property
    def _has_atoms(self) -> bool:
        family = getattr(self.frozen, "dist", None)
        return not hasattr(self.frozen, "logpdf") or hasattr(family, "logpmf")

    def _batch_shape(self) -> Shape:
        return () if self._event_ndim else self._shape

    def _event_shape(self) -> Shape:
        return self._shape if self._event_ndim else ()

    def _faults(self) -> list[Fault]:
        return []

    def _logpdf(self, x: Any) -> Any:
        function = self.frozen.logpmf if self._has_atoms else self.frozen.logpdf
        if self._event_ndim < 2:
            value = function(x)
        else:  # SciPy's families of matrices disagree on the axis that stacks them
            value = [function(matrix) for matrix in np.reshape(x, (-1, *self._shape))]
        return np.reshape(value, x.shape[: -self._event_ndim]) if self._event_ndim else value

    def _draw(self, noise: Noise, shape: Shape) -> Any:
        seed = (np.asarray(noise.uniform((4,))) * 2**52).astype(np.int64)
        size = shape or (1,) * self._event_ndim
        draws = self.frozen.rvs(size=size, random_state=np.random.default_rng(seed))
        return np.reshape(draws, shape + self._event_shape())

    def _support(self) -> tuple[Any, Any]:
        low, high = self.frozen.support()
        return low, high

    def _probability(self, x: Any, upper: bool, log: bool) -> Any:
        if self._has_atoms and not self._is_discrete:
            raise ValueError("the tails of a discrete distribution need whole numbers as values")
        return getattr(self.frozen, ("log" if log else "") + ("sf" if upper else "cdf"))(x)

    def _inverse(self, q: Any, upper: bool) -> Any:
        return self.frozen.isf(q) if upper else self.frozen.ppf(q)
