"""Filtering one observation at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Seed
from fastmc.diagnostics._estimate import Estimate
from fastmc.model._contract import rerun_if_wrong
from fastmc.smc._engine.particles import ParticleSet, Settings, report_faults
from fastmc.smc._engine.programs import Programs
from fastmc.smc._engine.step_context import SteadyNoise, StepContext
from fastmc.smc._filter import key_of_run
from fastmc.smc._models.bound_model import LATER, Format, Series, as_model, read_steps
from fastmc.smc._models.proposals import as_proposal
from fastmc.smc._models.state_space import FilterModel
from fastmc.smc._result import Summaries, read_summaries, warn_if_in_doubt, weighted_estimates
from fastmc.smc._stored import (
    from_first_release,
    is_detached,
    model_from_first_release,
    reattach,
    restore,
    store,
)

_PLAIN = ("_settings", "_threads", "_key", "_form", "_latest")  # attributes that pickle as they are


def _summary(name: str) -> Any:
    return property(lambda self: getattr(self._summaries(), name))


class ParticleFilter:
    """A filter that takes its observations as they come, in constant memory.

    It has the options of `particle_filter`, gives the same numbers for the same `rng`, and holds
    the attributes of a `FilterResult` for the latest step. Pickled, it goes on exactly; a traced
    model is then kept as its tapes, so its functions may be lambdas. Another release opens it with
    its particles and estimates, and needs `resume` in the place of the tapes.

    Args:
        model: A `StateSpace` or a `SwitchingLinear`.
        particles: The number of particles.
        proposal: As for `particle_filter`.
        resampling: A method of `resample`.
        ess_threshold: The share of effective particles below which a step begins by resampling.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.
    """

    def __init__(
        self,
        model: FilterModel,
        particles: int = 1000,
        *,
        proposal: Any = None,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        threads: int | None = None,
        rng: Seed = None,
    ) -> None:
        self._source: Any = as_model("model", model), as_proposal(proposal)
        self._settings = Settings.checked(particles, resampling, ess_threshold)
        self._settings.require_memory(4)
        choose_threads(threads, 1)
        self._threads, self._key = threads, key_of_run(draw_key(rng), 0)
        self._particle_set: ParticleSet | None = None
        self._form = Format(())
        self._latest: Floats | None = None
        self._read: Summaries | None = None

    def __repr__(self) -> str:
        return f"<ParticleFilter of {self._settings.particles} particles after {self.steps} steps>"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: vars(self)[name] for name in _PLAIN} | {"_source": self._source}
        if self._particle_set is None:
            try:
                shape = self._source[0]._observed_shape(StepContext(SteadyNoise()))
            except TypeError:  # it needs inputs, whose shape is not known yet
                return state | {"particles": None}
            twin = object.__new__(ParticleFilter)
            vars(twin).update(vars(self))
            twin._bind(Format(shape), np.zeros((1, math.prod(shape))))
            return twin.__getstate__()
        programs, is_scalar = self._particle_set.programs, math.prod(self._form.observed) == 1
        if not is_detached(self._particle_set):
            for kind in range(LATER if self.steps else 0, 2 * LATER):
                if not (is_scalar and kind % LATER == 1):  # one number cannot be partly missing
                    programs.program(kind)
            if programs.mode == "traced":
                state["_source"] = None
        return state | {"particles": store(self._particle_set, state["_source"] or ())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_cloud" in state:
            cloud, source = state["_cloud"], state["_source"]
            state = state | {
                "particles": None if cloud is None else from_first_release(cloud),
                "_source": source or model_from_first_release(cloud),
            }
        vars(self).update({name: state[name] for name in _PLAIN})
        self._source, self._read, self._particle_set = state["_source"], None, None
        if state["particles"] is not None:
            self._particle_set = restore(state["particles"], self._source or ())

    def resume(self, model: FilterModel, *, proposal: Any = None) -> Self:
        """Gives a filter that another release pickled its model again.

        The next `update` goes on from the stored particles, and raises `ValueError` if the model's
        state has another shape.

        Args:
            model: The model that the filter was made with.
            proposal: The proposal that it was made with.

        Returns:
            The filter itself.

        Raises:
            ValueError: If the filter does not lack its model.
        """
        if self._particle_set is None or not is_detached(self._particle_set):
            raise ValueError("this filter has its model; only one from another release needs it")
        self._source = as_model("model", model), as_proposal(proposal)
        return self

    def _reattach(self, stored: ParticleSet, rows: Floats) -> ParticleSet:
        if self._source is None:
            raise ValueError(
                "another release of fastmc pickled this filter, with its model as tapes that this "
                "one cannot run. Call resume(model, proposal=...) on it, and update then goes on "
                "from its particles"
            )
        model, proposal = self._source
        programs = Programs(Series(model, self._form, rows, proposal), self._settings.particles)
        self._particle_set = reattach(stored, programs)
        return self._particle_set

    def _bind(self, form: Format, rows: Floats) -> ParticleSet:
        model, proposal = self._source
        programs = Programs(Series(model, form, rows, proposal), self._settings.particles)
        self._particle_set = ParticleSet(programs, self._settings, self._key, self._threads)
        self._form = form
        return self._particle_set

    def update(self, observation: Any, inputs: Any = None) -> Self:
        """Takes one step. A step that fails changes nothing.

        Args:
            observation: The step's row. None or NaN is missing, but a first one cannot be None.
            inputs: The step's known values, if the model takes any.

        Returns:
            The filter itself.

        Raises:
            ValueError: If a shape differs from the first step's, or the filter needs `resume`.
        """
        if observation is None:
            observation = np.full(self._shape_of_missing(inputs), np.nan)
        observed = checks.floats("observation", observation)[None]
        given = None if inputs is None else np.asarray(inputs)[None]
        start = self.steps
        form, steps = read_steps(observed, given, not start)
        particle_set = self._particle_set
        if particle_set is None or (not start and self._source is not None):
            particle_set = self._bind(form, steps.rows)
        elif is_detached(particle_set):
            self._require(form, steps.rows[0])
            particle_set = self._reattach(particle_set, steps.rows)
        self._require(form, steps.rows[0])
        # The model's functions may read variables that have changed since the last step.
        states = (
            particle_set.some_states() if start else [np.zeros(particle_set.outline.layout.size)]
        )
        for state in states[:1]:
            particle_set.programs.check(int(steps.kinds[0]), state, steps.rows[0], retrace=True)
        contracts = [particle_set.programs.contract]
        outcome = rerun_if_wrong(functools.partial(particle_set.advance, steps), contracts.copy)
        if len(outcome.summaries):
            self._latest, self._read = outcome.summaries[0], None
        report_faults(particle_set.programs, steps, outcome, start)
        warn_if_in_doubt([outcome], particle_set.outline.layout, self._settings.particles, start)
        return self

    def _shape_of_missing(self, inputs: Any) -> Any:
        if self._particle_set is not None:
            return self._form.observed
        if inputs is not None:
            raise ValueError("give a missing first observation as NaN, so that it has a shape")
        return self._source[0]._observed_shape(StepContext(SteadyNoise()))

    def _require(self, form: Format, row: Floats) -> None:
        known = self._form
        if math.prod(form.observed) != math.prod(known.observed):
            raise ValueError(f"observation must have shape {known.observed}, got {form.observed}")
        if form.inputs != known.inputs:
            wanted = "be None" if known.inputs is None else f"have shape {known.inputs}"
            raise ValueError(f"inputs must {wanted}, as at the first step, got shape {form.inputs}")
        inputs = row[math.prod(known.observed) :]
        if known.inputs_are_integers and np.any(inputs != np.floor(inputs)):
            self._take_real_inputs(inputs)

    def _take_real_inputs(self, inputs: Floats) -> None:
        """The first inputs only happened to be whole numbers."""
        assert self._particle_set is not None
        programs = self._particle_set.programs
        if is_detached(self._particle_set):
            self._form = self._form._replace(inputs_are_integers=False)
            return
        if not isinstance(programs.system, Series):
            raise ValueError(f"inputs must be integers, as at the first step, got {inputs}")
        programs.system.form = self._form = self._form._replace(inputs_are_integers=False)
        programs.forget_traces()

    def _started(self) -> ParticleSet:
        if self._particle_set is None or self._latest is None:
            raise ValueError("this filter has no particles yet; call update first")
        return self._particle_set

    def _summaries(self) -> Summaries:
        if self._read is None:
            outline = self._started().outline
            assert self._latest is not None
            self._read = read_summaries(outline, self._latest)
        return self._read

    @property
    def steps(self) -> int:
        """The number of steps so far."""
        return 0 if self._particle_set is None else self._particle_set.engine.steps

    @property
    def mode(self) -> str:
        """How the model runs: "traced" or "python"."""
        return self._started().programs.mode

    @property
    def log_likelihood(self) -> float:
        """The estimate for all observations so far."""
        return float(self._summaries().log_likelihood) if self.steps else 0.0

    log_likelihood_stderr: float = _summary("log_likelihood_stderr")
    log_predictive: float = _summary("log_predictive")
    ess: float = _summary("ess")
    resampled: bool = _summary("resampled")
    mean: Any = _summary("mean")
    var: Any = _summary("var")
    stderr: Any = _summary("stderr")
    regimes: Estimate | None = _summary("regimes")

    @property
    def particles(self) -> Any:
        """A copy, with the axes (particle, ...)."""
        particle_set = self._started()
        return particle_set.outline.layout.unflatten(particle_set.weighted_states()[0])

    @property
    def log_weights(self) -> Floats:
        """The normalised log weight of each particle."""
        return self._started().weighted_states()[1]

    def expect(self, f: Callable[..., Any]) -> Estimate:
        """The filtered mean of a function, at the latest step.

        Args:
            f: A function of one state that returns a number or an array.

        Returns:
            An `Estimate`.

        Raises:
            ValueError: Before the first `update`.
        """
        particle_set = self._started()
        steps = [particle_set.weighted_states()]
        return weighted_estimates(f, particle_set.outline.layout, steps)[0]
