"""Nonlinear recurrences of 200 steps, on data that they make. None has a vector form."""

import numpy as np

STEPS = 200


def egarch(xp, x):
    level, persistence, shock = 0.2 * x[0], xp.tanh(x[1] + 1), 0.2 * x[2]

    def step(state, y):
        (log_variance,) = state
        z = y * xp.exp(-0.5 * log_variance)
        following = level + persistence * log_variance + shock * xp.tanh(z * z - 1)
        return (following,), -0.5 * (log_variance + z * z)

    return (level,), step


def kalman(xp, x):
    slope, process, noise = xp.tanh(x[0]), xp.exp(x[1]), xp.exp(x[2])

    def step(state, y):
        mean, variance = slope * state[0], slope * slope * state[1] + process
        total, error = variance + noise, y - mean
        gain = variance / total
        term = -0.5 * (xp.log(total) + error * error / total)
        return (mean + gain * error, variance - gain * variance), term

    return (0.0, 1.0), step


def epidemic(xp, x):
    contact, recovery, scale = 0.2 * xp.exp(0.1 * x[0]), 0.1 * xp.exp(0.1 * x[1]), 20 + x[2]

    def step(state, y):
        susceptible, ill = state
        cases = contact * susceptible * ill
        return (susceptible - cases, ill + cases - recovery * ill), -0.5 * (y - scale * ill) ** 2

    return (0.99, 0.01), step


_noise = np.random.default_rng(0).normal(size=(3, STEPS))
_wave = np.sin(np.arange(STEPS) / 10)
_outbreak = 3 * np.exp(-0.5 * ((np.arange(STEPS) - 45) / 18) ** 2)
# Each model gives its first state, and the function from a state and a datum to the next state and
# a term of the log likelihood.
MODELS = {
    "EGARCH": (egarch, _noise[0] * np.exp(0.5 * _wave)),
    "Kalman filter": (kalman, _noise[1] + 2 * _wave),
    "epidemic": (epidemic, _noise[2] + _outbreak),
}


def as_loop(name):
    model, data = MODELS[name]

    def log_prob(x):
        (state, step), total = model(np, x), 0.0
        for y in data:
            state, term = step(state, y)
            total += term
        return total - 0.5 * x @ x

    return log_prob


def as_scan(name):
    import jax

    model, data = MODELS[name]

    def log_prob(x):
        state, step = model(jax.numpy, x)
        return jax.lax.scan(step, state, data)[1].sum() - 0.5 * x @ x

    return log_prob
