"""Closed forms of the work of classes on top, and so of the means under strict priorities."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from ...model.formula import z1, z2
from ...model.model import Model
from ...runtime.errors import InputError, whole_number
from ...runtime.names import service_rates
from .. import work
from ..algebra.rows import ONE
from ..algebra.steps import Step, Steps
from .closed_form import ClosedForm
from .notation import Notation


class Priorities:
    """Classes count from 1. A set of them is a sorted tuple."""

    def __init__(self, model: Model) -> None:
        self.model, self._steps = model, Steps([*map(str, model.variables), *model.parameters])
        self._typeset = {
            Symbol(f"lam{j + 1}"): rf"\lambda_{{{j + 1}}}" for j in range(model.classes)
        }
        self._known: dict[tuple[str, tuple[int, ...]], Expr] = {}
        self._loads: list[Expr] = []

    def listed(self, name: str, given: Any, ordered: bool = True) -> list[int]:
        """One class or several, as a user states them."""
        several = isinstance(given, list | tuple | set | frozenset | range) or np.ndim(given) > 0
        if ordered and isinstance(given, set | frozenset):
            raise InputError(f"{name} is an order: give a list, not a set")
        found = [
            whole_number(name, x, 1, self.model.classes) for x in (given if several else [given])
        ]
        if not found or len(set(found)) < len(found):
            raise InputError(f"{name} must name one or more classes, each once, not {given!r}")
        return found

    def order(self, high: Any) -> list[int]:
        """The classes from the top down, as far as ``high`` decides."""
        order = self.listed("high", high)
        rest = [j for j in range(1, self.model.classes + 1) if j not in order]
        return order + rest if len(rest) == 1 else order

    def work(self, classes: Sequence[int]) -> ClosedForm:
        return self._form([self._work(tuple(sorted(classes)))])

    def means(self, queues: Sequence[int], order: list[int]) -> ClosedForm:
        """A class holds what it adds to the work of those above it."""
        results = []
        for j in queues:
            if j not in order:
                raise InputError(
                    f"class {j} has a closed form only if it shares with no other class: "
                    "list it in high, after the classes above it"
                )
            above = tuple(sorted(order[: order.index(j)]))
            own = self._work(tuple(sorted((*above, j)))) - (self._work(above) if above else 0)
            results.append(Step(self._result(j), sympy.Mul(self.model.mu[j - 1], own)))
        return self._form([x.value for x in results], results)

    def _result(self, j: int) -> Expr:
        if ("u", (j,)) not in self._known:
            self._known["u", (j,)] = symbol = self._steps.symbol(f"u{j}")
            self._typeset[symbol] = rf"\mathrm{{E}}[u_{{{j}}}]"
        return self._known["u", (j,)]

    def _form(self, values: list[Expr], results: Sequence[Step] = ()) -> ClosedForm:
        own = self.model._own_symbols
        steps = [Step(s, x.xreplace(own)) for s, x in (*self._steps.needed_for(values), *results)]
        used = set().union(*({s} | x.free_symbols for s, x in steps))
        loads = [x for x in (load.xreplace(own) for load in self._loads) if x.free_symbols <= used]
        return ClosedForm(steps, None, self._typeset, service_rates(self.model.classes), loads)

    def _name(self, name: str, letter: str, classes: tuple[int, ...], value: Expr) -> Expr:
        """A step, unless the value is as short as a name. The work is always one."""
        if name == "W" or not value.is_Atom:
            many = self.model.classes > 9
            value = self._steps.define(name + ("_" * many).join(map(str, classes)), value)
            self._typeset[value] = f"{letter}_{{{(',' * many).join(map(str, classes))}}}"
        self._known[name, classes] = value
        return value

    def _work(self, classes: tuple[int, ...]) -> Expr:
        if ("W", classes) in self._known:
            return self._known["W", classes]
        discrete, mu = self.model.discrete, dict(enumerate(self.model.mu, 1))
        load = sympy.Add(*map(self._load, classes))
        if classes[1:]:
            load = self._name("rho", r"\rho", classes, load)
        self._loads.append(load)
        # Each customer's own service time, and each pair that arrives together.
        own = work.service_moment(2, discrete)
        terms = [self._derivative(j) * own.subs(work.mu, mu[j]) for j in classes]
        for i, j in combinations_with_replacement(classes, 2):
            terms.append((1 + (i != j)) * self._derivative(i, j) / (mu[i] * mu[j]))
        square = self._name("s", "s", classes, sympy.Add(*terms))
        value = work.queue_work(discrete).xreplace({work.load: load, work.square: square})
        if value.has(sympy.zoo, sympy.nan):
            raise InputError("these classes are unstable: their load must be below 1")
        return self._name("W", "W", classes, value)

    def _load(self, j: int) -> Expr:
        if ("rho", (j,)) not in self._known:
            mean = work.service_moment(1, self.model.discrete).subs(work.mu, self.model.mu[j - 1])
            self._name("rho", r"\rho", (j,), self._derivative(j) * mean)
        return self._known["rho", (j,)]

    def _derivative(self, *classes: int) -> Expr:
        """Of the pgf where each z is 1, by the variables of one or two classes."""
        if ("lam", classes) not in self._known:
            pgf, powers = self.model.pgf, (classes.count(1), classes.count(2))
            if self.model.classes > 2:
                kept = [self.model.variables[j - 1] for j in sorted(set(classes))]
                pgf = _marginal(pgf, tuple(z for z in self.model.variables if z not in kept))
                pgf = pgf.xreplace(dict(zip(kept, (z1, z2), strict=False)))
                powers = (1, 1) if kept[1:] else (len(classes), 0)
            notation = Notation(self.model, pgf, "Y0")
            value = notation.taylor((ONE, ONE), *powers, 2) * max(powers)
            form = notation.closed_form(notation.landmark("value", "", value), None, merge=True)
            self._name("lam", r"\lambda", classes, form.expression())
        return self._known["lam", classes]


def _marginal(pgf: Expr, dropped: tuple[Symbol, ...]) -> Expr:
    """The pgf with these variables at 1, where it may be 0/0."""
    if not (plain := pgf.xreplace(dict.fromkeys(dropped, ONE))).has(sympy.nan, sympy.zoo):
        return plain
    for z in dropped:
        others, own = pgf.as_independent(z)
        try:
            limit = sympy.limit(own, z, 1, "-")
        except (NotImplementedError, ValueError):
            limit = sympy.nan
        if limit.has(sympy.nan, sympy.zoo, sympy.oo, sympy.Limit):
            raise InputError(f"the pgf is 0/0 at {z} = 1, and its limit there has no closed form")
        pgf = others + limit if pgf.is_Add else others * limit
    return pgf
