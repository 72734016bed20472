"""Split a pgf into the laws of classes that are independent of each other."""

import operator
from collections.abc import Callable, Iterator, Sequence

import sympy
from sympy import Add, Expr, Mul, Symbol

from ...model.singular import is_defined

Group = frozenset[Symbol]
# A table over more classes than this is too large, so their law stays in parts that overlap.
JOINT_CLASSES = 4


def independent_factors(
    pgf: Expr, variables: Sequence[Symbol], discrete: bool
) -> dict[tuple[int, ...], Expr]:
    """Each group of classes that arrive together, and its own pgf but for a constant."""
    parts = list(_factors(pgf, variables) if discrete else _terms(pgf, variables))
    groups = _grouped(parts, variables, lambda first, second: bool(first & second))
    if max(map(len, groups), default=0) > JOINT_CLASSES:
        groups = _grouped(parts, variables, operator.eq)
    found = {}
    for own, parts in groups.items():
        # Without a split, the formula stays as it was typed, with all its constants.
        law = pgf if len(groups) == 1 else Mul(*parts) if discrete else Add(*parts)
        if discrete and len(groups) > 1 and is_defined(law, variables):
            law /= law.xreplace(dict.fromkeys(own, sympy.S.One))
        found[tuple(j for j, z in enumerate(variables) if z in own)] = law
    return dict(sorted(found.items()))


def _grouped(
    parts: list[Expr], variables: Sequence[Symbol], together: Callable[[Group, Group], bool]
) -> dict[Group, list[Expr]]:
    groups: dict[Group, list[Expr]] = {}
    for part in parts:
        if own := frozenset(part.free_symbols).intersection(variables):
            joined = [key for key in groups if together(key, own)]
            groups[own.union(*joined)] = [*(x for key in joined for x in groups.pop(key)), part]
    return groups


def _factors(f: Expr, variables: Sequence[Symbol]) -> Iterator[Expr]:
    for factor in Mul.make_args(f):
        if factor.func is sympy.exp:
            yield from map(sympy.exp, _terms(factor.args[0], variables))
        else:
            yield factor


def _terms(f: Expr, variables: Sequence[Symbol]) -> Iterator[Expr]:
    """The terms of a sum, in which a constant is multiplied into a sum over several classes."""
    for term in Add.make_args(f):
        scale, rest = term.as_independent(*variables, as_Add=False)
        if rest.is_Add and len(rest.free_symbols.intersection(variables)) > 1:
            yield from (scale * x for x in _terms(rest, variables))
        else:
            yield term
