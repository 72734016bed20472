"""A log's size as a weighted sum of its columns, and the unit that their names imply."""

import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...runtime.errors import InputError
from ..units import BYTES, REQUESTS, unit_named
from .headings import names_size, position_of, words

_NUMBER = re.compile(r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_PLUS = re.compile(r"(?<![0-9.][eE])\+|\+(?![0-9])")  # but not that of 1e+3


class Term(NamedTuple):
    """So many times a column, or a constant if there is no column."""

    column: str | None
    factor: float = 1.0


def terms_of(
    parts: Sequence[object], names: Sequence[str], headed: bool, find: Callable[[object], str]
) -> list[Term]:
    """``find`` gives a column's own name, or refuses it. ``headed`` logs have a header."""
    texts = [str(part).strip() for part in parts]
    # In 3+4 the numbers are columns. Beside factors they are so only if columns have no names.
    numbered = not headed or not any("*" in text and text not in names for text in texts)

    def is_column(text: str) -> bool:
        if text in names or not _NUMBER.fullmatch(text):
            return True
        return numbered and text.isdecimal() and len(text) < 9 and 0 < int(text) <= len(names)

    def term(text: str) -> Term:
        factors = [text] if text in names else [x.strip() for x in text.split("*")]
        columns = [x for x in factors if is_column(x)]
        if len(columns) > 1 and all(factors):
            columns = [x for x in columns if not x.isdecimal()] or columns[-1:]
        if len(columns) > 1 or (len(factors) > 1 and not all(factors)):
            raise InputError(f"a size adds up columns times numbers, as a+4*b does, not {text!r}")
        if columns:
            factors.remove(columns[0])
        factor = math.prod(map(float, factors))
        if not 0 <= factor < math.inf or (factors and re.search(r"(^|\*)\s*-", text)):
            raise InputError(f"a size's numbers must be finite and not negative, unlike {text!r}")
        return Term(find(columns[0]) if columns else None, float(factor))

    terms = [term(text) for text in texts]
    if terms and all(x.column is None for x in terms):
        find(texts[0])
    return terms


def split_sum(text: str, names: Sequence[str]) -> list[str]:
    if text in names:
        return [text]
    parts = [part.strip() for part in _PLUS.split(text)]
    if "," in parts[0] and position_of(parts[0], names) is None:
        if re.search(r"[0-9],[0-9]", text) and "*" in text:
            raise InputError(f"write the decimals of {text!r} with a point")
        total = "+".join(part.strip() for part in parts[0].split(","))
        raise InputError(f"for a sum of columns, write --size {total}")
    return parts


def written(terms: Sequence[Term]) -> str:
    return "+".join(
        f"{factor:g}" if column is None else f"{factor:g}*" * (factor != 1) + column
        for column, factor in terms
    )


def unit_of(terms: Sequence[Term]) -> str:
    """Empty if the names do not tell. A factor on every column, as in 512*sectors, converts it."""
    if not terms:
        return REQUESTS
    units = {_unit_in(column) for column, factor in terms if column is not None and factor == 1}
    return units.pop() if len(units) == 1 else ""


def _unit_in(name: str) -> str:
    *first, last = words(name) or [""]
    # In block_size and min_length, the first word is no unit.
    telling = [word for word in first if word == "token" or (word[-1] == "s" and word != "s")]
    if found := [unit for word in (*telling, last) if (unit := unit_named(word))]:
        return BYTES if BYTES in found else found[-1]
    return BYTES if names_size(name) or re.search(r"\.(len|(packet_)?[lL]ength)$", name) else ""
