"""The result of `sample`."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Seed
from fastmc.diagnostics._convergence import standard_error
from fastmc.diagnostics._estimate import Estimate
from fastmc.diagnostics._result_columns import result_columns
from fastmc.diagnostics._summary import Summary, summary_of_chains
from fastmc.diagnostics._to_arviz import Additions, Dims, Function, to_arviz
from fastmc.mcmc._core.sampler import Execution, Record
from fastmc.mcmc._drive import Driver
from fastmc.mcmc._report.acceptance_and_evidence import acceptance_rates, log_evidence
from fastmc.mcmc._report.warnings import problems_of_run, rescue_notice, warn_of
from fastmc.model._densities.tally import settle_counters
from fastmc.model._derived.methods import FunctionsOfDraws
from fastmc.model._map_rows import RowFunction, pilot_of
from fastmc.model._parameters.layout import Layout

if TYPE_CHECKING:
    from fastmc.mcmc._storage.checkpoint import Checkpoint

_PILOT_DRAWS = 512
_SLAB = 1 << 22  # numbers that are read at once from draws that may be larger than memory


class Run(FunctionsOfDraws):
    """Draws from several chains. Every array has the axes (chain, draw, ...).

    Attributes:
        draws: The points, flattened over the entries of a dict. `run["name"]` is a view of one
            entry.
        log_prob: The density at each draw, without any Jacobian.
        stats: A dict of the kernel's statistics, under ArviZ's names.
        mode: How the density ran: "traced", "compiled" or "python".
        dependent: Whether the first axis holds the walkers of an `Ensemble`.
    """

    def __init__(
        self,
        layout: Layout,
        record: Record,
        mode: str,
        dependent: bool = False,
        tuning: Sequence[dict[str, Any]] = (),
    ) -> None:
        self._layout, self._record, self.mode, self.dependent = layout, record, mode, dependent
        self.draws: Floats = record.points.reshape(record.log_prob.shape + layout.shape)
        self.log_prob = record.log_prob
        self.stats = {"lp": record.log_prob, **record.stats}
        self._tuning = list(tuning)
        self._driver: Driver | None = None

    def __repr__(self) -> str:
        chains, draws = self.log_prob.shape
        names = ", ".join(self.keys())
        kind = "walkers" if self.dependent else "chains"
        return f"<Run of {chains} {kind} with {draws} draws of {names}, {self.mode}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Run, (self._layout, self._record, self.mode, self.dependent, self.tuning)

    @property
    def tuning(self) -> list[dict[str, Any]]:
        """For each chain, what warm-up arrived at, as arguments for the same kind of kernel."""
        if self._driver is None:
            return self._tuning
        return [self._driver.sampler.tuning(chain) for chain in self._driver.chains]

    @property
    def acceptance_rate(self) -> Any:
        """The share of accepted moves. For a `Cycle` or `Mixture`, a dict with each part's."""
        return acceptance_rates(self.stats)

    @property
    def log_evidence(self) -> Estimate:
        """The log of the integral of exp(log_prob), from `Tempering` with a `reference`."""
        return log_evidence(self.stats, self.dependent)

    def summary(self, values: Any = None) -> Summary:
        """Mean, sd, quantiles, standard error, ESS and R-hat of every number that can vary.

        For a `Periodic` parameter they are circular.

        Args:
            values: A result of `map` or `predict`, to describe in place of the parameters.

        Returns:
            A `Summary`.
        """
        found = result_columns(self._layout, self._record.points, values)
        return summary_of_chains(found, self.dependent)

    def expect(self, f: Callable[..., Any]) -> Estimate:
        """The posterior mean of a function.

        Args:
            f: It takes a point as for `map`, and returns a number or an array. Where it returns a
                `Periodic` parameter itself, in any units, the mean is circular.

        Returns:
            An `Estimate`, whose error allows for the autocorrelation of the draws.

        Raises:
            ValueError: If the run has no draws yet.
        """
        points, (chains, draws) = self._record.points, self.log_prob.shape
        if not draws:
            raise ValueError("this run has no draws yet")
        step = draws if points.flags.c_contiguous else max(_SLAB // points[:, 0].size, 1)
        parts, pilot = [], pilot_of(points[0, :: max(draws // _PILOT_DRAWS, 1)])
        function = RowFunction("f", f, self._layout, np.asarray(pilot), chains * draws)
        for first in range(0, draws, step):
            rows = np.asarray(points[:, first : first + step]).reshape(-1, self._layout.size)
            part = function(rows)
            parts.append(part.reshape(chains, len(rows) // chains, *part.shape[1:]))
        values = np.concatenate(parts, 1) if parts[1:] else parts[0]
        columns = values.reshape(chains, draws, -1)
        columns = self._layout.circles.among(columns, points).linearised(columns)
        values = columns.reshape(values.shape)
        return Estimate(values.mean((0, 1)), standard_error(values, self.dependent))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes an .npz file, for `fm.load` or `np.load`.

        Args:
            path: The file's exact name. A file that is there is replaced in one step.

        Raises:
            OSError: If it cannot be written.
        """
        from fastmc.mcmc._storage.header import Contents, columns_of, describe
        from fastmc.mcmc._storage.npz import as_path, write_archive

        contents = Contents(self._layout, self._record, self.mode, self.dependent, self.tuning)
        header, tuning = describe(contents)
        arrays = columns_of(self._record) | {"draws": self.draws} | tuning
        write_archive(as_path("path", path), {"kind": "run", **header}, arrays)

    def to_arviz(
        self,
        *,
        derived: Function = None,
        log_likelihood: Function = None,
        predictive: Function = None,
        observed: Any = None,
        dims: Dims = None,
        coords: Mapping[str, Any] | None = None,
        rng: Seed = None,
    ) -> Any:
        """Hands the run over to ArviZ.

        Args:
            derived: A function as for `map`. What it returns joins the parameters in "posterior".
            log_likelihood: A function as for `map` that gives a term for each observation. `az.loo`
                and `az.compare` need it.
            predictive: A function as for `predict`. Its distributions are broadcast to the shapes
                in `observed`.
            observed: The data, as an array or a dict of them. A result of the last two functions
                that is no dict takes their name, or "y".
            dims: For each variable, the name of its first axis, or a list of its first axes' names.
            coords: For each axis, its labels.
            rng: The seed of the predictive draws.

        Returns:
            An `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on.

        Raises:
            ImportError: If ArviZ is not installed.
            ValueError: If names clash or are unknown, or if lengths do not fit.
        """
        additions = Additions(derived, log_likelihood, predictive, observed, dims, coords)
        attributes = {"chains_are_walkers": int(self.dependent)}
        return to_arviz(self._layout, self._record.points, self.stats, attributes, additions, rng)

    def _flat_draws(self) -> Floats:
        return self._record.points

    def extend(
        self,
        draws: int,
        *,
        threads: int | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> "Run":
        """The run as if it had been that much longer. This one stays as it is.

        The new draws of a run with a checkpoint are appended to that.

        Args:
            draws: How many more each chain takes.
            threads: The most threads to use.
            progress: Whether to show a progress bar.
            executor: A pool of processes or a cluster to run on.

        Returns:
            A new `Run` with the old draws and the new.

        Raises:
            ValueError: If this run was interrupted, loaded or pickled, and so has no chains.
        """
        draws, execution = checks.count("draws", draws), Execution(threads, progress, executor)
        if self._driver is None:
            raise ValueError(
                "this run was interrupted, loaded or pickled, and has no chains to extend; a run "
                "with a checkpoint goes on when sample is called again. Otherwise give sample the "
                "last draws as starts=, a kernel made from run.tuning[0], and warmup=0"
            )
        with self._driver.reopen() as checkpoint:
            total = self.log_prob.shape[1] + draws
            try:
                run = drive(self._driver.copy(checkpoint), total, execution, checkpoint)
            finally:
                settle_counters()
        with run._recoverable():
            warn_of_run(run, threads)
        return run

    @contextlib.contextmanager
    def _recoverable(self) -> Iterator[None]:
        """An exception that carries no run yet gets this one."""
        try:
            yield
        except BaseException as error:
            if not hasattr(error, "run"):
                self._attach_to(error)
            raise

    def _attach_to(self, error: BaseException) -> None:
        with contextlib.suppress(AttributeError):
            error.run = self  # type: ignore[attr-defined]
            error.add_note(f"The draws so far are in this exception's attribute `run`: {self}")


def drive(
    driver: Driver, draws: int, execution: Execution, checkpoint: "Checkpoint | None" = None
) -> Run:
    """The run of chains that go on to so many draws. An exception carries the draws so far."""
    space, dependent = driver.sampler.space, driver.sampler.plan.walkers > 1
    try:
        with space.on_workers():
            record = driver.reach(draws, execution, checkpoint)
    except BaseException as error:
        if driver.record is not None:
            Run(space.transform.layout, driver.record, space.mode, dependent)._attach_to(error)
        raise
    run = Run(space.transform.layout, record, space.mode, dependent)
    run._driver = driver
    return run


def warn_of_run(
    run: Run, threads: int | None, unmet: str | None = None, is_new: bool = False
) -> None:
    """What happened in warm-up is told only of a run that `is_new`, and not of its extensions."""
    assert run._driver is not None
    sampler, chains = run._driver.sampler, run._driver.chains
    problems = problems_of_run(sampler, chains, run._record, threads, unmet)
    warn_of(problems, rescue_notice(chains) if is_new else None)
