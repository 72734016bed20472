"""A formula that needs more digits, sampled once, and from then on evaluated in doubles.

With w = z - 1, Λ = w1·T1(z1, z2) + w2·T2(z2). The coefficients of T1 and T2 are tail
probabilities, so nothing cancels, and interpolation on the unit circle is well conditioned.
"""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyval2d

from ..runtime import _driver
from ..runtime.results import Array
from .precise_arrivals import PreciseArrivals

# A larger table would take longer to fill than the solves that it saves.
MAX_CELLS = 2**14
# The table must give the rates, which are not among its samples, to this relative error.
RATES_RTOL = 2.0**-47


class Tabulated:
    ARRIVALS = _driver.CALLBACK

    def __init__(self, first: Array, second: Array) -> None:
        self._first, self._second = first, second
        self._powers = [np.arange(size) for size in first.shape]
        self.params = np.array([id(self)], np.uint64).view(float)

    @classmethod
    def of(cls, source: PreciseArrivals, extents: list[int], rates: Array) -> "Tabulated | None":
        """None if batches below ``extents`` need too large a table, or do not explain ``rates``."""
        sizes = [2 * (extent * 5 // 8 + 1) for extent in extents]
        if sizes[0] * sizes[1] > MAX_CELLS:
            return None
        # Half a step off the roots of unity, so that w is never 0.
        w1, w2 = (np.expm1(2j * np.pi * (np.fft.fftfreq(n) + 0.5 / n)) for n in sizes)
        upper = [source.along_first(w1[: sizes[0] // 2], other) for other in w2.tolist()]
        half = np.array(upper).T / w1[: sizes[0] // 2, None]
        first = _coefficients(np.concatenate([half, half[::-1, ::-1].conj()]))
        second = _coefficients((np.array([source.at(0j, w) for w in w2.tolist()]) / w2)[None])[0]
        sums = np.array([first.sum(), second.sum()])
        return cls(first, second) if (np.abs(sums - rates) <= RATES_RTOL * rates).all() else None

    def evaluate(self, params: Array, w1: Array, w2: Array, values: Array) -> None:
        values[:] = w1 * polyval2d(1 + w1, 1 + w2, self._first) + w2 * polyval(1 + w2, self._second)

    def with_gradient(self, w1: complex, w2: complex) -> list[complex]:
        i, j = self._powers
        with np.errstate(all="ignore"):  # Newton's method can leave for infinity
            z1, z2 = np.array([1 + w1]) ** i, np.array([1 + w2]) ** j
            slopes1, slopes2 = i * z1[i - 1], j * z2[j - 1]
            row = z1 @ self._first
            first, second = row @ z2, self._second @ z2
            return [
                w1 * first + w2 * second,
                first + w1 * (slopes1 @ self._first @ z2),
                second + (w1 * row + w2 * self._second) @ slopes2,
            ]


def _coefficients(samples: Array) -> Array:
    rows, columns = samples.shape
    turns = np.add.outer(np.arange(rows) / rows, np.arange(columns) / columns)
    return np.asarray((np.fft.fft2(samples) * np.exp(-1j * np.pi * turns)).real / samples.size)
