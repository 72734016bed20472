"""The functions that a pgf leaves unspecified, as the A and B of ``A(z1)*B(z2)``."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product

import sympy
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from ..runtime.errors import InputError
from .singular import is_defined

# A few for each class.
MAX_FUNCTIONS = 64
# The check of the total tries 0 and 1 for the value of each.
MAX_TRIED_FUNCTIONS = 8


def calls_in(formulas: Iterable[object]) -> list[Expr]:
    found = {x for f in formulas if isinstance(f, Expr) for x in f.atoms(AppliedUndef)}
    return sorted(found, key=str)


def names_of(formulas: Iterable[object]) -> tuple[str, ...]:
    return tuple(sorted({call.name for call in calls_in(formulas)}))


def with_own_functions(pgf: Expr, given: Iterable[object]) -> Expr:
    """With the caller's sympy functions, which may have assumptions, in place of plain ones."""
    own = {call.name: call.func for call in calls_in(given)}
    return pgf.replace(
        lambda x: isinstance(x, AppliedUndef) and x.name in own, lambda x: own[x.name](*x.args)
    )


def at_ones(f: Expr, values: Mapping[str, Expr | int]) -> Expr:
    """With these values for the functions, where each of their arguments is 1."""
    return f.replace(
        lambda x: isinstance(x, AppliedUndef) and x.name in values and {*x.args} == {sympy.S.One},
        lambda x: sympy.S(values[x.name]),
    )


def require_none(f: Expr, what: str) -> None:
    for call in calls_in([f]):
        hint = f"for a product, write {call.name}*(...)"
        raise InputError(f"{what} cannot hold an unspecified function such as {call}: {hint}")


def require_sound(
    formulas: Sequence[Expr], variables: Sequence[Symbol], parameters: Collection[str]
) -> None:
    """Refuse what is more likely a slip than a function."""
    calls, names = calls_in(formulas), names_of(formulas)
    if len(names) > MAX_FUNCTIONS:
        raise InputError(f"the pgf has more than the limit of {MAX_FUNCTIONS} functions")
    for call in calls:
        name, same = call.name, [x for x in calls if x.name == call.name]
        for argument in set(call.args) - {*variables}:
            if argument.is_Symbol and re.fullmatch(r"z_?[0-9]+", argument.name):
                raise InputError(f"{call} has more than {len(variables)} classes: give classes")
        if not any(x.has(*variables) for x in same) or _is_a_product(call, variables):
            raise InputError(f"{call} is no function of a pgf: for a product, write {name}*(...)")
        if name in parameters:
            raise InputError(f"{name} is both a function and a parameter: rename one")
        if len({len(x.args) for x in same}) > 1:
            raise InputError(f"the function {name} must always have the same number of arguments")


def total_of(pgf: Expr, variables: Sequence[Symbol], target: int) -> Expr | None:
    """The value where each z is 1 if the functions are pgfs, unless it may be ``target``."""
    names, total = names_of([pgf]), pgf.xreplace(dict.fromkeys(variables, sympy.S.One))
    as_pgfs = at_ones(total, dict.fromkeys(names, 1))
    if as_pgfs.has(sympy.nan) or not is_defined(pgf, variables):
        raise InputError(
            "a pgf with unspecified functions must not be 0/0 or infinite where a z is 0 or 1: "
            "write that whole part as one function"
        )
    if not as_pgfs.is_Rational or len(names) > MAX_TRIED_FUNCTIONS:
        return None
    # A function that is 0 there stands for rates, as in exp(L(z1)).
    choices = (dict(zip(names, x, strict=True)) for x in product((1, 0), repeat=len(names)))
    return None if any(at_ones(total, x) == target for x in choices) else as_pgfs


def pgfs_among(pgf: Expr, variables: Sequence[Symbol], target: int) -> dict[str, int]:
    """The functions that the total shows to be pgfs, each with its value 1 where each z is 1."""
    ones = dict.fromkeys(names_of([pgf]), 1)
    if not ones:
        return {}
    total = pgf.xreplace(dict.fromkeys(variables, sympy.S.One))

    def is_normalised(values: Mapping[str, Expr | int]) -> bool:
        return bool(sympy.factor_terms(at_ones(total, values) - target) == 0)

    if not is_normalised(ones):
        return {}
    return {name: 1 for name in ones if not is_normalised({**ones, name: sympy.Dummy()})}


def _is_a_product(call: Expr, variables: Sequence[Symbol]) -> bool:
    """As N(z1 - 1) is, with its * left out."""
    if len(call.args) > 1 or not (inner := call.args[0]).is_Add or not inner.as_coeff_Add()[0]:
        return False
    total = inner.xreplace(dict.fromkeys(variables, sympy.S.One))
    return bool(at_ones(total, dict.fromkeys(names_of([inner]), 1)) == 0)
