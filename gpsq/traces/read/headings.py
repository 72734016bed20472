"""Find a trace's header, and know what its names mean."""

import re
import unicodedata
from collections.abc import Sequence

from ...files.numbers import looks_numeric
from ...files.table import MAX_HEADING, heading_key
from .dates import any_moment, iso_seconds

TIME_KEYS = {
    "t",
    "ts",
    "time",
    "times",
    "timestamp",
    "datetime",
    "date",
    "seconds",
    "arrival",
    "arrivaltime",
}
SLOT_KEYS = {"slot", "slots", "k", "index", "step", "tick"}
CLASS_KEYS = {"class", "classes", "label", "type", "queue", "flow", "priority", "cls"}
MISSING = {"", "-", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
# The data's start is sought this far down, which is past any likely preamble.
HEADER_ROWS = 60
_UNIT_WORDS = {
    "ns": "ns nsec nanos nano nanosecond nanoseconds",
    "us": "us μs usec micros microsecond microseconds",
    "ms": "ms msec millis millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min minute minutes",
    "h": "h hour hours",
    "days": "days",
}
TIME_UNITS = {word: unit for unit, spelled in _UNIT_WORDS.items() for word in spelled.split()}
_GAP = re.compile(
    r"\b(delta\w*|timedelta|gaps?|iat|ipg|inter ?(arrival|packet)\w*|since (prev|last)\w*|δ ?t)\b"
)
_SIZE = re.compile(
    r"(frame|packet|pkt|request|req|message|msg|wire|total|job)?"
    r"(size|length|len|bytes)s?(in)?([kmg]i?b|bytes|bits)?"
)


def words(name: str) -> list[str]:
    """The parts of a name such as RxTime, time_ms or "Size (kB)", in lower case."""
    text = unicodedata.normalize("NFKC", name[:MAX_HEADING])
    return re.findall(
        r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[a-z]{2})(?=[A-Z])", " ", text).casefold()
    )


def unit_in(name: str) -> str | None:
    return next((TIME_UNITS[word] for word in reversed(words(name)) if word in TIME_UNITS), None)


def names_gaps(name: str) -> bool:
    return _GAP.search(" ".join(words(name))) is not None


def names_time(row: list[str]) -> bool:
    return any(TIME_KEYS & set(words(name)) or names_gaps(name) for name in row)


def names_size(name: str) -> bool:
    return _SIZE.fullmatch(heading_key(name)) is not None


def position_of(name: str, header: Sequence[str]) -> int | None:
    """The column with this name, as written or nearly so, or with this number."""
    keys = [heading_key(cell) for cell in header]
    if name.strip() in header:
        return header.index(name.strip())
    if heading_key(name) in keys:
        return keys.index(heading_key(name))
    return int(name) - 1 if name.isdecimal() and int(name) > 0 else None


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or iso_seconds(cell) is not None or any_moment(cell) is not None


def is_data(row: list[str], least: int = 2) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return len(cells) >= least and any(map(is_value, cells))


def _is_damaged(row: list[str]) -> bool:
    """A row of data with gaps or a stray quotation mark, which is no header and no title."""
    if '"' in "".join(row) and is_data([cell.replace('"', "") for cell in row]):
        return True
    cells = [cell for cell in row if cell.strip().casefold() not in MISSING]
    return len(row) > 1 and all(map(is_value, cells))


def find_header(rows: list[list[str]], least: int = 2) -> tuple[float, int]:
    """The header is the last row that names a known column, else the row above the first data.

    A row of data has at ``least`` so many cells.
    """
    data = [is_data(row, least) for row in rows[:HEADER_ROWS]]
    known = TIME_KEYS | SLOT_KEYS | CLASS_KEYS
    first = next((i for i in range(len(data)) if all(data[i : i + 3])), None)
    if first is None:
        return 0, -1
    # A bad row near the top must be reported, and not taken for a title.
    titled = [
        i for i in range(first + 1) if known & set(map(heading_key, rows[i])) and len(rows[i]) > 1
    ]
    full = [
        i for i in range(first) if len(rows[i]) == len(rows[first]) and all(map(str.strip, rows[i]))
    ]
    top = next((i for i in full if data[i]), first)
    position = max(titled or [i for i in full if i < top], default=top - 1)
    while position >= 0 and _is_damaged(rows[position]):
        position -= 1
    matches = position >= 0 and len(rows[position]) == len(rows[first])
    return 1 + matches + sum(data) / len(data), position
