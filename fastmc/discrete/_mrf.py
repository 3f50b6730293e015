"""Discrete Markov random fields: their constructors and files."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastmc.discrete._factors.factor_graph import FactorGraph
from fastmc.discrete._factors.ising_potts import Lattice
from fastmc.discrete._fields import builders
from fastmc.discrete._fields.queries import FieldQueries
from fastmc.discrete._fields.sweeps import FieldSweeps
from fastmc.discrete._formats import uai
from fastmc.discrete._formats.scanner import FilePath, SourceText, write_text

_LOG_RANGE = np.log([np.finfo(float).smallest_subnormal, np.finfo(float).max])


class MRF(FieldSweeps, FieldQueries):
    """A Markov random field: a law over discrete variables, with p(x) ∝ exp(-beta E(x)).

    The class methods `ising`, `potts`, `lattice`, `rbm` and `read` build the common kinds.

    Args:
        sizes: The number of states of each variable.
        factors: Pairs `(variables, table)`, with one axis of the table for each variable. The
            product of the tables is exp(-E), and a zero forbids a state.
        log: Whether the tables hold logarithms.

    Raises:
        ValueError: If a table does not fit its variables, or holds a negative weight or NaN.
    """

    def __init__(self, sizes: Iterable[int], factors: Any, *, log: bool = False) -> None:
        self._adopt(builders.factor_graph(sizes, factors, log))

    @classmethod
    def ising(cls, J: Any, h: ArrayLike | None = None) -> Self:
        """Spins of ±1 with `E = -Σ_{i<j} J_ij s_i s_j - Σ h_i s_i`.

        Args:
            J: A symmetric matrix of couplings, dense or SciPy sparse. Its diagonal is ignored.
            h: The field at each spin; by default none.

        Returns:
            An `MRF`.

        Raises:
            ValueError: If `J` is not symmetric, or `h` does not fit it.
        """
        return cls.__new__(cls)._adopt(builders.ising(J, h), spins=True)

    @classmethod
    def potts(cls, J: Any, states: int, h: ArrayLike | None = None) -> Self:
        """States 0, 1, ... with `E = -Σ_{i<j} J_ij [x_i = x_j] - Σ h[i, x_i]`.

        Args:
            J: A symmetric matrix of couplings, dense or SciPy sparse. Its diagonal is ignored.
            states: The number of states of each variable.
            h: The field, with the axes (variable, state); by default none.

        Returns:
            An `MRF`.

        Raises:
            ValueError: If `J` is not symmetric, or `h` does not fit it.
        """
        return cls.__new__(cls)._adopt(builders.potts(J, states, h))

    @classmethod
    def lattice(
        cls,
        shape: int | Sequence[int],
        coupling: ArrayLike = 1.0,
        field: ArrayLike = 0.0,
        *,
        periodic: bool | Sequence[bool] = True,
        states: int | None = None,
    ) -> Self:
        """An Ising or Potts model with bonds between nearest neighbours.

        Args:
            shape: The sites along each of 1 to 3 axes.
            coupling: One number, one for each axis, or an array `(axis, *shape)` with the bond from
                each site to the next.
            field: It broadcasts to `shape`, or for a Potts model to `(*shape, states)`.
            periodic: Whether the ends join, for all axes or for each.
            states: The number of states of a Potts model. By default the sites are spins of ±1.

        Returns:
            An `MRF`.

        Raises:
            ValueError: If `coupling` or `field` does not fit `shape`.
        """
        model, shape = builders.lattice(shape, coupling, field, periodic, states)
        return cls.__new__(cls)._adopt(model, shape, states is None)

    @classmethod
    def rbm(cls, weights: Any, visible_bias: ArrayLike = 0.0, hidden_bias: ArrayLike = 0.0) -> Self:
        """A restricted Boltzmann machine, with `E = -v W h - a v - b h` for units of 0 or 1.

        Args:
            weights: The matrix W, with the axes (visible, hidden).
            visible_bias: The biases a.
            hidden_bias: The biases b.

        Returns:
            An `MRF` whose first variables are the visible units.

        Raises:
            ValueError: If a bias does not fit `weights`.
        """
        return cls.__new__(cls)._adopt(
            builders.boltzmann_machine(weights, visible_bias, hidden_bias)
        )

    @classmethod
    def read(cls, path: FilePath) -> Self:
        """Reads a UAI file, of the kind MARKOV or BAYES.

        Args:
            path: The file, which may be gzipped.

        Returns:
            An `MRF`.

        Raises:
            ValueError: If the file is malformed. The message gives the line.
        """
        model = uai.parse(SourceText.open(path))
        return cls(model.sizes, zip(model.scopes, model.tables, strict=True))

    @staticmethod
    def read_evidence(path: FilePath, *, case: int | None = None) -> dict[int, int]:
        """Reads a UAI evidence file.

        Args:
            path: The file.
            case: Which of several cases in it to take, from 0.

        Returns:
            A dict from variables to their observed states.

        Raises:
            ValueError: If the file is malformed, or has no such case.
        """
        return uai.parse_evidence(SourceText.open(path), case)

    def write(self, path: FilePath) -> None:
        """Writes a UAI file. Spins become the states 0 and 1.

        Args:
            path: The file, which is gzipped if its name ends in .gz.

        Raises:
            ValueError: If a weight lies beyond the range of the file's numbers.
        """
        graph = self._graph
        least, greatest, _ = graph.extremes
        if least.min(initial=0) < _LOG_RANGE[0] or greatest.max(initial=0) > _LOG_RANGE[1]:
            raise ValueError("this field's weights lie beyond the range of a UAI file's numbers")
        tables = [np.exp(graph.log_table(factor)) for factor in range(len(graph.offsets))]
        scopes = [list(layout) for layout in graph.layouts]
        write_text(path, uai.render("MARKOV", graph.sizes.tolist(), scopes, tables))

    def __repr__(self) -> str:
        if isinstance(self._model, FactorGraph):
            return f"MRF({len(self.sizes)} variables, {len(self._model.offsets)} factors)"
        bonds = self._model.bonds if isinstance(self._model, Lattice) else len(self._model.first)
        kind = "spins" if self._spins else f"{self.sizes[0]} states"
        return f"MRF(shape {self.shape}, {kind}, {bonds} bonds)"
