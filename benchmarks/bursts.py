"""Markov-modulated sources: the exact solver against its rivals, long stays, and many phases."""

import tracemalloc
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np

import gpsq
from gpsq.runtime.results import Array

from . import bursts_rivals as rivals
from .timing import compare, race, seconds

RTOL = 1e-6
# Two sources of two phases in continuous time, at load 0.9. Each class's share equals its part of
# the load, so both queues are long.
RATES, BETA = np.array([(0.2, 0.8), (0.1, 0.7)]), 5 / 9


def solver(evaluator: gpsq.Evaluator, beta: float, **params: float) -> Callable[[], Array]:
    """The time includes checking the parameters. A miss of the tolerance would warn."""
    return lambda: evaluator(**params).mean(beta, rtol=RTOL).value


def smallest(solve: Callable[[int], Array], truth: Array) -> tuple[int, float]:
    """The smallest size that is accurate, to within 5%, and its time."""
    sizes, errors = [], []
    size = 40
    while True:
        start = perf_counter()
        found = solve(size)
        time = perf_counter() - start
        sizes.append(size)
        errors.append(np.abs(found / truth - 1).max())
        if errors[-1] <= RTOL:
            return size, time
        left = size / 2
        if len(sizes) > 1:
            decay = np.log(errors[-2] / errors[-1]) / (sizes[-1] - sizes[-2])
            left = min(size, 0.85 * np.log(errors[-1] / RTOL) / decay)
        size += int(max(left, 0.05 * size))


def against_chains(stay: int, with_qbd: bool) -> None:
    """The rivals' time grows with the mean ``stay`` in a phase."""
    moves = [["-1/stay", "1/stay"], ["1/stay", "-1/stay"]]
    sources = [
        gpsq.Modulated([f"{rate}*(z{j} - 1)" for rate in RATES[j - 1]], moves) for j in (1, 2)
    ]
    evaluator = gpsq.build(gpsq.Model(sources, time="continuous"))
    truth = evaluator(stay=stay).mean(BETA, rtol=1e-9).value
    ours = solver(evaluator, BETA, stay=stay)
    assert np.abs(ours() / truth - 1).max() < RTOL
    one = np.array([[-1, 1], [1, -1]]) / stay
    generator = np.kron(one, np.eye(2)) + np.kron(np.eye(2), one)
    system = generator, np.repeat(RATES[0], 2), np.tile(RATES[1], 2), BETA
    where = f"4 phases, stays of {stay}"

    def chain(rows: int) -> Array:
        return rivals.sparse_chain(*system, rows, round(rows * np.sqrt(truth[1] / truth[0])))

    rows, slow = smallest(chain, truth)
    compare(f"{where}: sparse chain with {rows} rows / exact", slow, race(ours)[0])
    if with_qbd:
        length, slow = smallest(partial(rivals.matrix_geometric, *system), truth)
        compare(f"{where}: QBD with queue 2 below {length} / exact", slow, race(ours)[0])


def long_stays() -> None:
    onoff = partial(solver, gpsq.load("onoff"), 0.5, lam1=0.45, lam2=0.35, peak1=1.2, peak2=0.9)
    slow, fast = race(onoff(burst1=5000, burst2=5000), onoff(burst1=5, burst2=5))
    compare("4 phases: bursts of 5,000 slots / bursts of 5", slow, fast)


def many_phases() -> None:
    """Two sources of four phases at load 0.8, with mean stays of 32 slots."""
    moves = [["31/32" if i == j else "1/96" for j in range(4)] for i in range(4)]
    sources = [
        gpsq.Modulated([f"exp({rate}*(z{j} - 1))" for rate in rates], moves)
        for j, rates in ((1, (0.05, 0.2, 0.45, 1.1)), (2, (0, 0.15, 0.35, 0.9)))
    ]
    ours = solver(gpsq.build(gpsq.Model(sources)), 0.5)
    tracemalloc.start()
    ours()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    time = seconds(race(ours, rounds=2)[0])
    print(f"16 phases: {time} and {peak / 1e6:.0f} MB of arrays")


def three_classes() -> None:
    """Three on-off classes at load 0.8, with bursts of 20 slots."""
    params = {"lam1": 0.1, "lam2": 0.3, "lam3": 0.4, "peak1": 1, "peak2": 1, "peak3": 1.5}
    system = partial(gpsq.load("onoff", classes=3), burst1=20, burst2=20, burst3=20, **params)
    weights = gpsq.Weights([3, 2, 1])
    for name, work in {
        "means": lambda: system().mean(weights),
        "99th percentiles to 1e-2": lambda: system().delay_quantile(weights, 0.99, rtol=1e-2),
        "99th percentiles": lambda: system().delay_quantile(weights, 0.99),
    }.items():
        print(f"3 on-off classes, {name}: {seconds(race(work, rounds=2)[0])}", flush=True)


def main() -> None:
    against_chains(5, with_qbd=True)
    against_chains(10, with_qbd=False)
    long_stays()
    many_phases()
    three_classes()
