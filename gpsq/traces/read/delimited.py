"""Read the cells of a log with commas, tabs or spaces between them."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

from ...files.numbers import is_plain
from ...files.table import Table
from ...runtime.errors import InputError, warn
from .cells import BLOCK_ROWS, Cells
from .dates import any_moment
from .headings import HEADER_ROWS, TIME_KEYS, find_header, is_data, is_value, names_gaps, words

# As in "Wed Jan 17 1:15:08 PM UTC 2024".
MAX_DATE_CELLS = 7
# The Common Log Format of web servers, and what the Combined one adds.
WEB_LOG = ["client", "ident", "user", "time", "request", "status", "size", "referer", "agent"]
# Above any score of find_header.
_CERTAIN = 4


def read_delimited(path: Path, stream: TextIO) -> Cells:
    with Table(path, None, _find_header, stream) as table:
        if not table.score:
            raise InputError(f"{path} is not a capture, and has no rows with a number or a time")
        if not table.sample:
            raise InputError(f"{path} has no rows below its header")
        header, date = _header(table), _date_cells(table.sample[0], table.delimiter)
        if date and len(header) == len(_used(table.sample[0])):
            header = [*header[: date.start], header[date.stop - 1], *header[date.stop :]]
        sample = [_joined(row, date) for row in table.sample]
        web = not header and table.delimiter == " " and _is_web_log(sample[0])
        header = WEB_LOG[: len(sample[0])] if web else header
        _check_preamble(table, header, sample)
        names = _names(header or [""] * _width(sample, table.delimiter))
        cells = Cells(path, bool(header), table.delimiter)
        rows = _rows(table, date, len(names), web, any(x.startswith("frame.") for x in names))
        while block := list(islice(rows, BLOCK_ROWS)):
            lines, texts = zip(*block, strict=True)
            cells.add(lines, dict(zip(names, zip(*texts, strict=False), strict=False)))
        return cells


def _find_header(rows: list[list[str]]) -> tuple[float, int]:
    score, position = find_header(rows)
    if not score and len(rows[0]) > 1 and _names_time(rows[0]):
        # Too few rows are sound to show where the data starts, and the bad ones are to be named.
        return 1 + (len(rows[0]) == len(rows[:2][-1])), 0
    if not score:
        return _single_column(rows)
    # A label such as "flow" in the first row does not make it a header.
    while position >= 0 and is_data(rows[position]) and _same_shape(*rows[position:][:2]):
        position -= 1
    return score, position


def _single_column(rows: list[list[str]]) -> tuple[float, int]:
    score, position = find_header(rows, least=1)
    below = rows[position + 1 : HEADER_ROWS]
    if not score or any(row[0].strip()[:1].isdigit() for row in rows[: position + 1]):
        return score / _CERTAIN, position
    # A row such as 0,5 is two cells, unless the header says that there is one.
    title = rows[position] if position >= 0 else [""]
    titled = (
        len(title) == 1 and _names_time(title) and not re.search(r"[\t;,| ](?![(\[])", title[0])
    )
    alone = all(len(row) == 1 and (titled or _is_one_time(row[0].strip())) for row in below)
    return _CERTAIN if alone else score / _CERTAIN, position


def _is_one_time(cell: str) -> bool:
    if re.search(r"[\t;|]|,\S|:.* [0-9]+$", cell):
        return False
    found = any_moment(cell)
    return is_plain(cell) or (found is not None and found.zone in ("", "UTC"))


def _names_time(row: list[str]) -> bool:
    return any(TIME_KEYS & set(words(name)) or names_gaps(name) for name in row)


def _same_shape(row: list[str], below: list[str] | None = None) -> bool:
    return below is None or list(map(is_value, row)) == list(map(is_value, below))


def _used(row: list[str]) -> list[str]:
    return row[: max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)]


def _width(sample: list[list[str]], delimiter: str) -> int:
    """The commonest number of cells."""
    return Counter(len(_used(r) if delimiter == " " else r) for r in sample).most_common(1)[0][0]


def _header(table: Table) -> list[str]:
    """No names, if the row above the data is only a title."""
    header = _used(table.header)
    if header and header[0][:1] in ("#", "%"):
        first = header[0].lstrip("#% ")
        header = header[1:] if table.delimiter == " " and not first else [first, *header[1:]]
    fits = len(header) in (_width(table.sample, table.delimiter), len(_used(table.sample[0])))
    return header if fits or _names_time(header) else []


def _names(header: list[str]) -> list[str]:
    """A column without a name of its own goes by its number."""
    names: dict[str, None] = {}
    for number, name in enumerate(header, 1):
        while not name or name in names:
            name = f"{name} {number}".strip()
        names[name] = None
    return list(names)


def _check_preamble(table: Table, header: list[str], sample: list[list[str]]) -> None:
    """What stands above the data must not be an arrival that is damaged."""
    values = {(i, cell.strip()) for row in sample for i, cell in enumerate(row) if cell.strip()}
    for line, row in table.skipped():
        shared = any((i, cell.strip()) in values for i, cell in enumerate(row))
        numeric = any(map(is_value, row)) and is_value(row[0]) == is_value(sample[0][0])
        repeated = header and any(_used(other) == _used(row) for other in sample)
        if (shared and not repeated) or numeric or row[0].strip()[:1].isdigit():
            warn(
                f"{table.path}, line {line} was taken for a title or header. If it is an arrival, "
                "mend it",
                UserWarning,
            )
            return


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


def _is_web_log(row: list[str]) -> bool:
    return len(row) > WEB_LOG.index("size") and row[3][:1] == "[" and bool(any_moment(row[3]))


def _rows(
    table: Table, date: slice | None, width: int, web: bool, tshark: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row, with at least ``width`` cells."""
    warned = False
    for line, row in table.rows():
        if date:
            row = _joined(row, date)
        if web and row[6:7] == ["-"]:
            row[6] = "0"  # an answer without a body
        if len(row) > width:
            fault = f"{table.path}, line {line}: the row has more than {width} cells"
            if tshark and table.delimiter == ",":  # even an empty one shows that cells have moved
                raise InputError(
                    f"{fault}. tshark puts commas between a field's values too: export with "
                    "-E quote=d or -E occurrence=f"
                )
            if not web and "".join(row[width:]).strip():
                raise InputError(fault)
        elif len(row) < width:
            fault = f"{table.path}, line {line}: the row has {len(row)} of {width} cells"
            if table.delimiter == " " and width > 2 and not web:
                raise InputError(f"{fault}, and spaces do not show which are missing")
            if not warned:
                warn(f"{fault}, so the last are empty. Later cases are not listed", UserWarning)
            row, warned = row + [""] * (width - len(row)), True
        yield line, row
