"""dynesty's `DynamicNestedSampler`.

Each batch is a run of ours between two levels. dynesty's own functions, or the user's, choose
those levels and decide when to stop.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from dynesty.dynamicsampler import stopping_function, weight_function

from fastmc._nested.sampler import Sampler
from fastmc._nested.state import Limits, State
from fastmc._runtime import checks
from fastmc._runtime.warn import warn
from fastmc.compat._dynesty.base import DYNAMIC, DropIn, Session, like, limit, signature_of
from fastmc.compat._dynesty.results import merge

_FEWEST_SEEDS = 50  # live points of earlier batches, at the level where a new one begins
_BATCH_DLOGZ = 0.01


class DynamicNestedSampler(DropIn):
    """`dynesty.DynamicNestedSampler` with a native inner loop.

    Args:
        *args: As in dynesty: `loglikelihood`, `prior_transform`, `ndim` and so on.
        mode: As for `NestedSampler`, whose attributes `mode` and `reason` it also has.
        threads: The most threads to use.
        **kwargs: As in dynesty.
    """

    _original, _methods, __signature__ = DYNAMIC, DYNAMIC, signature_of(DYNAMIC)

    @property
    def nlive0(self) -> Any:
        """The live points of each batch, unless a call says otherwise."""
        return self._own.nlive0 if self._own else self.nlive

    @property
    def batch(self) -> Any:
        """The number of batches after the first run."""
        return self._own.batch if self._own else max(len(self._batches) - 1, 0)

    @like(DYNAMIC.run_nested)
    def run_nested(self, given: dict[str, Any]) -> None:
        if given["live_points"] is not None:
            self._leave_to_dynesty("live_points are given")
            self._own.run_nested(**{name: x for name, x in given.items() if name != "self"})
            return
        most = {name: limit(name, value) for name, value in given.items() if name.startswith("max")}
        should_stop = self._stopping_rule(given)
        weigh = given["wt_function"] or weight_function

        def work(session: Session) -> None:
            if not self._batches:
                live = given["nlive_init"] or self.nlive
                session.begin(live, (-math.inf, math.inf), Sampler.start)
            if not self.batch and not self._batches[0].state.has_ended:
                deaths = min(most["maxiter"], most["maxiter_init"])
                calls = min(most["maxcall"], most["maxcall_init"])
                session.finish(
                    Limits.of(given["dlogz_init"], given["logl_max_init"], deaths, calls)
                )
            while True:
                is_open = not self._batches[-1].state.has_ended  # it was interrupted
                state = self._batches[-1].state
                spent = (state.deaths + len(state.live.values), state.calls) if is_open else (0, 0)
                deaths = min(most["maxiter"] - (self.it - 1 - spent[0]), most["maxiter_batch"])
                calls = min(most["maxcall"] - (self.ncall - spent[1]), most["maxcall_batch"])
                if not is_open:
                    if min(deaths, calls, most["maxbatch"] - self.batch) <= 0 or should_stop():
                        break
                    bounds = weigh(self.results, given["wt_kwargs"] or {})
                    self._begin(session, given["nlive_batch"], bounds)
                session.finish(Limits.of(_BATCH_DLOGZ, self._batches[-1].bounds[1], deaths, calls))
            session.save()

        self._in_session(given, work)

    @like(DYNAMIC.add_batch)
    def add_batch(self, given: dict[str, Any]) -> tuple[int, int, Any, None]:
        mode = checks.choice("mode", given["mode"], ("auto", "weight", "full", "manual"))
        if (mode == "manual") != (given["logl_bounds"] is not None):
            raise RuntimeError('logl_bounds go with mode="manual", which needs them')
        deaths, calls = limit("maxiter", given["maxiter"]), limit("maxcall", given["maxcall"])
        if not deaths or not calls:
            raise RuntimeError("add_batch needs maxiter and maxcall above zero")
        bounds = given["logl_bounds"] if mode == "manual" else (-math.inf, math.inf)
        if mode in ("auto", "weight"):
            bounds = (given["wt_function"] or weight_function)(
                self.results, given["wt_kwargs"] or {}
            )

        def work(session: Session) -> None:
            if not self._batches or self._batches[-1].state.has_ended:
                self._begin(session, given["nlive"], bounds)
            session.finish(Limits.of(given["dlogz"], self._batches[-1].bounds[1], deaths, calls))
            session.save()

        self._in_session(given, work)
        return self.ncall, self.it - 1, bounds, None

    def _stopping_rule(self, given: dict[str, Any]) -> Callable[[], bool]:
        rule, options = given["stop_function"], dict(given["stop_kwargs"] or {})
        if (size := given["n_effective"]) is not None:
            if rule is not None:
                warn("n_effective is ignored, since there is a stop_function.", UserWarning)
            elif options.setdefault("target_n_effective", size) != size:
                raise ValueError(f"n_effective is {size}, but stop_kwargs has another target")

        def should_stop() -> bool:
            if not given["use_stop"]:
                return False
            decide = rule or stopping_function
            stop, _ = decide(
                self.results, options, rstate=self.rstate, mapper=map, return_vals=True
            )
            return bool(stop)

        return should_stop

    def _begin(self, session: Session, live: int | None, bounds: Any) -> None:
        low, high = map(float, bounds)
        if not low <= high:
            raise ValueError(f"logl_bounds must be a lower and an upper level, got {bounds!r}")
        peaks = self._batches[0].state.peaks if self._batches else ()
        start: Callable[[Sampler], State] = functools.partial(Sampler.start, peaks=peaks)
        level = -math.inf
        if self._batches:
            points, _, counts, log_volumes, _ = merge(self._batches)
            values = points.values
            enough = min(counts.max() // 2, max(_FEWEST_SEEDS, 2 * self.ndim))
            usable = (values[:-1] < low) & (values[:-1] < values[1:]) & (counts[1:] >= enough)
            if usable.any():
                last = np.flatnonzero(usable)[-1]
                level = float(values[last])
                start = functools.partial(
                    Sampler.start_above,
                    peaks=peaks,
                    seeds=points.take(np.flatnonzero((points.births <= level) & (values > level))),
                    level=level,
                    log_volume=float(log_volumes[last]),
                    log_z=float(self.results.logz[last]),
                )
        session.begin(live or self.nlive, (level, high), start)
