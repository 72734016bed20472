"""The arrival process and service assumptions that a user states."""

import copy
import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from ..runtime.buffers import buffer_flaw, buffer_names
from ..runtime.errors import InputError, one_of, suggestion, whole_number, yes_or_no
from ..runtime.names import name_of, service_rates, with_rates
from ..runtime.schedule import MAX_CLASSES
from . import formula, singular, sources, unspecified
from .own_symbols import own_symbols
from .printing import Latex, Spellings, named_in
from .reader import MAX_PARAMETERS, ModelReader, exact_number
from .sources import Modulated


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
        self._reader = ModelReader(self.variables, self.discrete, self.fixed, self.buffers)
        self.service = None if service is None else self._reader.service_laws(service)
        # Whether packets and their sizes are kept apart. Else, in slots, the sources bring work.
        self.has_laws = service is not None and (self.buffers or not self.discrete)
        inner = {x.variable: x.formula for x in self.service or () if not self.has_laws}
        is_listed = isinstance(pgf, list | tuple | Modulated)
        self._given = [(x, number if is_listed else None) for number, x in enumerate(given, 1)]
        self.sources = tuple(
            self._reader.chain(source, inner, number) for source, number in self._given
        )
        sources.require_few_phases_a_class(self.sources, self.variables)
        formulas = [f for chain in self.sources for f in chain.pgfs]
        self._functions = unspecified.names_of(formulas)
        self.unspecified = bool(self._functions)
        self.pgf: sympy.Expr = unspecified.with_own_functions(self._whole_pgf(), texts)
        unspecified.require_sound(formulas, self.variables, self._reader.names | {*self._rates})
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
        other.sources = tuple(
            self._reader.chain(source, {}, number) for source, number in self._given
        )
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

    def _whole_pgf(self) -> sympy.Expr:
        """All sources together. A modulated one shows as a function of what it brings."""
        parts = [
            sympy.Function("Modulated")(*chain.brought(self.variables))
            if chain.modulated
            else chain.pgfs[0]
            for chain in self.sources
        ]
        whole = sympy.Mul(*parts) if self.discrete else sympy.Add(*parts)
        if not self._reader.has_variables:
            raise InputError("the pgf must be a function of z1 and z2")
        return whole

    def _fixed(self, key: object, value: object) -> sympy.Expr:
        if name_of(key) not in self._buffers:
            return exact_number(f"fixed value {key}", value)
        is_endless = isinstance(value, float) and value == math.inf
        places = sympy.oo if is_endless else exact_number(f"fixed value {key}", value)
        if flaw := buffer_flaw(name_of(key), float(places)):
            raise InputError(flaw)
        return places

    def _check_fixed(self) -> None:
        for name in sorted(self._reader.names.intersection(self._buffers)):
            raise InputError(f"{name} is a buffer, and so cannot stand in a formula: rename it")
        known = self._reader.names | {*self._rates, *self._buffers}
        for key in sorted(self.fixed.keys() & set(buffer_names(self.classes)) - known):
            raise InputError(f"fixed names {key!r}, which needs a model with buffers")
        for key in self.fixed.keys() - known:
            raise InputError(f"fixed names {key!r}, which is no parameter{suggestion(key, known)}")
        for name, mu in zip(self._rates, self.mu, strict=False):
            if mu.is_number and (mu <= 0 or (self.discrete and mu > 1)):
                allowed = "in (0, 1] in discrete time" if self.discrete else "positive"
                raise InputError(f"{name} must be {allowed}, not {float(mu):g}")
