import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from reference import assert_close

import fastmc as fm

FIRST = [[0.25, 0, 0.75], [0, 0.7, 0.3], [0.5, 0.5, 0]]
SECOND = [[2 / 3, 1 / 6, 1 / 6], [0.5, 0, 0.5], [0.5, 0.5, 0]]


def random_matrix(size, seed=0):
    weights = np.random.default_rng(seed).random((size, size)) ** 4
    return weights / weights.sum(1, keepdims=True)


def birth_and_death(size, up, down):
    stay = np.full(size, 1 - up - down)
    stay[[0, -1]] += down, up
    return scipy.sparse.diags_array(
        [[down] * (size - 1), stay, [up] * (size - 1)], offsets=[-1, 0, 1]
    )


@pytest.mark.parametrize("form", [list, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "law", "eigenvalues", "times"),
    [
        (FIRST, [0.2, 0.5, 0.3], [1, 0.52329, -0.57329], [2, 8]),
        (SECOND, [0.6, 0.2, 0.2], [1, 1 / 6, -0.5], [2, 6]),
    ],
)
def test_known_chains(form, matrix, law, eigenvalues, times):
    chain = fm.MarkovChain(form(matrix))
    np.testing.assert_allclose(chain.stationary(), law)
    np.testing.assert_allclose(chain.eigenvalues(), eigenvalues, atol=1e-5)
    assert chain.spectral_gap() == pytest.approx(1 + eigenvalues[2], abs=1e-5)
    assert chain.spectral_gap(absolute=False) == pytest.approx(1 - eigenvalues[1], abs=1e-5)
    assert [chain.mixing_time(), chain.mixing_time(0.01)] == times
    assert chain.is_regular()
    assert chain.is_reversible()
    assert abs(chain.reversed().matrix - chain.matrix).max() < 1e-15
    assert scipy.sparse.issparse(chain.matrix) == (form is not list)


def test_cycle():
    matrix = np.roll(np.eye(3), 1, 1)
    chain = fm.MarkovChain(matrix)
    assert (chain.period(), chain.is_irreducible(), chain.is_regular()) == (3, True, False)
    assert not chain.is_reversible()
    assert chain.spectral_gap() == 0
    np.testing.assert_array_equal(chain.reversed().matrix, matrix.T)
    np.testing.assert_array_equal(chain.distribution(10**18 + 1), [0, 0, 1])
    np.testing.assert_array_equal(chain.simulate(20_000, 1), np.arange(1, 20_002) % 3)
    with pytest.raises(ValueError, match="period 3"):
        chain.mixing_time()


def test_classes():
    chain = fm.MarkovChain([[0, 0.5, 0, 0.5], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])
    assert [each.tolist() for each in chain.communicating_classes()] == [[0], [1, 2], [3]]
    assert [each.tolist() for each in chain.closed_classes()] == [[1, 2], [3]]
    assert [chain.period(state) for state in range(4)] == [0, 2, 2, 1]
    with pytest.raises(ValueError, match="2 closed classes, and so no unique stationary law"):
        chain.stationary()
    absorbing = fm.MarkovChain([[0.5, 0.5], [0, 1]])
    assert absorbing.stationary().tolist() == [0, 1]
    assert absorbing.mixing_time(0.1) == 4


def test_one_state():
    chain = fm.MarkovChain([[1]])
    assert (chain.stationary()[0], chain.mixing_time(), chain.period()) == (1, 0, 1)
    assert chain.simulate(0, chains=3).tolist() == [[0]] * 3


def test_simulation_follows_the_law_after_t_steps():
    chain, start = fm.MarkovChain(FIRST), [0.1, 0, 0.9]
    paths = chain.simulate(3, start, chains=50_000, threads=2, rng=1)
    np.testing.assert_array_equal(paths, chain.simulate(3, start, chains=50_000, threads=1, rng=1))
    for steps in range(4):
        law = start @ np.linalg.matrix_power(FIRST, steps)
        np.testing.assert_allclose(chain.distribution(steps, start), law)
        assert_close(np.bincount(paths[:, steps]) / 50_000, law, 0.5 / 50_000**0.5)
    assert np.all(np.array(FIRST)[paths[:, :-1], paths[:, 1:]] > 0)


def test_dense_chain_against_scipy():
    matrix = random_matrix(150)
    chain, (values, vectors) = fm.MarkovChain(matrix), scipy.linalg.eig(matrix.T)
    law = vectors[:, values.real.argmax()].real
    np.testing.assert_allclose(chain.stationary(), law / law.sum())
    assert chain.spectral_gap() == pytest.approx(1 - np.sort(np.abs(values))[-2])
    np.testing.assert_allclose(chain.reversed().matrix, (matrix * law[:, None]).T / law[:, None])


def test_rare_states_keep_their_relative_accuracy():
    law = fm.MarkovChain(birth_and_death(20_000, 0.1, 0.4)).stationary()
    np.testing.assert_allclose(law[:400], 0.75 * 0.25 ** np.arange(400), rtol=1e-9)
    nearly_split = fm.MarkovChain([[1, 1e-20], [3e-20, 1]])
    np.testing.assert_allclose(nearly_split.stationary(), [0.75, 0.25])


@pytest.mark.parametrize("step", [0.25, 0.5])
def test_large_slow_chain(step):
    chain = fm.MarkovChain(birth_and_death(3000, step, step))
    assert chain.spectral_gap() == pytest.approx(2 * step * (1 - np.cos(np.pi / 3000)), rel=1e-5)


def test_large_quick_chain():
    size, rng = 12_000, np.random.default_rng(2)
    columns = np.column_stack([np.roll(np.arange(size), 1), rng.integers(size, size=(size, 9))])
    rows = np.arange(size).repeat(10)
    matrix = scipy.sparse.coo_array((np.full(10 * size, 0.1), (rows, columns.ravel())))
    law = fm.MarkovChain(matrix).stationary()
    np.testing.assert_allclose(law @ matrix, law, rtol=1e-8)


def test_conductance():
    matrix = random_matrix(6, 3)
    chain = fm.MarkovChain(matrix)
    law = np.linalg.matrix_power(matrix, 1000)[0]
    sets = [np.array(inside) for inside in itertools.product([False, True], repeat=6)]
    ratios = [law[s] @ matrix[s][:, ~s].sum(1) / law[s].sum() for s in sets if 0 < law @ s <= 0.5]
    assert chain.conductance() == pytest.approx(min(ratios))
    assert fm.MarkovChain(birth_and_death(16, 0.25, 0.25)).conductance() == pytest.approx(1 / 32)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, fm.MarkovChain])
def test_metropolis_hastings(form):
    proposal, target = random_matrix(5, 4), np.array([1, 4, 0, 2, 3])
    chain = fm.MarkovChain.metropolis_hastings(target, form(proposal))
    np.testing.assert_allclose(chain.stationary(), target / 10)
    assert chain.is_reversible(target)
    assert chain.matrix[1, 0] == pytest.approx(min(proposal[1, 0], proposal[0, 1] / 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fm.MarkovChain(np.transpose(FIRST)), "transpose"),
        (lambda: fm.MarkovChain([[0.5, 0.4], [0.2, 0.8]]), "row 0 has 0.9$"),
        (lambda: fm.MarkovChain([[1.5, -0.5], [0, 1]]), r"matrix\[0, 1\] is -0.5"),
        (lambda: fm.MarkovChain([[1, 0], [np.nan, 1]]), r"matrix\[1, 0\] is nan"),
        (lambda: fm.MarkovChain([0.5, 0.5]), "square"),
        (lambda: fm.MarkovChain(FIRST).simulate(5, 3), "start must be at most 2"),
        (lambda: fm.MarkovChain(FIRST).simulate(10**15), "memory"),
        (lambda: fm.MarkovChain(FIRST).distribution(1, [1, 1, 0]), "sums to 2"),
        (lambda: fm.MarkovChain(np.eye(30)).conductance(), "every set"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
