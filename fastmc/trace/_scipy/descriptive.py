"""Descriptive statistics, distances and kernel density estimates."""

from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.conversions import plain, traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.exits import exit_if
from fastmc.trace._rules.reductions import logsumexp
from fastmc.trace._scipy.tables import RULES


def _zscore(a: Any, axis: Any = 0, ddof: int = 0) -> Any:
    exit_if(np.ptp(a, axis) == 0, "all values of a sample are equal")
    return (a - np.mean(a, axis, keepdims=True)) / np.std(a, axis, ddof=ddof, keepdims=True)


def _median_abs_deviation(x: Any, axis: Any = 0, *, scale: Any = 1.0) -> Any:
    x = x.ravel() if axis is None else np.moveaxis(x, axis, 0)
    scale = 0.6744897501960817 if scale == "normal" else scale  # the upper quartile
    return np.median(abs(x - np.median(x, 0)), 0) / scale


def _binned_statistic(
    x: Any, values: Any, statistic: str = "mean", bins: Any = 10, range: Any = None
) -> Any:
    from scipy.stats import binned_statistic

    if statistic not in ("mean", "sum"):
        raise Untraceable("binned_statistic other than a mean or a sum")
    points, *options = unwrap(plain((x, bins, range), "binned_statistic, in all but its values,"))
    values = traced(x.recorder, values)
    result = binned_statistic(points, np.zeros(values.shape), statistic, *options)
    places, size = result.binnumber, result.statistic.shape[-1] + 2  # with one beyond each end
    sums = np.bincount(places, values, size)[1:-1]
    counts = np.bincount(places, minlength=size)[1:-1]
    means = np.where(counts, sums / np.maximum(counts, 1), np.nan)
    return result._replace(statistic=sums if statistic == "sum" else means)


def _distances(differences: Any, metric: str) -> Any:
    if metric not in ("euclidean", "sqeuclidean"):
        raise Untraceable(f"distances in the metric {metric!r}")
    squares = np.sum(differences**2, -1)
    return squares if metric == "sqeuclidean" else np.where(squares == 0, 0.0, np.sqrt(squares))


def _cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    return _distances(XA[:, None] - traced(XA.recorder, XB), metric)


def _pdist(X: Any, metric: str = "euclidean") -> Any:
    rows, columns = np.triu_indices(len(X), 1)
    return _distances(X[rows] - X[columns], metric)


def _squareform(X: Any) -> Any:
    from scipy.spatial.distance import squareform

    if X.ndim != 1:
        raise Untraceable("squareform of a matrix")
    return np.append(0, X)[squareform(np.arange(1, len(X) + 1))]


def kde_log_density(kde: Any, points: Any) -> Any:
    """Of a `gaussian_kde` of data."""
    points = np.atleast_2d(points)
    points = points.T if points.shape == (1, kde.d) else points
    factor = np.linalg.cholesky(kde.covariance)
    whiten = np.linalg.inv(factor)
    centres, points = whiten @ kde.dataset, whiten @ points
    squares = sum((x[:, None] - centre) ** 2 for x, centre in zip(points, centres, strict=True))
    scale = np.sum(np.log(np.diag(factor))) + kde.d / 2 * np.log(2 * np.pi)
    return logsumexp(np.log(kde.weights) - squares / 2, 1) - scale


RULES |= {
    "stats.zscore": _zscore,
    "stats.skew": lambda a, axis=0: np.mean(_zscore(a, axis) ** 3, axis),
    "stats.kurtosis": lambda a, axis=0, fisher=True: (
        np.mean(_zscore(a, axis) ** 4, axis) - 3 * fisher
    ),
    "stats.median_abs_deviation": _median_abs_deviation,
    "stats.binned_statistic": _binned_statistic,
    "spatial.cdist": _cdist,
    "spatial.pdist": _pdist,
    "spatial.squareform": _squareform,
}
