"""The laws and chains of one parameter set, as a kernel of sources or more digits give them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.kernel import Kernel
from ..runtime.masses import CHECKED_SHARE, MAX_BATCH, MAX_CELLS, Pgf
from ..runtime.results import Array
from ..runtime.traffic import Compound, Law

if TYPE_CHECKING:
    from .precise_laws import PreciseLaws

# A worst-case bound of 64 roundings is typical of a formula that does not cancel: see block.h.
USUAL_ROUNDING = 2.0**-47
# With more rounding than this, a formula gets more digits. It leaves 1e-9 at load 0.999.
MOST_ROUNDING = 2e-13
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


class Laws:
    def __init__(self, kernel: Kernel, params: Array, slack: float) -> None:
        assert kernel.layout is not None
        self._kernel, self._layout = kernel, kernel.layout
        self._params, self._slack = np.array(params), slack
        self._constants = np.empty(self._layout["size"])
        module: Any = kernel.module
        self._module = module
        module.screen(self._params.ctypes.data, self._constants.ctypes.data)

    def chain(self, source: dict[str, Any], precise: bool = False) -> tuple[Array, Array, float]:
        """Each phase's pgf at 1, the transitions, and their relative rounding."""
        phases, first = len(source["phases"]), source["first"]
        rounding, *values = self._constants[first : first + 1 + phases + phases**2].tolist()
        found = np.array(values)
        if precise or not (rounding <= MOST_ROUNDING and np.isfinite(found).all()):
            found, rounding = self._digits().constants(source["formulas"]), 0.0
        return found[:phases], found[phases:].reshape(phases, phases), _unusual(rounding)

    def law(self, number: int, classes: tuple[int, ...]) -> LawPgf:
        entry = self._layout["laws"][number]
        found = self._constants[entry["first"] : entry["first"] + 1 + 2 * len(classes)]
        if not (found[0] <= MOST_ROUNDING and np.isfinite(found).all()):
            return self._digits().law(entry["formula"], classes)

        def increment(points: Array) -> Array:
            points, values = np.ascontiguousarray(points), np.empty(points.shape[:-1], complex)
            addresses = (x.ctypes.data for x in (self._params, points, values))
            self._module.evaluate(number, *addresses, values.size, len(classes))
            return values

        noise = self._slack + _unusual(found[0])
        return LawPgf(increment, classes, found[1::2], found[2::2], self._kernel.discrete, noise)

    def _digits(self) -> "PreciseLaws":
        from .precise_laws import PreciseLaws

        return PreciseLaws(self._kernel, self._params, self._slack)


def _unusual(rounding: float) -> float:
    return max(rounding - USUAL_ROUNDING, 0.0)
