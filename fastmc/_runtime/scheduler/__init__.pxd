from fastmc._runtime.scheduler.block_jobs cimport BlockJob
from fastmc._runtime.scheduler.clock cimport Clock, is_interrupted, must_abandon, out_of_time
from fastmc._runtime.scheduler.shares cimport Share, claim_block, divide_blocks, publish
from fastmc._runtime.scheduler.team cimport parallel_for
from fastmc._runtime.scheduler.work cimport DONE, FAILED, PAUSED, NativeWork, Task
