"""Turn text or a user's sympy expression into a checked sympy expression."""

import math
from fractions import Fraction

import sympy

from ..runtime.errors import InputError
from ..runtime.names import canonical
from . import expression
from .expression import Node, Operation

z1, z2 = sympy.symbols("z1 z2")

MAX_EXPONENT = 10_000
MAX_BITS = 200_000
MAX_NODES = 20_000
MAX_CANCELLED_DEGREE = 500
_TOO_LARGE = (
    f"the formula is past the size limit: exponents go up to {MAX_EXPONENT} "
    f"and exact numbers to {MAX_BITS} bits"
)


def to_sympy(formula: object) -> sympy.Expr:
    """Build the expression from plain symbols and exact rationals."""
    if isinstance(formula, str):
        tree = expression.parse(formula)
    elif isinstance(formula, sympy.Expr):
        tree = _tree(formula, 0, [MAX_NODES])
    else:
        raise InputError(f"a pgf is text or a sympy expression, not {type(formula).__name__}")
    _measure(tree)
    result = _build(tree)
    if result.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
        raise InputError("the formula divides by zero or takes the logarithm of zero")
    if result.has(sympy.I):
        raise InputError("the formula takes a root or logarithm of a negative number")
    return result


def substitute(formula: sympy.Expr, values: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """Replace symbols, under the same limits as typed text."""
    with sympy.evaluate(False):
        replaced = formula.xreplace(values)
    return to_sympy(replaced)


def without_removable_poles(pgf: sympy.Expr) -> sympy.Expr:
    """Cancel quotients such as (1 - z1**4)/(1 - z1), which no program can evaluate at 1."""
    if _defined(pgf):
        return pgf
    pgf = pgf.func(*map(without_removable_poles, pgf.args))
    if pgf.is_Mul and not _defined(pgf):
        for z in (z1, z2):
            inside = [f for f in sympy.Mul.make_args(pgf) if _small_rational(f, z)]
            outside = [f for f in sympy.Mul.make_args(pgf) if f not in inside]
            pgf = sympy.cancel(sympy.Mul(*inside), z) * sympy.Mul(*outside)
    return pgf


def require_defined(pgf: sympy.Expr) -> None:
    if not _defined(pgf):
        raise InputError(
            "the pgf is infinite or 0/0 where z1 or z2 is 0 or 1; "
            "write it as a sum, or without the common factor"
        )


def _defined(pgf: sympy.Expr) -> bool:
    corners = [{z1: sympy.S(i), z2: sympy.S(j)} for i in (0, 1) for j in (0, 1)]
    return not any(pgf.xreplace(c).has(sympy.nan, sympy.zoo, sympy.oo) for c in corners)


def _small_rational(factor: sympy.Expr, z: sympy.Symbol) -> bool:
    if factor.free_symbols & {z1, z2} != {z} or not factor.is_rational_function(z):
        return False
    powers = [power for power in factor.atoms(sympy.Pow) if power.has(z)]
    return bool(math.prod(abs(power.exp) for power in powers) <= MAX_CANCELLED_DEGREE)


def _tree(formula: sympy.Expr, depth: int, budget: list[int]) -> Node:
    budget[0] -= 1
    if depth > 3 * expression.MAX_DEPTH or budget[0] < 0:
        raise InputError(
            f"the formula is past the limit on nesting, or on size ({MAX_NODES} nodes)"
        )
    if formula.is_Symbol:
        return str(formula.name)
    if formula.is_Rational:
        return Fraction(formula.p, formula.q)
    if formula is sympy.E:
        return Operation("exp", (Fraction(1),))
    if (formula.is_Float or formula.is_NumberSymbol) and math.isfinite(float(formula)):
        return Fraction(repr(float(formula)))
    kinds = {sympy.Add: "+", sympy.Mul: "*", sympy.Pow: "^", sympy.exp: "exp", sympy.log: "log"}
    if formula.func not in kinds:
        raise InputError(
            f"unsupported function or constant {formula.func.__name__!r}: "
            "a pgf is built from sums, products, quotients, powers, exp and log"
        )
    return Operation(kinds[formula.func], tuple(_tree(a, depth + 1, budget) for a in formula.args))


def _measure(node: Node) -> tuple[float, float]:
    """Bound the value and its exact size in bits, before sympy is asked to compute them."""
    if isinstance(node, str):
        return 1.0, 0.0
    if isinstance(node, Fraction):
        if abs(node) > 1e308:
            raise InputError("the formula holds a number too large for floating point")
        return abs(float(node)), math.log2(abs(node.numerator * node.denominator) or 1)
    values, sizes = zip(*map(_measure, node.operands), strict=True)
    if node.kind == "+":
        value, bits = sum(values), max(sizes) + math.log2(len(sizes))
    elif node.kind == "*":
        value, bits = math.prod(values), sum(sizes)
    elif node.kind == "log":
        value, bits = max(1.0, sizes[0]), sizes[0] + 1
    elif node.kind == "exp":
        # sympy turns exp(n*log(x)) into x**n.
        value = math.exp(min(values[0], 700))
        bits = sizes[0] * (max(1.0, values[0]) if _has_log(node) else 1)
    elif values[1] > MAX_EXPONENT:
        raise InputError(_TOO_LARGE)
    else:
        sign = -1 if node.operands[1] == -1 else 1
        value = math.exp(min(sign * values[1] * math.log(values[0] or 1), 700))
        bits = max(1.0, sizes[0]) * max(1.0, values[1])
    if not bits <= MAX_BITS:
        raise InputError(_TOO_LARGE)
    return value, bits


def _has_log(node: Node) -> bool:
    return isinstance(node, Operation) and (node.kind == "log" or any(map(_has_log, node.operands)))


def _build(node: Node) -> sympy.Expr:
    if isinstance(node, str):
        return sympy.Symbol(canonical(node))
    if isinstance(node, Fraction):
        return sympy.Rational(node.numerator, node.denominator)
    operands = [_build(operand) for operand in node.operands]
    if node.kind == "^":
        base, exponent = operands
        # _measure's bound ignores cancellation under a division; here the exponent is known.
        if exponent.is_Rational and abs(exponent) > MAX_EXPONENT:
            raise InputError(_TOO_LARGE)
        if exponent.has(z1, z2):
            return sympy.exp(exponent * sympy.log(base))
    kinds = {"+": sympy.Add, "*": sympy.Mul, "^": sympy.Pow, "exp": sympy.exp, "log": sympy.log}
    return kinds[node.kind](*operands)
