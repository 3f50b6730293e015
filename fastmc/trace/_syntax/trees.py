"""Values of the user's as flat lists of arrays: numbers and arrays, in tuples, lists and dicts."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.types import Shape
from fastmc.trace._graph.node import Node
from fastmc.trace._record.array import Traced
from fastmc.trace._record.complex_array import Complex, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import Data
from fastmc.trace._record.operators import is_python_number
from fastmc.trace._record.recorder import Recorder

NUMBERS = (float, int, bool, np.float64, np.int64, np.int32, np.bool_)
_MOST_LEAVES = 256


class Irregular(Exception):
    """A value that cannot be held in arrays of fixed shapes."""


class Tree(NamedTuple):
    """`detail` is the shape of an array, the keys of a dict, or None or a string itself."""

    type: Any
    detail: Any = None
    children: tuple["Tree", ...] = ()

    @property
    def shapes(self) -> list[Shape]:
        own = [self.detail] if self.type is Traced else []
        return own + [shape for child in self.children for shape in child.shapes]


class Parts(NamedTuple):
    tree: Tree
    nodes: list[Node]
    kinds: list[str]


def take_apart(recorder: Recorder, value: Any) -> Parts | None:
    """None if it is irregular."""
    try:
        tree, leaves = flatten(recorder, value)
    except Irregular:
        return None
    nodes = [traced(recorder, leaf).node for leaf in leaves]
    return Parts(tree, nodes, [kind_of(recorder, leaf) for leaf in leaves])


def flatten(recorder: Recorder, value: Any) -> tuple[Tree, list[Any]]:
    leaves: list[Any] = []

    def visit(value: Any, depth: int) -> Tree:
        kind = type(value)
        if len(leaves) > _MOST_LEAVES or not depth:
            raise Irregular
        is_data = isinstance(value, Data) and value.size and value.dtype in (float, int, bool)
        if kind is Traced or kind in NUMBERS or is_data:
            if kind is int and abs(value) > 2**53:
                raise Irregular
            leaves.append(value)
            return Tree(Traced, getattr(value, "shape", ()))
        if isinstance(value, Complex | complex) and not getattr(value, "shape", ()):
            return Tree(Complex, None, tuple(visit(x, 1) for x in parts_of(recorder, value)))
        if value is None or kind is str:
            return Tree(None, value)
        if kind is dict:
            return Tree(dict, tuple(value), tuple(visit(x, depth - 1) for x in value.values()))
        if kind is list or (isinstance(value, tuple) and not getattr(value, "__dict__", None)):
            return Tree(kind, None, tuple(visit(x, depth - 1) for x in value))
        raise Irregular

    return visit(value, 6), leaves


def rebuild(tree: Tree, leaves: Iterator[Any]) -> Any:
    if tree.type is Traced:
        return next(leaves)
    if tree.type is None:
        return tree.detail
    parts = [rebuild(child, leaves) for child in tree.children]
    if tree.type is Complex:
        is_plain = not any(isinstance(part, Traced) for part in parts)
        return complex(*parts) if is_plain else Complex(*parts)
    if tree.type is dict:
        return dict(zip(tree.detail, parts, strict=True))
    return parts if tree.type is list else tuple.__new__(tree.type, parts)


def containers(value: Any) -> Iterator[Any]:
    """The lists and dicts in a value that `flatten` accepts."""
    if type(value) in (list, dict):
        yield value
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from containers(item)


def kind_of(recorder: Recorder, leaf: Any) -> str:
    """That of its dtype, in capitals for Python's own numbers."""
    kind: str = traced(recorder, leaf).kind
    return kind.upper() if is_python_number(leaf) else kind


def carry_kind(a: str, b: str) -> str | None:
    """Of a carry: a sum that starts at 0 becomes a float, but truth values stay apart."""
    if (a in "bB") != (b in "bB"):
        return None
    kind = min(a.lower(), b.lower())
    return kind.upper() if (a + b).isupper() else kind


def as_leaf(recorder: Recorder, node: Node, shape: Shape, kind: str) -> Traced:
    leaf = Traced(recorder, node, shape, kind.lower())
    leaf.is_python = kind.isupper() and not shape
    return leaf


def as_columns(recorder: Recorder, items: Sequence[Any]) -> tuple[Tree, list[tuple[Traced, str]]]:
    """Alike items as one array for each leaf, with a row for each item, and its kind."""
    tree, first = flatten(recorder, items[0])
    types = set(map(type, items))
    columns: Any
    if tree == Tree(Traced, ()) and types <= {Traced, *NUMBERS}:
        columns = [items]
    elif len(types) == 1 and tree.type in (tuple, list) and set(map(len, items)) == {len(items[0])}:
        children = [as_columns(recorder, column) for column in zip(*items, strict=True)]
        return tree, [column for _, found in children for column in found]
    else:
        trees, rows = zip(*(flatten(recorder, item) for item in items), strict=True)
        if set(trees) != {tree}:
            raise Irregular
        columns = zip(*rows, strict=True)
    result = []
    for leaf, column in zip(first, columns, strict=True):
        if len({x is bool or x is np.bool_ for x in set(map(type, column))}) > 1:
            raise Irregular
        array = traced(recorder, list(column))
        result.append((array, array.kind.upper() if is_python_number(leaf) else array.kind))
    return tree, result
