"""The tagged chain of three or more classes, whose blocks are too large to invert.

Arnoldi's method needs only its action on the tensor, and gives a small matrix with the same
P(delay > t). SciPy's own Krylov methods do not hand out that matrix.
"""

from collections.abc import Callable
from functools import partial
from math import ceil, log2

import numpy as np
from scipy.linalg import expm, lu_factor, lu_solve

from ...runtime.results import Array
from .chain import Chain
from .kronecker import along, apply, dense
from .tagged import Resolvent

# The curve is first looked at with this many vectors, and then each time they grow by GROWTH.
FIRST_VECTORS, GROWTH = 24, 1.25
# A new vector this much shorter than its source is rounding: the space is complete.
COMPLETE = 1e-13
# Curves are compared at this many times for each doubling of t, up to 2**OCTAVES events.
PROBES_AN_OCTAVE, OCTAVES = 4, 24


class Reduced:
    """Stands in for a Tagged. ``error`` is the curve's distance from that of fewer vectors."""

    def __init__(self, change: Array, masses: Array, discrete: bool) -> None:
        self._change, self._masses, self.discrete = change, masses, discrete
        self.start = np.eye(len(change), 1)
        self.fastest = 2 * float(np.abs(change.diagonal()).max())
        self.resolvent_bytes = change.nbytes
        self.error = 0.0

    def mass(self, state: Array) -> float:
        return float(self._masses @ state.ravel())

    def step(self, state: Array) -> Array:
        return np.asarray(state + self._change @ state)

    def resolvent(self, shift: float) -> Resolvent:
        factors = lu_factor(shift * np.eye(len(self._change)) - self._change, check_finite=False)
        return partial(lu_solve, factors, check_finite=False)

    def probed(self, tick: float) -> Array:
        """The mass at times that grow geometrically from one ``tick``."""
        state = self.start[:, 0]
        move = np.eye(len(state)) + self._change if self.discrete else expm(self._change * tick)
        found = np.zeros((OCTAVES, PROBES_AN_OCTAVE))
        for octave, row in enumerate(found):
            for i in range(PROBES_AN_OCTAVE):
                state = move @ state
                row[i] = self._masses @ state
            if not COMPLETE < np.abs(state).max() < 1 / COMPLETE:
                found[octave + 1 :] = np.abs(state).max()
                break
            if octave:
                move = move @ move
        return found


def reduced(
    chain: Chain,
    queue: int,
    stationary: Array,
    tolerance: float,
    most_vectors: int,
    pulse: Callable[[], object],
) -> Reduced:
    """The smallest matrix whose curve is within ``tolerance``, or the best of ``most_vectors``."""
    # The phases that feed only the customer's own class no longer matter.
    own = 2 * queue + 1
    start = chain.seen_by_arrival(queue, stationary).sum(axis=own, keepdims=True)
    weights = chain.weights([dim for dim in range(start.ndim) if dim != own])
    change = _change(chain, queue, start.shape)
    vectors = np.empty((most_vectors + 1, start.size))
    matrix = np.zeros((most_vectors + 1, most_vectors))
    length = np.linalg.norm(start)
    vectors[0] = start.ravel() / length
    tick = 2.0 ** -ceil(log2(4 * chain.traffic.mu.max()))
    due, before, best = FIRST_VECTORS, np.array(np.inf), None
    for count in range(1, most_vectors + 1):
        pulse()
        known, new = vectors[:count], change(vectors[count - 1])
        size = np.linalg.norm(new)
        # The last two vectors hold nearly all of it, so one pass over the rest is then enough.
        for first in (max(count - 2, 0), 0):
            parts = known[first:] @ new
            new -= parts @ known[first:]
            matrix[first:count, count - 1] += parts
        matrix[count, count - 1] = left = np.linalg.norm(new)
        complete = left <= COMPLETE * size
        if complete or count == due:
            small = Reduced(matrix[:count, :count].copy(), known @ weights * length, chain.discrete)
            if complete:
                return small
            curve = small.probed(tick)
            small.error, before = float(np.abs(curve - before).max()), curve
            if small.error < (best.error if best else 1):
                best = small
            due = ceil(due * GROWTH)
            if small.error <= tolerance or due > most_vectors:
                break
        vectors[count] = new / left
    if best is None:
        raise ArithmeticError("Arnoldi's method did not converge")
    return best


def _change(chain: Chain, queue: int, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """What a slot, or an instant, does to a flat tensor of this ``shape``."""
    bases, discrete = chain.bases, chain.discrete
    merged = [p * m for p, m in zip(shape[:-1:2], shape[1::2], strict=True)] + [shape[-1]]
    rates = [
        np.broadcast_to(chain.service_rate(j, {queue: True}), shape).copy()
        for j in range(len(bases))
    ]
    leaving = [x.advance if j == queue else x.departure for j, x in enumerate(bases)]
    private, shared = [], []
    for index, home in enumerate(chain.homes):
        if home == len(shape) - 1:
            shared.append(chain.source_change(index, without=queue))
        elif home // 2 != queue:
            private.append((home // 2, dense(chain.source_change(index), shape, (home - 1, home))))

    def change(flat: Array) -> Array:
        x, total = flat.reshape(shape), np.zeros(shape)
        for j, matrix in enumerate(leaving):
            total += along(matrix, rates[j] * x, 2 * j)
        for terms in shared:
            total += apply(terms, x + total if discrete else x)
        x, total = x.reshape(merged), total.reshape(merged)
        for j, matrix in private:
            total += along(matrix, x + total if discrete else x, j)
        return total.ravel()

    return change
