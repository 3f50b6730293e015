"""Densities in the styles of several fields, each of which must trace unchanged."""

import dataclasses
import functools
import math
from collections import namedtuple
from math import log, pi
from types import SimpleNamespace

import numpy as np
import pandas as pd
import posteriors
import pytest
import scipy.sparse
import scipy.stats as st
from numpy import array, exp, inf, zeros
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, interp1d
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit, gammaln, logsumexp
from tracing import assert_traces

rng = np.random.default_rng(2)
t = np.linspace(0.1, 10, 30)
y = 1 + 0.5 * t + rng.normal(0, 0.3, 30)
yerr = rng.uniform(0.2, 0.4, 30)
counts = rng.poisson(4, 30)
success = rng.random(30) < 0.4
group = rng.integers(0, 3, 30)
frame = pd.DataFrame({"t": t, "y": y, "err": yerr, "site": group})
CORPUS = {}


def density(*init):
    def register(function):
        CORPUS[function.__name__] = function, init
        return function

    return register


def box_prior(theta):
    m, b, log_f = theta
    if -5.0 < m < 5.0 and 0.0 < b < 10.0 and -10.0 < log_f < 1.0:
        return 0.0
    return -np.inf


@density(0.5, 1, -2)
def line_fit(theta, x=t, y=y, yerr=yerr):
    lp = box_prior(theta)
    if not np.isfinite(lp):
        return -np.inf
    m, b, log_f = theta
    model = m * x + b
    sigma2 = yerr**2 + model**2 * np.exp(2 * log_f)
    return lp - 0.5 * np.sum((y - model) ** 2 / sigma2 + np.log(sigma2))


@density(0.5, 1, 0.3, 3, 2)
def outlier_mixture(p):
    m, b, q, mean, log_var = p
    bounds = [(0.1, 1.9), (-2, 4), (0, 1), (-5, 9), (-7, 5)]
    if not all(low < v < high for v, (low, high) in zip(p, bounds, strict=True)):
        return -inf
    inlier = -0.5 * (((m * t + b - y) / yerr) ** 2 + 2 * np.log(yerr))
    variance = np.exp(log_var) + yerr**2
    outlier = -0.5 * ((mean - y) ** 2 / variance + np.log(variance))
    return np.sum(np.logaddexp(inlier + np.log(q), outlier + np.log(1 - q)))


@density(0.3, 0.7)
def supernova_distances(params):
    matter, hubble = params
    if matter <= 0 or matter >= 1 or hubble < 0.2:
        return -1e30
    z = np.linspace(0, 1.5, 200)
    comoving = cumulative_trapezoid(1 / np.sqrt(matter * (1 + z) ** 3 + 1 - matter), z, initial=0)
    modulus = 5 * np.log10((1 + t / 10) * np.interp(t / 10, z, comoving) / hubble)
    return -0.5 * sum((modulus - y) ** 2)


@density(4, 2, 0.2, 0.4)
def radial_velocity(theta):
    period, amplitude, e, omega = theta
    if not 0 <= e < 1:
        return -np.inf
    mean_anomaly = 2 * np.pi * t / period
    anomaly = mean_anomaly.copy()
    for _ in range(5):
        anomaly -= (anomaly - e * np.sin(anomaly) - mean_anomaly) / (1 - e * np.cos(anomaly))
    true = 2 * np.arctan2(
        np.sqrt(1 + e) * np.sin(anomaly / 2), np.sqrt(1 - e) * np.cos(anomaly / 2)
    )
    return st.norm.logpdf(y, amplitude * (np.cos(true + omega) + e * np.cos(omega)), yerr).sum()


@density(5.05, 0.3, 2.0)
def box_transit(p):
    centre, depth, width = p
    flux = np.ones_like(t)
    inside = np.abs(t - centre) < width / 2
    flux[inside] -= depth * (1 - ((t[inside] - centre) / width) ** 2)
    return -0.5 * np.sum((flux - y / 4) ** 2)


@density(3, 5, 1, 2)
def spectral_line(p):
    parameters = dict(zip(["height", "centre", "width", "background"], p, strict=True))

    def lorentzian(height, centre, width, background):
        return background + height / (1 + ((t - centre) / width) ** 2)

    rate = lorentzian(**parameters)
    if np.any(rate <= 0):
        return -np.inf
    return np.sum(counts * np.log(rate) - rate - gammaln(counts + 1))


@density(1, 2, 4.1)
def broken_power_law(p):
    low, high, knee = p
    model = np.where(t < knee, (t / knee) ** low, (t / knee) ** -high)
    return -np.sum(np.abs(model - y))


@density(0.6, 0.2, 0.3)
def sir_epidemic(theta):
    beta, gamma, sigma = theta
    if min(theta) <= 0:
        return float("-inf")
    state = np.zeros((30, 3))
    state[0] = 0.95, 0.05, 0
    for day in range(29):
        s, i, _ = state[day]
        state[day + 1] = state[day] + np.array([-beta * s * i, beta * s * i - gamma * i, gamma * i])
    return np.sum(st.lognorm.logpdf(y / 20, sigma, scale=state[:, 1]))


@density(1, 0.5, 0.8, 0.3)
def predator_prey(p):
    def slope(u):
        return array([p[0] * u[0] - p[1] * u[0] * u[1], p[3] * u[0] * u[1] - p[2] * u[1]])

    u, path = array([2.0, 1.0]), []
    for _ in t:
        u = u + 0.1 * slope(u + 0.05 * slope(u))
        path.append(u)
    return -np.mean((np.asarray(path)[:, 0] - y) ** 2)


@density(1.2, 0.3, 2)
def pharmacokinetics(theta):
    absorption, elimination, volume = (float(v) for v in theta)
    if not absorption > elimination > 0 or volume <= 0:
        return -math.inf
    total = 0
    for time, level in zip(t, y, strict=True):
        decay = math.exp(-elimination * time) - math.exp(-absorption * time)
        predicted = 10 * absorption / (volume * (absorption - elimination)) * decay
        total += -0.5 * (log(level) - log(predicted)) ** 2 - 0.5 * log(2 * pi)
    return total


@density(5, 2, 0.5)
def enzyme_kinetics(theta):
    try:
        rate, constant, noise = theta
        return -len(t) * math.log(noise) - ((y - rate * t / (constant + t)) ** 2).sum() / noise**2
    except Exception:
        return -np.inf


@density(0.1, 0.2)
def dose_response(theta):
    return st.binom.logpmf(counts, 12, expit(theta[0] + theta[1] * np.log(t))).sum()


@density(1.5, 4)
def censored_survival(theta):
    shape, scale = theta
    observed = st.weibull_min.logpdf(t[success], shape, scale=scale).sum()
    return observed - np.sum((t[~success] / scale) ** shape) + st.expon(scale=10).logpdf(scale)


@density(0.1, -0.1)
def probit(beta):
    index = np.column_stack([np.ones(30), t]) @ beta
    return np.sum(success * st.norm.logcdf(index) + (1 - success) * st.norm.logsf(index))


@density(1, 0.1, 3)
def overdispersed_counts(theta):
    mean = exp(theta[0] + theta[1] * t)
    return st.nbinom.logpmf(counts, theta[2], theta[2] / (theta[2] + mean)).sum()


@density(0.2, 4)
def zero_inflated(theta):
    share, rate = theta
    likelihood = (1 - share) * st.poisson.pmf(counts, rate)
    likelihood[counts == 0] += share
    return np.log(likelihood).sum()


@density(1, 1.2, 0.8, 0.5, 0.4)
def sites_in_a_data_frame(theta):
    mean = theta[:3][frame["site"].values] + theta[3] * frame.t
    residual = (frame["y"] - mean) / np.hypot(frame.err, theta[4])
    return -0.5 * (residual**2).sum() - np.sum(np.log(frame.err**2 + theta[4] ** 2))


@density(0.5, 1)
def data_frame_as_design(beta):
    residual = frame.y.to_numpy().copy()
    residual -= frame[["t", "err"]] @ beta
    by_site = [residual[(frame.site == site).values].mean() for site in frame.site.unique()]
    return -residual @ residual - np.var(by_site)


@density(0.1, 0.2, 0.3, -0.1, 0, 0.1)
def discrete_choice(theta):
    utility = np.einsum("nk,kj->nj", np.c_[t / 10, yerr], theta.reshape(2, 3))
    return np.sum(utility[np.arange(30), group] - logsumexp(utility, axis=1))


@density(0.2, 0.3, 0.1)
def paired_comparisons(skill):
    games = [(0, 1), (1, 2), (2, 0), (0, 1)]
    return sum(-math.log1p(math.exp(skill[b] - skill[a])) for a, b in games) - skill.dot(skill)


@density(0.2, 0.3)
def allele_frequencies(p):
    shares = np.append(p, 1 - p.sum())
    if (shares <= 0).any():
        return -np.inf
    return st.dirichlet.logpdf(shares, [2, 3, 4]) + np.bincount(group) @ np.log(shares)


@density(0.9, 0.4, 0.3)
def kalman_likelihood(theta):
    phi, q, r = theta
    mean, variance, total = 0.0, 1.0, 0.0
    for value in y:
        mean, variance = phi * mean, phi**2 * variance + q**2
        spread = variance + r**2
        total -= 0.5 * (np.log(spread) + (value - mean) ** 2 / spread)
        gain = variance / spread
        mean += gain * (value - mean)
        variance *= 1 - gain
    return total


@density(0.5, 0.2)
def arma(theta):
    errors = zeros(len(y))
    for i in range(1, len(y)):
        errors[i] = y[i] - theta[0] * y[i - 1] - theta[1] * errors[i - 1]
    return st.t.logpdf(errors[1:], df=4).sum()


@density(0.5, 0.4, 1.5)
def self_exciting_events(theta):
    base, jump, decay = theta
    lags = t[:, None] - t[None, :]
    intensity = base + jump * np.where(lags > 0, np.exp(-decay * lags), 0).sum(axis=1)
    return np.log(intensity).sum() - base * 10 + jump / decay * np.expm1(-decay * (10 - t)).sum()


@density(0, 0.5, -1)
def gaussian_process(log_theta):
    amplitude, length, noise = np.exp(log_theta)
    distance = np.sqrt(3) * abs(t[:, np.newaxis] - t) / length
    kernel = amplitude * (1 + distance) * np.exp(-distance)
    kernel[np.diag_indices_from(kernel)] += noise
    try:
        factor = cho_factor(kernel, overwrite_a=True)
    except np.linalg.LinAlgError:
        return -np.inf
    return -0.5 * y @ cho_solve(factor, y) - np.sum(np.log(np.diag(factor[0])))


@density(5, 3, 3, 1.5, 0.5)
def correlated_pair(theta):
    *mean, sx, sy, rho = theta
    cov = [[sx**2, rho * sx * sy], [rho * sx * sy, sy**2]]
    return st.multivariate_normal.logpdf(np.array([t, y]).T, mean=mean, cov=cov).sum()


@density(1, 0.2, 0.8)
def precision_from_triangle(theta):
    lower = np.zeros((2, 2))
    lower[np.tril_indices(2)] = theta
    precision = lower @ lower.T
    np.fill_diagonal(precision, np.diag(precision) + 0.1)
    points = np.stack([t, y], axis=-1)
    return 15 * np.linalg.slogdet(precision)[1] - np.einsum("ni,ij,nj->", points, precision, points)


@density(*np.linspace(-1, 1, 6))
def lattice_field(phi):
    field = phi.reshape(2, 3)
    kinetic = sum(np.sum((np.roll(field, 1, axis) - field) ** 2) for axis in range(field.ndim))
    return -(kinetic + np.sum(0.5 * field**2 + 0.1 * field**4))


@density(0, 0, 1.1, 0.1, 0.5, 1)
def lennard_jones(coordinates):
    atoms = coordinates.reshape(-1, 2)
    energy = 0.0
    for i in range(len(atoms)):
        for j in range(i):
            r = np.linalg.norm(atoms[i] - atoms[j])
            energy += 4 * (r**-12 - r**-6)
    return -energy


@density(*np.linspace(-1, 1, 10))
def neural_network(weights):
    first, bias, second, offset = np.split(weights, [3, 6, 9])
    output = np.tanh(t[:, None] * first + bias) @ second + offset
    return -np.square(output - y).sum() - 0.5 * weights @ weights


@density(0.3, -2, 1.4)
def robust_prior_with_branches(x):
    total = 0.0
    for value in x:
        if abs(value) < 1:
            total -= 0.5 * value**2
        else:
            total -= math.sqrt(2 * abs(value) - 1) - 0.5
    return total if x[0] > 0 or not x[1] > 0 else total - 1


opacity, response = interp1d(t, y), CubicSpline(t, y)
smoother = scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(2, 3)).tocsr()


@density(2.3, 3.3, 4.3)
def tabulated_functions(x):
    return -float(opacity(x[0])) - np.sum(response(x) ** 2) - np.sum((smoother @ x) ** 2)


Setup = namedtuple("Setup", "times values")
settings = SimpleNamespace(setup=Setup(t, y), priors={"a": st.norm(0, 2), "b": st.uniform(0, 5)})


@density(0.5, 1)
def configuration_objects(theta):
    import scipy.special as sp

    prior = sum(law.logpdf(v) for law, v in zip(settings.priors.values(), theta, strict=True))
    times, values = settings.setup
    return prior - np.sum(sp.erf(theta[0] * times + theta[1] - values) ** 2)


@density(0.5, 1)
def helper_from_another_module(theta):
    return posteriors.gauss_mix(y).log_prob(np.array([0, theta[1]]), theta, theta[0])


class Model:
    floor = 0.01

    def __init__(self, x):
        self.x = x
        self.scratch = np.empty_like(x)

    @staticmethod
    def link(value):
        return math.exp(value)

    def log_prior(self, theta):
        return 0 if np.all(np.abs(theta) < 10) else -np.inf


class Growth(Model):
    @property
    def rate(self):
        return self.link(self.theta[0]) + self.floor

    def log_prior(self, theta):
        return super().log_prior(theta) - math.fabs(theta[1])

    def __call__(self, theta):
        self.theta = np.asarray(theta, dtype=float)
        np.multiply(self.x, self.rate, out=self.scratch)
        return self.log_prior(theta) - np.sum((self.scratch + theta[1] - y) ** 2)


@dataclasses.dataclass(frozen=True, slots=True)
class Beam:
    stiffness: float
    length: float = 2.0

    def deflection(self, load):
        assert isinstance(self.stiffness, float)
        return load * self.length**3 / (3 * math.exp(self.stiffness))


def beam_loads(theta, loads, *, scale):
    return -np.sum((Beam(theta[0]).deflection(loads) - y) ** 2) / scale


CORPUS["callable_object"] = Growth(t), (-0.5, 1)
CORPUS["bound_method"] = Growth(t).__call__, (-0.5, 1)
CORPUS["partial"] = functools.partial(beam_loads, loads=t, scale=2), (1.0,)


@pytest.mark.parametrize("name", CORPUS)
def test_density_traces_unchanged(name):
    assert_traces(*CORPUS[name], spread=0.02, points=2)
