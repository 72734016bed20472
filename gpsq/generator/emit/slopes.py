"""The derivatives of laws and transitions in each parameter, as C for templates/slopes.h.j2.

They are plain C even in a Cython module, where they cost next to no time to translate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import sympy
from sympy import Expr, Symbol

from ..algebra.derivatives import derivative
from ..algebra.increments import Increments
from ..algebra.steps import Step, Steps
from .printer import Assignment, LibmPrinter

_RESERVED = ("p", "i", "w", "step", "out")
_NOT_REAL = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.I)
# A formula's value where it has no derivative. Reading it gives a status.
_NO_DERIVATIVE = Symbol("NAN")

# By the place of each parameter that matters: steps, and then the results by their own places.
Cases = dict[int, tuple[list[Assignment], dict[int, str]]]


@dataclass
class Slopes:
    """Formulas are in p[0], p[1], ... A source has the cases of its constants, and its laws."""

    parameters: int
    laws: list[Cases] = field(default_factory=list)
    sources: list[tuple[Cases, list[int]]] = field(default_factory=list)

    def add_law(self, pgf: Expr, width: int) -> None:
        points = [Symbol(f"w[{j}]") for j in range(width)]
        cases = self._cases([pgf], lambda steps, f: Increments(steps, *points).of(f).delta, points)
        self.laws.append(cases)

    def add_source(self, constants: Sequence[Expr], laws: list[int]) -> None:
        self.sources.append((self._cases(constants, lambda _, f: f, []), laws))

    def _cases(
        self, formulas: Sequence[Expr], evaluate: Callable[[Steps, Expr], Expr], points: list[Expr]
    ) -> Cases:
        cases = {}
        for i in range(self.parameters):
            steps, parameter = Steps(_RESERVED), Symbol(f"p[{i}]")
            found = (evaluate(steps, derivative(f, parameter)) for f in formulas)
            if results := {place: value for place, value in enumerate(found) if value != 0}:
                cases[i] = _printed(steps.needed_for(results.values()), results, points)
        return cases


def _printed(
    steps: list[Step], results: dict[int, Expr], points: list[Expr]
) -> tuple[list[Assignment], dict[int, str]]:
    if any(x.has(*_NOT_REAL) for x in (*(step.value for step in steps), *results.values())):
        steps, results = [], dict.fromkeys(results, _NO_DERIVATIVE)
    printer = LibmPrinter(points)
    return printer.lines(steps), {place: printer.value(x) for place, x in results.items()}
