"""Mean queue lengths slot by slot, by carrying the joint distribution forward.

The table of probabilities follows the mass, so nothing is truncated in advance, and the mass that
is dropped at its edges bounds the error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.batch import Batch
from ...runtime.errors import InputError, whole_number
from ...runtime.progress import progress
from ...runtime.results import Array, Estimate
from ...runtime.series import BetaGrid, require_series

# These two bound time and memory: each slot is a pass over all the states.
MAX_SLOTS = 10**6
MAX_STATES = 4 * 10**6
# Probability below this is rounding. It is dropped, and added to the error.
NEGLIGIBLE = 1e-15
# With more kinds of batch than this, the FFT is the faster convolution.
DIRECT_TERMS = 24
# Far beyond any real queue, and well within exact integers.
MAX_START = 10**9
# The test for a steady state costs a pass over the table, so most slots skip it.
CHECK_EVERY = 32


def transient(batch: Batch, beta: Any, start: Any, slots: int) -> Estimate:
    require_series(batch, "transient")
    if not batch.kernel.discrete:
        raise InputError("transient means need a model in discrete time")
    if np.shape(start) != (2,):
        raise InputError(f"start must be a pair of queue lengths, not {start!r}")
    origin = [whole_number("start", u, 0, MAX_START) for u in start]
    slots = whole_number("slots", slots, 0, MAX_SLOTS)
    points = BetaGrid(batch, beta)
    value, error = np.zeros((2, 2, slots + 1, *points.beta.shape))
    with progress("gpsq: transient", slots * points.beta.size, "slots") as advance:
        for index, weight, where in points.distinct():
            found = _follow(batch, index, weight, origin, slots, advance)
            value[:, :, index, where], error[:, :, index, where] = (x[..., None] for x in found)
    return Estimate(points.finish(value), points.finish(error))


def _follow(
    batch: Batch,
    index: int,
    beta: float,
    start: list[int],
    slots: int,
    advance: Callable[[int], None],
) -> tuple[Array, Array]:
    masses, mu, rates = batch.arrivals(index).masses(), batch.mu[:, index], batch.rates[:, index]
    masses /= masses.sum()
    table, corner = np.ones((1, 1)), np.array(start)
    changes, losses = np.zeros((slots + 1, 2)), np.zeros(slots + 1)
    lost = 0.0
    for slot in range(1, slots + 1):
        served, departures = _serve(table, corner, beta, mu)
        changes[slot], losses[slot] = rates - departures, lost + 2 * NEGLIGIBLE
        before, (table, corner) = table, _trim(_arrive(served, masses), corner - 1)
        total = table.sum()
        table /= total
        lost += abs(1 - total) + NEGLIGIBLE
        if table.size > MAX_STATES:
            raise InputError(
                f"by slot {slot} the distribution is past the limit of {MAX_STATES} states"
            )
        advance(1)
        stationary = slot % CHECK_EVERY == 0 and not corner.any() and before.shape == table.shape
        if stationary and np.abs(table - before).sum() < 10 * NEGLIGIBLE:
            break
    value = np.maximum(start + np.cumsum(changes, axis=0), 0).T
    return value, np.cumsum(losses) + NEGLIGIBLE * value


def _serve(table: Array, corner: Array, beta: float, mu: Array) -> tuple[Array, Array]:
    """One slot of service. The result has one more row and column, before the first."""
    first, second = beta * mu[0] * table, (1 - beta) * mu[1] * table
    if corner[1] == 0:
        first[:, 0] = mu[0] * table[:, 0]
    if corner[0] == 0:
        second[0] = mu[1] * table[0]
        first[0] = 0
    if corner[1] == 0:
        second[:, 0] = 0
    served = np.zeros(np.add(table.shape, 1))
    served[1:, 1:] = table - first - second
    served[:-1, 1:] += first
    served[1:, :-1] += second
    return served, np.array([first.sum(), second.sum()])


def _arrive(table: Array, masses: Array) -> Array:
    if np.count_nonzero(masses) > DIRECT_TERMS:
        from scipy.signal import fftconvolve

        return fftconvolve(table, masses)
    rows, columns = table.shape
    result = np.zeros(np.add(table.shape, masses.shape) - 1)
    for i, j in zip(*np.nonzero(masses), strict=True):
        result[i : i + rows, j : j + columns] += masses[i, j] * table
    return result


def _trim(table: Array, corner: Array) -> tuple[Array, Array]:
    kept = []
    for axis in (0, 1):
        held = np.flatnonzero(table.sum(axis=1 - axis) > NEGLIGIBLE)
        kept.append(slice(max(held[0], -corner[axis]), held[-1] + 1))
    return table[tuple(kept)], corner + [part.start for part in kept]
