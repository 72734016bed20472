"""The arrivals of one parameter set of two classes with independent slots."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .masses import CHECKED_SHARE, MAX_BATCH, MAX_CELLS, Pgf
from .results import Array
from .traffic import Law

# Values of z - 1 at which no typed formula is likely to look independent unless it is.
_PROBES = np.array([-0.53 + 0.31j, -1.17 - 0.83j, -0.011 + 0.13j, -1.93 + 0.07j])
# The classes are independent if their joint part is below this share of their own.
INDEPENDENT = 1e-13


class ArrivalSource(Protocol):
    """What evaluates the pgf: for C through the capsule ARRIVALS, and for Python."""

    ARRIVALS: object

    def evaluate(self, params: Array, w1: Array, w2: Array, values: Array) -> None: ...


@dataclass(frozen=True, eq=False)
class Arrivals(Pgf):
    source: ArrivalSource
    params: Array
    rates: Array
    discrete: bool
    noise: float = 0.0
    largest: int = MAX_BATCH
    checked_cells: int = MAX_CELLS // CHECKED_SHARE

    def __call__(self, *w: Array | complex) -> Array:
        first, second = np.broadcast_arrays(*(np.asarray(x, complex) for x in w))
        values = np.empty(first.shape, complex)
        self.source.evaluate(self.params, first.flatten(), second.flatten(), values.ravel())
        return values

    def laws(self) -> list[Law]:
        """One law for each class where they are independent, and otherwise one for both."""
        first, second = self(_PROBES[:, None], 0), self(0, _PROBES)
        joint = self(_PROBES[:, None], _PROBES) - (first + second + self.discrete * first * second)
        scale = np.abs(first).max() + np.abs(second).max()
        if not np.abs(joint).max() <= (INDEPENDENT + self.noise) * scale:
            return [Law((0, 1), self.masses())]
        return [Law((j,), _Marginal(self, j).masses()) for j in (0, 1) if self.rates[j]]


class _Marginal(Pgf):
    def __init__(self, both: Arrivals, queue: int) -> None:
        self._both, self._queue, self.rates = both, queue, both.rates[queue : queue + 1]
        self.discrete, self.noise, self.largest = both.discrete, both.noise, both.largest

    def __call__(self, *w: Array | complex) -> Array:
        return self._both(0, *w) if self._queue else self._both(*w, 0)
