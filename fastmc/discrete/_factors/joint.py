"""The answer to a query for the joint law of some nodes."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fastmc._runtime.types import Floats, Integers
from fastmc.discrete._factors.answer import Findings, Outcome
from fastmc.discrete._factors.factor_graph import check_table_size
from fastmc.discrete._factors.names import Names, listed

_ROWS_SHOWN = 16


class ByStates(Mapping[tuple[Any, ...], float]):
    """A read-only {(a state of each node): number}."""

    def __init__(
        self, nodes: Sequence[Any], states: Sequence[Sequence[Any]], values: Floats
    ) -> None:
        self.nodes, self.states, self._values = tuple(nodes), tuple(map(tuple, states)), values

    def __getitem__(self, states: Any) -> float:
        alone = len(self.nodes) == 1 and states in self.states[0]
        given = (states,) if alone else states
        if not isinstance(given, tuple) or len(given) != len(self.nodes):
            raise KeyError(f"expected a state for each of {self.nodes}, got {states!r}")
        for node, known, state in zip(self.nodes, self.states, given, strict=True):
            if state not in known:
                raise KeyError(f"{node!r} has no state {state!r}")
        return float(self._values[tuple(map(tuple.index, self.states, given))])

    def __iter__(self) -> Iterator[tuple[Any, ...]]:
        return itertools.product(*self.states)

    def __len__(self) -> int:
        return self._values.size

    def to_numpy(self) -> Floats:
        """An array with one axis for each node."""
        return self._values.copy()

    def to_pandas(self) -> Any:
        """A Series with one level of its index for each node."""
        import pandas as pd

        levels = [pd.Index(states, tupleize_cols=False) for states in self.states]
        return pd.Series(self._values.ravel(), pd.MultiIndex.from_product(levels, names=self.nodes))

    def __repr__(self) -> str:
        lines = [
            f"{', '.join(map(str, states))}  {self[states]:.4g}"
            for states in itertools.islice(self, _ROWS_SHOWN)
        ]
        if len(self) > _ROWS_SHOWN:
            lines.append(f"... and {len(self) - _ROWS_SHOWN} more")
        return "\n".join(lines)


class Joint(ByStates, Outcome):
    """Joint probabilities: `joint[state, state, ...]`, with a state for each of `nodes`.

    Attributes:
        nodes: The nodes that were asked for.
        states: The states of each.
        stderr: The Monte Carlo standard errors, indexed alike.
        method: As for an `Answer`, as are `ess`, `log_evidence` and `log_evidence_stderr`.
    """

    def __init__(self, names: Names, nodes: Sequence[Any], fixed: Integers, findings: Findings):
        indices = [names.index(node) for node in nodes]
        states = [names.states(index) for index in indices]
        law, stderr = np.zeros((2, *map(len, states)))
        free = tuple(slice(None) if state < 0 else state for state in fixed[indices])
        law[free] = np.clip(findings.marginals, 0, 1).reshape(law[free].shape)
        stderr[free] = findings.stderr.reshape(law[free].shape)
        super().__init__(nodes, states, law)
        self.stderr = ByStates(nodes, states, stderr)
        self._adopt(findings)

    def __repr__(self) -> str:
        details = self._details(self.stderr._values)
        return f"Joint({self.nodes}, {details})\n{super().__repr__()}"


def checked_nodes(names: Names, nodes: Iterable[Any]) -> list[Any]:
    given = listed("nodes", nodes)
    indices = [names.index(node) for node in given]
    if not given or len(set(indices)) < len(given):
        raise ValueError(f"nodes must name one node or more, each once, got {given!r}")
    check_table_size("the joint law", [len(names.states(index)) for index in indices])
    return given


def free_variables(names: Names, nodes: Sequence[Any], fixed: Integers) -> Integers:
    """The numbers that the unobserved ones among `nodes` have once the evidence is fixed."""
    indices = np.array([names.index(node) for node in nodes])
    return np.asarray((np.cumsum(fixed < 0) - 1)[indices[fixed[indices] < 0]], np.int64)


def cells_of(states: Any, sizes: Integers) -> Integers:
    """Each state's place in a flat joint law. The variables are on the last axis of `states`."""
    steps = [math.prod(sizes[axis + 1 :].tolist()) for axis in range(len(sizes))]
    return np.asarray(states @ np.array(steps, np.int64))
