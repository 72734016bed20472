"""One parameter set with more digits, for a formula that cancels or is 0/0 in doubles.

Only the formula is evaluated in mpmath. The solvers then run as always, on its rounded values.
"""

import math
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from ..digits import STEP_BITS, Formula, Powers, UndefinedError
from ..generator.algebra.jets import Jet, coefficient
from ..generator.algebra.rows import ONE, ZERO, Form, Rows
from ..generator.algebra.steps import Numbers
from ..generator.emit.program import ARRIVAL_MOMENTS
from ..generator.emit.screening import SCREENED_DEGREE
from ..generator.recursion import (
    Queues,
    Recursion,
    next_coefficient,
    priority_jet,
    second_moments,
    series_sizes,
)
from ..runtime.arrivals import Arrivals
from ..runtime.kernel import Kernel
from ..runtime.masses import NEGATIVE_MASS
from ..runtime.names import SERVICE_RATES
from ..runtime.results import Array
from ..runtime.status import Status
from ..runtime.traffic import LEAST_IDLE
from .law_pgf import TOTAL_TOLERANCE
from .precise_arrivals import CHECKED_CELLS, LARGEST_BATCH, PreciseArrivals
from .tabulated import Tabulated

# The priority moments subtract, but never more than the ratio of two doubles' rates squared.
MOMENT_BITS = 200
# Newton's method is linear at first, near a double root, and then doubles its digits.
ROOT_STEPS = 200
# A system's questions, such as its mean and then its tail, share the work on its formula.
REMEMBERED_SETS = 16


@lru_cache(REMEMBERED_SETS)
def remembered(kind: "type[Precise]", kernel: Kernel, params: bytes, slack: float) -> "Precise":
    return kind(kernel, np.frombuffer(params).copy(), slack)


class Precise:
    def __init__(self, kernel: Kernel, params: Array, slack: float) -> None:
        assert kernel.formula is not None
        self._recipe = kernel, params, slack
        self.kernel, self.params = kernel, params
        self.formula = Formula(kernel.formula, params.tolist())
        given = dict(zip(kernel.parameters, params.tolist(), strict=False)) | kernel.fixed
        self.mu = [given[name] for name in SERVICE_RATES]
        self._rates, self.doubt = np.full(2, np.nan), 0.0
        self._moments: dict[int, list[float]] = {}
        try:
            self.status, self.detail = self._judge(slack)
        except UndefinedError:
            self.status, self.detail = Status.UNDEFINED, ""
        if self.status != Status.OK:
            self.__dict__["arrivals"] = Arrivals(
                kernel.module, params, self._rates, kernel.discrete
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._recipe

    @cached_property
    def arrivals(self) -> Arrivals:
        source = PreciseArrivals(self.formula, min(filter(None, self._rates), default=1.0))
        options = self.kernel.discrete, self._recipe[2], LARGEST_BATCH, CHECKED_CELLS
        direct = Arrivals(source, source.params, self._rates, *options)
        (rows, lost1), (columns, lost2) = direct.extents
        table = None if lost1 or lost2 else Tabulated.of(source, [rows, columns], self._rates)
        return Arrivals(table, table.params, self._rates, *options) if table else direct

    def moments(self, end: int) -> list[float]:
        if end not in self._moments:
            self._moments[end] = [
                *self._priority(end),
                *map(self.taylor.__getitem__, ARRIVAL_MOMENTS),
            ]
        return self._moments[end]

    def series(self, about: int) -> Array:
        """The recursion in its plain form, whose loss of digits more digits make up."""
        order, queues = self.kernel.order, self._queues(about, MOMENT_BITS)
        found = np.zeros((2, order + 1))
        found[:, 0] = self.moments(about)[:2]
        if not (order and self._rates.all()):
            return found
        bits = MOMENT_BITS - 2 * order * min(math.floor(math.log2(queues.rho1)), -4)
        sizes, root = series_sizes(order), self._root(about, bits)
        rows = Rows(Numbers(), Form.PLAIN, real(root, bits), real(1 - root, bits))
        arrivals = self.jet(rows, (0, root), sizes, about, bits)
        edge = self.jet(rows, (0, 1), [2] * order, about, bits)
        for row, at_one in zip(arrivals, edge, strict=True):
            assert row and at_one
            row.set_tail(0, at_one[0], at_one[1])
        # The rates too must have all the digits, or the differences would magnify their rounding.
        plain = Rows(Numbers(), Form.TAYLOR, ONE, ZERO)
        moments = self.jet(plain, (1, 1), (3, 2, 1), about, bits)
        mu1, mu2 = (real(mu, bits) for mu in self.mu[:: -1 if about else 1])
        loads = coefficient(moments, 1, 0) / mu1, coefficient(moments, 0, 1) / mu2
        queues = Queues(queues.discrete, mu1, mu2, *loads)
        term = coefficient(priority_jet(plain, queues, moments, 1), 0, 1)
        slopes, _ = Recursion(rows, queues, arrivals, 2 * order - 1).boundary_slopes(order)
        for m, slope in enumerate(slopes, 1):
            term = next_coefficient(queues, term, slope)
            found[1 - about, m], found[about, m] = term, -mu1 / mu2 * term
        return found

    def jet(self, rows: Rows, at: tuple[Any, Any], sizes: Any, swap: int, bits: int) -> Jet:
        """The jet of Λ, in which the queues trade places if ``swap``."""
        turn = -1 if swap else 1
        powers = [(i, j)[::turn] for i, size in enumerate(sizes) for j in range(size)]
        terms = self.formula.differences(at[::turn], powers, bits)
        terms[0, 0] -= self.formula.differences((1, 1), [(0, 0)], bits)[0, 0]
        values = {power[::turn]: real(x, bits) for power, x in terms.items()}
        return _jet_of(rows, values, sizes)

    def _priority(self, end: int) -> list[float]:
        rows, turn = Rows(Numbers(), Form.TAYLOR, ONE, ZERO), -1 if end else 1
        values = {power[::turn]: real(x, MOMENT_BITS) for power, x in self.taylor.items()}
        arrivals = _jet_of(rows, values | {(0, 0): ZERO}, range(4, 0, -1))
        pgf = priority_jet(rows, self._queues(end, MOMENT_BITS), arrivals, 2)
        means, variances, covariance = second_moments(pgf)
        # What is not finite is a difference of infinite third moments.
        found = [*means[::turn], *variances[::turn], covariance]
        return [float(x) if x.is_finite else math.inf for x in found]

    def _queues(self, end: int, bits: int) -> Queues:
        order = slice(None, None, -1 if end else 1)
        mu1, mu2, lam1, lam2 = (real(x, bits) for x in (*self.mu[order], *self._rates[order]))
        return Queues(self.kernel.discrete, mu1, mu2, lam1 / mu1, lam2 / mu2)

    def _root(self, about: int, bits: int) -> Fraction:
        """Y0. The kernel G is concave there, so Newton's method rises to it from 0."""
        turn, mu = -1 if about else 1, Fraction(self.mu[1 - about])
        slope, root = 1 - mu if self.kernel.discrete else Fraction(1), Fraction(0)
        total = self.formula.differences((1, 1), [(0, 0)], bits)[0, 0]
        for _ in range(ROOT_STEPS):
            terms = self.formula.differences((0, root)[::turn], [(0, 0), (0, 1)[::turn]], bits)
            rate, service = terms[0, 0] - total, 1 + slope * (root - 1)
            step = (mu * (root - 1) - service * rate) / (
                mu - slope * rate - service * terms[(0, 1)[::turn]]
            )
            root = Fraction(round((root - step) * 2**bits), 2**bits)
            if abs(step) * 2 ** (bits // 2) < 1:
                break
        return root

    def _judge(self, slack: float) -> tuple[Status, str]:
        """The checks of native/block.h, in the same order."""
        discrete = self.kernel.discrete
        self.taylor, self.doubt = self.formula.taylor((1, 1), [(0, 0), *ARRIVAL_MOMENTS])
        self._rates = rates = np.array([self.taylor[1, 0], self.taylor[0, 1]])
        total, scale = self.taylor[0, 0], 1 if discrete else np.abs(rates).sum()
        if not math.isfinite(total):
            return Status.UNDEFINED, ""
        if abs(total - discrete) > (TOTAL_TOLERANCE + slack) * scale:
            rule = "A(1, 1) must be 1" if discrete else "Λ(1, 1) must be 0"
            return Status.NOT_NORMALISED, f"{rule}, but is {total:.15g}"
        powers = [
            (i, j) for i in range(SCREENED_DEGREE + 1) for j in range(SCREENED_DEGREE + 1 - i)
        ]
        masses = self.formula.differences((0, 0), powers[not discrete :], STEP_BITS[0])
        if max(map(abs, masses.values())) > 2 ** (STEP_BITS[0] // 2) * Fraction(
            min(scale, 1e300) + 1
        ):
            return Status.UNDEFINED, ""
        (i, j), lowest = min(masses.items(), key=lambda item: item[1])
        if lowest < -(NEGATIVE_MASS + slack) * scale - 2.0 ** -(STEP_BITS[0] // 2) * (scale == 0):
            return Status.NEGATIVE, f"the coefficient of z1**{i} * z2**{j} is {float(lowest):.3g}"
        if rates.min() < 0:
            return Status.NEGATIVE, ""
        if not math.isfinite(rates.sum() + self.taylor[2, 0] + self.taylor[0, 2]):
            return Status.INFINITE_VARIANCE, ""
        if not (rates / self.mu).sum() < 1 - LEAST_IDLE:
            return Status.UNSTABLE, ""
        flaw = self.arrivals.flaw() if rates.any() else ""
        return (Status.NEGATIVE if flaw else Status.OK), flaw


def real(x: Any, bits: int) -> sympy.Expr:
    """A sympy number of this precision."""
    if x == 0 or (isinstance(x, float) and not math.isfinite(x)):
        return ZERO if x == 0 else sympy.S(x)
    return sympy.Float(sympy.Rational(*Fraction(x).as_integer_ratio()), precision=bits)


def _jet_of(rows: Rows, values: dict[Powers, sympy.Expr], sizes: Any) -> Jet:
    terms = [[values[i, j] for j in range(size)] for i, size in enumerate(sizes)]
    return [rows.series("L", len(row), row.__getitem__) for row in terms]
