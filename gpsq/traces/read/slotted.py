"""Read a trace: counts for each slot, or a time and a class for each arrival."""

import math
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...files.numbers import NumberFormat, looks_numeric
from ...files.table import SAMPLE_ROWS, heading_key
from ...files.text import open_text
from ...model.counts import MAX_COUNT, MAX_SLOTS, counts_from_slots
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from .cells import Cells
from .clock import EPOCH_SECONDS, exact_time, like_gaps
from .delimited import read_delimited
from .headings import CLASS_KEYS, SLOT_KEYS, TIME_KEYS, names_gaps, names_size, position_of, words
from .json_lines import is_json

# Slot numbers, and their differences, must fit in 64 bits.
MAX_POSITION = 2**62
# Times may come in any order, and so few of them say too little to doubt that: a rule of thumb.
FEW_TIMES = 20


class SlottedTrace(NamedTuple):
    counts: Array
    classes: tuple[str, ...]


def read_trace(
    path: Path,
    slot: float | None = None,
    columns: Sequence[str] | None = None,
    classes: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> SlottedTrace:
    """With a ``slot`` length the two columns are the time and the class; without, two counts."""
    if slot is not None and not 0 < slot < math.inf:
        raise InputError(f"the slot length must be positive, not {slot}")
    try:
        with open_text(path, encoding) as stream:
            if is_json(stream.read(4096)):
                raise InputError(f"{path} holds JSON, and not a table")
            cells = read_delimited(path, stream, literal=True)
        keys = dict(zip(cells.names, map(heading_key, cells.header), strict=False))
        named = [_column(cells, name) for name in columns or ()]
        if slot is None:
            return _counts(cells, keys, named or _count_columns(cells, keys), decimal)
        return _arrivals(cells, named or _arrival_columns(cells, keys), slot, classes, decimal)
    except InputError as error:
        if isinstance(error.__cause__, OSError):
            raise
        raise InputError(
            f"{error}. For a capture, or a log with one arrival in each row, give the link's --rate"
        ) from None


def _column(cells: Cells, name: str) -> str:
    if (position := position_of(name, cells.header)) is None or position >= len(cells.names):
        raise InputError(f"{cells.path} has no column {name!r}; its columns are {[*cells.names]}")
    return list(cells.names)[position]


def _count_columns(cells: Cells, keys: dict[str, str]) -> list[str]:
    if CLASS_KEYS & set(keys.values()):
        raise InputError(f"{cells.path} lists arrivals by class: give the slot length with --slot")
    others = [name for name in cells.names if keys.get(name) not in {"", *SLOT_KEYS, *TIME_KEYS}]
    chosen = [name for name in others if any(map(looks_numeric, cells.sample(name)[:SAMPLE_ROWS]))]
    numbered = [
        [name for name in chosen if keys and keys[name].rstrip("0123456789") + digit == keys[name]]
        for digit in "12"
    ]
    if all(len(found) == 1 for found in numbered):
        chosen = [found[0] for found in numbered]
    for name in chosen:
        if names_size(name) or names_gaps(name) or words(name)[1:] == ["tokens"]:
            raise InputError(
                f"{cells.path}: {name} does not look like a count of arrivals. If it is one, name "
                "the two counts with --columns"
            )
    return chosen


def _counts(
    cells: Cells, keys: dict[str, str], chosen: list[str], decimal: str | None
) -> SlottedTrace:
    if len(chosen) != 2:
        raise InputError(
            f"{cells.path}: cannot tell which two columns hold the counts; name them with "
            "--columns. For a time and a class in each row, give --slot"
        )
    clocks = [name for name, key in keys.items() if key in SLOT_KEYS | TIME_KEYS]
    sample = (cell for name in chosen + clocks for cell in cells.sample(name)[:SAMPLE_ROWS])
    numbers = NumberFormat.detect(sample, cells.delimiter, decimal)

    @lru_cache(maxsize=4096)
    def count(cell: str) -> int:
        value = float(numbers.plain(cell))
        if not (value.is_integer() and 0 <= value <= MAX_COUNT):
            raise ValueError(
                f"is {cell.strip()[:40]}, not a count from 0 to {MAX_COUNT} (times need --slot)"
            )
        return int(value)

    counts = np.column_stack([np.fromiter(cells.values(name, count), np.int64) for name in chosen])
    if clocks and clocks[0] not in chosen and keys[clocks[0]] != "date":
        _check_even_spacing(cells, clocks[0], numbers)
    written = dict(zip(cells.names, cells.header, strict=False))
    return SlottedTrace(counts, tuple(written.get(name) or cells.title(name) for name in chosen))


def _check_even_spacing(cells: Cells, clock: str, numbers: NumberFormat) -> None:
    """A skipped slot could be an idle one or a lost one, and the load depends on which."""
    last: Decimal | None = None
    step: Decimal | None = None

    def check(cell: str) -> None:
        nonlocal last, step
        now = exact_time(numbers, cell)
        if last is not None:
            step = step or now - last
            if step <= 0 or abs(now - last - step) > step / 4:
                raise ValueError(
                    f"jumps to {cell.strip()[:40]}: list every slot in order, the idle ones too"
                )
        last = now

    list(cells.values(clock, check))


def _arrival_columns(cells: Cells, keys: dict[str, str]) -> list[str]:
    times, labels = ([x for x in keys if keys[x] in known] for known in (TIME_KEYS, CLASS_KEYS))
    if len(times) == len(labels) == 1:
        return times + labels
    if len(both := list(cells.names)) == 2:
        return both[::-1] if times == both[1:] or labels == both[:1] else both
    raise InputError(f"{cells.path}: name the time column and the class column with --columns")


def _arrivals(
    cells: Cells, chosen: list[str], slot: float, classes: Sequence[str] | None, decimal: str | None
) -> SlottedTrace:
    clock, length = cells.title(chosen[0]), Decimal(repr(slot))
    time_of = partial(exact_time, cells.number_format(chosen[0], decimal))
    labels = [_label(name) for name in classes or ()]
    if names_gaps(clock):
        raise InputError(f"{cells.path}: {clock} holds the gaps between arrivals, and not times")

    def slot_of(cell: str) -> int:
        if abs(position := time_of(cell) / length) >= MAX_POSITION:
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

    slots = np.fromiter(cells.values(chosen[0], slot_of), np.int64)
    index = np.fromiter(cells.values(chosen[1], class_of), np.int8)
    if len(set(labels)) != 2:
        raise InputError(f"{cells.path} has only the class {labels[0]!r}: name both with --classes")
    first = list(islice(cells.values(chosen[0], time_of), SAMPLE_ROWS))
    _check_clock(f"{cells.path}: {clock}", first, length)
    if (span := int(slots.max()) - int(slots.min()) + 1) > MAX_SLOTS:
        raise InputError(
            f"{cells.path} spans {span} slots, past the limit of {MAX_SLOTS}. If {clock} is not in "
            "seconds, give --slot in its time unit, or name the unit with --time-unit and --rate"
        )
    order = (
        labels if classes else sorted(labels, key=lambda x: (len(x) if x.isdecimal() else 99, x))
    )
    return SlottedTrace(counts_from_slots(slots, index == labels.index(order[1])), tuple(order))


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
