"""One particle's step: its data, and the model's laws for it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmc.model._parameters.layout import Layout
from fastmc.smc._engine.step_context import StepContext
from fastmc.smc._models.laws import Reading, StateLaw, log_density_of, readings

COMPLETE, PARTIAL, ABSENT = range(3)  # how much of an observation is there


class Moment(NamedTuple):
    """One step's data. `state` is flat, and None at the first step; `inputs` may be None."""

    context: StepContext
    state: Any
    observed: Any
    inputs: Any
    pattern: int


def call_with_inputs(context: StepContext, function: Any, inputs: Any, *arguments: Any) -> Any:
    """A function that has no use for the inputs need not take them."""
    if inputs is not None and _accepts(function, len(arguments) + 1):
        arguments = (*arguments, inputs.copy())
    return context.adopt(function)(*arguments)


def _accepts(function: Any, count: int) -> bool:
    code = getattr(function, "__code__", None)
    if code is not None and inspect.isfunction(function):
        return code.co_argcount >= count or bool(code.co_flags & inspect.CO_VARARGS)
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


@dataclasses.dataclass(frozen=True)
class Move:
    """One particle's step under a `StateSpace`, as a proposal sees it."""

    moment: Moment
    layout: Layout
    prior: StateLaw
    observation: Callable[..., Any]
    is_angle: NDArray[np.bool_]
    is_observed_angle: NDArray[np.bool_]

    @property
    def context(self) -> StepContext:
        return self.moment.context

    def from_prior(self) -> Any:
        return self.prior.flatten(self.prior.draw(), self.layout)

    def readings(self, state: Any) -> list[Reading]:
        point = self.layout.unflatten(state.copy())
        law = call_with_inputs(self.context, self.observation, self.moment.inputs, point)
        return list(readings(law, self.moment.observed.shape))

    def log_likelihood(self, state: Any) -> Any:
        observed, has_gaps, total = self.moment.observed.ravel(), self.moment.pattern == PARTIAL, 0
        for law, span, shape in self.readings(state):
            if self.context.strict:
                self.context.vet(law)
            is_angle = self.is_observed_angle[span].reshape(shape)
            total += log_density_of(law, observed[span].reshape(shape), is_angle, has_gaps)
        return total
