"""One call of an emcee sampler, run in blocks of native steps."""

import hashlib
from typing import Any

import emcee
import numpy as np

from fastmc._runtime.core import Stream
from fastmc._runtime.scheduler import run_tasks
from fastmc._runtime.warn import ConvergenceWarning, warn
from fastmc.compat._emcee.backend import StepBlock, save
from fastmc.compat._emcee.log_prob import CalledModel, TracedModel
from fastmc.compat._emcee.loop import Loop
from fastmc.compat._emcee.mended import SnookerMove
from fastmc.mcmc._kernels.ensemble import DIFFERENTIAL, SNOOKER, STRETCH, Move, ideal_gamma
from fastmc.mcmc._kernels.ensemble_step import EnsembleStepper, has_walkers_enough
from fastmc.model._contract import Contract, WrongTrace
from fastmc.model._densities.exits import report_exits

FEWEST_TO_TRACE = 500  # evaluations; fewer take less time than tracing them would
_CHECKED_WALKERS = 5
_BURN_IN = 100  # steps that any user of emcee discards
_FIRST_NANOSECONDS = 1e7
_ADVICE = 'To accept that without this warning, pass mode="python" to the sampler.'
_KINDS = {
    emcee.moves.StretchMove: STRETCH,
    emcee.moves.DEMove: DIFFERENTIAL,
    SnookerMove: SNOOKER,
}


def native_moves(sampler: Any) -> list[Move] | str:
    """The sampler's moves, or why they need emcee's loop."""
    moves, walkers = [], sampler.nwalkers
    for move, chance in zip(sampler._moves, sampler._weights, strict=True):
        kind = _KINDS.get(type(move))
        if kind is None or any(map(callable, vars(move).values())):
            return f"{type(move).__name__} has no native counterpart"
        too_few = walkers < 2 * sampler.ndim and not move.live_dangerously
        if too_few or not has_walkers_enough(kind, move.nsplits, walkers):
            return f"{walkers} walkers are too few for {type(move).__name__}"
        if kind == DIFFERENTIAL:
            scale = ideal_gamma(sampler.ndim) if move.gamma0 is None else move.gamma0
            jitter = move.sigma
        else:
            scale, jitter = move.a if kind == STRETCH else move.gammas, 0.0
        if np.ndim(scale) or np.ndim(jitter):
            return f"{type(move).__name__} has an array among its settings"
        moves.append(Move(chance, kind, scale, jitter, move.nsplits, bool(move.randomize_split)))
    return moves


class NativeRun:
    """Advances `state` in place, and stores every `thin`-th step if `store`."""

    def __init__(self, sampler: Any, state: Any, moves: list[Move], thin: int, store: bool) -> None:
        self.sampler, self.state, self.moves = sampler, state, moves
        self.thin, self.store, self.done, self.audited = thin, store, 0, 0
        self.model: CalledModel | TracedModel = CalledModel(sampler, state.blobs)
        self.contract = Contract("log_prob_fn", sampler._wanted, _ADVICE)
        self.contract.drops_output = sampler._drops_output
        self.seed: Any = None

    def try_tracing(self, evaluations: float) -> None:
        sampler = self.sampler
        if sampler._wanted == "python":
            return self._call_python('mode is "python"')
        if sampler._untraceable is not None and sampler._untraceable[0] is sampler.log_prob_fn:
            return self._call_python(sampler._untraceable[1])
        if evaluations < FEWEST_TO_TRACE and sampler._wanted == "auto":
            return self._call_python("the run is too short to repay tracing")
        model = self.contract.attempt(lambda: TracedModel(sampler, self.state, self.contract))
        sampler._drops_output = self.contract.drops_output
        if model is None or not model.confirm(self.state.coords[:_CHECKED_WALKERS]):
            return self._give_up_tracing()
        self.model, sampler.mode, sampler.reason = model, "traced", None

    @property
    def first_steps(self) -> int:
        """For the first block. Each is audited, so a quick trace takes its burn-in as one."""
        if not isinstance(self.model, TracedModel) or self.contract.exits is not None:
            return 1
        step_cost = self.model.density.cost * self.sampler.nwalkers
        return int(min(max(_FIRST_NANOSECONDS / step_cost, 1), _BURN_IN))

    def _call_python(self, reason: str) -> None:
        self.model, self.seed = CalledModel(self.sampler, self.state.blobs), None
        self.sampler.mode, self.sampler.reason = "python", reason

    def _give_up_tracing(self) -> None:
        """The sampler remembers that for its later calls."""
        self._call_python(str(self.contract.reason))
        self.sampler._untraceable = self.sampler.log_prob_fn, self.contract.reason

    def _prepare(self) -> None:
        """Keys the native streams by the state of the sampler's generator, which stays as it is."""
        sampler = self.sampler
        name, words, position, has_gauss, _ = sampler._random.get_state()
        if has_gauss:
            sampler._random.set_state((name, words, position, 0, 0.0))
        self.seed, self.epoch = (name, words, position, 0), sampler._epoch
        digest = hashlib.blake2b(words.tobytes() + str(position).encode(), digest_size=32).digest()
        stream, everything = Stream(np.frombuffer(digest, "<u8").tolist()), np.arange(sampler.ndim)
        model = self.model
        density = model.proposal_density if isinstance(model, TracedModel) else model.density
        stepper = EnsembleStepper(density, stream, sampler.nwalkers, everything, self.moves)
        self.loop = Loop(stepper, isinstance(model, TracedModel))

    def advance(self, steps: int, checks: bool = True) -> None:
        """Takes one block of steps. If they fail, those that were finished are still stored."""
        sampler, state = self.sampler, self.state
        if self.seed is None or self.epoch != sampler._epoch:
            self._prepare()
        model, loop = self.model, self.loop
        thin = self.thin if self.store else steps + 1
        until_store = thin - self.done % thin if self.store else thin
        start = np.ascontiguousarray(state.coords), np.ascontiguousarray(state.log_prob, float)
        arrays = loop.begin(
            *start, sampler._steps, steps, thin, until_store, state.blobs is not None
        )
        try:
            run_tasks([loop], 1, width=getattr(model.density, "threads", 1))
        except BaseException:
            self._save(self._block(arrays, loop.stored), until_store, loop.stored)
            sampler._steps += loop.progress
            raise
        finally:
            if self.contract.tally is not None:
                self.contract.tally.settle()
        if isinstance(model, TracedModel) and self._distrusts(model, arrays, steps, checks):
            return self.advance(steps)  # the same proposals, now to the function itself
        block = self._block(arrays, loop.stored + 1)
        self._save(block, until_store, loop.stored)
        sampler._steps += steps
        self.done += steps
        state.coords[...], state.log_prob[...] = block.chain[-1], block.log_prob[-1]
        if state.blobs is not None:
            state.blobs[...] = block.blobs[-1]
        state.random_state = (*self.seed, float(sampler._steps))
        if self.done > _BURN_IN:
            report_exits()

    def _distrusts(self, model: TracedModel, arrays: Any, steps: int, checks: bool) -> bool:
        if self.loop.met_undefined:  # the function itself raises there, or emcee would
            self._call_python(f"its trace is NaN or +inf at {model.density.undefined[1]}")
            return True
        if not checks:
            return False
        chain, log_prob = arrays[0], arrays[1]
        points = chain.reshape(-1, chain.shape[2])
        # Stored steps cannot be taken back, so the audit is thorough each time that they double.
        is_thorough = self.done + steps > max(2 * self.audited, _BURN_IN)
        self.audited = self.done + steps if is_thorough else self.audited
        try:
            model.require(points[[log_prob.argmax(), log_prob.argmin()]], is_thorough)
        except WrongTrace:
            self._give_up_tracing()
            if self.done > _BURN_IN:
                warn(
                    f"the last {self.done} steps used a trace of log_prob_fn that has now proved "
                    f"wrong. Discard all up to step {self.sampler.iteration}; the later ones are "
                    "right",
                    ConvergenceWarning,
                )
            return True
        return False

    def _block(self, arrays: Any, rows: int) -> StepBlock:
        chain, log_prob, accepted, origins = _first(arrays, rows)
        blobs = self.model.blobs(self.state.blobs, origins, chain) if rows else None
        return StepBlock(chain, log_prob, accepted, blobs)

    def _save(self, block: StepBlock, until_store: int, rows: int) -> None:
        if rows:
            first = self.sampler._steps + until_store
            stored = StepBlock(*_first(block, rows))
            save(self.sampler.backend, stored, lambda i: (*self.seed, float(first + i * self.thin)))


def _first(arrays: Any, rows: int) -> list[Any]:
    return [None if array is None else array[:rows] for array in arrays]
