"""Printing, logging and warnings, which a trace leaves out."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._intercept.opaque import Adopting, Opaque
from fastmc.trace._record.conversions import traced
from fastmc.trace._record.data_array import unwrap
from fastmc.trace._record.dispatch import COMPLEX, FUNCTIONS
from fastmc.trace._record.exceptions import present_location

# By number, since `logging` is slow to import. `log` takes its level as an argument.
_LEVELS = {"debug": 10, "info": 20, "warn": 30, "warning": 30, "error": 40, "exception": 40}
_LEVELS |= {"critical": 50, "fatal": 50, "log": 0}

for _function in (np.array2string, np.array_str, np.array_repr, np.format_float_positional):
    FUNCTIONS[_function] = COMPLEX[_function] = lambda recorder, x, *_, **__: str(
        traced(recorder, x)
    )


def _is_console(stream: Any) -> bool:
    return any(stream is x for x in (None, sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__))


def _drop(adopter: Adopting, what: str, *args: Any, **kwargs: Any) -> None:
    if adopter.dropped is None:
        adopter.dropped = f"{what}{present_location()}"


def printer(adopter: Adopting) -> Callable[..., None]:
    def stand_in(*values: Any, file: Any = None, **options: Any) -> None:
        if not _is_console(unwrap(file)):
            raise Untraceable("it prints to a file")
        _drop(adopter, "print()")

    return stand_in


def _log(adopter: Adopting, logger: Any, name: str, *args: Any, **kwargs: Any) -> None:
    if logger.isEnabledFor(_LEVELS[name] or args[0]):  # otherwise nothing is lost
        _drop(adopter, "logging")


class _Logger(Opaque):
    def __getattr__(self, name: str) -> Any:
        logger = self._original
        if name in _LEVELS:
            return functools.partial(_log, self._adopter, logger, name)
        if name in ("isEnabledFor", "getEffectiveLevel"):
            return getattr(logger, name)
        if name == "getChild":
            return lambda suffix: _Logger(self._adopter, logger.getChild(suffix))
        return super().__getattr__(name)


class _Console(Opaque):
    def write(self, text: str) -> int:
        _drop(self._adopter, "writing to the console")
        return len(text)

    def flush(self) -> None:
        pass


def output_stand_in(adopter: Adopting, value: Any, module: str, name: str) -> Any:
    """None for anything that is not for printing, logging or warning."""
    if value is print:
        return printer(adopter)
    if _is_console(value):
        return _Console(adopter, value)
    if (logging := sys.modules.get("logging")) is not None:
        if isinstance(value, logging.Logger | logging.LoggerAdapter):
            return _Logger(adopter, value)
        if value is logging.getLogger:
            return lambda name=None: _Logger(adopter, value(name))
        if module == "logging" and name in _LEVELS:
            return functools.partial(_log, adopter, logging.root, name)
    if module in ("warnings", "_warnings") and name in ("warn", "warn_explicit"):
        return functools.partial(_drop, adopter, "warnings.warn()")
    if module == "pprint" and name in ("pprint", "pp"):
        return lambda item, stream=None, **options: printer(adopter)(file=stream)
    return None
