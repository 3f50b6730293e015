"""The result of `nested`."""

import functools
import os
from typing import Any, NamedTuple

from fastmc._nested.points import Shells
from fastmc._numerics.weights import Weights
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc.diagnostics._estimate import Estimate
from fastmc.diagnostics._weighted import WeightedResult
from fastmc.model._parameters.layout import Layout


class Record(NamedTuple):
    """The points in the order of their deaths."""

    draws: Floats  # flat
    log_likelihood: Floats
    live_counts: Integers
    insertion_ranks: Floats
    support: Floats  # as for `Shells`


class NestedResult(WeightedResult):
    """The evidence, and weighted draws from the posterior in the order of their likelihood.

    Attributes:
        log_evidence: An `Estimate`.
        information: The divergence of the posterior from the prior, in nats.
        draws: The points, flattened over the entries of a dict. `result["name"]` is one entry.
        log_weights: The logarithms of their weights, which sum to one.
        log_likelihood: The value at each draw.
        log_volumes: For each draw, the estimated log share of the prior with a higher likelihood.
        insertion_ranks: For each draw, the share of the live points that it outranked at birth.
        calls: The number of evaluations of the likelihood.
        mode: How they ran: "traced" or "python".
        reason: Why they were not traced, if they were not.
    """

    def __init__(
        self, layout: Layout, record: Record, mode: str, reason: str | None, calls: int
    ) -> None:
        self._layout, self._record = layout, record
        self.mode, self.reason, self.calls = mode, reason, calls
        self.draws: Floats = record.draws.reshape(-1, *layout.shape)
        self.log_likelihood, self.insertion_ranks = record.log_likelihood, record.insertion_ranks
        self._shells = Shells(record.log_likelihood, record.live_counts, record.support.tolist())
        self.log_weights, self.log_volumes = self._shells.log_weights, self._shells.log_volumes
        self.log_evidence = Estimate(self._shells.log_evidence, self._shells.stderr)
        self.information = self._shells.information

    def __repr__(self) -> str:
        value, error = self.log_evidence
        return (
            f"<NestedResult with log evidence {value:.3f} ± {error:.3f}, and {len(self.draws)} "
            f"draws of {', '.join(self)} that are worth {self.ess:.0f}, {self.mode}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NestedResult, (self._layout, self._record, self.mode, self.reason, self.calls)

    @functools.cached_property
    def ess(self) -> float:
        """How many draws of equal weight these are worth."""
        return Weights.of(self.log_weights).ess

    def resample(self, size: int | None = None, *, rng: Seed = None) -> Any:
        """Draws of equal weight, in random order.

        Args:
            size: How many; by default `ess`.
            rng: A seed or a NumPy generator.

        Returns:
            An array, or a dict of arrays if the prior is a dict.
        """
        return self._layout.unflatten(self._record.draws[self._equal_weights(size, rng)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an .npz file, for `fm.load` or `np.load`.

        Args:
            path: The file's exact name. A file that is there is replaced in one step.

        Raises:
            OSError: If it cannot be written.
        """
        from fastmc.mcmc._storage.npz import as_path, write_archive

        write_archive(as_path("path", path), *self._stored())

    def _stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        from fastmc.mcmc._storage.header import describe_layout

        header = {"kind": "nested", "mode": self.mode, "reason": self.reason, "calls": self.calls}
        return header | describe_layout(self._layout), self._record._asdict()

    def _flat_draws(self) -> Floats:
        return self._record.draws

    def _shares(self) -> Floats:
        return self._shells.weights

    def _mean(self, values: Floats) -> tuple[Floats, Floats]:
        return self._shells.mean(values)

    def _evidence(self) -> tuple[float, float]:
        return self._shells.log_evidence, self._shells.stderr

    def _statistics(self) -> dict[str, Floats]:
        return {"logl": self.log_likelihood}


def result_of(header: dict[str, Any], arrays: dict[str, Any]) -> NestedResult:
    """From what `save` wrote. It raises if the arrays are not what the header says."""
    from fastmc.mcmc._storage.header import layout_of

    layout, record = layout_of(header), Record(*(arrays[name] for name in Record._fields))
    count = len(record.draws)
    shapes = [(count, layout.size), (count,), (count,), (count,), (2,)]
    if [each.shape for each in record] != shapes or record.live_counts.min() < 1:
        raise ValueError("its arrays do not fit each other")
    return NestedResult(layout, record, str(header["mode"]), header["reason"], int(header["calls"]))
