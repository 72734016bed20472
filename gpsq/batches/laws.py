"""The laws and chain of a source that C left to Python, from its kernel or with more digits."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..runtime._traffic import SourceFormulas
from ..runtime.kernel import Kernel
from ..runtime.refined import HAS_MORE_DIGITS
from ..runtime.results import Array
from .law_pgf import LawPgf

if TYPE_CHECKING:
    from .precise_laws import PreciseLaws

# A worst-case bound of 64 roundings is typical of a formula that does not cancel: see block.h.
USUAL_ROUNDING = 2.0**-47
# With more rounding than this, a formula gets more digits. It leaves 1e-9 at load 0.999.
MOST_ROUNDING = 2e-13

# The laws that come with the change from one phase to another.
Marks = dict[tuple[int, int], list[LawPgf]]


class Laws:
    def __init__(self, kernel: Kernel, number: int, formulas: SourceFormulas, slack: float) -> None:
        self._kernel, self._formulas, self._slack = kernel.per_class or kernel, formulas, slack
        sources = self._kernel.layout.get("sources") if HAS_MORE_DIGITS else None
        self._trees = sources[0 if kernel.per_class else number] if sources else {}

    def chain(self, precise: bool = False) -> tuple[Array, Array, float]:
        """Each phase's pgf at 1, the transitions, and their relative rounding."""
        phases, found = self._formulas.phases, self._formulas.constants()
        rounding, values = float(found[0]), found[1:]
        if self._trees and (precise or not _doubles_suffice(found)):
            values, rounding = self._digits().constants(self._trees["constants"]), 0.0
        return values[:phases], values[phases:].reshape(phases, phases), _unusual(rounding)

    def phases(self) -> list[list[LawPgf]]:
        found: list[list[LawPgf]] = [[] for _ in range(self._formulas.phases)]
        for number, (phase, classes) in enumerate(self._formulas.laws):
            if number not in self._formulas.marks:
                found[phase].append(self._law(number, classes))
        return found

    def marks(self) -> Marks:
        found: Marks = {}
        for number, to in self._formulas.marks.items():
            phase, classes = self._formulas.laws[number]
            found.setdefault((phase, to), []).append(self._law(number, classes))
        return found

    def _law(self, number: int, classes: tuple[int, ...]) -> LawPgf:
        found = self._formulas.moments(number)
        discrete = self._kernel.discrete and number not in self._formulas.marks
        if self._trees and not _doubles_suffice(found):
            tree = self._kernel.layout["laws"][self._trees["laws"][number]]
            return self._digits().law(tree, classes, discrete)
        increment = partial(self._formulas.increments, number)
        noise = self._slack + _unusual(found[0])
        return LawPgf(increment, classes, found[1::2], found[2::2], discrete, noise)

    def _digits(self) -> "PreciseLaws":
        from .precise_laws import PreciseLaws

        return PreciseLaws(self._kernel, self._formulas.own, self._slack)


def _doubles_suffice(constants: Array) -> bool:
    return bool(constants[0] <= MOST_ROUNDING and np.isfinite(constants).all())


def _unusual(rounding: float) -> float:
    return np.inf if np.isnan(rounding) else max(rounding - USUAL_ROUNDING, 0.0)
