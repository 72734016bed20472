"""Derivatives of a pgf at a point, in those of the functions that it leaves unspecified."""

from collections.abc import Mapping
from itertools import count

import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from ...model.unspecified import at_ones, calls_in
from ..algebra.derivatives import derivative


class _Partial(sympy.Function):
    """Of a call's number, the order in each argument, and the arguments.

    Unlike a Derivative, it takes numbers for its arguments.
    """

    is_number = False

    def fdiff(self, argindex: int = 1) -> Expr:
        args = list(self.args)
        args[argindex - 1 - len(args) // 2] += 1
        return _Partial(*args)


class _At(sympy.Subs):
    """sympy's own Subs takes the derivatives (1, 2) and (2, 1) at (1, 1) to be equal."""

    def _hashable_content(self) -> tuple[sympy.Basic, ...]:
        return tuple(self.args)


def partial_at(
    pgf: Expr, orders: Mapping[Symbol, int], point: Mapping[Symbol, Expr], ones: Mapping[str, int]
) -> Expr:
    """``ones`` holds the known values of functions where each argument is 1."""
    calls = calls_in([pgf])

    def held(f: Expr) -> Expr:
        if isinstance(f, AppliedUndef):
            return _Partial(calls.index(f), *[0] * len(f.args), *map(held, f.args))
        return f.func(*map(held, f.args)) if f.has(AppliedUndef) else f

    def released(number: Expr, *rest: Expr) -> Expr:
        call, size = calls[int(number)], len(rest) // 2
        names = _argument_names(call, {*point}, pgf.free_symbols - {*point})
        slots = list(zip(names, rest[:size], rest[size:], strict=True))
        value = call.func(*(z if order else x for z, order, x in slots))
        if not (moving := [slot for slot in slots if slot[1]]):
            return at_ones(value, ones)
        value = sympy.Derivative(value, *((z, order) for z, order, _ in moving))
        return _At(value, [z for z, _, _ in moving], [x for _, _, x in moving])

    value = held(pgf)
    for z, order in orders.items():
        for _ in range(order):
            value = derivative(value, z)
    return value.xreplace(point).replace(_Partial, released)


def _argument_names(call: Expr, variables: set[Symbol], parameters: set[Symbol]) -> list[Symbol]:
    """A variable for each argument: the argument itself, if it is one."""
    taken = parameters | {*call.args}
    spare = (z for k in count(1) if (z := Symbol(f"z{k}")) not in taken)
    return [
        x if x in variables and x not in call.args[:k] else next(spare)
        for k, x in enumerate(call.args)
    ]
