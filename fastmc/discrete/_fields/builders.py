"""Checks users' descriptions of fields, and turns them into models."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Integers, Shape
from fastmc.discrete._factors import labelled
from fastmc.discrete._factors.factor_graph import (
    MOST_ENTRIES,
    FactorGraph,
    check_table_size,
    logarithm,
)
from fastmc.discrete._factors.ising_potts import Lattice, Pairs, bonds_of
from fastmc.discrete._factors.names import listed

_LARGEST_TERM = 1e100
_MOST_SITES = 2**31 - 1


def factor_graph(sizes: Any, factors: Any, log: bool) -> FactorGraph:
    counts = [
        checks.count(f"sizes[{index}]", size, 1, MOST_ENTRIES)
        for index, size in enumerate(listed("sizes", sizes))
    ]
    if not counts:
        raise ValueError("sizes must hold at least one variable")
    checks.fits_in_memory("these variables", 64.0 * sum(counts), "use fewer states")
    scopes, tables = [], []
    pairs = factors.items() if isinstance(factors, Mapping) else listed("factors", factors)
    for index, factor in enumerate(pairs):
        name = f"factors[{index}]"
        if len(parts := listed(name, factor)) != 2:
            raise ValueError(
                f"{name} must be a pair (variables, table), got {reprlib.repr(factor)}"
            )
        members = [parts[0]] if np.ndim(parts[0]) == 0 else parts[0]
        scope = [checks.count(f"a variable of {name}", v, 0, len(counts) - 1) for v in members]
        if len(set(scope)) < len(scope):
            raise ValueError(f"{name} names a variable twice: {scope}")
        shape = tuple(counts[variable] for variable in scope)
        entries = check_table_size(name, shape)
        axes = {variable: range(counts[variable]) for variable in scope}
        table = checks.floats(name, labelled.table(name, parts[1], axes))
        if table.shape not in (shape, (entries,)):
            raise ValueError(f"the table of {name} must have the shape {shape}, got {table.shape}")
        if log:
            valid = (np.abs(table) < _LARGEST_TERM) | (table == -np.inf)
            checks.require(name, table, valid, f"-inf or smaller than {_LARGEST_TERM:g}")
        else:
            checks.require(name, table, (table >= 0) & (table < np.inf), "finite and non-negative")
        scopes.append(scope)
        tables.append(table if log else logarithm(table))
    return FactorGraph.from_tables(counts, scopes, tables)


def _terms(name: str, value: Any, shape: Shape | None = None) -> Floats:
    array = checks.finite(name, value)
    checks.require(name, array, np.abs(array) < _LARGEST_TERM, f"smaller than {_LARGEST_TERM:g}")
    try:
        return array if shape is None else np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{name} must fit the shape {shape}, got {array.shape}") from None


def _entries(name: str, matrix: Any) -> tuple[Shape, Integers, Integers, Floats]:
    """The shape of a dense or sparse matrix, and its non-zero entries row by row."""
    sparse = hasattr(matrix, "tocsr")
    array: Any = matrix if sparse else _terms(name, matrix)
    if array.ndim != 2 or 0 in array.shape:
        raise ValueError(f"{name} must be a matrix, got the shape {array.shape}")
    if not sparse:
        rows, columns = np.nonzero(array)
        return array.shape, rows, columns, array[rows, columns]
    checks.fits_in_memory(f"a field of the shape of {name}", 64.0 * sum(array.shape), "shrink it")
    array = array.tocsr(copy=True)
    array.sum_duplicates()
    array.eliminate_zeros()
    rows = np.repeat(np.arange(array.shape[0]), np.diff(array.indptr))
    return array.shape, rows, array.indices.astype(np.int64), _terms(f"{name}.data", array.data)


def _symmetric_bonds(matrix: Any) -> tuple[int, Integers, Integers, Floats]:
    shape, rows, columns, values = _entries("J", matrix)
    if shape[0] != shape[1]:
        raise ValueError(f"J must be square, got the shape {shape}")
    keys = np.minimum(rows, columns) * shape[0] + np.maximum(rows, columns)
    bonds, which = np.unique(keys, return_inverse=True)
    upper = np.bincount(which, values * (rows < columns), len(bonds))
    lower = np.bincount(which, values * (rows > columns), len(bonds))
    first, second = np.divmod(bonds, shape[0])
    uneven = np.abs(upper - lower) > 1e-6 * np.abs(upper) + 1e-12 * np.abs(upper).max(initial=0)
    if uneven.any():
        at = np.argmax(uneven)
        i, j = first[at], second[at]
        raise ValueError(
            f"J must be symmetric, but J[{i}, {j}] is {upper[at]} and J[{j}, {i}] is {lower[at]}; "
            "if it holds each coupling once, pass J + J.T"
        )
    apart = first != second
    return shape[0], first[apart], second[apart], ((upper + lower) / 2)[apart]


def _spin_terms(field: Floats) -> Floats:
    return np.column_stack([-field.ravel(), field.ravel()])


def _spin_pairs(first: Integers, second: Integers, coupling: Floats, unary: Floats) -> Pairs:
    """A product of two spins is twice the indicator that they agree, less one."""
    return Pairs(first, second, 2 * coupling, unary, -float(coupling.sum()))


def ising(couplings: Any, field: Any) -> Pairs:
    couplings, labels = labelled.square("J", couplings)
    sites, first, second, values = _symmetric_bonds(couplings)
    field = labelled.along("h", field, labels or range(sites))
    unary = _spin_terms(_terms("h", 0.0 if field is None else field, (sites,)))
    return _spin_pairs(first, second, values, unary)


def _state_count(states: Any, sites: int) -> int:
    count = checks.count("states", states, 2, math.isqrt(MOST_ENTRIES))
    checks.fits_in_memory("this field", 8.0 * sites * count, "use fewer sites or states")
    return count


def potts(couplings: Any, states: Any, field: Any) -> Pairs:
    couplings, labels = labelled.square("J", couplings)
    sites, first, second, values = _symmetric_bonds(couplings)
    count = _state_count(states, sites)
    field = labelled.along("h", field, labels or range(sites), range(count))
    unary = _terms("h", 0.0 if field is None else field, (sites, count))
    return Pairs(first, second, values, unary.copy(), 0.0)


def boltzmann_machine(weights: Any, visible_bias: Any, hidden_bias: Any) -> Pairs:
    """For units of 0 and 1, v h = (agreement + v + h - 1) / 2."""
    weights, seen, unseen = labelled.rectangle("weights", weights)
    (visible, hidden), rows, columns, values = _entries("weights", weights)
    visible_bias = labelled.along("visible_bias", visible_bias, seen or range(visible))
    hidden_bias = labelled.along("hidden_bias", hidden_bias, unseen or range(hidden))
    rises = np.append(
        _terms("visible_bias", visible_bias, (visible,)) + np.bincount(rows, values / 2, visible),
        _terms("hidden_bias", hidden_bias, (hidden,)) + np.bincount(columns, values / 2, hidden),
    )
    unary = np.column_stack([np.zeros(len(rises)), rises])
    return Pairs(rows.copy(), visible + columns, values / 2, unary, -float(values.sum()) / 2)


def lattice(
    shape: Any, coupling: Any, field: Any, periodic: Any, states: Any
) -> tuple[Lattice | Pairs, Shape]:
    lengths = np.atleast_1d(shape)
    if lengths.ndim != 1 or not 1 <= len(lengths) <= 3:
        raise ValueError(f"shape must have 1 to 3 axes, got {reprlib.repr(shape)}")
    shape = tuple(checks.count("shape", length) for length in lengths.tolist())
    sites = checks.count("the number of sites in shape", math.prod(shape), 1, _MOST_SITES)
    flags = np.asarray(periodic)
    if flags.dtype != bool or flags.shape not in ((), (len(shape),)):
        raise TypeError(f"periodic must be True, False or one of them an axis, got {periodic!r}")
    wraps = tuple((flags & (np.array(shape) > 1)).tolist())

    axes_of_field = shape if states is None else (*shape, _state_count(states, 1))
    given = _terms("field", labelled.along("field", field, *map(range, axes_of_field)))
    if states is None:
        unary = _spin_terms(_terms("field", given, shape) if given.ndim else given)
    else:
        count = _state_count(states, sites if given.ndim > 1 else 1)
        unary = _terms("field", given, (*shape, count) if given.ndim > 1 else (count,))
        unary = unary.reshape(-1, count).copy()

    bonds = (len(shape),) if getattr(coupling, "ndim", None) == 1 else (len(shape), *shape)
    strength = _terms("coupling", labelled.along("coupling", coupling, *map(range, bonds)))
    if not strength.ndim:
        scale, offset = (2, -1) if states is None else (1, 0)
        return Lattice(
            shape, wraps, scale * float(strength), unary, offset * float(strength)
        ), shape
    if strength.shape not in ((len(shape),), (len(shape), *shape)):
        raise ValueError(
            f"coupling must be a number, or have the shape {(len(shape),)} or "
            f"{(len(shape), *shape)}, got {strength.shape}"
        )
    checks.fits_in_memory("these bonds", 100.0 * sites * len(shape), "use a single coupling")
    axes, first, second = bonds_of(shape, wraps)
    values = strength[axes] if strength.ndim == 1 else strength.reshape(len(shape), -1)[axes, first]
    unary = np.broadcast_to(unary, (sites, unary.shape[1])).copy()
    if states is None:
        return _spin_pairs(first, second, values, unary), shape
    return Pairs(first, second, values, unary, 0.0), shape
