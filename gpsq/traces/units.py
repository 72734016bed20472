"""Rates, times and sizes as people write them, in bytes or a log's unit, and back."""

import math
import re
import unicodedata
from datetime import timedelta
from numbers import Real
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError, warn

_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*)", re.S)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("kmgt", 1)}
_SIZE = re.compile(r"(?i:([kmgt]i?|)(bits?|bytes?))|(?i:([kmgt]i?|))(B)")
SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
SECONDS |= {"nsec": 1e-9, "usec": 1e-6, "msec": 1e-3, "sec": 1.0}
BYTES, REQUESTS = "bytes", "requests"
_PER = re.compile(r"\s*(?:/|\sper\s)\s*(s|sec|second|min|minute|h|hour)$")
_PERIODS = {"s": "s", "m": "min", "h": "h"}
# Sizes may be the time that a request's work takes.
_WORK = {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1.0: "seconds", 60.0: "minutes", 3600.0: "hours"}
_AMOUNTS = ("tokens", "sectors", "blocks", "pages", "cycles", "rows")
_ARRIVALS = re.compile(r"(?i)(req|request|packet|pkt|arrival)s?")
_SPANS = SECONDS | {"secs": 1.0, "second": 1.0, "seconds": 1.0, "millisecond": 1e-3}
_SPANS |= {"milliseconds": 1e-3, "minute": 60.0, "minutes": 60.0, "hour": 3600.0, "hours": 3600.0}
_WORD = re.compile(r"[^\W\d_](?:[^\W\d_]|[_-]){1,29}")
# Slips of the pen for bits and bytes, and their other names, which must not pass as new units.
_LIKE_BYTES = re.compile(
    r"(?i)(?:kilo|mega|giga|tera|kibi|mebi|gibi|[kmgtpe]i?)?"
    r"(?:b[bitesyp]{0,5}|[iy][bt][tes]{0,3}|by.{1,3}|bit.|o|octets?|baud|)|megs?|gigs?"
)
# A word such as "messages" starts with no prefix, so k and m count only before these.
_COUNTED = r"tok(?:en)?s?|sectors?|req(?:uest)?s?|blocks?|pages?|ops?|rows?|jobs?|items?|units?"
_MULTIPLE = re.compile(
    rf"([kKMGT]) +(.+)|([kMGT])([A-Z].+)|([kKMGT])({_COUNTED})|(k)([^aeinoruy].+)"
)


class Unit(NamedTuple):
    """What sizes count, or "" if nothing tells, and the time that rates are said ``per``.

    A ``bare`` rate named no unit, and so contradicts no size that is given in bytes.
    """

    name: str = BYTES
    per: str = "s"
    bare: bool = False

    @property
    def arrival(self) -> str:
        return "packet" if self.name == BYTES else "request"

    @property
    def rate_scale(self) -> float:
        """From sizes a second to the number that is shown."""
        return 8.0 if self.name == BYTES else SECONDS[self.per]

    def parse(self, given: object, name: str) -> float:
        in_bytes = _measure(name, given, _split(name, given, "64kB")[1])[1] == BYTES
        return parse_size(given, name, BYTES if self.bare and in_bytes else self.name)

    def size(self, size: float) -> str:
        if self.name == BYTES or not math.isfinite(size):
            return show_size(size)
        digits = f"{size:.0f}" if 1e3 <= size < 1e12 else f"{size:.4g}"
        return self.counted(digits)

    def counted(self, digits: str) -> str:
        singular = digits == "1" and self.name in (*_AMOUNTS, REQUESTS, "seconds")
        return f"{digits} {self.name[:-1] if singular else self.name}".strip()

    def rate(self, rate: float) -> str:
        shown = show_rate(rate) if self.name == BYTES else self.size(rate * self.rate_scale)
        return f"{shown}/{self.per}"


def unit_for(rate: object, own: str, column: str, capture: bool) -> tuple[Unit, float]:
    """The unit of the answers, and what one size is in it. ``own`` is that of the ``column``."""
    _, named, per = _rate(rate, "rate")
    if not named:
        return Unit(own, "s" if own == BYTES else per, bare=True), 1.0
    if capture and named != BYTES:
        raise InputError(
            f"rate {rate!r} is in {named}, but a capture's sizes are bytes: "
            "use bit or B, after k, M or G"
        )
    if named in _SPANS and own in _SPANS:
        return Unit(named, per), _SPANS[own] / _SPANS[named]
    if own == REQUESTS:
        if unit_named(named) not in ("", BYTES):
            warn(
                f"the rate is in {named}, but the trace has no sizes, so each request counts as "
                "one. Name their column with size= (--size)",
                kind="rate",
            )
    elif column and _ARRIVALS.fullmatch(named) and named.casefold() not in column.casefold():
        warn(
            f"the rate is in {named}, but each counts as many as its {column!r}. "
            "To count each once, give size='none' (--size none)",
            kind="rate",
        )
    elif own and not same_unit(own, named) and any(map(unit_named, re.split(r"[\W_]", column))):
        warn(
            f"the rate is in {named}, but the sizes {column!r} seem to be {own}. They are taken "
            f"as they stand: give the rate in {own}, or a factor, as in --size '4*COLUMN'",
            kind="rate",
        )
    elif named in _SPANS and (found := _unconverted(column, _SPANS[named])):
        name, factor = found
        warn(
            f"the sizes {column!r} are taken as {named}, though {name} is named in another unit. "
            f"To convert it, multiply it by {factor:g}",
            kind="rate",
        )
    return Unit() if named == BYTES else Unit(named, per), 1.0


def _unconverted(total: str, span: float) -> tuple[str, float] | None:
    """A time in a sum whose factor is nearer to 1 than to the one that converts it, and that."""
    for factor, name in re.findall(r"(?:([0-9]+\.?[0-9]*(?:e[-+][0-9]+)?)\*)?([^+]+)", total):
        last = "".join(re.findall(r"[^\W_]+", name)[-1:]).casefold()
        given, needed = float(factor or 1), _SPANS.get(last, span) / span
        if given and abs(math.log(given)) < abs(math.log(given / needed)):
            return name, needed
    return None


def unit_named(word: str) -> str:
    """The unit that a word of a heading stands for, or ""."""
    word = word.casefold()
    if re.fullmatch(r"[kmg]i?b|[kmg]?(bits?|bytes?)|octets", word):
        return BYTES
    if word in _SPANS:
        return _WORK[_SPANS[word]]
    return next((unit for unit in _AMOUNTS if same_unit(unit, word)), "")


def parse_rate(given: object, name: str = "rate") -> float:
    """Sizes a second, from text such as "10Mbit", "2 MB/s" or "24ktokens/s", or a bare number."""
    return _rate(given, name)[0]


def rate_unit(given: object) -> str:
    """What a rate counts: "" if it is bare, "bytes" for bits or bytes, or else the user's word."""
    return _rate(given, "rate")[1]


def _rate(given: object, name: str) -> tuple[float, str, str]:
    amount, text = _split(name, given, "10Mbit")
    if re.fullmatch(r"(?i:[kmgt]?i?)(?:[bB](?i:ps)|b/s|b)", text):
        prefix = re.split("[bB]", text)[0]
        raise InputError(
            f"{name} {given!r} is ambiguous: people mean bits by it, and tc means bytes. "
            f"Write {amount:g}{prefix}bit or {amount:g}{prefix}B/s"
        )
    per = _PER.search(text[-40:])
    factor, unit = _measure(name, given, text.removesuffix(per[0]) if per else text)
    if not per and unit not in ("", BYTES):
        raise InputError(
            f"{name} {given!r} has an unknown unit: use bit or B, after k, M or G, "
            "or a log's own unit with its time, as in 24000tokens/s"
        )
    period = _PERIODS[per[1][0]] if per else "s"
    return _positive(name, given, amount * factor / SECONDS[period]), unit, period


def parse_size(given: object, name: str = "size", unit: str = BYTES) -> float:
    """From text such as "64kB", which must be in this ``unit``, or a bare number of sizes."""
    amount, text = _split(name, given, "64kB")
    factor, own = _measure(name, given, text)
    if own in _SPANS and unit in _SPANS:
        factor *= _SPANS[own] / _SPANS[unit]
    elif own and not same_unit(own, unit):
        if unit == BYTES:
            raise InputError(
                f"{name} {given!r} has an unknown unit for sizes in bytes: "
                "use bit or B, after k, M or G"
            )
        raise InputError(
            f"{name} {given!r} is in {own}, unlike the rate: "
            f"give it {f'in {unit}' if unit else 'as a bare number'}"
        )
    return _positive(name, given, amount * factor)


def same_unit(one: str, other: str) -> bool:
    return one.casefold().removesuffix("s") == other.casefold().removesuffix("s")


def parse_time(given: object, name: str = "time") -> float:
    """Seconds, from text such as "20ms", or a timedelta. A bare number is seconds."""
    if isinstance(given, timedelta | np.timedelta64):
        given = float(np.timedelta64(given) / np.timedelta64(1, "s"))
    amount, unit = _split(name, given, "20ms")
    if (factor := SECONDS.get(unit.lower() or "s")) is None:
        raise InputError(f"{name} {given!r} has an unknown unit: use ns, us, ms, s, min or h")
    return _positive(name, given, amount * factor)


def share_in(text: str) -> float:
    """From text such as "30%" or "0.3". NaN if it is no number, which fails any check of range."""
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return math.nan


def show_time(seconds: float) -> str:
    return _shown(seconds, {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9})


def show_size(size: float) -> str:
    return _shown(size, {"GB": 1e9, "MB": 1e6, "kB": 1e3, "B": 1})


def show_rate(rate: float) -> str:
    """From bytes a second."""
    return _shown(8 * rate, {"Gbit": 1e9, "Mbit": 1e6, "kbit": 1e3, "bit": 1})


def _shown(amount: float, units: dict[str, float]) -> str:
    if not math.isfinite(amount):
        return "-" if math.isnan(amount) else "inf"
    fitting = (unit for unit, size in units.items() if abs(amount) >= size or not amount)
    unit = next(fitting, [*units][-1]) if amount else min(units, key=lambda u: abs(units[u] - 1))
    return f"{amount / units[unit]:.4g} {unit}"


def _split(name: str, given: object, example: str) -> tuple[float, str]:
    if isinstance(given, Real) and not isinstance(given, bool):
        return float(given), ""
    text = unicodedata.normalize("NFKC", given).strip() if isinstance(given, str) else ""
    if not (match := _QUANTITY.fullmatch(text)) or match[2][:1] == ",":
        hint = "; write decimals with a point" * ("," in text)
        raise InputError(f"{name} must be a number, or text such as {example}, not {given!r}{hint}")
    return float(match[1]), match[2]


def _measure(name: str, given: object, text: str) -> tuple[float, str]:
    """How many of which unit the text is."""
    if not text:
        return 1.0, ""
    if match := _SIZE.fullmatch(text):
        prefix = (match[1] or match[3] or "").lower()
        return _PREFIXES[prefix] / (8 if (match[2] or "").lower().startswith("bit") else 1), BYTES
    if text in _SPANS:
        return 1.0, _WORK[_SPANS[text]]
    match = _MULTIPLE.fullmatch(text)
    prefix, word = filter(None, match.groups()) if match else ("", text)
    if not _WORD.fullmatch(word) or _LIKE_BYTES.fullmatch(word):
        raise InputError(f"{name} {given!r} has an unknown unit: use bit or B, after k, M or G")
    return _PREFIXES[prefix.lower()], _WORK[_SPANS[word]] if word in _SPANS else word


def _positive(name: str, given: object, amount: float) -> float:
    if not 0 < amount < 1e300:
        raise InputError(f"{name} must be positive and finite, not {given!r}")
    return amount
