"""Closed forms of the series that textbook distributions have.

sympy's own summation has no bound on its time, and answers with cases and special functions.
"""

import sympy
from sympy import Expr, Symbol

from ..runtime.errors import InputError

# Each power of the index is one more derivative of the closed form.
MAX_DEGREE = 4
# Terms before the first are subtracted from the whole series one by one.
MAX_SKIPPED = 20


def closed_sum(term: Expr, k: Symbol, low: Expr, high: Expr) -> Expr:
    """The sum of ``term`` for ``k`` from ``low`` to ``high``, which may be infinite."""
    scale, rest = term.as_independent(k, as_Add=False)
    if rest.is_Add:
        return scale * sympy.Add(*(closed_sum(part, k, low, high) for part in rest.args))
    ratio = polynomial = weight = sympy.S.One
    for factor in sympy.Mul.make_args(rest):
        base, power = factor.as_base_exp()
        if not base.has(k) and _degree(power, k) <= 1:
            scale *= base ** power.xreplace({k: sympy.S.Zero})
            ratio *= base ** power.diff(k)
        elif _degree(factor * polynomial, k) <= MAX_DEGREE:
            polynomial *= factor
        elif factor.is_Add and weight == 1:
            # As in p**k*(z**k - 1). Only one such factor is opened, since more would multiply.
            others = term / factor
            if any(f.is_Add and f.has(k) for f in sympy.Mul.make_args(others)):
                raise _no_closed_form()
            return sympy.Add(*(closed_sum(others * part, k, low, high) for part in factor.args))
        else:
            weight *= factor
    x = sympy.Dummy()
    if ratio == weight == 1 and high is not sympy.oo:
        first, last = sympy.Dummy(), sympy.Dummy()
        powers = [sympy.summation(x**m, (x, first, last)) for m in range(MAX_DEGREE + 1)]
        powers = [power.xreplace({first: low, last: high}) for power in powers]
    else:
        series, powers = _series(weight, k, low, high, x), []
        for _ in range(int(_degree(polynomial, k)) + 1):
            powers.append(series.xreplace({x: ratio}))
            series = x * series.diff(x)
    return scale * sympy.Add(
        *(
            polynomial.diff(k, m).xreplace({k: sympy.S.Zero}) / sympy.factorial(m) * power
            for m, power in enumerate(powers)
        )
    )


def _series(weight: Expr, k: Symbol, low: Expr, high: Expr, x: Symbol) -> Expr:
    """The sum of weight * x**k."""
    endless = high is sympy.oo
    if weight == 1:
        return (x**low - (0 if endless else x ** (high + 1))) / (1 - x)
    start, whole = sympy.S.Zero, None
    if endless and weight == 1 / k:
        start, whole = sympy.S.One, -sympy.log(1 - x)
    elif endless and (1 / weight).func is sympy.factorial:
        start = k - (1 / weight).args[0]
        whole = x**start * sympy.exp(x)
    elif weight.func is sympy.binomial:
        top, bottom = weight.args
        if not top.has(k) and (endless or high - top == k - bottom):
            start = k - bottom
            whole = x**start * (1 + x) ** top
        elif endless and not (top - k).has(k):
            moving = bottom if bottom.has(k) else top - bottom
            start = k - moving
            whole = x**start * (1 - x) ** (moving - top - 1)
    skipped = low - start
    if whole is None or start.has(k) or not (skipped.is_Integer and 0 <= skipped <= MAX_SKIPPED):
        raise _no_closed_form()
    head = (weight.xreplace({k: start + i}) * x ** (start + i) for i in range(skipped))
    return whole - sympy.Add(*map(sympy.expand_func, head))


def _degree(value: Expr, k: Symbol) -> float:
    """A bound on the degree in ``k`` that multiplies nothing out; infinite if no polynomial."""
    if value == k or not value.has(k):
        return int(value == k)
    if value.is_Add or value.is_Mul:
        degrees = [_degree(part, k) for part in value.args]
        return max(degrees) if value.is_Add else sum(degrees)
    if value.is_Pow and value.exp.is_Integer and value.exp > 0:
        return _degree(value.base, k) * int(value.exp)
    return float("inf")


def _no_closed_form() -> InputError:
    return InputError(
        "a Sum with an open end, or past the limit on size, must be a geometric, Poisson, "
        "binomial, negative binomial or logarithmic series: give its ends small whole values "
        "with fixed, or write its closed form"
    )
