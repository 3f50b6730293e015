"""Small discrete models, and their exact answers by listing every state."""

import itertools

import numpy as np
from reference import assert_close
from scipy.special import logsumexp

import fastmc as fm


class Enumerated:
    """`energy` maps an array (state, variable) of values to their energies."""

    def __init__(self, values, energy, beta=1.0, evidence=None):
        self.values = [list(each) for each in values]
        states = np.array(list(itertools.product(*self.values)))
        for variable, value in (evidence or {}).items():
            states = states[states[:, variable] == value]
        energies = energy(states)
        self.states, self.energies = states[energies < np.inf], energies[energies < np.inf]
        self.log_total = logsumexp(-beta * self.energies) if len(self.states) else -np.inf
        self.law = np.exp(-beta * self.energies - self.log_total)
        self.mean_energy = self.law @ self.energies
        self.marginals = np.zeros((len(values), max(map(len, self.values))))
        for variable, each in enumerate(self.values):
            for index, value in enumerate(each):
                self.marginals[variable, index] = self.law @ (self.states[:, variable] == value)

    def check_answer(self, answer):
        assert_close(answer.to_numpy(), self.marginals, answer.stderr.to_numpy() + 1e-12)

    def check_sweeps(self, out):
        """Needs many chains, since their scatter gives the errors."""
        means = out.energy.mean(1)
        assert_close(means.mean(), self.mean_energy, means.std(ddof=1) / len(means) ** 0.5 + 1e-9)
        stderr = out.stderr + 1 / out.energy.size
        assert_close(out.marginals.ravel(), self.marginals.ravel(), stderr.ravel())


def enumerate_factors(sizes, factors, beta=1.0, evidence=None):
    def energy(states):
        with np.errstate(divide="ignore"):
            terms = [np.log(table[tuple(states[:, list(scope)].T)]) for scope, table in factors]
        return -sum(terms, np.zeros(len(states)))

    return Enumerated([range(size) for size in sizes], energy, beta, evidence)


def random_factors(seed, zeros=0.0, variables=7):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([1, 2, 2, 3, 4, 5], variables)
    factors = []
    for width in rng.choice([0, 1, 2, 2, 3], variables + 2):
        scope = rng.choice(variables, width, replace=False)
        table = np.array(rng.uniform(0.2, 2, sizes[scope]) * (rng.random(sizes[scope]) >= zeros))
        table.flat[0] = 1
        factors.append((scope, table))
    return sizes, factors


def random_network(seed, nodes=7, zeros=0.0):
    """Nodes are numbers, and not in topological order."""
    rng = np.random.default_rng(seed)
    sizes, order = rng.choice([1, 2, 2, 3, 3, 9], nodes), rng.permutation(nodes)
    parents, tables = {}, {}
    for place, node in enumerate(order.tolist()):
        parents[node] = rng.permutation(order[:place])[: rng.integers(1, 4)].tolist()
        shape = sizes[[*parents[node], node]]
        table = rng.uniform(0.1, 1, shape) * (rng.random(shape) >= zeros)
        table[..., shape[-1] // 2] += 0.2
        tables[node] = table / table.sum(-1, keepdims=True)
    return fm.BayesNet(dict(enumerate(sizes)), parents, tables)


def enumerate_network(net, evidence=None):
    factors = [((*net.parents[node], node), net.tables[node]) for node in net.nodes]
    return enumerate_factors([len(net.states[node]) for node in net.nodes], factors, 1, evidence)
