"""An emcee sampler's function as a density with its blobs: traced, or called from native code."""

import functools
import math
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import emcee
import numpy as np

from fastmc._parallel.executors import ResidentPool
from fastmc._runtime.types import Floats, Integers
from fastmc.compat._emcee.loop import BatchDensity, EditingDensity
from fastmc.compat._emcee.mended import MendedSampler
from fastmc.model._audit import DensityAudit, Visit
from fastmc.model._compare import Case, Results
from fastmc.model._contract import Contract
from fastmc.model._densities.density import Density
from fastmc.model._densities.factory import TracedSpace, answerer_of
from fastmc.model._densities.python_function import Function
from fastmc.model._densities.views import ThreadedDensity
from fastmc.model._map_rows import run_over_rows
from fastmc.model._parameters.layout import parse_init
from fastmc.model._parameters.transform import Transform
from fastmc.trace._optimise.optimise import optimise
from fastmc.trace._tape.compile import choose_lanes, compile_tape
from fastmc.trace._tape.machine import Machine
from fastmc.trace._trace import CannotTrace, Scope

_BLOB_SLACK = 1e-9
_UNEXPECTED_BLOBS = "log_prob_fn returns blobs, but the state to start from has none"


def overrides(instance: Any, base: type, name: str) -> bool:
    return getattr(getattr(instance, name), "__func__", None) is not getattr(base, name)


class _WithResidentPool:
    """A sampler as `compute_log_prob` sees it, but its pool's workers keep the function."""

    def __init__(self, sampler: Any) -> None:
        self._sampler, self.pool = sampler, ResidentPool(sampler.pool)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)


class CalledModel:
    """Calls the function for every proposal, just as emcee does."""

    def __init__(self, sampler: Any, blobs: Any) -> None:
        self.sampler = sampler
        self.pending: list[tuple[Floats, Any]] = []
        self.density: Density = BatchDensity(sampler.ndim, self._with_blobs, None)
        self._compute = sampler.compute_log_prob
        if overrides(sampler, MendedSampler, "compute_log_prob"):
            return
        if sampler.pool is not None:
            pooled: Any = _WithResidentPool(sampler)
            self._compute = functools.partial(MendedSampler.compute_log_prob, pooled)
        if blobs is not None:
            return
        if sampler.vectorize:
            self.density = BatchDensity(sampler.ndim, self._vectorized, None)
        elif sampler.pool is None:
            function = self._named if sampler.params_are_named else sampler.log_prob_fn
            self.density = BatchDensity(sampler.ndim, function, _to_number)

    def _named(self, point: Floats) -> Any:
        return self.sampler.log_prob_fn(_by_name(self.sampler, point))

    def _vectorized(self, points: Floats) -> Any:
        results = self.sampler.log_prob_fn(points)
        if isinstance(results, np.ndarray) and results.size == len(points):
            return results
        return [_to_number(result) for result in results]

    def _with_blobs(self, points: Floats) -> Any:
        values, blobs = self._compute(points)
        self.pending.append((values, blobs))
        return values

    def blobs(self, first: Any, origins: Integers, chain: Floats) -> Any:
        """The blobs of a block's rows, from the `first` ones and those of the calls since."""
        pending, self.pending = self.pending, []
        if first is None:
            if any(blobs is not None for _, blobs in pending):
                raise ValueError(_UNEXPECTED_BLOBS)
            return None
        count = len(first) + sum(len(values) for values, _ in pending)
        pool, start = np.zeros((count, *first.shape[1:]), first.dtype), len(first)
        pool[:start] = first
        for values, blobs in pending:
            alive = values > -np.inf  # the others' blobs may be placeholders of any kind
            if alive.any():
                if blobs is None:
                    raise ValueError("inconsistent use of blobs")
                pool[start : start + len(values)][alive] = blobs[alive]
            start += len(values)
        return pool[origins]


def _to_number(result: Any) -> float:
    if isinstance(result, tuple | list) and len(result) > 1:
        raise ValueError(_UNEXPECTED_BLOBS)
    return float(emcee.ensemble._scalar(result))


def _by_name(sampler: Any, point: Any) -> dict[str, Any]:
    return {name: point[places] for name, places in sampler.parameter_names.items()}


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in _leaves(item)]
    return [np.ravel(value)]


def _width(dtype: np.dtype[Any], shape: tuple[int, ...]) -> int:
    """How many numbers a blob holds."""
    if dtype.names is not None:
        return math.prod(shape) * sum(_width(dtype[n].base, dtype[n].shape) for n in dtype.names)
    if dtype.kind not in "fiub":
        raise CannotTrace(f"its blobs are of type {dtype}, and not plain numbers")
    return math.prod(shape)


def _fill(blobs: Any, rows: Floats) -> None:
    """Spreads rows of numbers over blobs, which may have fields."""
    if blobs.dtype.names is None:
        blobs[...] = rows.reshape(blobs.shape)
        return
    rows, start = rows.reshape(blobs.size, -1), 0
    for name in blobs.dtype.names:
        width = _width(blobs.dtype[name].base, blobs.dtype[name].shape)
        _fill(blobs[name], rows[:, start : start + width])
        start += width


class TracedModel:
    """Raises `CannotTrace`. Blobs are worked out afterwards, for the stored points alone."""

    def __init__(self, sampler: Any, state: Any, contract: Contract) -> None:
        wrapper, blobs = sampler.log_prob_fn, state.blobs
        if overrides(sampler, MendedSampler, "compute_log_prob"):
            raise CannotTrace("compute_log_prob is overridden")
        if type(wrapper) is not emcee.ensemble._FunctionWrapper:
            wrapper = emcee.ensemble._FunctionWrapper(wrapper, None, None)
        # This object is in a cycle with its audit, which must not keep the chain alive.
        self.sampler = weakref.proxy(sampler)
        self.parts = wrapper.f, tuple(wrapper.args), dict(wrapper.kwargs)
        self.width = 0 if blobs is None else _width(blobs.dtype, blobs.shape[1:])
        self.edits = False  # whether the function writes into its point
        traced = contract.trace(self._body, [(sampler.ndim,)], [*state.coords], counts=True)
        transform = Transform(*parse_init(np.zeros(sampler.ndim)))
        function = Function(self._value, None, False, transform.layout)
        answerer = answerer_of(contract.exits, transform, function)
        (value,) = optimise(traced.outputs[:1])
        space = TracedSpace(transform, traced.inputs[0], value, answerer, contract.tally)
        self.contract = contract
        self.audit = DensityAudit(contract, self._value, transform, space.free, space.value)
        self.audit.watch(space)
        half = -(-sampler.nwalkers // 2)
        make = functools.partial(space.density, rows=half)
        self.density = ThreadedDensity(make())
        self.density.spread(make, half, None)
        if self.width:
            outputs = optimise(traced.outputs[1:-1])
            self.blob_tape = compile_tape(traced.inputs, outputs, choose_lanes(outputs))
        self.proposal_density: Density = self.density
        if self.edits and sampler.pool is None:  # a pool's workers edit their own copies
            self._keep_edits(Machine(compile_tape(traced.inputs, traced.outputs[-1:])), state)

    def _keep_edits(self, machine: Machine, state: Any) -> None:
        once = machine(state.coords[0])[0].copy()
        if self.width and np.any(np.abs(machine(once)[0] - once) > 0):
            raise CannotTrace("it changes its point on every call, and has blobs")
        self.proposal_density = EditingDensity(
            self.density, machine, lambda point: self._call(point, *self.parts)
        )

    def _call(self, point: Any, function: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
        """The log density, and a sequence of blobs."""
        if self.sampler.params_are_named:
            point = _by_name(self.sampler, point)
        if self.sampler.vectorize:
            result = function(point[None], *args, **kwargs)[0]
        else:
            result = function(point, *args, **kwargs)
        if isinstance(result, tuple | list) or (np.ndim(result) and len(result) > 1):
            return result[0], result[1:]
        return result, ()

    def _body(self, scope: Scope, point: Any) -> list[Any]:
        """The log density, the blobs if there are any, and the point as the function leaves it."""
        given = point.node
        results = self._results(scope, point)
        self.edits |= point.node is not given
        return [*results, point]

    def _results(self, scope: Scope, point: Any) -> list[Any]:
        function, args, kwargs = self.parts
        args = scope.adopt(args)
        kwargs = scope.adopt(kwargs)
        value, blobs = self._call(point, scope.adopt(function), args, kwargs)
        if np.size(value) != 1:
            raise ValueError("it does not return one number")
        if isinstance(value, float) and value == -math.inf:  # never accepted, whatever the blobs
            return [value, np.zeros(self.width)] if self.width else [value]
        if not len(blobs) and not self.width:
            return [value]
        if (numbers := np.concatenate(_leaves(blobs))).size != self.width:
            raise ValueError("its blobs do not have the size of those of the state")
        return [value, numbers]

    def blobs(self, first: Any, origins: Integers, chain: Floats) -> Any:
        if first is None:
            return None
        points = chain.reshape(-1, chain.shape[2])
        _, places, inverse = np.unique(origins, return_index=True, return_inverse=True)
        distinct = np.empty((len(places), *first.shape[1:]), first.dtype)
        exits = self.contract.exits
        answers = None if exits is None else (exits, self._blobs_at_exit)
        with np.errstate(all="ignore"):
            _fill(distinct, run_over_rows(self.blob_tape, points[places], None, answers))
        unmoved = origins.ravel()[places][: len(first)]
        unmoved = unmoved[unmoved < len(first)]
        distinct[: len(unmoved)] = first[unmoved]
        return distinct[inverse.reshape(origins.shape)]

    def confirm(self, starts: Floats) -> bool:
        """Whether the tapes hold where the walkers start."""
        visits = self._visits(starts)
        if not self.audit.confirm(visits):
            return False
        return not self.width or self.contract.confirm(self._blob_cases(visits))

    def require(self, points: Floats, is_last: bool) -> None:
        """Raises `WrongTrace` unless the tapes hold at these points and at some proposals."""
        visits = self._visits(points)
        self.audit.require(visits, is_last=is_last)
        if self.width:
            self.contract.require(self._blob_cases(visits))

    def _visits(self, points: Floats) -> list[Visit]:
        with self.contract.comparing():
            return [(point, self.density(point)[0]) for point in points]

    def _value(self, point: Floats) -> float:
        return _to_number(self._call(point.copy(), *self.parts)[0])

    def _blob_cases(self, visits: Iterable[Visit]) -> Iterator[Case]:
        for point, value in visits:
            if math.isfinite(value) and not self.contract.exits_at(point):
                taped = Results(values=run_over_rows(self.blob_tape, point[None], 1)[0])
                real = functools.partial(self._blobs, point, taped)
                yield Case(taped, real, functools.partial(str, point), _BLOB_SLACK)

    def _blobs_at_exit(self, point: Floats) -> Floats:
        with self.contract.comparing():  # the function has been called there before
            return np.asarray(self._blobs(point, Results(values=np.zeros(self.width))).values)

    def _blobs(self, point: Floats, taped: Results) -> Results:
        value, blobs = self._call(point.copy(), *self.parts)
        if not math.isfinite(_to_number(value)):
            return taped  # its blobs are placeholders, and its density is the audit's concern
        numbers = np.concatenate(_leaves(blobs))
        if numbers.dtype.kind in "iu" and np.any(np.abs(numbers) > 2**53):
            raise OverflowError("a tape cannot hold blobs with so many digits")
        return Results(values=numbers)
