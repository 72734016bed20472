"""How close fitted models come to the replay of real traffic.

Usage: python -m benchmarks.fit FOLDER, which holds the files named below.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

import gpsq

LOADS, BETAS = (0.6, 0.75, 0.85), (0.3, 0.5, 0.7)
# Fits with real sizes take twice as long.
SIZED_LOADS = LOADS[::2]
BELLCORE, AZURE = "bellcore_aug89.tl.gz", ("azure_llm_code.csv.gz", "azure_llm_conv.csv.gz")
SMALL_PACKET = 200


def traces(folder: Path) -> dict[str, gpsq.Trace]:
    times, sizes = np.loadtxt(folder / BELLCORE).T
    logs = [np.loadtxt(folder / name, str, delimiter=",", skiprows=1) for name in AZURE]
    rows, classes = np.concatenate(logs), np.repeat([1, 2], list(map(len, logs)))
    tokens = rows[:, 1:].astype(float).sum(axis=1)
    return {
        "Bellcore": gpsq.Trace(times, 1 + (sizes > SMALL_PACKET), sizes),
        "Azure": gpsq.Trace(rows[:, 0].astype("datetime64[ns]"), classes, tokens),
    }


def factor(model: np.ndarray, replay: np.ndarray) -> float:
    return float(np.maximum(model / replay, replay / model).max())


def report(name: str, trace: gpsq.Trace, load: float) -> None:
    """The worse class's factor at each fitted beta, and of the middle fit at the other two."""
    rate, start = trace.sizes.sum() / trace.duration / load, time.process_time()
    fits = [trace.fit(rate=rate, weights=beta) for beta in BETAS]
    seconds = (time.process_time() - start) / len(fits)
    fitted = " ".join(f"{factor(x.model_mean, x.replay_mean):.2f}" for x in fits)
    delays = gpsq.build(fits[1].model)().mean(BETAS[::2], of="delay", rtol=1e-2).value
    other = factor(delays.T * fits[1].slot, np.array([x.replay_mean for x in fits[::2]]))
    print(f"{name}, load {load}: fitted {fitted}; not fitted {other:.2f}; {seconds:.1f} s a fit")
    print(f"  p99 at beta {BETAS[1]}: {factor(fits[1].model_p99, fits[1].replay_p99):.2f}")


def report_fluid(name: str, trace: gpsq.Trace) -> None:
    """Against fluid GPS, where no small packet waits for a large one to be sent."""
    rates = (trace.sizes.sum() / trace.duration / load for load in SIZED_LOADS)
    fits = (trace.fit(rate=rate, weights=BETAS[-1], scheduler="gps") for rate in rates)
    found = " ".join(f"{factor(x.model_mean, x.replay_mean):.2f}" for x in fits)
    print(f"{name}, real sizes, fluid replay, beta {BETAS[-1]}, by load: {found}")


def main() -> None:
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else None
    if folder is None or not all((folder / name).exists() for name in (BELLCORE, *AZURE)):
        print(f"fit: skipped. Give a folder that holds {BELLCORE}, {' and '.join(AZURE)}")
        return
    warnings.simplefilter("ignore", gpsq.AccuracyWarning)
    for name, trace in traces(folder).items():
        for load in LOADS:
            report(f"{name}, equal sizes", gpsq.Trace(trace.times, trace.classes), load)
        for load in SIZED_LOADS:
            report(f"{name}, real sizes", trace, load)
        report_fluid(name, trace)


if __name__ == "__main__":
    main()
