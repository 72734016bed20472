"""Evaluate a formula with as many digits as it takes, however much it cancels.

Every point is moved a little toward 0, which steps around a removable 0/0. Each value carries a
bound on its rounding, and the precision doubles until that bound is small enough. The functions
are mpmath's low-level ones: they take the precision as an argument, so threads cannot disturb it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import product
from typing import Any

from mpmath import libmp as lib

# ["z", j], ["p", i], ["q", top, bottom] in hexadecimal, or an operator and its operands.
Tree = list[Any]
Real = tuple[int, int, int, int]
Complex = tuple[Real, Real]
# A value, and the binary exponent of its absolute error.
Bounded = tuple[Complex, float]
Powers = tuple[int, ...]

FIRST_BITS = 192
# Enough for 15 derivatives at a pole of high order. Past it, the formula is undefined there.
MAX_BITS = 2**17
# An operand with fewer good bits than this gives a quotient, power or logarithm no bound.
GOOD_BITS = 8
# exp of more than 2**20 would make exact numbers of megabytes, and is no part of a pgf.
LARGEST_EXPONENT = 20
MEMO_SIZE = 50_000
# Steps of 2**-bits for derivatives. A branch point converges slowly, and needs the later ones.
STEP_BITS = (100, 400, 1600)
_NEAREST = lib.round_nearest


class UndefinedError(ArithmeticError):
    """No precision gives the formula a value at this point."""


@dataclass(eq=False)
class _Node:
    kind: str
    operands: list["_Node"] = field(default_factory=list)
    variables: frozenset[int] = frozenset()
    number: Fraction = Fraction(0)
    memo: dict[Any, Bounded] | None = None


class Formula:
    """A tree with values for its parameters, as a function of ``variables`` complex numbers."""

    def __init__(self, tree: Tree, parameters: Sequence[Any], variables: int = 2) -> None:
        self._parameters = [Fraction(x) for x in parameters]
        self.variables = variables
        self._root = self._node(tree)
        self._bits = FIRST_BITS

    def value(self, z: Sequence[Complex], exponent: float) -> Complex:
        """The value at exactly ``z``, with an error below 2**exponent."""
        bits = max(self._bits, 2 ** math.ceil(math.log2(max(GOOD_BITS - exponent, 1))))
        for attempt in range(MAX_BITS.bit_length()):
            try:
                value, error = _evaluate(self._root, z, bits)
                if error <= exponent:
                    # The next point probably cancels as much, but one hard point must not slow all.
                    self._bits = min(bits, 8 * FIRST_BITS) if attempt else self._bits
                    return value
            except ZeroDivisionError:
                if bits > max(16 * FIRST_BITS, -16 * exponent):
                    break
            if (bits := 2 * bits) > MAX_BITS:
                break
        raise UndefinedError

    def differences(
        self, at: Sequence[Any], powers: Sequence[Powers], bits: int
    ) -> dict[Powers, Fraction]:
        """Taylor coefficients at a real point, from differences with a step of 2**-bits."""
        step, exponent = Fraction(1, 2**bits), -(max(map(sum, powers)) + 1) * bits
        grid: dict[Powers, Fraction] = {}

        def value(index: Powers) -> Fraction:
            if index not in grid:
                z = [
                    x - (k + offset(j)) * step
                    for j, (x, k) in enumerate(zip(at, index, strict=True))
                ]
                real, imaginary = self.value([(exactly(x), lib.fzero) for x in z], exponent)
                if magnitude((imaginary, lib.fzero)) > exponent + GOOD_BITS:
                    raise UndefinedError
                grid[index] = Fraction(*map(int, lib.to_rational(real)))
            return grid[index]

        found = {}
        for power in powers:
            total = Fraction(0)
            for index in product(*(range(k + 1) for k in power)):
                total += (-1) ** sum(index) * math.prod(map(math.comb, power, index)) * value(index)
            found[power] = total / (step ** sum(power) * math.prod(map(math.factorial, power)))
        return found

    def taylor(
        self, at: Sequence[Any], powers: Sequence[Powers]
    ) -> tuple[dict[Powers, float], float]:
        """Taylor coefficients as doubles, infinite where they diverge, and their relative error."""
        found: dict[Powers, float] = {}
        new = self.differences(at, powers, STEP_BITS[0])
        for bits in STEP_BITS[1:]:
            old, new = new, self.differences(at, [p for p in powers if p not in found], bits)
            for power, value in new.items():
                if abs(value - old[power]) * 2**53 <= abs(value):
                    found[power] = _double(value)
                elif abs(value) * 2 ** (bits // 8) <= min(abs(old[power]), 1):
                    found[power] = 0.0  # it shrinks with the step
            if len(found) == len(powers):
                return found, 0.0
        doubt = 0.0
        for power in new.keys() - found.keys():
            if abs(value := new[power]) > 2 * abs(old[power]):
                found[power] = math.inf if value > 0 else -math.inf
            else:
                found[power] = _double(value)
                doubt = max(doubt, min(abs(_double((value - old[power]) / (value or 1))), 1))
        return found, doubt

    def _node(self, tree: Tree) -> _Node:
        kind, *rest = tree
        if kind == "z":
            return _Node(kind, variables=frozenset(rest))
        if kind in ("p", "q"):
            given = kind == "p"
            number = self._parameters[rest[0]] if given else Fraction(*(int(x, 16) for x in rest))
            return _Node("q", number=number)
        operands = [self._node(operand) for operand in rest]
        if kind in "+*":
            # Terms in one variable go together, so that their value can be remembered.
            groups: dict[frozenset[int], list[_Node]] = {}
            for operand in operands:
                groups.setdefault(operand.variables, []).append(operand)
            if len(groups) > 1:
                operands = [_joined(kind, g) if len(g) > 1 else g[0] for g in groups.values()]
        return _joined(kind, operands)


def offset(variable: int) -> Fraction:
    """Unequal for the variables, so that a step never lands on a line such as z1 = z2."""
    return Fraction(1237 * (variable + 1) % 2039 + 1, 2048)


def exactly(x: Fraction) -> Real:
    """``x`` has a power of two below the line."""
    return lib.from_man_exp(x.numerator, 1 - x.denominator.bit_length())


def magnitude(z: Complex) -> float:
    (_, real, first, first_size), (_, imaginary, second, second_size) = z
    return max(
        first + first_size if real else -math.inf, second + second_size if imaginary else -math.inf
    )


def _double(x: Fraction) -> float:
    return float(x) if abs(x) < 2**1023 else math.inf if x > 0 else -math.inf


def _joined(kind: str, operands: list[_Node]) -> _Node:
    variables = frozenset().union(*(operand.variables for operand in operands))
    for operand in operands:
        if operand.variables != variables and len(operand.variables) < 2 and operand.kind != "z":
            operand.memo = {}
    return _Node(kind, operands, variables)


def _evaluate(node: _Node, z: Sequence[Complex], bits: int) -> Bounded:
    if node.memo is None:
        return _apply(node, z, bits)
    key = (bits, *(z[j] for j in node.variables))
    if (found := node.memo.get(key)) is None:
        if len(node.memo) > MEMO_SIZE:
            node.memo.clear()
        found = node.memo[key] = _apply(node, z, bits)
    return found


def _apply(node: _Node, z: Sequence[Complex], bits: int) -> Bounded:
    kind = node.kind
    if kind == "z":
        return z[min(node.variables)], -math.inf
    if kind == "q":
        value = lib.from_rational(*node.number.as_integer_ratio(), bits, _NEAREST), lib.fzero
        return value, magnitude(value) - bits
    value, error = _evaluate(node.operands[0], z, bits)
    if kind == "+":
        for operand in node.operands[1:]:
            other, doubt = _evaluate(operand, z, bits)
            value = lib.mpc_add(value, other, bits, _NEAREST)
            error = max(error, doubt, magnitude(value) - bits)
        return value, error + len(node.operands).bit_length()
    if kind == "*":
        for operand in node.operands[1:]:
            other, doubt = _evaluate(operand, z, bits)
            error = max(error + max(magnitude(other), doubt), doubt + magnitude(value))
            value = lib.mpc_mul(value, other, bits, _NEAREST)
            error = max(error, magnitude(value) - bits) + 2
        return value, error
    if kind == "exp":
        return _exp(value, error, bits)
    size, power = magnitude(value), node.operands[-1]
    whole = kind == "^" and power.kind == "q" and power.number.denominator == 1
    if not error < size - GOOD_BITS:
        if kind == "^" and power.kind == "q" and power.number > 0:
            return (lib.fzero, lib.fzero), (max(size, error) + 1) * float(power.number)
        raise ZeroDivisionError
    relative = max(error - size, -bits) + 2
    if whole:
        value = lib.mpc_pow_int(value, int(power.number), bits, _NEAREST)
        return value, magnitude(value) + relative + int(power.number).bit_length()
    value = lib.mpc_log(value, bits, _NEAREST)
    error = max(relative, magnitude(value) - bits)
    if kind == "log":
        return value, error
    other, doubt = _evaluate(power, z, bits)
    error = max(error + magnitude(other), doubt + magnitude(value)) + 2
    return _exp(lib.mpc_mul(value, other, bits, _NEAREST), error, bits)


def _exp(x: Complex, error: float, bits: int) -> Bounded:
    if not error < -GOOD_BITS:
        raise ZeroDivisionError
    if magnitude(x) > LARGEST_EXPONENT:
        if lib.mpf_lt(x[0], lib.from_int(-MAX_BITS)):
            return (lib.fzero, lib.fzero), -MAX_BITS
        raise UndefinedError
    value = lib.mpc_exp(x, bits, _NEAREST)
    return value, magnitude(value) + max(error, -bits) + 2
