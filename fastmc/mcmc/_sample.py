"""The entry point for Markov chain Monte Carlo."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmc._runtime import blas, checks
from fastmc._runtime.core import Stream, draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Key, Seed
from fastmc.mcmc._hamiltonian import NUTS
from fastmc.mcmc._kernel import Kernel
from fastmc.mcmc._random_walk import RandomWalk
from fastmc.mcmc._run import Run
from fastmc.mcmc._sampler import Sampler
from fastmc.mcmc._starts import Starter, given_starts
from fastmc.model._space import Space
from fastmc.model._target import Target, as_target

_MOST_CHAINS = 100_000
_START_STREAMS = 2**32  # chain k draws its start from this stream plus k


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
    `starts`, one exact point each. The default kernel is `NUTS()` where there is a gradient, and
    otherwise `RandomWalk()`. Each chain adapts for `warmup` steps, which are dropped, and then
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
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as fm.NUTS(), got {kernel!r}")
    key = draw_key(rng)
    target = as_target(log_prob, init)

    while True:  # twice only if the trace proves wrong, and the Python function takes over
        chosen = _choose_kernel(kernel, target)
        space, points = _find_starts(target, chosen, starts, chains, key)
        steps = chosen._default_warmup(space.size) if warmup is None else warmup
        run = Run._begin(Sampler(space, chosen, key, steps, thin), points, draws, threads, progress)
        if target._confirm(_spot_checks(run)):
            break
    _raise_as_the_function_would(target, run)
    run._warn_if_doubtful(threads)
    return run


def _choose_kernel(kernel: Kernel | None, target: Target) -> Kernel:
    has_gradient = target._space.has_gradient
    kernel = kernel or (NUTS() if has_gradient else RandomWalk())
    if kernel._needs_gradient and not has_gradient:
        raise ValueError(
            f"{type(kernel).__name__} needs a gradient, and there is none, since {target.reason}; "
            "pass grad= to fm.Target, or use a kernel such as fm.RandomWalk()"
        )
    if target._transform.is_integer.any():
        raise ValueError(f"{type(kernel).__name__} cannot move an Integer parameter")
    return kernel


def _find_starts(
    target: Target, kernel: Kernel, starts: Any, chains: int, key: Key
) -> tuple[Space, list[Floats]]:
    def starter(space: Space, gradient: bool) -> Starter:
        return Starter(space.transform, space.density(value=not gradient, gradient=gradient))

    space = target._space
    given = None if starts is None else given_starts(space.transform, starts, chains)
    search = Stream(key, _START_STREAMS - 1)
    with blas.single_threaded(space.uses_blas):
        if kernel._bounds_by_guards() and space.mode == "traced":
            first = starter(space, False)
            free = first.exact("starts[0]", given[0]) if given else first.centre(search)[0]
            point, log_jacobian = space.transform.apply(free)
            space = target._space_within_guards(point, first.value(free) - log_jacobian)
        finder = starter(space, kernel._needs_gradient)
        if given:
            return space, [finder.exact(f"starts[{i}]", point) for i, point in enumerate(given)]
        centre, value = finder.centre(search)
        streams = (Stream(key, _START_STREAMS + index) for index in range(chains))
        return space, [finder.scatter(centre, value, stream) for stream in streams]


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
