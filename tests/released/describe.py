"""What the public can see of the package and of an object, as JSON data."""

import importlib
import inspect
from collections.abc import Mapping
from pathlib import Path

import numpy as np

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
MODULES = ["fastmc"] + [
    f"fastmc.{name}"
    for name in (
        *("compat.emcee", "compat.filterpy", "diagnostics", "direct", "discrete", "dist"),
        *("mcmc", "model", "plot", "smc"),
    )
]
_INHERITED = "inherited"  # a constructor of Python's or NumPy's, which not all versions describe
_PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__", "__array__", "__float__")


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("fastmc")


def signature(function):
    """A list of the name, the kind and the default, or None, of each parameter."""
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    ]


def members(kind):
    """The signature of each public method that fastmc defines, and None for other attributes."""
    found = {}
    for base in filter(is_ours, reversed(kind.__mro__)):
        for name in vars(base):
            if not name.startswith("_") or name in _PROTOCOLS:
                member = getattr(kind, name)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                found[name] = signature(member) if is_method else None
    return found


def exports():
    for module in map(importlib.import_module, MODULES):
        names = getattr(module, "__all__", None) or [
            name
            for name, value in vars(module).items()
            if name[0] != "_" and getattr(value, "__module__", None) == module.__name__
        ]
        for name in names:
            yield f"{module.__name__}.{name}", getattr(module, name)


def interface():
    """Each exported name, and each member of an exported class, with its signature if any."""
    found = {}
    for path, value in exports():
        if isinstance(value, type) and issubclass(value, Warning | np.ndarray):
            found[path] = _INHERITED
        else:
            found[path] = signature(value) if is_ours(value) else None
        if isinstance(value, type):
            found |= {f"{path}.{key}": x for key, x in members(value).items()}
    return found


def homes():
    """The module by which a pickle names each exported function and class."""
    return {path: value.__module__ for path, value in exports() if is_ours(value)}


def contents(value):
    """The values of all public attributes and properties, and of theirs."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    found = {}
    if isinstance(value, Mapping):
        found = {f"[{key!r}]": contents(each) for key, each in value.items()}
    elif isinstance(value, list | tuple):
        found = {f"[{index}]": contents(each) for index, each in enumerate(value)}
        found["len"] = len(value)
    if is_ours(type(value)):
        if hasattr(value, "get_chain"):
            found["chain"] = contents(value.get_chain()) if value.iteration else None
        for name in sorted({*getattr(value, "__dict__", ()), *members(type(value))}):
            try:
                member = len if name.startswith("_") else getattr(value, name)
            except (ValueError, AttributeError):  # as for the particles of a new filter
                continue
            if not callable(member):
                found[name] = contents(member)
    return found


def breaks(pinned, present):
    """The ways in which a use of the pinned names could fail with the present ones."""
    faults = []
    for name, old in pinned.items():
        if name not in present:
            faults.append(f"{name} is gone")
        elif _INHERITED in (old, present[name]):
            continue
        elif old is not None and (present[name] is None or not _accepts(old, present[name])):
            faults.append(f"{name} took {old}, and takes {present[name]}")
    return faults


def _accepts(old, new):
    places = {name: (index, kind, default) for index, (name, kind, default) in enumerate(new)}
    for index, (name, kind, default) in enumerate(old):
        if name not in places:
            return False
        place, new_kind, new_default = places.pop(name)
        is_widened = new_kind == "POSITIONAL_OR_KEYWORD" and kind.endswith("ONLY")
        has_moved = "POSITIONAL" in kind and place != index
        if has_moved or not (new_kind == kind or is_widened) or default not in (None, new_default):
            return False
    return all(default is not None or "VAR" in kind for _, kind, default in places.values())
