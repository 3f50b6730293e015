"""How users name nodes and states."""

import difflib
import operator
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastmc._runtime.types import Shape

_MOST_COMPARED = 5000


def listed(name: str, values: Any) -> list[Any]:
    try:
        if not isinstance(values, str | bytes):
            return list(values)
    except TypeError:
        pass
    raise TypeError(f"{name} must be a sequence, got {reprlib.repr(values)}")


def suggestion(name: Any, known: Iterable[Hashable]) -> str:
    """The end of a message about an unknown name."""
    names = list(known)
    spelt = {str(other).casefold()[:100]: other for other in names[:_MOST_COMPARED]}
    nearest = difflib.get_close_matches(str(name).casefold()[:100], spelt, 1, 0.5)
    if nearest:
        return f"did you mean {spelt[nearest[0]]!r}?"
    return f"the choices are {reprlib.repr(names)}"


class Names(ABC):
    nodes: Sequence[Any]

    @abstractmethod
    def index(self, node: Any) -> int:
        """The number of a node, or a ValueError."""

    @abstractmethod
    def states(self, index: int) -> Sequence[Any]: ...

    def evidence(self, given: Any) -> dict[int, int]:
        """Users' evidence as numbers. A state is only ever matched by name."""
        if given is None:
            return {}
        if not hasattr(given, "items"):
            raise TypeError(f"evidence must map nodes to states, got {reprlib.repr(given)}")
        found: dict[int, int] = {}
        for node, state in given.items():
            index = self.index(node)
            states = self.states(index)
            if not isinstance(state, Hashable) or state not in states:
                raise ValueError(f"{node!r} has no state {state!r}; {suggestion(state, states)}")
            if found.setdefault(index, states.index(state)) != states.index(state):
                raise ValueError(f"evidence gives two states for {node!r}")
        return found


class Labels(Names):
    """Any hashable names."""

    def __init__(self, states: Mapping[Any, Sequence[Any]]) -> None:
        self.nodes, self._states = tuple(states), tuple(states.values())
        self._indices = {node: index for index, node in enumerate(states)}

    def index(self, node: Any) -> int:
        if not isinstance(node, Hashable) or node not in self._indices:
            raise ValueError(f"there is no node {node!r}; {suggestion(node, self.nodes)}")
        return self._indices[node]

    def states(self, index: int) -> Sequence[Any]:
        return self._states[index]


class Sites(Names):
    """Variables are numbers, or positions in a lattice. States are numbers, or spins."""

    def __init__(self, sizes: Any, shape: Shape, spins: bool) -> None:
        self.nodes, self.sizes, self.shape, self.spins = range(len(sizes)), sizes, shape, spins

    def index(self, node: Any) -> int:
        try:
            if isinstance(node, tuple):
                return int(np.ravel_multi_index(node, self.shape))
            return self.nodes.index(operator.index(node))
        except (TypeError, ValueError):
            positions = f", or positions in the shape {self.shape}" if len(self.shape) > 1 else ""
            raise ValueError(
                f"there is no variable {node!r}; they are the integers from 0 to "
                f"{len(self.nodes) - 1}{positions}"
            ) from None

    def states(self, index: int) -> Sequence[Any]:
        return (-1, 1) if self.spins else range(self.sizes[index])
