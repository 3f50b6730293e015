"""Models that keep their data, and their predictions, in pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tracing import assert_array_traces

import fastmc as fm

DATA = pd.DataFrame(
    {
        "x": np.linspace(0, 2.2, 12),
        "y": np.random.default_rng(0).normal(size=12),
        "g": list("cab") * 4,
    },
    index=np.arange(12)[::-1] * 2,
)
DATA["gaps"] = DATA.y.where(DATA.y > -1)
SCRATCH = DATA.copy()
CASES = []
case = CASES.append


@case
def selected_rows_take_one_degree_of_freedom(p):
    v = DATA.y * p[0]
    return v[v > 0].std(), np.var(v[v > 0]), DATA.y[DATA.x > p[1]].var()


@case
def selected_rows_skip_nan(p):
    late = DATA.x > p[1]
    return np.log(DATA.y[late] * p[0]).sum(), DATA.gaps[late].mean(), DATA.gaps[late].count()


@case
def selected_rows_combine(p):
    late = DATA.x > p[1]
    rows = DATA[late]
    return (rows.y * p[0] - DATA.loc[late, "x"]).abs().max(), len(rows["y"]), rows.y.values.sum()


@case
def selected_rows_in_a_density(p):
    return stats.norm.logpdf(DATA.y[DATA.x > p[1]], p[0], p[2]).sum()


@case
def selected_rows_in_our_density(p):
    return fm.dist.Normal(p[0], p[2]).logpdf(DATA.y[DATA.x > p[1]]).sum()


@case
def selected_rows_are_assigned(p):
    v = DATA.y * p[0]
    v[DATA.x > p[1]] *= p[2]
    return v.values


@case
def new_columns(p):
    d = DATA.copy()
    d["twice"] = 2 * d.x
    d["mu"] = p[0] * d.twice
    d["r"] = d.y - d["mu"]
    d["r"] -= p[1]
    d.loc[d.g == "a", "r"] = p[2]
    return d[d.x > 0.5].sort_values("y").r.values, (d[["mu", "r"]] ** 2).sum().values, len(d)


@case
def columns_of_a_global(p):
    SCRATCH["mu"] = (DATA.x * p[0]).iloc[::-1]
    return SCRATCH.mu.values, isinstance(SCRATCH, pd.DataFrame) * p[1]


@case
def grouped_frame(p):
    groups = DATA.assign(mu=p[0] * DATA.x, r=lambda d: d.y - d.mu).groupby("g")
    return groups["r"].sum().values, groups.mu.std().values, [d.r.max() for _, d in groups]


@case
def grouped_series(p):
    groups = (DATA.gaps * p[0]).groupby([DATA.g, DATA.x > 1], sort=False)
    results = groups.mean(), groups.transform("sum"), groups.count(), groups.min()
    return [x.fillna(3).values for x in (*results, groups.cumsum(), groups.diff())]


@case
def rolling(p):
    v = DATA.gaps * p[0]
    return v.rolling(3).mean().fillna(2).values, v.rolling(4, 2, center=True).sum().fillna(2).values


@case
def dropna(p):
    return ((DATA.y * p[0]).diff().dropna() - DATA.x).sum(), (DATA.gaps * p[0]).dropna().values


@case
def parameters_by_label(p):
    by_dict = DATA.g.map({"a": p[0], "b": p[1]})
    table = pd.Series(p, index=list("abc"))
    return (
        by_dict.sum(),
        DATA.g.map(table).values,
        table[DATA.g].values,
        pd.Series({"a": p[0], "b": 1.0})["a"],
    )


@case
def functions_of_cells(p):
    results = (
        DATA.gaps.apply(lambda v: v * p[0]),
        np.log(DATA.x.map(lambda v: v + p[0])),
        (DATA.y * p[0]).apply(lambda v: max(v, 0)),
    )
    return [x.sum() for x in results], DATA.apply(lambda row: row.x * p[0], axis=1).values


@case
def constructors(p):
    a = pd.DataFrame({"g": DATA.g, "mu": DATA.x * p[0], "c": p[1]})
    b = pd.DataFrame(np.outer(DATA.x + 1, p), columns=list("SIR"))
    return (
        a.groupby("g").mu.sum().values,
        a.c.values,
        b["I"].pct_change().sum(),
        b.sum(axis=1).values,
        (type(a) is pd.DataFrame) * p[2],
    )


@case
def merged(p):
    effects = pd.DataFrame({"g": list("abd"), "effect": p})
    d = DATA.merge(effects, on="g", how="left")
    return (d.y * d.effect).sum(), [row.effect * len(row.g) for row in effects.itertuples()]


@case
def concatenated(p):
    return (pd.concat([d.y * p[0] for _, d in DATA.groupby("g")]) - DATA.x).values


@case
def resampled(p):
    days = pd.Series(DATA.y.values * p[0], pd.date_range("2020-03-01", periods=12))
    return days.resample("W").sum().values, days.groupby(days.index.day % 2).apply(
        lambda v: v @ v
    ).values


@case
def arrays_meet_selected_rows(p):
    late = DATA.x > p[1]
    return (DATA.x.values[late.values] * np.log(DATA.y[late])).std()


@case
def data_changed_in_place(p):
    d = DATA.copy()
    d.pop("x")
    return (d.y * p[0]).groupby(d.g).transform(lambda v: v - v.mean()).values, ("x" in d) * p[1]


@pytest.mark.parametrize("function", CASES)
def test_it_agrees(function):
    assert_array_traces(function, spread=0.02)


def test_a_column_that_carries_state_is_not_traced():
    table = DATA.assign(total=0.0)

    def function(p):
        table["total"] = table.total + p[0]
        return -(table.total.sum() ** 2)

    with pytest.warns(fm.SlowPathWarning, match="keeps state"):
        assert fm.Target(function, np.ones(1)).mode == "python"
