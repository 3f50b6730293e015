"""`quad` and its kin, against closed forms and SciPy."""

import math
import warnings

import numpy as np
import pytest
from scipy import integrate, optimize, special
from scipy.integrate import quad
from solving import assert_solves, by_tape, weigh, without_exits
from tracing import assert_traces

import fastmc as fm

KNOTS = np.linspace(0, 4, 9)
HEIGHTS = np.cos(KNOTS**2)


def gaussian(x, mean, scale):
    return math.exp(-0.5 * ((x - mean) / scale) ** 2)


def normal_area(p, low, high):
    ends = special.ndtr((np.array([low, high]) - p[0]) / p[1])
    return p[1] * math.sqrt(2 * math.pi) * (ends[1] - ends[0])


CLOSED_FORMS = {
    "limits": (
        lambda p: quad(gaussian, p[0] - 1, p[1] ** 2, args=tuple(p))[0],
        lambda p: normal_area(p, p[0] - 1, p[1] ** 2),
    ),
    "backwards": (
        lambda p: quad(gaussian, 30, -20, tuple(p), points=[p[0], 50, -3])[0],
        lambda p: normal_area(p, 30, -20),
    ),
    "upper tail": (
        lambda p: quad(gaussian, 2 * p[0], np.inf, tuple(p))[0],
        lambda p: normal_area(p, 2 * p[0], np.inf),
    ),
    "lower tail": (
        lambda p: quad(gaussian, 1, -np.inf, tuple(p))[0],
        lambda p: normal_area(p, 1, -np.inf),
    ),
    "whole line": (
        lambda p: quad(lambda x: x * gaussian(x, *p), -np.inf, np.inf)[0],
        lambda p: p[0] * normal_area(p, -np.inf, np.inf),
    ),
    "slow tail": (
        lambda p: quad(lambda x: x ** -p[1], p[0], np.inf)[0],
        lambda p: p[0] ** (1 - p[1]) / (p[1] - 1),
    ),
    "singular at both ends": (
        lambda p: quad(lambda x: x ** (p[0] - 1) * (1 - x) ** (p[1] - 2), 0, 1)[0],
        lambda p: special.beta(p[0], p[1] - 1),
    ),
    "singular at a moving end": (
        lambda p: quad(lambda x: x / np.sqrt(p[1] - x), p[0], p[1])[0],
        lambda p: 2 / 3 * np.sqrt(p[1] - p[0]) * (2 * p[1] + p[0]),
    ),
    "logarithm": (
        lambda p: quad(lambda x: np.log(p[0] * x), 0, p[1])[0],
        lambda p: p[1] * (np.log(p[0] * p[1]) - 1),
    ),
    "nearly singular": (
        lambda p: quad(lambda x: (x + 1e-4 * p[0]) ** -0.5, 0, p[1])[0],
        lambda p: 2 * (np.sqrt(p[1] + 1e-4 * p[0]) - np.sqrt(1e-4 * p[0])),
    ),
    "jumps": (
        lambda p: quad(lambda x: 3 * x if x * x < p[0] else 1.0 if x < 1 else -x, 0, p[1])[0],
        lambda p: 1.5 * p[0] + 1 - np.sqrt(p[0]) - (p[1] ** 2 - 1) / 2,
    ),
    "kink": (
        lambda p: quad(lambda x: abs(x - p[0]), 0, p[1])[0],
        lambda p: (p[0] ** 2 + (p[1] - p[0]) ** 2) / 2,
    ),
    "waves": (
        lambda p: quad(lambda x: np.cos(20 * p[0] * x), 0, 4 * p[1])[0],
        lambda p: np.sin(80 * p[0] * p[1]) / (20 * p[0]),
    ),
    "nested": (
        lambda p: quad(lambda x: quad(lambda y: np.exp(-p[0] * y), 0, x)[0], 0, p[1])[0],
        lambda p: (p[1] + np.expm1(-p[0] * p[1]) / p[0]) / p[0],
    ),
    "double": (
        lambda p: integrate.dblquad(lambda y, x: x * y**2, 0, p[1], 0, lambda x: p[0] * x)[0],
        lambda p: p[0] ** 3 * p[1] ** 5 / 15,
    ),
    "triple": (
        lambda p: integrate.tplquad(
            lambda z, y, x, k: k * x, 0, p[1], 0, 1, 0, lambda x, y: x * y**2, (p[0],)
        )[0],
        lambda p: p[0] * p[1] ** 3 / 9,
    ),
    "complex": (
        lambda p: quad(lambda x: np.exp(1j * p[0] * x), 0, p[1], complex_func=True)[0].imag,
        lambda p: (1 - np.cos(p[0] * p[1])) / p[0],
    ),
    "vector": (
        lambda p: weigh(integrate.quad_vec(lambda x: np.exp(-p[0] * x * (1 + KNOTS)), 0, p[1])[0]),
        lambda p: weigh(-np.expm1(-p[0] * p[1] * (1 + KNOTS)) / (p[0] * (1 + KNOTS))),
    ),
    "over data": (
        lambda p: weigh([quad(gaussian, 0, end, tuple(p))[0] for end in np.linspace(0, 3, 30)]),
        lambda p: weigh([normal_area(p, 0, end) for end in np.linspace(0, 3, 30)]),
    ),
    "of a root": (
        lambda p: quad(lambda x: optimize.brentq(lambda r: r**3 - p[0] * x, 0, 9), 1, p[1])[0],
        lambda p: 0.75 * np.cbrt(p[0]) * (p[1] ** (4 / 3) - 1),
    ),
    "in an ODE": (
        lambda p: integrate.odeint(
            lambda y, t: quad(lambda x: np.exp(-p[0] * x), 0, t)[0], 0.0, [0, p[1]]
        )[1, 0],
        lambda p: (p[1] + np.expm1(-p[0] * p[1]) / p[0]) / p[0],
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_form(name):
    function, exact = CLOSED_FORMS[name]
    assert_solves(function, [0.6, 1.4], exact, 1e-7)


def test_a_table():
    def model(p):
        return quad(lambda x: np.interp(p[0] * x, KNOTS, HEIGHTS), 0, p[1], limit=200)[0]

    def exact(p):
        x = np.minimum(KNOTS, p[0] * p[1])
        return np.trapezoid(np.interp(x, KNOTS, HEIGHTS), x) / p[0]

    assert_solves(model, [1.1, 2.9], exact, 1e-10)


@pytest.mark.parametrize("count", [20, 100])
def test_integrals_over_data_share_their_instructions(count):
    def model(p):
        def f(x, z):
            return 1 / np.sqrt(p[0] * (1 + x) ** 3 + p[1] + z)

        return weigh([quad(f, 0, z, z)[0] for z in np.linspace(0.11, 1.3, count)])

    space = assert_solves(model, [0.3, 0.7], tolerance=1e-12)._prepared.space
    # A loop that stays a loop has its first pass apart, and runs again backwards.
    assert str(space.value_tape).count("= solver") <= 2
    assert str(space.gradient_tape).count("= solver") <= 3


def test_an_integral_that_diverges_is_left_to_the_function():
    def model(p):
        with warnings.catch_warnings(action="ignore"):
            return quad(lambda x: x ** -p[0], 0, 1)[0]

    target = fm.Target(model, [0.5], mode="traced")
    assert without_exits(target, [0.9]) == pytest.approx(10, rel=1e-7)
    assert np.isnan(without_exits(target, [1.5]))
    assert target.log_prob([1.5]) == model([1.5])


def test_a_singularity_just_outside_is_not_taken_for_one_at_the_end():
    found = by_tape(lambda p: quad(lambda x: (x + p[0]) ** -0.5, 0, 1)[0], [1e-8])
    assert found == pytest.approx(2 * (np.sqrt(1 + 1e-8) - 1e-4), rel=1e-9)


def test_the_error_estimate_can_be_checked():
    def model(p):
        value, error = np.array([quad(np.exp, 0, end) for end in p]).T
        return value.sum() if np.all(error < 1e-6) else -np.inf

    assert_solves(model, [1.0, 2.0], lambda p: np.expm1(p).sum())


def test_fixed_quad():
    def f(x, p):
        return np.exp(-p[0] * x) * np.array([[1], [2]])

    assert_traces(lambda p: weigh(integrate.fixed_quad(f, p[1], 3, (p,), n=4)[0]), [0.5, 0.2])


@pytest.mark.filterwarnings("ignore:You are passing x=")  # SciPy 1.13 alone objects to that
@pytest.mark.parametrize("count", [2, 3, 6, 7])
@pytest.mark.parametrize("rule", [integrate.simpson, integrate.cumulative_trapezoid])
def test_sampled_values(rule, count):
    x = np.linspace(1, 2, count) ** 2

    def model(p):
        y = np.sin(np.outer(x, p))
        return weigh(rule(y, x, axis=0)) + weigh(rule(y.T, dx=p[0])) + weigh(rule(x, x=x ** p[1]))

    assert_traces(model, [0.5, 1.2])
