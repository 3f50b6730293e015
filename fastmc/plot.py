"""Plots of results, with matplotlib. Each function returns its axes, and draws into given ones.

`draws` is a `Run`, an array (chain, draw, ...) or a dict of them. A result with weights is drawn as
one chain, of draws with equal weights. `names` picks parameters such as "z", or elements such as
"z[2]"; the elements of a plain array are "x[0]", "x[1]" and so on.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.extras import import_extra
from fastmc._runtime.types import Floats
from fastmc.diagnostics import _correlation
from fastmc.diagnostics._native.column_view import Draws, named_columns
from fastmc.diagnostics._result_columns import ResultColumns, result_columns
from fastmc.diagnostics._weighted import WeightedResult
from fastmc.mcmc._run import Run

__all__ = ["autocorr", "filter", "lattice", "pairs", "trace"]

Source = Run | WeightedResult | Mapping[str, ArrayLike] | ArrayLike

_MOST_PANELS, _MOST_PAIRS = 40, 12
_DEFAULT_ROWS, _DEFAULT_PAIRS = 10, 5
_MOST_POINTS = 4000  # in one line or cloud
_MOST_CHAINS = 32
_ALARM = "#d62728"
_CHAIN_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#9467bd", "#17becf", "#8c564b", "#e377c2")


def trace(
    draws: Source,
    names: str | Sequence[str] | None = None,
    *,
    values: Any = None,
    axes: Any = None,
) -> Any:
    """A row for each element, with each chain's density and its trace. Ticks mark divergences.

    Args:
        draws: A result of sampling, or an array with the axes (chain, draw, ...).
        names: Parameters such as "z", or elements such as "z[0]"; by default the first ten.
        values: What the result's `map` or `predict` gave, to draw in place of its parameters.
        axes: Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The axes, with the shape (element, 2).

    Raises:
        ValueError: If a name is unknown, there are too many elements, or `axes` does not fit them.
    """
    columns, diverged = _select(draws, names, values), _divergences(draws)
    axes = _grid(axes, len(columns), 2, (4.5, 1.5), width_ratios=(1, 2))
    for (left, right), (label, chains) in zip(axes, columns.items(), strict=True):
        for index, chain in enumerate(chains[:_MOST_CHAINS]):
            style = {"color": _CHAIN_COLOURS[index % len(_CHAIN_COLOURS)], "alpha": 0.75}
            _draw_density(left, chain, **style)
            steps = _envelope(chain)
            right.plot(steps, chain[steps], linewidth=0.5, **style)
        if diverged is not None:
            steps = np.flatnonzero(diverged.any(0))
            floor = np.full(len(steps), 0.03)
            right.plot(steps, floor, "|", color=_ALARM, transform=right.get_xaxis_transform())
        left.set_ylabel(label, parse_math=False)
        left.set(yticks=[], ylim=(0, None))
        right.margins(x=0)
    axes[-1, 1].set_xlabel("draw")
    return axes


def autocorr(
    draws: Source,
    names: str | Sequence[str] | None = None,
    *,
    values: Any = None,
    max_lag: int = 50,
    axes: Any = None,
) -> Any:
    """A panel for each element, with each chain's autocorrelation.

    Independent draws would stay in the grey band at 95% of the lags.

    Args:
        draws: A result of sampling, or an array with the axes (chain, draw, ...).
        names: As for `trace`.
        values: As for `trace`.
        max_lag: The last lag to show.
        axes: Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The axes, as a vector.

    Raises:
        ValueError: As for `trace`.
    """
    columns = _select(draws, names, values)
    lines = [_correlation.autocorr(x[:_MOST_CHAINS], max_lag) for x in columns.values()]
    if axes is None:
        across = min(len(columns), 3)
        grid = _grid(None, -(-len(columns) // across), across, (3, 2.1), sharey=True).ravel()
        for spare in grid[len(columns) :]:
            spare.remove()
        axes = grid[: len(columns)]
    axes = _grid(axes, 1, len(columns), (3, 2.1)).ravel()
    for panel, (label, column), chains in zip(axes, columns.items(), lines, strict=True):
        band = 1.96 / math.sqrt(column.shape[1])
        panel.axhspan(-band, band, color="0.88")
        for index, chain in enumerate(chains):
            panel.plot(chain, color=_CHAIN_COLOURS[index % len(_CHAIN_COLOURS)], linewidth=1)
        panel.set_title(label, parse_math=False, fontsize="medium")
        panel.set_xlabel("lag")
        panel.margins(x=0)
    axes[0].set_ylabel("autocorrelation")
    return axes


def pairs(
    draws: Source,
    names: str | Sequence[str] | None = None,
    *,
    values: Any = None,
    axes: Any = None,
) -> Any:
    """A scatter plot for each pair of elements, with divergences in red.

    Args:
        draws: A result of sampling, or an array with the axes (chain, draw, ...).
        names: As for `trace`, for up to twelve elements; by default the first five.
        values: As for `trace`.
        axes: Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        A square of axes, with densities on the diagonal and the upper triangle hidden.

    Raises:
        ValueError: As for `trace`.
    """
    columns, diverged = (
        _select(draws, names, values, _DEFAULT_PAIRS, _MOST_PAIRS),
        _divergences(draws),
    )
    labels, values = list(columns), [x.ravel() for x in columns.values()]
    axes = _grid(axes, len(labels), len(labels), (2, 2), sharex="col")
    shown = _spaced(np.arange(len(values[0])))
    marked = _spaced(np.flatnonzero(False if diverged is None else diverged))
    for (row, column), panel in np.ndenumerate(axes):
        x, y = values[column], values[row]
        if row == column:
            _draw_density(panel, x, color=_CHAIN_COLOURS[0])
            panel.set(yticks=[], ylim=(0, None))
        elif row > column:
            panel.scatter(x[shown], y[shown], 4, _CHAIN_COLOURS[0], alpha=0.3, linewidths=0)
            if marked.size:
                panel.scatter(x[marked], y[marked], 12, _ALARM, linewidths=0, label="divergent")
            panel.tick_params(labelleft=column == 0)
        else:
            panel.set_visible(False)
    for index, label in enumerate(labels):
        axes[-1, index].set_xlabel(label, parse_math=False)
        if index:
            axes[index, 0].set_ylabel(label, parse_math=False)
    if marked.size and len(labels) > 1:
        axes[1, 0].legend(loc="best", fontsize="small", handletextpad=0)
    return axes


def filter(
    result: Any,
    names: str | Sequence[str] | None = None,
    *,
    truth: Any = None,
    times: ArrayLike | None = None,
    axes: Any = None,
) -> Any:
    """A particle filter's mean and a band of two standard deviations for each element, and its ESS.

    Args:
        result: A `FilterResult`.
        names: The elements of the state to show, as for `trace`.
        truth: True states to draw as well, shaped like `result.mean`.
        times: The time of each step; by default its number.
        axes: Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The axes, as a vector with the ESS last.

    Raises:
        TypeError: If `result` is not from a particle filter.
        ValueError: As for `trace`, or if `truth` or `times` does not fit the result.
    """
    if not all(hasattr(result, name) for name in ("mean", "var", "ess")):
        raise TypeError(f"result must come from a particle filter, got {type(result).__name__}")
    ess = checks.floats("result.ess", result.ess)
    if ess.ndim != 1:
        raise ValueError(f"result must be of one filter, but its ess has shape {ess.shape}")
    when = np.arange(len(ess)) if times is None else np.asarray(times)
    if when.shape != ess.shape:
        raise ValueError(f"times must have shape {ess.shape}, got {when.shape}")
    mean, variance = _series("mean", result.mean, len(ess)), _series("var", result.var, len(ess))
    known = {} if truth is None else _series("truth", truth, len(ess))
    if not known.keys() <= mean.keys():
        raise ValueError(f"truth must be shaped like result.mean, but it has {list(known)[:5]}")
    labels = _choose(list(mean), names, _DEFAULT_ROWS, _MOST_PANELS)
    heights = [2] * len(labels) + [1]
    axes = _grid(axes, len(heights), 1, (8, 1.9), sharex=True, height_ratios=heights).ravel()
    for panel, label in zip(axes, labels, strict=False):
        centre, reach = mean[label], 2 * np.sqrt(np.maximum(variance[label], 0))
        panel.fill_between(when, centre - reach, centre + reach, alpha=0.25, lw=0, label="± 2 sd")
        panel.plot(when, centre, linewidth=1.2, label="mean")
        if label in known:
            panel.plot(when, known[label], ".", color="0.15", markersize=3, label="truth")
        panel.set_ylabel(label, parse_math=False)
        panel.margins(x=0)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    axes[-1].plot(when, ess, color="0.3", linewidth=1)
    axes[-1].set(xlabel="step" if times is None else "time", ylabel="ESS", ylim=(0, None))
    axes[-1].margins(x=0)
    return axes


def lattice(states: Any, *, chain: int = 0, axes: Any = None) -> Any:
    """A two-dimensional lattice as an image.

    Args:
        states: An array with the axes (row, column), a stack of those, or a lattice's Gibbs result.
        chain: Which of a stack to show.
        axes: Matplotlib axes to draw into; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: If `states` has another shape, or there is no such chain.
    """
    grid = checks.finite("states", getattr(states, "states", getattr(states, "state", states)))
    if grid.ndim == 3 and grid.size:
        grid = grid[checks.count("chain", chain, 0, len(grid) - 1)]
    if grid.ndim != 2 or not grid.size:
        raise ValueError(f"states must have the axes (row, column), got shape {grid.shape}")
    (panel,) = _grid(axes, 1, 1, (4.5, 4.5)).flat
    if np.all(np.abs(grid) == 1):
        style: dict[str, Any] = {"cmap": "gray", "vmin": -1, "vmax": 1}
    elif np.all(np.isin(grid, range(10))):
        style = {"cmap": "tab10", "vmin": -0.5, "vmax": 9.5}
    else:
        style = {}
    panel.imshow(grid, interpolation="nearest", **style)
    panel.set(xticks=[], yticks=[])
    return panel


def _grid(axes: Any, rows: int, columns: int, size: tuple[float, float], **options: Any) -> Any:
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "fastmc.plot")
        figsize = size[0] * columns, size[1] * rows + 0.4
        return pyplot.subplots(
            rows, columns, figsize=figsize, squeeze=False, layout="constrained", **options
        )[1]
    given = np.array(axes, object)
    if not all(hasattr(panel, "imshow") for panel in given.flat):
        raise TypeError(f"axes must be matplotlib axes, got {axes!r}")
    if given.size != rows * columns:
        raise ValueError(f"axes must hold {rows * columns} axes, got {given.size}")
    return given.reshape(rows, columns)


def _choose(
    labels: list[str], names: str | Sequence[str] | None, default: int, most: int
) -> list[str]:
    chosen = labels[:default] if names is None else []
    for name in [] if names is None else [names] if isinstance(names, str) else names:
        found = [label for label in labels if label == name or label.startswith(f"{name}[")]
        if not found:
            raise ValueError(f"names holds {name!r}, which is none of {', '.join(labels[:12])}")
        chosen += found
    if not 0 < len(chosen) <= most:
        raise ValueError(f"a plot takes from 1 to {most} elements, got {len(chosen)}; use names")
    return chosen


def _select(
    draws: Source,
    names: str | Sequence[str] | None,
    values: Any,
    default: int = _DEFAULT_ROWS,
    most: int = _MOST_PANELS,
) -> dict[str, Floats]:
    """Arrays (chain, draw) by label. Angles are drawn around their mean, also across the seam."""
    if isinstance(draws, Run | WeightedResult):
        columns, labels, circles = _columns_of_result(draws, values)
        columns = circles.unwrapped(columns)
    else:
        array, given = named_columns(draws if values is None else values)
        data = Draws(array)
        columns, labels = data.columns, given or data.labels()
    checks.fits_in_memory("the plot", 32 * math.prod(columns.shape[:2]), "thin the draws")
    chosen = _choose(labels, names, default, most)
    return {label: columns[:, :, labels.index(label)] for label in chosen}


def _columns_of_result(result: Run | WeightedResult, values: Any) -> ResultColumns:
    if isinstance(result, WeightedResult):
        return result._unweighted_columns(values)
    if not result.log_prob.size:
        raise ValueError("this run has no draws yet")
    found = result_columns(result._layout, result._flat_draws(), values)
    if found.draws.shape[:2] != result.log_prob.shape:
        raise ValueError(f"values must begin with the axes {result.log_prob.shape} of the run")
    return found


def _series(name: str, values: Any, steps: int) -> dict[str, Floats]:
    """Arrays (step,) by label, of an array (step, ...) or a dict of them."""
    found = {}
    for key, value in values.items() if isinstance(values, Mapping) else [("x", values)]:
        array = checks.floats(name, value)
        if array.shape[:1] != (steps,):
            raise ValueError(f"{name} must have {steps} steps, got shape {array.shape}")
        for position in np.ndindex(array.shape[1:]):
            found[checks.element_name(key, position)] = array[:, *position]
    return found


def _divergences(draws: Source) -> Any:
    return draws.stats.get("diverging") if isinstance(draws, Run) else None


def _spaced(indices: Any) -> Any:
    return indices[:: len(indices) // (_MOST_POINTS + 1) + 1]


def _envelope(chain: Floats) -> Any:
    """The draws that give a trace its outline: the extremes of each short stretch."""
    if len(chain) <= _MOST_POINTS:
        return np.arange(len(chain))
    width = 2 * len(chain) // _MOST_POINTS
    stretches = chain[: len(chain) // width * width].reshape(-1, width)
    extremes = np.sort([stretches.argmin(1), stretches.argmax(1)], 0)
    starts = width * np.arange(len(stretches))
    return np.r_[(starts + extremes).T.ravel(), stretches.size : len(chain)]


def _draw_density(panel: Any, values: Floats, **style: Any) -> None:
    """Shares for a few whole numbers, and else a smoothed histogram, mirrored at its ends."""
    values = values[np.abs(values) < 1e300]
    if not values.size:
        return
    least, low, lower, upper, high, most = np.quantile(values, [0, 0.005, 0.25, 0.75, 0.995, 1])
    if least == most or (most - least <= 50 and np.all(values == values.round())):
        levels, counts = np.unique(values, return_counts=True)
        panel.plot(levels, counts / len(values), "o", markersize=4, **style)
        return
    if high > low:  # far outliers would leave the bulk a single bin
        least, most = max(least, 2 * low - high), min(most, 2 * high - low)
    bins = 256
    counts, edges = np.histogram(values - least, bins, (0, most - least))
    width = np.clip(0.8 * (upper - lower) * len(values) ** -0.2 / edges[1], 1, bins / 8)
    weights = np.exp(-0.5 * (np.arange(-bins // 2, bins // 2 + 1) / width) ** 2)
    smooth = np.convolve(np.pad(counts, bins // 2, "symmetric"), weights / weights.sum(), "valid")
    panel.plot(least + edges[1:] - edges[1] / 2, smooth / len(values) / edges[1], lw=1.2, **style)
