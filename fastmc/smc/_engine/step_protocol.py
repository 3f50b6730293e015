"""What a filter's model looks like to the engine: one particle's step, on flat arrays."""

import dataclasses
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.model._parameters.layout import Layout
from fastmc.smc._engine.step_context import StepContext

STEP_SUMMARY_WIDTH = 5  # the numbers of a `StepSummary` in block_sums.pxd


@dataclasses.dataclass(frozen=True)
class Outline:
    """Plain data on the arrays of a step.

    The first `summarised` numbers of the state get moments, and so do the features. Those are, in
    order: the sines and the cosines of the `angles`; with `regimes`, each summarised number's own
    variance and an indicator of each regime; and the user's expectation.
    """

    layout: Layout
    row_width: int
    summarised: int
    angles: tuple[int, ...] = ()
    regimes: int = 0
    expectation: Shape | None = None
    slot_width: int = 0
    parameter_width: int = 0

    @property
    def features(self) -> int:
        if not self.summarised:
            return 0
        expected = 0 if self.expectation is None else int(np.prod(self.expectation))
        own = self.regimes and self.summarised + self.regimes
        return 2 * len(self.angles) + own + expected

    @property
    def summary_width(self) -> int:
        """Of a step's row of results, which ends in means, variances and squared errors."""
        return STEP_SUMMARY_WIDTH + 3 * (self.summarised + self.features)


class System:
    """Each step is of one of a few kinds, and each kind is traced on its own."""

    outline: Outline
    mode = "auto"
    has_user_code = True
    may_go_side_by_side = False

    def has_slot(self, kind: int) -> bool:
        return False

    def advance(self, kind: int, context: StepContext, state: Any, given: Any) -> tuple[Any, Any]:
        """The new state and the gain in log weight. `given` holds the parameters, then the row."""
        raise NotImplementedError

    def more_features(self, context: StepContext, state: Any) -> list[Any]:
        return []

    def step_side_by_side(
        self, kind: int, context: StepContext, states: Any, given: Any
    ) -> list[Any]:
        """`step` for an array of particles of one number each. It may raise if it cannot."""
        raise NotImplementedError

    def step(self, kind: int, context: StepContext, state: Any, given: Any) -> list[Any]:
        state, gain = self.advance(kind, context, state, given)
        if self.has_user_code:
            for fault in [~np.isfinite(np.sum(state)), *context.faults]:
                gain = np.where(fault.any(), np.nan, gain)
        if not self.outline.features:
            return [state, gain]
        angles = state[list(self.outline.angles)]
        features = [np.sin(angles), np.cos(angles)] if len(angles) else []
        return [state, gain, np.concatenate(features + self.more_features(context, state))]
