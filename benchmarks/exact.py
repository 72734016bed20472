"""The exact solver against its rivals at an equal error, whole curves, and the simulator."""

import importlib.util
import os
import random
from collections.abc import Callable
from functools import partial
from time import perf_counter
from unittest.mock import patch

import numpy as np

import gpsq
from gpsq.runtime.results import Array
from gpsq.simulation.sampling import Sampler

from . import rivals
from .timing import compare, race, seconds

RTOL = 1e-8


def solver(
    lam1: float, lam2: float, beta: float | Array, rtol: float = RTOL
) -> Callable[[], Array]:
    evaluator = gpsq.load("continuous")
    return lambda: evaluator(lam1=lam1, lam2=lam2).mean(beta, method="exact", rtol=rtol).value


def smallest(solve: Callable[[int], Array], truth: Array) -> int:
    """The rival is given its best truncation for free, to within 10%."""
    size = 10
    while np.abs(solve(size) / truth - 1).max() > RTOL:
        size += max(size // 10, 2)
    return size


def against_chains(lam1: float, lam2: float, beta: float, with_sparse: bool) -> None:
    truth, ours = solver(lam1, lam2, beta, 1e-10)(), solver(lam1, lam2, beta)
    assert np.abs(ours() / truth - 1).max() < RTOL
    where = f"({lam1}, {lam2}), beta {beta}"
    qbd = partial(rivals.matrix_geometric, lam1, lam2, beta)
    phases = smallest(qbd, truth)

    def twenty() -> None:
        for _ in range(20):
            ours()

    slow, fast = race(partial(qbd, phases), twenty, rounds=9)
    compare(f"{where}: QBD with {phases} phases / exact", slow, fast / 20)
    if with_sparse:
        chain = partial(rivals.sparse_chain, lam1, lam2, beta, columns=phases * 11 // 10)
        rows = smallest(chain, truth)
        slow, fast = race(partial(chain, rows), twenty, rounds=3)
        compare(f"{where}: sparse chain with {rows} rows / exact", slow, fast / 20)


def against_line_solver(cutoff: tuple[int, int] = (130, 28)) -> None:
    """Queue 1 is much the longer, so it gets most of the states."""
    if not importlib.util.find_spec("line_solver"):
        print('line-solver is not installed: pip install ".[benchmark]"')
        return
    point = 0.6, 0.35, 0.5
    truth, ours = solver(*point, 1e-10)(), solver(*point)
    rivals.line_solver(*point, cutoff=(3, 3))
    start = perf_counter()
    theirs = rivals.line_solver(*point, cutoff=cutoff)
    compare(f"line-solver with cutoff {cutoff} / exact", perf_counter() - start, race(ours)[0])
    print(
        "  errors: {:.1e} and {:.1e}".format(
            *(np.abs(x / truth - 1).max() for x in (theirs, ours()))
        )
    )


def curves() -> None:
    for rtol in (RTOL, 1e-6):
        one, many = solver(0.6, 0.35, 0.5, rtol), solver(0.6, 0.35, np.linspace(0, 1, 1000), rtol)
        slow, fast = race(many, lambda one=one: [one() for _ in range(20)], rounds=15)
        compare(f"1,000 values of beta / one solve, rtol {rtol:g}", slow, fast / 20)


def batches(count: int = 10_000) -> None:
    """Loads from 0.8 to 0.97, each set with a weight of its own."""
    load, share, beta = (
        np.random.default_rng(1).uniform([0.8, 0.1, 0], [0.97, 0.9, 1], (count, 3)).T
    )

    def solve(family: str, threads: int) -> None:
        with patch.dict(os.environ, GPSQ_THREADS=str(threads)):
            system = gpsq.load(family)(lam1=load * share, lam2=load * (1 - share))
            system.mean(beta, method="exact", rtol=RTOL)

    for family in ("continuous", "poisson"):
        one, two = race(partial(solve, family, 1), partial(solve, family, 2), rounds=5)
        compare(f"{count:,} exact means of {family}: one thread / two", one, two)
        print(f"  one thread takes {one / count * 1e6:.3g} µs a point")


def one_call(calls: int = 500) -> None:
    def solve() -> None:
        for _ in range(calls):
            gpsq.load("continuous")(lam1=0.6, lam2=0.35).mean(0.5, rtol=RTOL)

    print(f"one whole call that needs the exact solver: {race(solve)[0] / calls * 1e6:.3g} µs")


def python_loop(masses: Array, beta: float, slots: int) -> tuple[float, float]:
    """The compiled loop for unit service, with the same alias table."""
    batches = np.argwhere(masses).tolist()
    table = Sampler(masses[masses > 0], np.zeros(1, np.uint64))
    limits, choices, shift = table.limits.tolist(), table.choices.tolist(), table.shift
    bits, share = random.Random(1).getrandbits, int(beta * 2**32)
    u1 = u2 = sum1 = sum2 = 0
    for _ in range(slots):
        draw = bits(64)
        cell = draw >> shift
        a1, a2 = batches[choices[cell][draw >= limits[cell]]]
        sum1 += u1
        sum2 += u2
        pick = draw & 0xFFFFFFFF < share
        if u1 > 0 and (u2 == 0 or pick):
            u1 -= 1
        elif u2 > 0:
            u2 -= 1
        u1 += a1
        u2 += a2
    return sum1 / slots, sum2 / slots


def simulator() -> None:
    system = gpsq.load("binomial")(lam1=0.7, lam2=0.1, n=2)
    masses = system._batch.arrivals(0).masses()
    np.testing.assert_allclose(python_loop(masses, 0.3, 10**6), system.mean(0.3).value, rtol=0.02)
    slow, fast = race(
        lambda: python_loop(masses, 0.3, 10**6), lambda: system.simulate(0.3, 10**8, 1)
    )
    compare("10^8 slots: Python loop / simulator", 100 * slow, fast)
    print(f"  {seconds(fast)} is {1e2 / fast:.0f} million slots a second")


def main() -> None:
    against_chains(0.6, 0.35, 0.5, with_sparse=True)
    against_chains(0.6, 0.35, 0.6, with_sparse=True)
    against_chains(0.6, 0.35, 0.3, with_sparse=False)
    against_chains(0.6, 0.39, 0.6, with_sparse=False)
    batches()
    one_call()
    curves()
    simulator()
    against_line_solver()
