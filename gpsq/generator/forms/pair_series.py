"""The named steps of the series in beta, for the means and moments of two classes."""

import sympy
from sympy import Expr, Symbol

from ..algebra.jets import Jet, coefficient
from ..algebra.rows import ONE, ZERO, Form, Rows
from ..recursion import (
    Queues,
    Recursion,
    moment_jets,
    next_coefficient,
    raw_moment,
    series_sizes,
)
from .notation import Notation


class PairSeries:
    """Runs the recursion in a ``notation``, each part once. It takes its arguments as checked."""

    def __init__(self, notation: Notation) -> None:
        self.model, self.Y0, self._notation = notation.model, notation.root, notation
        self._series: dict[tuple[int, int, int], Symbol] = {}
        self._pgfs: dict[tuple[int, int], list[Jet]] = {}
        self._terms: dict[str, Symbol] = {}

    def coefficient(self, queue: int, m: int, about: int) -> Symbol:
        top = 2 - about
        if (queue, m, about) in self._series:
            return self._series[queue, m, about]
        if m == 0:
            powers = (0, 1) if queue == top else (1, 0)
            return self._name(queue, m, about, coefficient(self.priority(top, 1), *powers))
        queues = self._queues(about == 1)
        if queue != top:
            value = -queues.mu1 / queues.mu2 * self.coefficient(top, m, about)
            return self._name(queue, m, about, value)
        slopes, _ = self._recursion(m, about).boundary_slopes(m)
        for k, slope in enumerate(slopes):
            if (top, k + 1, about) not in self._series:
                previous = self.coefficient(top, k, about)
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

    def moment_term(self, i: int, j: int, m: int, about: int) -> Symbol:
        if i + j:
            value = raw_moment(self._pgf_term(m, about, i + j), *((j, i) if about else (i, j)))
        else:
            value = ZERO if m else ONE
        return self.term("m", "E", f"{i}_{j}", f"u_1^{{{i}}} u_2^{{{j}}}", m, about, value)

    def centred(self, first: int, second: int, m: int, about: int) -> Expr:
        """Coefficient m of E[u_first·u_second] - E[u_first]·E[u_second]."""
        i = [first, second].count(1)
        product = self.moment_term(i, 2 - i, m, about)
        return product - sympy.Add(
            *(
                self.coefficient(first, m - k, about) * self.coefficient(second, k, about)
                for k in range(m + 1)
            )
        )

    def term(
        self, stem: str, operator: str, label: str, of: str, m: int, about: int, value: Expr
    ) -> Symbol:
        """The step for coefficient m of operator[of]. As with v, a tilde marks 1 - beta."""
        name = f"{stem}{'t' if about else ''}{label}_{m}"
        if name not in self._terms:
            head = rf"\widetilde{{\mathrm{{{operator}}}}}" if about else rf"\mathrm{{{operator}}}"
            self._terms[name] = self._notation.landmark(name, f"{head}[{of}]_{{{m}}}", value)
        return self._terms[name]

    def priority(self, high: int, degree: int) -> Jet:
        """The pgf's Taylor series at (1, 1), with the class on top in second place."""
        return self._pgf_term(0, 2 - high, degree)

    def _pgf_term(self, m: int, about: int, degree: int) -> Jet:
        """The Taylor series of V_m at (1, 1), with the class on top in second place."""
        if len(self._pgfs.get((about, degree), [])) <= m:
            boundaries = self._recursion(m, about).boundaries(m) if m else []
            rows = Rows(self._notation.steps, Form.TAYLOR, ONE, ZERO)
            sizes, less = range(degree + 2, 0, -1), sympy.S(int(self.model.discrete))
            arrivals = self._notation.jet(rows, ONE, sizes, about == 1, less)
            queues = self._queues(about == 1)
            self._pgfs[about, degree] = moment_jets(rows, queues, arrivals, degree, boundaries)
        return self._pgfs[about, degree][m]

    def _recursion(self, order: int, about: int) -> Recursion:
        """The recursion at (0, Y0). Lower orders are a part of this one, and share its steps."""
        rows = Rows(self._notation.steps, Form.PLAIN, self.Y0, 1 - self.Y0)
        less = sympy.S(int(self.model.discrete))
        arrivals = self._notation.jet(rows, ZERO, series_sizes(order), about == 1, less)
        return Recursion(rows, self._queues(about == 1), arrivals, 2 * order - 1)

    def _queues(self, swap: bool) -> Queues:
        low, top = (2, 1) if swap else (1, 2)
        mu, load = self.model.mu, self._notation.load
        return Queues(self.model.discrete, mu[low - 1], mu[top - 1], load(low), load(top))
