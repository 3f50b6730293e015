"""Proposals weighed by a target: the common part of rejection and importance sampling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastmc._runtime.core import result_array
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Integers, Key
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.direct._common.loops import WeighJob
from fastmc.direct._common.proposal import PILOT_KEY, PointDistribution
from fastmc.model._contract import Contract, rerun_if_wrong
from fastmc.model._densities.density import Density
from fastmc.model._map_rows import BATCH_NUMBERS, block_size, lane_tape, map_rows
from fastmc.model._parameters.constraints import Integer
from fastmc.model._parameters.layout import Layout
from fastmc.model._prepared import PreparedTarget, undefined_points
from fastmc.model._target import Target, prepare
from fastmc.trace._tape.tape import Tape
from fastmc.trace._trace import Scope

_BLOCK_NUMBERS = 2**15
_PILOT_DRAWS = 8
_STEP = 128  # points that are made and weighed together, in the fastest cache
_FEWEST_TO_TRACE = 20_000  # numbers; NumPy draws fewer in less time than a trace takes


def match(log_prob: Any, name: str, proposal: Any) -> tuple[PreparedTarget, PointDistribution]:
    """The target, which takes its shape from the proposal unless it has one, and that proposal."""
    if isinstance(log_prob, Target) and isinstance(proposal, Mapping):
        names = [entry.name for entry in log_prob._transform.layout.entries]
        if not log_prob._transform.layout.is_dict or set(proposal) != set(names):
            raise ValueError(f"{name} has the keys {list(proposal)}, but the target has {names}")
        proposal = {key: proposal[key] for key in names}
    source = PointDistribution(name, proposal)
    pilot = source.rows(PILOT_KEY, _PILOT_DRAWS)
    if not isinstance(log_prob, Target):
        values = source.layout.split(np.nan_to_num(pilot[np.argmax(np.isfinite(pilot).all(1))]))
        init = {k: Integer(x) if x.dtype.kind == "i" else x for k, x in values.items()}
        return prepare(log_prob, init if source.layout.is_dict else init["x"]), source
    layout = log_prob._transform.layout
    spans = [[entry.span for entry in each.entries] for each in (layout, source.layout)]
    if layout.size != source.size or (source.layout.is_dict and spans[0] != spans[1]):
        shapes = [[entry.shape for entry in each.entries] for each in (source.layout, layout)]
        raise ValueError(f"{name} draws the shapes {shapes[0]}, but the target takes {shapes[1]}")
    if (layout.integers & ~source.layout.integers).any():
        raise ValueError(f"the target takes integers, so {name} must be discrete for those")
    pilot = pilot[np.isfinite(pilot).all(1)]
    for entry, constraint in zip(layout.entries, log_prob._transform.constraints, strict=True):
        if not all(constraint._spans(x[entry.span].reshape(entry.shape)) for x in pilot):
            kind = type(constraint).__name__
            raise ValueError(f"{entry.name} is a {kind}, but the draws of the {name} are not")
    if len(pilot):
        source.wrap_into(layout.circles, pilot)
    return prepare(log_prob), source


def new_densities(
    target: PreparedTarget, count: int, cost: float, threads: int | None, rows: int
) -> list[Density]:
    """One for each thread that is worth its while on `count` points of that cost."""
    first = target.plain_space.density(rows=rows)
    threads = choose_threads(threads, 1 if first.needs_gil else count, nanoseconds=count * cost)
    return [first, *(target.plain_space.density(rows=rows) for _ in range(threads - 1))]


def require_where_undefined(target: PreparedTarget, densities: Sequence[Density]) -> None:
    """A tape gives NaN where the function has a `raise`, so the function is asked there."""
    target.require(((x, np.nan) for x in undefined_points(densities, None)), is_last=False)


class Weigher:
    """A weight is target over proposal, or the target alone if that `is_likelihood`."""

    def __init__(
        self,
        target: PreparedTarget,
        source: PointDistribution,
        count: int,
        threads: int | None,
        *,
        is_likelihood: bool = False,
        taped: bool = True,
    ) -> None:
        self.target, self.source, self.is_likelihood = target, source, is_likelihood
        self.count, self.threads = count, threads
        taped = taped and count * source.size >= _FEWEST_TO_TRACE
        self.tape = self._proposal_tape() if taped else None
        self._prepare()

    def _prepare(self) -> None:
        target, size, self.mode = self.target, self.source.size, self.target.mode
        # Over lanes, a tape takes far less for each point than it does alone.
        self.cost = target.plain_space.density().cost / (8 if target.mode == "traced" else 1)
        self.cost += 5 * size
        rows, step = block_size(self.cost, _BLOCK_NUMBERS // size), _STEP
        if target.mode == "python":  # a vectorized function gains from long batches
            rows = step = max(1, min(4096, BATCH_NUMBERS // size))
        self.densities = new_densities(target, self.count, self.cost, self.threads, min(rows, step))
        self.on_given = self.job = WeighJob(None, self.densities, rows, step, target.transform.init)
        if self.tape is not None:
            self.job = WeighJob(self.tape, self.densities, rows, step, target.transform.init)

    def _proposal_tape(self) -> Tape | None:
        def body(scope: Scope) -> list[Any]:
            flat = self.source.draw(scope)
            divisor = 0.0 if self.is_likelihood else self.source.log_density(flat)
            if not self.target.transform.is_identity:
                divisor = np.where(self._is_outside(flat), np.inf, divisor)
            return [flat, divisor]

        contract = Contract("the proposal", warns=False)  # SciPy's draws come in arrays anyway
        tape = contract.attempt(lambda: lane_tape(contract.trace(body, []), _STEP))
        return None if contract.unanswered else tape

    def _is_outside(self, flat: Any) -> Any:
        """Whether a point breaks the constraints of the target."""
        with np.errstate(all="ignore"):
            return ~np.all(np.isfinite(self.target.transform.unconstrain(flat)))

    def _divisors(self, points: Floats) -> Floats:
        divisors = self.source.log_density(points)
        if self.is_likelihood:
            divisors = np.where(divisors > -np.inf, 0.0, np.inf)
        if not self.target.transform.is_identity:
            flat = Layout.of({"x": (self.source.size,)}, False)
            divisors = np.where(
                map_rows("a constraint", self._is_outside, flat, points), np.inf, divisors
            )
        return np.array(divisors, np.float64)

    def _batch(self, key: Key, count: int) -> tuple[Floats, Floats]:
        if self.mode != self.target.mode:
            self._prepare()
        if self.tape is not None:
            return result_array((count, self.source.size)), result_array((count,))
        points = self.source.rows(key[::-1], count)  # not the streams of the job
        return points, self._divisors(points)

    def at(self, points: Floats) -> Floats:
        """The log weights of given points."""
        points = np.array(points, order="C")
        log_weights = self._divisors(points)
        with np.errstate(all="ignore"), self.target.on_workers():
            self.on_given.weigh(PILOT_KEY, points, log_weights)
        return log_weights

    def weigh(self, key: Key, count: int) -> tuple[Floats, Floats]:
        """Draws and their log weights."""
        return rerun_if_wrong(lambda: self._weigh(key, count))

    def _weigh(self, key: Key, count: int) -> tuple[Floats, Floats]:
        points, log_weights = self._batch(key, count)
        with np.errstate(all="ignore"), self.target.on_workers():
            self.job.weigh(key, points, log_weights)
        self.require(points, log_weights)
        return points, log_weights

    def sift(self, key: Key, count: int, log_bound: float) -> tuple[Floats, Floats, Integers]:
        """The accepted among `count` draws, their log weights, and their places among all."""
        points, log_weights = self._batch(key, count)
        with np.errstate(all="ignore"), self.target.on_workers():
            places = self.job.sift(key, points, log_weights, log_bound)
        return points[: len(places)], log_weights[: len(places)], places

    def require(self, points: Floats, log_weights: Floats) -> None:
        """Raises `WrongTrace` unless the function agrees with its tape at a few of the points."""
        require_where_undefined(self.target, self.densities)
        if self.target.mode == "traced" and len(points):
            places = [0, len(points) - 1, int(log_weights.argmax()), int(log_weights.argmin())]
            self.target.require(
                (points[place], log_weights[place] + divisor)
                for place, divisor in zip(places, self._divisors(points[places]), strict=True)
                if abs(divisor) < 1e6  # beyond, the sum loses the digits to compare
            )

    def undefined_count(self) -> int:
        return sum(density.undefined[0] for density in self.densities)

    def warn_if_undefined(self, excused: int = 0) -> None:
        points = undefined_points(self.densities, None)
        if (count := self.undefined_count()) > excused and points:
            warn(
                f"log_prob was NaN or +inf at {count - excused} proposals, which were given no "
                f"weight; one is {self.target.layout.describe(points[0])}. Return -np.inf outside "
                "the support",
                ConvergenceWarning,
            )
