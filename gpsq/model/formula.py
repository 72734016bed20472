"""Turn text or a user's sympy expression into a checked sympy expression."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction

import sympy

from ..runtime.errors import InputError
from . import constants, sums, trees
from .constants import MAX_BITS
from .expression import CALL, INFINITY, Node, Operation, is_call, names_in
from .singular import LARGE_POWER

z1, z2 = sympy.symbols("z1 z2")

MAX_EXPONENT = 10_000
# A binomial coefficient of a parameter is a product of this many factors at most.
MAX_FALLING = 50
# For an exact 24**0.666666667, sympy computes 3**666666667. So an exponent with a larger
# denominator than this is made irrational, by a term that is far below any rounding.
MAX_EXACT_INDEX = 1000
_NEGLIGIBLE = sympy.exp(-1000)
_NEGLIGIBLE_TREE = Operation("exp", (Fraction(-1000),))
_TOO_LARGE = (
    f"the formula is past the size limit: exponents go up to {MAX_EXPONENT} "
    f"and exact numbers to {MAX_BITS} bits"
)


def to_sympy(formula: object) -> sympy.Expr:
    """Build text or a sympy expression from plain symbols and exact rationals."""
    return from_tree(prepared(trees.tree_of(formula), {}))


def prepared(tree: Node, fixed: Mapping[str, Fraction]) -> Node:
    """The tree with the ``fixed`` values, in sums, products, powers, exp and log alone."""
    return _closed(trees.written_out(tree, fixed))


def from_tree(tree: Node) -> sympy.Expr:
    """The expression of a ``prepared`` tree."""
    return _finite(_bounded(tree))


def _finite(result: sympy.Expr) -> sympy.Expr:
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


def shown(f: sympy.Expr) -> sympy.Expr:
    """For printing alone: without the terms that make exponents irrational."""
    if f == _NEGLIGIBLE or not f.has(_NEGLIGIBLE):
        return f
    if f.is_Pow and f.exp.is_Add and f.exp.has(_NEGLIGIBLE):
        return sympy.Pow(shown(f.base), f.exp.xreplace({_NEGLIGIBLE: 0}), evaluate=False)
    return f.func(*map(shown, f.args), evaluate=False)


def printable(pgf: sympy.Expr) -> sympy.Expr:
    """Round the exact numbers that have grown too long, such as 0.999**2000."""
    exact = {x: Fraction(x.p, x.q) for x in pgf.atoms(sympy.Rational)}
    long = {x: q for x, q in exact.items() if constants.bits(q) > constants.MAX_EXACT_BITS}
    return pgf.xreplace({x: sympy.Rational(constants.printable(q)) for x, q in long.items()})


def _closed(node: Node) -> Node:
    if not isinstance(node, Operation):
        return node
    if node.kind == "sum":
        term, index, low, high = node.operands
        if any(isinstance(x, Operation) and x.kind == "sum" for x in [*_nodes(node)][1:]):
            raise InputError("a Sum with an open end cannot hold another: write one in closed form")
        ends = _bounded(low), sympy.oo if high == INFINITY else _bounded(high)
        closed = sums.closed_sum(_bounded(term), sympy.Symbol(str(index)), *ends)
        return trees.tree_of(_finite(closed))
    node = Operation(node.kind, tuple(map(_closed, node.operands)))
    if node.kind not in ("factorial", "binomial"):
        return node
    value = _bounded(node)
    if value.func is sympy.binomial and value.args[1].is_Integer and value.args[1] <= MAX_FALLING:
        value = sympy.expand_func(value)
    if value.has(sympy.factorial, sympy.binomial, sympy.gamma):
        raise InputError(f"{node.kind} needs whole numbers: give its parameters values with fixed")
    return trees.tree_of(_finite(value))


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for operand in node.operands if isinstance(node, Operation) else ():
        yield from _nodes(operand)


def _bounded(tree: Node) -> sympy.Expr:
    tree, common = constants.folded(tree), 1
    # Like terms are added over a common denominator, which grows with each unlike one.
    for denominator in {x.denominator for x in _nodes(tree) if isinstance(x, Fraction)}:
        if (common := math.lcm(common, denominator)).bit_length() > MAX_BITS:
            raise InputError(_TOO_LARGE)
    try:
        _measure(tree)
    except InputError:
        _measure(tree := _with_inexact_powers(tree))
    if any(map(_is_exponential, _nodes(tree))):
        constants.require_no_tower(tree)
    return _build(tree)


def _with_inexact_powers(node: Node) -> Node:
    """Keep sympy from working out (1 - p + p*z)**9000 at z = 0 for a p of 17 digits.

    The added term is a share of the exponent, so a product of such powers stays irrational.
    """
    if not isinstance(node, Operation):
        return node
    base, *rest = operands = tuple(map(_with_inexact_powers, node.operands))
    power = rest[0] if node.kind == "^" else None
    if (
        isinstance(power, Fraction)
        and LARGE_POWER <= abs(power) <= MAX_EXPONENT
        and names_in(base)
        and not any(map(_is_inexact, _nodes(base)))
        and _measure(base)[1] * abs(power) > constants.MAX_EXACT_BITS
    ):
        share = Operation("*", (power, _NEGLIGIBLE_TREE))
        return Operation("^", (base, Operation("+", (power, share))))
    return Operation(node.kind, operands)


def _is_inexact(exponent: Node) -> bool:
    if not isinstance(exponent, Operation) or exponent.kind != "+":
        return False
    power, *rest = exponent.operands
    return isinstance(power, Fraction) and rest == [Operation("*", (power, _NEGLIGIBLE_TREE))]


def _is_exponential(node: Node) -> bool:
    if not isinstance(node, Operation):
        return False
    return node.kind == "exp" or (node.kind == "^" and not isinstance(node.operands[1], Fraction))


def _measure(node: Node) -> tuple[float, float]:
    """Bound the value and its exact size in bits, before sympy is asked to compute them."""
    if isinstance(node, str):
        return 1.0, 0.0
    if isinstance(node, Fraction):
        return float(min(abs(node), Fraction(1e308))), constants.bits(node)
    if node == _NEGLIGIBLE_TREE:
        return 0.0, 11.0
    values, sizes = zip(*map(_measure, node.operands), strict=True)
    if node.kind == "+":
        value, bits = sum(values), max(sizes) + math.log2(len(sizes))
    elif node.kind == "*":
        value, bits = math.prod(values), sum(sizes)
    elif node.kind in ("factorial", "binomial"):
        if not max(values) <= MAX_EXPONENT:
            raise InputError(_TOO_LARGE)
        value, bits = 1e308, sum(sizes) * max(1.0, values[-1])
    elif is_call(node):
        value, bits = 1.0, max(sizes)
    elif node.kind == "log":
        value, bits = max(1.0, sizes[0]), sizes[0] + 1
    elif node.kind == "exp":
        # sympy turns exp(n*log(x)) into x**n.
        shrinks = isinstance(node.operands[0], Fraction) and node.operands[0] < 0
        value = 1.0 if shrinks else math.exp(min(values[0], 700))
        bits = sizes[0] * (max(1.0, values[0]) if _has_log(node) else 1)
    elif values[1] > MAX_EXPONENT:
        raise InputError(_TOO_LARGE)
    else:
        sign = -1 if node.operands[1] == -1 else 1
        value = math.exp(min(sign * values[1] * math.log(values[0] or 1), 700))
        bits = max(1.0, sizes[0]) * max(1.0, values[1])
        if _is_inexact(node.operands[1]):
            bits = max(sizes[0], constants.MAX_EXACT_BITS)  # a large power of it is still refused
    if not bits <= MAX_BITS:
        raise InputError(_TOO_LARGE)
    return value, bits


def _has_log(node: Node) -> bool:
    return isinstance(node, Operation) and (node.kind == "log" or any(map(_has_log, node.operands)))


def _build(node: Node) -> sympy.Expr:
    if isinstance(node, str):
        return sympy.Symbol(node)
    if isinstance(node, Fraction):
        return sympy.Rational(node.numerator, node.denominator)
    operands = [_build(operand) for operand in node.operands]
    if is_call(node):
        return sympy.Function(node.kind.removeprefix(CALL))(*operands)
    if node.kind == "^":
        base, exponent = operands
        # _measure's bound ignores cancellation under a division; here the exponent is known.
        if exponent.is_Rational and abs(exponent) > MAX_EXPONENT:
            raise InputError(_TOO_LARGE)
        if exponent.is_Rational and exponent.q > MAX_EXACT_INDEX:
            return base ** (exponent + sympy.sign(exponent) * _NEGLIGIBLE)
        if exponent.has(z1, z2):
            return sympy.exp(exponent * sympy.log(base))
    return trees.FUNCTIONS[node.kind](*operands)
