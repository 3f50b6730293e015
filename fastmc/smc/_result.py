"""What a filter gives back."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.diagnostics._estimate import Estimate
from fastmc.model._map_rows import RowFunction, pilot_of
from fastmc.model._parameters.layout import Layout
from fastmc.smc._engine.particles import History, Outcome
from fastmc.smc._engine.step_protocol import STEP_SUMMARY_WIDTH, Outline
from fastmc.smc._resampling.resample import resample
from fastmc.smc._smoothing import Smoother

_BATCHES = 32
_FEWEST_EFFECTIVE = 2
_ESS_COLUMN = 3  # of the engine's rows


class Summaries(NamedTuple):
    """The engine's rows, or one of them, by name."""

    log_predictive: Any
    log_likelihood: Any
    log_likelihood_stderr: Any
    ess: Any
    resampled: Any
    mean: Any
    var: Any
    stderr: Any
    regimes: Estimate | None
    expectation: Estimate | None


def read_summaries(outline: Outline, table: Floats) -> Summaries:
    count, angles, layout = outline.summarised, list(outline.angles), outline.layout
    head, tail = np.split(table, [STEP_SUMMARY_WIDTH], -1)
    moments = np.stack(np.split(tail, 3, -1))  # means, variances, squared errors
    sizes = [count, len(angles), len(angles), outline.regimes and count, outline.regimes]
    state, sines, cosines, spreads, regimes, expected = np.split(moments, np.cumsum(sizes), -1)
    if angles:
        square = np.clip(sines[0] ** 2 + cosines[0] ** 2, 1e-300, 1)
        state[0][..., angles] = np.arctan2(sines[0], cosines[0])
        # That of the wrapped normal law; a tiny one is more exact from the sines' own variances.
        scatter = np.clip(sines[1] + cosines[1], 0, 0.5)
        state[1][..., angles] = np.where(square > 0.5, -np.log1p(-scatter), -np.log(square))
        state[2][..., angles] = (sines[2] + cosines[2]) / square
    if outline.regimes:
        state[1] += spreads[0]
    if count < layout.size:
        layout = Layout.of({"x": (count,)}, False)
    shaped = layout.as_floats().unflatten
    expectation = None
    if outline.expectation is not None:
        value, _, square = expected.reshape(3, *table.shape[:-1], *outline.expectation)
        expectation = Estimate(value, np.sqrt(square))
    step, total, square, ess, resampled = np.moveaxis(head, -1, 0).copy()
    return Summaries(
        *(step, total, np.sqrt(square), ess, resampled != 0),
        *(shaped(state[0]), shaped(state[1]), shaped(np.sqrt(state[2]))),
        Estimate(regimes[0], np.sqrt(regimes[2])) if outline.regimes else None,
        expectation,
    )


def weighted_estimates(
    f: Callable[..., Any], layout: Layout, steps: Sequence[tuple[Floats, Floats]]
) -> list[Estimate]:
    """The mean of `f` under each pair of rows of states and their normalised log weights."""
    if not callable(f):
        raise TypeError(f"expected a function of the state, got {f!r}")
    states, log_weights = steps[0]
    pilot, count = pilot_of(states[log_weights > -np.inf]), len(steps) * len(states)
    function = RowFunction("f", f, _OneArgument(layout.entries, layout.is_dict), pilot, count)
    return [_weighted_estimate(function, *step) for step in steps]


def _weighted_estimate(function: RowFunction, states: Floats, log_weights: Floats) -> Estimate:
    """The error comes from batches of neighbours, as in the engine."""
    alive = log_weights > -np.inf
    weights, values = np.exp(log_weights[alive]), function(states[alive])
    mean, batches = np.tensordot(weights, values, 1), min(_BATCHES, len(weights))
    starts = np.arange(batches) * len(weights) // batches
    parts = np.add.reduceat((values - mean).T * weights, starts, -1)
    inflation = batches / (batches - 1) if batches > 1 else np.nan
    return Estimate(mean[()], np.sqrt(inflation * np.sum(parts**2, -1)).T[()])


class _OneArgument(Layout):
    """A dict state is one argument, where the dict of a `log_prob` is several."""

    def arguments_of(self, function: Callable[..., Any]) -> None:
        return None

    def call(self, function: Callable[..., Any], flat: Any) -> Any:
        return function(self.unflatten(flat))


def warn_if_in_doubt(
    outcomes: Sequence[Outcome], layout: Layout, particles: int, first_step: int = 0
) -> None:
    """One warning for runs side by side. Of many runs, a few may be unlucky without one."""
    ess = np.min([each.summaries[:, _ESS_COLUMN] for each in outcomes], 0)
    lost = [each.lost for each in outcomes if each.lost is not None]
    merged = [each.merged for each in outcomes if each.merged is not None]
    unlucky = len(outcomes) // 20
    poor = np.flatnonzero(ess < min(_FEWEST_EFFECTIVE, particles / 20))
    if len(poor):
        warn(
            f"One particle held nearly all the weight at {len(poor)} of {len(ess)} steps, first at "
            f"step {first_step + poor[0]}, so the estimates and their errors are in doubt. "
            "Try more particles, resampling, or a proposal that sees the observation.",
            ConvergenceWarning,
        )
    elif len(lost) > unlucky:
        warn(
            f"The filter lost the state shortly before step {min(lost)}: the observations kept "
            "favouring a few ancestors, as after a shift that the model finds very unlikely. The "
            "means lag and the log likelihood is too low; their standard errors are widened. Allow "
            "for such changes with more or heavier-tailed process noise, or try more particles.",
            ConvergenceWarning,
        )
    elif len(merged) > unlucky:
        step, column = min(merged)
        warn(
            f"By step {step}, resampling had left the particles only a few values of "
            f"{layout.labels()[column]}, which the transition hardly renews. Its variance is too "
            "small from there on, and its standard error is widened. Estimate a constant with "
            "fm.smc.pmmh, or give it some process noise, or try more particles.",
            ConvergenceWarning,
        )


class FilterResult:
    """The result of `particle_filter`.

    Arrays have the step as their first axis. For a dict state they come in dicts. `particles`,
    `log_weights`, `ancestors` and the methods raise `ValueError` unless the filter ran with
    `history=True`.

    Attributes:
        mean: The mean of the state given the observations so far.
        var: Its variance.
        stderr: The Monte Carlo error of `mean`.
        log_likelihood: The estimate for all observations.
        log_likelihood_stderr: Its standard error.
        log_predictive: Each step's term of `log_likelihood`.
        ess: The effective sample size after each step.
        resampled: Which steps began by resampling.
        expectation: An `Estimate` of the mean of the filter's `expect`, or None.
        regimes: An `Estimate` of the chance of each regime of a switching model, or None.
        mode: How the model ran: "traced" or "python".
    """

    def __init__(
        self,
        outline: Outline,
        table: Floats,
        mode: str,
        history: History | None,
        smoother: Smoother | None,
    ) -> None:
        found = read_summaries(outline, table)
        self.log_likelihood = float(found.log_likelihood[-1])
        self.log_likelihood_stderr = float(found.log_likelihood_stderr[-1])
        self.log_predictive: Floats = found.log_predictive
        self.mean, self.var, self.stderr = found.mean, found.var, found.stderr
        self.ess: Floats = found.ess
        self.resampled, self.mode = found.resampled, mode
        self.regimes, self.expectation = found.regimes, found.expectation
        self._layout, self._history, self._smoother = outline.layout, history, smoother
        if history is not None:
            history.log_weights[...] -= self.log_predictive[:, None]

    def __repr__(self) -> str:
        return (
            f"<FilterResult of {len(self.ess)} steps, log likelihood {self.log_likelihood:.6g} ± "
            f"{self.log_likelihood_stderr:.2g}, least ESS {self.ess.min():.0f}, {self.mode}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_smoother": None}  # it holds the model's functions

    def _past(self) -> History:
        if self._history is None:
            raise ValueError("this needs the particles' history: filter with history=True")
        return self._history

    @property
    def particles(self) -> Any:
        """The states, with the axes (step, particle, ...)."""
        return self._layout.unflatten(self._past().states.transpose(0, 2, 1))

    @property
    def log_weights(self) -> Floats:
        """The normalised log weights, with the axes (step, particle)."""
        return self._past().log_weights

    @property
    def ancestors(self) -> Integers:
        """Each particle's parent among those of the step before."""
        return self._past().parents

    def expect(self, f: Callable[..., Any]) -> Estimate:
        """The filtered mean of a function, at each step.

        Args:
            f: A function of one state that returns a number or an array.

        Returns:
            An `Estimate` with the axes (step, ...).
        """
        states, log_weights, _ = self._past()
        pairs = zip(states.transpose(0, 2, 1), log_weights, strict=True)
        estimates = weighted_estimates(f, self._layout, list(pairs))
        return Estimate(*map(np.array, zip(*estimates, strict=True)))

    def paths(self, size: int | None = None, *, rng: Seed = None) -> Any:
        """The paths of the last particles through their ancestors.

        Args:
            size: How many to draw by weight. By default all come, and `log_weights[-1]` weighs
                them.
            rng: A seed or a NumPy generator.

        Returns:
            States with the axes (path, step, ...).
        """
        past = self._past()
        last = np.arange(past.parents.shape[1])
        if size is not None:
            last = resample(past.log_weights[-1], size=self._room_for(size), log=True, rng=rng)
        return self._trace_back(last, lambda step, chosen: past.parents[step, chosen])

    def smooth(self, size: int = 100, *, moves: int | None = 20, rng: Seed = None) -> Any:
        """Draws of the whole path given all observations, by backward sampling.

        Args:
            size: The number of paths.
            moves: The Metropolis steps, from its ancestor, by which a path chooses among each
                step's particles. With None it weighs every particle, at that much more cost.
            rng: A seed or a NumPy generator.

        Returns:
            States with the axes (path, step, ...).

        Raises:
            ValueError: If the model is no `StateSpace`, or this result was pickled.
        """
        past, size = self._past(), self._room_for(size)
        moves = None if moves is None else checks.count("moves", moves)
        if self._smoother is None:
            raise ValueError("smoothing needs a StateSpace, and a result that was not pickled")
        last, choose = self._smoother.backward(past, size, moves, rng)
        return self._trace_back(last, choose)

    def _room_for(self, size: Any) -> int:
        count = checks.count("size", size)
        numbers = count * math.prod(self._past().states.shape[:2])
        checks.fits_in_memory("the paths", 8 * numbers, "ask for a smaller size")
        return count

    def _trace_back(self, chosen: Integers, before: Callable[[int, Integers], Integers]) -> Any:
        states = self._past().states
        paths = np.empty((len(chosen), *states.shape[:2]))
        for step in reversed(range(len(states))):
            paths[:, step] = states[step][:, chosen].T
            if step:
                chosen = before(step, chosen)
        return self._layout.unflatten(paths)
