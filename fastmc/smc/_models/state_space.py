"""State-space models, as users write them."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import checks
from fastmc._runtime.types import Shape
from fastmc.dist._scipy import as_distribution
from fastmc.model._parameters.layout import Layout
from fastmc.smc._engine.step_context import StepContext
from fastmc.smc._models.gaussian import wrap_where
from fastmc.smc._models.laws import StateLaw, is_function, shape_of
from fastmc.smc._models.move import ABSENT, Moment, Move, call_with_inputs
from fastmc.smc._models.proposals import Proposal


class FilterModel:
    """What the filters ask of a model."""

    mode = "auto"
    _regimes = 0

    def _survey(self, moment: Moment, later_inputs: Any) -> tuple[Layout, int, tuple[int, ...]]:
        """The state's layout, how many of its numbers get moments, and which are angles."""
        raise NotImplementedError

    def _observed_shape(self, context: StepContext) -> Shape:
        """That of an observation, for a model without inputs."""
        raise NotImplementedError

    def _advance(self, moment: Moment, layout: Layout, proposal: Proposal | None) -> Any:
        """The new flat state, and the gain in log weight."""
        raise NotImplementedError

    def _own_features(self, state: Any, layout: Layout) -> list[Any]:
        return []


def _places(name: str, places: Any, layout: Layout) -> tuple[int, ...]:
    """Positions in the flat array, from positions and names of entries."""
    found: set[int] = set()
    for place in range(layout.size) if places is True else places:
        if isinstance(place, str):
            if not layout.is_dict or place not in [entry.name for entry in layout.entries]:
                raise ValueError(f"{name} holds {place!r}, which is not the name of an entry")
            found.update(range(layout.size)[layout.entry(place).span])
        elif -layout.size <= place < layout.size:
            found.add(place % layout.size)
        else:
            raise ValueError(f"{name} holds {place}, but there are only {layout.size} numbers")
    return tuple(sorted(found))


def _mask(name: str, places: Any, layout: Layout) -> NDArray[np.bool_]:
    mask = np.zeros(layout.size, bool)
    mask[list(_places(name, places, layout))] = True
    return mask


def _as_places(name: str, value: Any) -> Any:
    if isinstance(value, bool):
        return value or ()
    try:
        items = [value] if isinstance(value, str) or not np.iterable(value) else list(value)
        if any(isinstance(item, bool | np.bool_) for item in items):
            raise TypeError
        return tuple(item if isinstance(item, str) else operator.index(item) for item in items)
    except TypeError:
        raise TypeError(f"{name} must be True, or positions or names, got {value!r}") from None


class StateSpace(FilterModel):
    """A hidden Markov model, written for one particle.

    A law is a distribution, or a list of parts that make one vector, or for a state a dict of named
    parts. A part of a state may also be a plain value, or a function of the parts before it. If the
    filter has `inputs`, the functions get the step's row as a second argument.

    Args:
        initial: The law of the state at the first observation, or a function of the first row of
            `inputs` that gives it.
        transition: A function of the state that gives the law of the next state.
        observation: A function of the state that gives the law of the observation.
        angles: The positions or names of the state's numbers that wrap round at ±pi; True for all.
        observation_angles: The same for the observation.
        mode: "auto" traces where it can, "traced" insists on it, and "python" never traces.

    Raises:
        TypeError: If `transition` or `observation` is no function.
    """

    def __init__(
        self,
        initial: Any,
        transition: Callable[..., Any],
        observation: Callable[..., Any],
        *,
        angles: Any = (),
        observation_angles: Any = (),
        mode: str = "auto",
    ) -> None:
        for name, function in (("transition", transition), ("observation", observation)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of the state, got {function!r}")
        self.initial, self.transition, self.observation = initial, transition, observation
        self.angles = _as_places("angles", angles)
        self.observation_angles = _as_places("observation_angles", observation_angles)
        self.mode = checks.choice("mode", mode, ("auto", "traced", "python"))

    def __repr__(self) -> str:
        return f"<StateSpace from {self.initial!r}>"

    def _prior(self, moment: Moment, layout: Layout | None) -> StateLaw:
        context = moment.context
        if moment.state is not None:
            assert layout is not None
            state = layout.unflatten(moment.state.copy())
            law = call_with_inputs(context, self.transition, moment.inputs, state)
            return StateLaw("transition", law, context)
        if is_function(self.initial):
            return StateLaw(
                "initial", call_with_inputs(context, self.initial, moment.inputs), context
            )
        return StateLaw("initial", self.initial, context)

    def _survey(self, moment: Moment, later_inputs: Any) -> tuple[Layout, int, tuple[int, ...]]:
        first = self._prior(moment, None)
        values = first.draw()
        layout = first.layout(values)
        if any(entry.kind == "i" for entry in layout.entries):
            state = first.flatten(values, layout)
            second = self._prior(moment._replace(state=state, inputs=later_inputs), layout)
            layout = first.layout(values, second.entries(second.draw()))
        return layout, layout.size, _places("angles", self.angles, layout)

    def _observed_shape(self, context: StepContext) -> Shape:
        first = self._prior(Moment(context, None, None, None, ABSENT), None)
        values = first.draw()
        layout = first.layout(values)
        law = self.observation(layout.unflatten(first.flatten(values, layout)))
        if not isinstance(law, list | tuple):
            return shape_of(as_distribution("the law from observation", law))
        return (sum(math.prod(shape_of(as_distribution("each part", part))) for part in law),)

    def _advance(self, moment: Moment, layout: Layout, proposal: Proposal | None) -> Any:
        move = self._move(moment, layout)
        if proposal is None or moment.pattern == ABSENT:
            state, gain = move.from_prior(), 0.0
        else:
            state, gain = proposal._propose(move)
        state = wrap_where(move.is_angle, state)
        return state, gain if moment.pattern == ABSENT else gain + move.log_likelihood(state)

    def _move(self, moment: Moment, layout: Layout) -> Move:
        seen = Layout.of({"y": moment.observed.shape}, False)
        return Move(
            moment,
            layout,
            self._prior(moment, layout),
            self.observation,
            _mask("angles", self.angles, layout),
            _mask("observation_angles", self.observation_angles, seen),
        )

    def _advance_side_by_side(self, moment: Moment, count: int) -> list[Any]:
        """The bootstrap step of many particles of one number each, given to the model as an array.

        It raises unless the extreme particles get the same densities on their own.
        """
        context, gains = moment.context, np.zeros(count)

        def prior(state: Any) -> Any:
            layout = Layout.of({"x": np.shape(state)}, False)
            flat = None if state is None else np.ravel(state)
            return self._prior(moment._replace(state=flat), layout).walk(lambda _, law: law)["x"]

        def observation(state: Any) -> Any:
            law = call_with_inputs(context, self.observation, moment.inputs, state.copy())
            return as_distribution("the law from observation", law)

        law = prior(moment.state)
        states = np.broadcast_to(context.draw(law, (count,)), count) * 1.0
        if moment.state is not None:
            _require_elementwise(prior, moment.state, states, law.logpdf(states))
        if moment.pattern != ABSENT:
            gains += observation(states).logpdf(moment.observed)
            _require_elementwise(observation, states, np.full(count, moment.observed), gains)
        for fault in [~np.isfinite(states), *context.faults]:
            gains = np.where(fault, np.nan, gains)
        return [states, gains]


def _require_elementwise(function: Any, states: Any, values: Any, log_densities: Any) -> None:
    for place in (np.argmin(states), np.argmax(states), 0):
        alone = function(states[place]).logpdf(values[place])
        if not math.isclose(alone, log_densities[place], rel_tol=1e-10, abs_tol=1e-10):
            raise ValueError("the model mixes the particles of an array")
