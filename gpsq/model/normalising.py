"""Tell probabilities that were rounded from a pgf that is not normalised."""

from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np

from .expression import Node, Operation, is_call, names_in

# Lets through probabilities whose decimals add up to 1 but for rounding.
TOTAL_TOLERANCE = 1e-12
# %f and %g write six places. With fewer, a number is taken to be meant as it stands.
ROUNDED_PLACES = 6
# One rounding to store a single-precision probability, and one in the division that gave it.
SINGLE_ROUNDING = 2.0**-23
# Doubles that were summed and divided; the kernel lets the same through.
DOUBLE_ROUNDING = 1e-12
# However badly a formula magnifies its rounding, a larger miss is a mistake.
MAX_EXCESS = 1e-4
# A power that rounding moves by more than this share says nothing either way.
MAX_POWER_SHIFT = 0.01
# Far more than a double's, so that our own rounding is not taken for the user's.
WORKING_DIGITS = 500
# The formula may be 0/0 at z = 1, so it is tried this far below. A miss under its root is none.
_DISTANCE_FROM_ONE = 1e-120
# Free parameters are tried near each of these: a miss that grows with one is not rounding.
_TRIAL_VALUES = (0.11, 0.43, 0.87, 7.0, 1e3, 1e9)


def misses_by_rounding(tree: Node, target: int, variables: Collection[str]) -> bool:
    """Whether the formula at z = 1 differs from ``target``, and only by its numbers' rounding."""
    names = sorted(names_in(tree) - {*variables})
    missed = False
    if not _is_rounded(tree):
        return False
    with mpmath.workdps(WORKING_DIGITS):
        for scale in _TRIAL_VALUES:
            known = {n: (mpmath.mpf(scale / (1 + i / 7)), 0) for i, n in enumerate(names)}
            known |= {
                z: (1 - mpmath.mpf(_DISTANCE_FROM_ONE) / k, 0) for k, z in enumerate(variables, 1)
            }
            try:
                value, radius = _enclosure(tree, known)
            except ArithmeticError:
                continue
            excess = abs(value - target)
            if excess < _DISTANCE_FROM_ONE**0.5:
                continue
            if not excess <= radius or (scale < 1 and excess > MAX_EXCESS):
                return False
            missed = True
            if not names:
                break
    return missed


def rounding(number: Fraction) -> float:
    """How far the number that was meant may be from this one, judged by its digits."""
    if not 1e-30 < abs(number) < 1e30 or 10**60 % number.denominator:
        return 0.0
    places = next(n for n in range(61) if 10**n % number.denominator == 0)
    if places < ROUNDED_PLACES:
        return 0.0
    size, digits = abs(float(number)), len(str(abs(number * 10**places)))
    single = np.float32(size)
    is_single = float(single) == size or (digits > ROUNDED_PLACES and float(str(single)) == size)
    last_place = 0.5 * 10.0**-places if digits > 1 else 0.0
    return max(last_place, size * (SINGLE_ROUNDING if is_single else DOUBLE_ROUNDING))


def _is_rounded(node: Node) -> bool:
    if isinstance(node, Operation):
        return any(map(_is_rounded, node.operands))
    return isinstance(node, Fraction) and rounding(node) > 0


def _enclosure(node: Node, known: Mapping[str, tuple[Any, Any]]) -> tuple[Any, Any]:
    """The value, and to first order how far rounding can have moved it."""
    if isinstance(node, str):
        return known[node]
    if not isinstance(node, Operation):
        return mpmath.mpf(node.numerator) / node.denominator, rounding(node)
    if is_call(node):
        raise ArithmeticError  # it has no value
    (x, dx), *rest = parts = [_enclosure(operand, known) for operand in node.operands]
    if node.kind == "+":
        return sum(value for value, _ in parts), sum(radius for _, radius in parts)
    if node.kind == "*":
        for y, dy in rest:
            x, dx = x * y, abs(x) * dy + abs(y) * dx
        return x, dx
    if node.kind == "log":
        return mpmath.log(x), dx / abs(x)
    y, dy = rest[0] if rest else (x, dx)
    if not abs(y) < 2**64:
        raise OverflowError
    if node.kind == "exp":
        value, share = mpmath.exp(x), dx
    elif not x:
        return x**y, dx
    else:
        value, share = x**y, abs(y / x) * dx + abs(mpmath.log(x)) * dy
    if not (mpmath.isfinite(value) and share < MAX_POWER_SHIFT):
        raise OverflowError
    return value, abs(value) * share * (1 + share)
