"""The chance that a standard normal variable exceeds 5, which plain Monte Carlo rarely sees."""

import math

import matplotlib.pyplot as plt
import numpy as np

import fastmc as fm

normal = fm.dist.Normal()


def beyond_five(z):
    """The normal density cut off at 5. Its normalising constant is the chance that we want."""
    return normal.logpdf(z) if z > 5 else -np.inf


plain = fm.direct.expect(lambda z: z > 5, normal, 10**6, rng=1)
shifted = fm.direct.importance(beyond_five, fm.dist.Normal(5, 1), 10**6, rng=1)
chance, exact = math.exp(shifted.log_evidence), math.erfc(5 / math.sqrt(2)) / 2

print(f"plain Monte Carlo    {plain.value:.4e} ({plain.value * 10**6:.0f} hits)")
print(f"importance sampling  {chance:.4e} ± {chance * shifted.log_evidence_stderr:.1e}")
print(f"exact                {exact:.4e}")

sizes = np.geomspace(100, 10**6, 200).astype(int)
plt.semilogx(sizes, np.cumsum(np.exp(shifted.log_weights))[sizes - 1] / sizes, label="estimate")
plt.axhline(exact, color="black", linewidth=0.8, label="exact")
plt.xlabel("draws from N(5, 1)")
plt.ylabel("P(Z > 5)")
plt.legend()
plt.show()
