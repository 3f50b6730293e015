"""Each peer's fastest route to 4 x (1000 + 1000) NUTS draws, as a function of a seed.

It returns a function that gives the draws, so that no conversion is timed.
"""

import ctypes
import os
import subprocess
from pathlib import Path

import numpy as np

CHAINS, WARMUP, DRAWS = 4, 1000, 1000
CORES = min(os.cpu_count(), CHAINS)


def over_devices(chain):
    """Runs `chain(key)` for all chains: in turn on each CPU device, the devices side by side."""
    import jax

    mapped = jax.pmap(lambda keys: jax.lax.map(chain, keys))
    compiled = []

    def keys_of(seed):
        return jax.random.split(jax.random.PRNGKey(seed), CHAINS).reshape(CORES, -1, 2)

    def run(seed):
        keys = keys_of(seed)
        draws = (compiled[0] if compiled else mapped)(keys).block_until_ready()
        return lambda: np.asarray(draws).reshape(CHAINS, *draws.shape[2:])

    run.compile = lambda: compiled.append(mapped.lower(keys_of(0)).compile())  # without a run
    return run


def blackjax_nuts(
    log_prob, size, centre=0.0, count_steps=False, dense=False, draws=DRAWS, warmup=WARMUP
):
    """With `count_steps`, a last column holds each draw's leapfrog steps."""
    import blackjax
    import jax

    def chain(key):
        start_key, warmup_key, draw_key = jax.random.split(key, 3)
        start = centre + jax.random.uniform(start_key, (size,), minval=-1)
        quiet = blackjax.adaptation.base.get_filter_adapt_info_fn()
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_prob, is_mass_matrix_diagonal=not dense, adaptation_info_fn=quiet
        )
        (state, settings), _ = adaptation.run(warmup_key, start, warmup)
        step = blackjax.nuts(log_prob, **settings).step

        def advance(state, key):
            state, info = step(key, state)
            counted = jax.numpy.append(state.position, info.num_integration_steps)
            return state, counted if count_steps else state.position

        return jax.lax.scan(advance, state, jax.random.split(draw_key, draws))[1]

    return over_devices(chain)


def numpyro_nuts(log_prob, size):
    import jax
    from numpyro.infer import NUTS

    def chain(key):
        start_key, key = jax.random.split(key)
        kernel = NUTS(potential_fn=lambda x: -log_prob(x))
        state = kernel.init(key, WARMUP, jax.random.uniform(start_key, (size,), minval=-1), (), {})

        def advance(state, _):
            state = kernel.sample(state, (), {})
            return state, state.z

        return jax.lax.scan(advance, state, length=WARMUP + DRAWS)[1][WARMUP:]

    return over_devices(chain)


def build_library(folder):
    """The peers' C gets every flag that helps, also those that fastmc may not use."""
    library = Path(folder, "workloads.so")
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fPIC", "-c"]
    source, built = Path(__file__).with_name("workloads.c"), library.with_suffix(".o")
    subprocess.run(["cc", *flags, source, "-o", built], check=True)
    subprocess.run(["cc", "-shared", built, "-o", library, "-lmvec", "-lm"], check=True)
    return ctypes.CDLL(str(library))


def nutpie_nuts(library, name, size, data, adaptation):
    from nutpie import _lib

    def address(function):
        return ctypes.cast(function, ctypes.c_void_p).value

    class Model:
        n_dim = size

        def _make_sampler(self, settings, init_mean, cores, *rest):
            lengths = {}  # new_variables fills it in
            model = _lib.PyMcModel(
                _lib.LogpFunc(address(library[name]), data.ctypes.data, self),
                _lib.ExpandFunc(size, size, address(library.keep_all), data.ctypes.data, self),
                _lib.PyVariable.new_variables(["x"], ["float64"], [(size,)], lengths, {}),
                size,
                lengths,
                {},
                lambda seed: np.random.default_rng(seed).uniform(-1, 1, size),
                None,
            )
            return _lib.PySampler.from_pymc(settings, cores, model, *rest)

    def run(seed):
        trace = run_nutpie(Model(), adaptation, seed)
        return lambda: arrow_columns(trace.get_arrow_trace()[0], ["x"])

    return run


def run_nutpie(model, adaptation, seed, timeout=None):
    import nutpie

    lengths = {"draws": DRAWS, "tune": WARMUP, "chains": CHAINS, "cores": CORES}
    quiet = {"save_warmup": False, "progress_bar": False, "return_raw_trace": True}
    sampler = nutpie.sample(
        model, adaptation=adaptation, seed=seed, blocking=False, **lengths, **quiet
    )
    try:
        return sampler.wait(timeout=timeout)
    except TimeoutError:
        sampler.cancel()
        raise


def arrow_columns(batches, names):
    """Those columns of each chain's table, side by side."""
    import pyarrow

    def rows(table):
        return np.hstack(
            [np.reshape(table[name].to_pylist()[-DRAWS:], (DRAWS, -1)) for name in names]
        )

    return np.array([rows(pyarrow.record_batch(batch)) for batch in batches])


def walnutpie_nuts(library, name, size, data):
    import walnutpie

    pointer = (
        ctypes.cast(library[name], walnutpie.logp_cfunc_type),
        ctypes.c_void_p(data.ctypes.data),
    )

    def run(seed):
        lengths = {"min_warmup_iter": WARMUP, "min_sampling_iter": DRAWS}
        chains = walnutpie.walnuts_pyfunc(pointer, num_params=size, seed=seed + 1, **lengths)
        return lambda: np.array(chains)

    return run
