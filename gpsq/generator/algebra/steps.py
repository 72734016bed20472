"""A straight-line program: an ordered list of named sympy assignments."""

from collections.abc import Iterable
from typing import NamedTuple

import sympy

from ...runtime.errors import InputError

MAX_TERMS = 400_000
MAX_INLINE_BITS = 128


class Step(NamedTuple):
    symbol: sympy.Symbol
    value: sympy.Expr


class Steps:
    """Collects assignments. Equal expressions share one name, and names never clash."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self.steps: list[Step] = []
        self._taken = set(reserved)
        self._copies: dict[str, int] = {}
        self._named: dict[sympy.Expr, sympy.Symbol] = {}
        self._terms = 0

    def symbol(self, name: str) -> sympy.Symbol:
        fresh = name
        while fresh in self._taken:
            self._copies[name] = self._copies.get(name, 0) + 1
            fresh = f"{name}_{self._copies[name]}"
        self._taken.add(fresh)
        return sympy.Symbol(fresh)

    def let(self, name: str, value: sympy.Expr | int) -> sympy.Expr:
        """Name ``value`` unless it is already as short as a name."""
        value = sympy.S(value) if isinstance(value, int) else value
        if _is_short(value):
            return value
        if value not in self._named:
            self._named[value] = self.define(name, value)
        return self._named[value]

    def define(self, name: str, value: sympy.Expr) -> sympy.Symbol:
        self._terms += len(value.args) if value.is_Add else 1
        if self._terms > MAX_TERMS:
            raise InputError(
                f"the derivation is past the limit of {MAX_TERMS} terms: "
                "lower the order or simplify the pgf"
            )
        self.steps.append(Step(self.symbol(name), value))
        return self.steps[-1].symbol

    def needed_for(self, values: Iterable[sympy.Expr]) -> list[Step]:
        return needed(self.steps, values)


class Numbers(Steps):
    """Runs the same algebra on sympy's numbers, which need no names."""

    def let(self, name: str, value: sympy.Expr | int) -> sympy.Expr:
        return sympy.S(value)


def needed(steps: list[Step], values: Iterable[sympy.Expr]) -> list[Step]:
    """The steps that ``values`` depend on, in order."""
    live = set().union(*(value.free_symbols for value in values))
    kept = []
    for step in reversed(steps):
        if step.symbol in live:
            live |= step.value.free_symbols
            kept.append(step)
    return kept[::-1]


def _is_short(value: sympy.Expr) -> bool:
    if value.is_Rational:
        # A long fraction gets a name, so that exact arithmetic on it cannot swell.
        return bool(value.p.bit_length() + value.q.bit_length() <= MAX_INLINE_BITS)
    negated = value.is_Mul and len(value.args) == 2 and value.args[0] is sympy.S.NegativeOne
    return bool(value.is_Symbol or (negated and value.args[1].is_Symbol))
