"""Merges the values that two sides of a branch leave into one, which selects between them."""

from types import FunctionType, MemberDescriptorType, SimpleNamespace
from typing import Any

import numpy as np

from fastmc._runtime.types import Integers
from fastmc.trace._graph.node import Node, Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.complex_array import Complex, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import Data
from fastmc.trace._record.scalar_types import note_selection
from fastmc.trace._rules.type_tests import is_written_in_python
from fastmc.trace._syntax.journal import UNBOUND, Journal, Site
from fastmc.trace._syntax.ragged import Maybe, only_if
from fastmc.trace._syntax.streams import refuse

ANYTHING: Any = type("Anything", (), {})()  # a value that is never read on its path
_NUMBERS = (float, int, np.float64, np.int64, np.int32, np.bool_)
_SHARED_DEPTH = 4
_FEW_ELEMENTS = 4


class Unmergeable(Exception):
    pass


def _is_truth(x: Node) -> bool:
    return x.number in (0, 1) or (x.size == 1 and x.primitive.is_boolean)


def select(condition: Node, yes: Node, no: Node, depth: int = _SHARED_DEPTH) -> Node:
    """`where`, in forms that guards and the vectoriser recognise."""
    graph = condition.graph
    if yes.op == "where" and yes.args[0] is condition:
        yes = graph.fill(yes.args[1], yes.size)
    if no.op == "where" and no.args[0] is condition:
        no = graph.fill(no.args[2], no.size)
    if yes is no:
        return yes
    if _is_truth(yes) and _is_truth(no):
        if yes.number == 1 or yes is condition:
            return condition.to("either", no)
        if no.number == 0 or no is condition:
            return condition.to("both", yes)
        fails = condition.to("negate")
        if yes.number == 0:
            return fails.to("both", no)
        return fails.to("either", yes) if no.number == 1 else (
            condition.to("both", yes).to("either", fails.to("both", no))
        )  # fmt: skip
    if yes.op in ("add", "sub") and yes.args[0] is no:  # a sum stays a sum
        return no.to(yes.op, condition.to("where", yes.args[1], 0.0))
    if no.op in ("add", "sub") and no.args[0] is yes:
        return yes.to(no.op, condition.to("where", 0.0, no.args[1]))
    if depth and yes.op == no.op and yes.primitive.is_elementwise:
        pairs = list(zip(yes.args, no.args, strict=True))
        differing = [(a, b) for a, b in pairs if a is not b]
        (a, b), *others = differing or [(yes, no)]
        if not others and a.size == b.size and (yes.op != "power" or yes.args[1] is no.args[1]):
            return graph.remake(yes, [select(condition, a, b, depth - 1) for a, b in pairs])
    return graph.fill(condition.to("where", yes, no), yes.size)


def is_users_class(kind: type) -> bool:
    """Whether all that its objects hold are attributes, and its methods are our copies."""
    bases = kind.__mro__[:-1]
    if not bases or not all(map(is_written_in_python, bases)):
        return False
    members = [x for base in bases for x in vars(base).values()]
    copies = [hasattr(x.__globals__, "adopter") for x in members if type(x) is FunctionType]
    return any(copies) and not any(isinstance(x, MemberDescriptorType) for x in members)


def _is_equal(a: Any, b: Any) -> bool:
    if type(a) is not type(b) or not isinstance(a, str | bytes | range | complex | np.generic):
        return False
    return bool(a == b)


class Merger:
    """For one site. `births` tells which containers were made inside it, and so are its own."""

    def __init__(
        self, journal: Journal, site: Site, births: int, changed: Any, forking: set[Site]
    ) -> None:
        self._forking = forking
        self.variable = ""  # the one that is being merged, if any
        self._journal, self._site, self._births, self._changed = journal, site, births, changed
        self._recorder = journal.recorder
        self._merged: dict[tuple[Node, int, int], tuple[Any, ...]] = {}  # keeps aliases
        self._used: dict[int, list[Any]] = {}

    def _alias(self) -> Site:
        """For a result that stands for one of two objects. If a write to them has shown that to be
        wrong, the variable is left unmerged, which is no loss where it is never read again."""
        construct, *place = self._site
        site: Any = (f"{self.variable} after {construct}", *place)
        if site in self._forking:
            raise Unmergeable
        return site  # type: ignore[no-any-return]

    def ids(self, condition: Node, yes: Integers, no: Integers) -> Integers:
        """For the memory of an array that the sides have written to."""
        recorder, result = self._recorder, yes.copy()
        positions = np.flatnonzero(yes != no)
        few = positions.size <= _FEW_ELEMENTS
        for part in positions.reshape(-1, 1) if few else [positions]:
            sides = recorder.assemble(yes.flat[part]), recorder.assemble(no.flat[part])
            result.flat[part] = recorder.ids_of(select(condition, *sides))
        return result

    def items(self, condition: Node, yes: Any, no: Any) -> Any:
        """For the contents of a container, as a list or a dict."""
        if isinstance(yes, dict) and list(yes) == list(no):
            return {key: self.values(condition, item, no[key]) for key, item in yes.items()}
        if type(yes) is list and (len(yes) != len(no) or self._has_maybe(yes, no)):
            return self._ragged(condition, yes, no)
        if isinstance(yes, dict) or len(yes) != len(no):
            raise Unmergeable
        pairs = zip(yes, no, strict=True)
        return [a if a is b else self.values(condition, a, b) for a, b in pairs]

    def _has_maybe(self, yes: list[Any], no: list[Any]) -> bool:
        pairs = zip(yes, no, strict=True) if self._journal.ragged else ()
        return any(a is not b and Maybe in (type(a), type(b)) for a, b in pairs)

    def _ragged(self, condition: Node, yes: list[Any], no: list[Any]) -> list[Any]:
        site = ("length after " + self._site[0], *self._site[1:])
        if site in self._forking or self._journal.has_blind_code:
            raise Unmergeable
        if self._recorder.general_pass is not None:
            refuse()  # the loop is to be unrolled
        self._journal.ragged.add(site)
        differs = (k for k, (a, b) in enumerate(zip(yes, no, strict=False)) if a is not b)
        shared = next(differs, min(len(yes), len(no)))
        holds = Traced(self._recorder, condition.to("not_equal", 0.0), (), "b")
        tails = only_if(site, holds, yes[shared:]) + only_if(site, ~holds, no[shared:])
        return yes[:shared] + tails

    def values(self, condition: Node, yes: Any, no: Any) -> Any:
        if yes is no or no is ANYTHING or _is_equal(yes, no):
            return yes
        if yes is ANYTHING:
            return no
        if yes is UNBOUND or no is UNBOUND:
            raise Unmergeable
        key = condition, id(yes), id(no)
        if key not in self._merged:
            self._merged[key] = (UNBOUND,)  # a container that holds itself does not merge
            self._merged[key] = self._different(condition, yes, no), yes, no
        if (result := self._merged[key][0]) is UNBOUND:
            raise Unmergeable
        return result

    def _different(self, condition: Node, yes: Any, no: Any) -> Any:
        if all(isinstance(x, (Traced, Data, complex, *_NUMBERS)) for x in (yes, no)):
            return self._arrays(condition, yes, no)
        kind = type(yes)
        if kind is not type(no):
            raise Unmergeable
        if isinstance(yes, tuple) and not hasattr(yes, "__dict__"):
            return tuple.__new__(kind, self.items(condition, yes, no))
        if kind is SimpleNamespace or is_users_class(kind):
            instance = kind() if kind is SimpleNamespace else object.__new__(kind)
            vars(instance).update(members := self.values(condition, vars(yes), vars(no)))
            self._journal.note_new(instance)
            if (site := self._journal.frozen_at(members)) is not None:
                self._journal.freeze(site, vars(instance))
            self._used[id(vars(yes))].append(vars(instance))
            self._used[id(vars(no))].append(vars(instance))
            return instance
        if kind not in (list, dict) or id(yes) in self._changed or id(no) in self._changed:
            raise Unmergeable
        journal, result = self._journal, self.items(condition, yes, no)
        journal.note_new(result)
        for source in (yes, no):
            results = self._used.setdefault(id(source), [])
            results.append(result)
            if len(results) > 1 or not journal.is_new(source, self._births):
                journal.freeze(self._alias(), source, *results)
            elif (site := journal.frozen_at(source)) is not None:
                journal.freeze(site, result)
        return result

    def _arrays(self, condition: Node, yes: Any, no: Any) -> Any:
        recorder = self._recorder
        if type(yes) is type(no) and isinstance(yes, _NUMBERS) and repr(yes) == repr(no):
            return yes
        if np.shape(yes) != np.shape(no) or any(
            type(x) is int and abs(x) > 2**53 for x in (yes, no)
        ):
            raise Unmergeable
        if not np.size(yes):
            return yes
        try:
            a, b = traced(recorder, yes), traced(recorder, no)
        except Untraceable:
            raise Unmergeable from None
        if not (isinstance(a, Traced) and isinstance(b, Traced)):
            raise Unmergeable
        kinds = {a.kind, b.kind}
        if "c" in kinds and (not a.shape or len(kinds) == 1):
            sides = (x.parts if x is given and x.shape else parts_of(recorder, given)
                     for x, given in ((a, yes), (b, no)))  # fmt: skip
            parts = [self._arrays(condition, *pair) for pair in zip(*sides, strict=True)]
            if a.shape and (isinstance(yes, Data) or isinstance(no, Data)):
                self._journal.relate(
                    self._alias(), *parts, *(x for x in (yes, no) if type(x) is not Complex)
                )
            return Complex(*parts)
        is_narrow = any(isinstance(x, Data) and x.dtype != y.dtype for x, y in ((yes, a), (no, b)))
        # Stores convert to an array's type, and truth values add and index in their own way.
        if is_narrow or (len(kinds) > 1 and (a.shape or "b" in kinds)):
            raise Unmergeable
        result = a.like(select(condition, a.node, b.node), kind=min(kinds))
        if a.shape:
            self._journal.relate(self._alias(), result, yes, no)
        else:
            note_selection(result, condition, yes, no)
        return result
