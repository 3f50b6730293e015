"""What the methods of `MRF` share: its model, and the form in which users give and get states."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastmc._runtime import checks
from fastmc._runtime.types import Integers, Shape
from fastmc.discrete._factors import labelled
from fastmc.discrete._factors.factor_graph import FactorGraph
from fastmc.discrete._factors.ising_potts import Lattice, Pairs
from fastmc.discrete._factors.names import Sites
from fastmc.discrete._factors.results import smallest_integer
from fastmc.discrete._sweeps.chain_set import LEAST_BETA, check_memory

LARGEST_BETA = 1e100


class Field:
    def _adopt(
        self, model: FactorGraph | Pairs | Lattice, shape: Shape | None = None, spins: bool = False
    ) -> Self:
        self._model, self._spins = model, spins
        self.shape = shape or model.sizes.shape
        return self

    @property
    def sizes(self) -> Integers:
        """The number of states of each variable."""
        return np.broadcast_to(self._model.sizes, math.prod(self.shape))

    @property
    def _listed(self) -> FactorGraph | Pairs:
        return self._model.pairs if isinstance(self._model, Lattice) else self._model

    @property
    def _graph(self) -> FactorGraph:
        model = self._listed
        return model.graph if isinstance(model, Pairs) else model

    @property
    def _names(self) -> Sites:
        return Sites(self.sizes, self.shape, self._spins)

    def energy(self, states: ArrayLike) -> Any:
        """The energy E of states.

        Args:
            states: One state, or an array `(..., *shape)` of them.

        Returns:
            A value for each, which is inf for a forbidden one.

        Raises:
            ValueError: If the shape is wrong, or a value is not a state of its variable.
        """
        indices = self._indices("states", states)
        rows = indices.reshape(-1, len(self.sizes))
        energies = np.array([-self._model.log_weight(row) for row in rows])
        return energies.reshape(indices.shape[:-1])[()]

    def _check_run(self, sweeps: int, chains: int, least_chains: int = 1) -> tuple[int, int]:
        sweeps = checks.count("sweeps", sweeps, 0)
        chains = checks.count("chains", chains, least_chains)
        each_state = 2 if isinstance(self._model, Lattice) else 12
        check_memory(chains, 24.0 * sweeps + each_state * float(self.sizes.sum()))
        return sweeps, chains

    def _indices(self, name: str, states: ArrayLike) -> NDArray[Any]:
        """Users' states as indices, with all variables on the last axis."""
        states = labelled.along(name, states, *map(range, self.shape))
        array = np.asarray(states)
        if array.dtype.kind not in "iu":
            array = checks.floats(name, states)
        leading = array.shape[: max(0, array.ndim - len(self.shape))]
        if array.shape != (*leading, *self.shape):
            raise ValueError(f"{name} must end in the shape {self.shape}, got {array.shape}")
        if self._spins:
            checks.require(name, array, np.abs(array) == 1, "-1 or 1")
            return (array > 0).view(np.int8).reshape(*leading, len(self.sizes))
        valid = (array >= 0) & (array < self.sizes.reshape(self.shape)) & (np.floor(array) == array)
        checks.require(name, array, valid, "whole numbers below the variables' sizes")
        return array.astype(smallest_integer(self.sizes.max())).reshape(*leading, len(self.sizes))

    def _values(self, indices: NDArray[Any]) -> NDArray[Any]:
        """The reverse of `_indices`, in place where it can be."""
        states = indices.astype(smallest_integer(self.sizes.max()), copy=False)
        if self._spins:
            states *= 2
            states -= 1
        return states.reshape(len(states), *self.shape)


def checked_beta(beta: float) -> float:
    value = checks.number("beta", beta, below=LARGEST_BETA)
    if value < 0:
        raise ValueError(f"beta must not be negative, got {beta!r}")
    return max(value, LEAST_BETA)
