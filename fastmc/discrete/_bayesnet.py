"""Discrete Bayesian networks."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Floats, Integers, Seed
from fastmc.discrete._factors.answer import Answer, Question
from fastmc.discrete._factors.factor_graph import FactorGraph, logarithm
from fastmc.discrete._factors.joint import Joint, checked_nodes, free_variables
from fastmc.discrete._factors.names import Labels, listed
from fastmc.discrete._factors.results import Samples, named
from fastmc.discrete._formats import dispatch
from fastmc.discrete._formats.scanner import FilePath
from fastmc.discrete._mrf import MRF
from fastmc.discrete._networks import arc_reversal, from_pgmpy_and_agrum
from fastmc.discrete._networks.table_checks import Parts, checked_parts, topological_order
from fastmc.discrete._networks.weighting import ImportanceSampler, ancestral_samples, cumulated
from fastmc.discrete._queries.answers import (
    NETWORK_ADVICE,
    checked_size,
    network_findings,
    sweeps_for,
    with_evidence,
)
from fastmc.discrete._sweeps.chain_set import Resources


class BayesNet:
    """A Bayesian network: an acyclic graph of discrete nodes, each with a table given its parents.

    Args:
        states: For each node, the names of its states, or their number.
        parents: For each node, its parents. Roots may be left out.
        tables: For each node, its probabilities, with an axis for each parent and the node's own
            states last. A pandas table is matched by its labels.

    Raises:
        ValueError: If the graph has a cycle, a name is unknown, or a table has the wrong shape or
            rows that do not sum to one.
    """

    def __init__(
        self,
        states: Mapping[Any, Iterable[Any] | int],
        parents: Mapping[Any, Iterable[Any]],
        tables: Mapping[Any, ArrayLike],
    ) -> None:
        self._parts = checked_parts(states, parents, tables)

    @classmethod
    def read(cls, path: FilePath, *, encoding: str | None = None) -> Self:
        """Reads a BIF, XMLBIF, XDSL, DSC, Netica, Hugin or UAI file.

        Args:
            path: The file, which may be gzipped. Its contents tell the format.
            encoding: That of its text; by default it is detected.

        Returns:
            A `BayesNet`.

        Raises:
            ValueError: If the file is malformed, or holds more than a network of discrete chance
                nodes.
        """
        net = cls.__new__(cls)
        net._parts = dispatch.read(path, encoding)
        return net

    @classmethod
    def from_pgmpy(cls, model: Any) -> Self:
        """The `BayesNet` with the nodes, states and tables of pgmpy's network `model`."""
        return cls(*from_pgmpy_and_agrum.from_pgmpy(model))

    @classmethod
    def from_pyagrum(cls, model: Any) -> Self:
        """The `BayesNet` with the nodes, states and tables of pyAgrum's network `model`."""
        return cls(*from_pgmpy_and_agrum.from_pyagrum(model))

    def write(self, path: FilePath, *, keep_names: bool = False) -> None:
        """Writes a BIF or UAI file.

        Args:
            path: A name that ends in .bif or .uai, and then in .gz for a gzipped file.
            keep_names: Whether a UAI file, which has only numbers, gets the names in a comment. BIF
                always keeps them.

        Raises:
            ValueError: If the name has another ending.
        """
        dispatch.write(self._parts, path, keep_names)

    @property
    def nodes(self) -> tuple[Any, ...]:
        """The nodes' names, in order."""
        return tuple(self._parts.states)

    @property
    def states(self) -> Mapping[Any, tuple[Any, ...]]:
        """For each node, the names of its states."""
        return MappingProxyType(self._parts.states)

    @property
    def parents(self) -> Mapping[Any, tuple[Any, ...]]:
        """For each node, its parents."""
        return MappingProxyType(self._parts.parents)

    @property
    def tables(self) -> Mapping[Any, Floats]:
        """For each node, its probabilities, with the axes (parent, ..., own state)."""
        return MappingProxyType(self._parts.tables)

    def to_mrf(self) -> MRF:
        """The same law as a field, whose variables and states are numbered in the order here."""
        return MRF.__new__(MRF)._adopt(self._graph)

    def reverse_arc(self, parent: Any, child: Any) -> Self:
        """Turns one arc round, and keeps the joint law.

        Args:
            parent: The node that the arc leaves.
            child: The node that it enters.

        Returns:
            A new network.

        Raises:
            ValueError: If there is no such arc, or turning it would make a cycle.
        """
        return type(self)(*arc_reversal.reverse_arc(self._parts, *self._known([parent, child])))

    def move_to_roots(self, nodes: Iterable[Any]) -> Self:
        """Reverses arcs until some nodes have no parents but each other, and keeps the joint law.

        With evidence on just these nodes, all likelihood weights are then equal.

        Args:
            nodes: Their names.

        Returns:
            A new network, whose tables may be far larger.

        Raises:
            ValueError: If a name is unknown.
        """
        wanted = set(self._known(listed("nodes", nodes)))
        return type(self)(*arc_reversal.move_to_roots(self._parts, wanted))

    def sample(
        self,
        size: int,
        evidence: Mapping[Any, Any] | None = None,
        *,
        method: str = "auto",
        chains: int = 16,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Samples:
        """Draws of all nodes.

        Args:
            size: The number of draws.
            evidence: A mapping from observed nodes to their states.
            method: "exact" or "rejection" for independent draws, "gibbs" for thinned sweeps, or
                "auto" for the quickest of them that proves reliable.
            chains: The chains of "gibbs", at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            `Samples` of state indices, with the axes (sample, node).

        Raises:
            ValueError: If the evidence is unknown or impossible, or too unlikely for "rejection".

        Warns:
            ConvergenceWarning: If the draws should not be trusted.
        """
        checks.choice("method", method, ("auto", "exact", "rejection", "gibbs"))
        size, chains = checks.count("size", size, 0), checks.count("chains", chains, 2)
        resources, graph = Resources(draw_key(rng), threads, progress), self._graph
        observed = self._names.evidence(evidence)
        if not size or (not observed and method in ("auto", "rejection")):
            draws = ancestral_samples(graph, self._below, self._order, size, resources.key, threads)
            return named(draws, dict(self.states), "ancestral", size)
        network = ImportanceSampler(graph, self._below, self._order, observed)
        question = Question(network.graph, draws=checked_size(size, graph.sizes))
        findings = network_findings(network, question, method, sweeps_for(size), chains, resources)
        draws = with_evidence(findings, network.fixed, graph.sizes)
        return named(draws, dict(self.states), findings.method, min(size, findings.ess))

    def query(
        self,
        evidence: Mapping[Any, Any] | None = None,
        *,
        method: str = "auto",
        samples: int = 100_000,
        sampled: Iterable[Any] | None = None,
        chains: int = 16,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Answer:
        """The marginal probabilities of all nodes.

        Args:
            evidence: A mapping from observed nodes to their states.
            method: "exact", "rejection", "weighting", "rao-blackwell", "gibbs", or "auto" for the
                quickest of them that proves reliable.
            samples: The draws, or the Gibbs sweeps over all chains.
            sampled: The nodes that "rao-blackwell" draws, with all their unobserved parents. By
                default the fewest that leave a cheap rest.
            chains: The chains of "gibbs", at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            An `Answer`.

        Raises:
            ValueError: If the evidence is unknown or impossible, or the network too large for
                "exact".

        Warns:
            ConvergenceWarning: If the answer should not be trusted.
        """
        checks.choice("method", method, NETWORK_ADVICE)
        samples, chains = checks.count("samples", samples), checks.count("chains", chains, 2)
        resources = Resources(draw_key(rng), threads, progress)
        observed = self._names.evidence(evidence)
        sampler = ImportanceSampler(self._graph, self._below, self._order, observed)
        drawn = None if sampled is None else self._upward_closed(sampled, method, sampler.fixed)
        question = Question(sampler.graph)
        findings = network_findings(sampler, question, method, samples, chains, resources, drawn)
        return Answer(self._names, self._graph.sizes, sampler.fixed, findings)

    def joint(
        self,
        nodes: Iterable[Any],
        evidence: Mapping[Any, Any] | None = None,
        *,
        method: str = "auto",
        samples: int = 100_000,
        chains: int = 16,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Joint:
        """The joint law of some nodes.

        Args:
            nodes: Their names.
            evidence: A mapping from observed nodes to their states.
            method: "exact", "weighting", "gibbs" or "auto".
            samples: The draws, or the Gibbs sweeps over all chains.
            chains: The chains of "gibbs", at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            A `Joint`.

        Raises:
            ValueError: As for `query`.
        """
        checks.choice("method", method, ("auto", "exact", "weighting", "gibbs"))
        samples, chains = checks.count("samples", samples), checks.count("chains", chains, 2)
        resources = Resources(draw_key(rng), threads, progress)
        nodes, observed = checked_nodes(self._names, nodes), self._names.evidence(evidence)
        net = self._above([*nodes, *(self._names.nodes[index] for index in observed)])
        network = ImportanceSampler(
            net._graph, net._below, net._order, net._names.evidence(evidence)
        )
        question = Question(network.graph, joint=free_variables(net._names, nodes, network.fixed))
        findings = network_findings(network, question, method, samples, chains, resources)
        return Joint(net._names, nodes, network.fixed, findings)

    def _above(self, nodes: Iterable[Any]) -> Self:
        """The network of these nodes and their ancestors, whose law no other node changes."""
        waiting, parents = self._known(nodes), self._parts.parents
        kept = set(waiting)
        while waiting:
            fresh = [parent for parent in parents[waiting.pop()] if parent not in kept]
            kept.update(fresh)
            waiting += fresh
        if len(kept) == len(parents):
            return self
        net = type(self).__new__(type(self))
        states = {node: names for node, names in self.states.items() if node in kept}
        tables = {node: self._parts.tables[node] for node in states}
        net._parts = Parts(states, {node: parents[node] for node in states}, tables)
        return net

    def _known(self, nodes: Iterable[Any]) -> list[Any]:
        return [self._names.nodes[self._names.index(node)] for node in nodes]

    def _upward_closed(self, sampled: Iterable[Any], method: str, fixed: Integers) -> list[int]:
        if method != "rao-blackwell":
            raise ValueError(f"sampled applies only to method='rao-blackwell', not {method!r}")
        index, nodes = self._names.index, dict.fromkeys(self._known(listed("sampled", sampled)))
        for node in nodes:
            for parent in self.parents[node] if fixed[index(node)] < 0 else ():
                if parent not in nodes and fixed[index(parent)] < 0:
                    raise ValueError(
                        f"sampled holds {node!r}, so it must hold its parent {parent!r}"
                    )
        return [index(node) for node in nodes]

    @cached_property
    def _names(self) -> Labels:
        return Labels(self._parts.states)

    @cached_property
    def _graph(self) -> FactorGraph:
        states, parents, tables = self._parts
        return FactorGraph.from_tables(
            [len(names) for names in states.values()],
            [[self._names.index(name) for name in (*parents[node], node)] for node in states],
            [logarithm(tables[node]) for node in states],
        )

    @cached_property
    def _below(self) -> Floats:
        return cumulated(self._graph)

    @cached_property
    def _order(self) -> Integers:
        return np.array([self._names.index(node) for node in topological_order(self.parents)])

    def __eq__(self, other: object) -> bool:
        """Whether states, parents and tables are the same, whatever the order of the nodes."""
        if not isinstance(other, BayesNet):
            return NotImplemented
        return self._parts[:2] == other._parts[:2] and all(
            np.array_equal(table, other.tables[node]) for node, table in self.tables.items()
        )

    def __hash__(self) -> int:
        return hash(frozenset(self._parts.states))

    def __repr__(self) -> str:
        return f"BayesNet({len(self.states)} nodes, {sum(map(len, self.parents.values()))} arcs)"
