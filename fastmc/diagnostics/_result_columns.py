"""What a summary or a plot shows of a result: its parameters, or values computed from them."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from fastmc._runtime.types import Floats
from fastmc.diagnostics._native.column_view import Draws, named_columns
from fastmc.model._parameters.circular import Circles
from fastmc.model._parameters.layout import Layout


class ResultColumns(NamedTuple):
    """`draws` has the axes (chain, draw, column). `circles` says which columns are periodic."""

    draws: Floats
    labels: list[str]
    circles: Circles


def result_columns(layout: Layout, points: Floats, values: Any = None) -> ResultColumns:
    """Of flat points (chain, draw, number), or else of what `map` or `predict` made of them.

    Numbers that their constraint fixes are left out.
    """
    circles = layout.circles
    if values is None:
        labels, varying = layout.labels(), layout.varying
        if not varying.all():
            points, labels = points[..., varying], list(itertools.compress(labels, varying))
            circles = circles._replace(columns=np.cumsum(varying)[circles.columns] - 1)
        return ResultColumns(points, labels, circles)
    draws, names = named_columns(values)
    data = Draws(draws, name="values")
    return ResultColumns(data.columns, names or data.labels(), circles.among(data.columns, points))
