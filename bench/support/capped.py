"""A peer's run in a process of its own, which a time cap can end. It needs only NumPy."""

import os
import subprocess
import threading
import time

import numpy as np

OUT_OF_TIME = 75  # an exit code


def timed(function, cap):
    """In the peer's process: the seconds and the result of a call, unless the cap ends it first."""
    timer = threading.Timer(cap, os._exit, [OUT_OF_TIME])
    timer.daemon = True
    timer.start()
    began = time.perf_counter()
    result = function()
    seconds = time.perf_counter() - began
    timer.cancel()
    return seconds, result


def run_peer(command, result_file, cap):
    """The seconds and the draws that the command saves, or else the cap and None."""
    finished = subprocess.run(command)
    if finished.returncode == OUT_OF_TIME:
        return cap, None
    finished.check_returncode()
    with np.load(result_file) as saved:
        return float(saved["seconds"]), saved["draws"]
