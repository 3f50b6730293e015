"""The table of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastmc._runtime import checks
from fastmc._runtime.types import Floats
from fastmc.diagnostics._statistics import as_draws, standard_deviation, statistics

_FORMATS = {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f"}


class Summary:
    """`summary["mean"]` is a column, in the order of `names`; `summary["tau"]` is a row's dict."""

    def __init__(self, names: list[str], columns: dict[str, Floats]) -> None:
        self.names, self.columns = names, columns

    def __getitem__(self, key: str) -> Any:
        if key in self.columns:
            return self.columns[key]
        if key not in self.names:
            raise KeyError(f"{key!r} is neither a parameter nor one of {list(self.columns)}")
        return {name: float(x[self.names.index(key)]) for name, x in self.columns.items()}

    def __repr__(self) -> str:
        table = [
            [name, *(format(value, _FORMATS.get(name, ".4g")) for value in values)]
            for name, values in self.columns.items()
        ]
        widths = [max(map(len, cells)) + 2 for cells in table]
        margin = max(map(len, self.names), default=0)
        return "\n".join(
            name.ljust(margin) + "".join(map(str.rjust, cells, widths))
            for name, *cells in zip(["", *self.names], *table, strict=True)
        )


def summary(
    draws: ArrayLike, *, names: Sequence[str] | None = None, threads: int | None = None
) -> Summary:
    """Mean, sd, quantiles, standard error of the mean, bulk and tail ESS, and rank R-hat."""
    array = as_draws(draws)
    labels = [checks.element_name("x", position) for position in np.ndindex(array.shape[2:])]
    if names is not None and len(names) != len(labels):
        raise ValueError(f"there are {len(names)} names for {len(labels)} parameters")
    array = array.reshape(*array.shape[:2], len(labels))
    of_mean, bulk, tail, rhat = statistics(
        array, ["ess_mean", "ess_bulk", "ess_tail", "rhat"], threads
    )
    with np.errstate(all="ignore"):
        sd = standard_deviation(array)
        q05, q50, q95 = np.quantile(array, [0.05, 0.5, 0.95], axis=(0, 1))
        columns = {"mean": array.mean((0, 1)), "sd": sd, "q05": q05, "q50": q50, "q95": q95}
    columns |= {"mcse": sd / np.sqrt(of_mean), "ess_bulk": bulk, "ess_tail": tail, "rhat": rhat}
    return Summary(labels if names is None else list(map(str, names)), columns)
