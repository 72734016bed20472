"""Work out the constant parts of a formula, and keep their exact fractions short."""

import math
import operator
from fractions import Fraction
from functools import reduce
from typing import Any

import mpmath

from ..runtime.errors import InputError
from ..runtime.schedule import MAX_CLASSES
from .expression import Node, Operation

# Python refuses to print a whole number of more than 4300 digits, which is 14,000 bits.
MAX_EXACT_BITS = 12_000
# Arithmetic on exact numbers of this length takes a noticeable part of a second.
MAX_BITS = 200_000
# A longer fraction is rounded to this, 300 digits, which no double's cancellation can use up.
KEPT_BITS = 1000
# sympy factors the base of a root and raises the factors to powers up to the root's index.
MAX_ROOT_INDEX = 12
MAX_ROOT_BITS = 256
# 1000! has 8,500 bits.
MAX_FACTORIAL = 1000
# exp(x) has about x digits, and sympy works to that precision on a function of it.
MAX_LOGARITHM = 1e15
_TOO_LARGE = "the formula holds a number past the limit of floating point"


def bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def printable(value: Fraction) -> Fraction:
    """``value`` itself unless it is too long to print."""
    if bits(value) <= MAX_EXACT_BITS:
        return value
    with mpmath.workprec(KEPT_BITS):
        return _fraction(mpmath.mpf(value.numerator) / value.denominator)


def folded(node: Node) -> Node:
    """The tree with sums, products and powers of plain numbers worked out."""
    if not isinstance(node, Operation):
        return node
    operands = tuple(map(folded, node.operands))
    numbers = [x for x in operands if isinstance(x, Fraction)]
    if len(numbers) == len(operands):
        if node.kind in ("+", "*"):
            combine = operator.add if node.kind == "+" else operator.mul
            return reduce(lambda x, y: _shortened(combine(x, y)), numbers)
        if node.kind == "^" and (value := power(*numbers)) is not None:
            return value
    if node.kind in ("factorial", "binomial"):
        return _counted(node.kind, operands)
    return Operation(node.kind, operands)


def _counted(kind: str, operands: tuple[Node, ...]) -> Node:
    """A factorial or a binomial coefficient, if its last operand is known."""
    top, k = operands[0], operands[-1]
    if not isinstance(k, Fraction):
        return Operation(kind, operands)
    if k.denominator != 1 or k > MAX_FACTORIAL or (k < 0 and kind == "factorial"):
        raise InputError(f"{kind} takes a whole number from 0 to the limit of {MAX_FACTORIAL}")
    if k <= 0:
        return Fraction(k == 0)
    if kind == "factorial":
        return Fraction(math.factorial(int(k)))
    if isinstance(top, Fraction) and top.denominator == 1 and 0 <= top < 2**64:
        return Fraction(math.comb(int(top), int(k)))
    if not isinstance(top, Fraction) and k > 1:
        return Operation(kind, operands)  # sympy multiplies it out, once its size is known
    falling = [Operation("+", (top, Fraction(-i))) for i in range(int(k))]
    return folded(Operation("*", (Fraction(1, math.factorial(int(k))), *falling)))


def _shortened(value: Fraction) -> Fraction:
    size = value.numerator.bit_length() - value.denominator.bit_length()
    return value if _may_cancel(size, bits(value)) else printable(value)


def _may_cancel(size: float, length: float) -> bool:
    """A number outside a double's range stays exact, for the r**r in r**r/(r + 1 - z)**r."""
    return abs(size) > KEPT_BITS and length <= MAX_BITS


def power(base: Fraction, exponent: Fraction) -> Fraction | None:
    """None where sympy does better: with a small root, and with what is undefined or complex."""
    whole = exponent.denominator == 1
    if not base or (base < 0 and not whole):
        return None
    if abs(exponent) * bits(base) <= MAX_EXACT_BITS:
        if whole:
            return base**exponent.numerator
        if exponent.denominator <= MAX_ROOT_INDEX and bits(base) <= MAX_ROOT_BITS:
            return None
    if abs(exponent) > 2**64:
        raise InputError(_TOO_LARGE)
    size = math.log2(abs(base.numerator)) - math.log2(base.denominator)
    if whole and _may_cancel(size * exponent, float(abs(exponent)) * bits(base)):
        return None
    with mpmath.workprec(KEPT_BITS + 64):
        x, y = (mpmath.mpf(v.numerator) / v.denominator for v in (base, exponent))
        return _fraction(x ** (int(exponent) if whole else y))


def require_no_tower(tree: Node) -> None:
    """Refuse the likes of exp(exp(exp(9*z1))), which sympy would try to evaluate at z1 = 1."""
    with mpmath.workdps(60):
        for first, second in ((0, 0), (0, 1), (1, 0), (1, 1)):
            later = {f"z{j}": second for j in range(3, MAX_CLASSES + 1)}
            _at_corner(tree, {"z": first, "z1": first, "z2": second, **later})


def _at_corner(node: Node, corner: dict[str, int]) -> Any:
    """NaN where the value is undefined, or depends on a parameter."""
    if isinstance(node, str):
        return mpmath.mpf(corner.get(node, mpmath.nan))
    if isinstance(node, Fraction):
        return mpmath.mpf(node.numerator) / node.denominator
    x, *_ = values = [_at_corner(operand, corner) for operand in node.operands]
    if node.kind in ("+", "*"):
        return sum(values) if node.kind == "+" else math.prod(values)
    if node.kind != "exp" and not x:
        return x if node.kind == "^" and values[1].real > 0 else mpmath.nan
    if node.kind == "log" or any(map(mpmath.isnan, values)):
        return mpmath.log(x) if node.kind == "log" else mpmath.nan
    if node.kind not in ("exp", "^"):
        return mpmath.nan
    if abs(logarithm := x if node.kind == "exp" else values[1] * mpmath.log(x)) > MAX_LOGARITHM:
        raise InputError(_TOO_LARGE)
    return mpmath.exp(logarithm)


def _fraction(value: mpmath.mpf) -> Fraction:
    sign, mantissa, exponent, length = value._mpf_
    if exponent + length > MAX_EXACT_BITS:
        raise InputError(_TOO_LARGE)
    if exponent < -MAX_EXACT_BITS + 1:
        # Below 1e-3300. A factor that could bring it back would overflow a double.
        return Fraction(0)
    return int(-mantissa if sign else mantissa) * Fraction(2) ** int(exponent)
