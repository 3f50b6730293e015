from collections.abc import Callable

from fastmc._runtime.scheduler.work import NativeWork

class BlockJob(NativeWork): ...

def run_blocks(
    job: BlockJob, count: int, threads: int, report: Callable[[int], None] | None = None
) -> None: ...
