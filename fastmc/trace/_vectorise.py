"""Packs the unrolled iterations of Python loops back into array operations.

Nodes at the same distance from the inputs cannot depend on each other, and neither can nodes at the
same distance from the outputs. Packing alike nodes by the first distance catches the work before a
recurrence, and by the second the work after it. Only the recurrence itself stays scalar.
"""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np

from fastmc.trace._node import Node, count_uses, live_nodes
from fastmc.trace._ops import OPERATIONS
from fastmc.trace._recurrence import roll_recurrences

_SMALL_GRAPH = 100
_SMALLEST_PACK = 6
_LARGEST_MEMBER = 32
_FEW_SHARED = 8
_SUMS = ("sum", "dot")


def vectorise(roots: list[Node]) -> list[Node]:
    nodes, graph = live_nodes(roots), roots[0].graph
    if len(nodes) < _SMALL_GRAPH or len(set(nodes) - graph.vectorised) < _SMALL_GRAPH:
        return roots
    if (flat := _flatten_sums(nodes, roots)) is not roots:
        nodes = live_nodes(flat)
    nodes, roots = roll_recurrences(nodes, flat)
    if (packed := _pack(nodes, roots, *_kinds_from_inputs(nodes, roots))) is not roots:
        nodes = live_nodes(packed)
    roots = _pack(nodes, packed, *_kinds_from_outputs(nodes))
    graph.vectorised.update(live_nodes(roots))
    return roots


def _flatten_sums(nodes: list[Node], roots: list[Node]) -> list[Node]:
    """Turns long chains such as `total += term` into one sum for each kind of term."""
    uses = count_uses(nodes, roots)
    links = {
        node
        for node in nodes
        if node.op in ("add", "sub") and node.args[0].size == node.args[1].size <= _LARGEST_MEMBER
    }
    inner = {arg for node in links for arg in node.args if arg in links and uses[arg] == 1}
    flattened: dict[Node, list[tuple[Node, bool]]] = {}
    for top in links - inner:
        if inner.isdisjoint(top.args):
            continue
        terms, members, waiting = [], [], [(top, False)]
        while waiting:
            node, negative = waiting.pop()
            if node is top or node in inner:
                members.append(node)
                waiting += [(node.args[1], negative ^ (node.op == "sub")), (node.args[0], negative)]
            else:
                terms.append((node, negative))
        if len(terms) >= 2 * _SMALLEST_PACK:
            flattened.update(dict.fromkeys(members, []))  # noqa: RUF024
            flattened[top] = terms
    if not flattened:
        return roots

    graph = roots[0].graph
    new: dict[Node, Node] = {}
    for node in nodes:
        if flattened.get(node):
            kinds: dict[Hashable, list[Node]] = {}
            for term, negative in flattened[node]:
                source = term.args[0] if term.op == "slice" else None
                kind = (negative, term.op, source, *[arg.op for arg in term.args])
                kinds.setdefault(kind, []).append(new.get(term, term))
            result = graph.number(0.0)
            for (negative, *_), alike in kinds.items():  # type: ignore[misc]
                summed = graph.along_axis(
                    "reduce_sum", graph.concat(alike), 1, len(alike), node.size
                )
                result = result.to("sub" if negative else "add", summed)
            new[node] = result
        elif node not in flattened and not new.keys().isdisjoint(node.args):
            new[node] = graph.redirect(node, new)
    return [new.get(root, root) for root in roots]


def _kinds_from_inputs(
    nodes: list[Node], roots: list[Node]
) -> tuple[dict[Node, int], dict[Node, int]]:
    uses = count_uses(nodes, roots)
    depth: dict[Node, int] = {}
    kind: dict[Node, int] = {}
    names: dict[Hashable, int] = {}
    # A few much-used values, such as a mean and a scale, are kept apart so that they broadcast.
    shared = Counter(_origin(node) for node in nodes if uses[node] >= _SMALLEST_PACK)
    for node in nodes:
        if not node.args:
            depth[node] = 0
            signature: Hashable = (node.op, node.size)
        else:
            depth[node] = 1 + max([depth[arg] for arg in node.args])
            signature = (node.op, node.size, *[kind[arg] for arg in node.args])
        if uses[node] >= _SMALLEST_PACK and shared[_origin(node)] <= _FEW_SHARED:
            signature = signature if node.op == "const" else node
        kind[node] = names.setdefault(signature, len(names))
    return kind, depth


def _origin(node: Node) -> Hashable:
    return node.args[0] if node.op == "slice" else node.op


def _kinds_from_outputs(nodes: list[Node]) -> tuple[dict[Node, int], dict[Node, int]]:
    depth: dict[Node, int] = {}
    role: dict[Node, Hashable] = {}
    kind: dict[Node, int] = {}
    names: dict[Hashable, int] = {}
    for node in reversed(nodes):
        below = depth.setdefault(node, 0) - 1
        own = kind[node] = names.setdefault((node.op, node.size, role.get(node, node)), len(names))
        for position, arg in enumerate(node.args):
            if below < depth.get(arg, 0):
                depth[arg] = below
                role[arg] = (own, -1 if node.op == "concat" else position)
    return kind, depth


def _pack(
    nodes: list[Node], roots: list[Node], kind: dict[Node, int], depth: dict[Node, int]
) -> list[Node]:
    """Nodes of one kind share their depth, and operands have a lower one."""
    groups: dict[Any, list[Node]] = {}
    for node in nodes:
        if node.args:
            widths = [arg.size for arg in node.args] if node.size > 1 or node.op in _SUMS else ()
            groups.setdefault((depth[node], kind[node], *widths), []).append(node)
    packable = {key for key, group in groups.items() if _is_packable(group)}
    if not packable:
        return roots

    graph = roots[0].graph
    new: dict[Node, Node] = {}
    for key in sorted(groups):
        group = groups[key]
        if key in packable:
            operands = zip(*[node.args for node in group], strict=True)
            packed = _pack_group(group, [[new.get(arg, arg) for arg in row] for row in operands])
            size = group[0].size
            new.update((node, graph.slice(packed, i * size, size)) for i, node in enumerate(group))
            continue
        for node in group:
            if not new.keys().isdisjoint(node.args):
                new[node] = graph.remake(node, [new.get(arg, arg) for arg in node.args])
    return [new.get(root, root) for root in roots]


def _is_packable(group: list[Node]) -> bool:
    first = group[0]
    return (
        len(group) >= _SMALLEST_PACK
        and (first.op in OPERATIONS or first.op in _SUMS or _is_one_gather(group))
        and max(arg.size for arg in first.args) <= _LARGEST_MEMBER
    )


def _is_one_gather(group: list[Node]) -> bool:
    first = group[0]
    return first.op == "gather" and all(node.attr == first.attr for node in group)


def _pack_group(group: list[Node], operands: list[list[Node]]) -> Node:
    first, count = group[0], len(group)
    graph, width = first.graph, max(arg.size for arg in first.args)
    if first.op == "dot":
        for rows, vector in (operands, operands[::-1]):
            if len(set(vector)) == 1:
                return graph.matmul(graph.concat(rows), vector[0], count, width, 1)
    packed = [graph.concat(row) for row in operands]
    if first.op == "gather":
        starts = width * np.arange(count)[:, None]
        return graph.gather(packed[0], (starts + first.attr.array).ravel())
    if first.op in _SUMS:
        terms = packed[0] * packed[1] if first.op == "dot" else packed[0]
        return graph.along_axis("reduce_sum", terms, count, width, 1)
    if width > 1:
        repeats = np.arange(count).repeat(width)
        packed = [graph.gather(x, repeats) if x.size == count else x for x in packed]
    return graph.apply(first.op, *packed)
