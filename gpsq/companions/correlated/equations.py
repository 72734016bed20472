"""Moments of a priority queue fed by a three-state Markov chain and by external arrivals.

The model is that of Khalid, De Clercq, Steyaert and Walraevens, "Analysis of a two-class priority
queue with correlated arrivals from another node". docs/correlated.md has the equations used here.
"""

from collections.abc import Callable, Sequence

import numpy as np
import sympy
from sympy import Add, Expr, Symbol

from ...generator.algebra.jets import Expansion, Jet, coefficient
from ...generator.algebra.rows import ONE, ZERO, Row, Rows
from ...generator.algebra.steps import Steps
from ...generator.emit.program import (
    Inputs,
    Program,
    Stage,
    arrivals_stage,
    check_stage,
    h,
    indexed,
    new_steps,
    stage,
)
from ...generator.forms.closed_form import ClosedForm, Root
from ...generator.forms.notation import Notation
from ...generator.recursion import second_moments
from ...model.formula import z1, z2
from ...model.model import Model
from ...runtime.errors import one_of
from .chain import spanning_trees

A, P0, P2 = sympy.Dummy("A"), sympy.Dummy("P0"), sympy.Dummy("P2")


class Equations:
    """With state 1 eliminated, (Q0, Q2)·(z1·I - M) = (r0, r2), where Q is the pgf after service."""

    def __init__(self, transitions: Sequence[Expr]) -> None:
        e = sympy.Matrix(3, 3, list(transitions))
        stay = A / (1 - A * e[1, 1])
        m00, m02, m20, m22 = (
            A * (e[i, j] + e[i, 1] * e[1, j] * stay) * (z2 if j else 1)
            for i in (0, 2)
            for j in (0, 2)
        )
        self.determinant = (z1 - m00) * (z1 - m22) - m02 * m20
        # m20 is positive whenever the queue is stable, so this eigenvector never vanishes.
        self.eigenvector_ratio = (z1 - m22) / m20
        # The probability of an empty system is taken as 1, and normalised away at the end.
        r0, r2 = ((z1 - z2) * P0 + z1 * (z2 - 1)) / z2, (z1 - z2) * P2 / z2
        leaving = [e[i, 0] + e[i, 1] * z1 + e[i, 2] * z2 for i in range(3)]
        out0, out2 = (leaving[i] + e[i, 1] * stay * leaving[1] for i in (0, 2))
        self.numerator = A * (
            (r0 * (z1 - m22) + r2 * m20) * out0 + (r0 * m02 + r2 * (z1 - m00)) * out2
        )


def derive_moments(
    steps: Steps, equations: Equations, root: Expr, arrivals: Callable[[Expansion], Jet]
) -> list[Expr]:
    """Both means, both variances and the covariance."""
    ratios, sources = [], []
    at_one = Expansion.taylor(steps, (ONE, ONE), 3, "f")
    rows = at_one.rows
    for expansion in (at_one, Expansion.taylor(steps, (root, ONE), 2, "g")):
        expansion.bind(A, arrivals(expansion))
        shift = _root_series(rows, expansion.of(equations.determinant))
        y = rows.series("Y", 3, [expansion.origin, *shift[1:]].__getitem__)
        ratios.append(_along(rows, expansion.of(equations.eigenvector_ratio), shift))
        # Y·(1 - z2)/(Y - z2). At the root Y1(1) = 1, the factor 1 - z2 cancels.
        gap = [expansion.origin - 1, shift[1] - 1, *shift[2:]]
        top = rows.line("w", -ONE) if expansion is at_one else rows.line("w", ZERO, -ONE)
        bottom = rows.series("d", 3, gap[expansion is at_one :].__getitem__)
        weight = rows.quotient("k", 3, rows.product("y", 3, y, top), bottom)
        sources.append(rows.product("s", 3, weight, ratios[-1]))
    source, ratio = (rows.combine("d", 3, [(ONE, x), (-ONE, y)]) for x, y in (sources, ratios))
    assert source and ratio
    p0 = rows.quotient("P0", 3, source, ratio)
    p2 = rows.combine("P2", 3, [(ONE, sources[0]), (-ONE, p0, ratios[0])])
    for symbol, row in ((P0, p0), (P2, p2)):
        # The term of degree 3 is only ever multiplied by zero.
        terms = [*(coefficient([row], 0, k) for k in range(3)), ZERO]
        at_one.bind(symbol, [rows.series("p", 4, terms.__getitem__), None, None, None])
    pgf = _normalised_quotient(
        rows, at_one.of(equations.numerator), at_one.of(equations.determinant)
    )
    means, variances, covariance = second_moments(pgf)
    return [*means, *variances, covariance]


def _along(rows: Rows, f: Jet, shift: list[Expr], size: int = 3) -> Row:
    """f(origin + shift(z2), z2), by Horner's rule."""
    step, total = rows.series("t", size, shift.__getitem__), rows.line("t", ZERO)
    for i in reversed(range(size)):
        terms = [coefficient(f, i, k) if i + k < size else ZERO for k in range(size)]
        row = rows.series("t", size, terms.__getitem__)
        total = rows.combine("t", size, [(ONE, row), (ONE, total, step)]) or total
    return total


def _root_series(rows: Rows, f: Jet) -> list[Expr]:
    """The series of Y(z2) - Y(1), where f(Y(z2), z2) = 0."""
    shift = [ZERO]
    for k in range(1, len(f)):
        residual = _along(rows, f, [*shift, ZERO], k + 1)[k]
        shift.append(rows.let(f"Y_{k}", -residual / coefficient(f, 1, 0)))
    return shift


def _normalised_quotient(rows: Rows, top: Jet, bottom: Jet) -> Jet:
    """top/bottom to degree 2, where both vanish at the origin, scaled to 1 there."""
    u: dict[tuple[int, int], Expr] = {}
    for i, j in ((degree - j, j) for degree in range(3) for j in range(degree + 1)):
        known = (
            x * coefficient(bottom, i + 1 - a, j - b)
            for (a, b), x in u.items()
            if a <= i + 1 and b <= j
        )
        rest = coefficient(top, i + 1, j) - Add(*known)
        u[i, j] = rows.let(f"U{i}_{j}", rest / coefficient(bottom, 1, 0))
    scaled = [[u[i, j] / u[0, 0] for j in range(3 - i)] for i in range(3)]
    return [rows.series(f"u{i}", len(terms), terms.__getitem__) for i, terms in enumerate(scaled)]


def correlated_program(model: Model) -> Program:
    inputs = Inputs.of(model)
    stages = [check_stage(inputs)]
    for high, pgf, states in ((1, inputs.pgf, (0, 1, 2)), (2, inputs.swapped().pgf, (0, 2, 1))):
        slots = [len(model.parameters) + 3 * i + j for i in states for j in states]
        stages += _priority_stages(high, pgf, Equations([Symbol(f"p[{slot}]") for slot in slots]))
    return Program(
        stages, arrivals_stage(inputs), 9, "correlated.pyx.j2", ("priority0", "priority1")
    )


def _priority_stages(high: int, pgf: Expr, equations: Equations) -> list[Stage]:
    search, steps = new_steps(), new_steps()
    point = Expansion.taylor(search, (h, ONE), 0, "a")
    point.bind(A, point.of(pgf))
    value = coefficient(point.of(equations.determinant), 0, 0)
    found = derive_moments(steps, equations, h, lambda x: x.of(pgf))
    # A kernel lists the class on top second, and numbers its stages by beta.
    moments, end = indexed("moments", [found[i] for i in (1, 0, 3, 2, 4)]), 2 - high
    return [
        stage(f"determinant{end}", "The determinant at (h, 1)", search, {"step": value}),
        stage(f"moments{end}", f"Class {high} on top, given h = Y2(1)", steps, moments),
    ]


class CorrelatedDerivation:
    """Closed forms in the transition probabilities ``e00`` to ``e22`` and the constant ``Y2``."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._notation = notation = Notation(model, model.pgf, "Y2")
        self.Y2: Symbol = notation.root
        e = [notation.steps.symbol(f"e{i}{j}") for i in range(3) for j in range(3)]
        self.transitions = sympy.Matrix(3, 3, e)
        equations = Equations(e)
        equation = equations.determinant.xreplace({A: model.pgf}).xreplace({z1: self.Y2, z2: ONE})
        where = rf"(-1 \le {notation.typeset[self.Y2]} < 1)"
        self._root = Root(self.Y2, notation.for_caller(equation), where, (-1, 1))
        values = derive_moments(
            notation.steps,
            equations,
            self.Y2,
            lambda x: notation.jet(x.rows, x.origin, x.sizes, False),
        )
        names = {f"mean{j}": rf"\mathrm{{E}}[u_{j}]" for j in (1, 2)}
        names |= {f"var{j}": rf"\mathrm{{Var}}[u_{j}]" for j in (1, 2)}
        names["cov"] = r"\mathrm{Cov}[u_1, u_2]"
        self._results = [
            notation.landmark(*name, value)
            for name, value in zip(names.items(), values, strict=True)
        ]

    def mean(self, queue: int) -> ClosedForm:
        one_of("queue", queue, (1, 2))
        return self._form(self._results[queue - 1], queue)

    def variance(self, queue: int) -> ClosedForm:
        one_of("queue", queue, (1, 2))
        return self._form(self._results[queue + 1], queue)

    def covariance(self) -> ClosedForm:
        return self._form(self._results[4], 2)

    def summary(self) -> ClosedForm:
        """The steps of both means."""
        steps = dict.fromkeys(self.mean(1).steps + self.mean(2).steps)
        return self._valid(ClosedForm(list(steps), self._root, self._notation.typeset), 2)

    def _repr_latex_(self) -> str:
        return self.summary()._repr_latex_()

    def _form(self, result: Symbol, queue: int) -> ClosedForm:
        return self._valid(self._notation.closed_form(result, self._root, merge=False), queue)

    def _valid(self, form: ClosedForm, queue: int) -> ClosedForm:
        """The classes down to ``queue`` must be stable. State j brings one of class j."""
        external = self._notation.loads_of(range(1, queue + 1))
        trees = spanning_trees(np.array(self.transitions))
        load = external[-1] + sympy.Add(*trees[1 : queue + 1]) / sympy.Add(*trees)
        return form._valid_for(self.model, [*external, load])
