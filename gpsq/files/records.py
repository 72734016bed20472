"""Cut text into CSV records, without letting a stray quotation mark join rows."""

import csv
import re
from collections.abc import Callable, Iterator

from ..runtime.errors import InputError
from .lookahead import Lookahead

# No table has a row this long, and a file without line ends must not be read into memory.
MAX_ROW_CHARACTERS = 2**22
_BLANK = " \t\xa0\x1a\ufeff"
_NUMBER_OR_TIME = re.compile(r"[\s\"]*[-+]?[.,]?\d[\d\s.,:/eETZ%+\-\"]*")
_LINE_END = re.compile(r"\r\n?|\n")


def records(
    stream: Lookahead, delimiter: str, doubt: Callable[[str], None]
) -> Iterator[tuple[int, list[str]]]:
    """Each record that is not empty, with its first line's number.

    A quoted cell may hold line breaks. If its lines look like rows, that is an error; if they
    only might be rows, ``doubt`` is told.
    """
    held: list[str] = []
    line, previous = 1, list[str]()

    def lines() -> Iterator[str]:
        size = 0
        while text := stream.readline(MAX_ROW_CHARACTERS + 1):
            size = len(text) + (size if held else 0)
            held.append(text)
            if size > MAX_ROW_CHARACTERS:
                raise csv.Error(f"the row is longer than {MAX_ROW_CHARACTERS} characters")
            yield text
        if held:
            raise csv.Error("a quotation mark is never closed")

    stream.seek(0)
    try:
        for row in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if len(held) > 1:
                span = f"a quotation mark joins lines {line} to {line + len(held) - 1} into one row"
                above = len(used(previous))
                width = min(len(used(row)), above if above > 1 else len(row))
                pieces = _quoted_pieces(row, delimiter)
                numbers = any(map(_NUMBER_OR_TIME.fullmatch, pieces))
                full = sum(text.count(delimiter) + 1 >= width for text in held)
                if _closed_inside_a_cell(held, delimiter) or (numbers and full > 1):
                    raise csv.Error(f"{span}. Remove it, or the line breaks in that cell")
                if numbers or full > 1:
                    doubt(f"line {line}: {span}. Remove it if they are separate rows")
            if "".join(row).strip(_BLANK):
                yield line, row
                previous = row
            line = stream.count + 1
            held.clear()
    except csv.Error as error:
        cause = str(error)
        if "field limit" in cause:
            cause = f"a cell is longer than {csv.field_size_limit()} characters"
            if len(held) > 1:
                cause = f"a quotation mark is never closed, or {cause}"
        raise InputError(f"line {line}: {cause}") from None


def used(row: list[str]) -> list[str]:
    """Without the blank cells at its end."""
    return row[: max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)]


def _quoted_pieces(row: list[str], delimiter: str) -> list[str]:
    """The cells that the row's line breaks would separate, but for the quotation marks."""
    broken = (lines for lines in map(_LINE_END.split, row) if len(lines) > 1)
    return [piece for lines in broken for text in lines for piece in text.split(delimiter)]


def _closed_inside_a_cell(lines: list[str], delimiter: str) -> bool:
    """No program writes text after a closing mark, so that mark was meant to open a cell."""
    if delimiter != " ":
        lines = [re.sub(rf'" +(?=[{delimiter}\r\n]|$)', '"', text) for text in lines]
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False
