"""Marginals from Gibbs sweeps, plain or tempered, and the checks of their mixing."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._numerics.ladder import respaced
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Floats
from fastmc.discrete._factors.answer import Findings, Question
from fastmc.discrete._factors.elimination import Plan, solve
from fastmc.discrete._factors.factor_graph import starts_of
from fastmc.discrete._factors.hard_constraints import IMPOSSIBLE, SearchError, allowed_state
from fastmc.discrete._factors.joint import cells_of
from fastmc.discrete._factors.results import smallest_integer
from fastmc.discrete._sweeps.annealing import hot_beta, rising_betas
from fastmc.discrete._sweeps.chain_set import ChainSet, Resources, check_memory
from fastmc.discrete._sweeps.engines import FactorEngine, SweepEngine
from fastmc.discrete._sweeps.tempering import Ladder

_SEGMENTS = 4
_LEAST_WARMUP, _BRIEF_WARMUP = 200, 40
# A quarter of a chain should be worth at least five independent draws.
_MOST_SCATTER = 0.2
_MOST_VARIANCE_RATIO = 10
_NEGLIGIBLE = 1e-4
_UNSEEN_STATES_TRIED = 200
_FIRST_RUNGS, _MOST_RUNGS, _TUNING_ROUNDS = 8, 64, 6
_PRECISION, _MOST_DOUBLINGS, _MOST_WORK_TO_DOUBLE = 4, 4, 5e9


def sweeps_of_a_chain(samples: int, chains: int) -> int:
    """In a Gibbs run, with its warm-up."""
    sweeps = _segment_length(samples, chains)
    return max(_LEAST_WARMUP, sweeps) + _SEGMENTS * sweeps


def gibbs_findings(
    question: Question, engine: SweepEngine, samples: int, chains: int, resources: Resources
) -> Findings:
    graph, beta, sweeps = question.graph, question.beta, _segment_length(samples, chains)
    segments = _Segments(question, engine, chains)
    if engine.sole_block is not None and question.wants_marginals:
        return _one_sweep("gibbs", engine.sole_block, question, samples)
    # Random starts alone could all fall into a wide basin and miss an ordered state.
    ordered = [np.zeros_like(graph.sizes), graph.sizes - 1] if chains > 3 else []
    chain_set = ChainSet(engine, chains, resources, ordered)
    chain_set.run(beta, max(_LEAST_WARMUP, sweeps))
    for _ in range(_SEGMENTS):
        threads = chain_set.plan(beta, sweeps, tally=True)
        segments.prepare(chain_set, sweeps)
        resources.run(chain_set.groups, threads, sweeps * len(chain_set.groups), "sweep")
        segments.collect(chain_set)
    return segments.findings("gibbs", sweeps, resources)


def tempering_findings(
    question: Question,
    engine: SweepEngine,
    samples: int,
    chains: int,
    resources: Resources,
    *,
    brief: bool = False,
) -> Findings:
    """Non-reversible tempering down to beta = 0, on a ladder whose swaps are equally likely.

    While that is affordable, the run is doubled until its errors are small. A `brief` run is not,
    and has a shorter warm-up.
    """
    graph, beta, sweeps = question.graph, question.beta, _segment_length(samples, chains)
    segments = _Segments(question, engine, chains)
    if engine.sole_block is not None and question.wants_marginals:
        return _one_sweep("tempering", engine.sole_block, question, samples)
    rng = resources.generator()
    betas = rising_betas(beta, hot_beta(graph), _FIRST_RUNGS)[::-1]
    chain_sets: list[ChainSet] = []

    def run(length: int, tally: bool) -> list[Ladder]:
        while len(chain_sets) < len(betas):
            # A search for an allowed state can take longer than the sweeps of a brief run.
            starts = list(chain_sets[0].states()) if brief and chain_sets else []
            chain_sets.append(ChainSet(engine, chains, resources, starts, len(chain_sets)))
        for chain_set, level in zip(chain_sets, betas, strict=True):
            threads = chain_set.plan(
                level, length, tally=tally and chain_set is chain_sets[0], rungs=len(betas)
            )
        if tally:
            segments.prepare(chain_sets[0], length)
        columns = zip(*(chain_set.groups for chain_set in chain_sets), strict=True)
        ladders = [Ladder(column, draw_key(rng)) for column in columns]
        resources.run(ladders, threads, length * len(ladders), "sweep")
        return ladders

    length = max(_BRIEF_WARMUP if brief else _LEAST_WARMUP, sweeps) // 4
    for _ in range(_TUNING_ROUNDS):
        ladders = run(length, False)
        offers = len(ladders) * engine.lanes * length / 2
        rejections = np.sum([ladder.rejections for ladder in ladders], axis=0)
        # Twice the barrier is the number of pairs that gives the most round trips for the work.
        rungs = min(max(len(betas), math.ceil(2 * rejections.sum() / offers) + 1), _MOST_RUNGS)
        betas = respaced(betas, rejections, offers, rungs)
    run(2 * length, False)
    arrivals, work = 0, engine.division.work * len(betas) * len(ladders) * _SEGMENTS
    for doubled in range(1 if brief else _MOST_DOUBLINGS + 1):
        while len(segments.means) < _SEGMENTS:
            arrivals += sum(ladder.arrivals for ladder in run(sweeps << doubled, True))
            segments.collect(chain_sets[0])
        findings = segments.findings("tempering", sweeps << doubled, resources)
        precise = findings.problem is None and findings.stderr.max() < _PRECISION / samples**0.5
        precise &= findings.ess >= (question.draws or 0)
        if precise or work * (sweeps << doubled) > _MOST_WORK_TO_DOUBLE:
            break
        segments.merge()
    if findings.problem is None and arrivals < 2 * len(ladders) * engine.lanes:
        problem = f"only {arrivals} states came down the whole ladder of temperatures"
        return replace(findings, problem=problem)
    return findings


def _segment_length(samples: int, chains: int) -> int:
    return math.ceil(samples / (chains * _SEGMENTS))


class _Segments:
    """What the chains have shown in each of the equal parts of a run.

    `means` are the marginals of each chain, followed by any joint law that the question asks for.
    """

    def __init__(self, question: Question, engine: SweepEngine, chains: int) -> None:
        self.question, self.engine, self.chains = question, engine, chains
        joint = question.joint
        self.cells = 0 if joint is None else math.prod(engine.sizes[joint].tolist())
        check_memory(chains, 8.0 * (3 * _SEGMENTS + 2) * (engine.sizes.sum() + self.cells))
        self.means: list[Floats] = []
        self.draws: list[NDArray[Any]] = []

    def prepare(self, chain_set: ChainSet, sweeps: int) -> None:
        joint, draws = self.question.joint, self.question.draws
        if joint is not None:
            check_memory(self.chains, 8.0 * sweeps * (len(joint) + 2))
            chain_set.record(joint, sweeps)
        elif draws is not None:
            count = min(sweeps, max(1, _segment_length(draws, self.chains)))
            chain_set.record(np.arange(len(self.engine.sizes)), count)

    def collect(self, chain_set: ChainSet) -> None:
        means, joint = chain_set.marginals(), self.question.joint
        if joint is not None:
            cells = cells_of(chain_set.recorded(), self.engine.sizes[joint])
            shares = [np.bincount(row, minlength=self.cells) / len(row) for row in cells]
            means = np.hstack([means, shares])
        elif self.question.draws is not None:
            states = chain_set.recorded().astype(smallest_integer(self.engine.sizes.max()))
            self.draws = [*self.draws[1 - _SEGMENTS :], states]
        self.means.append(means)

    def merge(self) -> None:
        """Halves the number of segments, for a run that goes on with longer ones."""
        self.means = [(self.means[at] + self.means[at + 1]) / 2 for at in range(0, _SEGMENTS, 2)]

    def findings(self, method: str, sweeps: int, resources: Resources) -> Findings:
        found = _judge(method, self.engine, np.stack(self.means, 1), sweeps, resources)
        if self.cells:
            part = slice(-self.cells, None)
            return replace(found, marginals=found.marginals[part], stderr=found.stderr[part])
        if self.question.draws is None:
            return found
        # Neighbouring rows come from different chains.
        draws = np.concatenate(self.draws, 1).swapaxes(0, 1).reshape(-1, len(self.engine.sizes))
        return replace(found, draws=draws[: self.question.draws])


def _one_sweep(method: str, block: Plan, question: Question, samples: int) -> Findings:
    """A block of all variables has the same conditional law in every sweep: the exact answer."""
    exact = solve(block, question)
    if exact.log_total == -math.inf:
        raise ValueError(IMPOSSIBLE)
    return replace(exact, method=method, stderr=exact.stderr + 1 / samples, ess=samples)


def _judge(
    method: str, engine: SweepEngine, segments: Floats, sweeps: int, resources: Resources
) -> Findings:
    """`segments` are means over `sweeps` sweeps, with the axes (chain, segment, state)."""
    chains = len(segments)
    mean = segments.mean((0, 1))
    between = segments.mean(1).var(0, ddof=1)
    within = segments.var(1, ddof=1).mean(0) / _SEGMENTS
    overall = segments.var((0, 1), ddof=1)
    variance = np.maximum(between, overall / _SEGMENTS) / chains
    one_draw = np.maximum(mean * (1 - mean), 1e-12)
    ess = min(chains * _SEGMENTS * sweeps, 1 / max(float((variance / one_draw).max()), 1e-300))
    problem = None
    allowed_ratio = _MOST_VARIANCE_RATIO * max(1, 16 / chains)
    if np.any((between > allowed_ratio * within) & (between > _NEGLIGIBLE**2)):
        gap = np.ptp(segments.mean(1), axis=0).max()
        problem = f"the chains disagree, by up to {gap:.2g} in a probability"
    elif (overall / one_draw).max() > _MOST_SCATTER:
        problem = f"the chains mix slowly, and are worth only {ess:.0f} independent draws"
    elif isinstance(engine, FactorEngine) and _misses_states(engine, mean, resources):
        problem = "the chains cannot move to some states that the hard constraints allow"
    # A state that is rarer than one in `ess` may not have been seen at all.
    return Findings(method, mean, np.sqrt(variance + ess**-2), ess=ess, problem=problem)


def _misses_states(engine: FactorEngine, mean: Floats, resources: Resources) -> bool:
    """Whether some allowed state was never even within reach of a sweep."""
    if engine.irreducible:
        return False
    rng, firsts = resources.generator(), starts_of(engine.sizes)
    for unseen in rng.permutation(np.flatnonzero(mean[: firsts[-1]] == 0))[:_UNSEEN_STATES_TRIED]:
        variable = int(np.searchsorted(firsts, unseen, side="right") - 1)
        forced, _ = engine.graph.condition({variable: unseen - firsts[variable]})
        try:
            if allowed_state(forced, rng.integers(forced.sizes), rng, 10**6) is not None:
                return True
        except SearchError:
            return True
    return False
