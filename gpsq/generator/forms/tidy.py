"""Rewrite short formulas the way that a paper prints them."""

from collections.abc import Collection, Sequence

import sympy
from sympy import Expr

from ...runtime.names import SERVICE_RATES

# Past these two sizes sympy takes long to tidy a formula, and it is unreadable either way.
MAX_OPERATIONS = 300
MAX_FACTORED_SYMBOLS = 10
# Multiplying out a higher power makes a formula longer, not tidier.
MAX_POWER = 6


def collected(value: Expr, moments: Sequence[Expr], small: Collection[Expr]) -> Expr:
    """One factored term for each product of ``moments``, in which ``value`` is a polynomial."""
    symbols = sorted(value.free_symbols, key=str)
    present = [m for m in moments if m in symbols]
    if not present or not value.is_rational_function(*symbols) or value.atoms(sympy.Function):
        return factored(value, small, always=True)
    fraction = sympy.field(symbols, sympy.QQ)[0](value)
    top, bottom = sympy.Poly(fraction.numer.as_expr(), *present), fraction.denom.as_expr()
    return sympy.Add(
        *(
            factored(c / bottom, small, always=True) * sympy.Mul(*map(pow, present, powers))
            for powers, c in top.terms()
        )
    )


def factored(value: Expr, small: Collection[Expr] = (), always: bool = False) -> Expr:
    """Factor, with exp, log and powers other than small whole ones taken as single symbols."""
    opaque = {
        atom: sympy.Dummy()
        for atom in sorted(value.atoms(sympy.Function, sympy.Pow), key=str)
        if not (atom.is_Pow and atom.exp.is_Integer and abs(atom.exp) <= MAX_POWER)
    }
    hidden = value.xreplace(opaque)
    if len(hidden.free_symbols) > MAX_FACTORED_SYMBOLS:
        return value
    result = _upright(sympy.factor(hidden), small).xreplace({d: a for a, d in opaque.items()})
    return result if always else min(result, value, key=sympy.count_ops)


def _typical(symbol: sympy.Symbol, small: Collection[Expr]) -> Expr:
    if symbol in small:
        return sympy.Rational(1, 9)
    return sympy.S(1 if symbol.name in SERVICE_RATES else 7)


def _upright(product: Expr, small: Collection[Expr]) -> Expr:
    """Turn (rho - 1) into (1 - rho): each factor is positive when the ``small`` symbols are."""
    factors = []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        typical = {s: _typical(s, small) for s in base.free_symbols}
        flip = base.is_Add and base.xreplace(typical).is_negative
        factors += [(-1) ** power, (-base) ** power] if flip else [factor]
    return sympy.Mul(*factors)
