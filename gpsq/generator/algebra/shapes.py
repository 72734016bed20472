"""What the shape of a formula proves about it, whatever its parameters are."""

from math import inf, isfinite

import sympy
from sympy import Expr

from ...model.formula import z1, z2


def degree(f: Expr, z: Expr) -> float:
    """A bound on the degree in z, found without expanding. Infinite if f is no polynomial in z."""
    if f == z or not f.has(z):
        return int(f == z)
    if f.is_Add or f.is_Mul:
        degrees = [degree(part, z) for part in f.args]
        return max(degrees) if f.is_Add else sum(degrees)
    if f.is_Pow and f.exp.is_Integer and f.exp > 0:
        return float(f.exp) * degree(f.base, z)
    return inf


def is_product(f: Expr) -> bool:
    """Whether f is a function of z1 times a function of z2."""
    if not _has_both(f):
        return True
    if f.func is sympy.exp:
        return _is_sum(f.args[0])
    if f.is_Pow:
        return not f.exp.has(z1, z2) and is_product(f.base)
    return bool(f.is_Mul) and all(map(is_product, f.args))


def has_no_zeros(f: Expr) -> bool:
    """Whether f is made of exponentials and negative powers of polynomials, so 1/f is entire."""
    if not f.has(z1, z2):
        return True
    if f.is_Mul:
        return all(map(has_no_zeros, f.args))
    if f.func is sympy.exp or (f.is_Pow and f.exp.is_Integer and f.exp < 0):
        return all(isfinite(degree(f.args[0], z)) for z in (z1, z2))
    return False


def _is_sum(f: Expr) -> bool:
    """Whether f is a function of z1 plus a function of z2."""
    if not _has_both(f):
        return True
    varying = [part for part in f.args if part.has(z1, z2)]
    return bool(f.is_Add or (f.is_Mul and len(varying) == 1)) and all(map(_is_sum, varying))


def _has_both(f: Expr) -> bool:
    return bool(f.has(z1) and f.has(z2))
