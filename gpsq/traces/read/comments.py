"""Tell a comment from a header or a row that starts with #, ; or %."""

import csv
import io
import re
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...files.records import used
from ...files.table import Table
from ...runtime.errors import InputError
from .delimited import MAX_STRAY_CHARACTERS, find_log_header, usual_width
from .headings import HEADER_ROWS, is_value, names_time

_MARKS = "#;% \t\ufeff"
_WORD = re.compile(r"[^\W\d]{4}")
# What a spreadsheet writes in place of a value.
_ERROR_VALUE = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]|#{3,}")


class _Shape(NamedTuple):
    """Of the rows without a mark. ``values`` are the columns of numbers and times."""

    delimiter: str
    width: int
    values: list[int]
    time_first: bool


class Comments:
    """``row`` is the first comment that would be a row without its mark."""

    def __init__(self, path: Path, marked: re.Pattern[str], head: str) -> None:
        self._path, self._marked, self._head = path, marked, head
        self.row = ""

    def is_header(self, line: str) -> bool:
        if (shape := self._shape) is None or line not in self._preamble:
            return False
        return _may_be_header(_cells(line, shape), _cells(line.lstrip(_MARKS), shape), shape)

    def keeps(self, line: str) -> bool:
        """Whether the line is a row, sound or not."""
        if (shape := self._shape) is None:
            return True
        cells, bare = _cells(line, shape), _cells(line.lstrip(_MARKS), shape)
        filled = [i < len(cells) and is_value(cells[i]) for i in shape.values if i]
        if not cells or not cells[0].strip() or _ERROR_VALUE.fullmatch(cells[0].strip()):
            if any(filled) or (len(cells) == shape.width and any(map(str.isalnum, line))):
                return True
        elif not shape.time_first and any(filled):
            # A space after the mark makes it a comment, unless all else is as in a row.
            spaced = line.lstrip(" \t\ufeff").lstrip("#;%").startswith(" ")
            whole = len(cells) == shape.width
            if (whole and all(filled)) or (not spaced and (whole or shape.delimiter != " ")):
                return True
        # Stray characters after the mark make cells of their own. A word makes it prose.
        cut = line.split()
        if shape.delimiter == " " and len(cut) > shape.width > 1:
            bare = bare if _WORD.search(" ".join(cut[: -shape.width])) else cut[-shape.width :]
        rests = [bare]
        if shape.width > 1 and not self.row:
            rests += [_cells(line.lstrip()[i:], shape) for i in range(2, MAX_STRAY_CHARACTERS)]
        if any(len(x) == shape.width and all(is_value(x[i]) for i in shape.values) for x in rests):
            self.row = self.row or line
        return False

    @cached_property
    def _preamble(self) -> set[str]:
        """The lines above the first row that has no mark."""
        lines = set()
        for line in self._head.splitlines():
            if self._marked.match(line):
                lines.add(line)
            elif self._shape and any(map(is_value, _cells(line, self._shape))):
                break
        return lines

    @cached_property
    def _shape(self) -> _Shape | None:
        text = self._marked.sub("", self._head)
        try:
            table = Table(self._path, io.StringIO(text, newline=""), find_log_header)
        except InputError:
            try:
                table = Table(self._path, io.StringIO(text.replace('"', "")), find_log_header)
            except InputError:
                return None
        if not table.score or not (rows := table.sample[:HEADER_ROWS]):
            return None
        width = usual_width(rows, table.delimiter)
        values = [i for i in range(width) if any(i < len(r) and is_value(r[i]) for r in rows)]
        if table.header:
            time_first = names_time(table.header[:1]) and not names_time(table.header[1:])
        else:
            time_first = values == [0] or not any(row[0].strip().isdigit() for row in rows)
        return _Shape(table.delimiter, width, values, time_first and 0 in values)


def _cells(line: str, shape: _Shape) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=shape.delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return used(cells) if shape.delimiter == " " else cells


def _may_be_header(cells: list[str], bare: list[str], shape: _Shape) -> bool:
    if any(map(is_value, bare)) or "".join(cells).count('"') % 2:
        return False
    if len(bare) == shape.width or (len(cells) == shape.width and shape.delimiter != " "):
        return shape.width > 1 or names_time(bare)
    # A date may take several cells under one name, and rows may end early.
    fits = len(bare) < shape.width or shape.delimiter != " "
    return fits and len(bare) > 1 and any(names_time([x]) and len(x.split()) < 3 for x in bare)
