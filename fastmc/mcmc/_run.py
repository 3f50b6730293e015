"""The result of `sample`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.diagnostics._estimate import Estimate
from fastmc.diagnostics._screen import find_doubts
from fastmc.diagnostics._statistics import standard_error
from fastmc.diagnostics._summary import Summary, summary
from fastmc.mcmc._chain import Chain
from fastmc.mcmc._readings import acceptance_rates, log_evidence
from fastmc.mcmc._sampler import Record, Sampler
from fastmc.model._apply import apply_to_rows
from fastmc.model._layout import Layout


class Run:
    """Draws from several chains. Every array has the axes (chain, draw, ...).

    `draws` is flattened over the entries of a dict, and `run["name"]` is a view of one entry.
    `log_prob` leaves out any Jacobian. `stats` holds the kernel's statistics under ArviZ's names.
    With an `Ensemble`, the first axis holds its walkers, and `dependent` is true.
    """

    def __init__(self, layout: Layout, record: Record, mode: str, dependent: bool = False) -> None:
        self._layout, self._record, self.mode, self.dependent = layout, record, mode, dependent
        self.draws: Floats = record.points.reshape(record.log_prob.shape + layout.shape)
        self.log_prob = record.log_prob
        self.stats = {"lp": record.log_prob, **record.stats}
        self._sampler: Sampler | None = None
        self._chains: list[Chain] = []

    def __repr__(self) -> str:
        chains, draws = self.log_prob.shape
        names = ", ".join(self.keys())
        kind = "walkers" if self.dependent else "chains"
        return f"<Run of {chains} {kind} with {draws} draws of {names}, {self.mode}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._layout, self._record, self.mode, self.dependent)

    def keys(self) -> list[str]:
        return [entry.name for entry in self._layout.entries]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        entry = self._layout.entry(name)
        return Layout([entry], False).unflatten(self._record.points)

    @property
    def tuning(self) -> list[dict[str, Any]]:
        """For each chain, what warm-up arrived at, as arguments for the same kind of kernel."""
        return [chain.stepper.tuning() for chain in self._chains]

    @property
    def acceptance_rate(self) -> Any:
        """The share of accepted moves. For a `Cycle` or `Mixture`, a dict with each part's."""
        return acceptance_rates(self.stats)

    @property
    def log_evidence(self) -> Estimate:
        """The log of the integral of exp(log_prob), from `Tempering` with a `reference`."""
        return log_evidence(self.stats, self.dependent)

    def summary(self) -> Summary:
        """Mean, sd, quantiles, standard error, ESS and R-hat of every number."""
        return summary(self._record.points, names=self._layout.labels(), dependent=self.dependent)

    def expect(self, function: Callable[..., Any]) -> Estimate:
        """The mean over the draws of a function that takes one point, as `log_prob` does."""
        rows = self._record.points.reshape(-1, self._layout.size)
        values = apply_to_rows(function, self._layout, rows)
        values = values.reshape(self.log_prob.shape + values.shape[1:])
        return Estimate(values.mean((0, 1)), standard_error(values, self.dependent))

    def extend(
        self, draws: int, *, threads: int | None = None, progress: bool | None = None
    ) -> "Run":
        """The run as if it had been that much longer. This one stays as it is."""
        draws, sampler = checks.count("draws", draws), self._sampler
        if sampler is None:
            raise ValueError("this run was interrupted or pickled, and has no chains to extend")
        count, have = self.log_prob.shape
        record = sampler.allocate(self._chains[0], count, have + draws)
        record.points[:, :have], record.log_prob[:, :have] = self._record[:2]
        for name, values in record.stats.items():
            values[:, :have] = self._record.stats[name]
        chains = [sampler.copy_of(index, chain) for index, chain in enumerate(self._chains)]
        run = Run._fill(sampler, chains, record, have, threads, progress)
        run._warn_if_doubtful(threads)
        return run

    @staticmethod
    def _begin(
        sampler: Sampler,
        starts: Floats,
        draws: int,
        threads: int | None,
        progress: bool | None,
    ) -> "Run":
        chains, record = sampler.begin(starts, draws)
        return Run._fill(sampler, chains, record, 0, threads, progress)

    @staticmethod
    def _fill(
        sampler: Sampler,
        chains: list[Chain],
        record: Record,
        first: int,
        threads: int | None,
        progress: bool | None,
    ) -> "Run":
        layout, mode = sampler.space.transform.layout, sampler.space.mode
        dependent = sampler.plan.walkers > 1
        try:
            sampler.fill(chains, record, first, threads, progress)
        except BaseException as error:
            Run(layout, _common_part(record, first, chains), mode, dependent)._attach_to(error)
            raise
        run = Run(layout, record, mode, dependent)
        run._sampler, run._chains = sampler, chains
        return run

    def _attach_to(self, error: BaseException) -> None:
        with contextlib.suppress(AttributeError):
            error.run = self  # type: ignore[attr-defined]
            error.add_note(f"The draws so far are in this exception's attribute `run`: {self}")

    def _undefined(self) -> tuple[int, list[Floats]]:
        """How often the density was NaN after warm-up, and each chain's last such point."""
        assert self._sampler is not None
        found = sorted((chain.density.undefined for chain in self._chains), key=lambda x: -x[0])
        transform = self._sampler.space.transform
        points = [transform.apply(free)[0] for _, free in found if free is not None]
        return sum(count for count, _ in found), [p for p in points if np.isfinite(p).all()]

    def _warn_if_doubtful(self, threads: int | None) -> None:
        doubts = find_doubts(
            self._record.points, self._layout.labels, threads, dependent=self.dependent
        )
        doubts += dict.fromkeys(doubt for chain in self._chains for doubt in chain.stepper.doubts())
        if self.log_prob.min() == -np.inf:
            doubts.append("log_prob is -inf at some draws. Check the conditionals of fm.Gibbs")
        count, points = self._undefined()
        if count and points:
            doubts.append(
                f"log_prob was NaN or +inf at {count} points after warm-up, which were rejected; "
                f"one is {self._layout.describe(points[0])}. Constrain the parameters, or return "
                "-np.inf outside their support"
            )
        if divergences := sum(chain.divergences for chain in self._chains):
            doubts.append(
                f"{divergences} trajectories diverged after warm-up. Raise the kernel's "
                "target_accept, reparameterise, or declare hard bounds as constraints in init"
            )
        deep = self.stats.get("reached_max_treedepth")
        if doubts and deep is not None and deep.mean() > 0.1:
            doubts.append(
                f"{deep.mean():.0%} of trajectories reached max_depth; is the density proper?"
            )
        if doubts:
            warn("This run may not be trustworthy:\n- " + "\n- ".join(doubts), ConvergenceWarning)


def _common_part(record: Record, first: int, chains: list[Chain]) -> Record:
    """The largest block of finished draws. Chains that had hardly begun are left out."""
    stored = first + np.repeat([chain.stored for chain in chains], chains[0].stepper.walkers)
    length = int(max(stored, key=lambda n: n * np.count_nonzero(stored >= n)))
    points, log_prob, stats = record.first(length)
    if np.all(kept := stored >= length):
        return Record(points, log_prob, stats)
    return Record(points[kept], log_prob[kept], {name: x[kept] for name, x in stats.items()})
