"""The progress bar."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_DELAY_SECONDS = 1.0


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, total: int, unit: str
) -> Iterator[Callable[[int], None] | None]:
    """Yields a function that takes the amount done so far, or None if no bar will show.

    With `progress=None` the bar appears after a second, on a terminal or in a notebook.
    """
    if progress not in (None, True, False):
        raise TypeError(f"progress must be None, True or False, got {progress!r}")
    if not (_someone_is_watching() if progress is None else progress):
        yield None
        return
    due = time.monotonic() + (0 if progress else _DELAY_SECONDS)
    bar: Any = None

    def report(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, unit=unit, unit_scale=True)

    try:
        yield report
    finally:
        if bar is not None:
            bar.close()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
