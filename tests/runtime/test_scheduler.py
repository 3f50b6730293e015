"""What the scheduler promises all native work: its needs are met, and its errors come back."""

import ctypes
import re
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import fastmc as fm
from fastmc._runtime import blas
from fastmc._runtime.core import HAS_OPENMP, Stream
from fastmc._runtime.scheduler import PYTHON
from fastmc.direct import importance
from fastmc.mcmc._core.sampler import Sampler
from fastmc.model._densities.views import BlockDensity, TemperedDensity

DOUBLES = ctypes.POINTER(ctypes.c_double)
C_DENSITY = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_size_t, DOUBLES, DOUBLES, DOUBLES, ctypes.c_void_p
)


def normal(x):
    return -0.5 * np.sum(x * x)


def density_of(log_prob, mode):
    return fm.Target(log_prob, np.zeros(2), mode=mode)._prepared.space.density()


def test_needs_pass_through_views_in_both_directions():
    traced, python = density_of(normal, "traced"), density_of(normal, "python")
    assert BlockDensity(python, np.arange(1)).needs_gil
    block = BlockDensity(traced, np.arange(1))
    assert not block.needs_gil
    assert not traced.needs_gil
    block.add_needs(PYTHON)
    assert traced.needs_gil
    target = density_of(normal, "traced")
    TemperedDensity(target, python, Stream((1, 2, 3, 4)), 0.5)
    assert target.needs_gil


def test_python_runs_on_the_calling_thread():
    seen = set()

    def log_prob(x):
        seen.add(threading.get_ident())
        return normal(x)

    importance(fm.Target(log_prob, 0.0, mode="python"), fm.dist.Normal(), 9000, threads=2, rng=1)
    assert seen == {threading.get_ident()}


def test_a_direct_call_holds_blas_to_one_thread_only_if_it_uses_blas():
    get_threads, _ = blas._thread_controls()
    density = density_of(lambda x: float(get_threads()), "python")

    class Product:
        needs_gil, uses_blas = False, True

    with threadpoolctl.threadpool_limits(2, "blas"):
        outside = get_threads()
        assert density(np.zeros(2))[0] == outside
        density.add_needs(Product)
        assert density(np.zeros(2))[0] == 1
        assert get_threads() == outside


@pytest.mark.skipif(not HAS_OPENMP, reason="needs threads")
@pytest.mark.parametrize("ensemble", [False, True])
def test_an_error_on_another_thread_reaches_the_caller_and_leaves_nothing_behind(ensemble):
    caller, fails = threading.get_ident(), True

    @C_DENSITY
    def log_prob(size, x, gradient, value, data):
        value[0], gradient[0] = -0.5 * x[0] ** 2, -x[0]
        return -7 if fails and threading.get_ident() != caller else 0

    settings = {"kernel": fm.Ensemble(), "chains": 256} if ensemble else {"chains": 4}
    with pytest.raises(RuntimeError, match="aborted with code -7"):
        fm.sample(log_prob, 0.0, draws=20_000, threads=3, rng=1, **settings)
    fails = False
    result = importance(fm.Target(log_prob, 0.0), fm.dist.Normal(), 5000, threads=3, rng=1)
    assert result.log_evidence == pytest.approx(0.5 * np.log(2 * np.pi))


def test_only_the_scheduler_opens_parallel_regions():
    root = Path(__file__).parents[2]
    if not (root / "fastmc").exists():
        pytest.skip("needs the package's source")
    sources = [*root.glob("fastmc/**/*.p[xy][dx]"), *root.glob("csrc/**/*.[ch]")]
    opening = re.compile(r"cython\.parallel|pragma omp parallel")
    assert [path.name for path in sources if opening.search(path.read_text())] == ["team.pyx"]


@pytest.mark.skipif(not HAS_OPENMP, reason="needs threads")
def test_work_that_keeps_the_gil_gives_it_up_for_its_threads(monkeypatch):
    seen, new_chain = set(), Sampler.new_chain

    @C_DENSITY
    def log_prob(size, x, gradient, value, data):
        seen.add(threading.get_ident())
        if Sampler.new_chain is not new_chain and len(seen) == 1:
            time.sleep(0.001)  # or this thread may be through before the others wake
        value[0], gradient[0] = -0.5 * x[0] ** 2, -x[0]
        return 0

    def chain_that_keeps_the_gil(*arguments):
        chain = new_chain(*arguments)
        chain.add_needs(PYTHON)
        return chain

    settings = {"kernel": fm.Ensemble(), "chains": 256, "draws": 3, "warmup": 0, "rng": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.ConvergenceWarning)
        alone = fm.sample(log_prob, 0.0, threads=1, **settings)
        monkeypatch.setattr(Sampler, "new_chain", chain_that_keeps_the_gil)
        shared = fm.sample(log_prob, 0.0, threads=3, **settings)
    assert len(seen) > 1
    np.testing.assert_array_equal(shared.log_prob, alone.log_prob)
