"""Functions of z2, known by a Taylor series at a node and by two numbers that reach z2 = 1.

The two numbers are the divided differences f[node^d, 1] and f[node^d, 1, 1], where the depth d
counts the copies of the node. At depth 0 they are f(1) and f'(1). See docs/method.md.
In the plain form the Taylor series at 1 goes on past those two, as far as it is asked for.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto

import sympy
from sympy import Add, Expr, Mul

from .steps import Steps

ZERO, ONE = sympy.S.Zero, sympy.S.One
Tail = tuple[Expr, Expr]


class Form(Enum):
    TAYLOR = auto()  # no tail
    PLAIN = auto()  # the tail stays at depth 0: the shortest formulas, unstable in doubles
    STABLE = auto()  # the tail sits behind all the Taylor terms


class Row:
    """Taylor terms are derived on demand, so a series can be taken past its planned size."""

    def __init__(self, algebra: "Rows", name: str, term: Callable[[int], Expr]) -> None:
        self.algebra = algebra
        self.name = name
        self._term = term
        self._taylor: list[Expr] = []
        self.tails: dict[int, Tail] = {}
        # Taylor term k >= 2 at z2 = 1, for a row that can go on past its tail.
        self.past_tail: Callable[[int], Expr] | None = None
        self._past_tail: list[Expr] = []

    def __getitem__(self, k: int) -> Expr:
        while (known := len(self._taylor)) <= k:
            self._taylor.append(self.algebra.let(f"{self.name}_{known}", self._term(known)))
        return self._taylor[k]

    def taylor_at_one(self, k: int) -> Expr:
        if k < 2:
            return self.tail(0)[k]
        assert self.past_tail is not None
        while (known := 2 + len(self._past_tail)) <= k:
            self._past_tail.append(self.algebra.let(f"{self.name}s{known}", self.past_tail(known)))
        return self._past_tail[k - 2]

    def set_tail(self, depth: int, first: Expr, second: Expr) -> None:
        let = self.algebra.let
        self.tails[depth] = let(f"{self.name}q{depth}", first), let(f"{self.name}r{depth}", second)

    def tail(self, depth: int) -> Tail:
        if depth not in self.tails:
            deepest = max(self.tails)
            if depth > deepest:
                raise AssertionError(f"{self.name} has depth {deepest}, not {depth}")
            first, second = self.tail(depth + 1)
            h = self.algebra.h
            self.set_tail(depth, self[depth] + h * first, first + h * second)
        return self.tails[depth]


class Line(Row):
    """A row that is exactly linear, and so is known at every depth."""

    def __init__(
        self, algebra: "Rows", name: str, at_node: Expr, slope: Expr, at_one: Expr
    ) -> None:
        super().__init__(algebra, name, lambda k: (at_node, slope, ZERO)[min(k, 2)])
        self.at_one = at_one
        self.past_tail = lambda k: ZERO

    def tail(self, depth: int) -> Tail:
        if depth == 0:
            return self.algebra.let(f"{self.name}q0", self.at_one), self[1]
        return (self[1] if depth == 1 else ZERO), ZERO


# Reads a Taylor term of a row, at the node or at 1.
Reader = Callable[[Row, int], Expr]
# scalar·f, or scalar·f·g. A missing row is zero.
Term = tuple[Expr, Row | None] | tuple[Expr, Row | None, Row | None]


class Rows:
    """The arithmetic of rows at one node, where h = 1 - node."""

    def __init__(self, steps: Steps, form: Form, node: Expr, h: Expr) -> None:
        self.let = steps.let
        self.form = form
        self.node = node
        self.h = h

    def depth(self, size: int) -> int | None:
        return {Form.TAYLOR: None, Form.PLAIN: 0, Form.STABLE: size}[self.form]

    def line(self, name: str, at_one: Expr, slope: Expr = ZERO) -> Row:
        """The row at_one + slope·(z2 - 1)."""
        if at_one == slope:
            at_node = slope * self.node
        elif self.form is Form.PLAIN:
            at_node = at_one - slope + slope * self.node
        else:
            at_node = at_one - slope * self.h
        return Line(self, name, at_node, slope, at_one)

    def series(self, name: str, size: int, term: Callable[[int], Expr]) -> Row:
        row = Row(self, name, term)
        if size:
            row[size - 1]  # now, to keep the steps in reading order
        return row

    def combine(self, name: str, size: int, terms: Sequence[Term]) -> Row | None:
        """A sum of multiples of rows and of products of two rows."""
        live = [(t[0], [r for r in t[1:] if r]) for t in terms if t[0] != 0 and None not in t[1:]]
        if not live:
            return None
        if len(live) == 1 and live[0][0] == 1 and len(live[0][1]) == 1:
            return live[0][1][0]

        def term(k: int, at: Reader = Row.__getitem__) -> Expr:
            parts = []
            for scalar, (f, *g) in live:
                if g:
                    pairs = [(at(f, j), at(g[0], k - j)) for j in range(k + 1)]
                else:
                    pairs = [(at(f, k), ONE)]
                parts += _products(scalar, pairs)
            return Add(*parts)

        row = self.series(name, size, term)
        row.past_tail = lambda k: term(k, Row.taylor_at_one)
        if (depth := self.depth(size)) is not None:
            first, second = [], []
            for scalar, (f, *g) in live:
                q, r = f.tail(depth)
                pairs = _leibniz(f, g[0], depth) if g else ([], [])
                value, slope = g[0].tail(0) if g else (ONE, ZERO)
                first += _products(scalar, [*pairs[0], (q, value)])
                second += _products(scalar, [*pairs[1], (q, slope), (r, value)])
            row.set_tail(depth, Add(*first), Add(*second))
        return row

    def product(self, name: str, size: int, f: Row, g: Row) -> Row:
        row = self.combine(name, size, [(ONE, f, g)])
        assert row is not None
        return row

    def quotient(self, name: str, size: int, top: Row, bottom: Row) -> Row:
        def term(k: int, at: Reader = Row.__getitem__) -> Expr:
            known = _products(-ONE, [(at(row, j), at(bottom, k - j)) for j in range(k)])
            return Add(at(top, k), *known) * self.let(f"{bottom.name}i", 1 / at(bottom, 0))

        row = Row(self, name, term)
        row.past_tail = lambda k: term(k, Row.taylor_at_one)
        if size:
            row[size - 1]
        if (depth := self.depth(size)) is not None:
            value, slope = bottom.tail(0)
            scale = self.let(f"{bottom.name}j", 1 / value)
            (q, r), pairs = top.tail(depth), _leibniz(row, bottom, depth)
            first = self.let(f"{name}q{depth}", Add(q, *_products(-ONE, pairs[0])) * scale)
            second = Add(r, *_products(-ONE, [*pairs[1], (first, slope)])) * scale
            row.set_tail(depth, first, second)
        return row

    def deflate(self, size: int, f: Row, vanishes: bool = False) -> Row:
        """(f(z2) - f(node)) / (z2 - node), from a row of one more term."""
        row = Row(self, f"{f.name}d", lambda k: f[k + 1])
        if self.form is Form.STABLE:
            row.tails[size] = f.tail(size + 1)
        elif self.form is Form.PLAIN:
            value, slope = f.tail(0)
            first = self.let(f"{row.name}q0", (value if vanishes else value - f[0]) / self.h)
            row.set_tail(0, first, (slope - first) / self.h)
            row.past_tail = lambda k: (f.taylor_at_one(k) - row.taylor_at_one(k - 1)) / self.h
        return row

    def inflate(self, f: Row) -> Row:
        """The Taylor terms of (z2 - node)·f(z2), which has one more of them."""
        return Row(self, f"{f.name}u", lambda k: f[k - 1] if k else ZERO)


def _leibniz(f: Row, g: Row, depth: int) -> tuple[list[Tail], list[Tail]]:
    """The part of the tail of f·g that comes from the Taylor terms of f."""
    tails = [(f[j], g.tail(depth - j)) for j in range(depth)]
    return [(x, q) for x, (q, _) in tails], [(x, r) for x, (_, r) in tails]


def _products(scalar: Expr, pairs: Sequence[Tail]) -> list[Expr]:
    return [Mul(scalar, x, y) for x, y in pairs if x is not ZERO and y is not ZERO]
