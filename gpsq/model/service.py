"""Service times in continuous time: from a Laplace transform in s to a mixture of terms."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import sympy
from sympy import Expr

from ..runtime.errors import InputError
from ..runtime.service import MOST_STAGES, term_flaw
from . import normalising
from .expression import Operation
from .formula import shown
from .normalising import TOTAL_TOLERANCE

s = sympy.Symbol("s")
FORMS = (
    "a service time's Laplace transform must be a mixture of sums of constants and exponential "
    "stages, such as exp(-d*s) (a fixed size), 1/(1 + m*s) (exponential), (1 + m*s/k)^-k (Erlang), "
    "exp(-d*s)/(1 + m*s) (a sum), or p*exp(-a*s) + (1 - p)*exp(-b*s) (a mixture)"
)
# Room for a histogram with a bar for every size of an Ethernet frame.
MOST_TERMS = 2000
# Factors and partial fractions are tried only on a formula of fewer operations and lower powers.
MOST_REWRITTEN_OPERATIONS, MOST_REWRITTEN_POWER = 60, 12


class StatedTerm(NamedTuple):
    """With this chance, a constant plus exponential ``stages``: pairs of a mean and a count."""

    chance: Expr
    constant: Expr = sympy.S.Zero
    stages: tuple[tuple[Expr, Expr], ...] = ()

    def moment(self, order: int) -> Expr:
        """From the cumulants, which add up over the parts of a sum."""
        found = [sympy.S.One]
        for n in range(1, order + 1):
            parts = (
                sympy.binomial(n - 1, k - 1) * self._cumulant(k) * found[n - k]
                for k in range(1, n + 1)
            )
            found.append(sympy.Add(*parts))
        return found[order]

    def _cumulant(self, order: int) -> Expr:
        stages = sympy.Add(*(count * mean**order for mean, count in self.stages))
        return sympy.factorial(order - 1) * stages + (self.constant if order == 1 else 0)


class StatedService(NamedTuple):
    """One class's service time. ``formula`` is a transform in s, or in slots a pgf in its z."""

    formula: Expr
    terms: tuple[StatedTerm, ...] = ()
    variable: sympy.Symbol = s

    def moment(self, order: int) -> Expr:
        """E[size**order], in the model's parameters."""
        if self.terms:
            return sympy.Add(*(term.chance * term.moment(order) for term in self.terms))
        found, z = self.formula, self.variable
        for _ in range(order):
            found = z * found.diff(z)
        value = found.xreplace({z: sympy.S.One})
        return sympy.limit(found, z, 1) if value.has(sympy.nan, sympy.zoo) else value

    @property
    def parameters(self) -> set[str]:
        return {symbol.name for symbol in self.formula.free_symbols - {self.variable}}


class _NoMixtureError(Exception):
    pass


def service_of(transform: Expr) -> StatedService:
    """Refuse what no values of the parameters could mend."""
    flaws = []
    for form in _forms(transform):
        with suppress(_NoMixtureError):
            terms = _normalised(_mixture(form))
            if not (flaw := _flaw(terms)):
                return StatedService(transform, terms)
            flaws.append(flaw)
    cause = f"has {flaws[0]}" if flaws else "has another form"
    text = str(shown(transform))
    raise InputError(f"{text if len(text) < 200 else 'the transform'} {cause}: {FORMS}")


def _forms(transform: Expr) -> Iterator[Expr]:
    """As it was typed, and then as a sum of stages or a mixture that was multiplied out."""
    yield transform
    powers = [abs(x.exp) for x in transform.atoms(sympy.Pow) if x.exp.is_Rational]
    is_small = sympy.count_ops(transform) < MOST_REWRITTEN_OPERATIONS
    if is_small and sum(powers) <= MOST_REWRITTEN_POWER:
        yield sympy.factor(transform)
        constants, rest = transform.as_independent(sympy.exp, as_Add=False)[::-1]
        if rest.is_rational_function(s):
            with suppress(sympy.PolynomialError, NotImplementedError):
                yield constants * sympy.apart(rest, s)


def _mixture(f: Expr) -> list[StatedTerm]:
    if not f.has(s):
        return [StatedTerm(f)]
    if line := _line(f):
        if line[0] == 0:
            raise _NoMixtureError
        # The inverse of a stage, which a negative power turns into one.
        return [StatedTerm(line[0], stages=((line[1] / line[0], -sympy.S.One),))]
    if f.is_Add:
        return _merged([term for part in f.args for term in _mixture(part)])
    if f.is_Mul:
        return reduce(_sum_of, map(_mixture, f.args))
    base, power = f.as_base_exp()
    if not base.has(s) and (line := _line(power)):
        return [StatedTerm(base ** line[0], -line[1] * sympy.log(base))]
    if not f.is_Pow or power.has(s):
        raise _NoMixtureError
    if len(terms := _mixture(base)) == 1:
        chance, constant, stages = terms[0]
        counted = tuple((mean, count * power) for mean, count in stages)
        return [StatedTerm(chance**power, constant * power, counted)]
    if not (power.is_Integer and 0 < power <= MOST_STAGES):
        raise _NoMixtureError
    return reduce(_sum_of, [terms] * int(power))


def _line(f: Expr) -> tuple[Expr, Expr] | None:
    """a and b, if f is a + b*s."""
    if any(x.has(s) for x in f.atoms(sympy.Pow, sympy.Function)) or (slope := f.diff(s)).has(s):
        return None
    return f.xreplace({s: sympy.S.Zero}), slope


def _sum_of(first: list[StatedTerm], second: list[StatedTerm]) -> list[StatedTerm]:
    """The mixture for the sum of two independent times."""
    _require_few(len(first) * len(second))
    pairs = ((a, b) for a in first for b in second)
    return _merged(
        [StatedTerm(a[0] * b[0], a.constant + b.constant, a.stages + b.stages) for a, b in pairs]
    )


def _merged(terms: list[StatedTerm]) -> list[StatedTerm]:
    _require_few(len(terms))
    chances: dict[tuple[Expr, tuple[tuple[Expr, Expr], ...]], Expr] = {}
    for chance, constant, stages in terms:
        counts: dict[Expr, Expr] = {}
        for mean, count in sorted(stages, key=sympy.default_sort_key):
            counts[mean] = counts.get(mean, 0) + count
        key = constant, tuple((mean, count) for mean, count in counts.items() if count != 0)
        chances[key] = chances.get(key, 0) + chance
    return [StatedTerm(chance, *key) for key, chance in chances.items() if chance != 0]


def _require_few(terms: int) -> None:
    if terms > MOST_TERMS:
        raise InputError(f"the mixture is past the limit of {MOST_TERMS} terms")


def _normalised(terms: list[StatedTerm]) -> tuple[StatedTerm, ...]:
    """With chances that add up to 1, if only their rounding is amiss."""
    total = sympy.Add(*(term.chance for term in terms))
    if not all(term.chance.is_Rational for term in terms) or total == 1:
        return tuple(terms)
    tree = Operation("+", tuple(Fraction(x.chance.p, x.chance.q) for x in terms))
    if abs(total - 1) > TOTAL_TOLERANCE and not normalising.misses_by_rounding(tree, True, ()):
        return tuple(terms)
    return tuple(term._replace(chance=term.chance / total) for term in terms)


def _flaw(terms: tuple[StatedTerm, ...]) -> str:
    for chance, constant, stages in terms:
        known = [(_number(mean), _number(count)) for mean, count in stages]
        if flaw := term_flaw(_number(chance), _number(constant), known):
            return flaw
    total = sympy.Add(*(term.chance for term in terms))
    if total.is_number and not abs(_number(total) - 1) <= TOTAL_TOLERANCE:
        return f"the value {_number(total):.15g} at s = 0, not 1"
    return ""


def _number(x: Expr) -> float:
    """A value that passes stands in for a formula, which is checked with its parameters."""
    if not x.is_number:
        return 1.0
    return float(x) if x.is_real else float("nan")
