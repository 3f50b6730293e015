"""dwave-samplers' simulated annealing on fastmc's sweeps: `from fastmc.compat import dwave`."""

import math
import numbers
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Floats, Integers
from fastmc._runtime.warn import warn
from fastmc.discrete._factors.ising_potts import Pairs
from fastmc.discrete._fields import builders
from fastmc.discrete._sweeps.chain_set import ChainSet, Resources, check_memory
from fastmc.discrete._sweeps.engines import FactorEngine, engine_for

try:
    import dimod
except ImportError as error:
    raise ImportError("fastmc.compat.dwave builds on dimod; run `pip install dimod`") from error

__all__ = ["Neal", "SimulatedAnnealingSampler"]

_SCHEDULES = ("linear", "geometric", "custom")
# Our sweeps are Gibbs sweeps, which flip a free spin half as often as Metropolis sweeps do.
_SWEEPS_FOR_ONE = {"gibbs": 1, "metropolis": 2}
_LAST_EXCITATION = 0.01  # the chance that the last sweep lifts any spin out of a minimum
_LARGEST_BETA = 1e99


class SimulatedAnnealingSampler(dimod.Sampler, dimod.Initialized):  # type: ignore[misc]
    """A `dimod.Sampler` with the arguments of `dwave.samplers.SimulatedAnnealingSampler`."""

    parameters: Any = None
    properties: Any = None

    def __init__(self) -> None:
        names = (
            "beta_range num_reads num_sweeps num_sweeps_per_beta beta_schedule seed threads "
            "interrupt_function initial_states initial_states_generator randomize_order "
            "proposal_acceptance_criteria"
        )
        self.parameters = {name: [] for name in names.split()}
        self.parameters["beta_schedule_type"] = ["beta_schedule_options"]
        self.properties = {"beta_schedule_options": _SCHEDULES}

    def sample(
        self,
        bqm: Any,
        beta_range: Any = None,
        num_reads: int | None = None,
        num_sweeps: int | None = None,
        num_sweeps_per_beta: int = 1,
        beta_schedule_type: str = "geometric",
        seed: int | None = None,
        interrupt_function: Callable[[], bool] | None = None,
        beta_schedule: Any = None,
        initial_states: Any = None,
        initial_states_generator: str = "random",
        randomize_order: bool = False,
        proposal_acceptance_criteria: str = "Metropolis",
        *,
        threads: int | None = None,
        **kwargs: Any,
    ) -> Any:
        """Anneals a binary quadratic model.

        Args:
            bqm: The `dimod.BinaryQuadraticModel`.
            beta_range: The first and the last inverse temperature; by default from the biases.
            num_reads: How many runs; by default one for each initial state, or one.
            num_sweeps: The sweeps of each run, 1000 by default.
            num_sweeps_per_beta: The sweeps at each inverse temperature.
            beta_schedule_type: "geometric", "linear", or "custom" for `beta_schedule`.
            seed: A non-negative integer. Without one, it is drawn from `np.random`.
            interrupt_function: Called after each read; if it returns true, no more are returned.
            beta_schedule: The inverse temperatures of a custom schedule.
            initial_states: Anything that `dimod.as_samples` takes.
            initial_states_generator: "random", "tile" or "none", for reads that have none.
            randomize_order: Whether each update picks its spin at random, which is far slower.
            proposal_acceptance_criteria: "Gibbs", or "Metropolis", for which each sweep is two
                Gibbs sweeps.
            threads: The most threads to use.
            **kwargs: Ignored, with dimod's warning.

        Returns:
            A `dimod.SampleSet` of the last states.

        Raises:
            ValueError: If the arguments that describe the schedule contradict each other.
        """
        began = time.perf_counter_ns()
        self.remove_unknown_kwargs(**kwargs)
        if interrupt_function is not None and not callable(interrupt_function):
            raise TypeError(f"interrupt_function must be callable, got {interrupt_function!r}")
        criteria = str(proposal_acceptance_criteria).lower()
        checks.choice("proposal_acceptance_criteria", criteria, tuple(_SWEEPS_FOR_ONE))
        if not isinstance(randomize_order, bool | np.bool_):
            raise TypeError(f"randomize_order must be True or False, got {randomize_order!r}")
        if seed is None:
            seed = int(np.random.randint(2**31))  # noqa: NPY002 - as the original does
        seed = _whole("seed", seed, 0, 2**32 - 1)
        spins = bqm.change_vartype(dimod.SPIN, inplace=False)
        parsed = self.parse_initial_states(
            spins, initial_states, initial_states_generator, num_reads, seed
        )
        labels, states = parsed.initial_states.variables, parsed.initial_states.record.sample
        fields, (rows, columns, couplings), _ = spins.to_numpy_vectors(labels)
        fields, couplings = checks.finite("bqm", fields), checks.finite("bqm", couplings)
        repeats = _whole("num_sweeps_per_beta", num_sweeps_per_beta, 1)
        if checks.choice("beta_schedule_type", beta_schedule_type, _SCHEDULES) == "custom":
            betas = _custom(beta_schedule, beta_range, num_sweeps, repeats)
        elif beta_schedule is not None:
            raise ValueError('beta_schedule needs beta_schedule_type="custom"')
        else:
            if beta_range is None:
                beta_range = _default_range(fields, np.append(rows, columns), couplings)
            betas = _interpolated(beta_schedule_type, beta_range, num_sweeps, repeats)
        repeats *= _SWEEPS_FOR_ONE[criteria]
        checks.fits_in_memory("the schedule", 32 * len(betas) * repeats, "use fewer sweeps")

        prepared = time.perf_counter_ns()
        if len(labels) and len(betas):
            upper = scipy.sparse.coo_array((-couplings, (rows, columns)), (len(labels),) * 2)
            states = _anneal(
                builders.ising(upper + upper.T, -fields),
                states,
                np.repeat(betas, repeats),
                Resources(draw_key(seed), threads, False),
                bool(randomize_order),
                interrupt_function,
            )
        sampled = time.perf_counter_ns()
        found = dimod.SampleSet.from_samples_bqm(
            (states if bqm.vartype is dimod.SPIN else (states + 1) // 2, labels),
            bqm,
            info={"beta_range": beta_range, "beta_schedule_type": beta_schedule_type},
        )
        found.info["timing"] = {
            "preprocessing_ns": prepared - began,
            "sampling_ns": sampled - prepared,
            "postprocessing_ns": time.perf_counter_ns() - sampled,
        }
        return found


Neal = SimulatedAnnealingSampler


def _anneal(
    model: Pairs,
    starts: Any,
    betas: Floats,
    resources: Resources,
    random_scan: bool,
    is_interrupted: Callable[[], bool] | None,
) -> Any:
    engine = FactorEngine(model.graph, random_scan=True) if random_scan else engine_for(model)
    check_memory(len(starts), starts.shape[1])
    batch, finished = len(starts) if is_interrupted is None else engine.lanes, []
    for first in range(0, len(starts), batch):
        rows = list((starts[first : first + batch] > 0).view(np.int8))
        chains = ChainSet(engine, len(rows), resources, rows, label=first)
        chains.run(betas, len(betas))
        for state in 2 * chains.states().astype(np.int8) - 1:
            finished.append(state)
            if is_interrupted is not None and is_interrupted():
                return np.array(finished)
    return np.array(finished)


def _whole(name: str, value: Any, least: int, most: int = 2**62) -> int:
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    return checks.count(name, value, least, most)


def _betas(name: str, values: Any) -> Floats:
    try:
        betas = checks.floats(name, values)
    except TypeError as error:
        raise ValueError(str(error)) from None
    if betas.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, got {values!r}")
    checks.require(name, betas, betas >= 0, "0 or more")
    return np.minimum(betas, _LARGEST_BETA)


def _custom(schedule: Any, ends: Any, sweeps: int | None, repeats: int) -> Floats:
    if schedule is None:
        raise ValueError('beta_schedule_type="custom" needs a beta_schedule')
    betas = _betas("beta_schedule", schedule)
    if sweeps not in (None, len(betas) * repeats):
        raise ValueError(f"num_sweeps is {sweeps}, but beta_schedule gives {len(betas) * repeats}")
    if ends is not None and list(_betas("beta_range", ends)) != [*betas[:1], *betas[-1:]]:
        raise ValueError(f"beta_range is {ends}, but beta_schedule has other ends")
    return betas


def _interpolated(kind: str, given: Any, sweeps: int | None, repeats: int) -> Floats:
    count, rest = divmod(_whole("num_sweeps", 1000 if sweeps is None else sweeps, 0), repeats)
    if rest:
        raise ValueError(f"num_sweeps must be a multiple of {repeats}, got {sweeps}")
    ends = _betas("beta_range", given)
    if len(ends) != 2:
        raise ValueError(f"beta_range must be two numbers, got {ends}")
    checks.fits_in_memory("the schedule", 8 * count, "use fewer sweeps")
    if count == 1:
        return ends[1:]
    if kind == "linear":
        return np.linspace(ends[0], ends[1], count)
    checks.require("beta_range", ends, ends > 0, "positive for a geometric schedule")
    return np.geomspace(ends[0], ends[1], count)


def _default_range(fields: Floats, ends: Integers, couplings: Floats) -> list[float]:
    """From where the most firmly held spin flips half of the time, to where the least do not."""
    biases = np.abs(np.concatenate([fields, couplings, couplings]))
    owners = np.append(np.arange(len(fields)), ends).astype(np.int64)
    if not biases.any():
        warn("all biases of the model are zero, so every state has the same energy", UserWarning)
        return [0.1, 1.0]
    weakest = biases[biases > 0].min()
    loose = len(np.unique(owners[biases == weakest]))
    hot = math.log(2) / (2 * np.bincount(owners, biases).max())
    return [float(hot), float(math.log(loose / _LAST_EXCITATION) / (2 * weakest))]
