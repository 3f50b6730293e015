"""How far a log density may be from its tape through no fault of the trace."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime.types import Floats
from fastmc.trace._graph.body import bodies_of
from fastmc.trace._graph.gradient import gradient
from fastmc.trace._graph.node import Node, live_nodes
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine

# Relative steps: a few last bits, then enough to stir a large offset, and then single precision.
_STEPS = (2.0**-50, 2.0**-40, 2.0**-30, 2.0**-22)
_STENCIL = np.arange(-4, 5)
# A solver bounds the error of each step, and the errors of many steps add up.
GLOBAL_ERROR_FACTOR = 100


def rounding_noise(
    function: Callable[[Floats], float], point: Floats, is_integer: NDArray[np.bool], reach: float
) -> float:
    """The rounding error of the function near a point, whatever terms cancel inside it.

    Over steps so small that the function is a cubic, its fourth differences are rounding alone
    (Moré and Wild, 2011). Steps over which it changes by more than `reach` are too large for that.
    """
    if function(point) != function(point):
        return 0.0  # it is random, and no tape can follow it
    direction = np.where(is_integer, 0.0, point * np.cos(np.arange(point.size)))
    noise = 0.0
    for step in _STEPS:
        values = np.array([function(point + k * step * direction) for k in _STENCIL])
        if not np.isfinite(values).all() or (step > _STEPS[0] and np.ptp(values) > reach):
            break
        noise = max(noise, np.abs(np.diff(values, 4)).max())
    return noise


def solver_error(value: Node, point: Node) -> Callable[[Floats], float]:
    """A function of the point: how much the stated tolerances of solvers can change the value."""
    graph, shifts = value.graph, []

    def shifted(node: Node) -> Node | None:
        rtol, atol = tolerance_of(node)
        if not rtol and not atol:
            return None
        shifts.append(graph.input(node.size))
        return node + shifts[-1] * (node.to("abs") * rtol + atol)

    (value,) = graph.rewrite([value], shifted)
    if not shifts:
        return lambda _: 0.0
    machine = Machine(compile_tape([point, *shifts], gradient(value, shifts)))

    def error(at: Floats) -> float:
        slopes = machine(at, *(np.zeros(shift.size) for shift in shifts))
        total = GLOBAL_ERROR_FACTOR * sum(np.abs(slope).sum() for slope in slopes)
        return total if math.isfinite(total) else 0.0

    return error


def tolerance_of(node: Node) -> tuple[float, float]:
    """The relative and the absolute error that the library's own result may have."""
    rule = node.primitive.tolerance
    rtol, atol = (0.0, 0.0) if rule is None else rule(node)
    for body in bodies_of(node):
        for inner in map(tolerance_of, body.nodes):
            rtol, atol = max(rtol, inner[0]), max(atol, inner[1])
    return rtol, atol


def loosest_tolerance(outputs: list[Node]) -> tuple[float, float]:
    """The errors to allow in the results of a function, for the solvers that it calls."""
    found = [tolerance_of(x) for x in live_nodes(outputs) if not x.primitive.is_elementwise]
    rtol, atol = map(max, zip((0.0, 0.0), *found, strict=True))
    return GLOBAL_ERROR_FACTOR * rtol, GLOBAL_ERROR_FACTOR * atol
