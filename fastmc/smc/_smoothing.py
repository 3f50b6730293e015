"""Backward sampling: paths that may change to any particle that could have led to the next."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc.model._map_rows import RowFunction
from fastmc.model._parameters.layout import Layout
from fastmc.smc._engine.particles import History
from fastmc.smc._engine.step_context import SteadyNoise, StepContext, TracedStepContext
from fastmc.smc._models.bound_model import Series
from fastmc.smc._models.move import ABSENT, Moment
from fastmc.smc._models.state_space import StateSpace
from fastmc.smc._resampling.resample import resample
from fastmc.trace._trace import Scope

_PAIRS_AT_ONCE = 2**18


class _Transition(RowFunction):
    """The log density of a transition. A row has the two states, and then the step's inputs."""

    is_log_density = True

    def __init__(self, series: Series, pilot: Floats, count: int) -> None:
        assert isinstance(series.model, StateSpace)
        self.model, self.form, self.state = series.model, series.form, series.outline.layout
        layout = Layout.of({"states": pilot.shape[1:]}, False)
        super().__init__("transition", self.model.transition, layout, pilot, count)

    def apply(self, scope: Scope | None, points: Any) -> Any:
        context = StepContext(SteadyNoise()) if scope is None else TracedStepContext(scope, points)
        size, unseen = self.state.size, np.zeros(math.prod(self.form.observed))
        given = self.form.split(np.concatenate([unseen, points[2 * size :]]))
        move = self.model._move(Moment(context, points[:size], *given, ABSENT), self.state)
        return move.prior.log_density(points[size : 2 * size], self.state, move.is_angle)


class Smoother:
    def __init__(self, series: Series, rows: Floats, mode: str) -> None:
        self.series, self.rows, self.mode = series, rows, mode

    def _evaluator(self, past: History) -> Callable[[Floats, int], Floats]:
        """The log density of the transitions in rows of pairs, into a step."""
        inputs = self.rows[:, math.prod(self.series.form.observed) :]

        def rows_of(pairs: Floats, step: int) -> Floats:
            return np.hstack([pairs, np.broadcast_to(inputs[step], (len(pairs), inputs.shape[1]))])

        later = np.argmax(past.log_weights, 1, keepdims=True)
        pilot = [
            rows_of(_pairs(past, step, past.parents[step, later[step]], later[step]), step)
            for step in (1, len(self.rows) - 1)
        ]
        count = past.parents.size + _PAIRS_AT_ONCE if self.mode == "traced" else 0
        function = _Transition(self.series, np.concatenate(pilot), count)
        return lambda pairs, step: function(rows_of(pairs, step))

    def backward(
        self, past: History, size: int, moves: int | None, rng: Seed
    ) -> tuple[Integers, Callable[[int, Integers], Integers]]:
        """The last particle of each path, and a function that goes from a step's to the earlier."""
        numbers = size * ((moves or 0) + 1) * (4 * past.states.shape[1] + 4)
        checks.fits_in_memory("the moves", 8 * numbers, "ask for a smaller size or fewer moves")
        generator = np.random.default_rng(list(draw_key(rng)))
        evaluator = functools.cache(lambda: self._evaluator(past))  # one step needs none

        def draw(step: int, count: int) -> Integers:
            found = resample(past.log_weights[step], "multinomial", count, True, rng=generator)
            return generator.permutation(found)

        def fits(step: int, earlier: Integers, later: Integers) -> Floats:
            earlier, later = np.broadcast_arrays(earlier, later)
            values = evaluator()(_pairs(past, step, earlier.ravel(), later.ravel()), step)
            return np.where(values < np.inf, values, -np.inf).reshape(earlier.shape)

        def by_metropolis(step: int, later: Integers) -> Integers:
            assert moves is not None
            offers = draw(step - 1, moves * size).reshape(moves, size)
            offers = np.concatenate([past.parents[step, later][None], offers])
            values = fits(step, offers, later)
            chosen, value = offers[0], values[0]
            for offer, offered in zip(offers[1:], values[1:], strict=True):
                accepted = offered + generator.exponential(size=size) > value
                chosen = np.where(accepted, offer, chosen)
                value = np.where(accepted, offered, value)
            return np.asarray(chosen)

        def exactly(step: int, later: Integers) -> Integers:
            everyone = np.arange(past.parents.shape[1])
            chosen, chunk = past.parents[step, later], max(1, _PAIRS_AT_ONCE // len(everyone))
            for start in range(0, size, chunk):
                some = later[start : start + chunk, None]
                logs = past.log_weights[step - 1] + fits(step, everyone, some)
                for path in np.flatnonzero(logs.max(1) > -np.inf):
                    chosen[start + path] = resample(logs[path], size=1, log=True, rng=generator)[0]
            return np.asarray(chosen)

        return draw(-1, size), exactly if moves is None else by_metropolis


def _pairs(past: History, step: int, earlier: Integers, later: Integers) -> Floats:
    return np.hstack([past.states[step - 1].T[earlier], past.states[step].T[later]])
