"""What a class asks of a record, as in "dscp=EF or protocol=udp and port=53"."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

from ...runtime.errors import InputError
from ...runtime.results import Array
from ..records import Column, Records
from .fields import find_field, is_typed, number_of
from .summary import summary

# Fields, each with its values as they were given. A record must meet them all.
Term = list[tuple[str, Any]]
_JOINT = re.compile(r"(?<=\s)(or|and)(?=\s|$)", re.IGNORECASE)
_NAMED = re.compile(r"([^=<>,]*[^=<>,\s])\s*(?:=|(?=[<>]))(.*)", re.DOTALL)


class Repeated(str):
    """The texts of a class that is given twice: one list of values, or else alternatives."""

    parts: tuple[str, str]

    @classmethod
    def of(cls, first: str, second: str) -> Self:
        joined = cls(f"{first},{second}")
        joined.parts = first, second
        return joined


def fields_named(given: object) -> Iterator[str]:
    """What may be fields in a class, before there is a file to tell them from labels."""
    if isinstance(given, Mapping):
        yield from map(str, given)
    elif isinstance(given, Repeated):
        yield from fields_named(given.parts)
    elif isinstance(given, str):
        yield from (x[1] for piece in _JOINT.split(given) if (x := _NAMED.match(piece.strip())))
    elif isinstance(given, list | tuple):
        for item in given:
            yield from fields_named(item)


class Conditions:
    """Reads classes against one file, since a label of the field ``by`` may look like anything."""

    def __init__(
        self, records: Records, kept: Array, by: str | None, columns: Callable[[str], list[Column]]
    ) -> None:
        self.records, self.kept, self.by, self.columns = records, kept, by, columns

    def terms(self, given: Any) -> list[Term]:
        """A record is in the class if it meets any of them."""
        if not self._combines(given):
            return [[(self._bare_field(given), given)]]
        if isinstance(given, Mapping):
            return [[(find_field(self.records, name), x) for name, x in given.items()]]
        if isinstance(given, str) and not isinstance(given, Repeated):
            return self._parsed(given)
        items = given.parts if isinstance(given, Repeated) else given
        return [term for item in items for term in self.terms(item)]

    def _combines(self, given: object) -> bool:
        """Whether it is more than values of the field ``by``."""
        if isinstance(given, list | tuple):
            return any(self._combines(x) for x in given if isinstance(x, str | Mapping))
        if isinstance(given, Mapping):
            keys = list(map(str, given))
            return any(map(self._is_field, keys)) or not all(map(self._is_value, keys))
        if not isinstance(given, str):
            return False
        names = list(fields_named(given))
        if not (names or _JOINT.search(given)):
            return False
        if self.by is None:
            return True
        if self._are_labels(self.by, given, lambda x: _JOINT.search(x) or _NAMED.match(x)):
            return False
        return is_typed(self.by, self.columns(self.by)) or any(map(self._is_field, names))

    def _parsed(self, text: str) -> list[Term]:
        pieces = _JOINT.split(text)
        terms: list[Term] = [[]]
        while True:
            field, pieces[0] = self._field_and_values(pieces[0], text)
            # An "or" or an "and" within a label of the file is part of that label.
            ends = range(len(pieces), 1, -2)
            whole = (n for n in ends if self._are_labels(field, _text(pieces[:n]), _JOINT.search))
            end = next(whole, 1)
            if not (values := _text(pieces[:end])):
                raise InputError(f"a value is missing in {text!r}: write FIELD=VALUES")
            if self._hides_a_condition(field, values):
                raise InputError(f"join the conditions of {text!r} with 'or' or 'and', not a comma")
            terms[-1].append((field, values))
            if end == len(pieces):
                return terms
            if pieces[end].lower() == "or":
                terms.append([])
            pieces = pieces[end + 1 :]

    def _field_and_values(self, piece: str, text: str) -> tuple[str, str]:
        if not (bare := piece.strip()):
            raise InputError(f"a condition is missing beside an 'or' or an 'and' in {text!r}")
        named = _NAMED.match(piece.lstrip())
        if not named or (self.by and self._are_labels(self.by, bare, _NAMED.match)):
            return self._bare_field(bare), piece
        if named[1].startswith("(") and not self._is_field(named[1]):
            raise InputError(
                f"a class takes no brackets, unlike {text!r}. 'and' binds tighter than 'or', so "
                "write (a or b) and c as: a and c or b and c"
            )
        return find_field(self.records, named[1]), named[2]

    def _hides_a_condition(self, field: str, values: str) -> bool:
        names = fields_named(values.split(",")[1:])
        return any(map(self._is_field, names)) and not self._are_labels(field, values, _NAMED.match)

    def _bare_field(self, given: object) -> str:
        if self.by is None:
            raise InputError(
                f"say which field decides the class, with --by (by= in Python), or write {given!r} "
                f"as FIELD=VALUES. There are {summary(self.records, self.kept, None)}"
            )
        return self.by

    def _are_labels(self, field: str, text: str, doubtful: Callable[[str], object]) -> bool:
        """Whether the text is a label, or a list whose ``doubtful`` items are labels."""
        columns = self.columns(field)
        fold: Callable[[str], str] = str.casefold if is_typed(field, columns) else str
        labels = {fold(label) for column in columns for label in column.labels}
        items = [item for part in text.split(",") if doubtful(item := part.strip())]
        return fold(text) in labels or (bool(items) and labels.issuperset(map(fold, items)))

    def _is_field(self, name: str) -> bool:
        try:
            find_field(self.records, name)
        except InputError:
            return False
        return True

    def _is_value(self, key: str) -> bool:
        """A mapping's keys may just list values of the field ``by``."""
        if self.by is None:
            return False
        spelled = not key[:1].isalpha() or number_of(self.by, key) is not None
        return spelled or self._are_labels(self.by, key, bool)


def _text(pieces: Iterable[str]) -> str:
    return "".join(pieces).strip()
