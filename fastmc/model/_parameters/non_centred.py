"""Free coordinates in which a normal hierarchy has no funnel.

A member x has the prior N(centre, sd**2), and its data act much like an observation y with some
precision p. Given the rest, it is then near normal, with the precision q = 1 / sd**2 + p and the
mean (centre / sd**2 + p y) / q. Its free coordinate is x less that mean, times sqrt(q). That is the
non-centred form where the prior dominates, and the centred form where the data do
(Papaspiliopoulos, Roberts and Sköld 2003). With its Jacobian it is exact for any y and p.
"""

from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.types import Floats, Integers
from fastmc.model._parameters.transform import Transform

_DIFFERENCE = 1e-6


class Hierarchy(NamedTuple):
    """In the free coordinates u of the plain transform, sd = exp(offset + rate * u[scale])."""

    members: Integers
    scale: int
    offset: float
    rate: float
    centre: int | float  # a coordinate, or a constant
    observed: Floats
    precisions: Floats
    least_variance: float = 0.0  # keeps members from their centre by more than its rounding

    def log_deviation(self, free: Any) -> Any:
        return self.offset + self.rate * free[self.scale]

    def conditional(self, free: Any) -> tuple[Any, Any]:
        """The members' means and precisions."""
        variance = np.exp(2 * self.log_deviation(free))
        prior = 1 / (variance + self.least_variance)
        centre = free[self.centre] if isinstance(self.centre, int) else self.centre
        precisions = prior + self.precisions
        return centre + self.precisions * (self.observed - centre) / precisions, precisions


class NonCentred(Transform):
    """No coordinate is a member of two hierarchies, nor a member and also a scale or centre."""

    def __init__(self, plain: Transform, hierarchies: list[Hierarchy]) -> None:
        super().__init__(plain.layout, plain.constraints)
        self.hierarchies, self.is_identity = hierarchies, False
        members = np.concatenate([each.members for each in hierarchies])
        self._others = np.setdiff1d(np.arange(self.size), members)
        self._order = np.argsort(np.concatenate([self._others, members]))

    def to_plain(self, free: Any) -> tuple[Any, Any]:
        """The plain free coordinates, and the log determinant of the Jacobian. It traces."""
        parts, log_jacobian = [free[self._others]], 0.0
        for each in self.hierarchies:
            means, precisions = each.conditional(free)
            parts.append(means + free[each.members] / np.sqrt(precisions))
            log_jacobian -= 0.5 * np.sum(np.log(precisions))
        return np.concatenate(parts)[self._order], log_jacobian

    def from_plain(self, plain: Floats) -> Floats:
        free = plain.copy()
        for each in self.hierarchies:
            means, precisions = each.conditional(plain)
            free[each.members] = (plain[each.members] - means) * np.sqrt(precisions)
        return free

    def constrain(self, free: Any) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            plain, log_jacobian = self.to_plain(free)
        point, rest = super().constrain(plain)
        return point, log_jacobian + rest

    def unconstrain(self, flat: Any) -> Any:
        return self.from_plain(super().unconstrain(flat))

    def plain_covariance(self, covariance: Floats, free: Floats) -> Floats:
        """A covariance matrix, or its diagonal, in the plain coordinates near a point."""
        stretch, columns = np.ones(self.size), {}
        for each in self.hierarchies:
            stretch[each.members] = each.conditional(free)[1] ** -0.5
            for parent in (each.scale, each.centre):
                if isinstance(parent, int):
                    step = _DIFFERENCE * max(1, abs(free[parent]))
                    moved = free + step * (np.arange(self.size) == parent)
                    columns[parent] = (self.to_plain(moved)[0] - self.to_plain(free)[0]) / step
        parents, slopes = list(columns), np.column_stack(list(columns.values()))
        stretch[parents] = 0  # the Jacobian is diag(stretch), plus `slopes` in those columns
        if covariance.ndim == 1:
            return np.asarray(stretch**2 * covariance + slopes**2 @ covariance[parents])
        half = stretch[:, None] * covariance + slopes @ covariance[parents]
        whole = half * stretch + half[:, parents] @ slopes.T
        return np.asarray((whole + whole.T) / 2)
