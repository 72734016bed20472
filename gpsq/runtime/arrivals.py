"""The arrivals of one parameter set: values at complex points, and probabilities."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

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


class Source(Protocol):
    """What evaluates the pgf: for C through the capsule ARRIVALS, and for Python."""

    ARRIVALS: object

    def evaluate(self, params: Array, w1: Array, w2: Array, values: Array) -> None: ...


@dataclass(frozen=True, eq=False)
class Arrivals:
    """``noise`` is the relative rounding of the values. Batches are sought up to ``largest``."""

    source: Source
    params: Array
    rates: Array
    discrete: bool
    noise: float = 0.0
    largest: int = MAX_BATCH
    checked_cells: int = MAX_CELLS // CHECKED_SHARE

    def __call__(self, w1: Array | complex, w2: Array | complex) -> Array:
        """A - 1, or Λ in continuous time, at (1 + w1, 1 + w2)."""
        first, second = np.broadcast_arrays(np.asarray(w1, complex), np.asarray(w2, complex))
        values = np.empty(first.shape, complex)
        self.source.evaluate(self.params, first.flatten(), second.flatten(), values.ravel())
        return values

    @cached_property
    def extents(self) -> tuple[tuple[int, float], tuple[int, float]]:
        return self._extent(0), self._extent(1)

    def masses(self) -> Array:
        """The probability of each batch (i, j), or in continuous time its rate."""
        (rows, lost1), (columns, lost2) = self.extents
        if lost1 or lost2 or rows * columns > MAX_CELLS:
            raise InputError(
                "the arrivals' batches are too large or too heavy-tailed to tabulate: "
                f"the limits are {self.largest} a class and {MAX_CELLS} pairs"
            )
        table, scale = self._table(rows, columns)
        table[table < ZERO_MASS * scale] = 0
        return table

    def flaw(self) -> str:
        """What keeps this from being a distribution, or an empty string."""
        (rows, lost1), (columns, lost2) = self.extents
        # A smaller table folds large batches onto small ones, which cannot make a mass negative.
        while rows * columns > self.checked_cells:
            rows, columns = (rows // 2, columns) if rows > columns else (rows, columns // 2)
        table, scale = self._table(rows, columns)
        if not (np.isfinite(table).all() and max(lost1, lost2) < DIVERGENT):
            return "its series does not converge in the unit disc"
        i, j = np.unravel_index(np.argmin(table), table.shape)
        if table[i, j] < -(NEGATIVE_MASS + self.noise) * scale:
            return f"the coefficient of z1**{i} * z2**{j} is {table[i, j]:.3g}"
        return ""

    def _table(self, rows: int, columns: int) -> tuple[Array, float]:
        values = self(_circle(rows)[:, None], _circle(columns))
        table = np.fft.fft2(values).real / values.size
        table[0, 0] = table[0, 0] + 1 if self.discrete else 0
        return table, max(float(np.abs(values).max()), float(self.discrete) * 0.01)

    def _extent(self, queue: int) -> tuple[int, float]:
        """One more than the class's largest batch, and the share of its mean left unexplained."""
        rate, size = self.rates[queue], 32
        while True:
            circle = _circle(size)
            # Masses of opposite sign can cancel in the marginal, but not at a second point too.
            other = np.array([[0.0], [-0.25 + 0.5j]])
            values = self(circle, other) if queue == 0 else self(other, circle)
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


def _circle(size: int) -> Array:
    return np.expm1(2j * np.pi * np.fft.fftfreq(size))
