"""Ising and Potts models."""

import json
import os
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from enumeration import Enumerated
from reference import assert_close, assert_mean, data_path

import fastmc as fm
from fastmc._runtime.core import AVAILABLE_SIMD


def lattice_energy(states, shape, coupling, field, periodic, potts):
    grid = states.reshape(-1, *shape)
    total = np.zeros(grid.shape)
    for axis, wraps in enumerate(np.broadcast_to(periodic, len(shape))):
        following = np.roll(grid, -1, axis + 1)
        bonds = (grid == following if potts else grid * following) * 1.0
        if not wraps or shape[axis] == 1:
            np.moveaxis(bonds, axis + 1, 0)[-1] = 0
        total -= bonds * (coupling[axis] if np.ndim(coupling) else coupling)
    total -= (field * (grid[..., None] == np.arange(potts))).sum(-1) if potts else field * grid
    return total.reshape(len(grid), -1).sum(1)


def ising_energy(J, h):
    return lambda spins: -((spins @ np.triu(J, 1)) * spins).sum(1) - spins @ h


def random_ising(seed, size=10):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(0, 0.5, (size, size)) * (rng.random((size, size)) < 0.6), 1)
    return upper + upper.T, rng.normal(0, 0.3, size)


@pytest.mark.parametrize("per_site", [False, True])
@pytest.mark.parametrize(
    ("shape", "periodic", "coupling", "potts"),
    [
        ((4, 4), True, 0.3, None),
        ((3, 3), True, -0.5, None),
        ((3, 4), False, 0.5, None),
        ((2, 5), (False, True), 0.3, None),
        ((7,), True, 0.6, None),
        ((5, 1), True, 0.6, None),
        ((2, 3, 2), True, 0.2, None),
        ((3, 2), True, [0.5, -0.2], None),
        ((3, 3), False, np.linspace(-1, 1, 18).reshape(2, 3, 3), None),
        ((3, 3), True, 0.7, 3),
        ((2, 2), False, -1.0, 5),
        ((2, 2, 2), False, 0.5, 2),
    ],
)
def test_small_lattices(shape, periodic, coupling, potts, per_site):
    field_shape = shape * per_site + ((potts,) if potts else ())
    field = np.random.default_rng(1).normal(0, 0.3, field_shape)
    exact = Enumerated(
        [range(potts) if potts else (-1, 1)] * np.prod(shape),
        lambda states: lattice_energy(states, shape, coupling, field, periodic, potts),
        beta=0.8,
    )
    model = fm.MRF.lattice(shape, coupling, field, periodic=periodic, states=potts)
    samplers = [model.gibbs] + [model.swendsen_wang] * bool(np.min(coupling) > 0)
    for sampler in samplers:
        out = sampler(300, warmup=30, beta=0.8, chains=64, rng=1)
        exact.check_sweeps(out)
        np.testing.assert_allclose(out.energy[:, -1], model.energy(out.states), atol=1e-9)
    answer = model.query(beta=0.8)
    exact.check_answer(answer)
    assert answer.log_evidence == pytest.approx(exact.log_total)


@pytest.mark.parametrize("field", ["each its own", "uniform"])
@pytest.mark.parametrize(("least", "most"), [(-1, 1), (-3, 3), (-40, 40), (-1, 0), (-1, -1)])
def test_couplings_that_are_multiples_of_one_unit(least, most, field):
    """They are counted in bytes, unless a site's sum is too large for that."""
    rng, largest = np.random.default_rng(-least), -least
    upper = np.triu(rng.integers(least, most + 1, (10, 10)), 1)
    upper[0, 1] = -1
    J = (upper + upper.T) * 0.375
    h = np.full(10, 0.25) if field == "uniform" else rng.normal(0, 0.3, 10)
    model, exact = fm.MRF.ising(J, h), Enumerated([(-1, 1)] * 10, ising_energy(J, h), 1 / largest)
    out = model.gibbs(300, warmup=30, beta=1 / largest, chains=64, rng=1)
    exact.check_sweeps(out)
    np.testing.assert_allclose(out.energy[:, -1], model.energy(out.states), atol=1e-9)


@pytest.mark.parametrize("whole", [False, True])
def test_sweeps_without_a_tally_make_the_same_moves(whole):
    """Warm-up decides by a rough exponential, and sweeps with a tally by the exact one."""
    J, h = random_ising(1, 200)
    model = fm.MRF.ising(np.sign(J) if whole else J, h)
    options = {"beta": 0.05, "chains": 8, "rng": 2}
    tallied, rough = model.gibbs(1001, **options), model.gibbs(1, warmup=1000, **options)
    np.testing.assert_array_equal(tallied.states, rough.states)


@pytest.mark.parametrize("potts", [None, 4])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("shape", [(4099,), (5, 63), (6, 65), (3, 2049), (301, 257), (35, 33, 67)])
def test_energy_is_tracked_across_vectors_segments_and_slabs(shape, periodic, potts):
    """A site that saw a wrong or stale neighbour would leave the running energy wrong."""
    field = np.arange(potts) / 4 if potts else 0.25
    model = fm.MRF.lattice(shape, 0.5, field, periodic=periodic, states=potts)
    out = model.gibbs(3, chains=1, threads=2, rng=2)
    assert out.energy[0, -1] == lattice_energy(out.states, shape, 0.5, field, periodic, potts)[0]


@pytest.mark.parametrize("simd", AVAILABLE_SIMD[:-1])
def test_other_instruction_sets(simd):
    script = """if True:
        import numpy as np, fastmc as fm
        for states, coupling in ((None, 1), (None, [1.0]), (3, 2)):
            ring = fm.MRF.lattice(1001, coupling, states=states)
            out = ring.gibbs(20, warmup=50, beta=0.5, chains=40, rng=1)
            assert np.allclose(out.energy[:, -1], ring.energy(out.states))
            print(out.energy.mean() / 1001, out.energy.mean(1).std() / 1001 / 39**0.5)
        tables = {0: [0.2, 0.8], 1: [[0.1, 0.2, 0.7], [0.5, 0, 0.5]]}
        net = fm.BayesNet({0: 2, 1: 3}, {1: [0]}, tables)
        answer = net.query({1: 2}, method="weighting", rng=1)
        print(answer[0][0], answer.stderr[0][0])
    """
    environment = {**os.environ, "FASTMC_SIMD": simd}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    values, errors = np.loadtxt(printed.splitlines()).T
    assert_close(
        values, [-np.tanh(0.5), -np.tanh(0.5), -2 * np.e / (np.e + 2), 0.14 / 0.54], errors
    )


@pytest.mark.parametrize(("beta", "energy"), [(0.3, -0.70450), (0.6, -1.90909)])
def test_onsager(beta, energy):
    out = fm.MRF.lattice((64, 64)).gibbs(300, warmup=200, beta=beta, chains=48, init=1, rng=3)
    assert_mean(out.energy / 64**2, energy)
    if beta > 0.5:
        each = out.states.mean((1, 2))
        assert_close(each.mean(), 0.97361, each.std(ddof=1) / 48**0.5)


def test_clusters_beat_single_sites_at_the_critical_point():
    model, options = fm.MRF.lattice((24, 24)), {"warmup": 100, "beta": 0.4407, "rng": 4}
    single, clusters = model.gibbs(1500, **options), model.swendsen_wang(1500, **options)
    assert fm.diagnostics.ess(clusters.energy) > 2 * fm.diagnostics.ess(single.energy)


def test_probabilities_finer_than_sixteen_bits():
    chance = 2.0**-18
    model = fm.MRF.lattice((256, 256), 0.0, np.log(chance / (1 - chance)) / 2)
    out = model.gibbs(800, chains=1, rng=5)
    assert_close(out.marginals[..., 1].sum() * 800, 200, 200**0.5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize("options", [{}, {"scan": "random"}, {"blocks": [[0, 1, 2], [2, 5, 7, 9]]}])
def test_ising_graph(form, options):
    J, h = random_ising(6)
    model = fm.MRF.ising(form(J + np.eye(10)), h)
    out = model.gibbs(300, warmup=50, beta=0.7, chains=61, rng=6, **options)
    Enumerated([(-1, 1)] * 10, ising_energy(J, h), 0.7).check_sweeps(out)
    np.testing.assert_allclose(out.energy[:, -1], ising_energy(J, h)(out.states))


@pytest.mark.parametrize("method", ["exact", "gibbs", "tempering"])
def test_spins_as_evidence(method):
    (J, h), evidence = random_ising(7), {2: -1, 8: 1}
    answer = fm.MRF.ising(J, h).query(evidence, method=method, beta=0.7, chains=64, rng=7)
    Enumerated([(-1, 1)] * 10, ising_energy(J, h), 0.7, evidence).check_answer(answer)
    assert answer[2] == {-1: 1, 1: 0}


def test_potts_graph():
    J, h = np.abs(random_ising(8, 6)[0]), np.random.default_rng(8).normal(0, 0.5, (6, 3))

    def energy(x):
        agreeing = (x[:, :, None] == x[:, None, :]) * np.triu(J)
        return -agreeing.sum((1, 2)) - h[np.arange(6), x].sum(1)

    model = fm.MRF.potts(J, 3, h)
    for sampler in (model.gibbs, model.swendsen_wang):
        Enumerated([range(3)] * 6, energy).check_sweeps(sampler(300, warmup=30, chains=64, rng=8))


def test_restricted_boltzmann_machine():
    rng = np.random.default_rng(9)
    weights, bias = rng.normal(size=(5, 3)), rng.normal(size=8)
    exact = Enumerated([(0, 1)] * 8, lambda x: -((x[:, :5] @ weights) * x[:, 5:]).sum(1) - x @ bias)
    model = fm.MRF.rbm(weights, bias[:5], bias[5:])
    exact.check_sweeps(model.gibbs(500, warmup=30, chains=64, rng=9))
    value, stderr = model.log_partition(method="ais", sweeps=200, rng=9)
    assert_close(value, exact.log_total, stderr)


def test_one_spin_and_zero_sweeps():
    chance = 1 / (1 + np.exp(-0.6))
    model = fm.MRF.ising([[0]], [0.3])
    assert model.gibbs(1, rng=1).marginals[0, 1] == pytest.approx(chance)
    assert model.query(method="gibbs", rng=1)[0][1] == pytest.approx(chance)
    out = fm.MRF.lattice(1, field=0.3).gibbs(70_000, chains=1, rng=1)
    assert_close(out.marginals[0, 1], chance, 0.5 / 35_000**0.5)
    start = np.random.default_rng(1).choice([-1, 1], (3, 3, 5))
    for coupling in (1, [1, 2]):
        out = fm.MRF.lattice((3, 5), coupling).gibbs(0, chains=3, init=start)
        np.testing.assert_array_equal(out.states, start)
        np.testing.assert_allclose(out.marginals[..., 1], (start > 0).mean(0))
        assert out.energy.shape == (3, 0)


@pytest.mark.parametrize(
    "model",
    [
        fm.MRF.lattice((257, 300), 0.4),
        fm.MRF.lattice((170, 171), [0.3, 0.4], 0.1),
        fm.MRF.lattice((90, 91), [0.3, 0.4], states=3),
    ],
    ids=["checkerboard", "replicas", "factors"],
)
def test_threads_and_further_chains_change_nothing(model):
    alone, shared = (model.gibbs(4, chains=1, threads=threads, rng=10) for threads in (1, 3))
    many = model.gibbs(4, chains=3, threads=3, rng=10)
    for out in (shared, many):
        np.testing.assert_array_equal(out.states[0], alone.states[0])
        np.testing.assert_array_equal(out.energy[0], alone.energy[0])
    assert shared.energy[0, -1] == pytest.approx(model.energy(shared.states[0]))
    assert np.any(many.states[0] != many.states[1])


def test_a_lattice_takes_under_four_bytes_a_spin():
    tracemalloc.start()
    fm.MRF.lattice((2048, 2048)).gibbs(2, chains=1, rng=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 2048**2


def test_frozen_chains_warn_and_tempering_frees_them():
    model = fm.MRF.lattice((4, 4), 2.0, 0.02)
    with pytest.warns(fm.ConvergenceWarning, match="disagree.*tempering"):
        model.query(method="gibbs", rng=11)
    with pytest.warns(fm.ConvergenceWarning, match="disagree"):
        _ = model.gibbs(100, chains=40, rng=11).marginals
    answer = model.query(method="tempering", samples=20_000, chains=32, rng=11)
    assert_close(answer[1, 2][1], 1 / (1 + np.exp(-0.64)), answer.stderr[1, 2][1])


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_annealing_finds_the_ground_state_at_any_scale(scale):
    J, h = random_ising(12, 14)
    best = fm.MRF.ising(scale * J, scale * h).anneal(200, rng=12)
    exact = Enumerated([(-1, 1)] * 14, ising_energy(J, h))
    np.testing.assert_array_equal(best.state, exact.states[exact.energies.argmin()])
    assert best.energy == pytest.approx(scale * exact.energies.min())


def test_own_schedule():
    model = fm.MRF.lattice((6, 6), field=0.1)
    assert model.anneal(300, schedule=[0.1, 2], rng=1).energy == pytest.approx(-36 * 2.1)
    assert model.anneal(schedule=[0, 0], rng=1).energy > -50


@pytest.mark.parametrize("name", ["G1", "G22"])
def test_maximum_cut(name):
    known = json.loads(data_path("maxcut", "reference.json").read_text())["graphs"][name]
    edges = np.loadtxt(data_path("maxcut", f"{name}.txt"), skiprows=1, dtype=int)[:, :2] - 1
    upper = scipy.sparse.coo_array((-np.ones(len(edges)), edges.T), [known["n_vertices"]] * 2)
    state = fm.MRF.ising(upper + upper.T).anneal(rng=13).state
    assert np.sum(state[edges[:, 0]] != state[edges[:, 1]]) >= 0.997 * known["best_known_cut"]


def test_results_print_and_pickle():
    model = fm.MRF.lattice((3, 3), 0.1)
    out, answer = model.gibbs(100, rng=1), model.query()
    copies = pickle.loads(pickle.dumps((model, out, answer)))
    assert [repr(copy) for copy in copies] == [repr(model), repr(out), repr(answer)]
    np.testing.assert_array_equal(copies[1].marginals, out.marginals)
    assert repr(model) == "MRF(shape (3, 3), spins, 18 bonds)"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fm.MRF.ising([[0, 1], [0, 0]]), r"symmetric, but J\[0, 1\] is 1"),
        (lambda: fm.MRF.ising(np.ones((2, 3))), "square"),
        (lambda: fm.MRF.ising([[0, np.nan], [np.nan, 0]]), "finite"),
        (lambda: fm.MRF.ising(np.ones((2, 2)), [1, 2, 3]), "h must fit"),
        (lambda: fm.MRF.lattice((2, 2, 2, 2)), "1 to 3 axes"),
        (lambda: fm.MRF.lattice((0, 2)), "shape must be at least 1"),
        (lambda: fm.MRF.lattice((10**6, 10**6)), "number of sites"),
        (lambda: fm.MRF.lattice((3, 3), np.ones(3)), "coupling must"),
        (lambda: fm.MRF.lattice(3).gibbs(beta=-1), "beta"),
        (lambda: fm.MRF.lattice(3).gibbs(10**15), "memory"),
        (lambda: fm.MRF.lattice(3).gibbs(init=[0, 1, 1]), "-1 or 1"),
        (lambda: fm.MRF.lattice(3).gibbs(init=np.ones((2, 3))), "init must have the shape"),
        (lambda: fm.MRF.lattice(3).query({0: 0}), "no state 0"),
        (lambda: fm.MRF.lattice(3).query({-1: 1}), "no variable -1"),
        (lambda: fm.MRF.lattice(3, -1).swendsen_wang(), "negative couplings"),
        (lambda: fm.MRF.lattice(3).anneal(schedule=[1, -1]), "schedule"),
        (lambda: fm.MRF.ising(np.ones((40, 40))).query(method="exact"), "would cost more"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
