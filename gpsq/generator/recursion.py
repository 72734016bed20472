"""The series in beta and the priority moments, for queue 2 on top at beta = 0.

This is the only copy of the recursion: equations (13) and (14) of Walraevens, van Leeuwaarden and
Boxma, "Power series approximations for two-class generalized processor sharing systems", on jets.
Both kinds of time share G = mu2·(z2 - 1) - S·Λ, where Λ = A - 1 in discrete time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import factorial

from sympy import Add, Expr
from sympy.functions.combinatorial.numbers import stirling

from .algebra.jets import Jet, coefficient
from .algebra.rows import ONE, ZERO, Form, Row, Rows, Term

Solved = tuple[Row | None, Row | None]


def series_sizes(order: int) -> list[int]:
    """Taylor terms that each row of Λ needs at (0, Y0)."""
    return [2 * order - 1 - i for i in range(order)]


@dataclass(frozen=True)
class Queues:
    discrete: bool
    mu1: Expr
    mu2: Expr
    rho1: Expr
    rho2: Expr

    @property
    def service_slope(self) -> Expr:
        """S(z2) = 1 + slope·(z2 - 1)."""
        return 1 - self.mu2 if self.discrete else ONE


class Recursion:
    """Works at z1 = 0 for the series, and at z1 = 1 for the moments."""

    def __init__(self, rows: Rows, queues: Queues, arrivals: Jet, size: int) -> None:
        self.rows, self.queues, self.arrivals = rows, queues, arrivals
        self.let = rows.let
        self.service = rows.line("S", ONE, queues.service_slope)
        kernel = rows.combine(
            "G", size, [(ONE, rows.line("G", ZERO, queues.mu2)), (-ONE, arrivals[0], self.service)]
        )
        assert kernel is not None
        self.deflated_kernel = rows.deflate(size - 1, kernel, vanishes=True)
        self.first_of_n = rows.combine("N", size, [(ONE, rows.line("c", ONE)), (ONE, arrivals[0])])

    def divide(
        self, m: int, dividend: Sequence[list[Term]], sizes: Sequence[int]
    ) -> tuple[Jet, list[Expr]]:
        """Solve G·X = dividend - c(z1), and return N·X and c. Each row of the dividend is a sum."""
        rows = self.rows
        quotient: Jet = []
        result: Jet = []
        remainder = []
        for i, size in enumerate(sizes):
            # This convolution serves both G·X and N·X, which halves the work.
            carried = rows.combine(
                f"C{m}_{i}", size + 1, [(ONE, quotient[k], self.arrivals[i - k]) for k in range(i)]
            )
            rest = rows.combine(f"R{m}_{i}", size + 1, [*dividend[i], (ONE, carried, self.service)])
            remainder.append(rest[0] if rest else ZERO)
            x, nx = self._solve(f"{m}_{i}", size, rest and rows.deflate(size, rest), carried)
            quotient.append(x)
            result.append(nx)
        return result, remainder

    def _solve(self, label: str, size: int, deflated: Row | None, carried: Row | None) -> Solved:
        """One row of the unknown, and of N·X."""
        rows = self.rows
        x = deflated and rows.quotient(f"X{label}", size, deflated, self.deflated_kernel)
        if not self.queues.discrete:
            return x, x
        return x, rows.combine(f"P{label}", size, [(ONE, carried), (ONE, x, self.first_of_n)])

    def _scaled(self, factor: list[Expr], nx: Jet, sizes: Sequence[int]) -> Jet:
        """factor(z1)·N·X, where X is the quotient of z2."""
        return [
            self.rows.combine(f"V0_{i}", size, [(factor[i - k], nx[k]) for k in range(i + 1)])
            for i, size in enumerate(sizes)
        ]

    def priority_pgf(self, sizes: Sequence[int], at_one: bool) -> Jet:
        """V0. At z1 = 1 the last size must be 0: that row only supplies a term of Y."""
        q, let = self.queues, self.let
        z2: Jet = [self.rows.line("z", ONE, ONE), *[None] * len(sizes)]
        nx, root = self.divide(0, _as_sums(z2), sizes)
        # The series of z1·(1 - Y)/(1 - z1).
        if at_one:
            sizes = sizes[:-1]
            shifted = [root[i + 1] + (root[i] if i else ZERO) for i in range(len(sizes))]
        else:
            tails = accumulate(root[1:], lambda t, y: let("T", t - y), initial=self.rows.h)
            shifted = [ZERO, *tails]
        bottom = [let(f"D_{i}", q.mu1 * root[i] - q.mu2 * shifted[i]) for i in range(len(sizes))]
        factor = [let("F_0", q.mu1 * q.mu2 * (1 - q.rho1 - q.rho2) / bottom[0])]
        for i in range(1, len(sizes)):
            known = Add(*(factor[k] * bottom[i - k] for k in range(i)))
            factor.append(let(f"F_{i}", -known / bottom[0]))
        return self._scaled(factor, nx, sizes)

    def next_pgf(
        self, m: int, dividend: Sequence[list[Term]], sizes: Sequence[int], at_one: bool
    ) -> list[list[Term]]:
        """V_m = N·H·X, where X is the quotient of (V_{m-1} - V_{m-1}(0, z2))/z1."""
        q, rows = self.queues, self.rows
        nx, _ = self.divide(m, dividend, sizes)
        first: list[Term]
        if at_one:
            # H starts with mu2·(z2 - 1), which gives back the degree that the division took.
            first = [(q.mu2, row and rows.inflate(row)) for row in [*nx, None]]
        else:
            h0 = rows.line("H0", q.mu1, q.mu1)
            first = [(ONE, row, h0) for row in nx]
        h1 = rows.line("H1", -q.mu1, q.mu2 - q.mu1)
        return [[term, (ONE, row, h1)] for term, row in zip(first, [None, *nx], strict=False)]

    def pgfs(self, order: int) -> Iterator[list[list[Term]]]:
        """V_m at (0, Y0) for m below the order, each with the terms that the later ones need."""
        rows = self.rows
        for m in range(order):
            sizes = [size - 1 for size in series_sizes(order - m)]
            if m == 0:
                v = _as_sums(self.priority_pgf(sizes, at_one=False))
            else:
                v = self.next_pgf(m, v[1:], sizes, at_one=False)
                # People want each V named. A kernel saves a store by adding its terms in place.
                if rows.form is Form.PLAIN:
                    v = _as_sums([rows.combine(f"V{m}_{i}", n, v[i]) for i, n in enumerate(sizes)])
            yield v

    def boundary_slopes(self, order: int) -> tuple[list[Expr], Expr]:
        """The derivative of V_m in z2 at (0, 1) for m below the order, and the last one's noise.

        Each order takes a difference in z1 and scales it by about mu1/g(1). Rounding errors do not
        cancel in that difference, so the noise, in ulps, is the last row of V0 scaled up.
        """
        slopes = []
        for m, v in enumerate(self.pgfs(order)):
            if m == 0:
                gain = 2 * self.queues.mu1 / self.deflated_kernel.tail(0)[0]
                last = v[-1][0][1]
                noise = last.tail(0)[0] * gain ** (order - 1) if last else ZERO
            first = self.rows.combine(f"V{m}_0", 0, v[0])
            slopes.append(first.tail(0)[1] if first else ZERO)
        return slopes, noise

    def boundaries(self, order: int) -> Jet:
        """V_m(0, z2) for m below the order."""
        return [self.rows.combine(f"V{m}_0", 0, v[0]) for m, v in enumerate(self.pgfs(order))]


class IndependentRecursion(Recursion):
    """For A = A(0, z2)·a(z1). After its first row, ``arrivals`` holds the numbers of a's series.

    The unknown is A(0, z2)·X, so that earlier rows are carried by numbers and not by rows.
    A(0, z2) is never a divisor, and may have zeros anywhere.
    """

    def __init__(self, rows: Rows, queues: Queues, arrivals: Jet, size: int) -> None:
        super().__init__(rows, queues, arrivals, size)
        assert self.first_of_n is not None
        self.multiplier = rows.quotient("M", size - 1, self.first_of_n, self.deflated_kernel)

    def _solve(self, label: str, size: int, deflated: Row | None, carried: Row | None) -> Solved:
        x = self.rows.combine(f"X{label}", size, [(ONE, deflated, self.multiplier)])
        return x, self.rows.combine(f"P{label}", size, [(ONE, carried), (ONE, x)])

    def _scaled(self, factor: list[Expr], nx: Jet, sizes: Sequence[int]) -> Jet:
        # To divide again is shorter, because Y then needs only a corner of the first quotient.
        z = self.rows.line("z", ONE, ONE)
        return self.divide(0, [[(term, z)] for term in factor], sizes)[0]


class ReciprocalRecursion(IndependentRecursion):
    """The same with the series of 1 - 1/a, which makes A·X itself the unknown and saves a row.

    That series would swell if a had a zero near the origin.
    """

    def _solve(self, label: str, size: int, deflated: Row | None, carried: Row | None) -> Solved:
        terms: list[Term] = [(ONE, carried), (ONE, deflated, self.multiplier)]
        nx = self.rows.combine(f"P{label}", size, terms)
        return nx, nx


def _as_sums(jet: Jet) -> list[list[Term]]:
    return [[(ONE, row)] for row in jet]


def next_coefficient(queues: Queues, previous: Expr, boundary_slope: Expr) -> Expr:
    """v_{2,m} from v_{2,m-1}."""
    return (previous - boundary_slope) / (1 - queues.rho2)


def priority_jet(rows: Rows, queues: Queues, arrivals: Jet, degree: int) -> Jet:
    """Taylor series of V0 at (1, 1), from that of Λ to one more degree."""
    return moment_jets(rows, queues, arrivals, degree, [])[0]


def moment_jets(
    rows: Rows, queues: Queues, arrivals: Jet, degree: int, boundaries: Jet
) -> list[Jet]:
    """Taylor series at (1, 1) of V0, and of V_{m+1} for each V_m(0, z2) among the boundaries."""
    recursion = Recursion(rows, queues, arrivals, degree + 2)
    sizes = range(degree + 1, 0, -1)
    jets = [recursion.priority_pgf([*sizes, 0], at_one=True)]
    for m, boundary in enumerate(boundaries, start=1):
        # z1·W = V - V(0, z2), and z1 = 1 + (z1 - 1): each row of W is taken from the next of V.
        taken = boundary and rows.series(f"B{m}", 0, boundary.taylor_at_one)
        dividend: Jet = []
        for i, size in enumerate(sizes[:-1]):
            taken = rows.combine(f"W{m}_{i}", size, [(ONE, jets[-1][i]), (-ONE, taken)])
            dividend.append(taken)
        v = recursion.next_pgf(m, _as_sums(dividend), sizes[1:], at_one=True)
        jets.append([rows.combine(f"U{m}_{i}", n, v[i]) for i, n in enumerate(sizes)])
    return jets


def raw_moment(pgf: Jet, i: int, j: int) -> Expr:
    """E[u1**i * u2**j] from a Taylor series at (1, 1), which holds the factorial moments."""
    return Add(
        *(
            stirling(i, a) * stirling(j, b) * factorial(a) * factorial(b) * coefficient(pgf, a, b)
            for a in range(i + 1)
            for b in range(j + 1)
        )
    )


def second_moments(pgf: Jet) -> tuple[list[Expr], list[Expr], Expr]:
    """Means, variances and covariance from a Taylor series at (1, 1)."""
    means = [coefficient(pgf, 1, 0), coefficient(pgf, 0, 1)]
    halves = [coefficient(pgf, 2, 0), coefficient(pgf, 0, 2)]
    variances = [2 * half + mean - mean**2 for half, mean in zip(halves, means, strict=True)]
    return means, variances, coefficient(pgf, 1, 1) - means[0] * means[1]
