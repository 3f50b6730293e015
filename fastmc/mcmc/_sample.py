"""The entry point for Markov chain Monte Carlo."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Seed
from fastmc.mcmc._kernel import Audit, Kernel, Scene, check_kernel
from fastmc.mcmc._prepare import choose_kernel, count_rows, target_for, whole_plan
from fastmc.mcmc._run import Run
from fastmc.mcmc._sampler import Sampler
from fastmc.mcmc._starts import find_starts
from fastmc.model._target import Target

_MOST_CHAINS = 100_000


def sample(
    log_prob: Any,
    init: Any = None,
    *,
    kernel: Kernel | None = None,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    thin: int = 1,
    starts: Any = None,
    threads: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Run:
    """Draws from an unnormalised log density, given as a function with `init` or as a `Target`.

    `init` is one point, which gives shapes and supports; chains start scattered around it, or at
    `starts`, one exact point each. `starts` may also name a search: "overdispersed", "anneal" or
    "optimize". The default kernel is `NUTS()` where there is a gradient, and otherwise
    `RandomWalk()`.

    Each chain adapts for `warmup` steps, which are dropped, and then
    keeps every `thin`-th point until it has `draws`. The same `rng` gives the same draws for any
    number of `threads`.

    A run that should not be trusted raises a `ConvergenceWarning`. An exception that ends a run,
    Ctrl-C included, carries the draws so far as its attribute `run`.
    """
    draws, thin = checks.count("draws", draws), checks.count("thin", thin)
    chains = checks.count("chains", chains, 1, _MOST_CHAINS)
    checks.count("draws * thin", draws * thin)
    warmup = None if warmup is None else checks.count("warmup", warmup, 0, 2**60)
    choose_threads(threads, chains)
    if kernel is not None:
        check_kernel("kernel", kernel)
    key = draw_key(rng)
    target, audit = target_for(log_prob, init, kernel), Audit()

    while True:  # again only if a trace proves wrong, and the Python function takes over
        chosen = choose_kernel(kernel, target)
        rows, walkers = count_rows(chosen, target, chains, starts)
        space, points = find_starts(target, chosen, starts, rows, key, threads)
        plan = whole_plan(chosen, Scene(space, points, audit, walkers))
        sampler = Sampler(space, plan, key, plan.warmup if warmup is None else warmup, thin)
        run = Run._begin(sampler, points, draws, threads, progress)
        last = map(space.transform.unconstrain, run._record.points[:4, -1])
        if audit.confirms(list(last) if audit.checks else []) & target._confirm(_spot_checks(run)):
            break
    _raise_as_the_function_would(target, run)
    run._warn_if_doubtful(threads)
    return run


def _spot_checks(run: Run) -> Iterator[tuple[Floats, float]]:
    """Draws with the tape's values: the least and most probable, and some last ones."""
    points, log_prob, _ = run._record
    places: list[Any] = [
        np.unravel_index(pick(log_prob), log_prob.shape) for pick in (np.argmin, np.argmax)
    ]
    for place in [*places, *((chain, -1) for chain in range(min(len(points), 4)))]:
        yield points[place], float(log_prob[place])
    for point in run._undefined()[1][:2]:
        yield point, np.nan


def _raise_as_the_function_would(target: Target, run: Run) -> None:
    """A tape gives NaN where the function has a `raise`. If a chain got there, this raises."""
    if target._trace is not None and target._trace.raises:
        for point in run._undefined()[1]:
            try:
                with np.errstate(all="ignore"):
                    target._source.value(point)  # type: ignore[union-attr]
            except Exception as error:
                run._attach_to(error)
                raise
