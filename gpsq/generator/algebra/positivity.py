"""A quick proof, from the shape of a pgf, that it has no negative probability.

Each claim is a margin that holds when it is at least zero, so "and" is a minimum and "or" is a
maximum. A failed proof proves nothing: the runtime then looks at the probabilities themselves.
"""

from collections import defaultdict
from functools import reduce
from typing import NamedTuple

import sympy
from sympy import Expr

from ...model.formula import z1, z2
from .primitives import Fractional, Greatest, Least
from .rows import ONE, ZERO
from .steps import Steps

TRUE, FALSE = ONE, -ONE
MAX_EXPANDED_TERMS = 16
Polynomial = dict[tuple[int, int], Expr]


class Signs(NamedTuple):
    """Margins for "no coefficient after the constant is negative", and "... is positive"."""

    rising: Expr
    falling: Expr
    constant: Expr


def margin(steps: Steps, pgf: Expr, discrete: bool) -> Expr:
    prover = _Prover(steps)
    signs = prover.signs(pgf)
    return prover.every(signs.rising, signs.constant if discrete else TRUE)


class _Prover:
    def __init__(self, steps: Steps) -> None:
        self.let = steps.let

    def every(self, *margins: Expr) -> Expr:
        if any(m.is_Rational and m < 0 for m in margins):
            return FALSE
        unknown = [m for m in dict.fromkeys(margins) if not m.is_Rational]
        return reduce(lambda a, b: self.let("m", Least(a, b)), unknown) if unknown else TRUE

    def some(self, *margins: Expr) -> Expr:
        if any(m.is_Rational and m >= 0 for m in margins):
            return TRUE
        unknown = [m for m in dict.fromkeys(margins) if not m.is_Rational]
        return reduce(lambda a, b: self.let("m", Greatest(a, b)), unknown) if unknown else FALSE

    def signs(self, f: Expr) -> Signs:
        if (terms := _polynomial(f)) is not None:
            rest = [c for power, c in terms.items() if power != (0, 0)]
            return Signs(
                self.every(*rest), self.every(*(-c for c in rest)), terms.get((0, 0), ZERO)
            )
        if f.is_Add:
            plain = [term for term in f.args if _polynomial(term) is not None]
            parts = [self.signs(term) for term in f.args if term not in plain]
            rising, falling, constant = zip(self.signs(sympy.Add(*plain)), *parts, strict=True)
            return Signs(self.every(*rising), self.every(*falling), sympy.Add(*constant))
        if f.is_Mul:
            scalar, rest = f.as_independent(z1, z2, as_Add=False)
            x = reduce(self.product, map(self.signs, sympy.Mul.make_args(rest)))
            up, down = self.either((scalar, -scalar), (x.rising, x.falling))
            return Signs(up, down, scalar * x.constant)
        x = self.signs(f.args[0])
        if f.func is sympy.exp:
            return Signs(x.rising, FALSE, sympy.exp(x.constant))
        # A falling series that is still positive at (1, 1) has no zero in the unit bidisc.
        at_one = f.args[0].xreplace({z1: ONE, z2: ONE})
        shrinking = self.every(x.falling, at_one)
        if f.func is sympy.log:
            return Signs(FALSE, shrinking, sympy.log(x.constant))
        p = f.exp
        rising = self.some(
            self.every(x.rising, x.constant, p, -Fractional(p)), self.every(shrinking, -p)
        )
        falling = self.every(shrinking, p, 1 - p)
        if p == -1:
            falling = self.every(x.rising, -at_one)
        return Signs(rising, falling, x.constant**p)

    def either(self, f: tuple[Expr, Expr], g: tuple[Expr, Expr]) -> tuple[Expr, Expr]:
        """The sign of a product, from margins (positive, negative) of its factors."""
        same = self.some(self.every(f[0], g[0]), self.every(f[1], g[1]))
        return same, self.some(self.every(f[0], g[1]), self.every(f[1], g[0]))

    def product(self, f: Signs, g: Signs) -> Signs:
        first, second = (
            (self.every(x.rising, x.constant), self.every(x.falling, -x.constant)) for x in (f, g)
        )
        return Signs(*self.either(first, second), f.constant * g.constant)


def _polynomial(f: Expr) -> Polynomial | None:
    """The coefficients of f, when finding them takes no large expansion."""
    if not f.has(z1, z2):
        return {(0, 0): f}
    base, power = f.as_base_exp()
    if base in (z1, z2) and power.is_Integer and power > 0:
        return {(int(power), 0) if base == z1 else (0, int(power)): ONE}
    if not (f.is_Add or f.is_Mul):
        return None
    total: Polynomial = {(0, 0): ONE if f.is_Mul else ZERO}
    for part in map(_polynomial, f.args):
        if part is None:
            return None
        if f.is_Add:
            total |= {key: total.get(key, ZERO) + c for key, c in part.items()}
            continue
        if min(len(total), len(part)) > 1 and len(total) * len(part) > MAX_EXPANDED_TERMS:
            return None
        product: Polynomial = defaultdict(lambda: ZERO)
        for (i, j), c in total.items():
            for (k, m), d in part.items():
                product[i + k, j + m] += c * d
        total = dict(product)
    return total
