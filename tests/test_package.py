"""The package as a newcomer meets it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import fastmc as fm


def test_a_checkout_that_is_not_built_says_so(tmp_path):
    compiled = shutil.ignore_patterns("*.so", "*.pyd", "*.c", "__pycache__")
    shutil.copytree(Path(fm.__file__).parent, tmp_path / "fastmc", ignore=compiled)
    command = [sys.executable, "-S", "-c", "import fastmc"]
    site = os.environ | {"PYTHONPATH": os.pathsep.join(x for x in sys.path if "-packages" in x)}
    result = subprocess.run(command, cwd=tmp_path, env=site, capture_output=True, text=True)
    assert f"source in {tmp_path.resolve() / 'fastmc'}, which is not compiled" in result.stderr
    assert "pip install -e ." in result.stderr
