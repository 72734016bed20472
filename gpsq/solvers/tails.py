"""Tail probabilities from a generating function, and the questions that they answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.results import Array

# Bounds the memory and time of one inversion; a longer tail gets a larger error.
MAX_POINTS = 2**21
# Terms below this are rounding.
NEGLIGIBLE = 1e-14
# From this many points doubling is dear, so a looser bound is accepted.
MANY_POINTS = 2**16
# That looser bound, which is still below the error that draws a warning.
LOOSELY_NEGLIGIBLE = 1e-10
# Terms below this that doubling does not halve are the function's own noise.
PLATEAU = 1e-6
# A buffer size needs an error below the first share of its overflow. Solvers aim at the second.
TRUSTED, AIMED = 0.5, 0.4


@dataclass(frozen=True, eq=False)
class Tail:
    """P(u > k) for k = 0, 1, ..., all within ``error``. Later terms are below their error.

    ``falling`` may give smaller errors, one for each term. The last holds for all later ones.
    A queue that is ``endless`` outgrows every length.
    """

    values: Array
    error: float
    falling: Array | None = None
    endless: bool = False

    @classmethod
    def invert(
        cls,
        generating: Callable[[Array], Array],
        mean: float,
        noise: float = 0,
        most: float = MAX_POINTS,
    ) -> "Tail":
        """From the sum of P(u > k)·z**k, given as a function of w = z - 1.

        The circle gets more points until the last terms are down to ``noise``, or to rounding.
        The function is asked for no more than about ``most`` values in all.
        """
        if mean == 0:
            return cls(np.zeros(1), 0.0)
        largest = 2 ** int(np.log2(np.clip(most, 128, MAX_POINTS)))
        size, before = min(2 ** int(np.log2(128 + 96 * mean)), largest), np.inf
        while True:
            # Half a step off the real axis, where the function is 0/0.
            half = generating(np.expm1(1j * np.pi * np.arange(1, size, 2) / size))
            turn = np.exp(-1j * np.pi * np.arange(size) / size)
            series = (np.fft.fft(np.concatenate([half, half[::-1].conj()])) * turn).real / size
            left = float(np.abs(series[size // 2 :]).max())
            enough = max(noise, NEGLIGIBLE if size < MANY_POINTS else LOOSELY_NEGLIGIBLE)
            if not left > enough or (before / 2 < left < PLATEAU) or size == largest:
                values = np.minimum.accumulate(np.clip(series[: size // 2], 0, 1))
                return cls(values, 2 * left + 1e-15 if left < 1 else 1.0)
            size, before = 2 * size, left

    def above(self, k: Array) -> tuple[Array, Array]:
        padded = np.concatenate([[1.0], self.values, [float(self.endless)]])
        return padded[np.minimum(k, self.values.size) + 1], self._error_at(k)

    def mass(self, k: Array) -> tuple[Array, Array]:
        return self.above(k - 1)[0] - self.above(k)[0], 2 * self._error_at(k - 1)

    def sizes(self, overflow: Array) -> tuple[Array, Array]:
        """The least k with P(u > k) <= overflow, and how far the tail's error could move it."""
        if self.endless:
            return np.full(overflow.shape, np.inf), np.zeros(overflow.shape)
        errors = self._error_at(np.arange(self.values.size))
        # The true tail falls, so a term is no less than any later one can be.
        least = np.maximum.accumulate((self.values - errors)[::-1])[::-1]
        low, size, high = (
            np.searchsorted(-x, -overflow) for x in (least, self.values, self.values + errors)
        )
        trusted = self.error_near(overflow) < TRUSTED * overflow
        spread = np.maximum(high - size, size - low)
        return np.where(trusted, size, np.nan), np.where(trusted, spread, np.inf)

    def error_near(self, chances: Array) -> Array:
        """The error of the first term that is no more than each of these."""
        return self._error_at(np.searchsorted(-self.values, -chances))

    def widened(self, doubt: float) -> "Tail":
        falling = None if self.falling is None else np.minimum(self.falling + doubt, 1.0)
        return Tail(self.values, min(self.error + doubt, 1.0), falling, self.endless)

    def ending_at(self, places: float) -> "Tail":
        """Of a queue that never holds more than this, so that later terms are exactly 0."""
        if places > self.values.size:
            return self
        k = np.arange(int(places))
        return Tail(np.append(self.values[k], 0), self.error, np.append(self._error_at(k), 0))

    def _error_at(self, k: Array) -> Array:
        if self.falling is None:
            return np.full(k.shape, self.error)
        return self.falling.take(k, mode="clip")


ENDLESS = Tail(np.ones(1), 0.0, endless=True)


class Readings:
    """Reads tails, and keeps what a warning about all of them must say."""

    def __init__(self, read: Callable[[Tail, Array], tuple[Array, Array]]) -> None:
        self._read, self._error, self._unresolved = read, 0.0, 0.0

    def __call__(self, tail: Tail, levels: Array) -> tuple[Array, Array]:
        value, error = self._read(tail, levels)
        self._error = max(self._error, tail.error)
        self._unresolved = levels[np.isnan(value)].max(initial=self._unresolved)
        return value, error

    def complaint(self, allowed: float) -> str:
        words = f"these probabilities have an absolute error of up to {self._error:.1e}"
        if self._unresolved:
            return (
                f"an overflow of {self._unresolved:.1e} cannot be resolved here, so the size is "
                f"NaN: {words if self._error < 1 else 'the distribution was not found'}"
            )
        return f"{words}. See .error" if self._error > allowed else ""
