"""Read a text log, in which each row is one arrival."""

import math
import re
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO

import numpy as np

from ...files.numbers import looks_numeric
from ...files.table import heading_key
from ...files.text import as_text
from ...runtime.errors import InputError, one_of, suggestion, warn
from ...runtime.results import Array
from ..records import Records
from ..units import parse_size
from .cells import Cells
from .clock import OUT_OF_ORDER, read_clock
from .dates import ORDERS, any_moment
from .delimited import read_delimited
from .headings import TIME_KEYS, TIME_UNITS, is_value, names_gaps, names_size, position_of, words
from .json_lines import is_json, read_json
from .log_fields import fields_of
from .opening import open_bytes, whole_lines

# The best first. The gap to the previous displayed packet is right in a filtered export too.
TSHARK_TIMES = ("frametimeepoch", "frametimerelative", "frametimeutc", "frametime", "wscoltime")
TSHARK_GAPS = ("frametimedeltadisplayed", "frametimedelta")
TSHARK_SIZES = ("framelen", "wscollength", "iplen")
# A name with one of these words is how long something took, or when it ended.
NOT_ARRIVALS = {"response", "service", "processing", "wait", "elapsed", "end", "finish", "zone"}
# No packet is smaller than an IP header, and no DSCP or protocol number is above 255.
LEAST_PACKET, GREATEST_LABEL = 20, 255


def read_log(
    path: str | Path,
    opened: IO[bytes] | None = None,
    *,
    time: str | None = None,
    size: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    gaps: bool | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Records:
    """``time`` and ``size`` name columns, and ``size="none"`` says that there is no such column.

    ``opened`` is the path's stream from open_bytes, since a pipe cannot be opened again.
    """
    if date_order is not None:
        one_of("date_order", date_order, ORDERS)
    source = open_bytes(path) if opened is None else nullcontext(opened)
    with source as raw, as_text(Path(path), whole_lines(raw), encoding) as stream:
        read = read_json if is_json(stream.read(4096)) else read_delimited
        stream.seek(0)
        cells = read(Path(path), stream)
    clock = _time_column(cells, gaps) if time is None else _named(cells, time, "time")
    times, origin, resolution = read_clock(cells, clock, time_unit, gaps, date_order, decimal)
    _check_unfiltered(cells, clock)
    parts = _size_columns(cells, clock) if size is None else _summands(cells, size)
    sizes = np.sum([_sizes(cells, name, decimal) for name in parts], axis=0) if parts else None
    labels = [name for name in cells.names if name != clock and name not in parts]
    return Records(times, origin, sizes, fields_of(cells, labels), resolution)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:20]) + ", ..." * (len(names) > 20)


def _named(cells: Cells, given: object, option: str) -> str:
    names = list(cells.names)
    position = position_of(str(given), names)
    if position is None or position >= len(names):
        raise InputError(
            f"{cells.path} has no column {given!r}{suggestion(str(given), names)} for {option}= "
            f"(--{option}); its columns are {_listed(names)}"
        )
    return names[position]


def _only(cells: Cells, found: list[str], option: str) -> str:
    if len(found) != 1:
        raise InputError(
            f"{cells.path}: cannot tell which column holds the {option}s. Name it with {option}= "
            f"(--{option}): one of {_listed(found or list(cells.names))}"
        )
    return found[0]


def _time_column(cells: Cells, gaps: bool | None) -> str:
    keys = {heading_key(name): name for name in cells.names}
    for key in TSHARK_GAPS + TSHARK_TIMES if gaps else TSHARK_TIMES + TSHARK_GAPS:
        if key in keys:
            return keys[key]
    stems = {name: [w for w in words(name) if w not in TIME_UNITS] for name in cells.names}
    spans = [name for name in stems if names_gaps(name)]
    exact = [n for n in stems if {heading_key(n), "".join(stems[n])} & TIME_KEYS and n not in spans]
    exact = [name for name in exact if heading_key(name) != "date"] or exact
    valued = [name for name in stems if any(map(is_value, cells.sample(name)[:3]))]
    dated = [name for name in valued if any(map(any_moment, cells.sample(name)[:3]))]
    loose = [n for n in valued if TIME_KEYS & set(stems[n]) and not NOT_ARRIVALS & set(stems[n])]
    loose = [name for name in loose if name not in spans]
    for found in (spans if gaps else [], exact, dated, loose, spans):
        if found:
            return _only(cells, found, "time")
    if cells.named:
        rising = [name for name in valued if _rises(cells, name) and not _counts_rows(cells, name)]
        name = _only(cells, rising, "time")
        warn(
            f"{cells.path}: {name} was taken as the time. If not, give time= (--time)", UserWarning
        )
        return name
    if len(valued) > 1 and not any(set(cell) & set(".,") for cell in cells.sample(valued[0])):
        # The first column may be a row number, a class or a size.
        rising = [name for name in valued if _rises(cells, name)]
        rising = [name for name in rising if not _counts_rows(cells, name)] or rising
        return _only(cells, rising or valued[: 1 if gaps is not None else None], "time")
    return _only(cells, valued[:1], "time")


def _sample(cells: Cells, name: str) -> Array:
    numbers = cells.number_format(name, None)
    with suppress(ValueError):
        return np.array([float(numbers.plain(cell)) for cell in cells.sample(name)])
    return np.empty(0)


def _rises(cells: Cells, name: str) -> bool:
    """But for a few arrivals that are a little out of order."""
    steps = np.diff(_sample(cells, name))
    ups, downs = steps[steps > 0], -steps[steps < 0]
    return bool(len(downs) <= OUT_OF_ORDER * len(ups) and downs.sum() < OUT_OF_ORDER * ups.sum())


def _counts_rows(cells: Cells, name: str) -> bool:
    values = _sample(cells, name)
    return bool((values[1:] == values[:-1] + 1).all())


def _check_unfiltered(cells: Cells, clock: str) -> None:
    if heading_key(clock) == "frametimedelta":
        for name in cells.names:
            if heading_key(name) == "framenumber" and not _counts_rows(cells, name):
                raise InputError(
                    f"{cells.path}: {clock} counts from packets that were filtered out. "
                    "Export frame.time_epoch or frame.time_delta_displayed"
                )


def _summands(cells: Cells, size: str | Sequence[str]) -> list[str]:
    if isinstance(size, str):
        if size.casefold() == "none" and size not in cells.names:
            return []
        size = [size] if size in cells.names else [part.strip() for part in size.split("+")]
        parts = size[0].split(",")
        if len(parts) > 1 and position_of(size[0], list(cells.names)) is None:
            total = "+".join(part.strip() for part in parts)
            raise InputError(f"{cells.path}: for a sum of columns, write --size {total}")
    return [_named(cells, part, "size") for part in (size if np.iterable(size) else [size])]


def _size_columns(cells: Cells, clock: str) -> list[str]:
    others = [name for name in cells.names if name != clock]
    keys = {heading_key(name): name for name in others}
    if cells.named:
        found = [keys[key] for key in TSHARK_SIZES[:2] if key in keys][:1]
        found = found or [name for name in others if names_size(name)]
        if found := found or [keys[key] for key in TSHARK_SIZES if key in keys]:
            return [_only(cells, found, "size")]
        likely = [n for n in others if {"size", "bytes", "length", "len", "tokens"} & set(words(n))]
    elif len(others) == 1 and cells.path.name.casefold().removesuffix(".gz").endswith(".tl"):
        return others  # the Internet Traffic Archive's "time, length"
    else:
        likely = [name for name in others if _like_sizes(cells, name)]
        # Every packet has a size, but only some have a port.
        if len(likely) == 1 and all(map(str.strip, next(cells.blocks(likely[0]))[1])):
            warn(
                f"{cells.path}: column {likely[0]} was taken as sizes. Name it with size= "
                "(--size) to confirm that, or give 'none' if it holds labels",
                UserWarning,
            )
            return likely
    if likely:
        warn(
            f"{cells.path}: all arrivals are taken to have one size. If {_listed(likely)} holds "
            "sizes, name it with size= (--size), as a+b for a sum; if not, give 'none'",
            UserWarning,
        )
    return []


def _like_sizes(cells: Cells, name: str) -> bool:
    values = _sample(cells, name)
    if not len(values) or not np.isfinite(values).all() or (values % 1).any():
        return False
    return bool(values.min() >= LEAST_PACKET and values.max() > GREATEST_LABEL)


def _sizes(cells: Cells, name: str, decimal: str | None) -> Array:
    numbers, unit = cells.number_format(name, decimal), "".join(words(name)[-1:])
    scale = 1.0
    if re.fullmatch(r"[kmg]i?b|[kmg]?(bits?|bytes?)", unit):
        scale = parse_size("1" + re.sub("b$", "B", unit))

    def read(cell: str) -> float:
        if not looks_numeric(cell) and re.fullmatch(r"[0-9. ]+[kKMG]?i?(B|bytes?)\s*", cell):
            return parse_size(cell)
        text = numbers.plain(cell)
        if decimal is None and re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", cell.strip()) and whole:
            raise ValueError(
                f"is {cell.strip()!r}, whose mark could be for decimals or thousands: "
                "name the decimal mark with decimal= (--decimal)"
            )
        if not 0 <= (value := float(text) * scale) < math.inf:
            raise ValueError(f"is {cell.strip()[:40]}, which is not a size")
        return value

    # Among whole numbers, 1.500 is hardly one and a half.
    whole = not any(re.search(r"[.,](?![0-9]{3}$)|^0[.,]", cell) for cell in cells.sample(name))
    parts = []
    for lines, block in cells.blocks(name):
        digits = "".join(block)
        if digits.isascii() and digits.isdigit() and all(block) and max(map(len, block)) < 20:
            parts.append(np.array(block, float) * scale)
        else:
            parts.append(np.array(cells.each(name, lines, block, read)))
    return np.concatenate(parts)
