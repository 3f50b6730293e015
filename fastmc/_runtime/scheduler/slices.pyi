from collections.abc import Callable, Sequence
from typing import TypeVar

from fastmc._runtime.scheduler.work import Task

_Result = TypeVar("_Result")

def run_tasks(
    tasks: Sequence[Task],
    threads: int,
    report: Callable[[int], None] | None = None,
    *,
    width: int = 1,
    in_step: bool = False,
) -> None: ...
def call_with_helpers(function: Callable[[], _Result], width: int) -> _Result: ...
