"""A random walk stays in one mode. Mixed with rare independent proposals, it finds all three."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import fastmc as fm
from fastmc.dist import Exponential, Normal, Uniform


def density(x):
    peaks = 0.15 * Normal(10, 0.4**0.5).pdf(x) + 0.25 * Normal(17, 0.2**0.5).pdf(x)
    return 0.6 * Exponential(1).pdf(x) + peaks


def log_prob(x):
    return np.log(density(x))


walk = fm.RandomWalk(0.5)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", fm.ConvergenceWarning)  # it rightly says that chains disagree
    stuck = fm.sample(log_prob, 1.0, kernel=walk, starts=[1, 10, 17, 17], draws=5000, rng=1)
print(f"random walk alone: R-hat {fm.diagnostics.rhat(stuck.draws):.2f}")

mixture = fm.Mixture([walk, fm.Independence(Uniform(0, 20))], [0.97, 0.03])
run = fm.sample(log_prob, 1.0, kernel=mixture, draws=20_000, thin=10, rng=1)
print(f"mixture: R-hat {fm.diagnostics.rhat(run.draws):.3f}, acceptance {run.acceptance_rate}")
print("mean (6.35):", run.expect(lambda x: x))
print(
    "masses (0.6, 0.15, 0.25):", run.expect(lambda x: np.array([x < 7, 7 <= x < 13.5, x >= 13.5]))
)
print("annealing (0):", fm.anneal(log_prob, 17.0, rng=1))

grid = np.linspace(0, 20, 400)
figure, axes = plt.subplots(2, sharex=True)
for panel, draws, title in zip(
    axes, (stuck.draws[-1], run.draws[-1]), ("Random walk", "Mixture"), strict=True
):
    panel.hist(draws, np.linspace(0, 20, 101), density=True)
    panel.plot(grid, density(grid))
    panel.set_title(f"{title}, one chain")
plt.show()
