"""A target at nearly constant velocity passes behind a range and bearing sensor, through ±pi."""

import matplotlib.pyplot as plt
import numpy as np

import fastmc as fm

STEPS, PUSH, SENSOR_SD = 80, 0.04, np.array([1.0, 0.03])


def measure(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


def drift(x):
    return np.concatenate([x[:2] + x[2:], x[2:]])


rng = np.random.default_rng(1)
start, motion_sd = np.array([-40.0, 35, 0, -1]), np.array([0.1, 0.1, PUSH, PUSH])
truth = [start]
for _ in range(STEPS - 1):
    truth.append(rng.normal(drift(truth[-1]), motion_sd))
truth = np.array(truth)
seen = rng.normal([measure(x) for x in truth], SENSOR_SD)
seen[:, 1] = (seen[:, 1] + np.pi) % (2 * np.pi) - np.pi

model = fm.StateSpace(
    initial=fm.dist.Normal(start, [1, 1, 0.1, 0.1]),
    transition=lambda x: fm.dist.Normal(drift(x), motion_sd),
    observation=lambda x: fm.dist.Normal(measure(x), SENSOR_SD),
    observation_angles=1,
)
out = fm.particle_filter(model, seen, particles=300, proposal="unscented", rng=1)

raw = seen[:, :1] * np.column_stack([np.cos(seen[:, 1]), np.sin(seen[:, 1])])
print(out)
for name, positions in (("measurements", raw), ("filter", out.mean[:, :2])):
    error = np.sqrt(np.mean(np.sum((positions - truth[:, :2]) ** 2, 1)))
    print(f"position error of the {name}: {error:.2f}")

plt.plot(*truth[:, :2].T, color="black", label="truth")
plt.plot(*raw.T, ".", color="0.6", label="measurements")
plt.plot(*out.mean[:, :2].T, label="filter")
plt.plot(0, 0, "^", label="sensor")
plt.axis("equal")
plt.legend()
plt.show()
