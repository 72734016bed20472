"""The command line: its start-up, the time to build, and a sweep's speed and memory."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter, process_time

import numpy as np

import gpsq

from .timing import compare, once, race, seconds

GPSQ = [sys.executable, "-m", "gpsq"]
# Linux charges a child with its parent's peak, so a small process does the measuring.
_PEAK = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)

NEW_MODELS = {
    "a borrowed recursion": "exp(a*(z1 - 1) + b*(z2 - 1) + c*(z1*z2 - 1))",
    "a borrowed recursion and a long expansion": "exp(c*(z1*z2 - 1))/(1 + a*(1 - z1) + b*(1 - z2))",
    "its own recursion": "1 - a - b - c + a*z1^2 + b*z2 + c*z1*z2^2",
}


def quietly(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def start_up() -> None:
    for label, rates in (("Padé", "lam1=0.2 lam2=0.1"), ("exact", "lam1=0.6 lam2=0.39")):
        words = f"mean binomial {rates} n=2 --beta 0.3".split()
        ours, baseline = race(
            lambda words=words: quietly(*GPSQ, *words),
            lambda: quietly(sys.executable, "-c", "import numpy, scipy.linalg"),
        )
        compare(f"gpsq mean ({label}) / importing numpy and scipy.linalg", ours, baseline)


def cold_and_warm(label: str, *command: str) -> None:
    """Time a whole process on an empty cache, and then again."""
    with tempfile.TemporaryDirectory() as folder:
        cold, warm = (
            once(lambda: quietly("env", f"GPSQ_CACHE_DIR={folder}", *command)) for _ in range(2)
        )
    print(f"{label}: {seconds(cold)}, and {seconds(warm)} from the cache", flush=True)


def building(folder: Path) -> None:
    for label, pgf in NEW_MODELS.items():
        code = f"import gpsq; gpsq.build(gpsq.Model({pgf!r}))(a=0.2, b=0.1, c=0.1).coefficients()"
        cold_and_warm(f"build at order 8, {label}", sys.executable, "-c", code)
    path = folder / "model.toml"
    path.write_text('pgf = "exp(0.1*(z1*z2 - 1))/(1.6 - 0.4*z1 - 0.2*z2)"\n')
    cold_and_warm("gpsq mean, a file without parameters", *GPSQ, "mean", str(path), "--beta", "0.3")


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


def class_sweeps() -> None:
    """Three Poisson classes, each row with its own rates and weights, at loads from 0.3 to 0.9."""
    evaluator = gpsq.load("poisson", classes=3)
    for label, rows, question in (
        ("means", 10**4, {}),
        ("variances", 10**3, {"of": "variance"}),
        ("99th percentiles of the delay", 100, {"percentile": 0.99}),
        ("buffer sizes at 1e-6", 100, {"overflow": 1e-6}),
    ):
        random = np.random.default_rng(0)
        rates = random.dirichlet([2, 2, 2], rows).T * random.uniform(0.3, 0.9, rows)
        points = {f"lam{j}": rate for j, rate in enumerate(rates, 1)}
        weights = gpsq.Weights(random.uniform(1, 8, (3, rows)))
        start = process_time()
        flagged = np.count_nonzero(gpsq.sweep(evaluator, points, weights, **question).reason)
        print(
            f"sweep, three classes, {label}: {rows} rows in {seconds(process_time() - start)} "
            f"of CPU, {flagged} with a reason",
            flush=True,
        )


def main() -> None:
    start_up()
    class_sweeps()
    with tempfile.TemporaryDirectory() as folder:
        building(Path(folder))
        for rows in (10**5, 10**6):
            sweep(Path(folder), rows, 0.95, "pade")
        for rows in (10**5, 10**6):
            sweep(Path(folder), rows, 0.6, "auto")
        sweep(Path(folder), 10**5, 0.95, "auto")
