"""Loops as users write them, of any length, on data that they make."""

import math

import numpy as np


def _data(steps):
    return np.random.default_rng(0).normal(size=steps)


def volatility(steps):
    y = _data(steps)

    def log_prob(x):
        log_variance = np.zeros(steps)
        for t in range(1, steps):
            shock = y[t - 1] * math.exp(-0.5 * log_variance[t - 1])
            log_variance[t] = 0.1 * x[0] + x[1] * log_variance[t - 1] + 0.1 * x[2] * abs(shock)
        return -0.5 * np.sum(log_variance + y**2 * np.exp(-log_variance))

    return log_prob


def kalman_filter(steps):
    data = _data(steps)

    def log_prob(x):
        move, noise = np.array([[1.0, 1.0], [0.0, x[0]]]), np.exp(x[1]) * np.eye(2)
        mean, covariance, total = np.zeros(2), np.eye(2), 0.0
        for y in data:
            mean, covariance = move @ mean, move @ covariance @ move.T + noise
            variance, error = covariance[0, 0] + np.exp(x[2]), y - mean[0]
            gain = covariance[:, 0] / variance
            mean, covariance = mean + gain * error, covariance - np.outer(gain, covariance[0])
            total -= 0.5 * (np.log(variance) + error**2 / variance)
        return total

    return log_prob


def hidden_markov(steps):
    y = _data(steps)

    def log_prob(x):
        moves = np.array([[x[0], 1 - x[0]], [x[1], 1 - x[1]]])
        means, belief, total = np.array([-x[2], x[2]]), np.array([0.5, 0.5]), 0.0
        for t in range(steps):
            belief = belief @ moves * np.exp(-0.5 * (y[t] - means) ** 2)
            total += np.log(belief.sum())
            belief = belief / belief.sum()
        return total

    return log_prob


def runge_kutta(steps):
    y, h = _data(steps), 10 / steps

    def log_prob(x):
        def slope(prey, hunters):
            return prey * (x[0] - hunters), hunters * (x[1] * prey - x[2])

        u, v, path = 1.0, 0.5, []
        for _ in range(steps):
            a = slope(u, v)
            b = slope(u + h / 2 * a[0], v + h / 2 * a[1])
            c = slope(u + h / 2 * b[0], v + h / 2 * b[1])
            d = slope(u + h * c[0], v + h * c[1])
            u += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
            v += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
            path.append(u)
        return -0.5 * np.sum((np.array(path) - y) ** 2)

    return log_prob


def kepler(steps):
    times = np.linspace(0, 50, steps)
    data = _data(steps)

    def log_prob(x):
        total = 0.0
        for time, y in zip(times, data, strict=True):
            anomaly = mean = time * x[0]
            while abs(error := anomaly - x[1] * math.sin(anomaly) - mean) > 1e-10:
                anomaly -= error / (1 - x[1] * math.cos(anomaly))
            total -= 0.5 * (y - x[2] * math.cos(anomaly)) ** 2
        return total

    return log_prob


MODELS = [volatility, kalman_filter, hidden_markov, runge_kutta, kepler]
START = np.array([0.6, 0.4, 0.5])
