"""The table of results."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmc._runtime.extras import import_extra
from fastmc._runtime.types import Floats
from fastmc.diagnostics._after_run import LOWEST_ESS, highest_rhat
from fastmc.diagnostics._convergence import CONVERGENCE, convergence
from fastmc.diagnostics._native.column_view import Draws, Request, named_columns
from fastmc.diagnostics._result_columns import ResultColumns

LEVELS = (5, 50, 95)  # of the quantiles, in percent
_FORMATS = {"mcse": ".2g", "ess_bulk": ".0f", "ess_tail": ".0f", "rhat": ".3f"}
_LOCATIONS = ("mean", "q05", "q50", "q95")
_MOST_ROWS = 40


class Summary:
    """A table of statistics, with a row for each parameter.

    `summary["mean"]` is a column, and `summary["tau"]` is a row as a dict. `print` shows all rows,
    with a star on each whose R-hat or ESS is in doubt.

    Attributes:
        names: The labels of the rows.
        columns: A dict with an array for each statistic, in the order of `names`.
    """

    def __init__(self, names: list[str], columns: dict[str, Floats]) -> None:
        self.names, self.columns = names, columns

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, key: str) -> Any:
        if key in self.columns:
            return self.columns[key]
        if key not in self.names:
            for name in (name for name in self.names if name.startswith(f"{key}[")):
                raise KeyError(f"{key!r} has a row for each element, such as {name!r}")
            raise KeyError(f"{key!r} is neither a parameter nor one of {list(self.columns)}")
        return {name: float(x[self.names.index(key)]) for name, x in self.columns.items()}

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each parameter."""
        return import_extra("pandas", "to_pandas").DataFrame(self.columns, index=self.names)

    def __str__(self) -> str:
        return self._text(len(self))

    def __repr__(self) -> str:
        return self._text(_MOST_ROWS)

    def _repr_html_(self) -> str:
        import html

        def row(cells: list[str], tag: str) -> str:
            name, *rest = map(html.escape, cells)
            return f"<tr><th>{name}</th>{''.join(f'<{tag}>{x}</{tag}>' for x in rest)}</tr>"

        (head, *body), notes = self._table(_MOST_ROWS)
        rows = "\n".join(row(cells, "td") for cells in body)
        table = f"<table>\n<thead>{row(head, 'th')}</thead>\n<tbody>\n{rows}\n</tbody>\n</table>"
        return table + "".join(f"\n<p>{html.escape(note)}</p>" for note in notes)

    def _text(self, most: int) -> str:
        table, notes = self._table(most)
        margin, *widths = (max(map(len, cells)) for cells in zip(*table, strict=True))
        lines = [
            "  ".join([name.ljust(margin), *map(str.rjust, cells, widths)]).rstrip()
            for name, *cells in table
        ]
        return "\n".join(lines + notes)

    def _table(self, most: int) -> tuple[list[list[str]], list[str]]:
        """The heading and at most so many rows, doubtful ones first to be kept, and footnotes."""
        trusted, verdict = self._verdict()
        table = [["", *self.columns, ""]]
        for row in np.sort(np.argsort(trusted, kind="stable")[:most]):
            name = self.names[row] if self.names[row].isprintable() else repr(self.names[row])
            cells = [self._cell(column, row) for column in self.columns]
            table.append([name, *cells, "" if trusted[row] else "*"])
        notes = [f"({most} of {len(self)} rows; print it to see all)"] * (len(self) > most)
        return table, notes + verdict

    def _verdict(self) -> tuple[NDArray[np.bool_], list[str]]:
        """Which rows can be trusted, and footnotes on that."""
        limit, size = highest_rhat(len(self)), np.fmin(self["ess_bulk"], self["ess_tail"])
        trusted = (self["rhat"] <= limit) & (size >= LOWEST_ESS)
        note = f"* in doubt: needs R-hat up to {limit:.4g} and ESS from {LOWEST_ESS}"
        return trusted, [] if trusted.all() else [note]

    def _cell(self, column: str, row: int) -> str:
        value, digits = self.columns[column][row], 4.0
        if column in _LOCATIONS:  # enough digits to show the spread
            with np.errstate(all="ignore"):
                needed = np.log10(abs(value) / self["sd"][row]) + 3
            digits = np.clip(needed, 4, 16) if np.isfinite(needed) else digits
        return format(value, _FORMATS.get(column, f".{int(digits)}g"))


def summary(
    draws: Any,
    *,
    names: Sequence[str] | None = None,
    dependent: bool | int = False,
    threads: int | None = None,
) -> Summary:
    """Mean, sd, quantiles, standard error of the mean, bulk and tail ESS, and rank R-hat.

    Args:
        draws: An array with the axes (chain, draw, ...), or a dict of them as `Run.map` gives. A
            DataFrame is one chain with a column for each parameter, unless it has "chain" as a
            column or an index level.
        names: A label for each row.
        dependent: As for `rhat`.
        threads: The most threads to use.

    Returns:
        A `Summary`.

    Raises:
        ValueError: If `names` has another length than there are rows.
    """
    draws, found = named_columns(draws)
    data, names = Draws(draws, dependent, threads), found if names is None else names
    if names is None:
        labels = data.labels()
    else:
        labels = [names] if isinstance(names, str) else list(map(str, names))
    if len(labels) != data.size:
        raise ValueError(f"there are {len(labels)} names for {data.size} parameters")
    described = {
        "mean": Request("mean"),
        "sd": Request("sd"),
        **{f"q{level:02}": Request("quantile", high=level / 100) for level in LEVELS},
    }
    results = data.measure(*described.values(), Request("ess"), *CONVERGENCE)
    columns, judged = dict(zip(described, results, strict=False)), results[len(described) :]
    data.void_stuck(list(judged), labels.__getitem__)
    columns["mcse"] = columns["sd"] / np.sqrt(judged[0])
    columns["ess_bulk"], columns["ess_tail"], columns["rhat"] = convergence(judged[1:])
    return Summary(labels, {name: values.copy() for name, values in columns.items()})


def summary_of_chains(found: ResultColumns, dependent: bool) -> Summary:
    """It is circular for the periodic columns."""
    draws = found.circles.unwrapped(found.draws)
    table = summary(draws, names=found.labels, dependent=dependent)
    found.circles.make_circular(table.columns, draws)
    return table
