"""The stages of a compiled kernel, each a straight-line program over shared variables.

Users' parameters become p[0], p[1], ..., so no name of theirs reaches generated code.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import factorial

import sympy
from sympy import Expr, Symbol

from ...model.formula import z1, z2
from ...model.model import Model
from ..algebra.increments import Increments
from ..algebra.jets import Expansion, Jet, coefficient
from ..algebra.primitives import Greatest, IfLess, Least, Magnitude
from ..algebra.rows import ONE, ZERO, Form, Rows
from ..algebra.shapes import degree, has_no_zeros, is_product
from ..algebra.steps import Step, Steps
from ..recursion import (
    IndependentRecursion,
    Queues,
    ReciprocalRecursion,
    Recursion,
    next_coefficient,
    priority_jet,
    second_moments,
    series_sizes,
)
from .screening import INFINITY, screened
from .slopes import Slopes

ARRIVAL_MOMENTS = [(i, degree - i) for degree in (1, 2, 3) for i in range(degree + 1)]
# Up to this degree in each variable, a polynomial's rows are too short to gain from another form.
SHORT_DEGREE = 2

h, w1, w2 = sympy.symbols("h w1 w2")
MU1, MU2, RHO1, RHO2 = (Symbol(f"{name}[{j}]") for name in ("mu", "rho") for j in (0, 1))
_RESERVED = ("h", "w1", "w2", "s")


@dataclass(frozen=True)
class Stage:
    name: str
    purpose: str
    steps: list[Step]


@dataclass(frozen=True)
class Program:
    """``stages`` run on vectors of parameter sets; ``arrivals`` runs on one complex point.

    The kernel takes ``extra_inputs`` numbers after the model's parameters. ``template`` writes
    its module, and in it the stages that are ``written_by_hand``. With a ``lender``, the recursion
    is not among the stages: it is that shipped family's, and ``plan`` describes it.
    """

    stages: list[Stage]
    arrivals: Stage
    extra_inputs: int = 0
    template: str = "module.pyx.j2"
    written_by_hand: tuple[str, ...] = ()
    plan: "RecursionPlan | None" = None
    lender: str | None = None
    slopes: Slopes | None = None


@dataclass(frozen=True)
class Inputs:
    pgf: Expr
    mu: tuple[Expr, Expr]
    discrete: bool
    # A formula that is 0/0 cannot be compiled. Its kernel holds another, and doubts every result.
    stand_in: bool = False

    @classmethod
    def of(cls, model: Model) -> "Inputs":
        slots = {Symbol(name): Symbol(f"p[{i}]") for i, name in enumerate(model.parameters)}
        mu1, mu2 = (mu.xreplace(slots) for mu in model.mu)
        if model.singular:
            return cls(sympy.S(int(model.discrete)), (mu1, mu2), model.discrete, stand_in=True)
        return cls(model.pgf.xreplace(slots), (mu1, mu2), model.discrete)

    def swapped(self) -> "Inputs":
        return replace(self, pgf=self.pgf.xreplace({z1: z2, z2: z1}), mu=self.mu[::-1])

    @property
    def is_short(self) -> bool:
        return all(degree(self.pgf, z) <= SHORT_DEGREE for z in (z1, z2))

    @property
    def recursion(self) -> type[Recursion]:
        """The shortest form of the recursion that the pgf's shape allows."""
        if not self.discrete or self.is_short or not is_product(self.pgf):
            return Recursion
        return ReciprocalRecursion if has_no_zeros(self.pgf) else IndependentRecursion

    def shortest(self) -> "Inputs":
        """A model with the same series: continuous time with Λ = 1 - 1/A, if that is short."""
        if not self.discrete or self.is_short:
            return self
        twin = replace(self, pgf=1 - 1 / self.pgf, discrete=False)
        return twin if twin.is_short else self


@dataclass(frozen=True)
class RecursionPlan:
    """All that the recursion stage depends on, so that models with one plan can share its code.

    ``used`` names the entries of the arrivals' jet that are not zero. ``common_mu`` is the rate
    of both queues where the model fixes them alike, and otherwise None.
    """

    order: int
    discrete: bool
    used: frozenset[str]
    common_mu: Expr | None = None
    recursion: type[Recursion] = Recursion


# A shipped family whose recursion can stand in for a plan, and that family's own plan.
Loan = tuple[str, RecursionPlan]


def new_steps() -> Steps:
    return Steps(_RESERVED)


def stage(name: str, purpose: str, steps: Steps, outputs: Mapping[str, Expr]) -> Stage:
    results = [Step(Symbol(target), value) for target, value in outputs.items()]
    return Stage(name, purpose, steps.needed_for(outputs.values()) + results)


def indexed(name: str, values: list[Expr] | tuple[Expr, ...]) -> dict[str, Expr]:
    return {f"{name}[{i}]": value for i, value in enumerate(values)}


def gps_program(
    model: Model, order: int, borrow: Callable[[RecursionPlan], Loan | None] = lambda plan: None
) -> Program:
    first = Inputs.of(model)
    ends = [first, first.swapped()]
    stages = [check_stage(first)]
    short = first.shortest()
    expansions = [_expand_arrivals(inputs, order) for inputs in (short, short.swapped())]
    # One recursion serves both ends, so it reads every entry that either end has.
    used = [name for name in expansions[0][1] if any(e[name] != 0 for _, e in expansions)]
    common_mu = first.mu[0] if first.mu[0] == first.mu[1] else None
    plan = RecursionPlan(order, short.discrete, frozenset(used), common_mu, short.recursion)
    lender, plan = borrow(plan) or (None, plan)
    used = [name for name in expansions[0][1] if name in plan.used]
    for end, (inputs, (steps, entries)) in enumerate(zip(ends, expansions, strict=True)):
        purpose = f"Arrivals expanded at (0, Y0), for beta = {end}"
        stages += _end_stages(inputs, end)
        stages.append(stage(f"expand{end}", purpose, steps, {n: entries[n] for n in used}))
    if not lender:
        stages.append(recursion_stage(plan))
    slopes = None if first.stand_in else _pair_slopes(first.pgf, len(model.parameters))
    return Program(stages, arrivals_stage(first), plan=plan, lender=lender, slopes=slopes)


def _pair_slopes(pgf: Expr, parameters: int) -> Slopes:
    slopes = Slopes(parameters)
    slopes.add_law(pgf, 2)
    slopes.add_source([pgf.xreplace({z1: ONE, z2: ONE})], [0])
    return slopes


def check_stage(inputs: Inputs) -> Stage:
    steps = new_steps()
    outputs = screened(steps, inputs.pgf, inputs.discrete) | indexed("mu", inputs.mu)
    if inputs.stand_in:
        outputs["doubt"] = INFINITY
    return stage("screen", "What decides whether the parameters are valid", steps, outputs)


def arrivals_stage(inputs: Inputs) -> Stage:
    steps = new_steps()
    x = Increments(steps, w1, w2).of(inputs.pgf)
    outputs = indexed("out", [x.delta, x.d1, x.d2])
    return stage("arrivals", "A - 1 and its gradient at (1 + w1, 1 + w2)", steps, outputs)


def _end_stages(inputs: Inputs, end: int) -> list[Stage]:
    """Queues are swapped at end 1, so that the second always has priority."""
    steps = new_steps()
    expansion = Expansion.taylor(steps, (ONE, ONE), 3, "a")
    expansion.guard_zeros = True
    arrivals = _rates(expansion, expansion.of(inputs.pgf), ZERO)
    lam1, lam2 = coefficient(arrivals, 1, 0), coefficient(arrivals, 0, 1)
    mu1, mu2 = inputs.mu
    queues = Queues(
        inputs.discrete, mu1, mu2, steps.let("r", lam1 / mu1), steps.let("r", lam2 / mu2)
    )
    means, variances, covariance = second_moments(priority_jet(expansion.rows, queues, arrivals, 2))
    start = {
        **indexed("mu", inputs.mu),
        **indexed("rho", [queues.rho1, queues.rho2]),
        **indexed("mean", means),
        "bursty": Greatest(
            _is_bursty([coefficient(arrivals, k, 0) * factorial(k) for k in (1, 2, 3)]),
            _is_bursty([coefficient(arrivals, 0, k) * factorial(k) for k in (1, 2, 3)]),
        ),
        # 1 - Y(0) is at most Y'(1), and Newton's method descends from there.
        "h": Least(lam1 / (mu2 - lam2), 1 - sympy.Rational(1, 2**40)),
    }
    moments = [*means, *variances, covariance]
    if end == 0:
        moments += [coefficient(arrivals, i, j) for i, j in ARRIVAL_MOMENTS]

    root = new_steps()
    x = Increments(root, -ONE, -h).of(inputs.pgf)
    service = root.let("S", 1 - queues.service_slope * h)
    residual = mu2 * h + service * x.delta
    slope = mu2 - service * x.d2 - queues.service_slope * x.delta
    return [
        stage(f"priority{end}", f"Moments at beta = {end}", steps, indexed("moments", moments)),
        stage(f"start{end}", f"Means and a first h = 1 - Y0, for beta = {end}", steps, start),
        stage(f"newton{end}", "One Newton step for h", root, {"step": residual / slope}),
    ]


def _is_bursty(factorial_moments: list[Expr]) -> Expr:
    """1 when a class's batches are larger than geometric ones, or crowd around one size."""
    first, second, third = factorial_moments
    crowded = IfLess(first * (19 * second + 10 * third), 20 * second**2, 1, 0)
    return IfLess(third, 3 * second + sympy.Rational(1, 10**300), crowded, 1)


def _rates(expansion: Expansion, pgf: Jet, constant: Expr) -> Jet:
    """The jet of Λ, whose constant term is known more accurately than A - 1."""
    first = pgf[0]
    row = expansion.rows.series("L", 0, lambda k: coefficient(pgf, 0, k) if k else constant)
    if (depth := expansion.rows.depth(expansion.sizes[0])) is not None:
        row.tails[depth] = first.tail(depth) if first else (ZERO, ZERO)
    return [row, *pgf[1:]]


def _entry_names(i: int, size: int) -> list[str]:
    return [*(f"L{i}_{k}" for k in range(size)), f"L{i}q", f"L{i}r"]


def _expand_arrivals(inputs: Inputs, order: int) -> tuple[Steps, dict[str, Expr]]:
    steps, sizes = new_steps(), series_sizes(order)
    if not order:
        return steps, {}
    rows = Rows(steps, Form.STABLE, steps.let("Y0", 1 - h), h)
    independent = issubclass(inputs.recursion, IndependentRecursion)
    expansion = Expansion(steps, rows, ZERO, sizes[:1] if independent else sizes, "a")
    slope = Queues(inputs.discrete, *inputs.mu, ZERO, ZERO).service_slope
    # G(0, Y0) = 0 gives Λ there.
    jet = _rates(expansion, expansion.of(inputs.pgf), -inputs.mu[1] * h / (1 - slope * h))
    if independent:
        jet += [rows.line("b", term) for term in _first_class(steps, inputs, rows.node, order)]
    entries: dict[str, Expr] = {}
    for i, (row, size) in enumerate(zip(jet, sizes, strict=True)):
        values = [*(row[k] for k in range(size)), *row.tail(size)] if row else [ZERO] * (size + 2)
        entries |= dict(zip(_entry_names(i, size), values, strict=True))
    return steps, entries


def _first_class(steps: Steps, inputs: Inputs, root: Expr, order: int) -> list[Expr]:
    """The terms after the first of a = A(z1, Y0)/A(0, Y0), or of 1 - 1/a."""
    sign = -1 if inputs.recursion is ReciprocalRecursion else 1
    rows = Rows(steps, Form.TAYLOR, root, h)
    column = Expansion(steps, rows, ZERO, [1] * order, "b").of(inputs.pgf**sign)
    scale = steps.let("b", sign / coefficient(column, 0, 0))
    return [steps.let("b", scale * coefficient(column, i, 0)) for i in range(1, order)]


def recursion_stage(plan: RecursionPlan) -> Stage:
    order, used = plan.order, plan.used
    steps = Steps([*_RESERVED, *used])
    mu1, mu2 = (MU1, MU2) if plan.common_mu is None else (plan.common_mu,) * 2
    queues = Queues(plan.discrete, mu1, mu2, RHO1, RHO2)
    rows = Rows(steps, Form.STABLE, steps.let("Y0", 1 - h), h)
    arrivals: Jet = []
    for i, size in enumerate(series_sizes(order)):
        entries = [Symbol(name) if name in used else ZERO for name in _entry_names(i, size)]
        row = rows.series(f"L{i}", size, entries.__getitem__)
        row.tails[size] = entries[-2], entries[-1]
        arrivals.append(row if any(entry != 0 for entry in entries) else None)
    series = [Symbol("mean[1]")]
    noise = ZERO
    if order:
        slopes, noise = plan.recursion(rows, queues, arrivals, 2 * order - 1).boundary_slopes(order)
        for m, slope in enumerate(slopes, 1):
            series.append(steps.let(f"v2_{m}", next_coefficient(queues, series[-1], slope)))
    # The first correction is a difference, which is small when the other class is rare.
    noise = (Magnitude(noise) + series[0] / (1 - RHO2) ** (order - 1)) / (1 - RHO2)
    outputs = {**indexed("v", series), "noise": noise}
    return stage("recursion", "The series of the queue on top", steps, outputs)
