"""The replay against ns.py, its growth with the trace, and the time to tune."""

import tracemalloc
from functools import partial

import numpy as np

from tests.schedulers import bursty, ns_delays

from .timing import compare, once, race, seconds

RATE, WEIGHTS = 10**6, [3, 2, 1]
TARGETS = {1: "p99 < 20ms", 2: "p99 < 40ms", 3: "mean < 15ms"}


def against_ns() -> None:
    trace = bursty(10**5)
    ours, theirs = partial(trace.replay, WEIGHTS, RATE), partial(ns_delays, trace, WEIGHTS, RATE)
    np.testing.assert_allclose(ours().delays, theirs(), rtol=1e-6)
    slow, fast = race(theirs, rounds=2)[0], race(lambda: ours().delays, rounds=20)[0]
    compare("replay against ns.py", slow, fast)


def growth() -> None:
    small, large = bursty(10**6), bursty(10**7)
    for scheduler in ("drr", "gps"):
        replays = (partial(trace.replay, WEIGHTS, RATE, scheduler) for trace in (large, small))
        slow, fast = race(*replays, rounds=4)
        compare(f"{scheduler}, ten million packets against one", slow, fast)
    tracemalloc.start()
    found = large.replay(WEIGHTS, RATE)
    assert found.delays.max() == found.quantile(1).max()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    peak += large.times.nbytes + large.classes.nbytes + large.sizes.nbytes
    print(f"arrays for ten million packets, with the trace: {peak / 1e6:.0f} MB")


def main() -> None:
    against_ns()
    growth()
    spent = once(partial(bursty(10**6).tune, RATE, TARGETS))
    print(f"tuning three classes on a million packets: {seconds(spent)}")


if __name__ == "__main__":
    main()
