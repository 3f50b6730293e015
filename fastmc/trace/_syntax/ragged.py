"""Lists that a branch on the parameters appends to on one side only.

Such a list holds a `Maybe` for each element that may be there. Python would take those for
elements, so the hooks let no use of the list pass but appending, iterating, testing, and calls that
can take a masked array in its place. Any other use makes the branch fork after all.
"""

from typing import Any, NoReturn

import numpy as np

from fastmc.trace._graph.node import Node
from fastmc.trace._record.array import Traced
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import Data
from fastmc.trace._record.masked_array import Selection
from fastmc.trace._record.masked_axis import Axis
from fastmc.trace._syntax.journal import MustFork, Site

_NESTED = (list, tuple, dict)
_DEPTH = 4


class Maybe:
    def __init__(self, site: Site, is_there: Traced, value: Any) -> None:
        self.site, self.is_there, self.value = site, is_there, value

    def refuse(self, *args: Any) -> NoReturn:
        raise MustFork(self.site)

    __bool__ = __eq__ = __float__ = __array__ = __repr__ = __getattr__ = refuse
    __hash__ = refuse


def only_if(site: Site, holds: Traced, items: list[Any]) -> list[Maybe]:
    def narrowed(item: Maybe) -> Maybe:
        both: Node = holds.node.to("both", item.is_there.node)
        return Maybe(site, holds.like(both, kind="b"), item.value)

    return [narrowed(x) if type(x) is Maybe else Maybe(site, holds, x) for x in items]


def is_ragged(value: Any) -> bool:
    return type(value) is list and Maybe in map(type, value)


def refuse_ragged(value: Any, depth: int = _DEPTH) -> None:
    """Also where one lies in other containers, which a library may look into."""
    if isinstance(value, _NESTED) and depth:
        items = value.values() if isinstance(value, dict) else value
        if sites := {item.site for item in items if type(item) is Maybe}:
            raise MustFork(*sites)
        for item in items:
            if isinstance(item, _NESTED):
                refuse_ragged(item, depth - 1)


class Ragged:
    """Such a list, where it is to be iterated over."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __iter__(self) -> Any:
        refuse_ragged(self.items)

    def length(self) -> Any:
        return self._mask().sum().item()

    def _mask(self) -> Any:
        recorder = next(x.is_there.recorder for x in self.items if type(x) is Maybe)
        return traced(recorder, [x.is_there if type(x) is Maybe else True for x in self.items])

    def as_array(self) -> Selection:
        values = [x.value if type(x) is Maybe else x for x in self.items]
        is_numeric = all(isinstance(x, Traced | Data | float | int | np.number) for x in values)
        if not is_numeric or len({np.shape(x) for x in values}) > 1:
            refuse_ragged(self.items)
        mask = self._mask()
        whole = traced(mask.recorder, values)
        return Selection(whole, [Axis(mask), *[None] * (whole.ndim - 1)])
