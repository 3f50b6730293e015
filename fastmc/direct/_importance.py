"""Importance sampling."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc._numerics.weights import Weights, normalise
from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key, Seed
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.diagnostics._estimate import Estimate
from fastmc.direct._common.proposal import Draws, PointDistribution, shaped
from fastmc.direct._common.weigh import Weigher, match
from fastmc.direct._expect import as_estimate
from fastmc.direct._importance_tail import pareto_shape
from fastmc.dist import Categorical
from fastmc.model._map_rows import RowFunction, pilot_of
from fastmc.model._parameters.layout import Layout
from fastmc.model._prepared import PreparedTarget
from fastmc.model._row_jobs import MapJob
from fastmc.trace._graph.graph import Graph
from fastmc.trace._tape.compile import compile_tape

# The variance is infinite from a shape of 0.5, which a finite sample tends to underestimate.
_DOUBTFUL_SHAPE = 0.4
_HARMLESS_WEIGHT = 4  # times the mean; the shape has no scale, and can be large for even weights
_FEWEST_EFFECTIVE = 20
_CHUNK = 8192
_LANES = 256


class WeightedDraws(Draws):
    """The result of importance sampling.

    Attributes:
        draws: The points, along the first axis. `result["name"]` gives one named parameter.
        log_weights: Their unnormalised log weights.
        proposal: The distribution that they came from.
        ess: The effective sample size.
        pareto_k: The shape of the weights' tail. From 0.5 on, their variance is infinite.
        log_evidence: The log of the mean weight, which estimates the normalising constant.
        log_evidence_stderr: Its standard error.
    """

    def __init__(
        self, rows: Floats, layout: Layout, log_weights: Floats, proposal: Any, threads: int | None
    ) -> None:
        super().__init__(rows, layout)
        self.log_weights, self.proposal, self._threads = log_weights, proposal, threads
        size, peak = len(rows), float(log_weights.max())
        if peak == -math.inf:
            raise ValueError(
                f"all {size} weights are zero: log_prob is -inf or NaN wherever the proposal fell"
            )
        sums = _sum_weights(log_weights, peak, threads)
        self.ess, self.log_evidence = sums.ess, sums.log_mean
        self.log_evidence_stderr = sums.log_mean_stderr
        self.pareto_k = pareto_shape(log_weights)
        self._peak, self._total = peak, sums.total

    @functools.cached_property
    def weights(self) -> Floats:
        """The weights, scaled to sum to one."""
        return normalise(self.log_weights, self._peak, self._total)

    def __repr__(self) -> str:
        return (
            f"<{len(self.draws)} weighted draws, ESS {self.ess:.0f}, Pareto k {self.pareto_k:.2f}, "
            f"log evidence {self.log_evidence:.6g} ± {self.log_evidence_stderr:.2g}>"
        )

    def expect(
        self, f: Callable[..., Any], *, self_normalized: bool = True, vectorized: bool = False
    ) -> Estimate:
        """The mean of a function under the target.

        Args:
            f: As for `Run.expect`.
            self_normalized: If false, the result is the unbiased estimate of the integral of `f *
                exp(log_prob)`, which is that mean only if `log_prob` is normalised.
            vectorized: Whether `f` takes points stacked along a first axis.

        Returns:
            An `Estimate`.

        Raises:
            ValueError: If `f` returns an empty array.
        """
        rows, weights, size = self._rows, self.weights, len(self._rows)
        if not weights.all():  # f need not be defined outside the support
            rows, weights = rows[weights > 0], weights[weights > 0]
        function = RowFunction(
            "f", f, self._layout, pilot_of(rows), len(rows), self._threads, bool(vectorized)
        )
        if not function.width:
            raise ValueError(f"f must return at least one number, got shape {function.shape}")
        checks.fits_in_memory("the values of f", 8 * len(rows) * function.width, "return fewer")
        values = function.values(rows)
        if self_normalized:
            values = self._layout.circles.among(values, rows).linearised(values, weights)
        variance = np.zeros(function.width)
        with np.errstate(all="ignore"):
            mean = weights @ values
            step = max(1, _CHUNK // function.width)
            for start in range(0, len(rows), step):
                terms, shares = values[start : start + step].T.copy(), weights[start : start + step]
                if self_normalized:
                    terms = (terms - mean[:, None]) * shares
                else:
                    terms = terms * shares - mean[:, None] / size
                variance += np.einsum("ij,ij->i", terms, terms)
            if self_normalized:
                return as_estimate(mean, variance, function.shape)
            variance = (variance + (size - len(rows)) * (mean / size) ** 2) * (size / (size - 1))
            value, stderr = as_estimate(mean, variance, function.shape)
            return Estimate(value * np.exp(self.log_evidence), stderr * np.exp(self.log_evidence))

    def resample(self, size: int | None = None, *, rng: Seed = None) -> Any:
        """Unweighted draws, chosen with replacement.

        Args:
            size: How many; by default as many as there are now.
            rng: A seed or a NumPy generator.

        Returns:
            Points in the form of `draws`.
        """
        size = len(self._rows) if size is None else checks.count("size", size, 0)
        checks.fits_in_memory("the draws", 8 * size * self._layout.size, "ask for a smaller size")
        chosen = Categorical(self.weights).sample(size, threads=self._threads, rng=rng)
        return shaped(self._rows[chosen], self._layout)

    def _shares(self) -> Floats:
        return self.weights

    def _warn_of_problems(self) -> None:
        size = len(self._rows)
        if self.pareto_k > _DOUBTFUL_SHAPE and (
            np.count_nonzero(self.log_weights > -np.inf) > _HARMLESS_WEIGHT * self._total
        ):
            problem = (
                f"their tail has Pareto k = {self.pareto_k:.2f}, so their variance may be infinite"
            )
        elif self.ess < min(_FEWEST_EFFECTIVE, size / 10):
            problem = f"the effective sample size is {self.ess:.1f} of {size}"
        else:
            return
        warn(
            f"the importance weights cannot be trusted: {problem}. Use a proposal that is closer "
            "to the target and has heavier tails, such as adaptive_importance finds",
            ConvergenceWarning,
        )


def _sum_weights(log_weights: Floats, peak: float, threads: int | None) -> Weights:
    """As `Weights.of`, in one threaded pass with no array in between."""
    size, log_weight = len(log_weights), Graph().input(1)
    tape = compile_tape([log_weight], [(log_weight - peak).to("exp")], _LANES)
    job = MapJob(tape, choose_threads(threads, size, nanoseconds=2 * size), 4 * _CHUNK)
    total, squares = job.sums((0, 0, 0, 0), size, log_weights[:, None], np.zeros(1)).sum(0).ravel()
    return Weights(size, peak, float(total), float(squares))


def importance(
    log_prob: Any, proposal: Any, size: int, *, threads: int | None = None, rng: Seed = None
) -> WeightedDraws:
    """Draws from a proposal, weighted to follow a density.

    Args:
        log_prob: The unnormalised log density, as a function of one point or a `Target`.
        proposal: A distribution, or a dict of them. A point has the shape of one draw from it.
        size: The number of draws, at least 2.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.

    Returns:
        `WeightedDraws`.

    Raises:
        ValueError: If all weights are zero.

    Warns:
        ConvergenceWarning: If the weights cannot be trusted.
    """
    size, key = checks.count("size", size, 2), draw_key(rng)
    target, source = match(log_prob, "proposal", proposal)
    check_room(size, source)
    return weighted_draws(target, source, proposal, size, threads, key)


def check_room(size: int, source: PointDistribution) -> None:
    checks.fits_in_memory("the draws", 8 * size * (source.size + 2), "ask for a smaller size")


def weighted_draws(
    target: PreparedTarget,
    source: PointDistribution,
    proposal: Any,
    size: int,
    threads: int | None,
    key: Key,
) -> WeightedDraws:
    weigher = Weigher(target, source, size, threads)
    rows, log_weights = weigher.weigh(key, size)
    result = WeightedDraws(rows, target.layout, log_weights, proposal, threads)
    weigher.warn_if_undefined()
    result._warn_of_problems()
    return result
