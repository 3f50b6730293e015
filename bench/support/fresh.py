"""Measurements that need an interpreter of their own."""

import compileall
import subprocess
import sys
from pathlib import Path

import fastmc as fm


def in_new_process(code):
    """The number that the code prints."""
    compileall.compile_dir(Path(fm.__file__).parent, quiet=1)  # as pip has done for the peers
    root = Path(__file__).parents[2]
    folders = [str(root / folder) for folder in ("bench/support", "bench/mcmc", "tests")]
    prelude = f"import sys; sys.path[:0] = {folders}\n"
    return float(subprocess.check_output([sys.executable, "-c", prelude + code], text=True))
