"""Six posteriors of posteriordb that are hard to warm up on, each for NumPy and for JAX.

A model takes `xp`, which is numpy or jax.numpy, and the fields of its data. It gives a log density
of named parameters, and `init`.
"""

import numpy as np
from posteriors import load_data

import fastmc as fm


def normal(xp, x, mean=0.0, sd=1.0):
    return xp.sum(-0.5 * ((x - mean) / sd) ** 2 - xp.log(sd))


def student(xp, x, degrees, scale):
    return -0.5 * (degrees + 1) * xp.sum(xp.log1p((x / scale) ** 2 / degrees))


def runge_kutta(xp, rate, state, times, substeps):
    """The states at those times, by classical steps from time 0."""
    widths = np.repeat(np.diff(times, prepend=0) / substeps, substeps)
    steps = np.column_stack([np.cumsum(widths) - widths, widths])

    def advance(y, step):
        t, h = step
        a = rate(t, y)
        b = rate(t + h / 2, y + h / 2 * a)
        c = rate(t + h / 2, y + h / 2 * b)
        y = y + h / 6 * (a + 2 * (b + c) + rate(t + h, y + h * c))
        return y, y

    if xp is np:
        path = []
        for step in steps:
            state, _ = advance(state, step)
            path.append(state)
        return np.array(path[substeps - 1 :: substeps])
    import jax

    return jax.lax.scan(advance, xp.asarray(state), steps)[1][substeps - 1 :: substeps]


def lotka_volterra(xp, ts, y, y_init, **_):
    guess = np.array([1, 0.05, 1, 0.05])

    def log_prob(theta, z_init, sigma):
        def rate(t, z):
            return z * xp.array([theta[0] - theta[1] * z[1], theta[3] * z[0] - theta[2]])

        path = xp.log(runge_kutta(xp, rate, z_init, ts, 4))
        total = normal(xp, theta, guess, np.array([0.5, 0.05, 0.5, 0.05]))
        for value, median in ((sigma, -1), (z_init, np.log(10))):
            total += normal(xp, xp.log(value), median) - xp.sum(xp.log(value))
        total += normal(xp, np.log(y_init), xp.log(z_init), sigma)
        return total + normal(xp, np.log(y), path, sigma)

    starts = {"theta": guess, "z_init": [30.0, 4.0], "sigma": [0.5, 0.5]}
    return log_prob, {name: fm.Positive(value) for name, value in starts.items()}


def one_compartment(xp, times, C_hat, D, V, **_):
    def log_prob(k_a, K_m, V_m, sigma):
        def rate(t, c):
            return (D * k_a * xp.exp(-k_a * t) - V_m * c / (K_m + c)) / V

        priors = sum(student(xp, x, 1, 1) for x in (k_a, K_m, V_m, sigma))
        path = runge_kutta(xp, rate, 0.0, times, 5)
        return priors + normal(xp, np.log(C_hat), xp.log(path), sigma)

    return log_prob, {name: fm.Positive(1.0) for name in ("k_a", "K_m", "V_m", "sigma")}


def glmm_poisson(xp, year, C, **_):
    powers = year[:, None] ** np.arange(1, 4)

    def log_prob(alpha, beta, eps, sigma):
        log_rate = alpha + powers @ beta + eps
        return xp.sum(C * log_rate - xp.exp(log_rate)) + normal(xp, eps, 0, sigma)

    return log_prob, {
        "alpha": fm.Bounded(0.0, -20, 20),
        "beta": fm.Bounded(np.zeros(3), -10, 10),
        "eps": np.zeros(year.size),
        "sigma": fm.Bounded(1.0, 0, 5),
    }


def accel_gp(xp, Y, Xgp_1, Xgp_sigma_1, slambda_1, slambda_sigma_1, **_):
    def curve(basis, frequencies, sd, length, z):
        weights = sd * xp.sqrt(np.sqrt(2 * np.pi) * length)
        weights *= xp.exp(-((length * frequencies[:, 0]) ** 2) / 4)
        prior = student(xp, sd, 3, 36) - 2.124909 * xp.log(length) - 0.0177 / length
        return basis @ (weights * z), prior + normal(xp, z)

    def log_prob(level, sd, length, z, noise_level, noise_sd, noise_length, noise_z):
        mean, first = curve(Xgp_1, slambda_1, sd, length, z)
        noise, second = curve(Xgp_sigma_1, slambda_sigma_1, noise_sd, noise_length, noise_z)
        levels = student(xp, level + 13, 3, 36) + student(xp, noise_level, 3, 10)
        return first + second + levels + normal(xp, Y, level + mean, xp.exp(noise_level + noise))

    init = {}
    for prefix, basis in (("", Xgp_1), ("noise_", Xgp_sigma_1)):
        values = 0.0, fm.Positive(1.0), fm.Positive(0.1), np.zeros(basis.shape[1])
        names = (prefix + name for name in ("level", "sd", "length", "z"))
        init.update(zip(names, values, strict=True))
    return log_prob, init


def irt_2pl(xp, y, **_):
    def log_prob(sds, theta, log_a, mu_b, b):
        logits = xp.exp(log_a)[:, None] * (theta - b[:, None])
        total = student(xp, sds, 1, 2) + normal(xp, mu_b, 0, 5) + normal(xp, theta, 0, sds[0])
        total += normal(xp, log_a, 0, sds[1]) + normal(xp, b, mu_b, sds[2])
        return total + xp.sum(y * logits - xp.logaddexp(0, logits))

    items, people = (np.zeros(count) for count in y.shape)
    sds = fm.Positive(np.ones(3))
    return log_prob, {"sds": sds, "theta": people, "log_a": items, "mu_b": 0.0, "b": items}


def radon(xp, J, county_idx, log_uppm, floor_measure, log_radon, **_):
    county = county_idx.astype(int) - 1

    def log_prob(alpha, beta, mu, sds):
        mean = alpha[county] + beta[0] * log_uppm + beta[1] * floor_measure
        total = normal(xp, sds) + normal(xp, mu, 0, 10) + normal(xp, beta, 0, 10)
        return total + normal(xp, alpha, mu, sds[0]) + normal(xp, log_radon, mean, sds[1])

    sds = fm.Positive(np.ones(2))
    return log_prob, {"alpha": np.zeros(J), "beta": np.zeros(2), "mu": 0.0, "sds": sds}


MODELS = {
    "hudson_lynx_hare-lotka_volterra": lotka_volterra,
    "one_comp_mm_elim_abs-one_comp_mm_elim_abs": one_compartment,
    "GLMM_Poisson_data-GLMM_Poisson_model": glmm_poisson,
    "mcycle_gp-accel_gp": accel_gp,
    "irt_2pl-irt_2pl": irt_2pl,
    "radon_all-radon_hierarchical_intercept_centered": radon,
}


def for_fastmc(name):
    return MODELS[name](np, **load_data(name))


def for_jax(name):
    """A function of free coordinates that gives the log density and the point; and the start."""
    import jax
    import jax.numpy as jnp

    log_prob, init = MODELS[name](jnp, **load_data(name))
    constraints = {k: x if isinstance(x, fm.Bounded) else None for k, x in init.items()}
    shapes = {k: np.shape(getattr(x, "value", x)) for k, x in init.items()}
    starts = [
        np.ravel(x) if constraints[k] is None else x._unconstrain(x.value.ravel())
        for k, x in init.items()
    ]
    ends = np.cumsum([part.size for part in starts])

    def model(free):
        point, log_jacobian = {}, 0.0
        for (key, bounds), u in zip(constraints.items(), jnp.split(free, ends[:-1]), strict=True):
            x = u
            if isinstance(bounds, fm.Positive):
                x, log_jacobian = jnp.exp(u), log_jacobian + u.sum()
            elif bounds is not None:
                x = bounds._low + (bounds._high - bounds._low) * jax.nn.sigmoid(u)
                log_jacobian += jnp.sum(jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u))
            point[key] = x.reshape(shapes[key])
        return log_prob(**point) + log_jacobian, jnp.hstack([x.ravel() for x in point.values()])

    return model, np.concatenate(starts)
