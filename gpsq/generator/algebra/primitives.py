"""Operations of a compiled program that sympy should carry without rewriting them."""

import sympy


class _ZeroAtZero(sympy.Function):
    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return x if x == 0 else None


class Expm1(_ZeroAtZero):
    """exp(x) - 1, accurate for small x."""


class Log1p(_ZeroAtZero):
    """log(1 + x), accurate for small x."""


class Magnitude(_ZeroAtZero):
    """abs(x)."""


class Least(sympy.Function):
    """min(x, y)."""


class Greatest(sympy.Function):
    """max(x, y)."""


class IfLess(sympy.Function):
    """IfLess(a, b, x, y) is x when a < b, and y otherwise (NaN included)."""


class Fractional(sympy.Function):
    """The distance from x to the nearest whole number."""

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return min(x % 1, -x % 1) if x.is_Rational else None


class PowerAtZero(sympy.Function):
    """The k-th Taylor coefficient of x**p at x = 0: one, zero or infinite."""

    @classmethod
    def eval(cls, p: sympy.Expr, k: sympy.Expr) -> sympy.Expr | None:
        if p.is_Rational and (p > k or (p.is_Integer and p >= 0)):
            return sympy.S(int(p == k))
        return None
