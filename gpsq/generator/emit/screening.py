"""What a kernel computes to judge its parameters: is the pgf valid, and do doubles suffice?"""

from functools import reduce

import sympy
from sympy import Expr

from ...model.formula import z1, z2
from ...model.singular import can_cancel
from ..algebra import positivity
from ..algebra.increments import Increments
from ..algebra.jets import Expansion, coefficient
from ..algebra.primitives import IfLess, Least, Magnitude, PowerAtZero
from ..algebra.rounding import HUGE, UNIT, Rounding
from ..algebra.rows import ONE, ZERO
from ..algebra.steps import Steps

# Probabilities up to this many arrivals are computed, which catches most invalid pgfs cheaply.
SCREENED_DEGREE = 6
INFINITY = PowerAtZero(-1, 0)
# A point inside the disc at which no typed formula is likely to be 0/0.
_INSIDE = sympy.Rational(59, 128)
_NEAR_ZERO = sympy.Rational(11, 128)


def screened(steps: Steps, pgf: Expr, discrete: bool) -> dict[str, Expr]:
    """The members of State that native/block.h turns into a status."""
    rounding, cancels = Rounding(steps), can_cancel(pgf, (z1, z2))
    at_one = Expansion.taylor(steps, (ONE, ONE), 3, "a").of(pgf)
    total = steps.let("c", pgf.xreplace({z1: ONE, z2: ONE}))
    rates = coefficient(at_one, 1, 0), coefficient(at_one, 0, 1)
    rounding.watch(total, ONE if discrete else rates[0] + rates[1])
    rounding.watch(coefficient(at_one, 1, 1), Least(*rates) + Magnitude(coefficient(at_one, 1, 1)))
    for j, rate in enumerate(rates):
        scale = ZERO
        for k in (1, 2, 3):
            scale += Magnitude(moment := coefficient(at_one, k * (1 - j), k * j))
            rounding.watch(moment, scale)
        if cancels:
            watch_inside(steps, rounding, pgf, j, rate)
    doubt = rounding.worst()
    return {
        "total": total,
        "lam[0]": rates[0],
        "lam[1]": rates[1],
        "spread": coefficient(at_one, 2, 0) + coefficient(at_one, 0, 2),
        "lowest": _lowest_mass(steps, pgf, discrete, rounding if cancels else None),
        "margin": positivity.margin(steps, pgf, discrete),
        "doubt": doubt,
    }


def watch_inside(steps: Steps, rounding: Rounding, pgf: Expr, queue: int, rate: Expr) -> None:
    """The exact solver works on increments from (1, 1), and the series on jets where one z is 0."""
    # The increment of z**k goes through log(z), whose bound is infinite where z is 0.
    has_root = any(
        not x.exp.is_Integer and x.base.xreplace({z1: ZERO, z2: ZERO}) == 0
        for x in pgf.atoms(sympy.Pow)
    )
    step = _NEAR_ZERO - 1 if has_root else -ONE
    rounding.watch(Increments(steps, step * (1 - queue), step * queue).of(pgf).delta, rate)
    point = (_INSIDE, ZERO) if queue else (ZERO, _INSIDE)
    jet = Expansion.taylor(steps, point, 1, "i").of(pgf)
    rounding.watch(coefficient(jet, 1 - queue, queue), rate)


def _lowest_mass(steps: Steps, pgf: Expr, discrete: bool, rounding: Rounding | None) -> Expr:
    at_zero = Expansion.taylor(steps, (ZERO, ZERO), SCREENED_DEGREE, "b").of(pgf)
    masses = {
        coefficient(at_zero, i, j): None
        for i in range(SCREENED_DEGREE + 1)
        for j in range(SCREENED_DEGREE + 1 - i)
        if discrete or i + j
    }
    # A mass is negative only if it is so by more than its rounding.
    highest = [x + UNIT * rounding.error(x) for x in masses] if rounding else masses
    lowest = reduce(lambda a, b: steps.let("m", Least(a, b)), highest)
    # An infinite coefficient of either sign shows as minus infinity.
    return IfLess(steps.let("m", Magnitude(sympy.Add(*masses))), HUGE, lowest, -INFINITY)
