"""Spin updates on one thread, against numba, dwave-samplers and peapods."""

import os
import time
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from reference import data_path

import fastmc as fm

os.environ.setdefault("RAYON_NUM_THREADS", "1")
SIDE, BETA = 256, 0.44


def numba_checkerboard():
    numba = pytest.importorskip("numba")

    @numba.njit(fastmath=True)
    def run(side, beta, sweeps, seed):
        np.random.seed(seed)  # noqa: NPY002 - numba's own generator, its fastest
        chances = 1 / (1 + np.exp(-2 * beta * np.arange(-4.0, 5.0)))
        spins = (2 * (np.random.random((side, side)) < 0.5) - 1).astype(np.int8)  # noqa: NPY002
        for colour in range(2 * sweeps):
            for i in range(side):
                above, row, below = spins[i - 1], spins[i], spins[(i + 1) % side]
                for j in range((i + colour) & 1, side, 2):
                    total = above[j] + below[j] + row[j - 1] + row[j + 1 - side]
                    row[j] = 2 * (np.random.random() < chances[total + 4]) - 1  # noqa: NPY002
        return spins

    return run


def dwave_sampler(couplings, betas, reads):
    """Returns its states and the seconds that it spent on sweeps, without its set-up."""
    dimod, samplers = pytest.importorskip("dimod"), pytest.importorskip("dwave.samplers")
    upper = scipy.sparse.triu(couplings).tocoo()
    quadratic = (upper.row, upper.col, -upper.data)
    model = dimod.BQM.from_numpy_vectors(np.zeros(upper.shape[0]), quadratic, 0, "SPIN")

    def run(seed):
        found = samplers.SimulatedAnnealingSampler().sample(
            model, num_reads=reads, beta_schedule_type="custom", beta_schedule=betas, seed=seed
        )
        return found.record.sample, found.info["timing"]["sampling_ns"] * 1e-9

    return run


def timed(function):
    """Adds the share of a call's time that its result says was spent on sweeps."""

    def run(seed):
        start = time.perf_counter()
        states, seconds = function(seed)
        return states, seconds / (time.perf_counter() - start)

    return run


def add_lines(report, label, timing, goals):
    for name, seconds in timing.peers.items():
        detail = f"{timing.ours * 1e9:.2f} ns against {seconds * 1e9:.2f} ns a spin"
        report(f"{label} / {name}", seconds / timing.ours, goals[name], detail)


def test_lattice(race, report):
    peapods, checkerboard = pytest.importorskip("peapods"), numba_checkerboard()
    ring = scipy.sparse.diags_array(
        [1.0] * 4, offsets=[1, -1, SIDE - 1, 1 - SIDE], shape=(SIDE,) * 2
    )
    dwave = timed(dwave_sampler(scipy.sparse.kronsum(ring, ring), np.full(60, BETA), 1))
    field = fm.MRF.lattice((SIDE, SIDE))
    pods = peapods.Ising((SIDE, SIDE), temperatures=np.array([1 / BETA]))

    def energy(states):
        return field.energy(states.reshape(SIDE, SIDE)) / SIDE**2

    def ours(seed):
        out = field.gibbs(2000, beta=BETA, chains=1, threads=1, rng=seed)
        return lambda: energy(out.states), 2000

    def with_numba(seed):
        states = checkerboard(SIDE, BETA, 100, seed)
        return lambda: energy(states), 100

    def with_dwave(seed):
        states, share = dwave(seed)
        return lambda: energy(states), 60 / share

    def with_peapods(seed):
        pods.sample(60, warmup_ratio=0.0)
        return lambda: -abs(pods.energies_avg[0]), 60

    def updates(result):
        assert -1.5 < result[0]() < -1.2
        return result[1] * SIDE**2

    peers = {"numba": with_numba, "dwave-samplers": with_dwave, "peapods": with_peapods}
    goals = {"numba": 8, "dwave-samplers": 35, "peapods": 35}
    add_lines(report, "Ising 256 x 256", race(ours, peers, updates), goals)


@pytest.mark.parametrize("annealed", [False, True])
def test_g22(race, report, annealed):
    edges = np.loadtxt(data_path("maxcut", "G22.txt"), skiprows=1, dtype=int)
    upper = scipy.sparse.coo_array((-1.0 * edges[:, 2], (edges[:, :2] - 1).T), (2000, 2000))
    field, sweeps = fm.MRF.ising(upper + upper.T), 400
    betas = np.geomspace(0.2, 3, sweeps) if annealed else np.full(sweeps, BETA)

    def ours(seed):
        if annealed:
            return field.anneal(schedule=betas, chains=16, threads=1, rng=seed).states, 1
        return field.gibbs(sweeps, beta=BETA, chains=16, threads=1, rng=seed).states, 1

    def updates(result):
        cuts = (len(edges) - field.energy(result[0])) / 2
        assert cuts.mean() > (13_200 if annealed else 12_700)
        return 16 * sweeps * 2000 / result[1]

    peers = {"dwave-samplers": timed(dwave_sampler(upper, betas, 16))}
    timing = race(ours, peers, updates, rounds=21)
    label = f"G22, 16 replicas, {'annealed' if annealed else 'fixed beta'}"
    add_lines(report, label, timing, {"dwave-samplers": 4})


def test_large_lattice(race, report):
    def sweeps_on(side, sweeps):
        def run(seed):
            field = fm.MRF.lattice((side, side))
            return field.gibbs(sweeps, beta=BETA, chains=1, threads=1, rng=seed)

        return run

    def updates(out):
        assert -1.5 < out.energy[0, -1] / out.states.size < -1.2
        return out.states.size * out.energy.size

    timing = race(sweeps_on(4096, 40), {"small": sweeps_on(SIDE, 4000)}, updates)
    small = timing.peers["small"]
    detail = f"{timing.ours * 1e9:.2f} ns against {small * 1e9:.2f} ns a spin"
    report("Ising 4096 x 4096 / 256 x 256", small / timing.ours, 0.5, detail)
    tracemalloc.start()
    sweeps_on(4096, 2)(1)
    peak = tracemalloc.get_traced_memory()[1] / 4096**2
    tracemalloc.stop()
    report("Ising 4096 x 4096, memory / 4 bytes a spin", 4 / peak, 1, f"{peak:.2f} bytes a spin")
