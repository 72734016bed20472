"""Turn a log's time column into seconds, without losing digits."""

import math
import re
from collections.abc import Iterator
from decimal import Context, Decimal
from itertools import accumulate, chain

import numpy as np

from ...files.numbers import NumberFormat
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ..records import Records
from ..units import SECONDS
from ._scan import Ticks, clocks, joined, ticks
from .cells import Cells
from .dates import DAY, FRACTION, NUMERIC_DAY, any_moment, iso_seconds, moment, possible_orders
from .headings import TIME_UNITS, names_gaps, unit_in

# Times are counted in whole numbers with this many decimals, as doubles hold too few digits.
DECIMALS = 18
ONE = 10**DECIMALS
# Numbers that are dates from 2000 to 2039 in some unit are taken to count from 1970 in it.
EPOCH_SECONDS = (946_684_800, 2_208_988_800)
# The same years as a spreadsheet counts them.
SERIAL_DAYS = (36_526, 51_136)
# The next five are rules of thumb.
# Gaps fall about as often as they rise, and have no trend. Times that are a little out of order do.
MIN_TURNING_SHARE, MAX_GAP_CORRELATION = 0.2, 0.9
# Captures from several processors or interfaces have up to this share of packets out of order.
MAX_UNORDERED_SHARE = 0.1
# Whole numbers that would be this many seconds apart on average are hardly seconds.
LONG_GAP_SECONDS = 60
# A log may be this many seconds out of order without a new day having begun.
MAX_SECONDS_BACK = 3600
_UNIT_OPTION = "time_unit= (--time-unit): s, ms, us or ns"
_EXACT = Context(prec=60)
# A block's times, from the quick code or from the general.
Block = Ticks | list[int]


def read_clock(
    cells: Cells,
    name: str,
    unit: str | None,
    gaps: bool | None,
    date_order: str | None,
    decimal: str | None,
) -> Records:
    """Records that have only their times."""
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
    return Records(times, low * nanoseconds // ONE, None, {}, tick)


def exact_time(numbers: NumberFormat, cell: str) -> Decimal:
    """A number in the file's own unit, or an ISO date in seconds, with all its digits."""
    try:
        return _exact_number(numbers, cell)
    except ValueError:
        if (seconds := iso_seconds(cell)) is None:
            raise
        return seconds


def _exact_number(numbers: NumberFormat, cell: str) -> Decimal:
    try:
        return Decimal(numbers.plain(cell))
    except ValueError as problem:
        hint = ", nor a time like 2026-01-31 12:00:00.25" * ("not a number" in str(problem))
        raise ValueError(f"{problem}{hint}") from None


def _numbers(cells: Cells, name: str, decimal: str | None) -> Iterator[Block]:
    numbers = cells.number_format(name, decimal)

    def read(cell: str) -> int:
        value = _exact_number(numbers, cell)
        if value and value.adjusted() > 20:
            raise ValueError(f"is {cell.strip()[:40]}, too large for a time")
        return round(value.scaleb(DECIMALS, _EXACT))

    for lines, text in cells.texts(name):
        yield ticks(text, numbers.mark) or cells.each(name, lines, text.split("\0"), read)


def _dates(cells: Cells, name: str, given: str | None, summed: bool) -> Iterator[Block]:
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
                seconds = last + (seconds - last + MAX_SECONDS_BACK) % DAY - MAX_SECONDS_BACK
                if seconds - last > DAY / 2 and now.seconds % DAY < last % DAY:
                    raise ValueError(
                        f"goes back to {cell.strip()[:60]}, which may or may not be the next day: "
                        "add the dates, or sort the rows"
                    )
            last = seconds
        return seconds * ONE + fraction

    def read_all(text: str) -> Ticks | None:
        """None if a cell may be at fault."""
        nonlocal kind, last
        if not (parts := clocks(text)):
            return None
        days, codes, seconds, fractions = parts
        found = [now for day in days if not FRACTION.search(day) and (now := moment(day, order))]
        if len(found) < len(days) or any(now[1:] != (kind or found[0][1:]) for now in found):
            return None
        seconds = seconds + np.array([now.seconds for now in found])[codes]
        if not (found[0].dated or summed):
            start = seconds[0] if last is None else last
            steps = (np.diff(seconds, prepend=start) + MAX_SECONDS_BACK) % DAY - MAX_SECONDS_BACK
            if steps.max() > DAY / 2:
                return None
            seconds = start + np.cumsum(steps)
            last = int(seconds[-1])
        kind = found[0][1:]
        return joined(seconds, fractions)

    for lines, text in cells.texts(name):
        yield read_all(text) or cells.each(name, lines, text.split("\0"), read)


def _date_order(cells: Cells, name: str) -> str:
    texts = (_days_of(text) for _, text in cells.texts(name))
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


def _days_of(text: str) -> str:
    """A block's cells, of which one may stand for all that differ only in the time of day."""
    return "\n".join(parts[0]) if (parts := clocks(text)) else text


def _sums(cells: Cells, name: str, blocks: Iterator[Block]) -> Iterator[Block]:
    total, count, negative = 0, 0, list[int]()
    for (lines, _), block in zip(cells.texts(name), blocks, strict=True):
        sums: Block | None = block.sums(total) if isinstance(block, Ticks) else None
        if sums is None:
            negative += [line for line, gap in zip(lines, block, strict=True) if gap < 0]
            sums = list(accumulate(block, initial=total))[1:]
        total, count = sums[-1], count + len(sums)
        yield sums
    if negative:
        fault = f"{cells.path}, line {negative[0]}: {cells.title(name)} is a negative gap"
        if len(negative) > MAX_UNORDERED_SHARE * count:
            raise InputError(f"{fault}. If the column holds times, give gaps=False (--no-gaps)")
        warn(f"{fault}, taken as an arrival out of order ({len(negative)} in all)", UserWarning)


def _offsets(blocks: Iterator[Block]) -> tuple[Array, int, int, int]:
    """Each value less the least, in the file's unit; the least; the greatest; their divisor."""
    parts, lows, highs, step = [], list[int](), [], 0
    for block in blocks:
        low, high = block.bounds() if isinstance(block, Ticks) else (min(block), max(block))
        lows.append(low)
        highs.append(high)
        if isinstance(block, Ticks) and (part := block.offsets(lows[0])) is not None:
            step = math.gcd(step, block.divisor())
        else:
            step = math.gcd(step, *block)
            part = np.array([(value - lows[0]) / ONE for value in block])
        parts.append(part)
    offsets = np.concatenate(parts)
    offsets -= offsets.min()
    return offsets, min(lows), max(highs), step


def _epoch_unit(low: int, high: int) -> str | None:
    first, last = EPOCH_SECONDS
    scales = {unit: ONE * 1000**power for power, unit in enumerate(("s", "ms", "us", "ns"))}
    return next((u for u, one in scales.items() if first * one <= low <= high < last * one), None)


def like_gaps(offsets: Array, low: float) -> bool:
    """Of a column, given as its least value and each value less that."""
    if len(offsets) < 3 or np.count_nonzero(offsets < -low) > MAX_UNORDERED_SHARE * len(offsets):
        return False
    steps = np.diff(offsets)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not rises + falls:
        return low > 0
    if min(rises, falls) < MIN_TURNING_SHARE * (rises + falls):
        return False
    return bool(abs(np.corrcoef(offsets, np.arange(len(offsets)))[0, 1]) < MAX_GAP_CORRELATION)


def _question_seconds(where: str, offsets: Array, whole: bool) -> None:
    span = float(offsets.max())
    if whole and (span > DAY or span > LONG_GAP_SECONDS * len(offsets)):
        raise InputError(
            f"{where} holds whole numbers without a unit. As seconds, its {len(offsets)} arrivals "
            f"would span {span / 3600:.3g} hours. Give {_UNIT_OPTION}"
        )
    if whole or span > LONG_GAP_SECONDS * len(offsets):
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
