"""A formula with more digits, behind the interface of a kernel's arrivals."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from mpmath import libmp as lib

from ..digits import Complex, Formula, UndefinedError, exactly, offset
from ..runtime import _driver
from ..runtime.results import Array

# Points move by 2**-SHIFT_BITS, which no double can feel.
SHIFT_BITS = 130
# Gradients only steer Newton's method, so a difference over this step is ample.
SLOPE_BITS = 60
# Values are good to this many bits below the smallest rate: enough for a difference near z = 1.
VALUE_BITS = 120
# Solves at one weight visit the same points, for the mean, the variance and the tail.
REMEMBERED_POINTS = 2**14
# A point takes 0.1 ms, so batches and the table that is checked are smaller than in doubles.
LARGEST_BATCH = 2**13
CHECKED_CELLS = 2**10


class PreciseArrivals:
    """``scale`` is the smallest arrival rate, against which errors are measured."""

    ARRIVALS = _driver.CALLBACK

    def __init__(self, formula: Formula, scale: float) -> None:
        self._formula = formula
        self._exponent = math.frexp(scale)[1] - VALUE_BITS
        self._origin = [exactly(1 - offset(j) / 2**SHIFT_BITS) for j in range(formula.variables)]
        self._total = self._value(self._point([0j] * formula.variables))
        self.params = np.array([id(self)], np.uint64).view(float)
        self.with_gradient = lru_cache(REMEMBERED_POINTS)(self._with_gradient)

    def at(self, *w: complex) -> complex:
        """The formula at 1 + w, less its value at 1."""
        try:
            found = _rounded(self._value(self._point(w)), self._total)
        except UndefinedError:
            return complex(math.nan)
        # What a constant formula leaves is rounding, which would pass for an endless tail.
        return 0j if abs(found) < math.ldexp(4, self._exponent) else found

    def along_first(self, w1: Array, w2: complex) -> list[complex]:
        """The change in the formula as its first variable goes from 1 to each 1 + w1."""
        try:
            start = self._value(self._point((0j, w2)))
            return [_rounded(self._value(self._point((w, w2))), start) for w in w1.tolist()]
        except UndefinedError:
            return [complex(math.nan)] * w1.size

    def evaluate(self, params: Array, w1: Array, w2: Array, values: Array) -> None:
        known: dict[tuple[complex, complex], complex] = {}
        for i, (first, second) in enumerate(zip(w1.tolist(), w2.tolist(), strict=True)):
            mirrored = known.get((first.conjugate(), second.conjugate()))
            value = self.at(first, second) if mirrored is None else mirrored.conjugate()
            values[i] = known[first, second] = value

    def _with_gradient(self, w1: complex, w2: complex) -> list[complex]:
        step = lib.from_man_exp(-1, -SLOPE_BITS)
        try:
            z = self._point((w1, w2))
            value = self._value(z)
            found = [_rounded(value, self._total)]
            for j, (real, imaginary) in enumerate(z):
                moved = [*z[:j], (lib.mpf_add(real, step), imaginary), *z[j + 1 :]]
                found.append(_rounded(value, self._value(moved)) * 2.0**SLOPE_BITS)
        except UndefinedError:
            return [complex(math.nan)] * 3
        return found

    def _point(self, w: Sequence[complex]) -> list[Complex]:
        # Newton's method can leave for infinity, where the formula could take for ever.
        if not all(abs(x) < 2**10 for x in w):
            raise UndefinedError
        return [
            (lib.mpf_add(one, lib.from_float(x.real)), lib.from_float(x.imag))
            for one, x in zip(self._origin, w, strict=True)
        ]

    def _value(self, z: Sequence[Complex]) -> Complex:
        return self._formula.value(z, self._exponent)


def _rounded(value: Complex, less: Complex) -> complex:
    return complex(*(lib.to_float(x) for x in lib.mpc_sub(value, less, 53, lib.round_nearest)))
