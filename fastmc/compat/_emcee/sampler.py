"""emcee's sampler, with its inner loop replaced."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import emcee
import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.warn import warn
from fastmc.compat._emcee.log_prob import overrides
from fastmc.compat._emcee.mended import MendedSampler, Progress, as_random_state
from fastmc.compat._emcee.run import NativeRun, native_moves

_BLOCK_SECONDS = 0.2  # about how often steps reach the backend and the progress bar
_MOST_BLOCK_BYTES = 1 << 22
_CHECK_INTERVAL = 32  # yields between comparisons of a trace with its function


class EnsembleSampler(MendedSampler):
    """`emcee.EnsembleSampler`, with native stretch, differential-evolution and snooker moves.

    Args:
        *args: As in emcee: `nwalkers`, `ndim`, `log_prob_fn` and so on.
        mode: "auto" traces where it can, "traced" insists on it, and "python" never traces.
        **kwargs: As in emcee.

    Attributes:
        mode: After a run, "traced" (no Python in the loop), "python" (a native loop that calls the
            function) or "emcee" (emcee's own loop).
        reason: Why it is not "traced".
    """

    # Native steps leave the generator as it is, and count themselves in `_steps`. `random_state`
    # carries that count in the place of the cached normal draw, so that backends save it.
    _steps = 0
    _epoch = 0  # changes whenever the generator may have
    _untraceable: tuple[Any, str] | None = None
    _drops_output = False  # and the user has been told so

    def __init__(self, *args: Any, mode: str = "auto", **kwargs: Any) -> None:
        self._wanted = checks.choice("mode", mode, ("auto", "traced", "python"))
        self.mode: str | None = None
        self.reason: str | None = "it has not run yet"
        super().__init__(*args, **kwargs)
        self.random_state = self._random.get_state()

    @property
    def random_state(self) -> Any:
        """The state of the random numbers, in the form of `np.random.get_state()`.

        It may be set to that, or to an integer, a `RandomState`, a `Generator` or a `SeedSequence`.
        """
        state = self._random.get_state()
        return (*state[:4], float(self._steps)) if self._steps and not state[3] else state

    @random_state.setter
    def random_state(self, state: Any) -> None:
        if state is None:
            return
        try:
            state = as_random_state(state)
            if isinstance(state, tuple) and isinstance(state[1], np.ndarray):
                state = (state[0], state[1].tolist(), *state[2:])  # NumPy reads a list far faster
            self._random.set_state(state)
        except (TypeError, ValueError, IndexError, KeyError, OverflowError):
            warn(f"random_state is left as it was, since {state!r:.60} is no seed", UserWarning)
            return
        is_whole = isinstance(state, tuple) and len(state) == 5
        has_gauss, count = (state if is_whole else self._random.get_state())[3:]
        self._steps = int(count) if not has_gauss and 0 < float(count) < 2**62 else 0
        self._epoch += 1

    def sample(
        self,
        initial_state: Any,
        log_prob0: Any = None,
        rstate0: Any = None,
        blobs0: Any = None,
        iterations: int | None = 1,
        tune: bool = False,
        skip_initial_state_check: bool = False,
        thin_by: int = 1,
        thin: int | None = None,
        store: bool = True,
        progress: Any = False,
        progress_kwargs: Any = None,
    ) -> Iterator[Any]:
        """Advances the walkers as a generator, as in emcee.

        Args:
            initial_state: A `State`, or positions with the axes (walker, parameter).
            log_prob0: Deprecated by emcee; give it in a `State`.
            rstate0: Deprecated by emcee; give it in a `State`.
            blobs0: Deprecated by emcee; give it in a `State`.
            iterations: How many states to yield; None for no end.
            tune: Whether moves that can do so tune themselves.
            skip_initial_state_check: Whether to accept walkers that are linearly dependent.
            thin_by: The steps for each state that is yielded and stored.
            thin: Deprecated by emcee in favour of `thin_by`.
            store: Whether to keep the states in the backend.
            progress: Whether to show a progress bar, or the name of its kind.
            progress_kwargs: Arguments for tqdm.

        Yields:
            The `State` after every `thin_by` steps.

        Raises:
            ValueError: Where emcee does, or if `mode` is "traced" and the run cannot be.
        """
        return self._states(
            initial_state,
            True,
            log_prob0=log_prob0,
            rstate0=rstate0,
            blobs0=blobs0,
            iterations=iterations,
            tune=tune,
            skip_initial_state_check=skip_initial_state_check,
            thin_by=thin_by,
            thin=thin,
            store=store,
            progress=progress,
            progress_kwargs=progress_kwargs,
        )

    def run_mcmc(self, initial_state: Any, nsteps: int, **kwargs: Any) -> Any:
        """Advances the walkers, as in emcee.

        Args:
            initial_state: A `State` or positions, or None to go on from the last run.
            nsteps: The `iterations` of `sample`.
            **kwargs: Further arguments of `sample`.

        Returns:
            The last `State`.

        Raises:
            ValueError: As for `sample`, or if there is no run to go on from.
        """
        start = getattr(self, "_previous_state", None) if initial_state is None else initial_state
        if start is None or overrides(self, EnsembleSampler, "sample"):
            return super().run_mcmc(initial_state, nsteps, **kwargs)
        state = None
        for state in self._states(start, False, iterations=nsteps, **kwargs):  # noqa: B007
            pass
        self._previous_state = state
        return state

    def _states(self, start: Any, yields_each: bool, **settings: Any) -> Iterator[Any]:
        return self._mended(start, lambda state: self._run(state, yields_each, settings))

    def _run(self, state: Any, yields_each: bool, settings: dict[str, Any]) -> Progress:
        iterations, store = settings["iterations"], settings.get("store", True)
        moves = native_moves(self)
        dtype = np.asarray(state.coords).dtype
        if dtype != np.float64:
            moves = f"the coordinates are of type {dtype}"
        if isinstance(moves, str) or (iterations is None and store):
            yield from self._in_emcee(str(moves), state, settings)
            return

        self._check_and_complete(state, settings)
        thin = settings.get("thin")
        spacing = int(settings.get("thin_by", 1) if thin is None else thin)
        stride = spacing if thin is None else 1
        if iterations is not None:
            iterations = checks.count("the number of steps", max(iterations, 0), 0)
        total = None if iterations is None else iterations * stride
        engine = NativeRun(self, state, moves, spacing, store)
        engine.try_tracing(math.inf if total is None else total * self.nwalkers)

        if total is not None and store:
            size = 8 * self.nwalkers * (self.ndim + 1) * (total // spacing)
            if not overrides(self.backend, emcee.backends.Backend, "grow"):
                checks.fits_in_memory("the chain", size, "take fewer steps, and raise thin_by")
            self.backend.grow(total // spacing, state.blobs)
        display, options = settings.get("progress", False), settings.get("progress_kwargs") or {}
        with emcee.pbar.get_progress_bar(display, total, **options) as bar:
            blocks = _Blocks(engine, bar)
            if not yields_each and total:
                blocks.take(total)
                yield state, total
                return
            for index in itertools.count() if iterations is None else range(iterations):
                blocks.take(stride, index % _CHECK_INTERVAL == 0 or index + 1 == iterations)
                yield state, stride

    def _in_emcee(self, reason: str, start: Any, settings: dict[str, Any]) -> Progress:
        if self._wanted == "traced":
            raise ValueError(f'mode is "traced", but {reason}')
        self.mode, self.reason = "emcee", reason
        self._epoch += 1
        for state in super().sample(start, **settings):
            yield state, int(settings.get("thin_by", 1))

    def _check_and_complete(self, state: Any, settings: dict[str, Any]) -> None:
        """Leaves the checks and the deprecation warnings to a run of no steps in emcee's loop."""
        for field, name in (("log_prob", "log_prob0"), ("blobs", "blobs0")):
            if settings.get(name) is not None:
                setattr(state, field, np.array(settings[name]))
        values = np.zeros(self.nwalkers) if state.log_prob is None else state.log_prob
        probe = emcee.State(state.coords, values, None, state.random_state)
        next(
            super().sample(
                probe, **settings | {"iterations": 0, "store": False, "progress": False}
            ),
            None,
        )
        if state.log_prob is None:
            state.log_prob, state.blobs = self.compute_log_prob(state.coords)
            if np.shape(state.log_prob) != (self.nwalkers,):
                raise ValueError("incompatible input dimensions")
        state.coords, state.log_prob = np.asarray(state.coords), np.asarray(state.log_prob, float)
        state.random_state = None


class _Blocks:
    """Cuts steps into blocks, which grow while they are quick. That has no effect on the draws."""

    def __init__(self, engine: NativeRun, bar: Any) -> None:
        self.engine, self.bar = engine, bar
        blobs = engine.state.blobs
        step_bytes = engine.state.coords.nbytes + (0 if blobs is None else blobs.nbytes)
        self.most = max(1, _MOST_BLOCK_BYTES // step_bytes)
        self.size = min(engine.first_steps, self.most)

    def take(self, steps: int, checks: bool = True) -> None:
        while steps:
            size, start = min(self.size, steps), time.perf_counter()
            self.engine.advance(size, checks)
            self.bar.update(size)
            steps -= size
            affordable = size * _BLOCK_SECONDS / max(time.perf_counter() - start, 1e-6)
            self.size = int(max(1, min(affordable, 64 * size, self.most)))
