"""The headline workloads on this tree and on another built one, in turns.

    python bench/against_build.py OTHER_CHECKOUT [--cpu] [--rounds N] [NAME ...]

A ratio above 1 means that this tree is faster. NUTS is scored by its least bulk ESS. `--cpu` counts
the CPU time of one thread, which still means something on a busy machine.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = [ROOT / "bench", ROOT / "bench" / "support", ROOT / "tests"]


def workloads(threads):
    """For each name, a function of the seed. It returns a function that says what it was worth."""
    import line_fit
    import numpy as np
    import posteriors
    import recurrences
    import workloads

    import fastmc as fm
    from fastmc.compat import emcee

    def nuts(log_prob, init):
        def run(seed):
            draws = fm.sample(log_prob, init, threads=threads, rng=seed).draws
            return lambda: fm.diagnostics.ess(draws).min()

        return run

    def once(function):
        return lambda seed: (function(seed), lambda: 1)[1]

    def script(seed):
        sampler = emcee.EnsembleSampler(line_fit.WALKERS, 3, line_fit.log_prob, args=line_fit.DATA)
        sampler.run_mcmc(line_fit.START, 5000)

    volatility = fm.StateSpace(
        fm.dist.Normal(0, 1),
        lambda x: fm.dist.Normal(0.97 * x, 0.2),
        lambda x: fm.dist.Normal(0, np.exp(x / 2)),
    )
    returns, lattice = np.random.default_rng(0).normal(size=500), fm.MRF.lattice((256, 256), 0.44)
    walk = {"kernel": fm.RandomWalk(), "draws": 100_000, "threads": threads}
    found = {
        "first call": once(nuts(workloads.eight_schools(np), np.zeros(10))),
        "random walk": once(lambda s: fm.sample(lambda x: -x @ x, np.zeros(10), rng=s, **walk)),
        "emcee": once(script),
        "filter": once(lambda s: fm.particle_filter(volatility, returns, 10**4, threads=threads)),
        "Ising": once(lambda seed: lattice.gibbs(2000, chains=1, threads=1, rng=seed)),
    }
    for name, (model, size, _) in workloads.WORKLOADS.items():
        found[name] = nuts(model(np), np.zeros(size))
    for name in recurrences.MODELS:
        found[name] = nuts(recurrences.as_loop(name), np.zeros(3))
    for name in posteriors.MODELS if "FASTMC_REFERENCE_DATA" in os.environ else ():
        found[name] = nuts(*posteriors.load(name)[:2])
    return found


def measure(cpu, names, seed):
    """Prints each workload's cost. All but the first call are warmed once."""
    warnings.simplefilter("ignore")
    clock = time.process_time if cpu else time.perf_counter
    for name, run in workloads(1 if cpu else None).items():
        if not names or any(part in name for part in names):
            if name != "first call":
                run(0)
            start = clock()
            worth = run(seed)
            print((clock() - start) / worth(), name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--rounds", type=int, default=5)
    options, costs = parser.parse_intermixed_args(), {}
    for seed in range(1, options.rounds + 1):
        for side, tree in enumerate((ROOT, Path(options.other).resolve())):
            path = os.pathsep.join(map(str, (tree, *FOLDERS)))
            code = f"import against_build as a; a.measure({options.cpu}, {options.names}, {seed})"
            command, variables = [sys.executable, "-c", code], os.environ | {"PYTHONPATH": path}
            output = subprocess.check_output(command, cwd=tree, env=variables, text=True)
            for cost, name in (line.split(" ", 1) for line in output.splitlines()):
                costs.setdefault(name, ([], []))[side].append(float(cost))
    ratios = []
    for name, sides in costs.items():
        ours, theirs = map(statistics.median, sides)
        ratios.append(theirs / ours)
        print(f"{name:<45}{ours:>10.3g} s{theirs:>10.3g} s{theirs / ours:>7.2f}x")
    print(f"geometric mean {statistics.geometric_mean(ratios):.2f}x")


if __name__ == "__main__":
    main()
