"""Fit Parquet files that are five times the workers' memory, and print the time and the peak memory as Markdown.

Run it from the root of a clone, on an idle Linux machine: python -m tests.benchmarks.beyond_memory
It writes about 6 GB to a temporary directory (TMPDIR says where), and removes them.
"""

import argparse
import logging
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import modelkit as mk

WORKERS, TIMES_MEMORY, ROWS_PER_FILE = 2, 5, 200_000
SLOPES = pd.Series(np.linspace(-0.5, 0.5, 10), [f"x{j}" for j in range(10)])
LINEAR = " + ".join(SLOPES.index)
MODELS = {
    "lm": (f"y ~ {LINEAR} + t + g", {}),
    "glm": (f"event ~ {LINEAR} + t + g", {"family": "binomial"}),
    "gam": (f"y ~ {LINEAR} + s(t, bs = 'cr') + g", {}),
}


def read_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.beyond_memory", description=__doc__)
    parser.add_argument("--limit", type=int, default=600, metavar="MB", help="each worker's memory limit")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS), help="those fitted to all files")
    return parser.parse_args()


def write_file(path, seed):
    """Random numbers do not compress, so the files are as large as the data."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((ROWS_PER_FILE, len(SLOPES))), columns=SLOPES.index)
    t, g = rng.random(ROWS_PER_FILE), rng.integers(20, size=ROWS_PER_FILE)
    eta = frame @ SLOPES + t + g / 20 - 1
    frame = frame.assign(t=t, g=np.array(list("abcdefghijklmnopqrst"))[g], y=eta + rng.standard_normal(ROWS_PER_FILE))
    frame["event"] = (rng.logistic(size=ROWS_PER_FILE) < eta).astype("int8")
    frame.to_parquet(path, index=False, use_dictionary=["g"])


def write_files(folder, least_bytes):
    """A number of files that four divides."""
    files, size = [], 0
    while size < least_bytes or len(files) % 4:
        files.append(folder / f"{len(files):05}.parquet")
        write_file(files[-1], len(files))
        size += files[-1].stat().st_size
    return files


def peak_memory():
    """Bytes: the most that this process has ever had resident."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(name, files, workers, limit):
    """The seconds from the call to the summary, and the largest peak of a worker, on a new cluster."""
    formula, options = MODELS[name]
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=limit,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        processes = client.run(os.getpid)
        mk.Model(formula, dd.read_parquet(files[:4]), **options).fit()  # so that every worker has done its imports
        start = time.perf_counter()
        fit = mk.Model(formula, dd.read_parquet(files), **options).fit()
        str(fit.summary())
        seconds, peak = time.perf_counter() - start, max(client.run(peak_memory).values())
        if client.run(os.getpid) != processes or peak > limit:
            sys.exit(f"{name}: a worker went over its memory limit.")
    if fit.nobs != len(files) * ROWS_PER_FILE or ((fit.params - SLOPES) / fit.bse).abs().max() > 5:
        sys.exit(f"{name}: the estimates are not those that the data were drawn with.\n{fit.summary()}")
    return seconds, peak


def main():
    arguments = read_arguments()
    limit, seconds = arguments.limit * 10**6, {}
    with tempfile.TemporaryDirectory(prefix="modelkit-") as folder:
        files = write_files(Path(folder), TIMES_MEMORY * WORKERS * limit)
        runs = [("lm", 4, WORKERS), ("lm", 2, WORKERS), ("lm", 1, WORKERS), ("lm", 1, 1)]
        runs += [(name, 1, WORKERS) for name in arguments.models if name != "lm"]
        print("| model | rows | Parquet | workers | seconds | per million rows | a worker's peak memory |")
        print("|---|--:|--:|--:|--:|--:|--:|")
        for name, divisor, workers in runs:
            some = files[: len(files) // divisor]
            millions, size = len(some) * ROWS_PER_FILE / 1e6, sum(file.stat().st_size for file in some)
            taken, peak = measure(name, some, workers, limit)
            seconds[name, divisor, workers] = taken
            cells = [name, f"{millions:.1f} million", f"{size / 1e9:.2f} GB", workers, f"{taken:.1f}"]
            cells += [f"{taken / millions:.2f}", f"{peak / 1e6:.0f} of {arguments.limit} MB"]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    whole = seconds["lm", 1, WORKERS]
    print(f"\nFour times the rows take {whole / seconds['lm', 4, WORKERS]:.2f} times as long.")
    print(f"Two workers are {seconds['lm', 1, 1] / whole:.2f} times as fast as one.")
    print(
        f"The client's peak memory, with the scheduler and the writing of the files, was {peak_memory() / 1e6:.0f} MB."
    )


if __name__ == "__main__":
    main()
