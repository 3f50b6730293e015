"""Every public callable documents its arguments and result, in Google style."""

import dataclasses
import importlib
import inspect
import re
import warnings

import pytest

import fastmc as fm

MODULES = [fm, *(member for name in fm.__all__ if inspect.ismodule(member := getattr(fm, name)))]
with warnings.catch_warnings(action="ignore"):  # other packages warn of their own source
    for package in ("bilby", "dimod", "dynesty", "emcee"):
        pytest.importorskip(package)
    for name in ("bilby", "dwave", "dynesty", "emcee", "filterpy"):
        MODULES.append(importlib.import_module(f"fastmc.compat.{name}"))
# fastmc alone makes these, so the arguments of their constructors are private.
RESULTS = {
    "AcceptedDraws",
    "Answer",
    "FilterResult",
    "Joint",
    "JumpRun",
    "Laplace",
    "NestedResult",
    "Run",
    "Samples",
    "Summary",
    "Sweeps",
    "WeightedDraws",
}


def is_ours(member):
    """A drop-in's method that wraps another package's keeps that one's docstring."""
    return (getattr(inspect.unwrap(member), "__module__", None) or "").startswith("fastmc")


def is_result(member):
    return member.__name__ in RESULTS and not issubclass(member, fm.dist.Distribution)


def public_callables():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            member = getattr(module, name)
            if not callable(member) or not is_ours(member):
                continue
            found.setdefault(member, f"{module.__name__}.{name}")
            for key in dir(member) if inspect.isclass(member) else ():
                method = getattr(member, key)
                is_method = inspect.isroutine(method) and callable(method)
                if not key.startswith("_") and is_method and is_ours(method):
                    found.setdefault(method, f"{module.__name__}.{name}.{key}")
    return found


def faults_of(member):
    text = inspect.cleandoc(member.__doc__ or "")
    if not text:
        return ["has no docstring"]
    if inspect.isclass(member) and (is_result(member) or issubclass(member, Warning)):
        return []
    signature = inspect.signature(member)
    names = [name for name in signature.parameters if name != "self"]
    is_record = hasattr(member, "_fields") or dataclasses.is_dataclass(member)
    heading = "Attributes" if is_record else "Args"
    section = re.search(rf"^{heading}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    if section is None:  # a sentence will do for one argument
        is_enough = len(names) <= 1 and all(f"`{name}`" in text for name in names)
        return [] if is_enough else [f"needs {heading} for {names}"]
    listed, faults = re.findall(r"^    \**(\w+):", section[1], re.MULTILINE), []
    is_drop_in = member.__module__.startswith("fastmc.compat") and "kwargs" in listed
    if listed != names and not is_drop_in:  # a drop-in refers to the original for the rest
        faults.append(f"lists {listed}, but takes {names}")
    has_result = not inspect.isclass(member) and signature.return_annotation not in (None, "None")
    if has_result and not re.search(r"^(Returns|Yields):$", text, re.MULTILINE):
        faults.append("needs Returns")
    return faults


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_each_module_has_a_page_in_the_reference(module, request):
    pages = request.config.rootpath.glob("docs/api/*.rst")
    assert any(f"automodule:: {module.__name__}\n" in page.read_text() for page in pages)


def test_every_argument_and_result_is_documented():
    callables = public_callables()
    assert len(callables) > 200
    faults = [f"{name} {x}" for member, name in callables.items() for x in faults_of(member)]
    assert not faults, "\n".join(faults)
