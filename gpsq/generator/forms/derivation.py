"""Closed forms of the series coefficients and of the priority moments."""

from collections.abc import Sequence
from math import factorial

import sympy
from sympy import Expr, Symbol
from sympy.functions.combinatorial.numbers import stirling

from ...model.formula import z1, z2
from ...model.model import Model
from ...runtime.errors import InputError, one_of, whole_number
from ..algebra.jets import Jet, coefficient
from ..algebra.rows import ONE, ZERO, Form, Rows
from ..algebra.steps import Step
from ..recursion import (
    Queues,
    Recursion,
    next_coefficient,
    priority_jet,
    second_moments,
    series_sizes,
)
from .closed_form import ClosedForm, Root
from .limits import derivative_at
from .notation import Notation
from .priorities import Priorities

# The steps, and the time to derive and compile them, grow steeply with both of these.
MAX_ORDER = 16
MAX_MOMENT = 10


class Derivation:
    """Closed forms for one ``model``, up to the power ``order``, derived when first asked for.

    ``Y0`` is the root in (0, 1) of the kernel at z1 = 0. About beta = 1 the queues trade places,
    and the same symbol stands for the root at z2 = 0. From three classes there is no series: only
    ``mean``, ``means`` and ``work`` exist.

    >>> from gpsq import Model, derive
    >>> derive(Model("a*(z1 - 1) + b*(z2 - 1)", time="continuous")).coefficient(queue=2, m=0)
    b/(mu2*(-b/mu2 + 1))
    """

    def __init__(self, model: Model, order: int) -> None:
        self.model = model
        self.order = whole_number("order", order, 0, MAX_ORDER)
        self._notation = Notation(model, model.pgf, "Y0")
        self.Y0: Symbol = self._notation.root
        self._priorities = Priorities(model)
        self._series: dict[tuple[int, int, int], Symbol] = {}
        self._pgfs: dict[tuple[int, int], Jet] = {}

    def coefficient(self, queue: int, m: int, about: int = 0) -> Expr:
        """What ``closed_form`` gives for ``queue``, ``m`` and ``about``, as one sympy
        expression.

        It is in the parameters and ``Y0``, and is small enough only for the first orders.
        """
        return self.closed_form(queue, m, about).expression()

    def closed_form(self, queue: int, m: int, about: int = 0) -> ClosedForm:
        """Coefficient ``m`` of the mean length of ``queue``, 1 or 2, as a ClosedForm of named
        steps.

        The series is in beta when ``about`` is 0, and in 1 - beta when it is 1.
        """
        self._require_two("the series in beta")
        one_of("queue", queue, (1, 2))
        one_of("about", about, (0, 1))
        m = whole_number("m", m, 0, self.order)
        result = self._coefficient(queue, m, about)
        return self._notation.closed_form(result, self._root(about), merge=m <= 1)

    def equation(self, about: int = 0) -> Expr:
        """The expression that is zero at the root ``Y0``, for the series at beta = ``about``."""
        self._require_two("the root Y0 of the series in beta")
        one_of("about", about, (0, 1))
        mu, y = self.model.mu[1 - about], self.Y0
        value = self.model.pgf.xreplace({z1: y, z2: ZERO} if about else {z1: ZERO, z2: y})
        if self.model.singular:
            value = derivative_at(self.model.pgf, (y, ZERO) if about else (ZERO, y))
        if self.model.discrete:
            return self._notation.for_caller(y - value * (mu + (1 - mu) * y))
        return self._notation.for_caller(mu * (y - 1) - y * value)

    def mean(self, queue: int, high: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the mean length of ``queue`` when class ``high`` has priority.

        ``high`` may list classes in an order of strict priorities, from the top down.
        """
        order = self._priorities.order(high)
        if self.model.classes == 2:
            return self.closed_form(queue, 0, about=2 - order[0])
        return self._priorities.means([whole_number("queue", queue, 1, self.model.classes)], order)

    def means(self, high: int | Sequence[int] | None = None) -> ClosedForm:
        """One ClosedForm with every mean that the order ``high`` decides; by default 1, 2, ..."""
        order = self._priorities.order(range(1, self.model.classes) if high is None else high)
        return self._priorities.means(order, order)

    def work(self, classes: int | Sequence[int]) -> ClosedForm:
        """The ClosedForm of the mean work of these ``classes`` when they are above all others.

        It is the sum of E[u_j]/mu_j, however they share the server.
        """
        return self._priorities.work(self._priorities.listed("classes", classes, ordered=False))

    def variance(self, queue: int, high: int) -> ClosedForm:
        """The ClosedForm of the variance of ``queue``'s length when class ``high`` has priority."""
        self._require_two("a closed form of the variance")
        one_of("queue", queue, (1, 2))
        variances = second_moments(self._priority(high, 2))[1]
        return self._moment(f"var{queue}", rf"\mathrm{{Var}}[u_{queue}]", variances[queue == high])

    def covariance(self, high: int) -> ClosedForm:
        """The ClosedForm of the queue lengths' covariance when class ``high`` has priority."""
        value = second_moments(self._priority(high, 2))[2]
        return self._moment("cov", r"\mathrm{Cov}[u_1, u_2]", value)

    def moment(self, i: int, j: int, high: int) -> ClosedForm:
        """The ClosedForm of E[u1**i * u2**j] when class ``high`` has priority.

        The powers ``i`` and ``j`` are whole numbers that add up to at most 10.
        """
        i, j = whole_number("i", i, 0, MAX_MOMENT), whole_number("j", j, 0, MAX_MOMENT)
        if i + j > MAX_MOMENT:
            raise InputError(f"moments go up to a total order of {MAX_MOMENT}")
        pgf = self._priority(high, i + j)
        low, top = (i, j) if high == 2 else (j, i)
        terms = (
            stirling(low, a)
            * stirling(top, b)
            * factorial(a)
            * factorial(b)
            * coefficient(pgf, a, b)
            for a in range(low + 1)
            for b in range(top + 1)
        )
        typeset = rf"\mathrm{{E}}[u_1^{{{i}}} u_2^{{{j}}}]"
        return self._moment(f"m{i}_{j}", typeset, sympy.Add(*terms), i + j)

    def summary(self, about: int = 0) -> ClosedForm:
        """One ClosedForm with every coefficient of both queues' series at beta = ``about``."""
        forms = [self.closed_form(q, m, about) for m in range(self.order + 1) for q in (2, 1)]
        steps: dict[Symbol, Step] = {}
        for step in (step for form in forms for step in form.steps):
            steps.setdefault(step.symbol, step)
        root = self._root(about) if self.order else None
        return ClosedForm(list(steps.values()), root, self._notation.typeset)

    def latex(self, about: int = 0) -> str:
        """The ``summary`` of the series at beta = ``about``, as LaTeX."""
        return self.summary(about).latex()

    def _repr_latex_(self) -> str:
        if self.model.classes > 2:
            return self.means()._repr_latex_()
        return Derivation(self.model, min(self.order, 1)).summary()._repr_latex_()

    def __repr__(self) -> str:
        if self.model.classes > 2:
            return f"<Derivation of {self.model!r}>"
        return f"<Derivation to order {self.order} of {self.model!r}>"

    def _require_two(self, wanted: str) -> None:
        if self.model.classes > 2:
            raise InputError(f"{wanted} exists only for two classes")

    def _root(self, about: int) -> Root:
        return Root(self.Y0, self.equation(about), "(0 < Y_0 < 1)", (0, 1))

    def _moment(self, name: str, typeset: str, value: Expr, degree: int = 2) -> ClosedForm:
        result = self._notation.landmark(name, typeset, value)
        return self._notation.closed_form(result, None, merge=degree <= 2)

    def _queues(self, swap: bool) -> Queues:
        low, top = (2, 1) if swap else (1, 2)
        mu, load = self.model.mu, self._notation.load
        return Queues(self.model.discrete, mu[low - 1], mu[top - 1], load(low), load(top))

    def _priority(self, high: int, degree: int) -> Jet:
        """The pgf's Taylor series at (1, 1), with the class on top in second place."""
        self._require_two("a closed form of a higher moment")
        one_of("high", high, (1, 2))
        if (high, degree) not in self._pgfs:
            rows = Rows(self._notation.steps, Form.TAYLOR, ONE, ZERO)
            sizes, less = range(degree + 2, 0, -1), sympy.S(int(self.model.discrete))
            arrivals = self._notation.jet(rows, ONE, sizes, high == 1, less)
            self._pgfs[high, degree] = priority_jet(rows, self._queues(high == 1), arrivals, degree)
        return self._pgfs[high, degree]

    def _coefficient(self, queue: int, m: int, about: int) -> Symbol:
        top = 2 - about
        if (queue, m, about) in self._series:
            return self._series[queue, m, about]
        if m == 0:
            powers = (0, 1) if queue == top else (1, 0)
            return self._name(queue, m, about, coefficient(self._priority(top, 1), *powers))
        queues = self._queues(about == 1)
        if queue != top:
            value = -queues.mu1 / queues.mu2 * self._coefficient(top, m, about)
            return self._name(queue, m, about, value)
        rows = Rows(self._notation.steps, Form.PLAIN, self.Y0, 1 - self.Y0)
        less = sympy.S(int(self.model.discrete))
        # Lower orders are a part of this one, and their steps are shared.
        arrivals = self._notation.jet(rows, ZERO, series_sizes(m), about == 1, less)
        slopes, _ = Recursion(rows, queues, arrivals, 2 * m - 1).boundary_slopes(m)
        for k, slope in enumerate(slopes):
            if (top, k + 1, about) not in self._series:
                previous = self._coefficient(top, k, about)
                name, typeset = (
                    (f"bt{k}", rf"\tilde b_{{{k}}}") if about else (f"b{k}", f"b_{{{k}}}")
                )
                boundary = self._notation.landmark(name, typeset, slope)
                self._name(top, k + 1, about, next_coefficient(queues, previous, boundary))
        return self._series[queue, m, about]

    def _name(self, queue: int, m: int, about: int, value: Expr) -> Symbol:
        name, letter = ("vt", r"\tilde v") if about else ("v", "v")
        symbol = self._notation.landmark(f"{name}{queue}_{m}", f"{letter}_{{{queue},{m}}}", value)
        self._series[queue, m, about] = symbol
        return symbol
