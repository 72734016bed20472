"""The command line: its start-up, and a sweep's speed and memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from .timing import compare, race

GPSQ = [sys.executable, "-m", "gpsq"]
# Linux charges a child with its parent's peak, so a small process does the measuring.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def quietly(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def start_up() -> None:
    for label, rates in (("Padé", "lam1=0.2 lam2=0.1"), ("exact", "lam1=0.6 lam2=0.39")):
        words = f"mean binomial {rates} n=2 --beta 0.3".split()
        ours, baseline = race(
            lambda words=words: quietly(*GPSQ, *words),
            lambda: quietly(sys.executable, "-c", "import numpy, scipy.linalg"),
        )
        compare(f"gpsq mean ({label}) / importing numpy and scipy.linalg", ours, baseline, "<= 2")


def sweep(folder: Path, rows: int, highest_load: float, method: str) -> None:
    load, share, beta = np.random.default_rng(0).random((3, rows))
    load = 0.05 + (highest_load - 0.05) * load
    table = np.column_stack([np.arange(rows), load * share, load * (1 - share), beta])
    np.savetxt(
        folder / "in.csv", table, "%d,%.6f,%.6f,%.4f", header="id,lam1,lam2,beta", comments=""
    )
    words = ["sweep", "poisson", str(folder / "in.csv"), "-o", os.fspath(folder / "out.csv")]
    start = perf_counter()
    peak = int(quietly(sys.executable, "-c", _PEAK, *GPSQ, *words, "--method", method))
    speed = rows / (perf_counter() - start)
    with (folder / "out.csv").open() as lines:
        exact = sum(",exact," in line for line in lines) / rows
    megabytes = peak / (2**20 if sys.platform == "darwin" else 1024)
    print(
        f"sweep, {rows} rows, loads to {highest_load}, {method}: {speed:.0f} rows a second, "
        f"{exact:.0%} exact, peak memory {megabytes:.0f} MB",
        flush=True,
    )


def main() -> None:
    start_up()
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10**5, 10**6):
            sweep(Path(folder), rows, 0.95, "pade")
        for rows in (10**5, 10**6):
            sweep(Path(folder), rows, 0.6, "auto")
        sweep(Path(folder), 10**5, 0.95, "auto")
