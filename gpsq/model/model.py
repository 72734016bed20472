"""The arrival process and service assumptions that a user states."""

import copy
import math
import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta
from fractions import Fraction
from functools import cached_property
from numbers import Rational, Real
from typing import Any

import numpy as np
import sympy

from ..runtime.buffers import buffer_flaw, buffer_names
from ..runtime.errors import InputError, one_of, suggestion, whole_number, yes_or_no
from ..runtime.names import name_of, service_rates, with_rates
from ..runtime.schedule import MAX_CLASSES
from . import formula, normalising, singular, sources, spelling, trees, unspecified
from .expression import Node, Operation, names_in
from .normalising import TOTAL_TOLERANCE
from .own_symbols import own_symbols
from .printing import Latex, Spellings, named_in
from .service import FORMS, StatedService, service_of
from .sources import Modulated, StatedSource

# Far above any real model; it keeps a pasted mistake from a long derivation.
MAX_PARAMETERS = 200


class Model:
    """The arrivals of two or more ``classes`` at one server.

    ``pgf`` is text or a sympy expression in ``z1``, ``z2`` and any parameters. In discrete time
    it is the pgf A of the arrivals in a slot. In continuous time it is the sum of
    ``rate*(z1**i * z2**j - 1)`` over the batches. A function such as the B of
    ``"a*(B(z1) - 1) + b*(z2 - 1)"`` is left unspecified, for closed forms alone.
    It may also be a list of independent sources that add up, each a pgf or a Modulated.
    ``z3``, ``mu3`` and so on belong to classes only as far as ``classes`` says.

    ``fixed`` gives values to parameters, ``mu1`` and ``mu2`` included. ``service`` takes the
    place of mu, with a law of service times for each class: a pgf in ``z`` in discrete time, and a
    Laplace transform in ``s`` in continuous time. See docs/service.md.

    With ``buffers``, the parameters ``buffer1``, ``buffer2`` and so on are the most customers that
    each class holds, with the one in service. They are inf by default, and any load is allowed.

    ``time`` is ``"discrete"`` or ``"continuous"``. ``name`` labels the model in messages and
    generated code.

    >>> Model("exp(a*(z1 - 1) + b*(z2 - 1))", fixed={"mu1": 1}).parameters
    ('a', 'b', 'mu2')
    """

    def __init__(
        self,
        pgf: str | sympy.Expr | Modulated | Sequence[str | sympy.Expr | Modulated],
        *,
        time: str = "discrete",
        fixed: Mapping[str, float] | None = None,
        service: Sequence[str | sympy.Expr] | None = None,
        name: str = "model",
        classes: int = 2,
        buffers: bool = False,
    ) -> None:
        one_of("time", time, ("discrete", "continuous"))
        if not isinstance(name, str):
            raise InputError(f"a model's name is text, not {name!r}")
        if not isinstance(fixed, Mapping | None):
            raise InputError("fixed must map parameter names to numbers")
        self.name = name
        self.time = time
        self.quantity = "work" if service is not None and self.discrete else "queue"
        self.classes = whole_number("classes", classes, 2, MAX_CLASSES)
        self.buffers = yes_or_no("buffers", buffers)
        self._buffers = buffer_names(self.classes) if buffers else ()
        self.fixed = {name_of(key): self._fixed(key, v) for key, v in (fixed or {}).items()}
        if len(self.fixed) < len(fixed or {}):
            raise InputError("fixed gives a parameter twice, in two spellings")
        self.variables = tuple(sympy.Symbol(f"z{j + 1}") for j in range(self.classes))
        self._rates = service_rates(self.classes)
        self.fixed = with_rates(self.fixed, self._rates)
        given = sources.as_sources(pgf, self.discrete)
        if self.classes == 2:
            sources.require_few_phases(given, "the sources")
        texts = [x for source in given for row in (source.pgfs, *source.transitions) for x in row]
        texts += service if isinstance(service, list | tuple) else ()
        self._own_symbols = own_symbols(texts)
        self._names: set[str] = set()
        self._has_variables = False
        self.service = None if service is None else self._service_laws(service)
        # Whether packets and their sizes are kept apart. Else, in slots, the sources bring work.
        self.has_laws = service is not None and (self.buffers or not self.discrete)
        inner = {x.variable: x.formula for x in self.service or () if not self.has_laws}
        is_listed = isinstance(pgf, list | tuple | Modulated)
        self._given = [(x, number if is_listed else None) for number, x in enumerate(given, 1)]
        self.sources = tuple(self._chain(source, inner, number) for source, number in self._given)
        sources.require_few_phases_a_class(self.sources, self.variables)
        formulas = [f for chain in self.sources for f in chain.pgfs]
        self._functions = unspecified.names_of(formulas)
        self.unspecified = bool(self._functions)
        self.pgf: sympy.Expr = unspecified.with_own_functions(self._whole_pgf(), texts)
        unspecified.require_sound(formulas, self.variables, self._names | {*self._rates})
        # The functions that are known to be 1 where each argument is.
        self._ones = unspecified.pgfs_among(self.pgf, self.variables, int(self.discrete))
        # Whether the formula is 0/0 at a corner in a way that algebra could not remove.
        self.singular = not (self.unspecified or singular.is_defined(self.pgf, self.variables))
        self.mu = tuple(self.fixed.get(mu, sympy.Symbol(mu)) for mu in self._rates)
        free = {s.name for chain in self.sources for f in chain.formulas for s in f.free_symbols}
        if self.service and not self.discrete:
            self._rates = ()  # mu1 is then a name like any other
            self.mu = tuple(1 / law.moment(1) for law in self.service)
        free = free.union(*(law.parameters for law in self.service or () if self.has_laws))
        own = sorted(free - {*map(str, self.variables), *self._rates})
        self.parameters = (*own, *(x for x in self._rates + self._buffers if x not in self.fixed))
        if len(own) > MAX_PARAMETERS:
            raise InputError(f"the pgf has more than the limit of {MAX_PARAMETERS} parameters")
        self._check_fixed()

    @classmethod
    def from_counts(
        cls,
        first: Any,
        second: Any = None,
        /,
        *,
        slot: float | timedelta | np.timedelta64 | None = None,
        fixed: Mapping[str, float] | None = None,
        name: str = "model",
    ) -> "Model":
        """The Model with a trace's empirical pgf. It takes slots as independent: see
        check_trace.

        ``first`` and ``second`` are the two classes' counts in each slot, or ``first`` is a table
        with two columns. With a ``slot`` length, they are each arrival's time and its class, 1 or
        2. Times may be dates, and ``slot`` is then a timedelta or in seconds. ``fixed`` and
        ``name`` are as in Model.

        >>> Model.from_counts([0, 1, 0, 0], [0, 2, 1, 0]).pgf
        z1*z2**2/4 + z2/4 + 1/2
        """
        from .counts import empirical_pgf, trace_counts

        return cls(empirical_pgf(trace_counts(first, second, slot)), fixed=fixed, name=name)

    @property
    def kind(self) -> str:
        """The name of what serves this model: ``"gps"``, ``"sources"`` or ``"classes"``."""
        return "gps" if self.has_series else "classes" if self.classes > 2 else "sources"

    @property
    def has_series(self) -> bool:
        """Whether its means have a series in beta."""
        return not (self.classes > 2 or self.modulated or self.buffers or self.has_laws)

    @property
    def _has_packets(self) -> bool:
        """Whether its sources bring work, so that delays need the model in ``_packets``."""
        return bool(self.service) and not self.has_laws

    @cached_property
    def _packets(self) -> "Model":
        """For a model of work: the same with the packets and their sizes kept apart."""
        other = copy.copy(self)
        other.has_laws = True
        other.sources = tuple(self._chain(source, {}, number) for source, number in self._given)
        other.pgf = other._whole_pgf()
        other.singular = not singular.is_defined(other.pgf, self.variables)
        formulas = [f for chain in other.sources for f in chain.formulas]
        free = sympy.Tuple(*formulas).free_symbols
        # A parameter may have dropped out of the work, as that of a class without arrivals does.
        other.service = tuple(
            law if law.parameters <= {*self.parameters} else law._replace(formula=law.variable)
            for law in self.service or ()
        )
        if any(x.name not in self.parameters for x in free - {*self.variables}):
            raise InputError("a parameter of the arrivals drops out of the work: give it in fixed")
        return other

    @property
    def modulated(self) -> bool:
        """Whether a source has phases."""
        return any(chain.modulated for chain in self.sources)

    @property
    def discrete(self) -> bool:
        """Whether time runs in slots."""
        return self.time == "discrete"

    def __repr__(self) -> str:
        fixed = ", ".join(f"{key!r}: {value}" for key, value in self.fixed.items())
        stated = list(self.sources) if self.modulated else str(formula.shown(self.pgf))
        more = f", classes={self.classes}" * (self.classes > 2) + ", buffers=True" * self.buffers
        if self.has_laws:
            more += f", service={tuple(str(formula.shown(x.formula)) for x in self.service or ())}"
        return f"{type(self).__name__}({stated!r}, time={self.time!r}, fixed={{{fixed}}}{more})"

    def _repr_latex_(self) -> str:
        pgf = formula.shown(self.pgf)
        typeset = Spellings([*self.variables, *named_in([pgf])], self.classes)
        letter = typeset.pgf_letter(pgf, self.variables, self.discrete)
        show = Latex([*self.variables, pgf], typeset).doprint
        return f"$\\displaystyle {letter}({', '.join(map(show, self.variables))}) = {show(pgf)}$"

    def _chain(
        self, source: Modulated, inner: dict[sympy.Symbol, sympy.Expr], number: int | None
    ) -> StatedSource:
        """``inner`` holds any service-time pgfs. A source that has a ``number`` is named by it."""
        pgfs, where = [], ""
        try:
            sources.require_classes(source, self.classes)
            for phase, given in enumerate(source.pgfs, 1):
                where = f", phase {phase}" * (len(source.pgfs) > 1)
                pgfs.append(self._phase(given, inner, bool(number)))
            where = ""
            rows = tuple(self._row(row, i, inner) for i, row in enumerate(source.transitions))
            chain = StatedSource(tuple(pgfs), rows)
            if not self.discrete:
                chain = sources.without_marked_stays(chain, self.variables)
            sources.require_chain(chain, self.discrete, self.variables)
        except InputError as error:
            if number is None:
                raise
            raise InputError(f"source {number}{where}: {error}") from None
        return chain

    def _phase(
        self, given: object, inner: dict[sympy.Symbol, sympy.Expr], may_be_idle: bool
    ) -> sympy.Expr:
        if may_be_idle and isinstance(given, Real):
            given = _exact("a pgf", given)
        pgf = self._read(given, tuple(map(str, self.variables)), may_be_idle)
        pgf = formula.substitute(pgf, inner) if inner else pgf
        pgf = formula.substitute(pgf, {sympy.Symbol(k): v for k, v in self.fixed.items()})
        pgf = formula.printable(singular.compilable(pgf, self.variables))
        total = self._total(pgf, self.variables)
        if total is not None and abs(complex(total) - self.discrete) > TOTAL_TOLERANCE:
            rule = "A(1, 1) must be 1" if self.discrete else "Λ(1, 1) must be 0 in continuous time"
            hint = ' (rates need time="continuous")' if total == 0 else ""
            raise InputError(f"the pgf is not normalised: {rule}, but is {total.n(15)}{hint}")
        return pgf

    def _total(self, pgf: sympy.Expr, variables: Sequence[sympy.Symbol]) -> sympy.Expr | None:
        if unspecified.calls_in([pgf]):
            return unspecified.total_of(pgf, variables, int(self.discrete))
        return singular.total_of(pgf, variables)

    def _row(
        self, given: Sequence[object], phase: int, inner: dict[sympy.Symbol, sympy.Expr]
    ) -> tuple[sympy.Expr, ...]:
        """The transitions from a phase, normalised if only their rounding is amiss."""
        row = tuple(self._transition(x, inner) for x in given)
        moves = [sources.at_one(x, self.variables) for x in row]
        if not all(x.is_Rational for x in moves):
            return row
        total, scale = sum(moves), 1 if self.discrete else abs(moves[phase])
        tree = Operation("+", tuple(Fraction(x.p, x.q) for x in moves))
        missed = abs(total - int(self.discrete)) > TOTAL_TOLERANCE * scale
        if not (missed and normalising.misses_by_rounding(tree, self.discrete, ())):
            return row
        if self.discrete:
            return tuple(x / total for x in row)
        return (*row[:phase], row[phase] - total, *row[phase + 1 :])

    def _transition(self, given: object, inner: dict[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
        if not isinstance(given, str | sympy.Expr):
            return _exact("a transition", given)
        tree = self._tree(given)
        names, variables = names_in(tree), {*map(str, self.variables)}
        self._has_variables |= not names.isdisjoint(variables)
        self._names |= (names := names - variables)
        found = formula.from_tree(formula.prepared(tree, self._values(names)))
        unspecified.require_none(found, "a transition")
        if found.has(*self.variables):
            found = formula.substitute(found, inner) if inner else found
            found = formula.substitute(found, {sympy.Symbol(k): v for k, v in self.fixed.items()})
        return formula.printable(singular.compilable(found, self.variables))

    def _tree(self, given: object) -> Node:
        if self.classes == 2:
            return trees.tree_of(given)
        if isinstance(given, str):
            given = spelling.with_classes(given)
        spellings = {f"z_{j}": f"z{j}" for j in range(3, self.classes + 1)}
        spellings |= {f"μ{j}": f"mu{j}" for j in range(3, self.classes + 1)}
        tree = trees.tree_of(given, self.classes)
        return trees.with_variables(tree, spellings, {*map(str, self.variables)})

    def _values(self, names: set[str]) -> dict[str, Fraction]:
        return {
            name: Fraction(v.p, v.q)
            for name, v in self.fixed.items()
            if name in names and v.is_finite
        }

    def _whole_pgf(self) -> sympy.Expr:
        """All sources together. A modulated one shows as a function of what it brings."""
        parts = [
            sympy.Function("Modulated")(*chain.brought(self.variables))
            if chain.modulated
            else chain.pgfs[0]
            for chain in self.sources
        ]
        whole = sympy.Mul(*parts) if self.discrete else sympy.Add(*parts)
        if not self._has_variables:
            raise InputError("the pgf must be a function of z1 and z2")
        return whole

    def _read(
        self, given: object, variables: tuple[str, ...], may_be_constant: bool = False
    ) -> sympy.Expr:
        """One formula with the fixed values in it, normalised if only their rounding is amiss."""
        tree = self._tree(given)
        names = names_in(tree)
        if "z" in variables and not names.isdisjoint(self._rates):
            raise InputError(f"a service-time pgf is a function of z, without mu: not {given}")
        self._names |= (names := names - {*variables, *map(str, self.variables)})
        if len(names - self.fixed.keys()) > MAX_PARAMETERS + self.classes:
            raise InputError(f"the pgf has more than the limit of {MAX_PARAMETERS} parameters")
        tree = formula.prepared(tree, values := self._values(names))
        pgf = formula.from_tree(tree)
        # Fixed rates of 0 may leave no variable, and that is valid.
        present = names_in(tree) if values else {s.name for s in pgf.free_symbols}
        if "z" not in variables:
            self._has_variables |= not present.isdisjoint(variables)
            if not (self._has_variables or may_be_constant):
                raise InputError("the pgf must be a function of z1 and z2")
        if not normalising.misses_by_rounding(tree, self.discrete, variables):
            return pgf
        symbols = sympy.symbols(variables)
        pgf = singular.compilable(pgf, symbols)
        total = pgf.xreplace(dict.fromkeys(symbols, sympy.S.One))
        if total.has(sympy.nan, sympy.zoo) and (total := singular.total_of(pgf, symbols)) is None:
            return pgf
        return pgf / total if self.discrete else pgf - total

    def _service_laws(self, service: Sequence[str | sympy.Expr]) -> tuple[StatedService, ...]:
        if not isinstance(service, list | tuple) or len(service) != self.classes:
            form = "a pgf in z" if self.discrete else "a Laplace transform in s"
            whole = "a pair" if self.classes == 2 else "a list"
            raise InputError(
                f"service must be {whole} with {form} for each class, and classes is {self.classes}"
            )
        if self.discrete:
            return tuple(StatedService(f, (), z) for z, f in self._service_pgfs(service).items())
        laws = tuple(self._transform(given, j) for j, given in enumerate(service, 1))
        if self.fixed.keys() & {*self._rates} - self._names:
            raise InputError("give either service or mu1 and mu2, not both")
        return laws

    def _transform(self, given: object, number: int) -> StatedService:
        try:
            names = names_in(tree := self._tree(given))
            if "s" not in names or not names.isdisjoint(map(str, self.variables)):
                raise InputError(f"in continuous time it is a function of s, not {given}: {FORMS}")
            self._names |= (names := names - {"s"})
            transform = formula.from_tree(formula.prepared(tree, self._values(names)))
            unspecified.require_none(transform, "a Laplace transform")
            return service_of(transform)
        except InputError as error:
            raise InputError(f"the service of class {number}: {error}") from None

    def _service_pgfs(self, service: Sequence[str | sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        """Work arrives in slots, each served in one: A(S1(z1), S2(z2)) with mu = 1."""
        if any(self.fixed.get(mu, 1) != 1 for mu in self._rates):
            raise InputError("give either service-time pgfs or mu1 and mu2, not both")
        self.fixed |= dict.fromkeys(self._rates, sympy.S.One)
        inner = {}
        for z, text in zip(self.variables, service, strict=True):
            pgf = self._read(text, ("z", z.name)).xreplace({sympy.Symbol("z"): z})
            if not pgf.has(z) or pgf.has(*{*self.variables} - {z}):
                raise InputError(f"a service-time pgf is a function of z, without mu: not {text}")
            if self.buffers:
                unspecified.require_none(pgf, "a service-time pgf with buffers")
            inner[z] = singular.compilable(pgf, (z,))
            total = self._total(inner[z], (z,))
            if total is not None and abs(complex(total) - 1) > TOTAL_TOLERANCE:
                raise InputError(f"the service-time pgf {text} is {total} at z = 1, not 1")
        return inner

    def _fixed(self, key: object, value: object) -> sympy.Expr:
        if name_of(key) not in self._buffers:
            return _exact(f"fixed value {key}", value)
        is_endless = isinstance(value, float) and value == math.inf
        places = sympy.oo if is_endless else _exact(f"fixed value {key}", value)
        if flaw := buffer_flaw(name_of(key), float(places)):
            raise InputError(flaw)
        return places

    def _check_fixed(self) -> None:
        for name in sorted(self._names.intersection(self._buffers)):
            raise InputError(f"{name} is a buffer, and so cannot stand in a formula: rename it")
        known = self._names | {*self._rates, *self._buffers}
        for key in sorted(self.fixed.keys() & set(buffer_names(self.classes)) - known):
            raise InputError(f"fixed names {key!r}, which needs a model with buffers")
        for key in self.fixed.keys() - known:
            raise InputError(f"fixed names {key!r}, which is no parameter{suggestion(key, known)}")
        for name, mu in zip(self._rates, self.mu, strict=False):
            if mu.is_number and (mu <= 0 or (self.discrete and mu > 1)):
                allowed = "in (0, 1] in discrete time" if self.discrete else "positive"
                raise InputError(f"{name} must be {allowed}, not {float(mu):g}")


def _exact(name: str, value: object) -> sympy.Rational:
    if isinstance(value, Rational) and not isinstance(value, bool):
        if abs(Fraction(int(value.numerator), int(value.denominator))) > sys.float_info.max:
            raise InputError(f"{name} is past the limit of floating point")
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return sympy.Rational(*Fraction(repr(float(value))).as_integer_ratio())
