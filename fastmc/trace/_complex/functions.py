"""NumPy's functions on complex arrays.

Most act on each part alone, or have a rule for real arrays that holds as it is written. A function
that is not listed here is refused, since its rule may rest on its operands being real.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.array import Traced
from fastmc.trace._record.complex_array import Complex, from_parts, paired, parts_of
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.dispatch import COMPLEX, FUNCTIONS, call, implements
from fastmc.trace._record.operands import is_complex
from fastmc.trace._record.recorder import Recorder
from fastmc.trace._rules.rearranging import REARRANGED

# For calls with a complex argument. The first may still be real.
complex_rule = functools.partial(implements, table=COMPLEX)


def _part(recorder: Recorder, value: Any, which: int, depth: int) -> Any:
    if depth and isinstance(value, list | tuple):
        return type(value)(_part(recorder, item, which, depth - 1) for item in value)
    return parts_of(recorder, value)[which]


def on_each_part(function: Any, data: Any = (0,), depth: int = 0) -> Callable[..., Any]:
    """The rule for a function that is real and linear in the arguments at the positions `data`.

    Those may be lists of arrays, nested to `depth`.
    """

    def implementation(recorder: Recorder, *args: Any, **kwargs: Any) -> Any:
        if is_complex(kwargs.get("dtype")):
            del kwargs["dtype"]
        others = [arg for position, arg in enumerate(args) if position not in data]
        if not args or is_complex([*others, *kwargs.values()]):
            raise Untraceable(f"numpy.{function.__name__} with these complex arguments")

        def on_part(which: int) -> Any:
            given = [
                _part(recorder, x, which, depth) if i in data else x for i, x in enumerate(args)
            ]
            return call(recorder, function, given, dict(kwargs))

        return paired(on_part(0), on_part(1))

    return implementation


def _as_for_reals(function: Any) -> Callable[..., Any]:
    return lambda recorder, *args, **kwargs: FUNCTIONS[function](recorder, *args, **kwargs)


def _each_alone(function: Any) -> Callable[..., Any]:
    """For a function with one result for each argument, where those of real ones stay real."""
    both = on_each_part(function, range(64))

    def implementation(recorder: Recorder, *args: Any, **kwargs: Any) -> Any:
        results = both(recorder, *args, **kwargs)
        if isinstance(results, list | tuple):
            pairs = zip(results, args, strict=True)
            return type(results)(z if is_complex(arg) else z.real for z, arg in pairs)
        return results

    return implementation


for _function, (_data, _depth) in REARRANGED.items():
    _is_plural = len(_data) > 2
    COMPLEX[_function] = (
        _each_alone(_function) if _is_plural else on_each_part(_function, _data, _depth)
    )
for _function in (
    np.sum,
    np.mean,
    np.cumsum,
    np.trace,
    np.take,
    np.take_along_axis,
    np.round,
    np.around,
    np.nan_to_num,
):
    COMPLEX[_function] = on_each_part(_function)
COMPLEX[np.where] = on_each_part(np.where, (1, 2))
COMPLEX[np.interp] = on_each_part(np.interp, (2, 3, 4))
for _function in (
    *(np.shape, np.ndim, np.size, np.isscalar, np.array, np.asarray, np.asanyarray, np.fromiter),
    *(np.ascontiguousarray, np.full, np.full_like, np.zeros_like, np.ones_like, np.empty_like),
    *(np.copyto, np.putmask, np.fill_diagonal, np.prod, np.cumprod, np.average, np.diff, np.any),
    *(np.all, np.count_nonzero, np.nansum, np.trapezoid, np.polyval, np.linspace),
    *(np.select, np.piecewise, np.isclose, np.allclose, np.outer, np.kron, np.sinc),
    *(np.linalg.matrix_power, np.linalg.multi_dot),
):
    COMPLEX[_function] = _as_for_reals(_function)


def _for_both(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda rule: complex_rule(*functions)(implements(*functions)(rule))


_for_both(np.real)(lambda z: z.real)
_for_both(np.imag)(lambda z: z.imag)
_for_both(np.iscomplexobj)(lambda z: z.kind == "c")
_for_both(np.isrealobj)(lambda z: z.kind != "c")
_for_both(np.iscomplex)(lambda z: z.imag != 0)
_for_both(np.isreal)(lambda z: z.imag == 0)


@_for_both(np.real_if_close)
def _real_if_close(z: Any, tol: float = 100) -> Any:
    limit = tol * np.finfo(float).eps if tol > 1 else tol
    return z.real if np.all(abs(z.imag) < limit) else z


@_for_both(np.angle)
def _angle(z: Any, deg: bool = False) -> Any:
    return np.arctan2(z.imag, z.real) * (180 / np.pi if deg else 1)


@implements(np.unwrap)
def _unwrap(p: Any, discont: Any = None, axis: int = -1, *, period: float = 2 * np.pi) -> Any:
    p = np.moveaxis(p, axis, 0)
    steps = np.diff(p, axis=0)
    turns = np.sign(steps) * np.ceil(abs(steps) / period - 0.5)
    turns = np.where(abs(steps) < (period / 2 if discont is None else discont), 0.0, turns)
    return np.moveaxis(np.concatenate([p[:1], p[1:] - period * np.cumsum(turns, 0)]), 0, axis)


@complex_rule(np.var)
def _var(z: Complex, *args: Any, **kwargs: Any) -> Any:
    return np.var(z.real, *args, **kwargs) + np.var(z.imag, *args, **kwargs)


complex_rule(np.std)(lambda z, *args, **kwargs: np.sqrt(_var(z, *args, **kwargs)))


@complex_rule(np.pad)
def _pad(z: Traced, pad_width: Any, mode: Any = "constant", constant_values: Any = 0) -> Any:
    pairs = zip(parts_of(z.recorder, z), parts_of(z.recorder, constant_values), strict=True)
    return paired(*(np.pad(x, pad_width, mode, constant_values=edge) for x, edge in pairs))


def make_complex(recorder: Recorder, real: Any = 0.0, imag: Any = 0.0) -> Any:
    """The builtin `complex`."""
    if is_complex((real, imag)):
        return (real + 1j * imag).item()
    return from_parts(traced(recorder, real).item(), traced(recorder, imag).item())


FUNCTIONS[complex] = make_complex

# These give a complex result only if some element needs it. Ours always is, with the same value.
for _name in ("sqrt", "log", "log2", "log10", "arcsin", "arccos", "arctanh"):
    _for_both(getattr(np.emath, _name))(lambda z, name=_name: getattr(np, name)(z.astype(complex)))
_for_both(np.emath.power)(lambda z, p: z.astype(complex) ** p)
