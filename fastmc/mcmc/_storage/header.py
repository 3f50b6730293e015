"""What saved runs and checkpoints say about their draws; see docs/guide/long-runs.md."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmc.mcmc._core.sampler import Record
from fastmc.model._parameters.layout import Layout

Arrays = dict[str, NDArray[Any]]
_STAT_TYPES = ("<f8", "<i8", "|b1")


class Contents(NamedTuple):
    """A run without its chains, as the arguments of `Run`."""

    layout: Layout
    record: Record
    mode: str
    dependent: bool
    tuning: list[dict[str, Any]]


def encode(value: Any, arrays: Arrays) -> Any:
    """Tuning as JSON data. Its arrays are added to `arrays`, and it refers to them by name."""
    if isinstance(value, dict):
        return {name: encode(each, arrays) for name, each in value.items()}
    if isinstance(value, list):
        return [encode(each, arrays) for each in value]
    if isinstance(value, np.ndarray):
        arrays[name := f"tuning/{len(arrays)}"] = value
        return {"array": name}
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"array"}:
            return np.array(arrays[value["array"]])
        return {name: decode(each, arrays) for name, each in value.items()}
    return [decode(each, arrays) for each in value] if isinstance(value, list) else value


def describe(contents: Contents) -> tuple[dict[str, Any], Arrays]:
    """The header, and the arrays that its tuning refers to."""
    layout, record, mode, dependent, tuning = contents
    arrays: Arrays = {}
    header = {
        "chains": record.log_prob.shape[0],
        "draws": record.log_prob.shape[1],
        **describe_layout(layout),
        "stats": {name: values.dtype.str for name, values in record.stats.items()},
        "mode": mode,
        "dependent": dependent,
        "tuning": encode(tuning, arrays),
    }
    return header, arrays


def describe_layout(layout: Layout) -> dict[str, Any]:
    parameters = [
        {"name": entry.name, "shape": entry.shape, "integer": entry.kind == "i"}
        for entry in layout.entries
    ]
    # A reader of version 1 would take the draws of an angle for those of a line.
    newer = {"version": 2, "supports": layout.supports} if layout.supports else {}
    return {"parameters": parameters, "is_dict": layout.is_dict, **newer}


def layout_of(header: dict[str, Any]) -> Layout:
    shapes = {each["name"]: tuple(each["shape"]) for each in header["parameters"]}
    sizes = [size for shape in shapes.values() for size in shape]
    if not all(type(size) is int and size > 0 for size in sizes):
        raise ValueError(f"its parameters have the shapes {shapes}")
    kinds = "".join("i" if each["integer"] else "f" for each in header["parameters"])
    layout = Layout.of(shapes, bool(header["is_dict"]), kinds)
    if "supports" in header:
        layout.supports = header["supports"]
        _ = layout.circles, layout.varying  # they raise if the supports do not fit
    return layout


def row_type(header: dict[str, Any]) -> np.dtype[Any]:
    """One draw of one chain."""
    if not all(kind in _STAT_TYPES for kind in header["stats"].values()):
        raise ValueError(f"its statistics have the types {header['stats']}")
    stats = [(f"stats/{name}", kind) for name, kind in header["stats"].items()]
    fields = [("draws", "<f8", (layout_of(header).size,)), ("log_prob", "<f8"), *stats]
    return np.dtype(fields, align=True)


def columns_of(record: Record) -> Arrays:
    stats = {f"stats/{name}": values for name, values in record.stats.items()}
    return {"draws": record.points, "log_prob": record.log_prob, **stats}


def record_of(header: dict[str, Any], columns: Any) -> Record:
    stats = {name: columns[f"stats/{name}"] for name in header["stats"]}
    return Record(columns["draws"], columns["log_prob"], stats)


def interpret(header: dict[str, Any], record: Record, arrays: Arrays) -> Contents:
    """The inverse of `describe`. It raises if the record is not what the header says."""
    row = row_type(header)
    for name, values in columns_of(record).items():
        shape = (header["chains"], header["draws"], *row[name].shape)
        if values.shape != shape or values.dtype != row[name].base:
            raise ValueError(f"{name} is {values.dtype} of shape {values.shape}")
    mode, dependent = str(header["mode"]), bool(header["dependent"])
    return Contents(layout_of(header), record, mode, dependent, decode(header["tuning"], arrays))
