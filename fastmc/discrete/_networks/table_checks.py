"""Checks the parts of a Bayesian network, whether they come from Python or from a file."""

import collections
import math
import reprlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.types import Floats, Shape
from fastmc.discrete._factors import labelled
from fastmc.discrete._factors.factor_graph import MOST_ENTRIES, check_table_size
from fastmc.discrete._factors.names import listed, suggestion
from fastmc.discrete._networks.zero_rows import Mask, possible_row

# What rounding to two decimals can do to each entry, and the most that a row may be off by.
_ROUNDING, _MOST_ROUNDING = 0.00501, 0.03


class Parts(NamedTuple):
    """Each is keyed by node. A table has an axis for each parent, and then one for the node."""

    states: dict[Any, tuple[Any, ...]]
    parents: dict[Any, tuple[Any, ...]]
    tables: dict[Any, Floats]


class NodeError(ValueError):
    """A fault in one node's parents or table, which a reader can trace to a line."""

    def __init__(self, message: str, node: Any = None, row: tuple[int, ...] | None = None) -> None:
        super().__init__(message)
        self.node, self.row = node, row


def distinct(what: str, names: Any) -> tuple[Any, ...]:
    if isinstance(names, set | frozenset):
        raise TypeError(f"{what} must have an order, got the set {reprlib.repr(names)}")
    plain = tuple(n.item() if isinstance(n, np.generic) else n for n in listed(what, names))
    if not all(isinstance(name, Hashable) for name in plain):
        raise TypeError(f"{what} must be hashable names, got {reprlib.repr(names)}")
    for name, count in collections.Counter(plain).items():
        if count > 1:
            raise ValueError(f"{name!r} appears twice among {what}")
    return plain


def checked_states(node: Any, states: Any) -> tuple[Any, ...]:
    what = f"the states of {node!r}"
    if isinstance(states, int | np.integer):
        return tuple(range(checks.count(what, states, 1, MOST_ENTRIES)))
    if not (names := distinct(what, states)):
        raise ValueError(f"{node!r} has no states")
    return names


def table_shape(node: Any, parents: Sequence[Any], states: Mapping[Any, Sequence[Any]]) -> Shape:
    for name in (node, *parents):
        if name not in states:
            role = "has a table" if name is node else f"is a parent of {node!r}"
            raise ValueError(f"{name!r} {role}, but is not a node; {suggestion(name, states)}")
    shape = tuple(len(states[name]) for name in (*parents, node))
    check_table_size(f"the table of {node!r}", shape)
    return shape


def checked_parts(states: Any, parents: Any, tables: Any) -> Parts:
    for name, given in (("states", states), ("parents", parents), ("tables", tables)):
        if not isinstance(given, Mapping):
            raise TypeError(f"{name} must be a dict keyed by node, got {reprlib.repr(given)}")
        for node in given:
            if node not in states:
                raise ValueError(
                    f"{name} has the unknown node {node!r}; {suggestion(node, states)}"
                )
    if not states:
        raise ValueError("a network needs at least one node")
    parts = Parts({node: checked_states(node, names) for node, names in states.items()}, {}, {})
    empty: dict[Any, Mask] = {}
    for node in states:
        parts.parents[node] = distinct(f"the parents of {node!r}", parents.get(node, ()))
        shape = table_shape(node, parts.parents[node], parts.states)
        if node not in tables:
            raise NodeError(f"{node!r} has no table", node)
        what = f"the table of {node!r}"
        axes = {name: parts.states[name] for name in (*parts.parents[node], node)}
        table = checks.floats(what, labelled.table(what, tables[node], axes, 0.0, states))
        if table.shape not in (shape, (math.prod(shape[:-1]), shape[-1])):
            raise ValueError(
                f"the table of {node!r} must have the shape {shape}, with an axis for each parent "
                f"and its own states last; got {table.shape}"
            )
        table = table.reshape(shape)
        if (zeros := np.asarray(~table.any(-1))).any():
            empty[node], table = zeros, np.where(zeros[..., None], 1 / shape[-1], table)
        parts.tables[node] = _normalised(node, table, parts)
    order = topological_order(parts.parents)
    if empty and (found := possible_row(order, parts.parents, parts.tables, empty)):
        node, row, certain = found
        cause = f", but those parents {'can' if certain else 'may'} occur" if row else ""
        message = f"the probabilities of {row_name(node, row, parts)} sum to 0, not 1{cause}"
        raise NodeError(message, node, row)
    return parts


def row_name(node: Any, row: Sequence[int], parts: Parts) -> str:
    given = zip(parts.parents[node], row, strict=True)
    labels = ", ".join(f"{parent}={parts.states[parent][state]!r}" for parent, state in given)
    return f"{node!r} given {labels}" if labels else repr(node)


def _normalised(node: Any, table: Floats, parts: Parts) -> Floats:
    def refuse(faulty: Any, describe: Callable[[Floats], str]) -> None:
        if faulty.any():
            row = tuple(map(int, np.unravel_index(np.argmax(faulty), faulty.shape)))
            message = f"the probabilities of {row_name(node, row, parts)} {describe(table[row])}"
            raise NodeError(message, node, row)

    refuse(~np.isfinite(table).all(-1), lambda row: f"include {row[~np.isfinite(row)][0]}")
    refuse((table < 0).any(-1), lambda row: f"include the negative entry {row.min()}")
    refuse((table > 2).any(-1), lambda row: f"include {row.max()}, which is above 1")
    size, totals = table.shape[-1], table.sum(-1)
    off = np.abs(totals - 1)
    tolerance = min(_ROUNDING * size, _MOST_ROUNDING)
    refuse(off > tolerance, lambda row: f"sum to {row.sum():.6g}, not 1")
    # A row that is as close to 1 as doubles allow is kept, so that files round-trip exactly.
    result: Floats = table / np.where(off <= size * np.finfo(float).eps, 1, totals)[..., None]
    result.flags.writeable = False
    return result


def topological_order(parents: Mapping[Any, Sequence[Any]]) -> list[Any]:
    """Roots first, and then layer by layer."""
    children: dict[Any, list[Any]] = {node: [] for node in parents}
    waiting = {node: len(names) for node, names in parents.items()}
    for node, names in parents.items():
        for parent in names:
            children[parent].append(node)
    order = [node for node, count in waiting.items() if not count]
    for node in order:
        for child in children[node]:
            waiting[child] -= 1
            if not waiting[child]:
                order.append(child)
    if len(order) == len(parents):
        return order
    path: dict[Any, int] = {}
    node = next(node for node, count in waiting.items() if count)
    while node not in path:
        path[node] = len(path)
        node = next(parent for parent in parents[node] if waiting[parent])
    cycle = [repr(name) for name in reversed([*list(path)[path[node] :], node])]
    shown = cycle if len(cycle) <= 20 else [*cycle[:10], "...", cycle[-1]]
    raise NodeError(f"the arcs form a cycle: {' -> '.join(shown)}", node)
