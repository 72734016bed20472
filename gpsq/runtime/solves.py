"""The exact solver at many points: a compiled loop over small slices, shared among threads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from threading import Event

import numpy as np

from . import _exact
from .batch import Batch
from .case import Case, moments_at_ends
from .names import SERVICE_RATES
from .parallel import thread_count
from .progress import progress
from .results import Array

# Large slices hide the Python around them. The last are small, so that threads finish together.
SMALLEST_SLICE = 32
LARGEST_SLICE = 1024
# Each thread may fill a small workspace of the projection, and together they stay under 2 GB.
MOST_THREADS = 48
# Progress is shown this often while the last slices are awaited.
WAIT_SECONDS = 0.1


@dataclass(frozen=True, eq=False)
class Points:
    """A set index and a beta for each point, and the best mean queue lengths so far.

    ``value`` and ``error`` are [queue, point]. ``exact`` marks what the exact solver served.
    """

    sets: Array
    beta: Array
    value: Array
    error: Array
    exact: Array

    def known(self, where: Array) -> Array:
        """Both values and then both errors, a point a row."""
        return np.concatenate([self.value[:, where], self.error[:, where]]).T.copy()

    def store(self, where: Array, found: Array, exact: Array) -> None:
        self.value[:, where], self.error[:, where] = found.T[:2], found.T[2:]
        self.exact[where] = exact


def solve_points(batch: Batch, points: Points, where: Array, rtol: float) -> None:
    """Improve the points at these positions until they meet rtol, if they can."""
    with progress("gpsq: exact solves", where.size, "points") as advance:
        if batch.refined:
            refined = np.isin(points.sets[where], list(batch.refined))
            _solve_refined(batch, points, where[refined], rtol, advance)
            where = where[~refined]
        if where.size:
            _solve_compiled(batch, points, where, rtol, advance)


def _solve_refined(
    batch: Batch, points: Points, where: Array, rtol: float, advance: Callable[[int], None]
) -> None:
    """Python computes these sets' arrivals, so threads would gain nothing."""
    solved = {}
    for position in where[:, None]:
        index, beta = points.sets[position].item(), points.beta[position].item()
        if (key := (batch.params[:, index].tobytes(), beta)) not in solved:
            solved[key] = Case(batch, index).solve(beta, rtol, points.known(position)[0].tolist())
        found, exact, _ = solved[key]
        points.store(position, np.array([found]), np.array(exact))
        advance(1)


def _solve_compiled(
    batch: Batch, points: Points, where: Array, rtol: float, advance: Callable[[int], None]
) -> None:
    kernel, service = batch.kernel, [batch.values(name) for name in SERVICE_RATES]
    doubt = np.broadcast_to(0.0, batch.size) if batch.doubt is None else batch.doubt_of_means

    def solve(start: int, stop: int, report: Callable[[int], None]) -> None:
        part = where[start:stop]
        sets = points.sets[part]
        params = batch.params.take(sets, axis=1)
        formula = kernel.module.ARRIVALS, params.T.copy(), kernel.discrete
        rates = np.array([mu[sets] for mu in service]), batch.rates[:, sets]
        given = *formula, *rates, *moments_at_ends(batch, params), doubt[sets], points.beta[part]
        found, exact, done = points.known(part), np.empty(part.size, np.uint8), 0
        while done < part.size:
            before, done = done, _exact.solve_many(*given, rtol, found, exact, done)
            report(done - before)
        points.store(part, found, exact)

    share(where.size, solve, advance, SMALLEST_SLICE)


class _AbandonedError(Exception):
    """Ends a thread's work once another thread has failed, or was interrupted."""


def share(
    count: int,
    work: Callable[[int, int, Callable[[int], None]], None],
    advance: Callable[[int], None],
    smallest: int,
) -> None:
    """Run ``work`` on slices. It reports what it has done wherever it can be interrupted."""
    if count <= smallest:
        work(0, count, advance)
        return
    threads = min(thread_count(), -(-count // smallest), MOST_THREADS)
    edges = [0]
    while (left := count - edges[-1]) > 0:
        edges.append(edges[-1] + min(max(left // (2 * threads), smallest), LARGEST_SLICE))
    slices, stopped = iter(list(pairwise(edges))), Event()
    done, shown = [0] * threads, 0

    def report(thread: int, amount: int) -> None:
        nonlocal shown
        done[thread] += amount
        if stopped.is_set():
            raise _AbandonedError
        if thread == 0:
            advance(news := sum(done) - shown)
            shown += news

    def run(thread: int) -> None:
        for start, stop in slices:
            work(start, stop, partial(report, thread))

    if threads == 1:
        run(0)
        return
    from concurrent.futures import ThreadPoolExecutor, wait

    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            others = [pool.submit(run, thread) for thread in range(1, threads)]
            run(0)
            while wait(others, WAIT_SECONDS).not_done:
                report(0, 0)
            for other in others:
                other.result()
        finally:
            stopped.set()
