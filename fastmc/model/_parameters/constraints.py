"""Supports of parameters. Each maps free coordinates to its values in NumPy, which is traced."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.types import Floats
from fastmc.model._parameters.circular import wrap

TOLERANCE = 1e-6  # of an equality that a given value must meet


def _bound(name: str, bound: ArrayLike | None, default: float, value: Floats) -> Floats:
    array = checks.floats(name, default if bound is None else bound)
    try:
        return np.broadcast_to(array, value.shape).flatten()
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, but the value has {value.shape}"
        ) from None


class Constraint:
    """A value of `init` with its support. This base class allows any real value.

    All methods work on flat arrays. `_low` and `_high` bound each element.
    """

    _kind = "f"
    _is_joint = False  # its elements move only together

    def __init__(self, x: ArrayLike) -> None:
        self.value = checks.finite("the initial value", x).copy()
        self._free_size = self.value.size
        self._low = np.full(self.value.size, -np.inf)
        self._high = np.full(self.value.size, np.inf)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value.tolist()})"

    def _check(self, name: str, x: Floats) -> None:
        """Raises unless x, in the shape of the value, lies inside the support."""
        inside = (self._low < x.ravel()) & (x.ravel() < self._high)
        if not inside.all():
            first = np.argmin(inside)
            quality = f"strictly between {self._low[first]:g} and {self._high[first]:g}"
            checks.require(name, x, inside.reshape(x.shape), quality)

    def _spans(self, x: Floats) -> bool:
        """Whether x, in the shape of the value, meets the equalities of the support."""
        return True

    def _is_inside(self, x: Any) -> Any:
        """Whether values from `_constrain` have not been rounded onto an edge. It traces."""
        return np.all((self._low < x) & (x < self._high))

    def _description(self) -> dict[str, Any] | None:
        """What a summary of its draws must know, if anything, as JSON data."""
        return None

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        """The values, and the log determinant of the Jacobian."""
        return free, 0.0

    def _unconstrain(self, x: Any) -> Any:
        return x


class Integer(Constraint):
    """Whole numbers, for kernels that propose them. The function sees integers.

    Args:
        x: The initial value.

    Raises:
        ValueError: If it is not whole.
    """

    _kind = "i"

    def __init__(self, x: ArrayLike) -> None:
        super().__init__(x)
        self._check("the initial value", self.value)

    def _check(self, name: str, x: Floats) -> None:
        checks.require(name, x, x == np.floor(x), "whole")


class Bounded(Constraint):
    """Values strictly between two bounds, which broadcast to the shape of the value.

    Args:
        x: The initial value.
        low: The lower bound. None or -inf is no bound.
        high: The upper bound. None or inf is no bound.

    Raises:
        ValueError: If `x` is not between the bounds, or they do not broadcast to it.
    """

    def __init__(self, x: ArrayLike, low: ArrayLike | None, high: ArrayLike | None) -> None:
        super().__init__(x)
        self._low = low = _bound("low", low, -np.inf, self.value)
        self._high = high = _bound("high", high, np.inf, self.value)
        self._check("the initial value", self.value)
        sides = np.isfinite(low).astype(int) + np.isfinite(high)
        self._groups = [np.flatnonzero(sides == count) for count in range(3)]
        self._order = np.argsort(np.concatenate(self._groups))
        self._edge = np.where(np.isfinite(low), low, high)
        self._direction = np.where(np.isfinite(low), 1.0, -1.0)

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        unbounded, one, two = self._groups
        parts, log_jacobian = [free[unbounded]] if unbounded.size else [], 0.0
        if one.size:
            parts.append(self._edge[one] + self._direction[one] * np.exp(free[one]))
            log_jacobian += np.sum(free[one])
        if two.size:
            u, width = free[two], self._high[two] - self._low[two]
            denominator = 1 + np.exp(-u)
            parts.append(self._low[two] + width / denominator)
            log_jacobian += np.log(width).sum() - np.sum(u) - 2 * np.sum(np.log(denominator))
        return self._join(parts), log_jacobian

    def _unconstrain(self, x: Any) -> Any:
        unbounded, one, two = self._groups
        parts = [x[unbounded]] if unbounded.size else []
        if one.size:
            parts.append(np.log((x[one] - self._edge[one]) * self._direction[one]))
        if two.size:
            parts.append(np.log((x[two] - self._low[two]) / (self._high[two] - x[two])))
        return self._join(parts)

    def _join(self, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else np.concatenate(parts)[self._order]


class Positive(Bounded):
    """Values above zero.

    Args:
        x: The initial value.

    Raises:
        ValueError: If it is not positive.
    """

    def __init__(self, x: ArrayLike) -> None:
        super().__init__(x, 0.0, None)


class Periodic(Constraint):
    """Values from `low` to `high`, where `log_prob` goes on as at `low`: angles, phases, hours.

    The free coordinate is the angle in radians.

    Args:
        x: The initial value. One outside the ends is wrapped.
        low: Where a period begins. The ends broadcast to the shape of `x`.
        high: Where it ends.

    Raises:
        ValueError: If the ends are not finite and in order.
    """

    def __init__(self, x: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(x)
        self._first = _bound("low", checks.finite("low", low), 0, self.value)
        self._last = _bound("high", checks.finite("high", high), 0, self.value)
        checks.require("high", self._last, self._last > self._first, "above low")
        self._radian = (self._last - self._first) / math.tau
        self.value = self._wrapped(self.value.ravel()).reshape(self.value.shape)

    def _check(self, name: str, x: Floats) -> None:
        inside = (self._first <= x.ravel()) & (x.ravel() <= self._last)
        first = np.argmin(inside)
        quality = f"from {self._first[first]:g} to {self._last[first]:g}"
        checks.require(name, x, inside.reshape(x.shape), quality)

    def _description(self) -> dict[str, Any]:
        return {"constraint": "Periodic", "low": self._first.tolist(), "high": self._last.tolist()}

    def _wrapped(self, x: Any) -> Any:
        """Rounding may leave a value just outside."""
        return np.minimum(np.maximum(wrap(x, self._first, self._last), self._first), self._last)

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        return self._wrapped(free * self._radian), float(np.log(self._radian).sum())

    def _unconstrain(self, x: Any) -> Any:
        return np.where((self._first <= x) & (x <= self._last), x / self._radian, np.nan)


class _Rows(Constraint):
    _is_joint = True

    def __init__(self, x: ArrayLike, shortest: int) -> None:
        super().__init__(x)
        if not self.value.ndim or self.value.shape[-1] < shortest:
            raise ValueError(
                f"{type(self).__name__} needs a last axis of at least {shortest} elements, "
                f"got shape {self.value.shape}"
            )
        self._width = self.value.shape[-1]


class Ordered(_Rows):
    """Values that increase strictly along the last axis.

    Args:
        x: The initial value.
        low: A number that all values lie above, if there is one.

    Raises:
        ValueError: If `x` has no last axis, does not increase, or does not lie above `low`.
    """

    def __init__(self, x: ArrayLike, low: float | None = None) -> None:
        super().__init__(x, 1)
        self._floor = None if low is None or low == -math.inf else checks.number("low", low)
        if self._floor is not None:
            self._low[:] = self._floor
        self._check("the initial value", self.value)

    def _check(self, name: str, x: Floats) -> None:
        super()._check(name, x)
        checks.require(name, x, np.diff(x, prepend=-np.inf) > 0, "strictly increasing")

    def _is_inside(self, x: Any) -> Any:
        rows = x.reshape(-1, self._width)
        return super()._is_inside(x) & (self._width == 1 or np.all(rows[:, 1:] > rows[:, :-1]))

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        rows = free.reshape(-1, self._width)
        if self._floor is not None:
            return (self._floor + np.cumsum(np.exp(rows), 1)).ravel(), np.sum(rows)
        if self._width == 1:
            return free, 0.0
        steps = np.concatenate([rows[:, :1], np.exp(rows[:, 1:])], 1)
        return np.cumsum(steps, 1).ravel(), np.sum(rows[:, 1:])

    def _unconstrain(self, x: Any) -> Any:
        rows = x.reshape(-1, self._width)
        first = rows[:, :1] if self._floor is None else np.log(rows[:, :1] - self._floor)
        return np.concatenate([first, np.log(rows[:, 1:] - rows[:, :-1])], 1).ravel()


class _Centred(_Rows):
    """Rows that sum to zero, by their coordinates in an orthonormal (Helmert) basis."""

    def __init__(self, x: ArrayLike) -> None:
        super().__init__(x, 2)
        self._free_size -= self.value.size // self._width
        self._rank = np.arange(1.0, self._width)
        self._norm = 1 / np.sqrt(self._rank * (self._rank + 1))

    def _centred(self, free: Any) -> Any:
        rows = free.reshape(-1, self._width - 1) * self._norm
        zeros = np.zeros((len(rows), 1))
        later = np.cumsum(rows[:, ::-1], 1)[:, ::-1]
        return np.concatenate([later, zeros], 1) - np.concatenate([zeros, rows * self._rank], 1)

    def _unconstrain(self, x: Any) -> Any:
        rows = x.reshape(-1, self._width)
        return ((np.cumsum(rows, 1)[:, :-1] - self._rank * rows[:, 1:]) * self._norm).ravel()


class SumToZero(_Centred):
    """Values that sum to zero along the last axis.

    `log_prob` is a density of all but the last of them. No element is special to the sampler.

    Args:
        x: The initial value, with a last axis of two or more.

    Raises:
        ValueError: If it is shorter, or does not sum to zero.
    """

    def __init__(self, x: ArrayLike) -> None:
        super().__init__(x)
        self._check("the initial value", self.value)
        self.value -= self.value.mean(-1, keepdims=True)

    def _is_zero(self, x: Floats) -> Any:
        return np.abs(x.sum(-1)) <= TOLERANCE * np.abs(x).sum(-1)

    def _check(self, name: str, x: Floats) -> None:
        checks.require(f"the sum of {name}", x.sum(-1), self._is_zero(x), "0")

    def _spans(self, x: Floats) -> bool:
        return bool(self._is_zero(x).all())

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        rows = self._centred(free)
        return rows.ravel(), -0.5 * len(rows) * math.log(self._width)


class Simplex(_Centred):
    """Positive values that sum to one along the last axis.

    The free coordinates are those of the centred logarithms in an orthonormal (Helmert) basis, so
    that no component is special.

    Args:
        x: The initial value, with a last axis of two or more.

    Raises:
        ValueError: If it is shorter, is not positive, or does not sum to one.
    """

    def __init__(self, x: ArrayLike) -> None:
        super().__init__(x)
        self._low[:], self._high[:] = 0.0, 1.0
        self._check("the initial value", self.value)
        self.value /= self.value.sum(-1, keepdims=True)

    def _check(self, name: str, x: Floats) -> None:
        super()._check(name, x)
        totals = x.sum(-1)
        checks.require(f"the sum of {name}", totals, np.abs(totals - 1) < TOLERANCE, "1")

    def _spans(self, x: Floats) -> bool:
        return np.allclose(x.sum(-1), 1)

    def _is_inside(self, x: Any) -> Any:
        return np.all(x > 0)  # one that rounds to 1 is usual, where the others are tiny

    def _constrain(self, free: Any) -> tuple[Any, Any]:
        weights = np.exp(self._centred(free))
        totals = np.sum(weights, 1, keepdims=True)
        constant = 0.5 * len(weights) * math.log(self._width)
        return (weights / totals).ravel(), constant - self._width * np.sum(np.log(totals))

    def _unconstrain(self, x: Any) -> Any:
        return super()._unconstrain(np.log(x))
