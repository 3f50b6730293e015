"""`nested`."""

import contextlib
import os
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fastmc._nested.drive import finish
from fastmc._nested.model import Model, model_of, note_circles, periodic_indices
from fastmc._nested.points import live_counts
from fastmc._nested.problems import warn_of_problems
from fastmc._nested.result import NestedResult, Record
from fastmc._nested.sampler import Sampler
from fastmc._nested.state import Limits, Settings, State
from fastmc._nested.target import CubeTarget
from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Key, Seed
from fastmc.model._contract import WrongTrace, rerun_if_wrong

if TYPE_CHECKING:
    from fastmc._nested.checkpoint import Checkpoint

DLOGZ = 0.1
MOST_LIVE, _MOST_STEPS = 10**8, 10**9


def nested(
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    ndim: int | None = None,
    live: int = 500,
    periodic: Any = None,
    steps: int | None = None,
    dlogz: float = DLOGZ,
    mode: str = "auto",
    threads: int | None = None,
    processes: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> NestedResult:
    """The evidence of a model and draws from its posterior, by nested sampling.

    An exception that ends a run, Ctrl-C included, carries the run so far as its attribute `result`.

    Args:
        log_likelihood: NumPy code that takes one point: an array, or keywords for a dict.
        prior: A distribution from `fm.dist` or `scipy.stats`, a dict of them, or a function that
            maps `ndim` uniform numbers to a point.
        ndim: The number of parameters. With one scalar distribution, each has that prior.
        live: The number of live points. The error of the evidence falls with its square root.
        periodic: The names or indices of parameters whose prior's ends join, such as angles.
        steps: Slice steps for a point made by them; by default 3 `ndim` + 3, and more if needed.
        dlogz: The run ends once the live points could add less than this to the log evidence.
        mode: "auto", "traced" or "python", as for `Target`.
        threads: The most threads to use.
        processes: Worker processes, for a likelihood that is not traced.
        rng: A seed or a NumPy generator. Threads and processes do not change the result.
        progress: Whether to show a progress bar.
        checkpoint: A folder for the run's state. The same call again goes on from there.

    Returns:
        A `NestedResult`, with `log_evidence`, and `draws` with their `log_weights`.

    Raises:
        ValueError: If the prior is improper or of the wrong size, no draw from it has a finite
            likelihood, or `checkpoint` holds another run.

    Warns:
        ConvergenceWarning: If the run should not be trusted.
        SlowPathWarning: If the functions run as a Python callback.
    """
    model = model_of(log_likelihood, prior, ndim)
    options = live, periodic, steps, dlogz, mode, threads, processes, rng, progress, checkpoint
    return run_model(model, *options)


def run_model(
    model: Model,
    live: int,
    periodic: Any,
    steps: int | None,
    dlogz: float,
    mode: str,
    threads: int | None,
    processes: int | None,
    rng: Seed,
    progress: bool | None,
    checkpoint: str | os.PathLike[str] | None,
) -> NestedResult:
    settings = Settings(
        checks.count("live", live, model.size + 2, MOST_LIVE),
        periodic_indices(periodic, model.layout),
        None if steps is None else checks.count("steps", steps, 1, _MOST_STEPS),
    )
    limits, key = Limits(checks.number("dlogz", dlogz, 0)), draw_key(rng)
    choose_threads(threads, 1)
    with contextlib.ExitStack() as stack:
        target, store = CubeTarget(model, mode, processes), None
        note_circles(model, settings.periodic)
        if checkpoint is not None:
            from fastmc._nested.checkpoint import open_checkpoint

            store = stack.enter_context(open_checkpoint(checkpoint))
            store.repeat_fallback(target)
            key = (store.key if rng is None else None) or key
        stack.enter_context(target.on_workers())
        return rerun_if_wrong(lambda: _run(target, settings, limits, key, threads, progress, store))


def _run(
    target: CubeTarget,
    settings: Settings,
    limits: Limits,
    key: Key,
    threads: int | None,
    progress: bool | None,
    store: "Checkpoint | None",
) -> NestedResult:
    sampler = Sampler(target, settings, key, threads)
    latest = store.resume(sampler) if store is not None else None

    def keep() -> NestedResult:
        assert latest is not None
        began, result = time.monotonic(), _result(target, latest)
        if store is not None:
            store.write(sampler, latest, result, began)
        return result

    def on_round(state: State) -> None:
        nonlocal latest
        latest = state
        if store is not None and store.is_due:
            keep()

    try:
        latest = finish(sampler, latest or sampler.start(), limits, progress, on_round)
        warn_of_problems(sampler, [latest])
    except BaseException as error:
        if latest is not None and not isinstance(error, WrongTrace):
            with contextlib.suppress(Exception):  # the first error is the one to tell
                error.result = result = keep()  # type: ignore[attr-defined]
                error.add_note(
                    f"The run so far is in this exception's attribute `result`: {result}"
                )
        raise
    return keep()


def _result(target: CubeTarget, state: State) -> NestedResult:
    points = state.points()
    counts = live_counts(points.values, points.births)
    draws, support = target.points(points.cube), np.array(state.support)
    record = Record(draws, points.values, counts, points.ranks, support)
    return NestedResult(target.model.layout, record, target.mode, target.reason, state.calls)
