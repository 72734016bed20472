"""The kernel of a model with several sources. native/model.h reads what it computes.

Solvers work on tables of batches here, so the kernel has no series. It evaluates each law at
complex points, and the constants of a parameter set: rates, transitions, and their rounding.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sympy import Expr, Integer, Symbol, flatten

from ...model.formula import printable, z1, z2
from ...model.model import Model
from ...model.service import StatedService
from ...model.singular import can_cancel, is_defined, tree_of
from ...runtime.buffers import buffer_names
from ...runtime.names import service_rates
from ..algebra.factors import independent_factors
from ..algebra.increments import Increments
from ..algebra.jets import Expansion, coefficient
from ..algebra.primitives import Magnitude
from ..algebra.rounding import Rounding
from ..algebra.rows import ONE, ZERO
from ..algebra.steps import Steps
from .printer import Assignment
from .program import Stage, indexed, stage
from .render import (
    REAL_QUEUES_FORMAT,
    SOURCES_FORMAT,
    json_lines,
    outline,
    print_scalar,
    render,
)
from .screening import INFINITY, watch_inside
from .slopes import Slopes

_RESERVED = ("p", "w", "out")


class _DescribedSource(NamedTuple):
    """``laws`` has the phase, the classes and the number of each law.

    ``marks`` maps the places of those that come with a change to the phase that it leads to.
    """

    number: int
    phases: int
    laws: list[tuple[int, tuple[int, ...], int]]
    marks: dict[int, int]


@dataclass
class _Kernel:
    """Collects functions that fill ``out``, their descriptor, and in ``layout`` their formulas."""

    model: Model
    laws: dict[Expr, int] = field(default_factory=dict)
    layout: dict[str, list[Any]] = field(default_factory=lambda: {"laws": [], "sources": []})
    sources: list[_DescribedSource] = field(default_factory=list)
    constants: dict[str, list[Assignment]] = field(default_factory=dict)
    increments: list[list[Assignment]] = field(default_factory=list)
    # The length of what the service function fills, or in slots the number of each class's law.
    service_numbers: int = 0
    slots: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.slopes = Slopes(len(self.model.parameters))

    @property
    def mu_at(self) -> list[int]:
        return self._places(service_rates(self.model.classes))

    @property
    def fixed_mu(self) -> list[float]:
        return [float(self.model.fixed.get(x, 0)) for x in service_rates(self.model.classes)]

    @property
    def buffer_at(self) -> list[int]:
        return self._places(buffer_names(self.model.classes))

    @property
    def fixed_buffer(self) -> list[str]:
        places = (self.model.fixed.get(x, 0) for x in buffer_names(self.model.classes))
        return [repr(float(x)).replace("inf", "HUGE_VAL") for x in places]

    def add_source(self, pgfs: tuple[Expr, ...], transitions: tuple[tuple[Expr, ...], ...]) -> None:
        """Its constants are their rounding, each phase's pgf at 1, and the transitions by rows."""
        variables, steps = self.model.variables, Steps(_RESERVED)
        rounding, ones = Rounding(steps), dict.fromkeys(variables, ONE)
        entries = [entry for row in transitions for entry in row]
        formulas = [self._slotted(f).xreplace(ones) for f in (*pgfs, *entries)]
        defined = all(is_defined(f, variables) for f in (*pgfs, *entries))
        formulas = formulas if defined else [ZERO] * len(formulas)
        values = [steps.let("c", x) for x in formulas]
        for i, value in enumerate(values[len(pgfs) :]):
            # The diagonal is worked out again from the rest of its row.
            if i % (len(pgfs) + 1):
                rounding.watch(value, value)
        laws = [
            (phase, classes, self._law(law, classes))
            for phase, pgf in enumerate(pgfs)
            for classes, law in independent_factors(pgf, variables, self.model.discrete).items()
        ]
        marks = {}
        for cell, entry in enumerate(entries):
            phase, to = divmod(cell, len(pgfs))
            # The batches of one change exclude each other, as those of continuous time do.
            for classes, law in independent_factors(entry, variables, discrete=False).items():
                marks[len(laws)] = to
                laws.append((phase, classes, self._law(law, classes)))
        number, worst = len(self.sources), rounding.worst() if defined else INFINITY
        self._add_constants(f"source_constants_{number}", steps, [worst, *values])
        self.sources.append(_DescribedSource(number, len(pgfs), laws, marks))
        self.slopes.add_source(formulas, [law for *_, law in laws])
        trees = [self._tree(f) for f in (*pgfs, *entries)]
        self.layout["sources"].append({"constants": trees, "laws": [law for *_, law in laws]})
        if marks:
            self.layout.setdefault("marked", []).append(number)

    def add_service(self, laws: tuple[StatedService, ...]) -> None:
        if self.model.discrete:
            sloped = len(self.slopes.laws)
            self.slots = [self._law(law.formula, (j,)) for j, law in enumerate(laws)]
            del self.slopes.laws[sloped:]  # no gradient moves a size
            return
        numbers = [ZERO]
        for law in laws:
            numbers.append(Integer(len(law.terms)))
            for chance, constant, stages in law.terms:
                numbers += [chance, constant, Integer(len(stages)), *flatten(stages)]
        steps, self.service_numbers = Steps(_RESERVED), len(numbers)
        values = [steps.let("c", self._slotted(printable(x))) for x in numbers]
        self._add_constants("service_numbers", steps, values)

    def _law(self, pgf: Expr, classes: tuple[int, ...]) -> int:
        """Its constants are their rounding, and then each class's rate and E[a(a - 1)]/2."""
        own = self.model.variables[: len(classes)]
        pgf = pgf.xreplace({self.model.variables[j]: z for j, z in zip(classes, own, strict=True)})
        if pgf in self.laws:
            return self.laws[pgf]
        steps, slotted, defined = Steps(_RESERVED), self._slotted(pgf), is_defined(pgf, own)
        values = _moments(steps, slotted, own) if defined else [INFINITY, *[ZERO] * (2 * len(own))]
        self._add_constants(f"law_moments_{len(self.laws)}", steps, values)
        steps, points = Steps(_RESERVED), [Symbol(f"w[{j}]") for j in range(len(own))]
        change = Increments(steps, *points).of(slotted).delta if defined else ZERO
        self.increments.append(print_scalar(_filling(steps, [change]), points))
        self.slopes.add_law(slotted if defined else ZERO, len(own))
        self.layout["laws"].append(self._tree(pgf))
        return self.laws.setdefault(pgf, len(self.laws))

    def _add_constants(self, name: str, steps: Steps, values: list[Expr]) -> None:
        self.constants[name] = print_scalar(_filling(steps, values), ())

    def _places(self, names: tuple[str, ...]) -> list[int]:
        """Where each stands among the parameters, or -1 if it is none."""
        parameters = self.model.parameters
        return [parameters.index(x) if x in parameters else -1 for x in names]

    def _slotted(self, f: Expr) -> Expr:
        names = enumerate(self.model.parameters)
        return f.xreplace({Symbol(name): Symbol(f"p[{i}]") for i, name in names})

    def _tree(self, f: Expr) -> list[Any]:
        return tree_of(f, self.model.variables, self.model.parameters)


def described_laws(model: Model) -> _Kernel:
    """What descriptor.h.j2 takes as its kernel."""
    kernel = _Kernel(model)
    for chain in model.sources:
        kernel.add_source(*chain)
    if model.has_laws:
        kernel.add_service(model.service or ())
    return kernel


def described_with_packets(model: Model) -> _Kernel:
    """The same for a C library. In a model of work, the sources of its packets follow its own."""
    kernel = described_laws(model)
    if model._has_packets:
        for chain in model._packets.sources:
            kernel.add_source(*chain)
        kernel.add_service(model._packets.service or ())
    return kernel


def laws_source(model: Model) -> str:
    kernel = described_laws(model)
    info = outline(model, 0) | {"classes": model.classes, "layout": kernel.layout}
    info["format"] = REAL_QUEUES_FORMAT if model.buffers else SOURCES_FORMAT
    if model.has_laws:
        constant = any(term.constant != 0 for law in model.service or () for term in law.terms)
        info |= {"format": REAL_QUEUES_FORMAT, "service": {"constant": constant}}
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
