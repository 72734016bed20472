"""Evaluate f(1 + w1, 1 + w2) - f(1, 1) without the subtraction, with its gradient.

Light traffic and points near (1, 1) would otherwise lose their digits to the constant 1.
"""

from functools import reduce
from typing import NamedTuple

import sympy
from sympy import Add, Expr

from ...model.formula import z1, z2
from .primitives import Expm1, Log1p
from .rows import ONE, ZERO
from .steps import Steps


class Increment(NamedTuple):
    base: Expr
    delta: Expr
    d1: Expr
    d2: Expr


class Increments:
    """``more`` holds the increments of z3 and up, for which there is no gradient."""

    def __init__(self, steps: Steps, w1: Expr, w2: Expr = ZERO, *more: Expr) -> None:
        self.let = steps.let
        self._known = {z1: Increment(ONE, w1, ONE, ZERO), z2: Increment(ONE, w2, ZERO, ONE)}
        for number, w in enumerate(more, 3):
            self._known[sympy.Symbol(f"z{number}")] = Increment(ONE, w, ZERO, ZERO)
        self._variables = tuple(self._known)

    def of(self, f: Expr) -> Increment:
        if f not in self._known:
            self._known[f] = self._evaluate(f)
        return self._known[f]

    def _named(self, base: Expr, delta: Expr, d1: Expr, d2: Expr) -> Increment:
        return Increment(base, self.let("e", delta), self.let("e", d1), self.let("e", d2))

    def _chain(self, inner: Increment, base: Expr, delta: Expr, slope: Expr) -> Increment:
        slope = self.let("e", slope)
        return self._named(base, delta, slope * inner.d1, slope * inner.d2)

    def _evaluate(self, f: Expr) -> Increment:
        if not f.has(*self._variables):
            return Increment(f, ZERO, ZERO, ZERO)
        if f.is_Add:
            return self._named(*(Add(*part) for part in zip(*map(self.of, f.args), strict=True)))
        if f.is_Mul:
            return reduce(self._product, map(self.of, f.args))
        x = self.of(f.args[0])
        start = self.let("c", x.base)
        if f.func is sympy.exp:
            scale = self.let("c", sympy.exp(x.base))
            delta = self.let("e", scale * Expm1(x.delta))
            return self._chain(x, sympy.exp(x.base), delta, scale + delta)
        if f.func is sympy.log:
            return self._chain(x, sympy.log(x.base), Log1p(x.delta / start), 1 / (start + x.delta))
        p = f.exp
        if p == -1:
            inverse = self.let("e", 1 / (start + x.delta))
            return self._chain(x, 1 / x.base, -x.delta * inverse / start, -(inverse**2))
        if p.is_Integer:
            half = int(p) // 2
            return self._product(self.of(f.base**half), self.of(f.base ** (p - half)))
        if x.base == 0:
            return self._chain(x, ZERO, x.delta**p, p * x.delta ** (p - 1))
        logarithm = self.let("e", Log1p(x.delta / start))
        slope = p * start ** (p - 1) * sympy.exp((p - 1) * logarithm)
        return self._chain(x, x.base**p, start**p * Expm1(p * logarithm), slope)

    def _product(self, f: Increment, g: Increment) -> Increment:
        f0, g0 = self.let("c", f.base), self.let("c", g.base)
        f1, g1 = self.let("e", f0 + f.delta), self.let("e", g0 + g.delta)
        return self._named(
            f.base * g.base,
            f.delta * g1 + f0 * g.delta,
            f.d1 * g1 + f1 * g.d1,
            f.d2 * g1 + f1 * g.d2,
        )
