"""The map between a whole point and the free coordinates in which samplers move."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime.types import Floats
from fastmc.model._parameters.constraints import Bounded, Constraint, Integer, Periodic
from fastmc.model._parameters.layout import Layout
from fastmc.trace._graph.gradient import gradient
from fastmc.trace._graph.graph import Graph
from fastmc.trace._graph.node import Node
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine
from fastmc.trace._tape.tape import Tape
from fastmc.trace._trace import lift


class Transform:
    def __init__(self, layout: Layout, constraints: list[Constraint]) -> None:
        self.layout = layout
        self.constraints = constraints
        self.is_identity = all(type(each) in (Constraint, Integer) for each in constraints)
        self.free_spans = []
        self.size = 0
        for constraint in constraints:
            self.free_spans.append(slice(self.size, self.size + constraint._free_size))
            self.size += constraint._free_size
        # For each free coordinate: the index of its entry, and whether that holds integers.
        self.owners = np.repeat(np.arange(len(constraints)), [c._free_size for c in constraints])
        self.is_integer = np.array([each._kind == "i" for each in constraints])[self.owners]
        self.init = np.concatenate([constraint.value.ravel() for constraint in constraints])

    @property
    def is_angle(self) -> NDArray[np.bool]:
        """Which free coordinates are periodic, with a period of 2 pi."""
        return np.array([isinstance(each, Periodic) for each in self.constraints])[self.owners]

    @property
    def is_logit(self) -> NDArray[np.bool]:
        """Which free coordinates are the logits of shares of an interval."""
        found = np.zeros(self.size, bool)
        for each, span in zip(self.constraints, self.free_spans, strict=True):
            if isinstance(each, Bounded):
                found[span] = np.isfinite(each._low) & np.isfinite(each._high)
        return found

    def wrapped(self, flat: Any) -> Any:
        """The flat point with its periodic values in their ranges. It traces."""
        if not self.is_angle.any():
            return flat
        pairs = zip(self.constraints, self.layout.entries, strict=True)
        parts = [(each, flat[entry.span]) for each, entry in pairs]
        return np.concatenate([c._wrapped(x) if isinstance(c, Periodic) else x for c, x in parts])

    def constrain(self, free: Any) -> tuple[Any, Any]:
        """The flat point, and the log determinant of the Jacobian. It traces."""
        pairs = zip(self.constraints, self.free_spans, strict=True)
        with np.errstate(all="ignore"):
            parts = [constraint._constrain(free[span]) for constraint, span in pairs]
        return np.concatenate([x for x, _ in parts]), sum(term for _, term in parts)

    def apply(self, free: Floats) -> tuple[Floats, float]:
        """As `constrain`, but faster on plain numbers, and to the bit as in the samplers."""
        if self.is_identity:
            return free, 0.0
        point, log_jacobian = Machine(self.forward)(free)
        return point, log_jacobian.item()

    def unconstrain(self, flat: Any) -> Any:
        """The inverse of `constrain`. It traces."""
        pairs = zip(self.constraints, self.layout.entries, strict=True)
        return np.concatenate([each._unconstrain(flat[entry.span]) for each, entry in pairs])

    def check(self, name: str, flat: Floats) -> None:
        for constraint, entry in zip(self.constraints, self.layout.entries, strict=True):
            constraint._check(f"{entry.name} in {name}", flat[entry.span].reshape(entry.shape))

    def bounds(self) -> tuple[Floats, Floats]:
        return (
            np.concatenate([constraint._low for constraint in self.constraints]),
            np.concatenate([constraint._high for constraint in self.constraints]),
        )

    def _constrain_inside(self, free: Any) -> tuple[Any, Any]:
        point, log_jacobian = self.constrain(free)
        for each, entry in zip(self.constraints, self.layout.entries, strict=True):
            log_jacobian = np.where(each._is_inside(point[entry.span]), log_jacobian, -np.inf)
        return point, log_jacobian

    def _traced(self, is_strict: bool = False) -> tuple[Node, Node, Node]:
        graph = Graph()
        free = graph.input(self.size)
        point, log_jacobian = lift(self._constrain_inside if is_strict else self.constrain, free)
        return free, point, log_jacobian

    @functools.cached_property
    def forward(self) -> Tape:
        """From the free coordinates to the point and the log Jacobian."""
        free, point, log_jacobian = self._traced()
        return compile_tape([free], [point, log_jacobian])

    @functools.cached_property
    def strict_forward(self) -> Tape:
        """For calls of the user's function, which may rely on the constraints.

        Far out, their maps round onto the edge of the support. The log Jacobian is -inf there.
        """
        free, point, log_jacobian = self._traced(is_strict=True)
        return compile_tape([free], [point, log_jacobian])

    @functools.cached_property
    def backward(self) -> Tape:
        """From the free coordinates and the gradient at the point to the free gradient."""
        free, point, log_jacobian = self._traced()
        slope = free.graph.input(point.size)
        (through_point,) = gradient(point, [free], slope)
        return compile_tape([free, slope], [through_point + gradient(log_jacobian, [free])[0]])
