import statistics

from fresh import in_new_process

IMPORT = """
import time, numpy
start = time.perf_counter()
import fastmc
print(time.perf_counter() - start)
"""


def test_import(report):
    times = [in_new_process(IMPORT) for _ in range(5)]
    seconds = statistics.median(times)
    report("import fastmc after NumPy, against 50 ms", 0.05 / seconds, 1, f"{seconds * 1e3:.1f} ms")
