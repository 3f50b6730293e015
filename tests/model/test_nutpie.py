"""Models of nutpie: by a C function of the same signature, and by the manual's recipe."""

import ctypes
import re
import types
from pathlib import Path

import numpy as np
import pytest

import fastmc as fm
from fastmc.diagnostics import mcse


@pytest.fixture(scope="module")
def compiled():
    numba = pytest.importorskip("numba")
    doubles = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.int64(numba.uint64, doubles, doubles, doubles, numba.types.voidptr))
    def density(size, x, gradient, value, data):
        centre = numba.carray(data, 2, np.float64)
        gradient[0], gradient[1] = centre[0] - x[0], centre[1] - x[1]
        value[0] = -(gradient[0] ** 2 + gradient[1] ** 2) / 2
        return 0

    centre = np.array([3.0, -1.0])
    return types.SimpleNamespace(compiled_logp_func=density, user_data=centre, n_dim=2)


def test_a_model_brings_its_user_data(compiled):
    run = fm.sample(compiled, np.zeros(2), rng=1)
    assert run.mode == "compiled"
    assert np.all(np.abs(run.draws.mean((0, 1)) - [3, -1]) < 4.5 * mcse(run.draws))
    with pytest.raises(ValueError, match="init has 3 numbers, but log_prob takes 2"):
        fm.sample(compiled, np.zeros(3))


def test_the_status_has_64_bits():
    doubles = ctypes.POINTER(ctypes.c_double)
    kind = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_size_t, *[doubles] * 3, ctypes.c_void_p)
    with pytest.raises(RuntimeError, match=f"code {-(2**40)}"):
        fm.sample(kind(lambda *arguments: -(2**40)), np.zeros(2))


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_gives_named_draws():
    pytest.importorskip("pymc")
    pytest.importorskip("nutpie")
    page = (Path(__file__).parents[2] / "docs/guide/workflow.md").read_text(encoding="utf-8")
    (recipe,) = re.findall(r"^```py\n(.*?)^```", page, re.M | re.S)
    exec(recipe, names := {})
    counts, draws = names["counts"], names["draws"]
    exact = (2 + counts.sum(0)) / (1 + len(counts))  # the gamma prior is conjugate
    assert np.all(np.abs(draws["rate"].mean((0, 1)) - exact) < 4.5 * mcse(draws["rate"]))
    assert np.allclose(draws["total"], draws["rate"].sum(-1))
