"""A small Bayesian neural network: HMC on the weights, in a cycle with Gibbs on their precision."""

import matplotlib.pyplot as plt
import numpy as np

import fastmc as fm
from fastmc.dist import Gamma, Normal

HIDDEN, NOISE = 3, 0.4
SIZE = 3 * HIDDEN
x = np.linspace(-3, 3, 16)
y = np.sin(x) + NOISE * np.random.default_rng(0).normal(size=x.size)


def network(weights, inputs):
    slopes, offsets, outputs = weights.reshape(3, HIDDEN)
    return np.tanh(np.outer(inputs, slopes) + offsets) @ outputs


def log_prob(weights, precision):
    prior = Gamma(8, rate=6).logpdf(precision) + np.sum(Normal(0, precision**-0.5).logpdf(weights))
    return prior + np.sum(Normal(network(weights, x), NOISE).logpdf(y))


def precision_given(weights, precision):
    return Gamma(8 + SIZE / 2, rate=6 + weights @ weights / 2)


init = {"weights": np.zeros(SIZE), "precision": fm.Positive(1.0)}
hmc = fm.HMC(on="weights", target_accept=0.95)
kernels = {
    "HMC and Gibbs": fm.Cycle([hmc, fm.Gibbs(precision_given, on="precision")]),
    "NUTS on everything": fm.NUTS(target_accept=0.95),
}
grid = np.linspace(-4, 4, 50)
for name, kernel in kernels.items():
    run = fm.sample(log_prob, init, kernel=kernel, draws=2000, rng=1)
    print(f"{name}: precision", run.expect(lambda precision: precision))
    curves = run.map(lambda weights: network(weights, grid))
    plt.fill_between(grid, *np.quantile(curves, [0.05, 0.95], axis=(0, 1)), alpha=0.4, label=name)
plt.plot(x, y, "k.")
plt.legend(title="90% band of the network's output")
plt.show()
