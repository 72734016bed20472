"""Derivatives of a pgf that is 0/0 at the point: written as limits, and evaluated with digits."""

from collections.abc import Mapping
from fractions import Fraction
from math import factorial
from typing import Any

import mpmath
import sympy
from sympy import Expr

from ...digits import Formula, UndefinedError
from ...model.formula import z1, z2
from ...model.singular import tree_of
from ...runtime.errors import InputError


def derivative_at(pgf: Expr, point: tuple[Expr, Expr], i: int = 0, j: int = 0) -> Expr:
    value = sympy.Derivative(pgf, (z1, i), (z2, j)) if i or j else pgf
    return sympy.Limit(sympy.Limit(value, z2, point[1], "-"), z1, point[0], "-")


def limit_value(limit: Expr, known: Mapping[sympy.Symbol, Any]) -> Any:
    """What ``derivative_at`` stands for, at mpmath's working precision."""
    inner, first, x, _ = limit.args
    pgf, second, y, _ = inner.args
    counts = dict(pgf.variable_count) if pgf.is_Derivative else {}
    pgf, power = pgf.expr if counts else pgf, tuple(int(counts.get(z, 0)) for z in (first, second))
    symbols = sorted(pgf.free_symbols - {first, second}, key=str)
    for symbol in set(symbols) - known.keys():
        raise InputError(f"missing parameter {symbol.name!r}")
    tree = tree_of(pgf, (first, second), [s.name for s in symbols])
    formula = Formula(tree, [_exact(known[s]) for s in symbols])
    point = [_exact(known[z]) if z.is_Symbol else int(z) for z in (x, y)]
    try:
        term = formula.differences(point, [power], mpmath.mp.prec)[power]
    except UndefinedError:
        raise ZeroDivisionError from None
    return mpmath.mpf(term.numerator) / term.denominator * factorial(power[0]) * factorial(power[1])


def _exact(value: Any) -> Fraction:
    return Fraction(*map(int, mpmath.libmp.to_rational(value._mpf_)))
