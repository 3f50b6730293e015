"""The methods of `MRF` that answer a question, and choose how."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fastmc._runtime import checks
from fastmc._runtime.core import draw_key
from fastmc._runtime.types import Seed
from fastmc.diagnostics import Estimate
from fastmc.discrete._factors.answer import Answer, Question, warn_of
from fastmc.discrete._factors.elimination import demanded_plan, solve
from fastmc.discrete._factors.joint import Joint, checked_nodes, free_variables
from fastmc.discrete._factors.results import Samples, named
from fastmc.discrete._fields.field import Field, checked_beta
from fastmc.discrete._queries.answers import (
    FIELD_METHODS,
    checked_size,
    field_findings,
    sweeps_for,
    with_evidence,
)
from fastmc.discrete._queries.choice import affordable_plan, is_quicker
from fastmc.discrete._sweeps import annealing
from fastmc.discrete._sweeps.chain_set import Resources


class FieldQueries(Field):
    def query(
        self,
        evidence: Mapping[Any, int] | None = None,
        *,
        method: str = "auto",
        samples: int = 100_000,
        beta: float = 1.0,
        chains: int = 16,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Answer:
        """The marginal probabilities of all variables.

        Args:
            evidence: A mapping from observed variables, by number or lattice position, to their
                states.
            method: "exact", "gibbs", "tempering", or "auto" to choose among them.
            samples: The sweeps, over all chains.
            beta: The inverse temperature.
            chains: The number of chains, at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            An `Answer`.

        Raises:
            ValueError: If the evidence is unknown or impossible, or the model too large for
                "exact".

        Warns:
            ConvergenceWarning: If the answer should not be trusted.
        """
        checks.choice("method", method, FIELD_METHODS)
        samples, chains = checks.count("samples", samples), checks.count("chains", chains, 2)
        beta, resources = checked_beta(beta), Resources(draw_key(rng), threads, progress)
        graph, fixed = self._graph.condition(self._names.evidence(evidence))
        findings = field_findings(Question(graph, beta), method, samples, chains, resources)
        return Answer(self._names, self.sizes, fixed, findings)

    def joint(
        self,
        nodes: Iterable[Any],
        evidence: Mapping[Any, int] | None = None,
        *,
        method: str = "auto",
        samples: int = 100_000,
        beta: float = 1.0,
        chains: int = 16,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Joint:
        """The joint law of some variables.

        Args:
            nodes: The variables, by number or lattice position.
            evidence: As for `query`.
            method: As for `query`.
            samples: The sweeps, over all chains.
            beta: The inverse temperature.
            chains: The number of chains, at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            A `Joint`.

        Raises:
            ValueError: As for `query`.
        """
        checks.choice("method", method, FIELD_METHODS)
        samples, chains = checks.count("samples", samples), checks.count("chains", chains, 2)
        beta, resources = checked_beta(beta), Resources(draw_key(rng), threads, progress)
        nodes = checked_nodes(self._names, nodes)
        graph, fixed = self._graph.condition(self._names.evidence(evidence))
        question = Question(graph, beta, joint=free_variables(self._names, nodes, fixed))
        findings = field_findings(question, method, samples, chains, resources)
        return Joint(self._names, nodes, fixed, findings)

    def sample(
        self,
        size: int,
        evidence: Mapping[Any, int] | None = None,
        *,
        method: str = "auto",
        beta: float = 1.0,
        chains: int = 16,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Samples:
        """Draws of all variables.

        Args:
            size: The number of draws.
            evidence: As for `query`.
            method: As for `query`. The draws are independent after "exact". Sweeps are thinned
                until they are nearly so.
            beta: The inverse temperature.
            chains: The number of chains, at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            `Samples` of the shape `(size, *shape)`.

        Raises:
            ValueError: As for `query`.
        """
        checks.choice("method", method, FIELD_METHODS)
        size, chains = checked_size(size, self.sizes), checks.count("chains", chains, 2)
        beta, resources = checked_beta(beta), Resources(draw_key(rng), threads, progress)
        graph, fixed = self._graph.condition(self._names.evidence(evidence))
        question = Question(graph, beta, draws=size)
        findings = field_findings(question, method, sweeps_for(size), chains, resources)
        draws = self._values(with_evidence(findings, fixed, self.sizes))
        return named(draws, None, findings.method, min(size, findings.ess))

    def log_partition(
        self,
        evidence: Mapping[Any, int] | None = None,
        *,
        method: str = "auto",
        beta: float = 1.0,
        sweeps: int | None = None,
        chains: int = 64,
        threads: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Estimate:
        """The log of the sum of exp(-beta E) over all states that agree with the evidence.

        Args:
            evidence: As for `query`.
            method: "exact", "ais" (annealed importance sampling), or "auto" to choose.
            beta: The inverse temperature.
            sweeps: Those of each chain of "ais". By default from 1000 on a large model to 30,000 on
                a small one.
            chains: The number of chains, at least 2.
            threads: The most threads to use.
            rng: A seed or a NumPy generator.
            progress: Whether to show a progress bar.

        Returns:
            An `Estimate`, whose error is 0 if it is exact. Impossible evidence gives -inf.

        Raises:
            ValueError: If the model is too large for "exact".

        Warns:
            ConvergenceWarning: If the weights of "ais" collapse.
        """
        checks.choice("method", method, ("auto", "exact", "ais"))
        sweeps = None if sweeps is None else checks.count("sweeps", sweeps)
        _, chains = self._check_run(sweeps or annealing.MOST_DEFAULT_SWEEPS, chains, 2)
        beta, resources = checked_beta(beta), Resources(draw_key(rng), threads, progress)
        graph, _ = self._graph.condition(self._names.evidence(evidence))
        question = Question(graph, beta, joint=np.empty(0, np.int64))
        if method == "exact" or not len(graph.sizes):
            return Estimate(solve(demanded_plan(question), question).log_total, 0.0)
        time = annealing.nanoseconds(graph, sweeps, chains)
        exact = affordable_plan(question, time) if method == "auto" else None
        if exact is None or not is_quicker(exact, time):
            value, stderr, problem = annealing.annealed_log_partition(
                graph, beta, sweeps, chains, resources
            )
            if exact is None or problem is None:
                warn_of(problem, "use more sweeps and chains")
                return Estimate(value, stderr)
        return Estimate(solve(exact, question).log_total, 0.0)
