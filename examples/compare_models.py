"""How many lines does a spectrum hold? The evidence of each model says."""

import numpy as np

import fastmc as fm
from fastmc.dist import LogUniform, Normal, Uniform

NOISE = 0.25
wavelength = np.linspace(0, 10, 120)


def spectrum(height, centre, width):
    lines = height[:, None] * np.exp(-0.5 * ((wavelength - centre[:, None]) / width) ** 2)
    return lines.sum(0)


truth = spectrum(np.array([2.0, 1.0]), np.array([4.5, 5.7]), 0.5)
flux = truth + NOISE * np.random.default_rng(1).normal(size=len(wavelength))


def log_likelihood(height, centre, width):
    return Normal(spectrum(height, centre, width), NOISE).logpdf(flux).sum()


results = {}
for lines in (1, 2, 3):
    prior = {
        "height": Uniform(0, np.full(lines, 5)),
        "centre": Uniform(0, np.full(lines, 10)),
        "width": LogUniform(0.1, 2),
    }
    results[lines] = fm.nested(log_likelihood, prior, rng=1)
    print(f"{lines} line(s): log evidence {results[lines].log_evidence}")

two = results[2]
for lines in (1, 3):
    other = results[lines].log_evidence
    error = np.hypot(two.log_evidence.stderr, other.stderr)
    factor = two.log_evidence.value - other.value
    print(f"log Bayes factor for 2 against {lines}: {factor:.1f} ± {error:.1f}")

# The two lines can swap their labels, so there are two modes of equal weight.
print("share of the first order (0.5):", two.expect(lambda centre: centre[0] < centre[1]))
print("separation (1.2):", two.expect(lambda centre: abs(centre[1] - centre[0])))
