"""P(delay > t) for all t at once, as a sum of orthonormal functions of time.

They are the functions of basis.py again, or their limit in continuous time. Each coefficient costs
one solve with the tagged chain, and what is left over after it shows the error.
"""

from collections.abc import Callable
from functools import cached_property
from math import ceil, log, log2
from typing import NamedTuple

import numpy as np

from ...runtime.results import Array
from .basis import couplings
from .chain import Chain
from .tagged import Decaying, Resolvent

# Each factorisation serves the decay rates within about this factor.
SHIFT_RATIO = 5.0
# The expansion ends when what is left is this small: a hundredth of the smallest error promised.
TOLERANCE = 1e-9
# The error was never seen above this multiple of what is left.
SAFETY = 4.0
MOST_FUNCTIONS = 400
# A basis that is too small can give the chain a mode that grows. What is left then passes this.
DIVERGED = 1e3
# Factorisations are kept up to this many bytes. Otherwise each is used REPEATS times in a row.
KEPT_BYTES, REPEATS = 2e8, 8
# Slots are stepped through first, for the corners and the periodic parts that slow functions miss.
FIRST_SLOTS, MOST_SLOTS, MORE_SLOTS = 16, 2**14, 8
# Bounds the arithmetic of those steps.
MOST_STEP_WORK = 2e10
# Inverse iterations that find the slowest decay, and how many of its lifetimes the curve lasts.
ITERATIONS, LIFETIMES = 4, 64
# In continuous time the curve is linear over this share of the shortest lifetime.
FINEST = 2.0**-14
# Rounding leaves about this much in every curve, and alike at all levels.
NOISE = 1e-11


class Survival:
    """``error`` is that of the expansion in time alone. After ``end`` the curve is 0."""

    def __init__(self, tagged: Decaying) -> None:
        self.discrete = tagged.discrete
        solve = tagged.resolvent(0.0)
        states = [tagged.start]
        for _ in range(ITERATIONS):
            states.append(solve(states[-1]))
        del solve
        self.mean = tagged.mass(states[1])
        lifetime = max(float(np.abs(states[-1]).max() / np.abs(states[-2]).max()), self.mean)
        if not 0 < self.mean <= lifetime < np.inf:
            raise ArithmeticError("the basis is too small for this chain")
        fastest = min(tagged.fastest, 0.5) if self.discrete else tagged.fastest
        slowest = min(1 / lifetime, fastest / SHIFT_RATIO)
        count = ceil(log(fastest / slowest) / log(SHIFT_RATIO)) + 1
        self._ladder = (fastest * (slowest / fastest) ** (np.arange(count) / (count - 1))).tolist()
        self._kept: dict[float, Resolvent] = {}
        self._fit(tagged, lifetime)
        self._kept.clear()
        self.tick = 1.0 if self.discrete else FINEST * 2.0 ** -ceil(log2(fastest))
        self._levels = ceil(log2(LIFETIMES / slowest / self.tick))
        self.end = len(self.head) + self.tick * 2.0**self._levels

    def _fit(self, tagged: Decaying, lifetime: float) -> None:
        state, head = tagged.start, list[float]()
        slots = FIRST_SLOTS * self.discrete
        most = int(min(MOST_SLOTS, MOST_STEP_WORK / (state.size * sum(state.shape))))
        while True:
            while len(head) < slots:
                head.append(tagged.mass(state))
                state = tagged.step(state)
            following = min(slots * MORE_SLOTS, most)
            rough = self._expand(tagged, state, hurry=following > slots)
            slots = following if rough or lifetime < most else slots
            if not self.error > SAFETY * TOLERANCE or slots <= len(head):
                break
        self.head = np.minimum.accumulate(np.clip(head, 0, 1))
        self.head[:1] = 1

    def _expand(self, tagged: Decaying, state: Array, hurry: bool) -> bool:
        """Says whether what is left is *rough*: it changes from slot to slot.

        More functions then hardly help, so in a ``hurry`` it stops.
        """
        keep = len(self._ladder) * tagged.resolvent_bytes <= KEPT_BYTES
        shifts, coefficients, left = list[float](), [], []
        while True:
            for shift in self._ladder:
                solve = self._kept.get(shift) or tagged.resolvent(shift)
                if keep:
                    self._kept[shift] = solve
                square = shift * (2 + shift * self.discrete)
                for _ in range(1 if keep else REPEATS):
                    solved = solve(state)
                    state = square * solved - (1 + shift * self.discrete) * state
                    shifts.append(shift)
                    coefficients.append(square**0.5 * tagged.mass(solved))
                    left.append(abs(tagged.mass(state)))
                del solve
            recent = float(np.max(left[-len(self._ladder) - 1 :]))
            done = not TOLERANCE < recent < DIVERGED or len(shifts) >= MOST_FUNCTIONS
            if done or (hurry and len(shifts) >= MOST_FUNCTIONS // 4):
                ahead, masses = state, [tagged.mass(state)]
                for _ in range(FIRST_SLOTS // 2 * self.discrete):
                    ahead = tagged.step(ahead)
                    masses.append(tagged.mass(ahead))
                rough = bool(np.ptp(masses) > recent / 2)
                if done or rough:
                    break
        self.error = SAFETY * float(np.max(np.abs([recent, *masses])))
        self._shifts, self._coefficients = np.array(shifts), np.array(coefficients)
        return rough

    @cached_property
    def _motion(self) -> tuple[Array, list[Array]]:
        """The functions' values at time 0, and their changes over 1, 2, 4, ... ticks."""
        shifts = self._shifts
        a = 1 / (1 + shifts * self.discrete)
        c = a * np.sqrt(shifts * (2 + shifts * self.discrete))
        change = (couplings(a, c).T - np.diag(a * shifts)) * self.tick
        if not self.discrete:
            square = change @ change
            change = change + square / 2 + square @ (change / 6 + square / 24)
        changes = [change]
        for _ in range(self._levels - 1):
            changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
        return c * np.cumprod(np.append(1, -a[:-1])), changes

    def _bisect(
        self, count: int, onward: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Narrow ``count`` brackets to one tick: their starts, and the values at both ends.

        ``onward(time, value)`` says which go on past their middles. A middle's value is held
        between those of the ends, so that rounding cannot make the curve rise or go below 0.
        """
        first, changes = self._motion
        top = np.clip(first @ self._coefficients, 0, self.head[-1]) if self.discrete else 1.0
        rows = np.tile(first, (count, 1))
        start, high, low = (
            np.full(count, float(len(self.head))),
            np.full(count, top),
            np.zeros(count),
        )
        for level in reversed(range(self._levels)):
            middle, moved = start + self.tick * 2.0**level, rows + rows @ changes[level]
            value = np.minimum(np.maximum(moved @ self._coefficients, low), high)
            go = onward(middle, value)
            np.copyto(rows, moved, where=go[:, None])
            np.copyto(start, middle, where=go)
            np.copyto(high, value, where=go)
            np.copyto(low, value, where=~go)
        return start, high, low

    def at(self, t: Array) -> Array:
        """For a flat array of times."""
        start, high, low = self._bisect(len(t), lambda middle, _: middle <= t)
        if self.discrete:
            early = self.head[np.minimum(t, len(self.head) - 1).astype(int)]
            return np.where(t < len(self.head), early, np.where(t < self.end, high, 0))
        part = np.minimum(t - start, self.tick) / self.tick
        return np.asarray(np.maximum(high + (low - high) * part, low))

    def first_below(self, p: Array) -> Array:
        """The least times at which the curve is at most ``p``, for a flat array."""
        start, high, low = self._bisect(len(p), lambda _, value: value > p)
        if self.discrete:
            early = np.searchsorted(-self.head, -p)
            return np.where(early < len(self.head), early, start + (high > p))
        return np.asarray(
            start + self.tick * np.clip((high - p) / np.maximum(high - low, 1e-300), 0, 1)
        )


class Curve(NamedTuple):
    """``mismatch`` is the relative distance of its mean from that of Little's law."""

    survival: Survival
    mismatch: float

    @classmethod
    def checked(
        cls, survival: Survival, chain: Chain, queue: int, stationary: Array, residual: float = 0
    ) -> "Curve":
        weights, little = chain.weights(length_of=queue), survival.mean * chain.traffic.rates[queue]
        # The mean of a queue that is nearly always empty drowns in rounding. Its delay does not.
        gap = abs(weights @ stationary.ravel() - little) - (NOISE + residual) * weights.max()
        return cls(survival, max(gap, 0) / little)
