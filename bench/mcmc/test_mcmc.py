import functools
import multiprocessing
import statistics

import numpy as np
import nuts_peers
import pytest
import recurrences
from fresh import in_new_process
from workloads import WORKLOADS

import fastmc as fm

pytestmark = pytest.mark.filterwarnings("ignore")


def effective_draws(expected):
    """Checks the means against a long run of ours, and gives ArviZ's least bulk ESS."""
    import arviz

    def work(result):
        draws = result()
        ess = arviz.ess(arviz.from_dict({"posterior": {"x": draws}}))["x"].values
        assert np.all(np.abs(draws.mean((0, 1)) - expected) < 6 * draws.std((0, 1)) / ess**0.5)
        return ess.min()

    return work


def compare_nuts(race, report, name, log_prob, size, peers, goal, draws=nuts_peers.DRAWS):
    def ours(seed):
        run = fm.sample(log_prob, np.zeros(size), draws=draws, warmup=nuts_peers.WARMUP, rng=seed)
        return lambda: run.draws

    expected = fm.sample(log_prob, np.zeros(size), draws=20_000, rng=0).draws.mean((0, 1))
    timing = race(ours, peers, effective_draws(expected), rounds=9)
    rates = ", ".join(f"{peer} {1e-3 / cost:.1f}k" for peer, cost in timing.peers.items())
    ratio = min(timing.peers.values()) / timing.ours
    report(f"NUTS ESS/s, {name}: best peer", ratio, goal, f"{1e-3 / timing.ours:.1f}k; {rates}")


@pytest.mark.parametrize(("name", "goal"), [("eight_schools", 2), ("normal", 2), ("logistic", 1.3)])
def test_nuts(race, report, tmp_path, name, goal):
    import jax.numpy as jnp

    model, size, data = WORKLOADS[name]
    library = nuts_peers.build_library(tmp_path)
    peers = {
        "BlackJAX": nuts_peers.blackjax_nuts(model(jnp), size),
        "NumPyro": nuts_peers.numpyro_nuts(model(jnp), size),
        "nutpie": nuts_peers.nutpie_nuts(library, name, size, data, "diag"),
        "nutpie low-rank": nuts_peers.nutpie_nuts(library, name, size, data, "low_rank"),
        "walnutpie": nuts_peers.walnutpie_nuts(library, name, size, data),
    }
    compare_nuts(race, report, name, model(np), size, peers, goal)


@pytest.mark.parametrize("draws", [1000, 10_000])
@pytest.mark.parametrize("name", recurrences.MODELS)
def test_nuts_on_a_recurrence(race, report, name, draws):
    log_prob, scan = recurrences.as_loop(name), recurrences.as_scan(name)
    peers = {
        "BlackJAX": nuts_peers.blackjax_nuts(scan, 3, draws=draws),
        "BlackJAX dense": nuts_peers.blackjax_nuts(scan, 3, dense=True, draws=draws),
    }
    compare_nuts(race, report, f"{name}, {draws} draws", log_prob, 3, peers, 1.5, draws)


FIRST_CALL = """
import time
from workloads import WORKLOADS
model, size, _ = WORKLOADS[{name!r}]
{imports}
start = time.perf_counter()
{call}
print(time.perf_counter() - start)
"""


@pytest.mark.parametrize(
    ("name", "goal"), [("eight_schools", 100), ("normal", 100), ("logistic", 15)]
)
def test_first_call(report, name, goal):
    ours = FIRST_CALL.format(
        name=name,
        imports="import numpy as np, fastmc as fm, warnings; warnings.simplefilter('ignore')",
        call="fm.sample(model(np), np.zeros(size), rng=1)",
    )
    peer = FIRST_CALL.format(
        name=name,
        imports="import blackjax, jax.numpy as jnp, nuts_peers",
        call="nuts_peers.blackjax_nuts(model(jnp), size)(1)",
    )
    rounds = [(in_new_process(ours), in_new_process(peer)) for _ in range(5)]
    mine, theirs = map(statistics.median, zip(*rounds, strict=True))
    report(f"first call, {name}: BlackJAX", theirs / mine, goal, f"{mine:.3f} s; {theirs:.1f} s")


@pytest.mark.parametrize("proposal", ["given", "adapted"])
def test_random_walk(race, report, proposal):
    """The peers are always given the best scale."""
    import blackjax
    import jax
    import numba

    size, steps, scale = 10, 100_000, 2.38 / 10**0.5

    @numba.njit(fastmath=True)
    def by_hand(rng):
        draws, proposal = np.empty((4, steps, size)), np.empty(size)
        for chain in range(4):
            x, value = np.zeros(size), 0.0
            for step in range(steps):
                proposed = 0.0
                for i in range(size):
                    proposal[i] = x[i] + scale * rng.standard_normal()
                    proposed -= 0.5 * proposal[i] ** 2
                if proposed - value + rng.standard_exponential() > 0:
                    x, proposal, value = proposal, x, proposed
                for i in range(size):
                    draws[chain, step, i] = x[i]
        return draws

    walk = blackjax.normal_random_walk(lambda x: -0.5 * x @ x, scale * np.ones(size))

    def advance(state, key):
        state, _ = walk.step(key, state)
        return state, state.position

    def chain(key):
        return jax.lax.scan(advance, walk.init(np.zeros(size)), jax.random.split(key, steps))[1]

    compiled = jax.jit(jax.vmap(chain))
    peers = {
        "numba": lambda seed: by_hand(np.random.Generator(np.random.SFC64(seed))),
        "BlackJAX": lambda seed: compiled(
            jax.random.split(jax.random.key(seed), 4)
        ).block_until_ready(),
    }

    def ours(seed):
        kernel = fm.RandomWalk(scale if proposal == "given" else None)
        options = {"kernel": kernel, "draws": steps, "rng": seed}
        return fm.sample(lambda x: -0.5 * x @ x, np.zeros(size), **options).draws

    def checked_steps(draws):
        assert np.allclose(np.asarray(draws).var((0, 1)), 1, atol=0.1)
        return 4 * steps

    timing = race(ours, peers, checked_steps, rounds=21)
    for peer, goal in (("BlackJAX", 10), ("numba", 1.5)):
        detail = f"{timing.ours * 1e9:.0f} ns a step; {timing.peers[peer] * 1e9:.0f} ns"
        report(
            f"random walk, {proposal} scale: {peer}", timing.peers[peer] / timing.ours, goal, detail
        )


def sample_logistic(seed, threads=1, chains=4):
    model, size, _ = WORKLOADS["logistic"]
    fm.sample(model(np), np.zeros(size), draws=10_000, chains=chains, threads=threads, rng=seed)


def test_two_threads(race, report):
    """Two processes, which share nothing, show what the host's two cores can give."""
    half = functools.partial(sample_logistic, chains=2)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        peers = {"one": sample_logistic, "processes": lambda seed: pool.map(half, [seed] * 2, 1)}
        timing = race(functools.partial(sample_logistic, threads=2), peers, rounds=21)
    alone = timing.peers["one"]
    detail = f"{timing.ours:.2f} s; two processes {alone / timing.peers['processes']:.2f}x"
    report("2 threads against 1, logistic", alone / timing.ours, 1.8, detail)


PEAK_MEMORY = """
import numpy as np, fastmc as fm, warnings
warnings.simplefilter("ignore")
def kilobytes(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0])
kernel = fm.{kernel}()
before = kilobytes("VmRSS")
run = fm.sample(lambda x: -0.5 * np.sum(x**2), np.zeros({size}), kernel=kernel, draws={draws})
arrays = run.draws.nbytes + sum(values.nbytes for values in run.stats.values())
print((1.1 * arrays + 20e6) / (1024 * (kilobytes("VmHWM") - before)))
"""


@pytest.mark.parametrize(
    ("kernel", "size", "draws"),
    [("NUTS", 100, 1000), ("NUTS", 1000, 2000), ("RandomWalk", 10, 10**6)],
)
def test_peak_memory(report, kernel, size, draws):
    ratio = in_new_process(PEAK_MEMORY.format(kernel=kernel, size=size, draws=draws))
    report(f"memory allowance / peak, {kernel} {size}-d, {draws} draws", ratio, 1)
