"""The square-lattice Ising model around its critical point, against the exact solution."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ellipk

import fastmc as fm

SIDE = 128


def exact_energy(beta):
    """Onsager's energy per spin of the infinite lattice."""
    modulus = 2 * np.sinh(2 * beta) / np.cosh(2 * beta) ** 2
    integral = 2 / np.pi * ellipk(modulus**2)
    return -(1 + (2 * np.tanh(2 * beta) ** 2 - 1) * integral) / np.tanh(2 * beta)


field = fm.MRF.lattice((SIDE, SIDE), coupling=1.0)
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, beta in zip(axes, [0.3, 0.42, 0.6], strict=True):
    out = field.gibbs(sweeps=1000, warmup=1000, beta=beta, chains=8, init=1, rng=1)
    energies = out.energy.mean(1) / SIDE**2
    stderr = energies.std(ddof=1) / np.sqrt(len(energies))
    magnetisation = (1 - np.sinh(2 * beta) ** -4) ** 0.125 if np.sinh(2 * beta) > 1 else 0
    print(
        f"beta {beta}: energy {energies.mean():.5f} ± {stderr:.5f}"
        f" (exact {exact_energy(beta):.5f}),"
        f" last magnetisation {out.states.mean():.3f} (exact mean {magnetisation:.3f})"
    )
    axis.imshow(out.states[0], cmap="gray", vmin=-1, vmax=1)
    axis.set(title=f"β = {beta}", xticks=[], yticks=[])
plt.show()
