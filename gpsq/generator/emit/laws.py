"""The kernel of a model with several sources. batches/laws.py reads what it computes.

Solvers work on tables of batches here, so the kernel has no series. It evaluates each law at
complex points, and the constants of a parameter set: rates, transitions, and their rounding.
"""

from dataclasses import dataclass, field
from typing import Any

from sympy import Expr, Symbol

from ...model.formula import z1, z2
from ...model.model import Model
from ...model.singular import can_cancel, is_defined, tree_of
from ..algebra.factors import independent_factors
from ..algebra.increments import Increments
from ..algebra.jets import Expansion, coefficient
from ..algebra.primitives import Magnitude
from ..algebra.rounding import Rounding
from ..algebra.rows import ONE, ZERO
from ..algebra.steps import Steps
from .program import Stage, indexed, stage
from .render import Assignment, describe, json_lines, print_scalar, render
from .screening import INFINITY, watch_inside

_RESERVED = ("p", "w", "out")


@dataclass
class _Kernel:
    """Collects functions that fill ``out``, and the layout that tells the runtime about them."""

    model: Model
    laws: dict[Expr, int] = field(default_factory=dict)
    layout: dict[str, list[Any]] = field(default_factory=lambda: {"laws": [], "sources": []})
    constants: list[tuple[int, list[Assignment]]] = field(default_factory=list)
    increments: list[list[Assignment]] = field(default_factory=list)
    size: int = 0

    def add_source(self, pgfs: tuple[Expr, ...], transitions: tuple[tuple[Expr, ...], ...]) -> None:
        """Its constants are their rounding, each phase's pgf at 1, and the transitions by rows."""
        variables, steps = self.model.variables, Steps(_RESERVED)
        rounding, ones = Rounding(steps), dict.fromkeys(variables, ONE)
        entries = [entry for row in transitions for entry in row]
        values = [self._slotted(f).xreplace(ones) for f in (*pgfs, *entries)]
        defined = all(is_defined(pgf, variables) for pgf in pgfs)
        values = [steps.let("c", x) for x in values] if defined else [ZERO] * len(values)
        for i, value in enumerate(values[len(pgfs) :]):
            # The diagonal is worked out again from the rest of its row.
            if i % (len(pgfs) + 1):
                rounding.watch(value, value)
        phases = [
            [
                [self._law(law, classes), classes]
                for classes, law in independent_factors(pgf, variables, self.model.discrete).items()
            ]
            for pgf in pgfs
        ]
        first = self._add_constants(steps, [rounding.worst() if defined else INFINITY, *values])
        formulas = [self._tree(f) for f in (*pgfs, *entries)]
        self.layout["sources"].append({"first": first, "phases": phases, "formulas": formulas})

    def _law(self, pgf: Expr, classes: tuple[int, ...]) -> int:
        """Its constants are their rounding, and then each class's rate and E[a(a - 1)]/2."""
        own = self.model.variables[: len(classes)]
        pgf = pgf.xreplace({self.model.variables[j]: z for j, z in zip(classes, own, strict=True)})
        if pgf in self.laws:
            return self.laws[pgf]
        steps, slotted, defined = Steps(_RESERVED), self._slotted(pgf), is_defined(pgf, own)
        values = [INFINITY, *[ZERO] * (2 * len(own))]
        first = self._add_constants(steps, _moments(steps, slotted, own) if defined else values)
        steps, points = Steps(_RESERVED), [Symbol(f"w[{j}]") for j in range(len(own))]
        change = Increments(steps, *points).of(slotted).delta if defined else ZERO
        self.increments.append(print_scalar(_filling(steps, [change]), points))
        used = [i for i, name in enumerate(self.model.parameters) if pgf.has(Symbol(name))]
        self.layout["laws"].append({"first": first, "uses": used, "formula": self._tree(pgf)})
        return self.laws.setdefault(pgf, len(self.laws))

    def _add_constants(self, steps: Steps, values: list[Expr]) -> int:
        self.constants.append((self.size, print_scalar(_filling(steps, values), ())))
        self.size += len(values)
        return self.constants[-1][0]

    def _slotted(self, f: Expr) -> Expr:
        names = enumerate(self.model.parameters)
        return f.xreplace({Symbol(name): Symbol(f"p[{i}]") for i, name in names})

    def _tree(self, f: Expr) -> list[Any]:
        return tree_of(f, self.model.variables, self.model.parameters)


def laws_source(model: Model) -> str:
    kernel = _Kernel(model)
    for chain in model.sources:
        kernel.add_source(*chain)
    info = describe(model, 0) | {"layout": {**kernel.layout, "size": kernel.size}}
    return render("laws.pyx.j2", kernel=kernel, info_lines=json_lines(info), model=model)


def _filling(steps: Steps, values: list[Expr]) -> Stage:
    return stage("", "", steps, indexed("out", values))


def _moments(steps: Steps, pgf: Expr, variables: tuple[Symbol, ...]) -> list[Expr]:
    rounding, found = Rounding(steps), []
    for z in variables:
        marginal = pgf.xreplace(dict.fromkeys(variables, ONE) | {z: z1})
        jet = Expansion.taylor(steps, (ONE, ONE), 2, "a").of(marginal)
        rate, spread = coefficient(jet, 1, 0), coefficient(jet, 2, 0)
        rounding.watch(rate, rate)
        rounding.watch(spread, Magnitude(rate) + Magnitude(spread))
        if can_cancel(marginal, (z1, z2)):
            watch_inside(steps, rounding, marginal, 0, rate)
        found += [rate, spread]
    return [rounding.worst(), *found]
