"""Takes a run to its end, with the progress bar and the audit."""

import math
from collections.abc import Callable

from fastmc._nested.sampler import Sampler
from fastmc._nested.state import Limits, Peak, State
from fastmc._runtime.progress import progress_bar

_MOST_TRIES = 5
_MOST_REMAINDER = 1.0  # a run that was told to end before that has not lost what it lacks


def finish(
    sampler: Sampler,
    state: State,
    limits: Limits,
    progress: bool | None,
    on_round: Callable[[State], None],
) -> State:
    """`on_round` gets every state before the last. A wrong tape ends this in `WrongTrace`.

    A run that has lost modes begins again, with their peaks to guide its proposals.
    """
    target, shown = sampler.target, 0
    with progress_bar(progress, 100, "%") as report, target.audited():
        while True:
            for latest in sampler.rounds(state, limits):
                if report is not None:
                    report(shown := max(shown, _percent_done(latest, limits)))
                if not latest.has_ended:
                    on_round(latest)
            if latest.lost is None and _is_complete(latest, limits):
                latest = sampler.searched(latest)
            if not (peaks := _new_peaks(latest, limits)):
                break
            state = sampler.start_again(latest, (*latest.peaks, *peaks))
        if report is not None:
            report(100)
    points = latest.points()
    target.require([(points.cube[-1], points.values[-1])], (points.cube, points.values))
    return latest


def _is_complete(state: State, limits: Limits) -> bool:
    """Whether it began at the prior, and met `dlogz`."""
    first = next((part for part in state.dead if len(part.values)), state.live)
    return bool(first.births[0] == -math.inf) and state.remainder <= min(
        limits.dlogz, _MOST_REMAINDER
    )


def _new_peaks(state: State, limits: Limits) -> list[Peak]:
    """Those to guide another try, if there may be one."""
    if state.tries == _MOST_TRIES or limits.calls < 3 * state.calls:
        return []
    known = {peak.centre.tobytes() for peak in state.peaks}
    return [peak for peak, _ in state.lost or () if peak.centre.tobytes() not in known]


def _percent_done(state: State, limits: Limits) -> int:
    """Guesses the log volume at the end, as if the likelihood were normal.

    If the level is D below the peak, then the middle live value is 2^(-2 / size) D below it, and
    the posterior lies around size / 2 below it.
    """
    if state.has_ended:
        return 99
    values, size = state.live.values.tolist(), state.live.cube.shape[1]
    depth = (values[len(values) // 2] - values[0]) / -math.expm1(-2 * math.log(2) / size)
    left = size / 2 * math.log(max(2 * depth / size, 1e-300)) + math.sqrt(size)
    left = max(min(left, 1e9) + math.log(1 + 1 / limits.dlogz), 0.5)
    return min(int(100 * state.log_volume / (state.log_volume - left)), 99)
