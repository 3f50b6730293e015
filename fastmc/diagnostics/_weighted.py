"""What results with weighted draws share."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc.diagnostics._estimate import Estimate
from fastmc.diagnostics._result_columns import ResultColumns, result_columns
from fastmc.diagnostics._summary import LEVELS, Summary
from fastmc.diagnostics._to_arviz import Additions, Dims, Function, to_arviz
from fastmc.model._derived.methods import FunctionsOfDraws
from fastmc.model._map_rows import map_rows


class WeightedResult(FunctionsOfDraws):
    """Its draws lie along one axis, and so do the results of `map` and `predict`."""

    def _shares(self) -> Floats:
        """The weights, which sum to one."""
        raise NotImplementedError

    def _mean(self, values: Floats) -> tuple[Floats, Floats]:
        """Of each column, with its standard error."""
        shares = self._shares()
        mean = shares @ values
        return mean, np.sqrt(shares**2 @ (values - mean) ** 2)

    def _evidence(self) -> tuple[float, float]:
        raise NotImplementedError

    def _statistics(self) -> dict[str, Floats]:
        """Of each draw, for ArviZ."""
        return {}

    def _weighted(self) -> Any:
        return self._shares() > 0

    def _ess(self) -> float:
        return 1 / float(self._shares() @ self._shares())

    def _columns(self, values: Any) -> ResultColumns:
        """As one chain, without the draws of no weight, whose values may be NaN."""
        kept = self._shares() > 0
        if values is not None:
            parts = values if isinstance(values, Mapping) else {"x": values}
            values = {name: checks.floats("values", part) for name, part in parts.items()}
            if any(array.shape[:1] != kept.shape for array in values.values()):
                raise ValueError(f"values must have a row for each of {len(kept)} draws")
            values = {name: array[None, kept] for name, array in values.items()}
        return result_columns(self._layout, self._flat_draws()[None, kept], values)

    def expect(self, f: Callable[..., Any]) -> Estimate:
        """The posterior mean of a function.

        Args:
            f: As for `Run.expect`.

        Returns:
            An `Estimate`, whose error includes that of the weights.
        """
        weights = self._shares()
        points = self._flat_draws()[weights > 0]
        values = map_rows("f", f, self._layout, points)
        rows = values.reshape(len(points), -1)
        rows = self._layout.circles.among(rows, points).linearised(rows, weights[weights > 0])
        return Estimate(*(each.reshape(values.shape[1:])[()] for each in self._mean_of_kept(rows)))

    def _mean_of_kept(self, rows: Floats) -> tuple[Floats, Floats]:
        """As `_mean`, given a row for each draw that has weight."""
        kept = self._shares() > 0
        values = np.zeros((len(kept), rows.shape[1]))
        values[kept] = rows
        return self._mean(values)

    def summary(self, values: Any = None) -> Summary:
        """Weighted mean, sd, quantiles and standard error of the mean, for every number.

        Args:
            values: A result of `map` or `predict`, to describe in place of the parameters.

        Returns:
            A `Summary`.

        Raises:
            ValueError: If `values` does not have a row for each draw.
        """
        (draws,), labels, circles = self._columns(values)
        weights = self._shares()[self._shares() > 0]
        with np.errstate(under="ignore"):
            draws = circles.unwrapped(draws, weights)
            mean, error = self._mean_of_kept(draws)
            columns = {"mean": mean, "sd": np.sqrt(weights @ (draws - mean) ** 2)}
            order = np.argsort(draws, 0)
            shares, across = np.cumsum(weights[order], 0), np.arange(len(mean))
            for level in LEVELS:
                rows = order[np.argmax(shares >= level / 100, 0), across]
                columns[f"q{level:02}"] = draws[rows, across]
            columns["mcse"] = error
            circles.make_circular(columns, draws, weights)
            note = "log evidence {:.3f} ± {:.3f}; ESS {:.0f}".format(*self._evidence(), self._ess())
        return _Table(labels, columns, note)

    def to_arviz(
        self,
        *,
        derived: Function = None,
        log_likelihood: Function = None,
        predictive: Function = None,
        observed: Any = None,
        dims: Dims = None,
        coords: Mapping[str, Any] | None = None,
        size: int | None = None,
        rng: Seed = 0,
    ) -> Any:
        """Hands draws of equal weight over to ArviZ, as one chain.

        Args:
            derived: As for `Run.to_arviz`, as are the next five.
            log_likelihood: A function that gives a term for each observation.
            predictive: A function that gives the distribution of new data.
            observed: The data.
            dims: For each variable, the names of its first axes.
            coords: For each axis, its labels.
            size: The number of draws; by default `ess`.
            rng: The seed that chooses the draws, and that of the predictive ones.

        Returns:
            An `InferenceData` or a `DataTree`, with the evidence among its attributes.

        Raises:
            ValueError: As for `Run.to_arviz`.
        """
        keys = Stream(draw_key(rng), 1).bits(4).tolist()
        chosen = self._equal_weights(size, rng)[None]
        value, error = self._evidence()
        return to_arviz(
            self._layout,
            self._flat_draws()[chosen],
            {name: values[chosen] for name, values in self._statistics().items()},
            {"log_evidence": value, "log_evidence_stderr": error},
            Additions(derived, log_likelihood, predictive, observed, dims, coords),
            keys,
        )

    def _equal_weights(self, size: int | None, rng: Seed) -> Integers:
        """The places of that many draws, by systematic resampling, in random order."""
        size = max(int(self._ess()), 1) if size is None else checks.count("size", size)
        checks.fits_in_memory("the draws", 8.0 * size * (self._layout.size + 3), "ask for fewer")
        stream, totals = Stream(draw_key(rng)), np.cumsum(self._shares())
        levels = (np.argsort(stream.uniform(size)) + stream.uniform(1)) / size
        return np.asarray(np.searchsorted(totals, levels * totals[-1]))

    def _unweighted_columns(self, values: Any) -> ResultColumns:
        """As `_columns`, for draws of equal weight."""
        found, ranks = self._columns(values), np.cumsum(self._shares() > 0) - 1
        return found._replace(draws=found.draws[:, ranks[self._equal_weights(None, 0)]])


class _Table(Summary):
    """Without the columns that judge chains."""

    def __init__(self, names: list[str], columns: dict[str, Floats], note: str) -> None:
        super().__init__(names, columns)
        self._note = note

    def _verdict(self) -> tuple[NDArray[np.bool_], list[str]]:
        return np.ones(len(self), bool), [self._note]
