"""Dates and times of day as people and programs write them.

Written by hand because strptime and dateutil drop the digits past microseconds, and dateutil
guesses the order of day and month anew in each row.
"""

import re
from calendar import isleap
from collections.abc import Iterable
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

DAY = 86400
ORDERS = ("dmy", "mdy", "ymd")
# No date is longer, and the patterns take quadratic time.
MAX_LENGTH = 100
FRACTION = re.compile(r"(?<=:[0-9]{2}:[0-9]{2})[.,]([0-9]+)|(?<=T[0-9]{6})[.,]([0-9]+)")
NUMERIC_DAY = re.compile(r"(?<![0-9:./-])[0-9]{1,2}([./-])[0-9]{1,2}\1[0-9]{2}(?:[0-9]{2})?")
# Hours east of Greenwich. CST, IST and BST are left out, as each names several zones.
ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
ZONES |= {"EEST": 3, "JST": 9, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = "january february march april may june july august september october november december"
_FILLERS = "monday tuesday wednesday thursday friday saturday sunday"
# Windows names zones in the user's language: "Paris, Madrid (heure d'été)", "RTZ 2 (зима)".
_ZONE = (
    r"(?:[^\W\d]|\((?=[^\W\d]))"
    r"(?:[A-Za-z_ .'()\u00a0-\uffff]|-(?=[^\W\d])|(?<=[a-z]), (?=[A-Z])"
    r"|(?:(?<=TZ )|(?<=Time ))[0-9]{1,2}(?![0-9]))*?"
)
_MOMENT = re.compile(
    r"(?P<day>.*?)T?(?<![0-9])(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9]|60))?\s*(?:(?P<half>[AaPp])\.?[Mm]\.?(?!\w))?\s*"
    r"(?:(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>[01]?[0-9])(?::?(?P<minutes>[0-5][0-9]))?)?\s*"
    rf"(?P<zone>{_ZONE})?(?P<year> [0-9]{{4}})?"
)
_COMPACT = re.compile(r"([0-9]{4})([0-9]{2})([0-9]{2})T([0-9]{2})([0-9]{2})([0-9]{2})")


class Moment(NamedTuple):
    """Seconds since 1970, or since midnight if not ``dated``.

    ``zone`` is "UTC" where the offset is known and taken off, else the name as written, if any.
    """

    seconds: int
    dated: bool
    zone: str


@lru_cache(maxsize=1024)
def moment(text: str, order: str) -> Moment | None:
    """From text without a fraction of a second. ``order`` is for days such as 03/04/2024."""
    if len(text) > MAX_LENGTH:
        return None
    text = text.strip().strip("[]'")
    if compact := _COMPACT.match(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups()) + text[compact.end() :]
    if not (found := _MOMENT.fullmatch(text)):
        days = _days(text, order)
        return None if days is None else Moment(days * DAY, True, "")
    day, hour = found["day"] + (found["year"] or ""), int(found["hour"])
    days = _days(day, order) if day else 0
    if days is None or hour > (12 if found["half"] else 23):
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] in "Pp")
    minutes, zone = 60 * hour + int(found["minute"]), found["zone"] or ""
    if found["sign"]:
        offset = 60 * int(found["hours"]) + int(found["minutes"] or 0)
        minutes, zone = minutes - int(f"{found['sign']}{offset}"), "UTC"
    elif zone.upper() in ZONES:
        minutes, zone = minutes - 60 * ZONES[zone.upper()], "UTC"
    return Moment(days * DAY + 60 * minutes + int(found["second"] or 0), bool(day), zone)


def any_moment(cell: str) -> Moment | None:
    """The cell's time in some order of day and month, to tell times from other text."""
    text = FRACTION.sub("", cell, 1)
    return next(filter(None, (moment(text, order) for order in ORDERS)), None)


def possible_orders(days: Iterable[str]) -> list[str]:
    """The orders that fit most of these NUMERIC_DAYs; only one of those that agree."""
    days = list(days)
    orders = ["dmy"]
    if not all("." in day for day in days):  # nobody writes the month first with points
        orders += ["mdy", "ymd"] if all("-" in day for day in days) else ["mdy"]
    readings = {tuple(_days(day, order) for day in days): order for order in reversed(orders)}
    fewest = min(reading.count(None) for reading in readings)
    best = sorted(order for reading, order in readings.items() if reading.count(None) == fewest)
    # Where no order fits every day, the row that does not fit is to be named.
    return best[:1] if fewest else best


@lru_cache(maxsize=1024)
def _days(text: str, order: str) -> int | None:
    text = re.sub(r"(?<=[0-9])(st|nd|rd|th)\b", "", text.casefold())
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d_]+", text)
    words = [word for word in words if not _place(word, _FILLERS)]
    if ordinal := re.fullmatch(r"([0-9]{4})/([0-3][0-9]{2})\s*", text):  # Wireshark's day of year
        year, day = map(int, ordinal.groups())
        first = _days(f"{year:04}-01-01", "ymd")
        return None if first is None or not 0 < day <= 365 + isleap(year) else first + day - 1
    if len(words) == 1 and len(numbers) == 2 and (month := _place(words[0], _MONTHS)):
        order = "ydm" if len(numbers[0]) == 4 else "dym"
        numbers.append(str(month))
    elif words or not re.fullmatch(r"\D*[0-9]+([./-])[0-9]+\1[0-9]+\D*", text):
        return None
    elif len(numbers[0]) == 4:
        order = "ymd"
    if len(numbers) != 3 or len(numbers[order.index("y")]) not in (2, 4):
        return None
    year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return (date(year, month, day) - _EPOCH.date()).days
    except (ValueError, OverflowError):
        return None


def _place(word: str, names: str) -> int:
    """Which of the names the word abbreviates, from 1, or 0."""
    fits = (i for i, name in enumerate(names.split(), 1) if name.startswith(word))
    return next(fits, 0) if len(word) >= 3 else 0


def iso_seconds(cell: str) -> Decimal | None:
    """Seconds since 1970, keeping the digits past microseconds that datetime drops."""
    text = cell.strip().replace(",", ".")
    try:
        read = datetime.fromisoformat(text)
    except ValueError:
        return None
    rest = text.partition(".")[2]
    digits = rest[: len(rest) - len(rest.lstrip("0123456789"))]
    whole = read.replace(microsecond=0, tzinfo=read.tzinfo or UTC) - _EPOCH
    return int(whole.total_seconds()) + Decimal(f"0.{digits}0")
