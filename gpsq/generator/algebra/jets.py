"""Expand a formula in z1 and z2 as a jet: one row in z2 for each power of z1."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from math import comb, factorial

import sympy
from sympy import Add, Expr, Rational

from ...model.formula import z1, z2
from .increments import Increments
from .primitives import IfLess, Log1p, Magnitude, PowerAtZero
from .rows import ONE, ZERO, Form, Line, Row, Rows, Term
from .steps import Steps

Jet = list[Row | None]

ROUNDING = Rational(1, 2**52)
# Extra Taylor terms per node. The two ways to a tail then meet at an error near 1e-12.
EXTRA_TERMS = 3


def coefficient(jet: Jet, i: int, j: int) -> Expr:
    return row[j] if (row := jet[i]) else ZERO


class Expansion:
    """Jets at (z1, z2) = (origin, rows.node), where row i has sizes[i] Taylor terms."""

    # For compiled code at (1, 1), where a moment can be infinite.
    guard_zeros = False

    def __init__(
        self, steps: Steps, rows: Rows, origin: Expr, sizes: Sequence[int], prefix: str
    ) -> None:
        self.let = steps.let
        self.rows = rows
        self.origin = origin
        self.sizes = sizes
        self._names = (f"{prefix}{n}" for n in count())
        self._powers: dict[tuple[Row, int], Row] = {}
        self._variables = {z1, z2}
        self._jets = {
            z1: self._jet(self._constant(origin), self._constant(ONE)),
            z2: self._jet(rows.line("z", ONE, ONE)),
        }
        stable = rows.form is Form.STABLE
        self._increments = [
            Increments(steps, origin - 1, w2) if stable else None for w2 in (-rows.h, ZERO)
        ]

    @classmethod
    def taylor(cls, steps: Steps, at: tuple[Expr, Expr], degree: int, prefix: str) -> "Expansion":
        """Ordinary Taylor series to a total degree."""
        rows = Rows(steps, Form.TAYLOR, at[1], 1 - at[1])
        return cls(steps, rows, at[0], range(degree + 1, 0, -1), prefix)

    def of(self, f: Expr) -> Jet:
        if f not in self._jets:
            self._jets[f] = self._expand(f)
        return self._jets[f]

    def bind(self, symbol: sympy.Symbol, jet: Jet) -> None:
        """Let formulas refer to a known jet by a symbol."""
        self._jets[symbol] = jet
        self._variables.add(symbol)

    def _varies(self, f: Expr) -> bool:
        return not self._variables.isdisjoint(f.free_symbols)

    def _jet(self, *rows: Row | None) -> Jet:
        return [*rows, *[None] * len(self.sizes)][: len(self.sizes)]

    def _constant(self, value: Expr) -> Row | None:
        return self.rows.line("c", self.let("c", value)) if value != 0 else None

    def _combine(self, terms: Callable[[int], list[Term]]) -> Jet:
        name = next(self._names)
        return [self.rows.combine(f"{name}_{i}", n, terms(i)) for i, n in enumerate(self.sizes)]

    def _multiply(self, f: Jet, g: Jet) -> Jet:
        return self._combine(lambda i: [(ONE, f[k], g[i - k]) for k in range(i + 1)])

    def _split(self, f: Expr) -> tuple[Expr, Jet]:
        """A scalar factor, and the jet of the rest."""
        factors = sympy.Mul.make_args(f)
        scalar = self.let("c", sympy.Mul(*(x for x in factors if not self._varies(x))))
        jets = [self.of(x) for x in factors if self._varies(x)]
        jet = reduce(self._multiply, jets) if jets else self._jet(self._constant(ONE))
        if self.guard_zeros and not scalar.is_number and self._has_branch_point(f):
            jet = [row and self._unless_zero(scalar, row) for row in jet]
        return scalar, jet

    def _has_branch_point(self, f: Expr) -> bool:
        """Whether moments of f can be infinite."""
        return any(
            not power.exp.is_Integer and self._value(power.base, ONE) == 0
            for power in f.atoms(sympy.Pow)
        )

    def _unless_zero(self, scalar: Expr, row: Row) -> Row:
        """A term that a parameter switches off must give 0, and not 0 times infinity."""
        return self.rows.series(
            next(self._names), 0, lambda k: IfLess(0, Magnitude(scalar), row[k], 0)
        )

    def _expand(self, f: Expr) -> Jet:
        if f.is_Add or f.is_Mul or not self._varies(f):
            parts = [self._split(term) for term in Add.make_args(f)]
            return self._combine(lambda i: [(scalar, jet[i]) for scalar, jet in parts])
        # F(b) = sum over k of F_k(first row of b) · (the other rows)^k, with F_k = F^(k)/k!.
        first, *others = self.of(f.args[0])
        powers = [self._jet(self._constant(ONE))]
        while any(higher := self._multiply(powers[-1], [None, *others])):
            if f.is_Pow and f.exp == len(powers) - 1:
                break
            powers.append(higher)
        if f.func is sympy.exp:
            value = self._exp(f, first)
            factors = [(Rational(1, factorial(k)), value) for k in range(len(powers))]
        else:
            factors = [self._derivative(f, first, k) for k in range(len(powers))]
        return self._combine(
            lambda i: [(c, row, powers[k][i]) for k, (c, row) in enumerate(factors[: i + 1])]
        )

    def _derivative(self, f: Expr, b: Row | None, k: int) -> tuple[Expr, Row | None]:
        """F_k(b) for a logarithm or a power, as a scalar and a row."""
        if f.func is sympy.log:
            assert b is not None
            if k == 0:
                return ONE, self._log(f, b)
            return Rational((-1) ** (k + 1), k), self._whole_power(b, -k)
        p, size = f.exp, self.sizes[k]
        if b is None:
            return self.let("c", PowerAtZero(p, k)), self._constant(ONE)
        choose = self.let("c", sympy.Mul(*((p - j) / (j + 1) for j in range(k))))
        if p.is_Integer:
            return choose, self._whole_power(b, int(p) - k)
        if self._value(f.base, self.rows.node) == 0:
            terms: list[Term] = [
                (self.let("c", comb(j + k, k) * PowerAtZero(p, j + k)), self._whole_power(b, j))
                for j in range(size)
            ]
            return ONE, self.rows.combine(next(self._names), size, terms)
        return choose, self._real_power(f.base, b, p - k, size)

    def _value(self, f: Expr, node: Expr) -> Expr:
        return f.xreplace({z1: self.origin, z2: node})

    def _whole_power(self, b: Row, n: int) -> Row:
        if n == 0:
            return self.rows.line("c", ONE)
        if n == 1:
            return b
        if (b, n) not in self._powers:
            name, size = next(self._names), self.sizes[0]
            if n == -1:
                row = self.rows.quotient(name, size, self.rows.line("c", ONE), b)
            else:
                unit = 1 if n > 0 else -1
                part = unit if n % 2 or (b, n - unit) in self._powers else n // 2
                factors = self._whole_power(b, n - part), self._whole_power(b, part)
                row = self.rows.product(name, size, *factors)
            self._powers[b, n] = row
        return self._powers[b, n]

    def _exp(self, f: Expr, b: Row | None) -> Row | None:
        if b is None:
            return self._constant(ONE)

        def term(row: Row, k: int) -> Expr:
            if k == 0:
                return sympy.exp(b[0])
            return Add(*(Rational(j, k) * b[j] * row[k - j] for j in range(1, k + 1) if b[j] != 0))

        def at_one() -> tuple[Expr, Expr]:
            value = self.let("c", sympy.exp(b.tail(0)[0]))
            return value, value * b.tail(0)[1]

        return self._function(f, self.sizes[0], term, at_one)

    def _log(self, f: Expr, b: Row) -> Row:
        def term(row: Row, k: int) -> Expr:
            if k == 0:
                return sympy.log(b[0])
            known = (Rational(j, k) * row[j] * b[k - j] for j in range(1, k) if b[k - j] != 0)
            return (b[k] - Add(*known)) * self.let("c", 1 / b[0])

        def at_one() -> tuple[Expr, Expr]:
            value, slope = b.tail(0)
            return sympy.log(value), slope / value

        return self._function(f, self.sizes[0], term, at_one)

    def _real_power(self, base: Expr, b: Row, p: Expr, size: int) -> Row:
        def raised(exponent: Expr, at_one: bool) -> Expr:
            increments = self._increments[at_one]
            if increments and (x := increments.of(base)).base == 1:
                # Rounding 1 + lam/n before taking its n-th power would cost n ulps.
                return sympy.exp(exponent * self.let("c", Log1p(x.delta)))
            return self.let("c", self._value(base, ONE if at_one else self.rows.node)) ** exponent

        def term(row: Row, k: int) -> Expr:
            if k == 0:
                return raised(p, False)
            # The weight stays a factor, so that it is exactly zero where a whole power ends.
            return Add(
                *(
                    sympy.Mul(j * p - k + j, self.let("c", b[j] / b[0]), row[k - j], ONE / k)
                    for j in range(1, k + 1)
                    if b[j] != 0
                )
            )

        def at_one() -> tuple[Expr, Expr]:
            return raised(p, True), p * raised(p - 1, True) * b.tail(0)[1]

        return self._function(base, size, term, at_one)

    def _function(
        self,
        f: Expr,
        size: int,
        term: Callable[[Row, int], Expr],
        at_one: Callable[[], tuple[Expr, Expr]],
    ) -> Row:
        row: Row = Row(self.rows, next(self._names), lambda k: term(row, k))
        if not f.has(z2):
            return Line(self.rows, row.name, row[0], ZERO, row[0])
        if self.rows.form is Form.PLAIN:
            row.set_tail(0, *at_one())
        elif self.rows.form is Form.STABLE:
            self._stable_tail(row, size, *at_one())
        return row

    def _stable_tail(self, row: Row, depth: int, value: Expr, slope: Expr) -> None:
        """Find the tail from a longer series and from the values at 1, and keep the better."""
        let, h, name = self.let, self.rows.h, row.name
        inverse = let("c", 1 / h)
        first = value = let(f"{name}v", value)
        second = slope
        for k in range(depth):
            first = let(f"{name}f", (first - row[k]) * inverse)
            second = let(f"{name}g", (second - first) * inverse)
        extra = EXTRA_TERMS * max(depth, 4)
        last = depth + extra
        q, r = row[last], ZERO
        for k in range(last - 1, depth - 1, -1):
            q, r = let(f"{name}s", row[k] + h * q), let(f"{name}t", q + h * r)
        # Both errors are scaled by h**depth, which keeps them finite at h = 0.
        truncation = (Magnitude(row[last]) * h + Magnitude(row[last - 1])) * h ** (last - 1)
        truncation = let(f"{name}e", truncation * extra)
        rounding = let(f"{name}e", ROUNDING * (Magnitude(value) + Magnitude(row[0])))
        row.set_tail(
            depth, IfLess(rounding, truncation, first, q), IfLess(rounding, truncation, second, r)
        )
