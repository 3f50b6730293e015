"""Sweeps under a falling temperature: for a low energy, or for the partition function."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._numerics.weights import Weights
from fastmc._runtime.types import Floats
from fastmc.discrete._factors.elimination import CHEAP, exact_log_total
from fastmc.discrete._factors.factor_graph import FactorGraph
from fastmc.discrete._factors.ising_potts import Pairs
from fastmc.discrete._sweeps.chain_set import ChainSet, Resources
from fastmc.discrete._sweeps.engines import FactorEngine, SweepEngine, engine_for

_QUENCH_SHARE = 0.05
_LEAST_ESS = 10
_WORK_TIME = 4  # nanoseconds for a step of a sweep whose temperature changes
_DEFAULT_WORK, _LEAST_SWEEPS, MOST_DEFAULT_SWEEPS = 5e8, 1000, 30_000


def hot_beta(model: FactorGraph | Pairs) -> float:
    """A beta at which even the most strongly held variable changes freely."""
    return 1 / (float(model.strengths()[1].max(initial=0)) or 1)


def rising_betas(last: float, hot: float, count: int) -> Floats:
    """From 0 to `last`: evenly spaced below `hot`, and geometrically above."""
    betas: Floats = hot * np.expm1(np.linspace(0, math.log1p(last / hot), count))
    betas[-1] = last
    return betas


def cooling_schedule(model: FactorGraph | Pairs, sweeps: int) -> Floats:
    """Geometric until weakly held variables freeze, then a quench for the weakest couplings."""
    couplings, local = (values[values > 0] for values in model.strengths())
    if not len(local):
        return np.ones(sweeps)
    cold = 12 / np.quantile(local, 0.1)
    frozen = max(4 * cold, 10 / np.quantile(couplings, 0.01))
    time = np.linspace(1, 0, sweeps)[::-1]
    stages = np.log([hot_beta(model), cold, frozen])
    betas: Floats = np.exp(np.interp(time, [0, 1 - _QUENCH_SHARE, 1], stages))
    return betas


def lowest_states(
    engine: SweepEngine, betas: Floats, chains: int, resources: Resources
) -> NDArray[Any]:
    """The best state that each chain had at the end of a sweep."""
    chain_set = ChainSet(engine, chains, resources)
    for group in chain_set.groups:
        group.keep_best()
    chain_set.run(betas, len(betas))
    return chain_set.states(best=True)


def nanoseconds(graph: FactorGraph, sweeps: int | None, chains: int) -> float:
    """The predicted time of `annealed_log_partition` on one core."""
    engine = engine_for(graph)
    work = chains * engine.division.work / engine.lanes
    return _WORK_TIME * work * (sweeps or _default_sweeps(engine, chains))


def _default_sweeps(engine: SweepEngine, chains: int) -> int:
    affordable = _DEFAULT_WORK * engine.lanes / (chains * engine.division.work)
    return int(np.clip(affordable, _LEAST_SWEEPS, MOST_DEFAULT_SWEEPS))


def annealed_log_partition(
    graph: FactorGraph, beta: float, sweeps: int | None, chains: int, resources: Resources
) -> tuple[float, float, str | None]:
    """Annealed importance sampling from beta = 0: the estimate, its error, and any problem."""
    path, engine, log_base = graph, engine_for(graph), float(np.log(graph.sizes).sum())
    if graph.hard.any():
        # At beta = 0, complete blocks draw evenly from the allowed states, which can be counted.
        count = exact_log_total(graph.constraints, 1, CHEAP) if engine.irreducible else None
        if count is not None:
            log_base = count
        else:
            gain = graph.sum_by_variable(2 * graph.strengths()[0]).max()
            path = graph.softened(gain + (math.log(graph.hard.sum()) + 8) / max(beta, 1e-3))
            engine = FactorEngine(path)
    if sweeps is None:
        sweeps = _default_sweeps(engine, chains)
    betas = rising_betas(beta, hot_beta(path), sweeps + 1)
    chain_set = ChainSet(engine, chains, resources)
    chain_set.run(betas[:-1], sweeps, trace=True)
    log_weights = -chain_set.energies() @ np.diff(betas)
    if path is not graph:
        log_weights[[graph.log_weight(state) == -np.inf for state in chain_set.states()]] = -np.inf
    weights = Weights.of(log_weights)
    if weights.are_all_zero:
        return math.nan, math.inf, "no chain ended in a state that the hard constraints allow"
    ess = weights.ess
    collapsed = ess < max(_LEAST_ESS, chains / 10)
    problem = f"the weights of {chains} chains are worth only {ess:.1f}" if collapsed else None
    return float(log_base + weights.log_mean), weights.log_mean_stderr, problem
