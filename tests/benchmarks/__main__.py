"""Time modelkit beside whichever peers are installed, check that the answers agree, and print a Markdown table.

Run it from the root of a clone, on an idle machine: python -m tests.benchmarks
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks import peers
from tests.benchmarks.workloads import SHAPES, STANDARD


def read_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression on the workloads' names")
    parser.add_argument("--peers", default=sys.executable, metavar="PYTHON", help="the Python that has the peers")
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--shapes", action="store_true", help="time modelkit alone on awkward shapes of data")
    kind.add_argument(
        "--scale", type=int, metavar="K", help="time modelkit alone on the usual rows and K times as many"
    )
    return parser.parse_args()


def outcome(command, name):
    """What a contestant printed, or None if it is not installed."""
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{name} failed: {' '.join(map(str, command))}\n{done.stderr}")
    lines = [line for line in done.stdout.splitlines() if line.startswith("{")]
    return {"name": name} | json.loads(lines[-1]) if lines else None


def ours(name, workload, path, scale=1):
    frame = workload.make_data(workload.rows * scale)
    if path.suffix == ".csv":
        frame.to_csv(path, index=False, float_format="%.8g")
    else:
        frame.to_pickle(path)
    return outcome([sys.executable, "-m", "tests.benchmarks.workloads", name, "modelkit", path], "modelkit")


def rivals(name, path, python):
    contestants = [contestant for workload, contestant in peers.CALLS if workload == name]
    found = [outcome([python, "-m", "tests.benchmarks.peers", name, who, path], who) for who in contestants]
    if shutil.which("Rscript"):
        found.append(outcome(["Rscript", Path(__file__).with_name("peers.R"), name, path], "R"))
    return sorted(filter(None, found), key=lambda rival: rival["seconds"])


def disagreement(own, rival):
    mine, theirs = np.array(own["answer"]), np.array(rival["answer"])
    return np.abs(mine - theirs).max() / np.abs(mine).max()


def cost(result):
    return f"{result['seconds']:.3g}", f"{result['megabytes']:.0f}"


def print_row(*cells, header=False):
    print("| " + " | ".join(cells) + " |" + ("\n" + "|---" * len(cells) + "|" if header else ""), flush=True)


def compare(workloads, path, python):
    """Returns the peers whose answers differ from ours."""
    differing = []
    print_row("workload", "work", "s", "MB", "fastest peer", "s", "MB", "ratio", "answers differ by", header=True)
    for name, workload in workloads.items():
        own, found = ours(name, workload, path), rivals(name, path, python)
        for rival in found:
            if not disagreement(own, rival) <= workload.tolerance:
                differing.append(f"{rival['name']} on {name}")
        cells = ["none installed", "", "", "", ""]
        if found:
            best = found[0]
            ratio = best["seconds"] / own["seconds"]
            cells = [best["name"], *cost(best), f"{ratio:.1f}", f"{disagreement(own, best):.0e}"]
        print_row(name, workload.description, *cost(own), *cells)
    return differing


def grow(workloads, path, scale):
    print_row("workload", "s", "MB", f"s at {scale}×", f"MB at {scale}×", "time grows", header=True)
    for name, workload in workloads.items():
        if workload.grows:
            small, large = ours(name, workload, path), ours(name, workload, path, scale)
            print_row(name, *cost(small), *cost(large), f"{large['seconds'] / small['seconds']:.1f}×")


def time_alone(workloads, path):
    print_row("workload", "work", "s", "MB", header=True)
    for name, workload in workloads.items():
        print_row(name, workload.description, *cost(ours(name, workload, path)))


def main():
    arguments = read_arguments()
    chosen = {k: v for k, v in (SHAPES if arguments.shapes else STANDARD).items() if re.search(arguments.pattern, k)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.pickle" if arguments.scale else "data.csv")  # the peers need text, which is slow
        if arguments.shapes:
            time_alone(chosen, path)
        elif arguments.scale:
            grow(chosen, path, arguments.scale)
        elif differing := compare(chosen, path, arguments.peers):
            sys.exit(f"The answers of these peers differ from ours: {', '.join(differing)}.")


if __name__ == "__main__":
    main()
