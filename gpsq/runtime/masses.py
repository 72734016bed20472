"""From the values of a pgf on the unit circles to its probabilities."""

import math
from abc import ABC, abstractmethod
from functools import cached_property, lru_cache

import numpy as np

from .errors import InputError
from .results import Array

# These two bound the table of batch probabilities: its transform takes 128 MB at the limit.
MAX_BATCH = 2**17
MAX_CELLS = 2**23
# Relative to the pgf's largest value, a mass below this is the transform's rounding.
ZERO_MASS = 1e-16
# A mass this far below zero is not rounding, so the function is no pgf.
NEGATIVE_MASS = 1e-13
# A heavy tail leaves less than this in the last terms; more means a pole in the disc.
DIVERGENT = 1e-3
# The check runs on every parameter set, so its table is this many times smaller.
CHECKED_SHARE = 32
# The series has ended when its last terms are below this, and it explains the mean.
SERIES_ENDED = 1e-14
# The share of the mean that may be missing then, apart from rounding.
MEAN_EXPLAINED = 1e-9
# A series this long probably has a heavy tail, so the search takes larger steps.
LONG_SERIES = 2048


class Pgf(ABC):
    """``rates`` has the mean of each variable, and ``noise`` is the values' relative rounding.

    Batches are sought up to ``largest``, and ``flaw`` looks at ``checked_cells`` of them.
    """

    rates: Array
    discrete: bool
    noise: float
    largest: int
    checked_cells: int

    @abstractmethod
    def __call__(self, *w: Array | complex) -> Array:
        """A - 1, or Λ in continuous time, where each z is 1 + w."""

    @property
    def variables(self) -> list[str]:
        return [f"z{j + 1}" for j in range(len(self.rates))]

    @cached_property
    def extents(self) -> tuple[tuple[int, float], ...]:
        return tuple(map(self._extent, range(len(self.rates))))

    def masses(self) -> Array:
        """The probability of each batch (i, j, ...), or in continuous time its rate."""
        sizes, lost = zip(*self.extents, strict=True)
        if any(lost) or math.prod(sizes) > MAX_CELLS:
            raise InputError(
                "the arrivals' batches are too large or too heavy-tailed to tabulate: "
                f"the limits are {self.largest} a class and {MAX_CELLS} combinations"
            )
        table, scale = self._table(list(sizes))
        table[table < ZERO_MASS * scale] = 0
        return table

    def flaw(self) -> str:
        """What keeps this from being a distribution, or an empty string."""
        sizes = [size for size, _ in self.extents]
        # A smaller table folds large batches onto small ones, which cannot make a mass negative.
        while math.prod(sizes) > self.checked_cells:
            sizes[sizes.index(max(sizes))] //= 2
        table, scale = self._table(sizes)
        if not (np.isfinite(table).all() and max(lost for _, lost in self.extents) < DIVERGENT):
            return "its series does not converge in the unit disc"
        cell = np.unravel_index(np.argmin(table), table.shape)
        if table[cell] < -(NEGATIVE_MASS + self.noise) * scale:
            term = " * ".join(f"{z}**{k}" for z, k in zip(self.variables, cell, strict=True))
            return f"the coefficient of {term} is {table[cell]:.3g}"
        return ""

    def _table(self, sizes: list[int]) -> tuple[Array, float]:
        values = self(*np.ix_(*map(_circle, sizes)))
        table = np.fft.fftn(values).real / values.size
        table.flat[0] = table.flat[0] + 1 if self.discrete else 0
        return table, max(float(np.abs(values).max()), float(self.discrete) * 0.01)

    def _extent(self, queue: int) -> tuple[int, float]:
        """One more than the class's largest batch, and the share of its mean left unexplained."""
        rate, size = self.rates[queue], 32
        while True:
            circle = _circle(size)
            # Masses of opposite sign can cancel in the marginal, but not at a second point too.
            other = np.array([[0.0], [-0.25 + 0.5j]])
            point = [circle if j == queue else other for j in range(len(self.rates))]
            values = np.atleast_2d(self(*point))
            series = np.fft.fft(values) / size
            masses, scale = np.abs(series).max(axis=0), np.abs(values).max()
            noise = masses[size // 2 :].max()
            # The mean exposes batches that folded onto smaller ones.
            gap = abs(series[0, : size // 2].real @ np.arange(size // 2) - rate)
            if (
                noise <= (SERIES_ENDED + self.noise) * scale
                and gap <= MEAN_EXPLAINED * rate + (1e-15 + self.noise) * size**2 * scale
            ):
                seen = np.flatnonzero(masses > max(4 * noise, 2e-16 * scale))
                return int(seen.max(initial=0)) + 1, 0.0
            if size >= 2 * self.largest or not np.isfinite(noise):
                return size, float(noise / scale) if np.isfinite(noise) else np.inf
            size *= 4 if size >= LONG_SERIES else 2


@lru_cache(8)
def _circle(size: int) -> Array:
    return np.expm1(2j * np.pi * np.fft.fftfreq(size))
