import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest


def output_of(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def test_import_is_silent_and_light_and_leaves_the_process_alone():
    code = """
import os, signal, sys, threading
import numpy as np

def state():
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    return dict(os.environ), handlers, np.geterr(), threading.active_count(), 1e-308 / len("four")

before = state()
import fastmc as fm
fm.sample, fm.direct, fm.dist, fm.resample
assert state() == before
heavy = {"scipy", "tqdm", "matplotlib", "emcee", "arviz", "pandas", "distributed", "cffi"}
assert not heavy & sys.modules.keys(), heavy & sys.modules.keys()
"""
    assert output_of(code) == ("", "")


@pytest.mark.skipif(sys.platform == "win32", reason="OpenMP is inside the modules there")
def test_threadpoolctl_limits_the_threads_even_on_first_use():
    pytest.importorskip("threadpoolctl")
    code = """
import fastmc as fm, threadpoolctl
with threadpoolctl.threadpool_limits(1):
    fm.show_config()
"""
    assert re.search(r"threads +1$", output_of(code)[0])


def test_the_jax_recipe():
    """In a process of its own, since JAX starts threads and then warns at every fork."""
    if importlib.util.find_spec("jax") is None:
        pytest.skip("JAX is not installed")
    page = (Path(__file__).parents[2] / "docs/developers/embedding.md").read_text(encoding="utf-8")
    (recipe,) = re.findall(r"(?s)```py\n(.*?)```", page)
    check = """
assert run.mode == "python" and "diverging" in run.stats
errors = (run.draws.mean((0, 1)) - np.asarray(y) / 2) / fm.diagnostics.mcse(run.draws)
assert np.abs(errors).max() < 4.5
"""
    output_of(recipe + check)
