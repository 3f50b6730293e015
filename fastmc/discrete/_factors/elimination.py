"""Exact elimination: finds an order, tells its cost, and answers a question with it."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime import checks
from fastmc._runtime.scheduler import run_tasks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Integers, Key
from fastmc.discrete._factors.answer import Findings, Question
from fastmc.discrete._factors.buckets import BucketWriter
from fastmc.discrete._factors.factor_graph import FactorGraph
from fastmc.discrete._factors.ordering import Ordering, Score
from fastmc.discrete._factors.results import smallest_integer
from fastmc.discrete._factors.solution import ExactDraws, Solution
from fastmc.discrete._factors.variable_block import VariableBlock

# Costs are counted in table entries, summed over all intermediate tables.
CHEAP = 2**25
FEASIBLE = 2**29
MOST_FACTORS = 2**23
BYTES_AN_ENTRY = 12.0
_WORTH_IMPROVING = 32  # entries a variable
_SCORES = (Score.TABLE_SIZE, Score.DISTANCE, Score.NEW_EDGES)  # the quickest first
_PERTURBED_SCORES = (Score.WEIGHTED_NEW_EDGES, Score.NEW_EDGES)
_PLANNING_SHARE = 0.1  # of the time of the elimination that it may shorten
# Nanoseconds, as measured on one core.
_ENTRY_TIME, _VARIABLE_TIME, _DRAW_TIME = 27, 400, 15
_ORDERING_TIME, _ORDERING_STEP_TIME = 20_000, 8
_SHARD_DRAWS, _MOST_SHARDS = 2**18, 64  # draws of a variable


@dataclass(frozen=True, eq=False)
class Plan:
    """An order of elimination, as places in the sorted `variables`."""

    graph: FactorGraph
    variables: Integers
    order: Integers
    cost: int

    def compile(self) -> VariableBlock:
        graph = self.graph.native_graph
        program = BucketWriter(graph, self.variables, self.order).write()
        return VariableBlock(graph, program, len(self.order))

    def nanoseconds(self, draws: int = 0) -> float:
        return _ENTRY_TIME * self.cost + (_VARIABLE_TIME + _DRAW_TIME * draws) * len(self.order)


def plan(
    graph: FactorGraph,
    variables: Iterable[int],
    limit: float,
    *,
    last: Iterable[int] = (),
    patience: float | None = None,
) -> Plan | None:
    """The cheapest of some greedy orders that end in `last`, or None if all cost over `limit`.

    With `patience`, no further order is tried after that many nanoseconds. Until then perturbed
    orders are tried too, as long as that takes little time beside the elimination itself.
    """
    members = np.unique(np.asarray(variables, np.int64))
    kept = np.searchsorted(members, np.asarray(last, np.int64))
    perturbed = ((score, seed) for seed in itertools.count() for score in _PERTURBED_SCORES)
    best, spent = None, 0.0
    for turn, (score, seed) in enumerate(itertools.chain(((s, 0) for s in _SCORES), perturbed)):
        gain = _ENTRY_TIME * (best.cost if best else 0)
        if turn >= len(_SCORES) and (patience is None or spent >= _PLANNING_SHARE * gain):
            break
        if patience is not None and spent > patience:
            break
        ordering = Ordering(graph.native_graph, members, kept, score, seed)
        if (found := ordering.run(limit)) is not None:
            best = Plan(graph, members, *found)
            limit = best.cost - 1
            if best.cost <= _WORTH_IMPROVING * len(members):
                break
        spent += (
            _ORDERING_TIME + _ORDERING_STEP_TIME * ordering.steps + _VARIABLE_TIME * len(members)
        )
    return best


def plan_for(question: Question, patience: float = math.inf) -> Plan | None:
    """A plan for all variables, unless elimination is out of reach."""
    graph = question.graph
    if len(graph.offsets) > MOST_FACTORS:
        return None
    last = () if question.joint is None else question.joint
    return plan(graph, np.arange(len(graph.sizes)), FEASIBLE, last=last, patience=patience)


def solve(chosen: Plan, question: Question, key: Key = (0, 0), threads: int | None = 1) -> Findings:
    """If no state is possible, the log total is -inf and the rest means nothing."""
    size = BYTES_AN_ENTRY * chosen.cost
    checks.fits_in_memory("exact elimination", size, "use a sampling method")
    solution = Solution(chosen.compile(), question.beta, question.wants_marginals)
    run_tasks([solution], 1)
    law = solution.marginals if question.joint is None else solution.joint(question.joint)
    log_total = solution.log_total + question.beta * chosen.graph.constant
    findings = Findings("exact", law, np.zeros_like(law), log_total, 0.0)
    if question.draws is None or log_total == -math.inf:
        return findings
    return replace(findings, draws=_draw(solution, chosen.graph, question.draws, key, threads))


def _draw(
    solution: Solution, graph: FactorGraph, size: int, key: Key, threads: int | None
) -> NDArray[Any]:
    out = np.empty((size, len(graph.sizes)), smallest_integer(graph.sizes.max(initial=1)))
    shards = np.array_split(out, max(1, min(out.size // _SHARD_DRAWS, _MOST_SHARDS)))
    tasks = [ExactDraws(solution, shard, key, index) for index, shard in enumerate(shards)]
    run_tasks(tasks, choose_threads(threads, len(tasks)))
    return out


def demanded_plan(question: Question) -> Plan:
    """The plan for method="exact"."""
    if (chosen := plan_for(question)) is None:
        raise ValueError(
            f"exact elimination would cost more than {FEASIBLE:,} table entries or "
            f"{MOST_FACTORS:,} factors on this model; use method='auto' or a sampling method"
        )
    return chosen


def exact_log_total(graph: FactorGraph, beta: float, limit: float = FEASIBLE) -> float | None:
    """The logarithm of the total weight, or None if that costs more than `limit`."""
    question = Question(graph, beta, joint=np.empty(0, np.int64))
    chosen = plan_for(question)
    return None if chosen is None or chosen.cost > limit else solve(chosen, question).log_total
