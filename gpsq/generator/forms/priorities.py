"""Closed forms of the work of classes on top, and so of means under strict priorities."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from ...model.formula import z1, z2
from ...model.model import Model
from ...model.service import StatedService
from ...runtime.errors import InputError, whole_number
from .. import work
from ..algebra.rows import ONE
from ..algebra.steps import Step
from .closed_form import ClosedForm, refuse_overload
from .notation import Notation, fresh_names


class Priorities:
    """Classes count from 1. A set of them is a sorted tuple."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._steps, self._typeset = fresh_names(model)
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

    def above(self, queue: int, order: list[int]) -> tuple[int, ...]:
        if queue not in order:
            raise InputError(
                f"class {queue} has a closed form only if it shares with no other class: "
                "list it in high, after the classes above it"
            )
        return tuple(sorted(order[: order.index(queue)]))

    def means(self, queues: Sequence[int], order: list[int]) -> ClosedForm:
        results = [Step(self._result("u", j), self._mean(j, self.above(j, order))) for j in queues]
        return self._form([x.value for x in results], results)

    def delays(self, queues: Sequence[int], order: list[int]) -> ClosedForm:
        if self.model._has_packets:
            return Priorities(self.model._packets).delays(queues, order)
        results = [Step(self._result("d", j), self._delay(j, self.above(j, order))) for j in queues]
        return self._form([x.value for x in results], results)

    def _mean(self, j: int, above: tuple[int, ...]) -> Expr:
        """Without memory in the service, a class holds what it adds to the work above it."""
        if self.model.has_laws:
            rate = self._derivative(j)
            return rate if rate == 0 else rate * self._delay(j, above)
        own = self._work(tuple(sorted((*above, j)))) - (self._work(above) if above else 0)
        return sympy.Mul(self.model.mu[j - 1], own)

    def _delay(self, j: int, above: tuple[int, ...]) -> Expr:
        """The work that a customer must see served, stretched by later arrivals above it."""
        if (rate := self._derivative(j)) == 0:
            raise InputError(f"class {j} has no arrivals, and so no delay")
        classes = tuple(sorted((*above, j)))
        # Of its own batch, all the classes above go first, and half of its own class.
        mates = (
            self._derivative(*sorted((i, j))) * self._size(i) / (1 + (i == j)) for i in classes
        )
        ahead = self._work(classes) + sympy.Add(*mates) / rate + self._size(j)
        spare = 1 - self._joint_load(above)
        if not self.model.discrete:
            return ahead / spare
        # It arrives after a slot's service, and nothing can overtake it in its last slot.
        return 1 + (ahead - self._joint_load(classes) - 1) / spare

    def _size(self, j: int, power: int = 1) -> Expr:
        """The mean of the service time, or of its square."""
        model = self.model
        if not (model.has_laws and model.service):
            return work.service_moment(power, model.discrete).subs(work.mu, model.mu[j - 1])
        name, law = "size" if power == 1 else "square", model.service[j - 1]
        if (name, (j,)) not in self._known:
            if law.formula.atoms(AppliedUndef):
                raise InputError(f"delays need a specified service time of class {j}")
            if model.discrete and _may_take_no_slot(law):
                raise InputError(f"delays need a service time of class {j} with no mass at 0 slots")
            value = self._name(name, "B", (j,), law.moment(power))
            if value.is_Symbol and value.name not in model.parameters:
                self._typeset[value] = rf"\mathrm{{E}}[B_{{{j}}}{f'^{power}' * (power > 1)}]"
        return self._known[name, (j,)]

    def _result(self, letter: str, j: int) -> Expr:
        if (letter, (j,)) not in self._known:
            self._known[letter, (j,)] = symbol = self._steps.symbol(f"{letter}{j}")
            self._typeset[symbol] = rf"\mathrm{{E}}[{letter}_{{{j}}}]"
        return self._known[letter, (j,)]

    def _form(self, values: list[Expr], results: Sequence[Step] = ()) -> ClosedForm:
        own = self.model._own_symbols
        steps = [Step(s, x.xreplace(own)) for s, x in (*self._steps.needed_for(values), *results)]
        loads = (load.xreplace(own) for load in self._loads)
        return ClosedForm(steps, None, self._typeset)._valid_for(self.model, loads)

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
        discrete, load = self.model.discrete, self._joint_load(classes)
        refuse_overload(load)
        self._loads += [load, *(self._joint_load((j,)) for j in classes if classes[1:])]
        # Each customer's own service time, and each pair that arrives together.
        terms = [self._derivative(j) * self._size(j, 2) for j in classes]
        for i, j in combinations_with_replacement(classes, 2):
            terms.append((1 + (i != j)) * self._derivative(i, j) * self._size(i) * self._size(j))
        square = self._name("s", "s", classes, sympy.Add(*terms))
        value = work.queue_work(discrete).xreplace({work.load: load, work.square: square})
        return self._name("W", "W", classes, value)

    def _joint_load(self, classes: tuple[int, ...]) -> Expr:
        if ("rho", classes) not in self._known:
            parts = [self._joint_load((j,)) for j in classes if classes[1:]]
            parts = parts or [self._derivative(j) * self._size(j) for j in classes]
            self._name("rho", r"\rho", classes, sympy.Add(*parts))
        return self._known["rho", classes]

    def _derivative(self, *classes: int) -> Expr:
        """Of the pgf where each z is 1, by the variables of one or two classes."""
        if ("lam", classes) not in self._known:
            pgf, powers = self.model.pgf, (classes.count(1), classes.count(2))
            kept = [z1, z2]
            if self.model.classes > 2:
                kept = [self.model.variables[j - 1] for j in sorted(set(classes))]
                pgf = marginal(pgf, tuple(z for z in self.model.variables if z not in kept))
                pgf = pgf.xreplace(dict(zip(kept, (z1, z2), strict=False)))
                powers = (1, 1) if kept[1:] else (len(classes), 0)
            notation = Notation(self.model, pgf, "Y0")
            notation.stated = dict(zip((z1, z2), kept, strict=False))
            value = notation.taylor((ONE, ONE), *powers, 2) * max(powers)
            form = notation.closed_form(notation.landmark("value", "", value), None, merge=True)
            self._name("lam", r"\lambda", classes, form.expression())
        return self._known["lam", classes]


def _may_take_no_slot(law: StatedService) -> bool:
    mass = law.formula.subs(law.variable, 0)
    # z**n has none, whatever the parameter n.
    mass = mass.replace(lambda x: x.is_Pow and x.base == 0, lambda _: sympy.S.Zero)
    if mass.has(sympy.nan, sympy.zoo):
        mass = sympy.limit(law.formula, law.variable, 0)
    return bool(sympy.cancel(mass) != 0)


def marginal(pgf: Expr, dropped: tuple[Symbol, ...]) -> Expr:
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
