"""Proves that a tape's results do not depend on the signs of eigenvectors.

Small symmetric matrices then need not follow LAPACK's conventions, and take a faster method. Each
element gets a set of bits: the vectors that change its sign if they change theirs. A product has
the bits of one factor but not both, the terms of a sum must agree, and a result must have none.
"""

from typing import Any

import numpy as np

from fastmc._runtime.types import Integers
from fastmc.trace._graph.node import Node, live_nodes
from fastmc.trace._optimise.rows import Renamed, rebuilt

_LARGEST_ORDER = 6  # JACOBI_ORDER
_LARGEST_PRODUCT = 10**6  # multiplications
_MOST_PROOFS = 64  # each is a pass over the graph
_ZERO = -1  # which agrees with any sign
_PRODUCTS = frozenset(["mul", "div", "mul_unless_zero", "literal_mul", "literal_div"])


class _Mixed(Exception):
    """Some element changes by more than its sign."""


def with_free_signs(roots: list[Node]) -> list[Node]:
    nodes, free, proofs = live_nodes(roots), {}, 0
    for node in nodes:
        params = node.params
        is_open = node.op == "eigh" and params.vectors and not params.any_signs
        is_small = is_open and params.parts == 1 and params.order <= _LARGEST_ORDER
        if is_small and (proofs := proofs + 1) <= _MOST_PROOFS and _is_even(node, nodes, roots):
            free[node] = params._replace(any_signs=True)

    def freed(node: Node, renamed: Renamed) -> Node | None:
        if node not in free:
            return None
        return node.graph.bind("eigh", tuple(map(renamed, node.args)), free[node])

    return rebuilt(roots, freed) if free else roots


def _is_even(source: Node, nodes: list[Node], roots: list[Node]) -> bool:
    order = source.params.order
    bits = {source: np.concatenate([np.zeros(order, int), np.tile(1 << np.arange(order), order)])}
    try:
        for node in nodes:
            if not bits.keys().isdisjoint(node.args):
                operands = [bits[x] if x in bits else _unaffected(x) for x in node.args]
                bits[node] = np.broadcast_to(_bits_of(node, operands), node.size)
    except _Mixed:
        return False
    return all(bits[root].max() <= 0 for root in roots if root in bits)


def _unaffected(node: Node) -> Integers:
    values = node.graph.known_values(node)
    return np.zeros(node.size, int) if values is None else np.where(values == 0, _ZERO, 0)


def _product(a: Any, b: Any) -> Any:
    return np.where((a == _ZERO) | (b == _ZERO), _ZERO, a ^ b)


def _sum(terms: Any, axis: int = 0) -> Any:
    common = terms.max(axis, keepdims=True)
    if np.any((terms != common) & (terms != _ZERO)):
        raise _Mixed
    return common.ravel()


def _bits_of(node: Node, operands: list[Any]) -> Any:
    op, params, a, b = node.op, node.params, operands[0], operands[-1]
    if op == "fill":
        return a
    if op == "slice":
        return a[params.start : params.start + node.size]
    if op == "gather":
        return a[params.positions.array]
    if op == "concat":
        return np.concatenate(operands)
    if op == "abs":
        return np.minimum(a, 0)
    if op in _PRODUCTS:
        return _product(a, np.maximum(b, 0) if op.endswith("div") else b)
    if op in ("add", "sub") or (op == "where" and a.max() <= 0):
        return _sum(np.array(np.broadcast_arrays(*operands[-2:])))
    if op in ("sum", "dot"):
        return _sum(a if op == "sum" else _product(a, b))
    if op == "reduce_sum":
        return _sum(a.reshape(params[:3]), 1)
    if op == "scatter":
        common, positions = np.full(node.size, _ZERO), params.positions.array
        np.maximum.at(common, positions, a)
        _sum(np.array([np.broadcast_to(a, positions.shape), common[positions]]))
        return common
    if op == "matmul" and a.size * params.columns <= _LARGEST_PRODUCT:
        rows, inner, columns, a_flipped, b_flipped = params
        a = a.reshape(inner, rows).T if a_flipped else a.reshape(rows, inner)
        b = b.reshape(columns, inner).T if b_flipped else b.reshape(inner, columns)
        return _sum(_product(a[:, :, None], b), 1)
    if any(x.max() > 0 for x in operands):
        raise _Mixed
    return 0
