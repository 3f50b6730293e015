"""When did a tank start to leak? A Kalman filter in each particle, against exact enumeration."""

import itertools

import matplotlib.pyplot as plt
import numpy as np

import fastmc as fm

FIRST, SWITCHING = np.array([0.99, 0.01]), np.array([[0.9, 0.1], [0.05, 0.95]])
KEPT, INFLOW = np.array([0.9, 0.8]), 1.0  # the share of the level that stays: sound, leaking
START, START_VAR, LEVEL_VAR, GAUGE_VAR = 10.0, 0.25, 0.09, 0.49
gauge = np.array([10.3, 9.4, 10.5, 9.9, 10.1, 8.7, 8.6, 7.2, 7.3, 6.1])

model = fm.smc.SwitchingLinear(
    initial_regime=FIRST,
    switching=SWITCHING,
    initial_mean=START,
    initial_cov=START_VAR,
    transition=KEPT,
    transition_offset=INFLOW,
    transition_cov=LEVEL_VAR,
    observation=1,
    observation_cov=GAUGE_VAR,
)
out = fm.particle_filter(model, gauge, particles=2000, rng=1)

# One Kalman filter for each of the 1024 sequences of regimes.
sequences = np.array(list(itertools.product([0, 1], repeat=len(gauge))))
mean, var, weight, exact = START, START_VAR, FIRST[sequences[:, 0]], []
for t, (y, regime) in enumerate(zip(gauge, sequences.T, strict=True)):
    if t:
        weight = weight * SWITCHING[sequences[:, t - 1], regime]
        mean, var = KEPT[regime] * mean + INFLOW, KEPT[regime] ** 2 * var + LEVEL_VAR
    weight = weight * fm.dist.Normal(mean, np.sqrt(var + GAUGE_VAR)).pdf(y)
    gain = var / (var + GAUGE_VAR)
    mean, var = mean + gain * (y - mean), (1 - gain) * var
    exact.append(weight @ regime / weight.sum())

leaking, stderr = out.regimes.value[:, 1], out.regimes.stderr[:, 1]
print(f"{out}\nexact log likelihood {np.log(weight.sum()):.4f}\nstep  P(leak)          exact")
for t in range(len(gauge)):
    print(f"{t:4}  {leaking[t]:.4f} ± {stderr[t]:.4f}  {exact[t]:.4f}")

plt.errorbar(range(len(gauge)), leaking, 2 * stderr, fmt="o", label="filter")
plt.plot(exact, color="black", linewidth=0.8, label="exact")
plt.xlabel("step")
plt.ylabel("chance of a leak")
plt.legend()
plt.show()
