"""A target in the free coordinates of one transform: the source of every thread's `Density`."""

import contextlib
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fastmc._runtime.types import Floats
from fastmc.model._densities.answer import Answerer
from fastmc.model._densities.c_function import Pointer
from fastmc.model._densities.density import Density, PointerDensity, TapeDensity, TransformedDensity
from fastmc.model._densities.exits import Exits
from fastmc.model._densities.python_density import CallbackDensity
from fastmc.model._densities.python_function import Function
from fastmc.model._densities.tally import Tally
from fastmc.model._densities.visits import Visits
from fastmc.model._densities.workers import on_workers
from fastmc.model._parameters.bounds_from_guards import drop_settled_comparisons
from fastmc.model._parameters.transform import Transform
from fastmc.trace._graph.gradient import gradient
from fastmc.trace._graph.guards import excluded_where
from fastmc.trace._graph.node import Node, live_nodes
from fastmc.trace._optimise.optimise import optimise, optimise_in_free_coordinates
from fastmc.trace._tape.compile import choose_lanes, compile_tape
from fastmc.trace._tape.tape import Tape, padded
from fastmc.trace._trace import lift

if TYPE_CHECKING:
    from fastmc._parallel.pool import WorkerPool

_LARGE_GRAPH = 5000  # nodes from which a gradient is not made before it is needed
_WATCHED_DENSITIES = 32
_SOME_ROWS = 16  # a batch that no sampler has announced, such as a fitted proposal's


class Space:
    """The log density of the free coordinates, Jacobian included."""

    mode = ""
    has_gradient = False
    on_pause: Callable[[], None] | None = None  # for a sampler to call while its threads rest

    def __init__(self, transform: Transform) -> None:
        self.transform = transform
        self.size = transform.size

    def density(self, *, value: bool = True, gradient: bool = False, rows: int = 0) -> Density:
        """A new density, made fast for what is asked: values, gradients, batches of `rows`."""
        raise NotImplementedError

    def probe(self) -> Density:
        """A density for a few values, which shares its tape with the default kernel."""
        return self.density()

    @property
    def parts(self) -> int:
        """The most threads that one evaluation can use."""
        return 1

    def on_workers(self) -> "contextlib.AbstractContextManager[WorkerPool | None]":
        """Within this block, its densities call the target's worker processes, if it has any."""
        return contextlib.nullcontext()


class TracedSpace(Space):
    mode = "traced"
    has_gradient = True

    def __init__(
        self,
        transform: Transform,
        point: Node,
        value: Node,
        answerer: Answerer | None = None,
        tally: Tally | None = None,
    ) -> None:
        super().__init__(transform)
        self.free, self.answerer, self._tally = point, answerer, tally
        self._steps = [] if tally is None else tally.steps
        if transform.is_identity:
            value = optimise_in_free_coordinates(value)
            self._excluded = excluded_where(value)
        else:
            graph = point.graph
            self.free = graph.input(self.size)
            constrained, log_jacobian = lift(transform.constrain, self.free)
            value = drop_settled_comparisons(value, point, *transform.bounds())
            (value,) = graph.rewrite([value], {point: constrained}.get)
            value = optimise_in_free_coordinates(value)
            self._steps = self._steps and graph.rewrite(self._steps, {point: constrained}.get)
            graph.vectorised.update(live_nodes([value]))
            self._excluded = excluded_where(value)
            value = value + log_jacobian
        self.value = value
        # Judged now, since the graph grows with every tape that is compiled.
        self._is_small = len(value.graph.nodes) < _LARGE_GRAPH
        self._lane_tapes: dict[int, Tape] = {}
        self._visits: list[Visits] = []
        self.visited_elsewhere: dict[int, Floats] = {}  # by chain: what its worker noted last

    def visited(self) -> Floats:
        """Some of the points evaluated so far, as rows that end with their value."""
        parts = [*(visits.rows() for visits in self._visits), *self.visited_elsewhere.values()]
        return np.concatenate([np.empty((0, self.size + 1)), *parts])

    def _compile(self, outputs: list[Node], lanes: int = 1) -> Tape:
        return compile_tape([self.free], outputs, lanes, excluded=self._excluded)

    @functools.cached_property
    def value_tape(self) -> Tape:
        return self._compile([self.value])

    @functools.cached_property
    def gradient_tape(self) -> Tape:
        return self._compile([self.value, *gradient(self.value, [self.free])])

    @functools.cached_property
    def _steps_tape(self) -> Tape:
        return compile_tape([self.free], optimise(self._steps))

    def lane_tape(self, rows: int) -> Tape | None:
        lanes = choose_lanes([self.value], min(padded(rows), 256)) if rows >= 4 else 1
        if lanes > 1 and lanes not in self._lane_tapes:
            self._lane_tapes[lanes] = self._compile([self.value], lanes)
        return self._lane_tapes.get(lanes)

    def probe(self) -> Density:
        return self.density(value=False, gradient=self._is_small)

    @property
    def parts(self) -> int:
        return (self.gradient_tape if self._is_small else self.value_tape).parts

    def density(self, *, value: bool = True, gradient: bool = False, rows: int = 0) -> Density:
        density = TapeDensity(
            self.value_tape if value or not gradient else None,
            self.gradient_tape if gradient else None,
            self.lane_tape(rows),
            self.answerer,
        )
        if self._tally is not None:
            density.count_with(self._tally.counting(self._steps_tape), self._steps_tape)
        if len(self._visits) < _WATCHED_DENSITIES:
            density.visits = Visits(self.size)
            self._visits.append(density.visits)
        return density


class TapeSpace(Space):
    """A traced space without its graph, good for the densities of one plan."""

    mode = "traced"
    has_gradient = True

    def __init__(self, space: TracedSpace, value: bool, gradient: bool, rows: int) -> None:
        super().__init__(space.transform)
        self.answerer = space.answerer
        self.tapes = (
            space.value_tape if value or not gradient else None,
            space.gradient_tape if gradient else None,
            space.lane_tape(rows),
        )

    def density(self, *, value: bool = True, gradient: bool = False, rows: int = 0) -> Density:
        density = TapeDensity(*self.tapes, self.answerer)
        density.visits = Visits(self.size)
        return density


class OpaqueSpace(Space):
    """Around a C function or a Python callback."""

    def __init__(self, transform: Transform, source: Pointer | Function) -> None:
        super().__init__(transform)
        self.source = source
        if isinstance(source, Pointer):
            self.mode, self.has_gradient = "compiled", source.has_gradient
        else:
            self.mode, self.has_gradient = "python", source.grad is not None

    def density(self, *, value: bool = True, gradient: bool = False, rows: int = 0) -> Density:
        transform = self.transform
        inner: Density
        if isinstance(self.source, Pointer):
            inner = PointerDensity(self.source, transform.layout.size)
        else:
            inner = CallbackDensity(self.source, gradient)
        if transform.is_identity:
            return inner
        backward = transform.backward if gradient else None
        return TransformedDensity(inner, transform.strict_forward, backward, rows or _SOME_ROWS)

    def on_workers(self) -> "contextlib.AbstractContextManager[WorkerPool | None]":
        return on_workers(self.source)


def answerer_of(
    exits: Exits | None, transform: Transform, source: Pointer | Function
) -> Answerer | None:
    if exits is None:
        return None
    if isinstance(source, Function):  # exits are rare, and are answered on any thread
        source = source._replace(processes=None)
    space = OpaqueSpace(transform, source)
    return Answerer(exits, space.density, space.has_gradient)
