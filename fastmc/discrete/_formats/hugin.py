"""Hugin's .net format."""

import itertools
import math
import re

import numpy as np

from fastmc._runtime.types import Floats, Shape
from fastmc.discrete._formats.partial_network import PartialNetwork, interval_names
from fastmc.discrete._formats.scanner import LONG_QUOTED, Scanner, SourceText
from fastmc.discrete._networks.table_checks import Parts

_COMMENT = r"%[^\n]*+|//[^\n]*+"
_WORD = rf'{LONG_QUOTED}|[^\s,;(){{}}|"=%]++'
_UNSUPPORTED = ("continuous", "decision", "utility", "function", "instance", "temporal")
_INNERMOST = re.compile(r"\(([^()]*+)\)")


def parse(source: SourceText) -> Parts:
    scanner, draft = Scanner(source, _COMMENT, _WORD), PartialNetwork(source.error)
    potentials = []
    if in_class := scanner.accept("class"):
        scanner.name()
        scanner.expect("{")
    while scanner.token != ("}" if in_class else ""):
        place = scanner.start
        if scanner.token.lower() in _UNSUPPORTED:
            raise scanner.error(
                f"Hugin's {scanner.token} nodes are not supported, only discrete chance nodes"
            )
        if scanner.accept("net"):
            _attributes(scanner)
        elif scanner.accept("potential"):
            potentials.append((place, *scanner.family(), *_attributes(scanner)))
        elif scanner.accept("discrete"):
            continue
        elif scanner.accept("node"):
            node, (lists, _) = scanner.name(), _attributes(scanner)
            with draft.at(place):
                states = _states(node, lists)
            draft.add_node(place, node, states)
        elif in_class and scanner.is_name:
            scanner.name()
            _value(scanner)
        else:
            raise scanner.unexpected("'net', 'node' or 'potential'")
    if in_class and scanner.accept("}") and scanner.token:
        raise scanner.unexpected("the end of the file after its one class")
    for place, node, parents, lists, data in potentials:
        shape = draft.add_family(place, node, parents)
        if data is None:
            cause = "; Hugin's expressions are not supported" * ("model_data" in lists)
            raise source.error(place, f"the potential of {node!r} has no data{cause}")
        text, start = data
        draft.add_table(start, node, shape, scanner.numbers(re.sub("[()]", " ", text), start))
        with draft.at(start):
            _check_nesting(node, text, shape)
            draft.parts.tables[node] = _from_counts(draft.parts.tables[node])
    return draft.finish()


def _states(node: str, lists: dict[str, list[str]]) -> list[str | int]:
    """A state without a label is named by its value, its interval or its number."""
    labels, values = lists.get("states", []), lists.get("state_values", [])
    subtype = "".join(lists.get("subtype", [])).lower()
    if subtype == "interval" or len(values) == len(labels) + 1 > 1:
        values = interval_names(values)
    elif subtype == "boolean":
        values = ["false", "true"]
    if labels and all(labels):
        return list(labels)
    if labels and values and len(values) != len(labels):
        raise ValueError(f"{node!r} has {len(labels)} states, but values for {len(values)}")
    others: list[str | int] = [*values] or [*range(len(labels))]
    return [label or other for label, other in itertools.zip_longest(labels, others)]


def _attributes(scanner: Scanner) -> tuple[dict[str, list[str]], tuple[str, int] | None]:
    """The names in each attribute, and the text of `data` with its offset."""
    lists: dict[str, list[str]] = {}
    data = None
    scanner.expect("{")
    while not scanner.accept("}"):
        place, key = scanner.start, scanner.name().lower()
        if key in lists and key in ("data", "states"):
            raise scanner.source.error(place, f"{key} is given twice")
        if key == "data":
            scanner.expect("=")
            lists[key], data = [], scanner.rest_of_statement()
        else:
            lists[key] = _value(scanner)
    return lists, data


def _value(scanner: Scanner) -> list[str]:
    names = []
    scanner.expect("=")
    while not scanner.accept(";"):
        if scanner.is_name:
            names.append(scanner.name())
        elif scanner.token in ("", "{", "}", '"') or (scanner.token == "=" and "states" in names):
            raise scanner.unexpected("';'")
        else:
            scanner.move_to(scanner.end)
    return names


def _check_nesting(node: str, text: str, shape: Shape) -> None:
    """Parentheses are optional, but rows of the wrong length mean another order of the numbers."""
    if text.count("(") != text.count(")"):
        raise ValueError(f"the parentheses in the data of {node!r} do not match")
    allowed = {math.prod(shape[axis:]) for axis in range(len(shape))}
    for group in _INNERMOST.finditer(text):
        if (length := len(group[1].replace(",", " ").split())) not in allowed:
            raise ValueError(f"a row of {node!r} has {length} numbers, but needs {shape[-1]}")


def _from_counts(table: Floats) -> Floats:
    """Hugin's rows need only be proportional to probabilities."""
    if not np.all((table >= 0) & (table < 1e300)):
        return table
    totals = table.sum(-1, keepdims=True)
    divisors: Floats = np.where((np.abs(totals - 1) < 1e-9) | (totals == 0), 1, totals)
    return table / divisors
