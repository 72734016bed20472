"""The symbols in a caller's sympy expressions, which results hold in place of our plain ones."""

from collections.abc import Iterable

import sympy

from ..runtime.errors import InputError, warn
from .expression import plain_name


def own_symbols(formulas: Iterable[object]) -> dict[sympy.Symbol, sympy.Symbol]:
    """Map each plain symbol to the caller's, where that has assumptions or another spelling."""
    found: dict[str, sympy.Symbol] = {}
    for formula in formulas:
        free = formula.free_symbols if isinstance(formula, sympy.Expr) else ()
        for symbol in sorted(free, key=_place):
            name = plain_name(symbol.name)
            if (first := found.setdefault(name, symbol)) == symbol or name == "z":
                continue
            clash = f"two different symbols are both named {name!r}"
            if symbol.is_Dummy or first.is_Dummy:
                raise InputError(f"{clash}: parameters go by name, so give each its own")
            if name not in ("z1", "z2"):
                warn(f"{clash}, and are taken as one: {sympy.srepr(first)}", UserWarning)
    return {sympy.Symbol(name): own for name, own in found.items() if own != sympy.Symbol(name)}


def _place(symbol: sympy.Symbol) -> tuple[str, list[tuple[str, bool]]]:
    """A fixed order. Not by srepr, which in sympy 1.13 leaves a Dummy unfit to be pickled."""
    return symbol.name, sorted(symbol.assumptions0.items())
