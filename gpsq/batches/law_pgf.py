"""One law of arrivals, as a pgf that can be evaluated, checked and tabulated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..runtime.masses import CHECKED_SHARE, MAX_BATCH, MAX_CELLS, Pgf
from ..runtime.results import Array
from ..runtime.traffic import Compound, Law

# As in native/block.h, which gives its reason.
TOTAL_TOLERANCE = 1e-12
# Two pgfs are the same if they agree to this share at so many unremarkable points.
SAME_LAW, PROBES = 1e-13, 12


@dataclass(frozen=True, eq=False)
class LawPgf(Pgf):
    """``spreads`` holds E[a(a - 1)]/2 of each of the ``classes``."""

    increment: Callable[[Array], Array]
    classes: tuple[int, ...]
    rates: Array
    spreads: Array
    discrete: bool
    noise: float
    largest: int = MAX_BATCH
    checked_cells: int = MAX_CELLS // CHECKED_SHARE

    def __call__(self, *w: Array | complex) -> Array:
        return self.increment(np.stack(np.broadcast_arrays(*w), axis=-1).astype(complex))

    @property
    def variables(self) -> list[str]:
        return [f"z{j + 1}" for j in self.classes]

    @cached_property
    def law(self) -> Law:
        if self._count is None:
            return Law(self.classes, self.masses())
        return Compound(self.classes, self._count.masses(), self.rates / self.rates.sum())

    @cached_property
    def fault(self) -> str:
        if self._count is not None:
            return self._count.flaw().replace("z1", "(each customer's z)")
        return self.flaw()

    @cached_property
    def _count(self) -> "LawPgf | None":
        """The law of all customers together, if each of them draws a class independently."""
        width, total = len(self.classes), self.rates.sum(keepdims=True)
        if width < 3 or not total[0] > 0:
            return None

        def increment(points: Array) -> Array:
            return self.increment(points.repeat(width, axis=-1))

        angles = np.add.outer(np.arange(1, PROBES + 1), np.arange(width) ** 2 * 0.377) ** 2
        points = np.expm1(1j * angles - 0.1)
        found = self.increment(points)
        gap = np.abs(found - increment((points @ self.rates / total)[:, None]))
        if not gap.max() <= (SAME_LAW + self.noise) * np.abs(found).max():
            return None
        return replace(self, increment=increment, classes=(0,), rates=total)
