"""Tail probabilities from a generating function, and the questions that they answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.errors import warn
from ..runtime.results import Array

# Bounds the memory and time of one inversion; a longer tail gets a larger error.
MAX_POINTS = 2**21
# Overflow targets go down to about this, so a larger error deserves a warning.
WARN_ABOVE = 1e-9
# Terms below this are rounding.
NEGLIGIBLE = 1e-14
# From this many points doubling is dear, so a looser bound is accepted.
MANY_POINTS = 2**16
# That looser bound, which is still below WARN_ABOVE.
LOOSELY_NEGLIGIBLE = 1e-10
# Terms below this that doubling does not halve are the function's own noise.
PLATEAU = 1e-6


@dataclass(frozen=True, eq=False)
class Tail:
    """P(u > k) for k = 0, 1, ..., all within ``error``. Later terms are below ``error``."""

    values: Array
    error: float

    @classmethod
    def invert(cls, generating: Callable[[Array], Array], mean: float, noise: float = 0) -> "Tail":
        """From the sum of P(u > k)·z**k, given as a function of w = z - 1.

        The circle gets more points until the last terms are down to ``noise``, or to rounding.
        """
        if mean == 0:
            return cls(np.zeros(1), 0.0)
        size, before = min(2 ** int(np.log2(128 + 96 * mean)), MAX_POINTS), np.inf
        while True:
            # Half a step off the real axis, where the function is 0/0.
            half = generating(np.expm1(1j * np.pi * np.arange(1, size, 2) / size))
            turn = np.exp(-1j * np.pi * np.arange(size) / size)
            series = (np.fft.fft(np.concatenate([half, half[::-1].conj()])) * turn).real / size
            left = float(np.abs(series[size // 2 :]).max())
            enough = max(noise, NEGLIGIBLE if size < MANY_POINTS else LOOSELY_NEGLIGIBLE)
            if not left > enough or (before / 2 < left < PLATEAU) or size == MAX_POINTS:
                values = np.minimum.accumulate(np.clip(series[: size // 2], 0, 1))
                return cls(values, 2 * left + 1e-15 if left < 1 else 1.0)
            size, before = 2 * size, left

    def above(self, k: Array) -> tuple[Array, Array]:
        padded = np.concatenate([[1.0], self.values, [0.0]])
        return padded[np.minimum(k, self.values.size) + 1], np.full(k.shape, self.error)

    def mass(self, k: Array) -> tuple[Array, Array]:
        return self.above(k - 1)[0] - self.above(k)[0], np.full(k.shape, 2 * self.error)

    def buffer(self, overflow: Array) -> tuple[Array, Array]:
        """The least k with P(u > k) <= overflow, and how far the tail's error could move it."""
        low, size, high = (
            np.searchsorted(-self.values, -(overflow + sign * self.error)) for sign in (1, 0, -1)
        )
        trusted = overflow > 2 * self.error
        if not trusted.all():
            warn(
                f"probabilities below {2 * self.error:.1e} cannot be resolved here: the size is NaN"
            )
        spread = np.maximum(high - size, size - low)
        return np.where(trusted, size, np.nan), np.where(trusted, spread, np.inf)


Question = Callable[[Tail, Array], tuple[Array, Array]]


def report_error(worst: float) -> None:
    if worst > WARN_ABOVE:
        warn(f"these probabilities have an absolute error of up to {worst:.1e}. See .error")
