"""Read a trace: counts for each slot, or a time and a class for each arrival."""

import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ...files.numbers import NumberFormat, looks_numeric
from ...files.table import SAMPLE_ROWS, Table, heading_key
from ...model.counts import MAX_COUNT, MAX_SLOTS, counts_from_slots
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from .clock import EPOCH_SECONDS, like_gaps
from .dates import iso_seconds
from .headings import (
    CLASS_KEYS,
    SLOT_KEYS,
    TIME_KEYS,
    find_header,
    names_gaps,
    names_size,
    position_of,
    words,
)
from .json_lines import is_json

# Slot numbers, and their differences, must fit in 64 bits.
MAX_POSITION = 2**62
# Times may come in any order, and so few of them say too little to doubt that.
FEW_TIMES = 20


@dataclass(frozen=True, eq=False)
class Trace:
    counts: Array
    classes: tuple[str, ...]


def read_trace(
    path: Path,
    slot: float | None = None,
    columns: Sequence[str] | None = None,
    classes: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Trace:
    """With a ``slot`` length the two columns are the time and the class; without, two counts."""
    if slot is not None and not 0 < slot < math.inf:
        raise InputError(f"the slot length must be positive, not {slot}")
    with _pointing_to_rate(), Table(path, encoding, find_header) as table:
        if is_json(",".join(next(chain(table.skipped(), table.rows()))[1])):
            raise InputError(f"{path} holds JSON, and not a table")
        if not table.score:
            raise InputError(f"{path} has no rows of two or more columns with a number or a time")
        if not table.sample:
            raise InputError(f"{path} has no rows below its header")
        if table.header and len([c for c in table.header if c]) < 2:
            table.header = []
        keys = [heading_key(cell) for cell in table.header]
        named = [_column(table, name) for name in columns] if columns else None
        if slot is None:
            return _counts(table, keys, named, decimal)
        return _arrivals(table, named or _arrival_columns(table, keys), slot, classes, decimal)


@contextmanager
def _pointing_to_rate() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if isinstance(error.__cause__, OSError):
            raise
        raise InputError(
            f"{error}. For a capture, or a log with one arrival in each row, give the link's --rate"
        ) from None


def _column(table: Table, name: str) -> int:
    if (position := position_of(name, table.header)) is not None:
        return position
    raise InputError(f"{table.path} has no column {name!r}; its columns are {table.header}")


def _width(table: Table) -> int:
    rows = [table.header] if table.header else table.sample[:1]
    return max([2, *(i + 1 for row in rows for i, cell in enumerate(row) if cell.strip())])


def _cells(
    table: Table, readers: Sequence[tuple[int, Callable[[str], Any]]]
) -> Iterator[list[Any]]:
    width = _width(table)
    for line, row in table.rows():
        if any(map(str.strip, row[width:])):
            raise InputError(f"{table.path}, line {line}: the row has more than {width} cells")
        values = []
        for column, read in readers:
            try:
                values.append(read(row[column] if column < len(row) else ""))
            except ValueError as problem:
                raise InputError(
                    f"{table.path}, line {line}: {_name(table, column)} {problem}"
                ) from None
        yield values


def _name(table: Table, column: int) -> str:
    return (table.header[column] if column < len(table.header) else "") or f"column {column + 1}"


def _counts(table: Table, keys: list[str], named: list[int] | None, decimal: str | None) -> Trace:
    if not named and CLASS_KEYS & set(keys):
        raise InputError(f"{table.path} lists arrivals by class: give the slot length with --slot")
    clocks = [i for i, key in enumerate(keys) if key in SLOT_KEYS | TIME_KEYS]
    chosen = named or [
        i
        for i in range(_width(table))
        if (not keys or (keys[i] and keys[i] not in SLOT_KEYS and keys[i] not in TIME_KEYS))
        and any(i < len(row) and looks_numeric(row[i]) for row in table.sample)
    ]
    numbered = [
        [i for i in chosen if keys and keys[i].rstrip("0123456789") + d == keys[i]] for d in "12"
    ]
    if not named and all(len(found) == 1 for found in numbered):
        chosen = [found[0] for found in numbered]
    for name in [] if named else [_name(table, i) for i in chosen]:
        if names_size(name) or names_gaps(name) or words(name)[1:] == ["tokens"]:
            raise InputError(
                f"{table.path}: {name} does not look like a count of arrivals. If it is one, name "
                "the two counts with --columns"
            )
    if len(chosen) != 2:
        raise InputError(
            f"{table.path}: cannot tell which two columns hold the counts; name them with "
            "--columns. For a time and a class in each row, give --slot"
        )
    numbers = table.number_format(chosen + clocks, decimal)

    @lru_cache(maxsize=4096)
    def count(cell: str) -> int:
        value = float(numbers.plain(cell))
        if not (value.is_integer() and 0 <= value <= MAX_COUNT):
            raise ValueError(
                f"is {cell.strip()[:40]}, not a count from 0 to {MAX_COUNT} (times need --slot)"
            )
        return int(value)

    readers: list[tuple[int, Callable[[str], Any]]] = [(i, count) for i in chosen]
    readers += [
        (i, _evenly_spaced(numbers)) for i in clocks[:1] if i not in chosen and keys[i] != "date"
    ]
    counts = np.fromiter((row[:2] for row in _cells(table, readers)), dtype=(np.int64, 2))
    return Trace(counts, tuple(_name(table, i) for i in chosen))


def _evenly_spaced(numbers: NumberFormat) -> Callable[[str], None]:
    """A skipped slot could be an idle one or a lost one, and the load depends on which."""
    last: Decimal | None = None
    step: Decimal | None = None

    def check(cell: str) -> None:
        nonlocal last, step
        now = _time(numbers, cell)
        if last is not None:
            step = step or now - last
            if step <= 0 or abs(now - last - step) > step / 4:
                raise ValueError(
                    f"jumps to {cell.strip()[:40]}: list every slot in order, the idle ones too"
                )
        last = now

    return check


def _arrival_columns(table: Table, keys: list[str]) -> list[int]:
    times, labels = (
        [i for i, key in enumerate(keys) if key in known] for known in (TIME_KEYS, CLASS_KEYS)
    )
    if len(times) == len(labels) == 1:
        return times + labels
    if _width(table) == 2:
        return [1, 0] if times == [1] or labels == [0] else [0, 1]
    raise InputError(f"{table.path}: name the time column and the class column with --columns")


def _arrivals(
    table: Table, chosen: list[int], slot: float, classes: Sequence[str] | None, decimal: str | None
) -> Trace:
    numbers, length = table.number_format(chosen[:1], decimal), Decimal(repr(slot))
    labels = [_label(name) for name in classes or ()]
    if names_gaps(clock := _name(table, chosen[0])):
        raise InputError(f"{table.path}: {clock} holds the gaps between arrivals, and not times")
    first: list[Decimal] = []

    def slot_of(cell: str) -> int:
        now = _time(numbers, cell)
        if len(first) < SAMPLE_ROWS:
            first.append(now)
        if abs(position := now / length) >= MAX_POSITION:
            raise ValueError(f"is {cell.strip()[:40]}, too large for slots of {slot:g}")
        return math.floor(position)

    @lru_cache(maxsize=64)
    def class_of(cell: str) -> int:
        if (label := _label(cell)) not in labels:
            if not label or len(labels) == 2:
                raise ValueError(
                    f"is {cell.strip()[:40]!r}, but the two classes are {labels}. All traffic "
                    "loads the link, so give each row one of the two labels"
                )
            labels.append(label)
        return labels.index(label)

    readers: list[tuple[int, Callable[[str], Any]]] = [(chosen[0], slot_of), (chosen[1], class_of)]
    slots, index = np.fromiter(_cells(table, readers), dtype=(np.int64, 2)).T
    if len(set(labels)) != 2:
        raise InputError(f"{table.path} has only the class {labels[0]!r}: name both with --classes")
    _check_clock(f"{table.path}: {clock}", first, length)
    if (span := int(slots.max()) - int(slots.min()) + 1) > MAX_SLOTS:
        raise InputError(
            f"{table.path} spans {span} slots, past the limit of {MAX_SLOTS}. If {clock} is not in "
            "seconds, give --slot in its time unit, or name the unit with --time-unit and --rate"
        )
    order = (
        labels if classes else sorted(labels, key=lambda x: (len(x) if x.isdecimal() else 99, x))
    )
    return Trace(counts_from_slots(slots, index == labels.index(order[1])), tuple(order))


def _check_clock(where: str, times: list[Decimal], slot: Decimal) -> None:
    low, distinct = min(times), len(set(times))
    tick = Decimal(10) ** min(0, *(int(time.normalize().as_tuple().exponent) for time in times))
    if tick > slot and distinct < len(times):
        cause = (
            f"{where} has a clock that is coarser than the slot: it ticks every {tick:f}, so all "
            f"arrivals of a tick fall in one slot of {slot:f}. Use a finer clock or a longer slot"
        )
        # With two arrivals or more to a tick, the bursts are mostly the clock's.
        if 2 * distinct <= len(times):
            raise InputError(cause)
        warn(cause, UserWarning)
    offsets = np.array([float(time - low) for time in times])
    if low < EPOCH_SECONDS[0] and distinct > FEW_TIMES and like_gaps(offsets, float(low)):
        warn(
            f"{where} does not rise. It was read as times in any order; if it holds the gaps "
            "between arrivals, give --gaps and --rate",
            UserWarning,
        )


def _label(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).strip().casefold()
    whole, _, rest = text.replace(",", ".").partition(".")
    return str(Decimal(whole)) if whole.isdecimal() and not rest.strip("0") else text


def _time(numbers: NumberFormat, cell: str) -> Decimal:
    try:
        return Decimal(numbers.plain(cell))
    except ValueError as problem:
        if (seconds := iso_seconds(cell)) is None:
            hint = (
                ", nor a time like 2026-01-31 12:00:00.25" if "not a number" in str(problem) else ""
            )
            raise ValueError(f"{problem}{hint}") from None
        return seconds
