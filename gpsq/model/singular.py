"""Formulas that are 0/0 where z is 0 or 1, as textbooks write a uniform batch.

A quotient of polynomials is cancelled, so that it can be compiled. Any other is left to digits.py.
"""

import math
from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from ..digits import Formula, Tree, UndefinedError
from ..runtime.errors import InputError

# Cancelling expands the polynomials. Past this many terms the kernel would take long to compile.
MAX_CANCELLED_TERMS = 500
# From this exponent, the two halves of (r/(r + 1 - z))**r may each overflow.
LARGE_POWER = 16
# A total such as (exp(1e-300) - 1)/1e-300 needs this many digits on the way to its first 30.
TOTAL_DIGITS = 3000
# A chance and a batch size: values at which to try a formula whose parameters are not yet known.
_TRIAL_VALUES = (0.375, 7.0)
_OPERATORS = {sympy.Add: "+", sympy.Mul: "*", sympy.Pow: "^", sympy.exp: "exp", sympy.log: "log"}


def tree_of(f: Expr, variables: Sequence[Symbol], parameters: Sequence[str]) -> Tree:
    """The formula as JSON, without users' names."""
    if f.is_Symbol:
        return ["z", variables.index(f)] if f in variables else ["p", parameters.index(f.name)]
    if f.is_Rational:
        return ["q", hex(f.p), hex(f.q)]
    if f is sympy.E:
        return ["exp", tree_of(sympy.S.One, variables, parameters)]
    return [_OPERATORS[f.func], *(tree_of(x, variables, parameters) for x in f.args)]


def compilable(pgf: Expr, variables: Sequence[Symbol]) -> Expr:
    """The same function, without the 0/0 and the huge constants that algebra can remove."""
    if not pgf.args or not pgf.has(*variables):
        return pgf
    if is_defined(pgf, variables) and not any(map(_is_large_power, pgf.atoms(sympy.Pow))):
        return pgf
    pgf = pgf.func(*(compilable(x, variables) for x in pgf.args))
    if _is_large_power(pgf):
        scale = pgf.base.xreplace(dict.fromkeys(variables, sympy.S.One))
        if scale.is_Rational and scale != 0:
            return scale**pgf.exp * sympy.Add(*(x / scale for x in pgf.base.args)) ** pgf.exp
    if not pgf.is_Mul or is_defined(pgf, variables):
        return pgf
    groups: dict[frozenset[Symbol], list[Expr]] = {}
    for factor in pgf.args:
        rational = factor.has(*variables) and factor.is_rational_function(*variables)
        if rational and not (is_defined(factor, variables) and is_defined(1 / factor, variables)):
            groups.setdefault(frozenset(factor.free_symbols & {*variables}), []).append(factor)
    for factors in groups.values():
        quotient = sympy.Mul(*factors)
        if (
            not is_defined(quotient, variables)
            and _terms(quotient, variables) <= MAX_CANCELLED_TERMS
        ):
            rest = sympy.Mul(*(f for f in sympy.Mul.make_args(pgf) if f not in factors))
            pgf = (
                sympy.cancel(quotient, *sorted(quotient.free_symbols & {*variables}, key=str))
                * rest
            )
    return pgf


def is_defined(pgf: Expr, variables: Sequence[Symbol]) -> bool:
    return not any(
        pgf.xreplace(dict(zip(variables, map(sympy.S, corner), strict=True))).has(
            sympy.nan, sympy.zoo, sympy.oo, -sympy.oo
        )
        for corner in _corners(len(variables))
    )


def total_of(pgf: Expr, variables: Sequence[Symbol]) -> Expr | None:
    """The value where each z is 1, unless a parameter is left in it."""
    if not is_defined(pgf, variables):
        limit = require_finite(pgf, variables)
        return None if limit is None else sympy.Rational(limit)
    total = pgf.xreplace(dict.fromkeys(variables, sympy.S.One))
    if not total.is_number:
        return None
    return (
        total
        if total.is_Rational
        else sympy.Rational(total.evalf(30, maxn=TOTAL_DIGITS).as_real_imag()[0])
    )


def require_finite(pgf: Expr, variables: Sequence[Symbol]) -> float | None:
    """Refuse a real pole. Return the limit where each z is 1, if no parameter is left in it."""
    names = sorted(s.name for s in pgf.free_symbols - {*variables})
    tree, constant = tree_of(pgf, variables, names), (0,) * len(variables)
    for trial in _TRIAL_VALUES:
        formula = Formula(tree, [trial + i / 64 for i in range(len(names))], len(variables))
        try:
            limits = [formula.taylor(c, [constant])[0][constant] for c in _corners(len(variables))]
        except UndefinedError:
            if names:
                return None  # other values may do, and they are checked when they are given
            break
        if all(map(math.isfinite, limits)):
            return None if names else limits[-1]
    raise InputError("the pgf is infinite or undefined where a variable z is 0 or 1")


def can_cancel(f: Expr, variables: Sequence[Symbol]) -> bool:
    """Whether the formula has a quotient, or a sum of more than polynomials.

    Without them, a loss of digits anywhere shows in the derivatives where each z is 1.
    """
    if not f.has(*variables) or f.is_polynomial(*variables):
        return False
    if f.is_Add or f.func is sympy.log:
        return True
    if f.is_Mul:
        sides = {x.is_Pow and x.exp.could_extract_minus_sign() for x in f.args if x.has(*variables)}
        if len(sides) > 1:
            return True
    return any(can_cancel(x, variables) for x in f.args)


def _corners(count: int) -> list[tuple[int, ...]]:
    """All of them for two variables. For more, those with one variable unlike the others."""
    odd_ones = [(x, j) for x in (0, 1) for j in range(-1, count)]
    return sorted({tuple(x ^ (i == j) for i in range(count)) for x, j in odd_ones})


def _is_large_power(f: Expr) -> bool:
    return bool(f.is_Pow and f.base.is_Add and f.exp.is_Integer and abs(f.exp) >= LARGE_POWER)


def _terms(f: Expr, variables: Sequence[Symbol]) -> float:
    """A bound on the terms that cancelling leaves."""
    if f.is_Pow and f.exp.is_Integer and f.has(*variables):
        power, terms = abs(int(f.exp)), len(sympy.Add.make_args(f.base))
        inner = _terms(f.base, variables) * power
        return inner if terms == 1 else inner * math.comb(min(power, 100) + terms - 2, terms - 1)
    parts = [_terms(x, variables) for x in f.args if x.has(*variables)]
    if f.is_Add:
        return max(*parts, len(f.args))
    return sum(parts) if f.is_Mul else 1
