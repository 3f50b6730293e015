"""Exceptions in the user's code: which are part of the model, and which are the tracer's fault."""

import contextlib
import dis
import linecache
import os
import re
import sys
import textwrap
import traceback
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any

from numpy.linalg import LinAlgError

from fastmc.trace._graph.node import Untraceable
from fastmc.trace._record.handlers import catches, handled_ranges

RAISES = "it raises"  # begins the reason for an exit at which Python is known to raise
# The functions of scipy.fft are objects of "uarray".
_LIBRARIES = frozenset(["fastmc", "numpy", "scipy", "uarray", "pandas", "numba", "jax", "torch"])
_MOST_FORKS = 12  # on a path; further errors, as in a loop over the data, are exits
_STANDARD_LIBRARY = os.path.dirname(dis.__file__)
_PRIVATE_MODULE = re.compile(r"(?<=\w)\._\w+(?=\.\w+ )|^_")  # as in scipy.ndimage._filters.convolve
_LONGEST_QUOTE = 72
MEETS = "it meets"  # begins the reason of an exit for an error that the user's code catches


class CannotTrace(Exception):
    """Its message names the construct, file and line."""


def is_library(module_name: object) -> bool:
    """Whether a module's code is left as it is, rather than run with stand-ins."""
    top = str(module_name).partition(".")[0]
    if top in _LIBRARIES:
        return True
    # A user's own module may share its name with one of the standard library.
    path = getattr(sys.modules.get(top), "__file__", None) or _STANDARD_LIBRARY
    return top in sys.stdlib_module_names and path.startswith(_STANDARD_LIBRARY)


def _is_users(frame: FrameType) -> bool:
    return not is_library(frame.f_globals.get("__name__"))


def _last_line(error: BaseException) -> tuple[str, int] | None:
    """The innermost of the user's lines that an error passed; one in a package only if need be."""
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if _is_users(frame)
    ]
    own = [(file, line) for file, line in lines if "-packages" not in file]
    if not lines and error.__context__ is not None:
        return _last_line(error.__context__)
    return (own or lines)[-1] if lines else None


def location(error: BaseException) -> str:
    found = _last_line(error)
    return " at {}, line {}".format(*found) if found else ""


def _quoted(error: BaseException) -> str:
    """The text of that line, which names the construct better than any rule of ours can."""
    text = linecache.getline(*found).strip() if (found := _last_line(error)) else ""
    return f" (`{textwrap.shorten(text, _LONGEST_QUOTE, placeholder=' ...')}`)" if text else ""


def _frames() -> Iterator[FrameType]:
    """Those of the trace that are running, from the innermost."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not watched_call.__code__:
        yield frame
        frame = frame.f_back


def present_location() -> str:
    """The innermost line of the user's code that is running."""
    frame = next(filter(_is_users, _frames()), None)
    return "" if frame is None else f" at {frame.f_code.co_filename}, line {frame.f_lineno}"


def _described(error: BaseException) -> str:
    """With its message only if that is a literal, and so holds no placeholder for a parameter."""
    entry, literals = error.__traceback__, set[int]()
    while entry is not None:
        literals.update(map(id, entry.tb_frame.f_code.co_consts))
        entry = entry.tb_next
    return repr(error) if literals.issuperset(map(id, error.args)) else type(error).__name__


def explain(error: BaseException) -> str:
    """Why the tape cannot follow a path that ends in this error, to come after "because"."""
    if isinstance(error, Untraceable):
        return f"{_PRIVATE_MODULE.sub('', str(error))}{location(error)}{_quoted(error)}"
    if is_deliberate(error):
        return f"{RAISES} {_described(error)}{location(error)}"
    if isinstance(error, NameError):
        return f"it fails with a NameError ({error}){location(error)}"
    # The error's own words would be about the tracer's classes, which mean nothing to the user.
    return f"an operation needs plain numbers, and not parameters,{location(error)}{_quoted(error)}"


def is_deliberate(error: BaseException) -> bool:
    """Whether the same error would be raised with numbers in place of traced values."""
    entry = following = error.__traceback__
    while following is not None:
        if "_ACTS_FOR_USER" not in following.tb_frame.f_globals:  # as the hooks for `x[i]` do
            entry = following
        following = following.tb_next
    if entry is None or isinstance(error, Untraceable):
        return False
    frame = entry.tb_frame
    by_statement = dis.opname[frame.f_code.co_code[entry.tb_lasti]] == "RAISE_VARARGS"
    if _is_users(frame):
        return by_statement or isinstance(error, LookupError | StopIteration)
    return frame.f_code is raise_if_handled.__code__


def _is_handling(frame: FrameType) -> bool:
    if str(frame.f_globals.get("__name__")).startswith("fastmc."):  # spares hashing its code
        return False
    ranges = handled_ranges(frame.f_code)
    return any(frame.f_lasti in offsets for offsets in ranges) and _is_users(frame)


def _is_in_loop() -> bool:
    """Known only for rewritten code, whose loops go through `_syntax/long_loops.py`."""
    return any(frame.f_code.co_name in ("run_for", "run_while") for frame in _frames())


def is_handled(*kinds: type[Exception]) -> bool:
    """Whether the user's code that is running may catch an exception of one of these kinds."""
    for frame in _frames():
        if frame.f_code.co_exceptiontable and _is_handling(frame) and catches(frame.f_code, kinds):
            return True
    return False


def raise_if_handled(condition: Callable[[], Any], error: Exception) -> None:
    """Forks the trace where the real function would raise, if the user's code may catch that.

    Otherwise the rule must give NaN there, which is a rejection; see `may_be_undefined`.
    """
    if not is_handled(type(error)):
        return
    holds = condition()
    recorder = getattr(holds, "recorder", None)
    is_repeated = not isinstance(error, LinAlgError) and _is_in_loop()
    may_exit = recorder is not None and not recorder.follows_errors
    if may_exit and (is_repeated or len(holds.recorder.decisions) >= _MOST_FORKS):
        holds.recorder.exit_if(holds.node, reason := f"{MEETS} {error!r}{present_location()}")
        if holds.recorder.starts is not None:  # if it is usual, a later attempt follows the handler
            holds.recorder.untraced.add(reason)
    elif holds:
        raise error


def watched_call(function: Callable[..., Any], *args: Any) -> Any:
    """Marks the bottom of the frames that belong to a trace."""
    return function(*args)


class ErrorWatch:
    """Notices errors that the tracer causes and the user's `except` clauses then swallow."""

    def __init__(self) -> None:
        self.swallowed: BaseException | None = None
        self.on_start: Callable[[CodeType], None] = lambda code: None
        self.on_caught: Callable[[BaseException], None] = lambda error: None
        self._started = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        previous = sys.gettrace()
        try:
            yield
        finally:
            if self._started:
                sys.settrace(previous)

    def start(self, code: CodeType) -> None:
        """Call this before any code with a `try` block runs. It slows every Python call."""
        self._started = True
        self.on_start(code)
        sys.settrace(self._on_call)

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        if frame.f_code.co_exceptiontable and _is_users(frame):
            frame.f_trace_lines = False
            return self._on_event
        return None

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and _is_handling(frame) and argument[2] is not None:
            error = argument[1].with_traceback(argument[2])
            if self.swallowed is None and not is_deliberate(error):
                self.swallowed = error
            self.on_caught(error)
        return self._on_event
