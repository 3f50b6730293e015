"""Runs native work on OpenMP threads in timed slices, between which Python sees Ctrl-C.

The rest of the package imports from here, and cimports from `__init__.pxd`.
"""

from fastmc._runtime.scheduler.block_jobs import BlockJob, run_blocks
from fastmc._runtime.scheduler.clock import call_interruptibly
from fastmc._runtime.scheduler.slices import call_with_helpers, run_tasks
from fastmc._runtime.scheduler.team import present_width, share_cores, threads_with_cores
from fastmc._runtime.scheduler.work import PYTHON, NativeWork, Task

__all__ = [
    "PYTHON",
    "BlockJob",
    "NativeWork",
    "Task",
    "call_interruptibly",
    "call_with_helpers",
    "present_width",
    "run_blocks",
    "run_tasks",
    "share_cores",
    "threads_with_cores",
]
