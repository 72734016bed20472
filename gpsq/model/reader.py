"""Read and check the formulas of one model: its sources, and its service times."""

import math
import sys
from collections.abc import Sequence
from fractions import Fraction
from numbers import Rational, Real

import sympy

from ..runtime.errors import InputError
from ..runtime.names import service_rates
from . import formula, normalising, singular, sources, spelling, trees, unspecified
from .expression import Node, Operation, names_in
from .normalising import TOTAL_TOLERANCE
from .service import FORMS, StatedService, service_of
from .sources import Modulated, StatedSource

# Far above any real model; it keeps a pasted mistake from a long derivation.
MAX_PARAMETERS = 200


class ModelReader:
    """``names`` and ``has_variables`` tell what the formulas read so far hold.

    ``fixed`` is the model's own dict: service-time pgfs add their rates of 1 to it.
    """

    def __init__(
        self,
        variables: tuple[sympy.Symbol, ...],
        discrete: bool,
        fixed: dict[str, sympy.Expr],
        buffers: bool,
    ) -> None:
        self.variables, self.classes = variables, len(variables)
        self.discrete, self.fixed, self.buffers = discrete, fixed, buffers
        self._rates = service_rates(self.classes)
        self.names: set[str] = set()
        self.has_variables = False

    def chain(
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
            given = exact_number("a pgf", given)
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
            return exact_number("a transition", given)
        tree = self._tree(given)
        names, variables = names_in(tree), {*map(str, self.variables)}
        self.has_variables |= not names.isdisjoint(variables)
        self.names |= (names := names - variables)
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

    def _read(
        self, given: object, variables: tuple[str, ...], may_be_constant: bool = False
    ) -> sympy.Expr:
        """One formula with the fixed values in it, normalised if only their rounding is amiss."""
        tree = self._tree(given)
        names = names_in(tree)
        if "z" in variables and not names.isdisjoint(self._rates):
            raise InputError(f"a service-time pgf is a function of z, without mu: not {given}")
        self.names |= (names := names - {*variables, *map(str, self.variables)})
        if len(names - self.fixed.keys()) > MAX_PARAMETERS + self.classes:
            raise InputError(f"the pgf has more than the limit of {MAX_PARAMETERS} parameters")
        tree = formula.prepared(tree, values := self._values(names))
        pgf = formula.from_tree(tree)
        # Fixed rates of 0 may leave no variable, and that is valid.
        present = names_in(tree) if values else {s.name for s in pgf.free_symbols}
        if "z" not in variables:
            self.has_variables |= not present.isdisjoint(variables)
            if not (self.has_variables or may_be_constant):
                raise InputError("the pgf must be a function of z1 and z2")
        if not normalising.misses_by_rounding(tree, self.discrete, variables):
            return pgf
        symbols = sympy.symbols(variables)
        pgf = singular.compilable(pgf, symbols)
        total = pgf.xreplace(dict.fromkeys(symbols, sympy.S.One))
        if total.has(sympy.nan, sympy.zoo) and (total := singular.total_of(pgf, symbols)) is None:
            return pgf
        return pgf / total if self.discrete else pgf - total

    def service_laws(self, service: Sequence[str | sympy.Expr]) -> tuple[StatedService, ...]:
        if not isinstance(service, list | tuple) or len(service) != self.classes:
            form = "a pgf in z" if self.discrete else "a Laplace transform in s"
            whole = "a pair" if self.classes == 2 else "a list"
            raise InputError(
                f"service must be {whole} with {form} for each class, and classes is {self.classes}"
            )
        if self.discrete:
            return tuple(StatedService(f, (), z) for z, f in self._service_pgfs(service).items())
        laws = tuple(self._transform(given, j) for j, given in enumerate(service, 1))
        if self.fixed.keys() & {*self._rates} - self.names:
            raise InputError("give either service or mu1 and mu2, not both")
        return laws

    def _transform(self, given: object, number: int) -> StatedService:
        try:
            names = names_in(tree := self._tree(given))
            if "s" not in names or not names.isdisjoint(map(str, self.variables)):
                raise InputError(f"in continuous time it is a function of s, not {given}: {FORMS}")
            self.names |= (names := names - {"s"})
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


def exact_number(name: str, value: object) -> sympy.Rational:
    if isinstance(value, Rational) and not isinstance(value, bool):
        if abs(Fraction(int(value.numerator), int(value.denominator))) > sys.float_info.max:
            raise InputError(f"{name} is past the limit of floating point")
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return sympy.Rational(*Fraction(repr(float(value))).as_integer_ratio())
