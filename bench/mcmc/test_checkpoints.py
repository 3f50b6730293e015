"""What a checkpoint adds to a run of a minute. FASTMC_BENCH_SECONDS sets another length."""

import os
import shutil
import time

import numpy as np

import fastmc as fm
from fastmc.mcmc._core.sampler import Sampler

SECONDS = float(os.environ.get("FASTMC_BENCH_SECONDS", 60))


def test_the_cost_of_a_checkpoint(report, tmp_path, monkeypatch):
    generator = np.random.default_rng(0)
    design = generator.normal(size=(1000, 25))
    signs = np.sign(design @ generator.normal(0, 0.3, 25) + generator.logistic(size=1000))

    def log_prob(weights):
        return -np.sum(np.logaddexp(0, -signs * (design @ weights))) - 0.5 * weights @ weights

    def timed(draws, **options):
        start = time.perf_counter()
        run = fm.sample(log_prob, np.zeros(25), draws=draws, rng=1, **options)
        return run, time.perf_counter() - start

    timed(1000)
    draws = int(11_000 * SECONDS / timed(10_000)[1])

    # Two runs can differ by more than 5% on a shared machine, so the share of the checkpointed
    # run's own time that it spends on anything but sampling is given too.
    sampling, advance = [], Sampler.advance

    def timed_advance(*arguments):
        start = time.perf_counter()
        advance(*arguments)
        sampling.append(time.perf_counter() - start)

    monkeypatch.setattr(Sampler, "advance", timed_advance)
    rounds = []
    for _ in range(5):
        plain, plain_seconds = timed(draws)
        sampling.clear()
        saved, saved_seconds = timed(draws, checkpoint=tmp_path / "run")
        assert np.array_equal(saved.draws, plain.draws)
        rounds.append((plain_seconds, saved_seconds, sum(sampling) / saved_seconds))
        megabytes = (tmp_path / "run" / "draws.bin").stat().st_size / 1e6
        shutil.rmtree(tmp_path / "run")
    speed = np.median([plain / saved for plain, saved, _ in rounds])  # neighbours share the drift
    plain_seconds, saved_seconds, share = np.median(rounds, axis=0)
    detail = f"{saved_seconds:.1f} s against {plain_seconds:.1f} s; {megabytes:.0f} MB"
    report("speed with a checkpoint against without", speed, 0.95, detail)
    detail = f"{1 - share:.1%} on all else, over {len(sampling)} legs"
    report("share of the checkpointed run spent sampling", share, 0.95, detail)
