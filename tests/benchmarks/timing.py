"""Time one contestant on one data file, in a process of its own, and print the outcome as JSON."""

import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

ENOUGH_SECONDS = 4


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def forget_peak():
    """Returns the memory in use, or NaN where the system cannot reset its high-water mark."""
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return np.nan
    return megabytes("VmRSS")


def in_new_process(code):
    """What `code` prints last, with the data file read as `d`."""
    program = f"import pandas; d = pandas.read_csv({sys.argv[3]!r}); {code}"
    return float(subprocess.check_output([sys.executable, "-c", program]).split()[-1])


def measure(call, data):
    """The best of at least three runs, or of fewer if they are long. A quick call is repeated for half a second."""
    warnings.simplefilter("ignore")
    times, before = [], forget_peak()
    while sum(times) < 0.5 or (len(times) < 3 and sum(times) < ENOUGH_SECONDS):
        start = time.perf_counter()
        answer = call(data)
        times.append(time.perf_counter() - start)
    peak = np.nan if np.isnan(before) else megabytes("VmHWM") - before
    # A sampler's time is scaled to 1,000 effective draws.
    answer, share = (answer["answer"], 1000 / answer["effective"]) if isinstance(answer, dict) else (answer, 1)
    return {"seconds": min(times) * share, "megabytes": peak, "answer": np.ravel(answer).astype(float).tolist()}


def main(find_call):
    """Arguments: the workload, the contestant and the file. Prints nothing if the contestant is not installed."""
    workload, contestant, path = sys.argv[1:]
    call = find_call(workload, contestant)
    if call is not None:
        data = pd.read_csv(path) if path.endswith(".csv") else pd.read_pickle(path)
        factors = [] if workload.endswith("_text") else data.columns.intersection(["g", "h"])
        print(json.dumps(measure(call, data.astype(dict.fromkeys(factors, "category")))))
