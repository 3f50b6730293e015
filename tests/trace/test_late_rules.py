"""Rules that load at their first use are found by whichever construct comes first."""

import subprocess
import sys

import pytest

SCRIPT = """
import cmath, sys
import numpy as np
import fastmc as fm

fm.Target(lambda x: -x @ x, np.ones(3), mode="traced")
late = {{"fastmc.trace._complex", "fastmc.trace._rules.fourier", "fastmc.dist._scipy"}}
assert not late & sys.modules.keys()
masked = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])
function, point = lambda x: {expression}, np.array([0.3, 1.2, 2.0])
assert abs(fm.Target(function, np.ones(3), mode="traced").log_prob(point) - function(point)) < 1e-9
"""


@pytest.mark.parametrize(
    "expression",
    [
        "np.convolve(x, x).sum()",
        "np.abs(x * 1j + 1).sum()",
        "abs(complex(x[0], x[1])) + cmath.phase(x[2] + 1j)",
        "np.linalg.eigvalsh(np.outer(x, x) + np.diag([1, 2, 4]))[-1]",
        "(masked * x).sum()",
        "0.0 if x[0] == 1 else fm.dist.Normal(x, 2).logpdf(1).sum()",
    ],
)
def test_a_rare_construct_is_the_first_of_its_kind(expression):
    subprocess.run([sys.executable, "-c", SCRIPT.format(expression=expression)], check=True)
