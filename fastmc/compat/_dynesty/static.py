"""dynesty's `NestedSampler`."""

import math
from typing import Any

from dynesty.sampler import Sampler as _Methods

from fastmc._nested.points import Points
from fastmc._nested.sampler import Sampler
from fastmc._nested.state import Limits
from fastmc._runtime.warn import warn
from fastmc.compat._dynesty.base import STATIC, DropIn, Session, like, limit, signature_of


class NestedSampler(DropIn):
    """`dynesty.NestedSampler` with a native inner loop.

    Args:
        *args: As in dynesty: `loglikelihood`, `prior_transform`, `ndim` and so on.
        mode: "auto" takes the fastest path that works. "traced" insists on a trace, "python" never
            traces, and "dynesty" runs dynesty's own loop.
        threads: The most threads to use.
        **kwargs: As in dynesty.

    Attributes:
        mode: After a run, "traced" (no Python in the loop), "python" (our loop, which calls the
            functions) or "dynesty".
        reason: Why it is not "traced".
    """

    _original, _methods, __signature__ = STATIC, _Methods, signature_of(STATIC)

    @property
    def added_live(self) -> Any:
        """Whether the results end with the last live points."""
        return self._own.added_live if self._own else bool(self._batches) and self._has_live

    @property
    def live_u(self) -> Any:
        """The last live points, in the unit cube."""
        return self._own.live_u if self._own else self._live("live_u").cube.copy()

    @property
    def live_v(self) -> Any:
        """The parameters of the last live points."""
        return self._own.live_v if self._own else self._target().points(self._live("live_v").cube)

    @property
    def live_logl(self) -> Any:
        """The log likelihoods of the last live points."""
        return self._own.live_logl if self._own else self._live("live_logl").values.copy()

    def _live(self, name: str) -> Points:
        if not self._batches:
            raise RuntimeError(f'{name} needs a run first, or a sampler with mode="dynesty"')
        return self._batches[0].state.live

    @like(_Methods.run_nested)
    def run_nested(self, given: dict[str, Any]) -> None:
        has_ended = self._batches and self._batches[0].state.has_ended
        if given["resume"] and has_ended and self._has_live:
            warn("This run has ended, so there is nothing to resume.", UserWarning)
            return
        dlogz = given["dlogz"]
        if dlogz is None:
            dlogz = 0.01 + 0.001 * (self.nlive - 1) * bool(given["add_live"])
        deaths, calls = (0, 0) if given["resume"] else (self.it - 1, self.ncall)
        limits = Limits.of(
            dlogz,
            given["logl_max"],
            deaths + limit("maxiter", given["maxiter"]),
            calls + limit("maxcall", given["maxcall"]),
        )
        self._has_live, self._results = bool(given["add_live"]), None

        def work(session: Session) -> None:
            if not self._batches:
                session.begin(self.nlive, (-math.inf, math.inf), Sampler.start)
            session.finish(limits)
            session.save()

        self._in_session(given, work)
        is_cut_short = self.it > limits.deaths or self.ncall >= limits.calls
        if is_cut_short and given["add_live"] and self._batches[0].state.remainder > dlogz:
            warn("The run stopped at maxiter or maxcall, before it met dlogz.", UserWarning)

    @like(_Methods.add_final_live)
    def add_final_live(self, given: dict[str, Any]) -> None:
        if self.added_live:
            raise ValueError("the last live points are among the results already")
        self._has_live, self._results = True, None
