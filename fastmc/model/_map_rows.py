"""A user's function of one point, over many points: by a tape on threads, or else by Python."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats
from fastmc.model._compare import Case, Results, disagreement
from fastmc.model._contract import Contract
from fastmc.model._densities.exits import Exits, report_exits
from fastmc.model._densities.visits import negligible
from fastmc.model._parameters.layout import Layout
from fastmc.model._row_jobs import MapJob
from fastmc.trace._optimise.optimise import optimise
from fastmc.trace._tape.compile import choose_lanes, compile_tape
from fastmc.trace._tape.tape import Tape
from fastmc.trace._trace import CannotTrace, Scope, Trace

BATCH_NUMBERS = 2**20  # held at a time by the methods that stream
_FEWEST_TO_TRACE = 200
_PILOT_NUMBERS = 4096
_BLOCK_NANOSECONDS = 200_000
_LARGEST_BLOCK = 2**15
_NO_KEY = (0, 0, 0, 0)
STARTS = 15  # points that tell a usual path through a function from a rare one

Answers = tuple[Exits, Callable[[Floats], Floats]]  # with the flat results for a row that exits


def lane_tape(traced: Trace, most: int = 256) -> Tape:
    outputs = optimise(traced.outputs)
    return compile_tape(traced.inputs, outputs, choose_lanes(outputs, most))


def block_size(cost: float, most: int) -> int:
    """Points in a block, at that many nanoseconds each. It must not depend on the threads."""
    return int(max(1, min(_BLOCK_NANOSECONDS // max(cost, 1), most)))


def map_job(tape: Tape, count: int, threads: int | None) -> MapJob:
    """A job with the threads that about `count` rows repay."""
    cost = tape.cost / tape.lanes
    threads = choose_threads(threads, count, nanoseconds=count * cost)
    return MapJob(tape, threads, block_size(cost, _LARGEST_BLOCK))


def run_over_rows(
    tape: Tape, rows: Floats, threads: int | None = None, answers: Answers | None = None
) -> Floats:
    """The first output of a tape for each row as its one input."""
    return _run(map_job(tape, len(rows), threads), rows, answers)


def _run(job: MapJob, rows: Floats, answers: Answers | None) -> Floats:
    rows = checks.floats("the points", rows)
    results = job.values(_NO_KEY, len(rows), rows)
    if answers is not None and job.exits is not None:
        exits, function = answers
        for place in np.flatnonzero(job.exits).tolist():
            with exits.answering(job.exits[place]):
                results[place] = function(rows[place])
    return np.asarray(results)


def pilot_size(count: int, width: int) -> int:
    return min(count, max(4, min(_PILOT_NUMBERS // width, 512)))


def evenly_spaced(count: int, wanted: int) -> list[int]:
    """Up to that many indices, with the first and the last."""
    wanted = min(wanted, count)
    return [k * (count - 1) // max(wanted - 1, 1) for k in range(wanted)]


def pilot_of(rows: Floats) -> Floats:
    return rows.take(evenly_spaced(len(rows), pilot_size(*rows.shape)), 0)


class RowFunction:
    """`function` takes a point as `layout` gives it, and is expected to meet `count` flat points.

    The `pilot` holds some of those. `vectorized` is None where the user has no such argument.
    """

    is_log_density = False
    tries_pilot = True  # a caller that only asks for `values` has those compared in any case

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        layout: Layout,
        pilot: Floats,
        count: int,
        threads: int | None = None,
        vectorized: bool | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
        choose_threads(threads, 1)
        self.name, self.function, self.layout, self.pilot = name, function, layout, pilot
        self.arguments = layout.arguments_of(function)
        self.vectorized = self.takes_batches = bool(vectorized)
        advice = "If it takes points stacked along a first axis, pass vectorized=True."
        self.contract = Contract(name, advice="" if vectorized is None else advice, warns=False)
        self.job: MapJob | None = None
        first = self._one(pilot[0])
        self.shape, self.width = first.shape, first.size
        if count < _FEWEST_TO_TRACE or not self.width:
            return
        tape = self.contract.attempt(self._tape)
        if tape and (
            not self.tries_pilot
            or self.contract.confirm(
                self._cases(pilot, run_over_rows(tape, pilot, 1, self._answers()))
            )
        ):
            self.job = map_job(tape, count, threads)
        else:
            self._fall_back()

    def __call__(self, rows: Floats) -> Floats:
        """The results for flat points, stacked."""
        return self.values(rows).reshape(len(rows), *self.shape)

    def values(self, rows: Floats) -> Floats:
        """A row of results for each flat point."""
        if self.job is not None and len(rows):
            results = _run(self.job, rows, self._answers())
            report_exits()
            if self.contract.confirm(self._cases(rows, results), visited=True):
                return results
            self._fall_back()
        return self._in_python(rows)

    def apply(self, scope: Scope | None, points: Any) -> Any:
        """Calls the function, traced if there is a scope."""
        function = self.function if scope is None else scope.adopt(self.function)
        if self.arguments is None:
            return self.layout.call(function, points)
        values = self.layout.split(points)
        return function(**{name: values[name] for name in self.arguments})

    def body(self, scope: Scope, flat: Any) -> list[Any]:
        return [self.apply(scope, flat[None] if self.vectorized else flat)]

    def _tape(self) -> Tape:
        traced = self.contract.trace(self.body, [(self.layout.size,)], [*self.pilot[:STARTS]])
        if traced.outputs[0].size != self.width:
            raise CannotTrace("its trace has another shape")
        return lane_tape(traced)

    def _answers(self) -> Answers | None:
        exits = self.contract.exits
        return None if exits is None else (exits, self._answer)

    def _answer(self, row: Floats) -> Floats:
        return np.asarray(self._in_python(row[None])[0])

    def _call(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            result = self.apply(None, points.copy())
        return checks.floats(f"the result of {self.name}", result)

    def _one(self, row: Floats) -> Floats:
        return np.asarray(self._batch(row[None])[0]) if self.vectorized else self._call(row)

    def _batch(self, rows: Floats) -> Floats:
        results = self._call(rows)
        if results.shape[:1] != (len(rows),):
            raise ValueError(
                f"a vectorized {self.name} must return a result for each of its {len(rows)} "
                f"points, got shape {results.shape}"
            )
        return results

    def _in_python(self, rows: Floats) -> Floats:
        results = np.empty((len(rows), self.width))
        step = max(1, BATCH_NUMBERS // self.layout.size) if self.takes_batches else 1
        for start in range(0, len(rows), step):
            if self.takes_batches:
                found = self._batch(rows[start : start + step])
            else:
                found = self._call(rows[start])[None]
            if found.shape[1:] != self.shape:
                raise ValueError(
                    f"{self.name} must always return one shape, "
                    f"got {self.shape} and {found.shape[1:]}"
                )
            results[start : start + step] = found.reshape(len(found), self.width)
        return results

    def _results(self, values: Floats) -> Results:
        return Results([values.item()]) if self.is_log_density else Results(values=values)

    def _real(self, row: Floats) -> Results:
        return self._results(self._one(row))

    def _cases(self, rows: Floats, results: Floats) -> Iterator[Case]:
        """The first and last rows, and those with extreme results or with NaN."""
        extremes = [int(place) // self.width for place in (results.argmax(), results.argmin())]
        places = dict.fromkeys([*extremes, 0, len(rows) // 2, len(rows) - 1])
        sizes = np.abs(results[list(places)])
        slack, floor = 1e-12 * (sizes.max(initial=0, where=np.isfinite(sizes)) or 1.0), -np.inf
        if self.is_log_density:
            finite = results[extremes][np.isfinite(results[extremes])]
            floor = float(finite.max(initial=-np.inf)) - negligible(rows.shape[1])
        for place in places:
            if self.contract.is_traced and self.contract.exits_at(rows[place]):
                continue
            real = functools.partial(self._real, rows[place])
            where = functools.partial(self.layout.describe, rows[place])
            yield Case(self._results(results[place]), real, where, slack, floor)

    def _fall_back(self) -> None:
        self.job = None
        if not self.vectorized and not any(entry.shape for entry in self.layout.entries):
            self.takes_batches = self._works_elementwise()
        if not self.takes_batches:
            self.contract.warn()

    def _works_elementwise(self) -> bool:
        """Whether a function of scalars gives the same on whole arrays, as most NumPy code does."""
        try:
            results = self._batch(self.pilot)
        except Exception:  # it was written for one point, and need not take more
            return False
        cases = self._cases(self.pilot, results.reshape(len(results), -1))
        return results.shape[1:] == self.shape and not any(map(disagreement, cases))


def map_rows(name: str, function: Callable[..., Any], layout: Layout, rows: Floats) -> Floats:
    """The results for flat points, stacked."""
    return RowFunction(name, function, layout, pilot_of(rows), len(rows))(rows)
