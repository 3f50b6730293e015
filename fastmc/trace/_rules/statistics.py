"""Covariances, and sums over bins and stretches."""

from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.dispatch import implements


@implements(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Any:
    given = [m] if y is None else [m, traced(m.recorder, y)]
    if not rowvar and any(x.ndim == 2 and len(x) == 1 for x in given):
        raise Untraceable("numpy.cov of one observation, on which NumPy's versions differ")
    rows = np.vstack([x if rowvar else x.T for x in given])
    rows = rows - np.mean(rows, 1, keepdims=True)
    freedom = rows.shape[1] - (int(not bias) if ddof is None else ddof)
    return np.squeeze(rows @ rows.T / max(freedom, 0))


@implements(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    if not (covariance := _cov(x, y, rowvar)).ndim:
        return covariance / covariance
    scales = np.sqrt(np.diag(covariance))
    return np.clip(covariance / scales[:, None] / scales, -1, 1)


@implements(np.histogram)
def _histogram(
    a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None
) -> Any:
    """Only the weights may depend on the parameters."""
    given = unwrap(plain((a, bins, range), "numpy.histogram, in all but its weights,"))
    values, edges = np.ravel(given[0]), np.histogram_bin_edges(*given)
    inside = (values >= edges[0]) & (values <= edges[-1])
    places = np.searchsorted(edges[1:-1], values[inside], "right")
    weights = np.ones(values.size, int) if weights is None else traced(a.recorder, weights).ravel()
    sums = np.bincount(places, weights[inside], edges.size - 1).astype(weights.dtype)
    return sums / np.diff(edges) / np.sum(sums) if density else sums, a.recorder.data.wrap(edges)


@implements("add.reduceat")
def _sums_of_stretches(x: Any, indices: Any, axis: int = 0) -> Any:
    x, starts = np.moveaxis(x, axis, 0), np.asarray(plain(indices, "the index of add.reduceat"))
    lengths = np.maximum(np.diff(starts, append=len(x)), 1)
    owners = np.repeat(np.arange(starts.size), lengths)
    rows = np.arange(owners.size) + (starts - np.cumsum(lengths) + lengths)[owners]
    sums = np.zeros_like(x * 1, shape=(starts.size, *x.shape[1:]))
    np.add.at(sums, owners, x[rows])
    return np.moveaxis(sums, 0, axis)
