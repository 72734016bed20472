"""Steps that bound the rounding in other steps, to first order: a running error analysis."""

from collections.abc import Callable
from functools import reduce

import sympy
from sympy import Add, Expr

from .primitives import Expm1, Greatest, IfLess, Log1p, Magnitude
from .rows import ONE, ZERO
from .steps import Steps

UNIT = sympy.Rational(1, 2**53)
# It keeps an exact 0 from giving 0/0, and is the error of a constant that underflows.
TINY = sympy.Rational(1, 10**290)
HUGE = sympy.Integer(10**300)


class Rounding:
    """Errors are absolute, in units of 2**-53. Parameters are exact."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._errors: dict[Expr, Expr] = {}
        self._ratios: dict[Expr, None] = {}

    def error(self, value: Expr) -> Expr:
        # In order, because recursion through a long chain of steps would overflow the stack.
        for symbol, step in self._steps.needed_for([value]):
            if symbol not in self._errors:
                self._errors[symbol] = self._of(step)
        return self._of(value)

    def watch(self, value: Expr, scale: Expr) -> None:
        """Count the error of a finite ``value``, relative to ``scale``."""
        if (error := self.error(value)) != 0:
            ratio = self._let(error / (self._size(scale) + TINY))
            self._count(IfLess(self._size(value), HUGE, IfLess(ratio, HUGE, ratio, HUGE), ZERO))

    def worst(self) -> Expr:
        """The largest relative error of what is watched, and of any divisor in it."""
        return UNIT * reduce(lambda a, b: self._let(Greatest(b, a)), self._ratios, ZERO)

    def _count(self, ratio: Expr) -> None:
        self._ratios[self._let(ratio)] = None

    def _let(self, value: Expr) -> Expr:
        return self._steps.let("d", value)

    def _size(self, value: Expr) -> Expr:
        if value.is_Rational:
            return self._let(abs(value))
        return self._let(
            Magnitude(self._let(-value if value.could_extract_minus_sign() else value))
        )

    def _of(self, value: Expr) -> Expr:
        if value not in self._errors:
            self._errors[value] = self._let(self._derive(value))
        return self._errors[value]

    def _derive(self, value: Expr) -> Expr:
        if value.is_Symbol or (value.is_Rational and _is_double(value)):
            return ZERO
        if value.is_Atom or (value.is_number and not value.has(Expm1, Log1p) and _is_plain(value)):
            return self._size(value) + TINY / UNIT
        if not (value.is_Add or value.is_Mul or value.is_Pow or value.func in _SLOPES):
            # A choice between values, or an exact 0, 1 or infinity.
            return Add(*map(self._of, value.args[2:])) if value.func is IfLess else ZERO
        errors, size = [self._of(x) for x in value.args], self._size(value)
        if value.is_Add:
            # Each partial sum is rounded, and none is larger than the sizes of all the terms.
            return Add(*errors, *(map(self._size, value.args) if len(errors) > 2 else [size]))
        if value.is_Mul:
            return self._product(value, errors, size)
        if not value.is_Pow:
            return size + errors[0] * _SLOPES[value.func](self, value)
        base, power = value.args
        if power.is_Integer and power > 0:
            return power * (
                size + (errors[0] * self._size(base ** (power - 1)) if errors[0] != 0 else 0)
            )
        relative = ONE + (self._size(power) * self._divisor(base) if errors[0] != 0 else 0)
        if errors[1] != 0:
            relative += errors[1] * Magnitude(sympy.log(self._size(base) + TINY))
        return size * relative

    def _product(self, value: Expr, errors: list[Expr], size: Expr) -> Expr:
        rounded = [x for x in value.args if not (x.is_Rational and abs(x) in (1, 2, ONE / 2))]
        terms = [size * (len(rounded) - 1)]
        for i, error in enumerate(errors):
            if error != 0:
                others = (self._size(x) for j, x in enumerate(value.args) if j != i)
                terms.append(sympy.Mul(error, *others))
        return Add(*terms)

    def _divisor(self, base: Expr) -> Expr:
        """Its relative error. One that rounds to 0 leaves nothing finite to watch, so it counts."""
        ratio = self._let(self._of(base) / (self._size(base) + TINY))
        self._count(ratio)
        return ratio


def _is_double(number: Expr) -> bool:
    return bool(
        number.q.bit_count() == 1 and abs(number.p).bit_length() <= 53 and number.q < 2**1000
    )


def _is_plain(number: Expr) -> bool:
    return all(f.func in (sympy.exp, sympy.log) for f in number.atoms(sympy.Function))


_SLOPES: dict[object, Callable[[Rounding, Expr], Expr]] = {
    sympy.exp: lambda own, f: own._size(f),
    Expm1: lambda own, f: own._size(own._let(f) + 1),
    sympy.log: lambda own, f: 1 / (own._size(f.args[0]) + TINY),
    Log1p: lambda own, f: 1 / (own._size(f.args[0] + 1) + TINY),
}
