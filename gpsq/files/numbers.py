"""Numbers as spreadsheets in any country write them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ..runtime.errors import one_of

_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_GROUPED = re.compile(
    r"([-+]?[1-9][0-9]{0,2})((?:([., '’])[0-9]{3})(?:\3[0-9]{3})*)(?!\3)([.,][0-9]*)?"
)
# Not NFKC, which would read 10² as 102.
_TO_ASCII = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2009": " ", "−": "-", "–": "-", "\u200b": ""}
    | dict(zip("０１２３４５６７８９．，＋－", "0123456789.,+-", strict=True))
)


@dataclass(frozen=True)
class NumberFormat:
    """``mark`` is the decimal mark, if known. It is ``certain`` if the user named it."""

    mark: str | None
    certain: bool = False

    @classmethod
    def detect(cls, cells: Iterable[str], delimiter: str, given: str | None) -> "NumberFormat":
        if given is not None:
            one_of("decimal", given, (".", ","))
            return cls(given, certain=True)
        seen = set()
        for cell in (c.strip().rstrip("% ") for c in cells):
            if not _EITHER.fullmatch(cell) and _PLAIN.fullmatch(cell.replace(",", ".")):
                seen |= set(cell) & {".", ","}
        if seen:
            return cls(seen.pop() if len(seen) == 1 else None)
        return cls("," if delimiter == ";" else ".")

    def plain(self, cell: str) -> str:
        """The cell as Python writes numbers. The ValueError says what is wrong with it."""
        text = cell.translate(_TO_ASCII).strip()
        if text.startswith('="') and text.endswith('"'):
            text = text[2:-1]
        text = text.removeprefix("'")
        if not text:
            raise ValueError("is empty")
        number, percent = (text[:-1].strip(), True) if text.endswith("%") else (text, False)
        either, grouped = _EITHER.fullmatch(number), _GROUPED.fullmatch(number)
        if either and either[1] != self.mark and not self.certain:
            raise ValueError(
                f"is {cell.strip()!r}, where {either[1]!r} could mark decimals or thousands: "
                "name the decimal mark with --decimal"
            )
        if grouped and not (either and either[1] == self.mark):
            number = grouped[1] + grouped[2].replace(grouped[3], "") + (grouped[4] or "")
        number = number.replace(",", ".")
        if not _PLAIN.fullmatch(number) or (percent and "e" in number.lower()):
            raise ValueError(f"is {cell.strip()[:40]!r}, which is not a number")
        return f"{number}e-2" if percent else number

    def quotient(self, cell: str) -> str:
        """As ``plain``, but the cell may be a fraction such as 1/3."""
        top, slash, bottom = cell.partition("/")
        if not slash:
            return self.plain(cell)
        if not (looks_numeric(top) and looks_numeric(bottom)):
            raise ValueError(f"is {cell.strip()[:40]!r}, which is not a number")
        if not (divisor := float(self.plain(bottom))):
            raise ValueError(f"is {cell.strip()[:40]!r}, which divides by zero")
        return repr(float(self.plain(top)) / divisor)


def looks_numeric(cell: str) -> bool:
    try:
        NumberFormat(".", certain=True).plain(cell)
    except ValueError:
        return False
    return True


def is_plain(cell: str) -> bool:
    return _PLAIN.fullmatch(cell.replace(",", ".", 1)) is not None
