"""Finite Markov chains."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.scheduler import run_tasks
from fastmc._runtime.threads import choose_threads
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc._runtime.warn import warn
from fastmc.discrete import _markov_linalg
from fastmc.discrete._factors import labelled
from fastmc.discrete._markov_paths import Walker
from fastmc.discrete._networks.ancestral import cumulate_rows

_ROUNDING = 1e-6
_MOST_CONDUCTANCE_STATES = 24
_STEPS_A_TASK = 2**16
_MOST_DOUBLINGS = 62


class MarkovChain:
    """A Markov chain on the states 0, 1, ..., given by its transition matrix.

    Args:
        matrix: Its entry `[i, j]` is the probability of a step from i to j. It is dense, SciPy
            sparse, or a DataFrame, whose states are numbered in the order of its rows.

    Attributes:
        size: The number of states.
        labels: The labels of a DataFrame's states, or None.

    Raises:
        ValueError: If the matrix is not square, or its rows are not probabilities that sum to 1.
    """

    labels: labelled.Labels = None

    def __init__(self, matrix: Any) -> None:
        matrix, self.labels = labelled.square("matrix", matrix)
        self._sparse = hasattr(matrix, "tocsr")
        self._rows = _stochastic("matrix", matrix)
        self.size: int = self._rows.shape[0]

    @classmethod
    def metropolis_hastings(cls, target: ArrayLike, proposal: Any) -> Self:
        """The chain that corrects a proposal by the Metropolis-Hastings rule.

        Args:
            target: A weight for each state, proportional to the stationary law that is wanted.
            proposal: A transition matrix, or a `MarkovChain`.

        Returns:
            A `MarkovChain`.

        Raises:
            ValueError: If `target` has another length, is negative or is all zero.
        """
        import scipy.sparse

        if not isinstance(proposal, MarkovChain):
            proposal, labels = labelled.square("proposal", proposal)
            sparse, moves = hasattr(proposal, "tocsr"), _stochastic("proposal", proposal)
        else:
            sparse, moves, labels = proposal._sparse, proposal._rows, proposal.labels
        weights = _weights("target", target, moves.shape[0], labels)
        weights = weights / weights.max()
        origins = np.repeat(np.arange(len(weights)), np.diff(moves.indptr))
        back = weights[moves.indices] * moves[moves.indices, origins]
        with np.errstate(all="ignore"):
            accepted = np.fmin(moves.data, back / weights[origins])
        refused = np.bincount(origins, moves.data - accepted, len(weights))
        matrix = scipy.sparse.csr_array((accepted, moves.indices, moves.indptr), moves.shape)
        matrix = matrix + scipy.sparse.diags_array(refused)
        return cls(matrix if sparse else matrix.toarray())._with_labels(labels)

    def _with_labels(self, labels: labelled.Labels) -> Self:
        self.labels = labels
        return self

    @property
    def matrix(self) -> Any:
        """A copy of the transition matrix, sparse if it was given so."""
        return self._rows.copy() if self._sparse else self._rows.toarray()

    def simulate(
        self,
        steps: int,
        start: ArrayLike = 0,
        *,
        chains: int | None = None,
        threads: int | None = None,
        rng: Seed = None,
    ) -> Integers:
        """Draws paths of the chain.

        Args:
            steps: The steps of each path.
            start: A state, or the law of the first state.
            chains: The number of paths; by default one, with no axis for it.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.

        Returns:
            `steps + 1` states, or with `chains` an array with the axes (chain, step).

        Raises:
            ValueError: If `start` is neither a state nor a law.
        """
        length = checks.count("steps", steps, 0) + 1
        count = 1 if chains is None else checks.count("chains", chains)
        checks.fits_in_memory("these paths", 8.0 * (length + 2) * count, "use fewer steps")
        key, law = draw_key(rng), self._law(start)
        paths = np.empty((count, length), np.int64)
        paths[:, 0] = np.random.default_rng(key).choice(self.size, count, p=law)
        share = max(1, _STEPS_A_TASK // length)
        walkers = [
            Walker(*self._cumulated, paths[first : first + share], key, first)
            for first in range(0, count, share)
        ]
        run_tasks(walkers, choose_threads(threads, len(walkers)))
        return paths[0] if chains is None else paths

    def distribution(self, steps: int, start: ArrayLike = 0) -> Floats:
        """The exact law of the state after some steps.

        Args:
            steps: Their number.
            start: A state, or the law of the first state.

        Returns:
            The probability of each state.

        Raises:
            ValueError: If `start` is neither a state nor a law.
        """
        steps, law = checks.count("steps", steps, 0), self._law(start)
        by_squaring = steps.bit_length() * self.size**3 / 50
        if (
            steps * (self._rows.nnz + 5000) < by_squaring
            or self.size > _markov_linalg.MOST_DENSE_STATES
        ):
            columns = self._rows.T.tocsr()
            for _ in range(steps):
                law = columns @ law
            return law
        power = self._rows.toarray()
        while steps:
            if steps & 1:
                law = law @ power
            steps >>= 1
            power = _squared(power) if steps else power
        return law

    def communicating_classes(self) -> list[Integers]:
        """The sets of states that can all reach each other, in order of their first states."""
        order = np.argsort(self._class_of, kind="stable")
        classes = np.split(order, np.flatnonzero(np.diff(self._class_of[order])) + 1)
        return sorted(classes, key=lambda states: int(states[0]))

    def closed_classes(self) -> list[Integers]:
        """The communicating classes that cannot be left."""
        origins, ends = (self._class_of[states] for states in self._rows.nonzero())
        leaking = set(origins[origins != ends].tolist())
        return [
            each for each in self.communicating_classes() if self._class_of[each[0]] not in leaking
        ]

    def is_irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return bool(self._class_of.max() == 0)

    def period(self, state: int | None = None) -> int:
        """The greatest common divisor of the times at which the chain can return to a state.

        Args:
            state: The state; by default one of the closed class.

        Returns:
            The period, which is 0 if the chain cannot return.

        Raises:
            ValueError: If no state is given, and there are several closed classes.
        """
        from scipy.sparse.csgraph import shortest_path

        if state is None:
            state = int(self._closed_class("period")[0])
        state = checks.count("state", state, 0, self.size - 1)
        members = np.flatnonzero(self._class_of == self._class_of[state])
        inside = self._rows[members][:, members]
        depth = shortest_path(inside, "D", unweighted=True, indices=0).astype(np.int64)
        origins, ends = inside.nonzero()
        return int(np.gcd.reduce(depth[origins] + 1 - depth[ends]))

    def is_regular(self) -> bool:
        """Whether some power of the matrix is positive: irreducible, with period 1."""
        return self.is_irreducible() and self.period() == 1

    def stationary(self) -> Floats:
        """The stationary law. A ValueError if there are several."""
        return self._stationary.copy()

    def is_reversible(self, law: ArrayLike | None = None, *, rtol: float = 1e-8) -> bool:
        """Whether detailed balance holds.

        Args:
            law: A weight for each state; by default the stationary law.
            rtol: The relative difference to allow between opposite flows.

        Returns:
            True or False.

        Raises:
            ValueError: If no law is given, and there are several stationary ones.
        """
        weights = self._stationary if law is None else _weights("law", law, self.size, self.labels)
        flow = self._rows.multiply(weights[:, None]).tocsr()
        excess = abs(flow - flow.T) - checks.number("rtol", rtol) * (flow + flow.T)
        return bool(excess.max() <= np.finfo(float).tiny)

    def reversed(self) -> Self:
        """The stationary chain run backwards. A ValueError unless this one is irreducible."""
        law = self._stationary
        checks.require("the stationary law", law, law > 0, "positive to reverse the chain")
        flow = self._rows.multiply(law[:, None]).T.tocsr()
        matrix = flow.multiply(1 / flow.sum(axis=1)[:, None])
        return type(self)(matrix if self._sparse else matrix.toarray())._with_labels(self.labels)

    def eigenvalues(self, count: int | None = None) -> Any:
        """The eigenvalues of the transition matrix.

        Args:
            count: How many of those with the greatest modulus; by default all.

        Returns:
            The values, in order of falling real part.

        Raises:
            ValueError: If all are wanted of more than 5000 states.
        """
        count = self.size if count is None else checks.count("count", count, 1, self.size)
        symmetric = self.is_irreducible() and self.is_reversible()
        values = _markov_linalg.leading_eigenvalues(self._rows, count, symmetric)
        return values[np.argsort(-values.real, kind="stable")]

    def spectral_gap(self, *, absolute: bool = True) -> float:
        """1 less the second greatest eigenvalue. The larger it is, the faster the chain mixes.

        Args:
            absolute: Whether eigenvalues count by their modulus, or else by their real part.

        Returns:
            The gap, which is 0 if there are several closed classes.
        """
        if self.size == 1:
            return 1.0
        if len(self.closed_classes()) > 1 or (absolute and self.period() > 1):
            return 0.0
        symmetric = self.is_irreducible() and self.is_reversible()
        values = _markov_linalg.leading_eigenvalues(self._rows, 2, symmetric, absolute)
        return max(0.0, float(1 - (np.abs(values) if absolute else values.real).min()))

    def conductance(self) -> float:
        """The least stationary probability of leaving a set, among sets of mass at most 1/2.

        Raises:
            ValueError: Unless there are 2 to 24 states, since every set is tried.
        """
        if not 2 <= self.size <= _MOST_CONDUCTANCE_STATES:
            raise ValueError(
                f"conductance tries every set of states, and needs 2 to {_MOST_CONDUCTANCE_STATES} "
                f"of them; this chain has {self.size}"
            )
        if len(self.closed_classes()) > 1:
            return 0.0
        return _markov_linalg.conductance(self._rows.toarray(), self._stationary)

    def mixing_time(self, epsilon: float = 0.25) -> int:
        """The fewest steps that bring every start near the stationary law.

        Args:
            epsilon: The distance to reach, in total variation.

        Returns:
            The number of steps.

        Raises:
            ValueError: If the chain is periodic, has several stationary laws, or has more than 5000
                states.
        """
        epsilon, law = checks.number("epsilon", epsilon, 1e-14, 1), self._stationary
        if (period := self.period()) > 1:
            raise ValueError(f"this chain has period {period}, so it never mixes")
        _markov_linalg.check_dense("mixing_time", self.size)

        def is_far(power: Floats) -> bool:
            return _markov_linalg.farthest(power, law) > epsilon * (1 + 1e-12)

        steps, reached, powers = 0, np.eye(self.size), [self._rows.toarray()]
        if not is_far(reached):
            return 0
        while is_far(powers[-1]):
            if len(powers) > _MOST_DOUBLINGS:
                raise ValueError(f"this chain does not come within {epsilon:g} in 2**62 steps")
            size = 8.0 * (len(powers) + 4) * self.size**2
            checks.fits_in_memory("the powers of the matrix", size, "use spectral_gap()")
            powers.append(_squared(powers[-1]))
        for doublings in range(len(powers) - 2, -1, -1):
            if is_far(further := _markov_linalg.product(reached, powers[doublings])):
                steps, reached = steps + 2**doublings, further
        return steps + 1

    @cached_property
    def _class_of(self) -> Any:
        from scipy.sparse.csgraph import connected_components

        return connected_components(self._rows, connection="strong")[1]

    @cached_property
    def _cumulated(self) -> tuple[Integers, Integers, Floats]:
        starts = self._rows.indptr.astype(np.int64)
        return starts, self._rows.indices.astype(np.int64), cumulate_rows(starts, self._rows.data)

    @cached_property
    def _stationary(self) -> Floats:
        members, law = self._closed_class("stationary law"), np.zeros(self.size)
        law[members] = _markov_linalg.stationary_law(self._rows[members][:, members])
        return law

    def _closed_class(self, wanted: str) -> Integers:
        closed = self.closed_classes()
        if len(closed) > 1:
            raise ValueError(
                f"this chain has {len(closed)} closed classes, and so no unique {wanted}; "
                f"states {closed[0][0]} and {closed[1][0]} cannot reach each other"
            )
        return closed[0]

    def _law(self, start: Any) -> Floats:
        if np.ndim(start) == 0:
            if self.labels and start in self.labels:
                if not isinstance(start, int | np.integer):
                    start = self.labels.index(start)
                elif start != self.labels.index(start):
                    warn(
                        f"start={start} is read as a position in the chain's labels; the state "
                        f"labelled {start} has the position {self.labels.index(start)}",
                        UserWarning,
                    )
            return np.eye(1, self.size, checks.count("start", start, 0, self.size - 1)).ravel()
        law = _weights("start", start, self.size, self.labels)
        if not math.isclose(law.sum(), 1, abs_tol=_ROUNDING):
            raise ValueError(f"start must be a state or sum to 1, but it sums to {law.sum()}")
        return np.asarray(law / law.sum())

    def __repr__(self) -> str:
        return f"MarkovChain({self.size} states, {self._rows.nnz} transitions)"


def _stochastic(name: str, matrix: Any) -> Any:
    """Compressed rows without zeros, each of which sums to 1."""
    import scipy.sparse

    given = matrix if scipy.sparse.issparse(matrix) else checks.floats(name, matrix)
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise ValueError(f"{name} must be a square matrix, got the shape {given.shape}")
    if given.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got {given.dtype}")
    checks.fits_in_memory(name, 64.0 * given.shape[0], "use fewer states")
    rows = scipy.sparse.csr_array(given, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    for at in np.flatnonzero(~((rows.data > 0) & (rows.data < np.inf)))[:1]:
        row = np.searchsorted(rows.indptr, at, side="right") - 1
        raise ValueError(
            f"{name} must hold probabilities, "
            f"but {name}[{row}, {rows.indices[at]}] is {rows.data[at]}"
        )
    totals = rows.sum(axis=1)
    for row in np.flatnonzero(np.abs(totals - 1) > _ROUNDING)[:1]:
        by_column = np.all(np.abs(rows.sum(axis=0) - 1) <= _ROUNDING)
        hint = f"; its columns do, so transpose it: pass {name}.T" if by_column else ""
        raise ValueError(f"the rows of {name} must sum to 1, but row {row} has {totals[row]}{hint}")
    rows.data /= np.repeat(totals, np.diff(rows.indptr))
    return rows


def _weights(name: str, values: Any, size: int, labels: labelled.Labels) -> Floats:
    weights = checks.finite(name, labelled.along(name, values, labels or range(size), fill=0.0))
    if weights.shape != (size,):
        raise ValueError(
            f"{name} must have one entry for each of {size} states, got {weights.shape}"
        )
    checks.require(name, weights, weights >= 0, "non-negative")
    if not weights.any():
        raise ValueError(f"{name} must not be all zero")
    return weights


def _squared(matrix: Floats) -> Floats:
    """Without the normalisation, rounding errors would double with each squaring."""
    square = _markov_linalg.product(matrix, matrix)
    square /= square.sum(1, keepdims=True)
    return square
