"""The time of method="auto" against the quickest method that is right, and many-state sweeps.

A method is right if it gives no warning and every probability is within TOLERANCE. Methods that
would take many seconds are left out of a case, since elimination or another is far quicker there.
"""

import functools
import time
import warnings

import numpy as np
import pytest
from reference import data_path

import fastmc as fm

TOLERANCE = 0.02
GOAL = 0.334
ROUNDS, LONG = 3, 0.3  # a call of more seconds than LONG is timed once


def timed(query):
    seconds = []
    while len(seconds) < ROUNDS and sum(seconds) < LONG:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fm.ConvergenceWarning)
            start = time.perf_counter()
            answer = query(rng=1, progress=False)
            seconds.append(time.perf_counter() - start)
    return min(seconds), answer, bool(caught)


def compare(report, label, model, evidence, methods, truth=None):
    """Without a `truth`, the first of the methods gives it."""
    right = {}
    for method in [*methods, "auto"]:
        seconds, answer, warned = timed(functools.partial(model.query, evidence, method=method))
        truth = answer.to_numpy() if truth is None else truth
        error = np.abs(answer.to_numpy() - truth).max()
        if method != "auto" and not warned and error < TOLERANCE:
            right[method] = seconds
    assert not warned
    best = min(right, key=right.get)
    detail = f"{answer.method} {seconds:.3g} s, error {error:.3f}; {best} {right[best]:.3g} s"
    report(f"{label}, best method / auto", right[best] / seconds, GOAL, detail)
    return seconds, error


def some_leaves(net, share):
    state, inner = net.sample(1, rng=1)[0], {p for each in net.parents.values() for p in each}
    leaves = [at for at, node in enumerate(net.nodes) if node not in inner]
    seen = np.random.default_rng(0).permutation(leaves)[: int(share * len(leaves))]
    return {net.nodes[at]: net.states[net.nodes[at]][state[at]] for at in seen}


def hidden_network(parents, states):
    """Random tables on these arcs, with a noisy leaf below each node."""
    rng, parents = np.random.default_rng(0), dict(parents)
    parents.update({("seen", node): [node] for node in parents})
    tables = {
        node: rng.dirichlet([2] * states, (states,) * len(above)) for node, above in parents.items()
    }
    return fm.BayesNet(dict.fromkeys(parents, states), parents, tables)


def grid_arcs(side):
    return {
        (i, j): [place for place in ((i - 1, j), (i, j - 1)) if min(place) >= 0]
        for i in range(side)
        for j in range(side)
    }


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 1])
@pytest.mark.parametrize(
    "name", ["asia.bif", "child.bif", "alarm.bif", "insurance.bif", "hepar2.bif", "link.bif.gz"]
)
def test_bnlearn(report, name, share):
    net = fm.BayesNet.read(data_path("bayesnets", "bnlearn", name))
    label = f"{name.split('.')[0]}, {share:.0%} of leaves"
    compare(report, label, net, some_leaves(net, share), ["exact", "weighting"])


@pytest.mark.parametrize("share", [0.05, 1])
@pytest.mark.parametrize(
    ("label", "arcs", "states", "methods"),
    [
        ("chain of 12,000", {n: [n - 1] * (n > 0) for n in range(12_000)}, 2, []),
        ("tree of 2000", {n: [(n - 1) // 3] * (n > 0) for n in range(2000)}, 4, ["weighting"]),
        ("network 12 x 12", grid_arcs(12), 2, ["weighting", "gibbs"]),
        ("network 17 x 17", grid_arcs(17), 2, ["weighting", "gibbs"]),
    ],
    ids=["chain", "tree", "small-grid", "large-grid"],
)
def test_made_up_networks(report, label, arcs, states, methods, share):
    net = hidden_network(arcs, states)
    compare(report, f"{label}, {share:.0%} seen", net, some_leaves(net, share), ["exact", *methods])


@pytest.mark.parametrize(("side", "coupling"), [(12, 0.3), (15, 0.3), (18, 0.3), (18, 0.8)])
def test_lattices(report, side, coupling):
    field = fm.MRF.lattice((side, side), coupling, 0.02, periodic=False)
    label = f"Ising {side} x {side}, coupling {coupling}"
    compare(report, label, field, {0: 1}, ["exact", "gibbs", "tempering"])


@pytest.mark.parametrize(
    ("name", "methods"),
    [
        ("CSP_12", ["exact", "gibbs"]),
        ("Grids_12", ["exact", "gibbs"]),
        ("Promedus_24", ["exact"]),
        ("Segmentation_11", ["exact", "gibbs", "tempering"]),
        ("ObjectDetection_13", ["gibbs"]),
    ],
)
def test_competition_models(report, name, methods):
    path = data_path("uai", f"{name}.uai")
    field, evidence = fm.MRF.read(path), fm.MRF.read_evidence(f"{path}.evid")
    numbers = iter(data_path("uai", f"{name}.uai.MAR").read_text().split()[2:])
    truth = np.zeros((len(field.sizes), field.sizes.max()))
    for row, size in zip(truth, map(int, numbers), strict=True):
        row[:size] = [float(next(numbers)) for _ in range(size)]
    seconds, error = compare(report, name, field, evidence, methods, truth)
    if name == "ObjectDetection_13":
        assert error < TOLERANCE
        report(f"{name}, 10 s / default query", 10 / seconds, 1, f"{seconds:.2f} s")
