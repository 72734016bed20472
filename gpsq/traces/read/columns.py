"""Tell which of a log's columns hold its times and its sizes."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...files.table import heading_key
from ...runtime.errors import InputError, suggestion, warn
from ...runtime.results import Array
from .archives import SUFFIX
from .cells import Cells
from .clock import MAX_UNORDERED_SHARE
from .dates import any_moment
from .headings import TIME_KEYS, TIME_UNITS, is_value, names_gaps, names_size, position_of, words

# The best first. The gap to the previous displayed packet is right in a filtered export too.
TSHARK_TIMES: tuple[str, ...] = (
    "frametimeepoch",
    "frametimerelative",
    "frametimeutc",
    "frametime",
    "wscoltime",
)
TSHARK_TIMES += tuple(
    f"wscol{kind}time"
    for kind in ["cls", "rel", "utcymd", "utcydoy", "absymd", "absydoy", "utc", "abs"]
)
TSHARK_GAPS = ("frametimedeltadisplayed", "wscoldeltatimedis", "frametimedelta", "wscoldeltatime")
TSHARK_FRAME_SIZES = ("framelen", "wscollength", "wscolpacketlength")
TSHARK_SIZES = (*TSHARK_FRAME_SIZES, "iplen")
# A name with one of these words is how long something took, or when it ended.
NOT_ARRIVALS = {"response", "service", "processing", "wait", "elapsed", "end", "finish", "zone"}
# No packet is smaller than an IP header, and no DSCP or protocol number is above 255.
LEAST_PACKET, GREATEST_LABEL = 20, 255


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:40]) for name in names[:20]) + ", ..." * (len(names) > 20)


def named_column(cells: Cells, given: object, option: str) -> str:
    names = list(cells.names)
    position = position_of(str(given), names)
    if position is None or position >= len(names):
        raise InputError(
            f"{cells.path} has no column {given!r}{suggestion(str(given), names)} for {option}= "
            f"(--{option}); its columns are {listed(names)}"
        )
    return names[position]


def _only(cells: Cells, found: list[str], option: str) -> str:
    if len(found) != 1:
        raise InputError(
            f"{cells.path}: cannot tell which column holds the {option}s. Name it with {option}= "
            f"(--{option}): one of {listed(found or list(cells.names))}"
        )
    return found[0]


def time_column(cells: Cells, gaps: bool | None) -> str:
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
    return bool(
        len(downs) <= MAX_UNORDERED_SHARE * len(ups)
        and downs.sum() < MAX_UNORDERED_SHARE * ups.sum()
    )


def _counts_rows(cells: Cells, name: str) -> bool:
    values = _sample(cells, name)
    return bool((values[1:] == values[:-1] + 1).all())


def check_unfiltered(cells: Cells, clock: str) -> None:
    if heading_key(clock) in ("frametimedelta", "wscoldeltatime"):
        for name in cells.names:
            if heading_key(name) in ("framenumber", "wscolnumber") and not _counts_rows(
                cells, name
            ):
                raise InputError(
                    f"{cells.path}: {clock} counts from packets that were filtered out. "
                    "Export frame.time_epoch or frame.time_delta_displayed"
                )


def size_columns(cells: Cells, clock: str) -> list[str]:
    others = [name for name in cells.names if name != clock]
    keys = {heading_key(name): name for name in others}
    if cells.named:
        found = [keys[key] for key in TSHARK_FRAME_SIZES if key in keys][:1]
        found = found or [name for name in others if names_size(name)]
        if found := found or [keys[key] for key in TSHARK_SIZES if key in keys]:
            return [_only(cells, found, "size")]
        likely = [n for n in others if {"size", "bytes", "length", "len", "tokens"} & set(words(n))]
    elif len(others) == 1 and SUFFIX.sub("", cells.path.name.casefold()).endswith(".tl"):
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
            f"{cells.path}: all arrivals are taken to have one size. If {listed(likely)} holds "
            "sizes, name it with size= (--size), as a+b for a sum; if not, give 'none'",
            UserWarning,
        )
    return []


def _like_sizes(cells: Cells, name: str) -> bool:
    values = _sample(cells, name)
    if not len(values) or not np.isfinite(values).all() or (values % 1).any():
        return False
    return bool(values.min() >= LEAST_PACKET and values.max() > GREATEST_LABEL)
