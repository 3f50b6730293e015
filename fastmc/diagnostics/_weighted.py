"""What results with weighted draws share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc.diagnostics._native.column_view import named_columns
from fastmc.diagnostics._summary import Summary
from fastmc.diagnostics._to_arviz import Additions, Dims, Function, to_arviz
from fastmc.model._derived.methods import FunctionsOfDraws


class WeightedResult(FunctionsOfDraws):
    """Its draws lie along one axis, and so do the results of `map` and `predict`."""

    log_weights: Floats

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
        return self.log_weights > -np.inf

    def _ess(self) -> float:
        return 1 / float(self._shares() @ self._shares())

    def _columns(self, values: Any) -> tuple[Floats, list[str]]:
        """Of the draws, or of what `map` or `predict` gave, with their labels."""
        if values is None:
            return self._flat_draws(), self._layout.labels()
        parts = values if isinstance(values, Mapping) else {"x": values}
        arrays = {name: checks.floats("values", part)[None] for name, part in parts.items()}
        if any(array.shape[:2] != (1, len(self.log_weights)) for array in arrays.values()):
            raise ValueError(f"values must have a row for each of {len(self.log_weights)} draws")
        columns, labels = named_columns(arrays)
        return columns[0], labels or []

    def summary(self, values: Any = None) -> Summary:
        """Weighted mean, sd, quantiles and standard error of the mean, for every number.

        Args:
            values: A result of `map` or `predict`, to describe in place of the parameters.

        Returns:
            A `Summary`.

        Raises:
            ValueError: If `values` does not have a row for each draw.
        """
        (draws, labels), weights = self._columns(values), self._shares()
        with np.errstate(under="ignore"):
            draws = np.where(weights[:, None] > 0, draws, 0)
            circles = self._layout.circles if values is None else None
            draws = draws if circles is None else circles.unwrapped(draws, weights)
            mean, error = self._mean(draws)
            columns = {"mean": mean, "sd": np.sqrt(weights @ (draws - mean) ** 2)}
            order = np.argsort(draws, 0)
            shares, across = np.cumsum(weights[order], 0), np.arange(len(mean))
            for level in (5, 50, 95):
                rows = order[np.argmax(shares >= level / 100, 0), across]
                columns[f"q{level:02}"] = draws[rows, across]
            columns["mcse"] = error
            if circles is not None:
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


class _Table(Summary):
    """Without the columns that judge chains."""

    def __init__(self, names: list[str], columns: dict[str, Floats], note: str) -> None:
        super().__init__(names, columns)
        self._note = note

    def _table(self, most: int) -> tuple[list[list[str]], list[str]]:
        table = [["", *self.columns]]
        for row, name in enumerate(self.names[:most]):
            cells = [self._cell(column, row) for column in self.columns]
            table.append([name if name.isprintable() else repr(name), *cells])
        notes = [f"({most} of {len(self)} rows; print it to see all)"] * (len(self) > most)
        return table, [*notes, self._note]
