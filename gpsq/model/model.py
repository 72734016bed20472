"""The arrival process and service assumptions that a user states."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from ..runtime.errors import InputError, one_of, suggestion, whole_number
from ..runtime.names import name_of, service_rates, with_rates
from ..runtime.schedule import MAX_CLASSES
from . import formula, normalising, singular, sources, spelling, trees
from .expression import Node, Operation, names_in, plain_name
from .formula import z1, z2
from .own_symbols import own_symbols
from .sources import Chain, Modulated

# Far above any real model; it keeps a pasted mistake from a long derivation.
MAX_PARAMETERS = 200
_UNSPECIFIED = re.compile(r"\\?(A|Λ|Lambda)\s*\(\s*z_?1\s*,\s*z_?2\s*\)\s*")
# Lets through probabilities whose decimals add up to 1 but for rounding.
NORMALISED = 1e-12


class Model:
    """The arrivals of two or more ``classes`` at one server.

    ``pgf`` is text or a sympy expression in ``z1``, ``z2`` and any parameters. In discrete time
    it is the pgf A of the arrivals in a slot. In continuous time it is the sum of
    ``rate*(z1**i * z2**j - 1)`` over the batches. ``"A(z1, z2)"`` leaves it unspecified.
    It may also be a list of independent sources that add up, each a pgf or a Modulated.
    ``z3``, ``mu3`` and so on belong to classes only as far as ``classes`` says.

    ``fixed`` gives values to parameters, ``mu1`` and ``mu2`` included. ``service`` is a pair of
    service-time pgfs in ``z``; such a model describes unfinished work, not queue lengths.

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
    ) -> None:
        one_of("time", time, ("discrete", "continuous"))
        if not isinstance(name, str):
            raise InputError(f"a model's name is text, not {name!r}")
        if not isinstance(fixed, Mapping | None):
            raise InputError("fixed must map parameter names to numbers")
        self.name = name
        self.time = time
        self.quantity = "queue" if service is None else "work"
        self.fixed = {
            name_of(key): _exact(f"fixed value {key}", v) for key, v in (fixed or {}).items()
        }
        if len(self.fixed) < len(fixed or {}):
            raise InputError("fixed gives a parameter twice, in two spellings")
        self.classes = whole_number("classes", classes, 2, MAX_CLASSES)
        self.variables = tuple(sympy.Symbol(f"z{j + 1}") for j in range(self.classes))
        self._rates = service_rates(self.classes)
        self.fixed = with_rates(self.fixed, self._rates)
        if isinstance(pgf, str) and (match := _UNSPECIFIED.fullmatch(spelling.plain(pgf))):
            pgf = sympy.Function(match[1])(z1, z2)
        given = sources.as_sources(pgf, self.discrete)
        if self.classes == 2:
            sources.require_few_phases(given, "the sources")
        texts = [x for source in given for row in (source.pgfs, *source.transitions) for x in row]
        texts += service if isinstance(service, list | tuple) else ()
        self._own_symbols = own_symbols(texts)
        self._names: set[str] = set()
        self._has_variables = False
        arguments = pgf.args if isinstance(pgf, AppliedUndef) else ()
        self.unspecified = [plain_name(name_of(x)) for x in arguments] == ["z1", "z2"]
        if self.unspecified and self.classes > 2:
            raise InputError("an unspecified pgf is for two classes")
        if self.unspecified:
            given = sources.as_sources(pgf.func(z1, z2), self.discrete)  # type: ignore[union-attr]
        inner = {} if service is None else self._service_pgfs(service)
        is_listed = isinstance(pgf, list | tuple | Modulated)
        self.sources = tuple(
            self._chain(source, inner, number if is_listed else None)
            for number, source in enumerate(given, 1)
        )
        sources.require_few_phases_a_class(self.sources, self.variables)
        self.pgf: sympy.Expr = self._whole_pgf()
        # Whether the formula is 0/0 at a corner in a way that algebra could not remove.
        self.singular = not (self.unspecified or singular.is_defined(self.pgf, self.variables))
        self.mu = tuple(self.fixed.get(mu, sympy.Symbol(mu)) for mu in self._rates)
        free = {s.name for chain in self.sources for f in chain.formulas for s in f.free_symbols}
        own = sorted(free - {*map(str, self.variables), *self._rates})
        self.parameters = (*own, *(mu for mu in self._rates if mu not in self.fixed))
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
        return "classes" if self.classes > 2 else "sources" if self.modulated else "gps"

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
        more = f", classes={self.classes}" * (self.classes > 2)
        return f"{type(self).__name__}({stated!r}, time={self.time!r}, fixed={{{fixed}}}{more})"

    def _repr_latex_(self) -> str:
        letter = "A" if self.discrete else r"\Lambda"
        variables = ", ".join(map(sympy.latex, self.variables))
        return f"$\\displaystyle {letter}({variables}) = {sympy.latex(formula.shown(self.pgf))}$"

    def _chain(
        self, source: Modulated, inner: dict[sympy.Symbol, sympy.Expr], number: int | None
    ) -> Chain:
        """``inner`` holds any service-time pgfs. A source that has a ``number`` is named by it."""
        pgfs, where = [], ""
        try:
            for phase, given in enumerate(source.pgfs, 1):
                where = f", phase {phase}" * (len(source.pgfs) > 1)
                pgfs.append(given if self.unspecified else self._phase(given, inner, bool(number)))
            where = ""
            rows = tuple(self._row(row, i) for i, row in enumerate(source.transitions))
            sources.require_chain(chain := Chain(tuple(pgfs), rows), self.discrete)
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
        total = singular.total_of(pgf, self.variables)
        if total is not None and abs(complex(total) - self.discrete) > NORMALISED:
            rule = "A(1, 1) must be 1" if self.discrete else "Λ(1, 1) must be 0 in continuous time"
            hint = ' (rates need time="continuous")' if total == 0 else ""
            raise InputError(f"the pgf is not normalised: {rule}, but is {total.n(15)}{hint}")
        return pgf

    def _row(self, given: Sequence[object], phase: int) -> tuple[sympy.Expr, ...]:
        """The transitions from a phase, normalised if only their rounding is amiss."""
        row = tuple(map(self._transition, given))
        if not all(x.is_Rational for x in row):
            return row
        total, scale = sum(row), 1 if self.discrete else abs(row[phase])
        tree = Operation("+", tuple(Fraction(x.p, x.q) for x in row))
        missed = abs(total - int(self.discrete)) > NORMALISED * scale
        if not (missed and normalising.misses_by_rounding(tree, self.discrete, ())):
            return row
        if self.discrete:
            return tuple(x / total for x in row)
        return (*row[:phase], row[phase] - total, *row[phase + 1 :])

    def _transition(self, given: object) -> sympy.Expr:
        if not isinstance(given, str | sympy.Expr):
            return _exact("a transition", given)
        tree = self._tree(given)
        if not (names := names_in(tree)).isdisjoint(map(str, self.variables)):
            raise InputError(f"a transition cannot depend on a variable z, as {given} does")
        self._names |= names
        return formula.printable(formula.from_tree(formula.prepared(tree, self._values(names))))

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
        return {name: Fraction(v.p, v.q) for name, v in self.fixed.items() if name in names}

    def _whole_pgf(self) -> sympy.Expr:
        """All sources together. A modulated one shows as a function of its phases' pgfs."""
        parts = [
            sympy.Function("Modulated")(*chain.pgfs) if chain.modulated else chain.pgfs[0]
            for chain in self.sources
        ]
        whole = sympy.Mul(*parts) if self.discrete else sympy.Add(*parts)
        if not (self._has_variables or self.unspecified):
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

    def _service_pgfs(self, service: Sequence[str | sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr]:
        """Work arrives in slots, each served in one: A(S1(z1), S2(z2)) with mu = 1."""
        if not self.discrete or self.unspecified:
            raise InputError("service-time pgfs need discrete time and a specified arrival pgf")
        if not isinstance(service, list | tuple) or len(service) != self.classes:
            count = "a pair of" if self.classes == 2 else self.classes
            raise InputError(f"service must be {count} pgfs in z, one for each class")
        if any(self.fixed.get(mu, 1) != 1 for mu in self._rates):
            raise InputError("give either service-time pgfs or mu1 and mu2, not both")
        self.fixed |= dict.fromkeys(self._rates, sympy.S.One)
        inner = {}
        for z, text in zip(self.variables, service, strict=True):
            pgf = self._read(text, ("z", z.name)).xreplace({sympy.Symbol("z"): z})
            if not pgf.has(z) or pgf.has(*{*self.variables} - {z}):
                raise InputError(f"a service-time pgf is a function of z, without mu: not {text}")
            inner[z] = singular.compilable(pgf, (z,))
            total = singular.total_of(inner[z], (z,))
            if total is not None and abs(complex(total) - 1) > NORMALISED:
                raise InputError(f"the service-time pgf {text} is {total} at z = 1, not 1")
        return inner

    def _check_fixed(self) -> None:
        known = self._names | set(self._rates)
        for key in self.fixed.keys() - known:
            raise InputError(f"fixed names {key!r}, which is no parameter{suggestion(key, known)}")
        for name, mu in zip(self._rates, self.mu, strict=True):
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
