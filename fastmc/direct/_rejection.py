"""Rejection sampling."""

import math
from functools import partial
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.progress import progress_bar
from fastmc._runtime.types import Floats, Seed
from fastmc.direct._common.proposal import Draws, next_key, shaped
from fastmc.direct._common.weigh import Weigher, match
from fastmc.direct._rejection_bound import greatest_log_weight
from fastmc.model._contract import rerun_if_wrong
from fastmc.model._map_rows import BATCH_NUMBERS
from fastmc.model._parameters.layout import Layout

# A bound may be short by this much, as when it is rounded. No feasible sample could show the bias.
_TOLERANCE = 1e-5
_PROPOSALS_PER_DRAW = 100_000
_LEAST_PATIENCE_NANOSECONDS = 3e9
_MOST_SEARCHES = 20


class AcceptedDraws(Draws):
    """The result of rejection sampling.

    Attributes:
        draws: Independent points, along the first axis. `result["name"]` gives one named parameter.
        proposals: How many proposals they took.
        acceptance_rate: The share of those that was accepted.
        log_bound: The log of the mass under the envelope.
        log_evidence: An estimate of the log of the mass under the target: its normalising constant.
        log_evidence_stderr: Its standard error.
    """

    def __init__(self, rows: Floats, layout: Layout, proposals: int, log_bound: float) -> None:
        super().__init__(rows, layout)
        size = len(rows)
        self.proposals, self.log_bound = proposals, log_bound
        self.acceptance_rate = size / proposals
        # With a fixed number of acceptances, this is the unbiased estimate of their chance.
        chance = (size - 1) / (proposals - 1) if size > 1 else self.acceptance_rate
        self.log_evidence = log_bound + math.log(chance)
        self.log_evidence_stderr = math.sqrt(max(1 - chance, 1 / proposals) / size)

    def _shares(self) -> Floats:
        return np.full(len(self._rows), 1 / len(self._rows))

    def _ess(self) -> float:
        return len(self._rows)

    def __repr__(self) -> str:
        return (
            f"<{len(self.draws)} draws at acceptance {self.acceptance_rate:.4g}, "
            f"log evidence {self.log_evidence:.6g} ± {self.log_evidence_stderr:.2g}>"
        )


def rejection(
    log_prob: Any,
    proposal: Any,
    log_bound: float | None,
    size: int,
    *,
    max_proposals: int | None = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> AcceptedDraws:
    """Exact draws from a density that lies under a multiple of a proposal.

    Args:
        log_prob: The unnormalised log density, as a function of one point or a `Target`.
        proposal: A distribution, or a dict of them. A point has the shape of one draw from it.
        log_bound: A number with `log_prob(x) <= log_bound + proposal.logpdf(x)` everywhere, or None
            to find it by numerical maximisation.
        size: The number of draws.
        max_proposals: The most proposals to try; by default at least 100,000 for each draw.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.
        progress: Whether to show a progress bar.

    Returns:
        `AcceptedDraws`.

    Raises:
        ValueError: If a proposal violates the bound.
        RuntimeError: If the run cannot finish within `max_proposals`. The error's attribute `draws`
            has those accepted so far.
    """
    sieve = _Sieve(log_prob, "proposal", proposal, size, max_proposals, threads, rng)
    with sieve.weigher.target.on_workers():
        return sieve.run(log_bound, progress)


def rejection_from_prior(
    log_likelihood: Any,
    prior: Any,
    size: int,
    *,
    log_bound: float | None = None,
    max_proposals: int | None = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> AcceptedDraws:
    """Exact posterior draws, by rejection from the prior.

    Args:
        log_likelihood: A function of one point, or a `Target`.
        prior: A distribution, or a dict of them. A point has the shape of one draw from it.
        size: The number of draws.
        log_bound: The greatest log likelihood; by default found by numerical maximisation.
        max_proposals: As for `rejection`.
        threads: The most threads to use.
        rng: A seed or a NumPy generator.
        progress: Whether to show a progress bar.

    Returns:
        `AcceptedDraws`, whose `log_evidence` is that of the model.

    Raises:
        ValueError: If the log likelihood is seen above `log_bound`.
        RuntimeError: As for `rejection`.
    """
    sieve = _Sieve(log_likelihood, "prior", prior, size, max_proposals, threads, rng)
    with sieve.weigher.target.on_workers():
        return sieve.run(log_bound, progress)


class _Sieve:
    def __init__(
        self,
        log_prob: Any,
        name: str,
        proposal: Any,
        size: int,
        cap: int | None,
        threads: int | None,
        rng: Seed,
    ) -> None:
        self.size, self.keys = checks.count("size", size), Stream(draw_key(rng))
        target, source = match(log_prob, name, proposal)
        checks.fits_in_memory("the draws", 8 * self.size * source.size, "ask for a smaller size")
        self.layout = target.layout
        self.weigher = Weigher(target, source, 2**40, threads, is_likelihood=name == "prior")
        if cap is None:
            patience = int(_LEAST_PATIENCE_NANOSECONDS / self.weigher.cost)
            self.cap = max(_PROPOSALS_PER_DRAW * self.size, patience)
        else:
            self.cap = checks.count("max_proposals", cap, self.size)
        self.largest_batch = max(16, BATCH_NUMBERS // source.size)
        self.excused = 0  # NaN met by the search, which is no draw

    def run(self, log_bound: float | None, progress: bool | None) -> AcceptedDraws:
        if log_bound is not None:
            bound, searches = checks.number("log_bound", log_bound), 0
        else:
            best = self._best_draws()
            bound, searches = self._search(best), _MOST_SEARCHES
        while True:
            rows, log_weights, proposals = rerun_if_wrong(partial(self._checked, bound, progress))
            excess = log_weights.max(initial=-np.inf) - bound
            if not _violates(excess, bound):
                break
            worst = rows[np.argmax(log_weights)]
            if not searches:
                advice = "it is too low" if log_bound is not None else "there may be no bound"
                raise ValueError(
                    f"the envelope is violated at {self.layout.describe(worst)}, where log_bound "
                    f"would have to be {bound + excess:.8g}, not {bound:.8g}; {advice}, or the "
                    "tails of the proposal are too light"
                )
            # That maximum was a local one, so the draws so far are of no use.
            bound, searches = self._search(np.vstack([worst, best])), searches - 1
        self.weigher.warn_if_undefined(self.excused)
        if len(rows) < self.size:
            raise self._hopeless(rows, proposals)
        return AcceptedDraws(rows, self.layout, proposals, bound)

    def _best_draws(self) -> Floats:
        count = min(self.largest_batch, int(np.clip(1e7 / self.weigher.cost, 500, 50_000)))
        points, log_weights = self.weigher.weigh(next_key(self.keys), count)
        if log_weights.max() == -np.inf:
            raise ValueError(f"the density is zero or NaN at all of {count} trial proposals")
        return points[np.argsort(-log_weights, kind="stable")[:32]]

    def _search(self, starts: Floats) -> float:
        before = self.weigher.undefined_count()
        bound = greatest_log_weight(self.weigher, starts)
        self.excused += self.weigher.undefined_count() - before
        return bound

    def _checked(self, bound: float, progress: bool | None) -> tuple[Floats, Floats, int]:
        rows, log_weights, proposals = self._collect(bound, progress)
        self.weigher.require(rows, log_weights)
        return rows, log_weights, proposals

    def _collect(self, bound: float, progress: bool | None) -> tuple[Floats, Floats, int]:
        """The accepted, their log weights, and the proposals made. Stops at a violation."""
        size, done, proposals = self.size, 0, 0
        rows, log_weights = np.empty((size, self.layout.size)), np.empty(size)
        with progress_bar(progress, size, "draw") as report:
            # The last factor is far above any likely chance of acceptance.
            while done < size and size * proposals < self.cap * (done + 5 * done**0.5 + 10):
                wanted = 1.05 * (size - done) * (proposals + 1) / (done + 1) + 16
                count = int(min(wanted, self.largest_batch, self.cap - proposals))
                if not count:
                    break
                points, weights, places = self.weigher.sift(next_key(self.keys), count, bound)
                if _violates(weights.max(initial=-np.inf) - bound, bound):
                    return points, weights, proposals
                taken = min(len(places), size - done)
                rows[done : done + taken] = points[:taken]
                log_weights[done : done + taken] = weights[:taken]
                done += taken
                proposals += int(places[taken - 1]) + 1 if done == size else count
                if report is not None:
                    report(done)
        return rows[:done], log_weights[:done], proposals

    def _hopeless(self, rows: Floats, proposals: int) -> RuntimeError:
        error = RuntimeError(
            f"the acceptance rate is too low: {len(rows)} of {proposals} proposals were accepted, "
            f"so {self.size} draws would pass the cap of max_proposals={self.cap}. Use a closer "
            "proposal or a tighter bound, raise the cap, or turn to importance sampling or MCMC"
        )
        error.draws = shaped(rows, self.layout)  # type: ignore[attr-defined]
        return error


def _violates(excess: float, bound: float) -> bool:
    return excess > _TOLERANCE + 1e-13 * abs(bound)
