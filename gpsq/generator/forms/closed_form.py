"""A formula for people to read: named steps, and a result in terms of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Rational
from typing import Any

import mpmath
import sympy

from ...model.model import Model
from ...model.printing import Latex, Text
from ...runtime.errors import InputError, whole_number
from ...runtime.names import SERVICE_RATES, missing, name_of, warn_of_look_alikes
from ..algebra.steps import Step
from .limits import limit_value

# Shared steps multiply when written out; sympy cannot usefully print or walk more.
MAX_FLAT_NODES = 3_000_000
# A notebook typesets more steps than this too slowly.
MAX_TYPESET_STEPS = 60
# The root takes a step for each bit, so more digits would take too long.
MAX_DIGITS = 10_000
# Extra working digits, tried in turn, because high orders cancel heavily.
GUARD_DIGITS = (30, 60, 150, 400, 1000)
# What is still only rounding with these many is 0.
ZERO_DIGITS = 400
_UNSTABLE = "these classes are unstable: their load must be below 1"


def refuse_overload(load: sympy.Expr) -> None:
    """For a load that is known before any parameter is given."""
    if load.is_number and (load - 1).is_nonnegative:
        raise InputError(_UNSTABLE)


def _positive_first(terms: sympy.Expr) -> list[sympy.Expr]:
    return sorted(terms.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


class _Text(Text):
    def _as_ordered_terms(self, expr: sympy.Expr, order: object = None) -> list[sympy.Expr]:
        return _positive_first(expr)


class _Latex(Latex):
    def _as_ordered_terms(self, expr: sympy.Expr, order: object = None) -> list[sympy.Expr]:
        return _positive_first(expr)


@dataclass(frozen=True)
class Root:
    """The constant without a closed form, and the equation that it solves in the unit disc."""

    symbol: sympy.Symbol
    equation: sympy.Expr
    where: str
    bracket: tuple[int, int]

    @property
    def interval(self) -> str:
        """The range that ``where`` states in LaTeX, as text."""
        opening = "[" if r"\le " in self.where else "("
        return f"{opening}{self.bracket[0]}, {self.bracket[1]})"


@dataclass(frozen=True, repr=False)
class ClosedForm:
    """``steps`` is a list of (symbol, expression) pairs in order; the last is the result.

    ``root`` is the constant that the steps need and that has no closed form, if any.
    ``typeset`` maps symbols to their LaTeX. ``rates`` names the service rates, and each of
    ``loads`` must be below 1. In ``discrete`` time a rate is a chance. ``fixed`` holds the
    model's fixed values.
    """

    steps: list[Step]
    root: Root | None
    typeset: Mapping[sympy.Symbol, str]
    rates: Sequence[str] = SERVICE_RATES
    loads: Sequence[sympy.Expr] = ()
    discrete: bool = False
    fixed: Mapping[str, sympy.Expr] = field(default_factory=dict)

    def _valid_for(self, model: Model, loads: Iterable[sympy.Expr]) -> "ClosedForm":
        """With the ranges of the ``model``, and those of the ``loads`` that the steps decide."""
        used = set().union(*({symbol} | value.free_symbols for symbol, value in self.steps))
        decided = [load for load in loads if load.free_symbols <= used]
        return replace(
            self, rates=model._rates, loads=decided, discrete=model.discrete, fixed=model.fixed
        )

    def expression(self) -> sympy.Expr:
        """The result as one expression in the parameters and the root."""
        sizes: dict[sympy.Basic, int] = {}
        for symbol, value in self.steps:
            sizes[symbol] = sum(sizes.get(node, 1) for node in sympy.preorder_traversal(value))
        if sizes[self.steps[-1].symbol] > MAX_FLAT_NODES:
            raise InputError(
                f"as one expression this has more than the limit of {MAX_FLAT_NODES} nodes: "
                "use the named steps of closed_form(...)"
            )
        known: dict[sympy.Symbol, sympy.Expr] = {}
        for symbol, value in self.steps:
            known[symbol] = value.xreplace(known)
        return known[self.steps[-1].symbol]

    def evaluate(self, parameters: Mapping[str, Any], digits: int = 30) -> sympy.Float:
        """The value to ``digits`` digits, at the ``parameters`` given by name.

        Service rates are 1 unless given. The working precision rises until two runs agree.
        Classes that are unstable are refused, but the pgf's probabilities are not checked.
        """
        digits = whole_number("digits", digits, 1, MAX_DIGITS)
        if not hasattr(parameters, "items"):
            raise InputError(f"give the parameters as a mapping from names, not {parameters!r}")
        given = {name_of(key): value for key, value in parameters.items()}
        values = [value for _, value in self.steps] + [r.equation for r in [self.root] if r]
        free = set().union(*(value.free_symbols for value in values))
        free -= {symbol for symbol, _ in self.steps} | {r.symbol for r in [self.root] if r}
        # A rate that is not in the steps is fixed, or plays no part.
        warn_of_look_alikes({*given, *({*self.rates} - set(map(name_of, free)))}, self.rates)
        self._require_ranges(given, set(map(name_of, free)))
        given = dict.fromkeys(self.rates, 1) | given
        named = {symbol: name_of(symbol) for symbol in free if name_of(symbol) in given}
        last = None
        for extra in GUARD_DIGITS:
            with mpmath.workdps(digits + extra):
                try:
                    numbers = {name: _number(name, value) for name, value in given.items()}
                    value = self._run({symbol: numbers[name] for symbol, name in named.items()})
                except ZeroDivisionError:
                    break
                if last is not None and abs(value - last) <= abs(value) / 10**digits:
                    if mpmath.im(value) == 0:
                        return sympy.Float(value, digits)
                    break
                noise = mpmath.mpf(10) ** -(digits + extra // 3)
                if last is not None and extra >= ZERO_DIGITS and abs(value) + abs(last) <= noise:
                    return sympy.Float(0, digits)
                last = value
        raise InputError("the closed form is 0/0 or undefined here, as when a class is absent")

    def latex(self, limit: int | None = None) -> str:
        """A LaTeX ``aligned`` environment with one line a step; only the last ``limit``, if
        given.
        """
        skipped = max(0, len(self.steps) - limit) if limit else 0
        show = _Latex(self._formulas(skipped), self.typeset).doprint
        lines = [rf"0 &= {show(r.equation)} \quad {r.where}" for r in [self.root] if r]
        if skipped:
            lines.append(rf"&\vdots \quad \text{{({skipped} steps)}}")
        lines += [f"{show(symbol)} &= {show(value)}" for symbol, value in self.steps[skipped:]]
        return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex(MAX_TYPESET_STEPS)}$$"

    def __repr__(self) -> str:
        show, lines = _Text(self._formulas()).doprint, []
        if root := self.root:
            equation = Text(self._formulas()).doprint(root.equation)
            lines.append(f"{show(root.symbol)} solves {equation} = 0 in {root.interval}")
        return "\n".join(
            lines + [f"{show(symbol)} = {show(value)}" for symbol, value in self.steps]
        )

    def _formulas(self, skipped: int = 0) -> list[sympy.Expr]:
        """All that is printed."""
        root = [self.root.symbol, self.root.equation] if self.root else []
        return root + [side for step in self.steps[skipped:] for side in step]

    def _require_ranges(self, given: Mapping[str, Any], used: set[str]) -> None:
        for name, value in given.items():
            number, fixed = _number(name, value), self.fixed.get(name)
            if fixed is not None and not mpmath.almosteq(number, _number(name, fixed), 1e-12, 0):
                raise InputError(f"the model fixes {name} at {float(fixed):g}: leave it out")
            is_rate = name in self.rates and name in used
            if is_rate and (number <= 0 or (self.discrete and number > 1)):
                most = " and at most 1, as the chance that a slot ends a service" * self.discrete
                raise InputError(f"{name} must be above 0{most}, not {value}")

    def _require_stable(self, known: Mapping[sympy.Symbol, Any]) -> None:
        """Past a load of 1 the formula goes on to give numbers, which mean nothing."""
        for load in (load for load in self.loads if load.free_symbols <= known.keys()):
            if (value := mpmath.re(_value(load, known))) >= 1:
                raise InputError(_UNSTABLE)
            if value < -mpmath.sqrt(mpmath.eps):
                raise InputError("a class has a negative rate of arrivals here")

    def _run(self, known: dict[sympy.Symbol, Any]) -> Any:
        if root := self.root:
            low, high = map(mpmath.mpf, root.bracket)
            rising = _value(root.equation, known | {root.symbol: low}) < 0
            # SciPy's root finders work in doubles, and this needs mpmath's precision.
            # Bisection never evaluates the upper end, where there may be a second root.
            for _ in range(mpmath.mp.prec):
                known[root.symbol] = middle = (low + high) / 2
                below = (_value(root.equation, known) < 0) == rising
                low, high = (middle, high) if below else (low, middle)
        try:
            for symbol, value in self.steps:
                known[symbol] = _value(value, known)
        except ZeroDivisionError:
            self._require_stable(known)
            raise
        self._require_stable(known)
        return known[self.steps[-1].symbol]


def _number(name: str, value: Any) -> Any:
    """Exactly, or with all the working digits."""
    if isinstance(value, sympy.Expr | mpmath.mpf):
        number = sympy.N(value, mpmath.mp.dps)
        if number.is_Number and number.is_finite:
            return mpmath.mpf(number)
    try:
        if isinstance(value, Rational):
            return mpmath.mpf(int(value.numerator)) / int(value.denominator)
        top, bottom = value.as_integer_ratio()
    except (AttributeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a finite number, not {value!r}") from None
    return mpmath.mpf(top) / bottom


def _power_at_zero(first: Any, second: Any) -> Any:
    """A delta stands for coefficient k of x**p at 0, and sympy may have swapped p and k."""
    fractions = [x for x in (first, second) if not mpmath.isint(x)]
    if fractions and fractions[0] < max(first, second):
        raise InputError("this needs a moment of the arrivals that is infinite")
    return mpmath.mpf(first == second)


_OPERATIONS = {
    sympy.Add: lambda *terms: mpmath.fsum(terms),
    sympy.Mul: lambda *factors: mpmath.fprod(factors),
    sympy.Pow: mpmath.power,
    sympy.exp: mpmath.exp,
    sympy.log: mpmath.log,
    sympy.Abs: abs,  # sympy writes it for the root of a real symbol's square
    sympy.KroneckerDelta: _power_at_zero,
}


def _value(expr: sympy.Expr, known: Mapping[sympy.Symbol, Any]) -> Any:
    if expr.is_Symbol:
        if expr not in known:
            raise InputError(missing([expr.name]))
        return known[expr]
    if expr.is_Atom:
        return expr._to_mpmath(mpmath.mp.prec)
    if expr.func is sympy.Limit:
        return limit_value(expr, known)
    if expr.func not in _OPERATIONS:
        raise InputError("an unspecified pgf has no numerical value")
    return _OPERATIONS[expr.func](*(_value(argument, known) for argument in expr.args))
