"""Read the cells of a log with commas, tabs or spaces between them."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from ...files.numbers import is_plain
from ...files.records import used
from ...files.table import Table
from ...runtime.errors import InputError, warn
from ._rows import Splitter
from .bad_rows import BadRows
from .cells import BLOCK_ROWS, MAX_ROWS_BETWEEN_TRIES, Cells
from .dates import any_moment
from .headings import HEADER_ROWS, find_header, is_data, is_value, names_time

# As in "Wed Jan 17 1:15:08 PM UTC 2024".
MAX_DATE_CELLS = 7
# A line with fewer digits, or with so many characters more than the rows below, is a title.
MIN_ROW_DIGITS, MAX_STRAY_CHARACTERS = 3, 4
# The Common Log Format of web servers, and what the Combined one adds.
WEB_LOG = ["client", "ident", "user", "time", "request", "status", "size", "referer", "agent"]
# What stands before a web log's date, and the date.
WEB_START = re.compile(r"([^\[]{1,500}) (\[[0-9]{1,4}[/-][^\]]{10,40}\])(?= +\")")
_STATUS = re.compile(r"[0-9]{1,3}|-")
# Above any score of find_header.
_CERTAIN = 4
Rows = Iterator[tuple[int, list[str]]]


def read_delimited(
    path: Path, stream: TextIO, literal: bool = False, bad: BadRows | None = None
) -> Cells:
    """A ``literal`` table has two or more columns, each where its delimiter puts it.

    Its dates are not joined, no format of a log is recognised, and its rows may end early.
    """
    table = Table(path, stream, find_header if literal else find_log_header)
    if not table.score:
        lacks = (
            "has no rows of two or more columns" if literal else "is not a capture, and has no rows"
        )
        raise InputError(f"{path} {lacks} with a number or a time")
    if not table.sample:
        raise InputError(f"{path} has no rows below its header")
    header, names, rows, split = _as_table(table) if literal else _as_log(table, bad or BadRows())
    cells = Cells(path, bool(header), table.delimiter)
    cells.header = header
    # The first block is the sample, from which the columns' formats are told.
    wanted = BLOCK_ROWS
    while block := list(islice(rows, wanted)):
        lines, texts = zip(*block, strict=True)
        cells.add(lines, dict(zip(names, zip(*texts, strict=False), strict=False)))
        first, count, columns = table.lines.take(split)
        if count:
            cells.add_texts(np.arange(first, first + count), dict(zip(names, columns, strict=True)))
        wanted = 1 if count else min(2 * wanted, MAX_ROWS_BETWEEN_TRIES)
    return cells


def _as_table(table: Table) -> tuple[list[str], list[str], Rows, Splitter]:
    header = used(table.header) if sum(map(bool, table.header)) > 1 else []
    names = _names(header or [""] * max(2, len(used(table.sample[0]))))
    return header, names, _rows(table, names, None, None, web=False), _splitter(table, names)


def _as_log(table: Table, bad: BadRows) -> tuple[list[str], list[str], Rows, Splitter]:
    header, date = _header(table), _date_cells(_usual_row(table), table.delimiter)
    if date and len(header) == len(used(table.sample[0])):
        header = [*header[: date.start], header[date.stop - 1], *header[date.stop :]]
    sample = [_joined(row, date) for row in table.sample]
    web = (
        _web_names(_joined(_usual_row(table), date))
        if not header and table.delimiter == " "
        else []
    )
    header = web or header
    _check_preamble(table, header, sample, bad)
    names = _names(header or [""] * usual_width(sample, table.delimiter))
    rows = _rows(table, names, date, bad, bool(web))
    return header, names, rows, _splitter(table, names, date, bool(web))


def _splitter(
    table: Table, names: list[str], date: slice | None = None, web: bool = False
) -> Splitter:
    """The quick code for the rows that ``_rows`` passes on without a word."""
    size = names.index("size") if web else None
    tshark = table.delimiter == "," and any(name.startswith("frame.") for name in names)
    return Splitter(table.delimiter, len(names), date, size, not tshark, csv.field_size_limit())


def find_log_header(rows: list[list[str]]) -> tuple[float, int]:
    score, position = find_header(rows)
    if not score and len(rows[0]) > 1 and names_time(rows[0]):
        # Too few rows are sound to show where the data starts, and the bad ones are to be named.
        return 1 + (len(rows[0]) == len(rows[:2][-1])), 0
    if not score:
        return _single_column(rows)
    # A label such as "flow" in the first row does not make it a header.
    while position >= 0 and is_data(rows[position]) and _same_shape(*rows[position:][:2]):
        position -= 1
    if position >= 0 and len(rows[position]) == len(rows[position:][:2][-1]):
        digits, letters = _digits_and_letters(rows[position])
        score -= digits > letters  # a damaged row, whose width does not speak for this delimiter
    return score, position


def _single_column(rows: list[list[str]]) -> tuple[float, int]:
    score, position = find_header(rows, least=1)
    below = rows[position + 1 : HEADER_ROWS]
    if not score or any(row[0].strip()[:1].isdigit() for row in rows[: position + 1]):
        return score / _CERTAIN, position
    # A row such as 0,5 is two cells, unless the header says that there is one.
    title = rows[position] if position >= 0 else [""]
    titled = len(title) == 1 and names_time(title) and not re.search(r"[\t;,| ](?![(\[])", title[0])
    alone = all(len(row) == 1 and (titled or _is_one_time(row[0].strip())) for row in below)
    return _CERTAIN if alone else score / _CERTAIN, position


def _is_one_time(cell: str) -> bool:
    if re.search(r"[\t;|]|,\S|:.* [0-9]+$", cell):
        return False
    found = any_moment(cell)
    return is_plain(cell) or (found is not None and found.zone in ("", "UTC"))


def _same_shape(row: list[str], below: list[str] | None = None) -> bool:
    return below is None or list(map(is_value, row)) == list(map(is_value, below))


def usual_width(sample: list[list[str]], delimiter: str) -> int:
    """The commonest number of cells."""
    return Counter(len(used(r) if delimiter == " " else r) for r in sample).most_common(1)[0][0]


def _usual_row(table: Table) -> list[str]:
    """The first, unless it is cut short, as when a log is taken from its last bytes."""
    if table.delimiter != " ":
        return table.sample[0]
    width = usual_width(table.sample[:HEADER_ROWS], " ")
    return next(row for row in table.sample if len(used(row)) >= width)


def _header(table: Table) -> list[str]:
    """No names, if the row above the data is only a title."""
    header = used(table.header)
    if header and header[0][:1] in ("#", "%", ";"):
        first = header[0].lstrip("#%; ")
        header = header[1:] if table.delimiter == " " and not first else [first, *header[1:]]
    fits = len(header) in (usual_width(table.sample, table.delimiter), len(used(table.sample[0])))
    return header if fits or names_time(header) else []


def _names(header: list[str]) -> list[str]:
    """A column without a name of its own goes by its number."""
    names: dict[str, None] = {}
    for number, name in enumerate(header, 1):
        while not name or name in names:
            name = f"{name} {number}".strip()
        names[name] = None
    return list(names)


def _check_preamble(table: Table, header: list[str], sample: list[list[str]], bad: BadRows) -> None:
    """What stands above the data must not be an arrival that is damaged."""
    values = {(i, cell.strip()) for row in sample for i, cell in enumerate(row) if cell.strip()}
    for line, row in table.skipped():
        shared = any((i, cell.strip()) in values for i, cell in enumerate(row))
        numeric = any(map(is_value, row)) and is_value(row[0]) == is_value(sample[0][0])
        repeated = header and any(used(other) == used(row) for other in sample)
        leading_digit = row[0].strip()[:1].isdigit()
        damaged = numeric or (not names_time(row) and (leading_digit or _resembles(row, sample)))
        if (shared and not repeated) or damaged or leading_digit:
            if bad.skip and (damaged or used(row) != header):
                bad.meet(line, f"{table.path}, line {line}: the row is unlike those below it")
                continue
            warn(
                f"{table.path}, line {line} was taken for a title or header. If it is an arrival, "
                "mend it",
                UserWarning,
            )
            return


def _resembles(row: list[str], sample: list[list[str]]) -> bool:
    """In its numbers of digits and letters, which damage hardly changes, wherever it cuts cells."""
    digits, letters = _digits_and_letters(row)
    below = [_digits_and_letters(other) for other in sample[:HEADER_ROWS]]
    added = letters - max(count for _, count in below)
    if digits < MIN_ROW_DIGITS or added > MAX_STRAY_CHARACTERS or added >= digits:
        return False
    return any(count / 2 <= digits <= count + MAX_STRAY_CHARACTERS for count, _ in below)


def _digits_and_letters(row: list[str]) -> tuple[int, int]:
    text = "".join(row)
    return sum(map(str.isdecimal, text)), sum(map(str.isalpha, text))


def _date_cells(row: list[str], delimiter: str) -> slice | None:
    """The neighbouring cells that make up one date, if the delimiter cuts through it."""
    clock = next((i for i, cell in enumerate(row) if ":" in cell and any_moment(cell)), None)
    if clock is None:
        clock = next((i for i, c in enumerate(row) if any_moment(f"Jan 1, {c}") and ":" in c), None)
    if clock is None:
        return None
    for length in range(MAX_DATE_CELLS, 1, -1):
        for start in range(max(0, clock - length + 1), min(clock, len(row) - length) + 1):
            run, after = row[start : start + length], start + length - 1 > clock
            if (after and delimiter != " ") or not all(any(map(str.isalnum, c)) for c in run):
                continue
            # An unknown word after the time is a label, and no zone.
            if (found := any_moment(" ".join(run))) and not (
                after and found.zone not in ("", "UTC")
            ):
                return slice(start, start + length)
    return None


def _joined(row: list[str], date: slice | None) -> list[str]:
    if date is None:
        return row
    return [*row[: date.start], " ".join(row[date]), *row[date.stop :]]


def _web_names(row: list[str]) -> list[str]:
    """None, if this is no row of a web log. Apache may put the virtual host first."""
    for names in (WEB_LOG, ["vhost", *WEB_LOG]):
        time = row[names.index("time")] if len(row) > names.index("size") else ""
        if time[:1] == "[" and any_moment(time):
            return names[: len(row)]
    return []


def _rows(
    table: Table, names: list[str], date: slice | None, bad: BadRows | None, web: bool
) -> Rows:
    """Each row, with a cell for each name at least. Without ``bad``, rows may end early."""
    ragged, size = bad is None, names.index("size") if web else 0
    has_status = web and bool(_STATUS.fullmatch(_joined(_usual_row(table), date)[size - 1]))
    width, warned = len(names), ragged
    tshark = not ragged and any(name.startswith("frame.") for name in names)
    for line, row in table.rows():
        if date:
            row = _joined(row, date)
        fault = ""
        if web and len(row) > size:
            if row[size] == "-":
                row[size] = "0"  # an answer without a body
            if has_status and not _STATUS.fullmatch(row[size - 1]):
                fault = f"the status is {row[size - 1][:40]!r}, so the cells have moved"
        if len(row) > width:
            if tshark and table.delimiter == ",":  # even an empty one shows that cells have moved
                fault = (
                    f"the row has more than {width} cells. tshark puts commas between a field's "
                    "values too: export with -E quote=d or -E occurrence=f"
                )
            elif not web and "".join(row[width:]).strip():
                fault = f"the row has more than {width} cells"
        elif len(row) < width:
            short = f"the row has {len(row)} of {width} cells"
            if web and bad and bad.skip and not "".join(row[size : size + 1]).isdigit():
                fault = short
            elif table.delimiter == " " and width > 2 and not (web or ragged):
                fault = f"{short}, and spaces do not show which are missing"
            elif not warned:
                where, warned = f"{table.path}, line {line}: {short}", True
                warn(f"{where}, so the last are empty. Later cases are not listed", UserWarning)
            row = row + [""] * (width - len(row))
        if not fault:
            yield line, row
        elif bad:
            bad.meet(line, f"{table.path}, line {line}: {fault}")
        else:
            raise InputError(f"{table.path}, line {line}: {fault}")
