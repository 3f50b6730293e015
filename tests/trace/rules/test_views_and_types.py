"""Writes reach the arrays that they reach in NumPy, and tests of types answer as in Python."""

import numpy as np
import pytest
from tracing import assert_array_traces

import fastmc as fm

X, Y = np.linspace(0, 2, 12), np.random.default_rng(0).normal(size=12)
A = np.random.default_rng(1).normal(size=(3, 3))
CASES = []
case = CASES.append


def written(values, dtype=float):
    array = np.zeros(len(values), dtype)
    array[:] = values
    return array


@case
def methods_of_a_written_array(p):
    a = written(p[::-1])
    return X[a.argsort()], a.conj(), written(p).searchsorted(1.0)


@case
def written_integers(p):
    a = written(p > 0.7, int)
    return X[a.nonzero()].sum(), p[0] * (2 in a)


@case
def enumerated_elements(p):
    return sum(k * v for (k,), v in np.ndenumerate(written(p)))


@case
def new_shapes(p):
    a, b = written([*p, 1.0]), np.append(p, 2)
    first = a[0] + b[0]
    a.shape = b.shape = (2, 2)
    return a, b[1], first


@case
def writes_to_a_constant(p):
    a = np.zeros_like(p)
    np.subtract.at(a, [0, 0, 1], 1.0)
    np.put(a, [2], 3.0)
    a.put([1], p[1])
    return a * p


@case
def view(p):
    a = np.zeros_like(p)
    b = a.view()
    a[0] = p[0]
    return b


@case
def diagonal_by_einsum(p):
    k = A * p
    np.einsum("ii->i", k)[:] += 1
    return k


@case
def no_copy(p):
    a = p * 2
    b = a.astype(float, copy=False)
    b += 1
    np.nan_to_num(b, copy=False)[0] = 3
    return a


@case
def contiguous_copy(p):
    k = A * p
    b = np.ascontiguousarray(k.T)
    b += 1
    return k, b


@case
def results_are_contiguous(p):
    results = np.diff(A * p, axis=1), np.cumprod(A * p, 1), np.sort(A * p, 0)
    for result in results:
        result.ravel()[::2] = 0
    return results


@case
def broadcasting_keeps_types(p):
    mask, _ = np.broadcast_arrays(p > 0.7, A)
    return mask + mask


@case
def shifted_positions(p):
    found = np.where(p[1] < X)[0]
    found -= 1
    return Y[found].sum()


@case
def positions_in_a_longer_array(p):
    return Y[np.where(np.diff(np.sign(X - p[1] + 0.09)))[0]].sum()


@case
def python_numbers(p):
    return p * [isinstance(int(p[2]), int), type(float(p[2])) is float, type(p[0]) is float]


@case
def classes(p):
    return p * [isinstance(float, type), type(float) is type, type(Y) is np.ndarray]


@case
def attributes(p):
    return p * [hasattr(p[0], "__len__"), hasattr(float(p[0]), "shape"), hasattr(p, "__iter__")]


@case
def selections_are_arrays(p):
    return p * [isinstance(Y[p[0] < X], np.ndarray), np.iterable(p[0]), np.iterable(p)]


@case
def errors_of_numbers(p):
    count = 0
    for test in (len, iter, lambda x: x[0]):
        try:
            test(p[0])
        except (TypeError, IndexError):
            count += 1
    return count * p


@case
def comparison_with_text(p):
    return p[0] * (p[1] == "auto") + p[2] * (float(p[1]) != "auto")


@pytest.mark.parametrize("function", CASES)
@pytest.mark.filterwarnings("ignore:Setting the shape on a NumPy array has been deprecated")
def test_it_agrees(function):
    assert_array_traces(function, spread=0.02)


@pytest.mark.parametrize(
    "write", [lambda a: np.place(a, [1, 0, 1], [2.0]), lambda a: np.maximum.at(a, [0], 2.0)]
)
def test_a_write_without_a_rule_is_refused_and_not_lost(write):
    def function(p):
        write(weights := np.ones_like(p))
        return -weights @ p**2

    with pytest.warns(fm.SlowPathWarning, match="line"):
        assert fm.Target(function, np.zeros(3)).mode == "python"
