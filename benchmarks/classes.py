"""The means of three to eight Poisson classes, with unequal loads and weights."""

import os
from contextlib import suppress
from functools import partial
from time import perf_counter
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import bicgstab

import gpsq

from .timing import compare, once, race, seconds

# The chain's queues are cut off here. That leaves an error near 1e-6 at a load of 0.9.
CUTS = (25, 90, 160)
PILOT_SLOTS, WIDTH, BATCH = 10**8, 1e-2, 256


def system_of(rates: list[float]) -> gpsq.System:
    evaluator = gpsq.load("continuous", classes=len(rates))
    return evaluator({f"lam{j + 1}": rate for j, rate in enumerate(rates)})


def weights_for(rates: list[float]) -> gpsq.Weights:
    return gpsq.Weights(list(range(len(rates), 0, -1)))


def solve(rates: list[float], rtol: float) -> tuple[float, str]:
    """The time from the parameters to the means, and a note on what was reached."""
    found = []

    def work() -> None:
        found.append(system_of(rates).mean(weights_for(rates), rtol=rtol))

    (time,) = race(work, rounds=5 if len(rates) < 5 else 1)
    error = np.max(found[0].error / found[0].value)
    return time, f"{len(rates)} classes at load {sum(rates):.2g}, error {error:.1e}"


def against_simulation(rates: list[float], rtol: float) -> None:
    system, weights = system_of(rates), weights_for(rates)
    start = perf_counter()
    run = system.simulate(weights, PILOT_SLOTS, 1)
    # Half-widths fall as the root of a run's length, and its time is proportional to that.
    slow = (perf_counter() - start) * (np.max(run.error / run.value) / WIDTH) ** 2
    fast, note = solve(rates, rtol)
    compare(f"{note}, against simulating to 1e-2 (scaled from a pilot)", slow, fast)


def solve_chain(rates: list[float], limit: float) -> None:
    """The truncated chain by BiCGSTAB. Raises TimeoutError after ``limit`` seconds."""
    deadline = perf_counter() + limit
    lengths = np.indices(CUTS).reshape(len(CUTS), -1)
    busy = (lengths > 0) * np.arange(len(rates), 0.0, -1)[:, None]
    shares, size = busy / np.maximum(busy.sum(axis=0), 1), lengths.shape[1]
    flows, offsets = [], []
    for j, rate in enumerate(rates):
        stride = int(np.prod(CUTS[j + 1 :]))
        flows += [rate * (lengths[j] < CUTS[j] - 1), shares[j]]
        offsets += [-stride, stride]
    change = sparse.dia_array(([*flows, -sum(flows)], [*offsets, 0]), (size, size)).tocsr()

    def watch(_: object) -> None:
        if perf_counter() > deadline:
            raise TimeoutError

    # The empty state's mass is fixed at 1.
    right = -change[1:, :1].toarray().ravel()
    bicgstab(change[1:, 1:], right, rtol=1e-9, callback=watch)


def against_chain(rates: list[float], rtol: float) -> None:
    fast, note = solve(rates, rtol)
    ending = ["stopped unfinished"]

    def rival() -> None:
        with suppress(TimeoutError):
            solve_chain(rates, 150 * fast)
            ending[0] = "finished"

    slow = once(rival)
    compare(f"{note}, against BiCGSTAB on the chain ({ending[0]})", slow, fast)


def one_call_and_a_batch() -> None:
    """In discrete time, at load 0.9 and the default tolerance."""

    def means(rates: list[float], scale: Any = 1.0, threads: int = 1) -> None:
        params = {f"lam{j + 1}": rate * scale for j, rate in enumerate(rates)}
        with patch.dict(os.environ, GPSQ_THREADS=str(threads)):
            gpsq.load("poisson", classes=len(rates))(params).mean(weights_for(rates))

    three, scales = [0.2, 0.3, 0.4], np.linspace(0.99, 1.01, BATCH)
    for rates in (three, [0.1, 0.2, 0.25, 0.35]):
        print(f"{len(rates)} poisson classes, one call: {seconds(race(partial(means, rates))[0])}")
    one, two = race(*(partial(means, three, scales, threads) for threads in (1, 2)), rounds=3)
    compare(f"{BATCH} points of 3 poisson classes: one thread / two", one, two)
    print(f"  one thread takes {seconds(one / BATCH)} a point", flush=True)


def main() -> None:
    against_simulation([0.2, 0.3, 0.49], 1e-4)
    against_chain([0.2, 0.3, 0.4], 1e-6)
    one_call_and_a_batch()
    for rates, rtol in (
        ([0.1, 0.2, 0.25, 0.35], 1e-5),
        ([0.1, 0.15, 0.2, 0.2, 0.25], 1e-3),
        ([0.05, 0.1, 0.15, 0.2, 0.2, 0.2], 1e-3),
        ([0.05, 0.05, 0.1, 0.1, 0.2, 0.2, 0.2], 1e-2),
        ([0.02, 0.05, 0.08, 0.1, 0.1, 0.15, 0.2, 0.2], 1e-2),
    ):
        time, note = solve(rates, rtol)
        print(f"{note}: {seconds(time)}", flush=True)
