"""Turn a log's time column into seconds, without losing digits."""

import math
import re
from collections.abc import Iterator
from decimal import Context, Decimal
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ..units import SECONDS
from .cells import Cells
from .dates import DAY, FRACTION, NUMERIC_DAY, any_moment, moment, possible_orders
from .headings import TIME_UNITS, names_gaps, unit_in

# Times are counted in whole numbers with this many decimals, as doubles hold too few digits.
DECIMALS = 18
ONE = 10**DECIMALS
# Numbers that are dates from 2000 to 2039 in some unit are taken to count from 1970 in it.
EPOCH_SECONDS = (946_684_800, 2_208_988_800)
# The same years as a spreadsheet counts them.
SERIAL_DAYS = (36_526, 51_136)
# Gaps fall about as often as they rise, and have no trend. Times that are a little out of order do.
GAP_TURNS, GAP_TREND = 0.2, 0.9
# Captures from several processors or interfaces have up to this share of packets out of order.
OUT_OF_ORDER = 0.1
# Whole numbers that would be this many seconds apart on average are hardly seconds.
LONG_GAP = 60
# A log may be this many seconds out of order without a new day having begun.
DISORDER = 3600
_UNIT_OPTION = "time_unit= (--time-unit): s, ms, us or ns"
_SIMPLE = re.compile(r"(?:[0-9]{1,20}(?:\.[0-9]{0,18})?\n)*")
_EXACT = Context(prec=60)


class Clock(NamedTuple):
    """As in Records."""

    times: Array
    origin: int
    resolution: float


def read_clock(
    cells: Cells,
    name: str,
    unit: str | None,
    gaps: bool | None,
    date_order: str | None,
    decimal: str | None,
) -> Clock:
    if unit is not None:
        if str(unit).strip().casefold() not in TIME_UNITS:
            raise InputError(f"the time unit must be ns, us, ms, s, min, h or days, not {unit!r}")
        unit = TIME_UNITS[unit.strip().casefold()]
    sample, where = cells.sample(name), f"{cells.path}: {cells.title(name)}"
    summed = names_gaps(name) if gaps is None else gaps
    first = next(filter(None, map(any_moment, sample[:3])), None)
    if first and (unit not in (None, "s") or (summed and first.dated)):
        raise InputError(
            f"{where} holds times such as {sample[0]!r}, which have no other unit and are not "
            "gaps: leave out time_unit= (--time-unit), or give gaps=False (--no-gaps)"
        )
    blocks = _dates(cells, name, date_order, summed) if first else _numbers(cells, name, decimal)
    offsets, low, high, step = _offsets(_sums(cells, name, blocks) if summed else blocks)
    unit = "s" if first else unit or unit_in(name) or (None if summed else _epoch_unit(low, high))
    certain = gaps is not None or summed or first or _epoch_unit(low, high)
    if not certain and like_gaps(offsets, low / ONE):
        raise InputError(
            f"{where} does not rise, so it looks like the gaps between arrivals. Give gaps=True "
            "(--gaps) if it is, or gaps=False (--no-gaps) if it holds times in any order"
        )
    if unit is None and not summed and SERIAL_DAYS[0] * ONE <= low <= high < SERIAL_DAYS[1] * ONE:
        raise InputError(
            f"{where} holds numbers such as {sample[0]}, which may be a spreadsheet's dates. Give "
            f"'days' if they are, or else another {_UNIT_OPTION}"
        )
    if unit is None:
        _question_seconds(where, offsets, whole=step % ONE == 0 and not _decimals(sample))
    nanoseconds = round((SECONDS | {"days": DAY})[unit or "s"] * 1e9)
    times = offsets / (1e9 / nanoseconds) if nanoseconds < 1e9 else offsets * (nanoseconds / 1e9)
    tick = _tick(offsets, step, sample, nanoseconds, dated=bool(first))
    return Clock(times, low * nanoseconds // ONE, tick)


def _numbers(cells: Cells, name: str, decimal: str | None) -> Iterator[list[int]]:
    numbers = cells.number_format(name, decimal)

    def read(cell: str) -> int:
        try:
            value = Decimal(numbers.plain(cell))
        except ValueError as problem:
            hint = ", nor a time like 2026-01-31 12:00:00.25" * ("not a number" in str(problem))
            raise ValueError(f"{problem}{hint}") from None
        if value and value.adjusted() > 20:
            raise ValueError(f"is {cell.strip()[:40]}, too large for a time")
        return round(value.scaleb(DECIMALS, _EXACT))

    for lines, block in cells.blocks(name):
        text = "\n".join(block) + "\n"
        if numbers.mark == "." and text.count("\n") == len(block) and _SIMPLE.fullmatch(text):
            parts = [cell.partition(".") for cell in block]
            yield [int(whole + rest.ljust(DECIMALS, "0")) for whole, _, rest in parts]
        else:
            yield cells.each(name, lines, block, read)


def _dates(cells: Cells, name: str, given: str | None, summed: bool) -> Iterator[list[int]]:
    order = given or _date_order(cells, name)
    kind: tuple[bool, str] | None = None
    last: int | None = None

    def read(cell: str) -> int:
        nonlocal kind, last
        text, fraction = cell, 0
        if found := FRACTION.search(cell):
            text = cell[: found.start()] + cell[found.end() :]
            fraction = int((found[1] or found[2])[:DECIMALS].ljust(DECIMALS, "0"))
        if (now := moment(text, order)) is None:
            hint = f" in the order {order}: see date_order= (--date-order)" * bool(any_moment(cell))
            raise ValueError(f"is {cell.strip()[:60]!r}, which is not a date or time{hint}")
        if now[1:] != (kind := kind or now[1:]):
            raise ValueError(
                f"is {cell.strip()[:60]!r}, whose date or zone cannot be compared with those "
                "above: write all times with a date and an offset such as +01:00"
            )
        seconds = now.seconds
        if not (now.dated or summed):
            if last is not None:
                seconds = last + (seconds - last + DISORDER) % DAY - DISORDER
                if seconds - last > DAY / 2 and now.seconds % DAY < last % DAY:
                    raise ValueError(
                        f"goes back to {cell.strip()[:60]}, which may or may not be the next day: "
                        "add the dates, or sort the rows"
                    )
            last = seconds
        return seconds * ONE + fraction

    for lines, block in cells.blocks(name):
        yield cells.each(name, lines, block, read)


def _date_order(cells: Cells, name: str) -> str:
    texts = ("\n".join(block) for _, block in cells.blocks(name))
    first = next(texts)
    if not NUMERIC_DAY.search(first):
        return "ymd"
    days = {found[0] for text in chain([first], texts) for found in NUMERIC_DAY.finditer(text)}
    if len(orders := possible_orders(days)) > 1:
        raise InputError(
            f"{cells.path}: the day and month are ambiguous in dates such as {min(days)}. "
            f"Give date_order= (--date-order): {' or '.join(orders)}"
        )
    return orders[0]


def _sums(cells: Cells, name: str, blocks: Iterator[list[int]]) -> Iterator[list[int]]:
    total, count, negative = 0, 0, list[int]()
    for (lines, _), block in zip(cells.blocks(name), blocks, strict=True):
        if min(block) < 0:
            negative += [line for line, gap in zip(lines, block, strict=True) if gap < 0]
        block[0] += total
        sums = list(accumulate(block))
        total, count = sums[-1], count + len(sums)
        yield sums
    if negative:
        fault = f"{cells.path}, line {negative[0]}: {cells.title(name)} is a negative gap"
        if len(negative) > OUT_OF_ORDER * count:
            raise InputError(f"{fault}. If the column holds times, give gaps=False (--no-gaps)")
        warn(f"{fault}, taken as an arrival out of order ({len(negative)} in all)", UserWarning)


def _offsets(blocks: Iterator[list[int]]) -> tuple[Array, int, int, int]:
    """Each value less the least, in the file's unit; the least; the greatest; their divisor."""
    parts, lows, highs, step = [], list[int](), [], 0
    for block in blocks:
        lows.append(min(block))
        highs.append(max(block))
        base, step = lows[0], math.gcd(step, *block)
        parts.append(np.array([(value - base) / ONE for value in block]))
    offsets = np.concatenate(parts)
    offsets -= offsets.min()
    return offsets, min(lows), max(highs), step


def _epoch_unit(low: int, high: int) -> str | None:
    first, last = EPOCH_SECONDS
    scales = {unit: ONE * 1000**power for power, unit in enumerate(("s", "ms", "us", "ns"))}
    return next((u for u, one in scales.items() if first * one <= low <= high < last * one), None)


def like_gaps(offsets: Array, low: float) -> bool:
    """Of a column, given as its least value and each value less that."""
    if len(offsets) < 3 or np.count_nonzero(offsets < -low) > OUT_OF_ORDER * len(offsets):
        return False
    steps = np.diff(offsets)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not rises + falls:
        return low > 0
    if min(rises, falls) < GAP_TURNS * (rises + falls):
        return False
    return bool(abs(np.corrcoef(offsets, np.arange(len(offsets)))[0, 1]) < GAP_TREND)


def _question_seconds(where: str, offsets: Array, whole: bool) -> None:
    span = float(offsets.max())
    if whole and (span > DAY or span > LONG_GAP * len(offsets)):
        raise InputError(
            f"{where} holds whole numbers without a unit. As seconds, its {len(offsets)} arrivals "
            f"would span {span / 3600:.3g} hours. Give {_UNIT_OPTION}"
        )
    if whole or span > LONG_GAP * len(offsets):
        warn(
            f"{where} has no unit and was read as seconds. If not, give {_UNIT_OPTION}", UserWarning
        )


def _decimals(sample: list[str]) -> int:
    return max(
        (len(d) for cell in sample for d in re.findall(r"[.,]([0-9]+)(?![0-9.])", cell)), default=0
    )


def _tick(offsets: Array, step: int, sample: list[str], nanoseconds: int, dated: bool) -> float:
    """The last digit that the times use. Zeros after it count unless some times are equal."""
    if dated and step % (60 * ONE) == 0 and sample[0].count(":") < 2:
        return 60.0 if ":" in sample[0] else float(DAY)
    zeros = len(str(step)) - len(str(step).rstrip("0")) if step else DECIMALS
    power = zeros - DECIMALS
    if np.diff(offsets).all():
        power = min(power, -_decimals([cell.partition(":")[2] or cell for cell in sample]))
    return min(10.0**power * nanoseconds, max(nanoseconds, 1e9)) / 1e9
