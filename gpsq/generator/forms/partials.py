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
    pgf: Expr,
    orders: Mapping[Symbol, int],
    point: Mapping[Symbol, Expr],
    ones: Mapping[str, int],
    stated: Mapping[Symbol, Symbol],
) -> Expr:
    """``ones`` holds the known values of functions where each argument is 1.

    ``stated`` gives the user's name for each variable that stands for one class.
    """
    calls = calls_in([pgf])

    def held(f: Expr) -> Expr:
        if isinstance(f, AppliedUndef):
            return _Partial(calls.index(f), *[0] * len(f.args), *map(held, f.args))
        return f.func(*map(held, f.args)) if f.has(AppliedUndef) else f

    def released(number: Expr, *rest: Expr) -> Expr:
        call, size = calls[int(number)], len(rest) // 2
        names = _argument_names(call, stated, pgf.free_symbols - {*point})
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


def _argument_names(
    call: Expr, stated: Mapping[Symbol, Symbol], parameters: set[Symbol]
) -> list[Symbol]:
    """A variable for each argument: its class's if it is one, or else that of its place."""
    names = {k: stated[x] for k, x in enumerate(call.args) if x in stated.keys() - call.args[:k]}
    for k in range(len(call.args)):
        spare = (Symbol(f"z{number}") for number in count(k + 1))
        taken = parameters | {*names.values()}
        names.setdefault(k, next(z for z in spare if z not in taken))
    return [names[k] for k in range(len(call.args))]
