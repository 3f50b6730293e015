"""Traced calls against the libraries, at zeros, infinities, NaN, ties and whole numbers."""

# ruff: noqa: SIM905

import itertools
import math  # noqa: F401  (the expressions use it)

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, linalg, special
from tracing import SCIPY_IS_OLD

from fastmc.trace._optimise.optimise import optimise
from fastmc.trace._tape.compile import compile_tape
from fastmc.trace._tape.machine import Machine
from fastmc.trace._trace import CannotTrace, trace

pytestmark = pytest.mark.filterwarnings("ignore")

inf, nan = np.inf, np.nan
AWKWARD = np.array([0, -0.0, 1, -1, 0.5, -2.5, 2, 3, 49, 1e-300, 800, inf, -inf, nan])
ORDINARY = np.array([[0.5, 2, -1, 3, 1.5, 0.25], [1, 1, 0, 0, 2, 2], [3, 2, 1, 0, -1, -2.5]])
POINTS = [*ORDINARY, *np.random.default_rng(0).choice(AWKWARD, (12, 6))]
POINTS += [np.array([1, nan, 3, 2, 0, 5]), np.array([nan, 1, 3, 2, 0, 5])]


def compiled(function, size):
    traced = trace(lambda scope, x: [scope.adopt(function)(x)], [(size,)])
    machine = Machine(compile_tape(traced.inputs, optimise(traced.outputs)))
    return traced, lambda x: machine(np.array(x, float))[0].reshape(traced.shapes[0])


def agrees(function, points=POINTS, rtol=1e-12):
    """At an exit the tape's result is all NaN. The first point must not be one."""
    traced, tape = compiled(function, len(points[0]))
    for k, x in enumerate(points):
        got = tape(x)
        if not (k and traced.has_exits and np.isnan(got).all()):
            with np.errstate(all="ignore"):
                real = np.asarray(function(np.array(x, float)), float)
            np.testing.assert_allclose(got, real, rtol, 1e-290, err_msg=f"at {x}", strict=True)


def each(source):
    """One test for each line, which is an expression in x."""
    lines = [line.strip() for line in source.strip().splitlines()]
    cases = [pytest.param(eval(f"lambda x: {line}"), id=line) for line in lines]
    return pytest.mark.parametrize("function", cases)


UNARY = """negative square reciprocal sqrt cbrt abs sign floor ceil trunc rint exp exp2 expm1 log
    log2 log10 log1p sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh
    isnan isinf isfinite isposinf logical_not nan_to_num round deg2rad""".split()
SPECIAL = "expit log_expit logit erf erfc gamma gammaln ndtr log_ndtr ndtri exp10".split()
BINARY = """add multiply divide floor_divide remainder fmod power float_power maximum minimum
    fmax fmin hypot arctan2 heaviside logaddexp
    less less_equal equal logical_and logical_xor isclose""".split()


@pytest.mark.parametrize("name", UNARY + SPECIAL)
def test_unary(name):
    if name == "gamma" and SCIPY_IS_OLD:
        pytest.skip("this SciPy gives inf at all poles")
    function = getattr(np if name in UNARY else special, name)
    agrees(lambda x: function(x), [AWKWARD])
    agrees(lambda x: function(x[0]), AWKWARD[:, None])


@pytest.mark.parametrize("name", BINARY)
def test_binary(name):
    function, pairs = getattr(np, name), np.array([*itertools.product(AWKWARD, AWKWARD)])
    agrees(lambda x: function(x[::2], x[1::2]), [pairs.ravel()])


GRID, TABLE = np.arange(-2.0, 4), np.array([-inf, -inf, 1, 2, inf, 0])
KEPT = np.array([True, False, True, True, False, True])


@each("""
    np.sum(x, where=KEPT, initial=2)
    np.sum(x.reshape(2, 3), 1, keepdims=True)
    np.sum(x > 0, initial=0.5)
    np.max(x, where=KEPT, initial=1)
    np.min(x.reshape(2, 3), 0, initial=1)
    np.mean(x, where=KEPT)
    np.stack([x.max(), x.min(), np.ptp(x), np.median(x), np.median(x[1:]), x.prod()])
    np.stack([x.argmax(), x.argmin(), np.count_nonzero(x), x.any(), x.all()])
    np.stack([max(x[0], x[1], x[2]), min(x[1], 1.0)])
    np.stack([max(np.log(x)), min(np.sqrt(x))])
    np.stack([np.nansum(x), np.nanmean(x), np.nanmax(x), np.nanmin(x), np.nanstd(x, ddof=1)])
    np.var(x[:2], ddof=3)
    np.median(x > 0)
    np.sort(x)
    np.cumsum(x)
    np.nancumsum(x)
    np.clip(x, 2, 1)
    np.clip(x[:3], x[3:], 2)
    np.diff(x > 0, 2)
    np.diff(x > 0, prepend=0)
    np.diff(x, 0, prepend=1)
    (x > 0) + (x > 1)
    np.add(x > 0, x > 1, dtype=float)
    (x > 0) @ (x > 1)
    np.convolve(x > 0, KEPT[:3])
    np.average(x > 0, weights=KEPT)
    np.square(x > 0) + np.square(x > 1)
    np.copysign(2, np.where(x == x, x, 1))
    np.isclose(x, x[::-1], equal_nan=True)
    np.searchsorted(GRID, x)
    np.searchsorted(GRID, x, "right")
    np.digitize(x, GRID, right=True)
    np.digitize(x, GRID[::-1])
    np.interp(x, GRID, TABLE)
    np.interp(x, [0, 1, 1, 3], [1, 2, 5, 0], left=-1)
    np.interp(np.arange(-3, 5, 0.5), GRID, x)
    np.interp(xp=GRID, fp=GRID**2, x=x)
    np.select([x > 1, x > 0], [x, -x], 7)
    np.piecewise(x, [x > 0, x > 1], [1, lambda v: -v, 9])
    np.take(GRID + x[0], x > 0)
    np.insert((x > 0) * 1, 1, 2.7)
    np.fromiter(x, float, 3)
    np.round(x * 10, -1)
    special.logsumexp(x)
    special.logsumexp(x[:2])
    (float(x[0]) > 0) + (float(x[1]) > 1) + (x[2] > 0)
    (x[0] > 0) + (float(x[1]) > 1)
    (math.atan(x[0]) * 2 > 0) - (x.tolist()[1] > 1)
    -(x.item(0) > 0)
    any(x > 1) + all(x > -5)
    np.vectorize(lambda v: 2 * v, otypes=[int])(np.tanh(np.nan_to_num(x)))
    np.vectorize(lambda v: max(v, 0))(np.tanh(np.nan_to_num(x)) * 3)
    np.vectorize(lambda v: 0 if v < 0 else v)(np.tanh(np.nan_to_num(x)) * 3)
    np.vectorize(lambda v: (v > 0) + (v > 1))(x)
""")
def test_arrays(function):
    agrees(function)


T = np.arange(200.0)


@each("""
    np.floor(T / x[0])
    np.ceil(T / x[0])
    np.floor(T * x[0] / 49)
    np.floor(T * x[0] * 0.1 * 3)
    (T / x[0]).astype(int)
    np.stack([np.floor(t / x[0]) for t in T[40:110]])
    (T / x[0]) % 1 == 0
    T / x[0] >= 1
    T // x[0]
    np.floor(np.log2(x[0])) + np.floor(np.log10(x[0]))
    np.floor(2 ** (x[0] % 20)) + np.floor(10 ** (x[0] % 9)) + np.floor(np.exp2(x[0] % 30))
    np.linspace(-7.3, x[0] / 7, 20)[-1] == x[0] / 7
    np.searchsorted([1, 2, 3], T / x[0], "right")
""")
@pytest.mark.parametrize("kind", [float, int])
def test_whole_numbers_stay_whole(function, kind):
    agrees(lambda x: function(x.astype(kind)), np.c_[[3, 8, 49, 64, 98, 103, 1000]], rtol=0)


@each("""
    x // x[1]
    x % x[1]
    2 ** abs(x)
    GRID[2 ** (x[0] % 2)]
    ~x
    x * 0.1 - 0.3
    np.round(x * 7, -1)
    np.sum(x / 2, dtype=int)
    np.mean(x, dtype=int)
    np.piecewise(x, [x > 0], [lambda v: v / 2, 0.5])
    special.gamma(abs(x) + 1)
    round(x[0] / 2) + round(x[1] / 2)
""")
def test_integers(function):
    points = [[3, 2, -7, 10, 1, 5], [5, -3, 7, 0, 1, 9], [4, 0, -1, 0, 2, 6]]
    agrees(lambda x: function(x.astype(int)), points, rtol=0)


S = pd.Series([1.0, 2, nan, 4, 5, 6], list("abcdef"))
R = pd.Series([3.0, 1, 2, 7], list("dbaz"))
WHOLE = pd.Series(GRID, list("fedcba"))
FRAME = pd.DataFrame({"u": S, "v": WHOLE})
WEIGHTS = pd.Series([2.0, -1], ["v", "u"])
FINITE = [*ORDINARY, POINTS[-1]]


@each("""
    S * x + R
    R - x[0] * S
    np.maximum(S * x, WHOLE)
    (S * x).add(R, fill_value=0)
    S.mul(x).rsub(WHOLE)
    (FRAME * x[0] - WEIGHTS).sum(axis=1)
    (FRAME * x[:2]).sub(WHOLE, axis=0).mean()
    (FRAME * x[0]).std()
    np.sum(FRAME * x[0])
    (FRAME * x[0]).T.loc["v", ["b", "a"]]
    (FRAME * x[0]).u
    FRAME @ (WEIGHTS * x[:2])
    (FRAME @ x[:2] - WHOLE).sum()
    (WHOLE * x).dot(S.fillna(0))
    np.dot(WHOLE * x, S.fillna(0))
    np.stack([getattr(S * x, f)() for f in "sum mean var std max min prod count median".split()])
    np.stack([f(S * x) for f in (np.sum, np.mean, np.std, np.max, np.argmax, np.median, sum)])
    (WHOLE * x).std()
    (S * x).sum(skipna=False)
    np.sqrt(WHOLE + x).sum()
    (S * x).cumsum()
    (S * x).diff()
    (S * x).shift(1, fill_value=0)
    (S * x).clip(0, 3).abs().pow(2).values
    (S * x).where(WHOLE > 0, -1)
    S.mask(x > 1)
    (S * x)["b"] + (S * x).iloc[0] + (WHOLE * x)[S > 3].sum()
    (WHOLE * x)[x > 0].sum()
    np.where(S * x > 1, S, x)
    special.expit(S * x).sum()
    (S * x > 1).mean()
""")
def test_pandas(function):
    agrees(function, FINITE)


def test_pandas_in_place():
    def function(x):
        values = S * x
        same = values
        values += R
        values["a"] = x[1]
        values[values > 4] = 0
        return same

    agrees(function, FINITE)


def test_an_array_plus_a_series_in_place_is_a_series():
    def function(x):
        traced, data = x * 2, np.zeros(6)
        traced += S
        data += S * x
        return traced.sum() + data.mean()

    agrees(function, FINITE)


def test_corners_of_python_numbers_are_exits():
    agrees(lambda x: round(float(x[0]), 2), [[1.234], [2.675], [0.125]], rtol=0)
    agrees(lambda x: int(x[0]) * np.arange(6, dtype="u1"), [[3], [100]], rtol=0)


def test_scipy_reads_its_tables_and_triangles():
    table = interpolate.interp1d(GRID, TABLE, bounds_error=False, fill_value=-inf)
    agrees(lambda x: table(x), ORDINARY)
    agrees(lambda x: linalg.solve(x[:4].reshape(2, 2), [1, 2], assume_a="sym"), ORDINARY[:1])


M = np.ma.masked_values([1.0, -999, 3, 0, -999, 6], -999)
SQUARE = np.ma.masked_invalid([[1, nan, 2], [3, nan, nan]])


@each("""
    np.sum((M - x) ** 2)
    np.stack([f(x * M) for f in (np.mean, np.std, np.max, np.min, np.prod, np.ma.sum, np.ma.count)])
    np.log(M + x).filled(-5)
    np.ma.sqrt(M + x).mean()
    (x / M).sum()
    ((M + x) ** 0.5).filled(9)
    (SQUARE * x[:3]).mean(0).filled(7)
    (SQUARE * x[0]).T.ravel()[:3].sum()
    (M * x).cumsum().filled(0)
    (M * x).compressed()
    np.ma.dot(M, x)
    np.ma.masked_invalid(np.log(x)).sum()
    np.ma.masked_where(x > 1, x).var(ddof=1)
    (M * x > 1).sum()
""")
def test_masked_arrays(function):
    agrees(function, ORDINARY)


@each("""
    np.sum(x, dtype=np.float32)
    np.concatenate([x, x], dtype=np.float32)
    np.quantile(x, 0.3, method="nearest")
    np.interp(x, GRID[::-1], GRID)
    np.sort(x, kind="stable", axis=0, order="a")
    np.exp(x, where=KEPT)
    (x.reshape(2, 3).T * 2).ravel("K")
    np.dot(M, x)
    np.where(x > 0, M * x, 0)
    (S * x).rolling(2).max()
    (S * x).sum(min_count=9)
""")
def test_what_is_not_modelled_is_refused(function):
    with pytest.raises(CannotTrace):
        compiled(function, 6)


def test_only_values_that_come_in_steps_lose_their_rewrites():
    def instructions(function):
        traced, _ = compiled(function, 6)
        return str(compile_tape(traced.inputs, traced.outputs))

    assert "mul_add" in instructions(lambda x: x * 0.1 + GRID)
    assert "mul_add" not in instructions(lambda x: x.astype(int) * 0.1 + GRID)
