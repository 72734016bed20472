"""Derivatives of a formula in a parameter."""

import sympy
from sympy import Expr, Symbol


class _Power(sympy.Function):
    """b**p. sympy's own derivative divides by b, which can be 0 on the unit circle."""

    def fdiff(self, argindex: int = 1) -> Expr:
        base, power = self.args
        return power * _Power(base, power - 1) if argindex == 1 else self * sympy.log(base)


def derivative(f: Expr, parameter: Symbol) -> Expr:
    if not f.has(parameter):
        return sympy.S.Zero
    held = f.replace(lambda x: x.is_Pow and not x.exp.is_Integer, lambda x: _Power(*x.args))
    return held.diff(parameter).replace(_Power, sympy.Pow)
