"""Rates, times and sizes as people write them, in bytes and seconds, and back in handy units."""

import math
import re
import unicodedata
from datetime import timedelta
from numbers import Real

import numpy as np

from ..runtime.errors import InputError

_QUANTITY = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*(.*)", re.S)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES |= {f"{letter}i": 1024.0**power for power, letter in enumerate("kmgt", 1)}
_SIZE = re.compile(r"(?i:([kmgt]i?|)(bits?|bytes?))|(?i:([kmgt]i?|))(B)")
SECONDS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
SECONDS |= {"nsec": 1e-9, "usec": 1e-6, "msec": 1e-3, "sec": 1.0}


def parse_rate(given: object, name: str = "rate") -> float:
    """Bytes a second, from text such as "10Mbit" or "2 MB/s". A bare number is sizes a second."""
    amount, unit = _split(name, given, "10Mbit")
    if re.fullmatch(r"(?i:[kmgt]?i?)(?:[bB](?i:ps)|b/s|b)", unit):
        prefix = re.split("[bB]", unit)[0]
        raise InputError(
            f"{name} {given!r} is ambiguous: people mean bits by it, and tc means bytes. "
            f"Write {amount:g}{prefix}bit or {amount:g}{prefix}B/s"
        )
    return _positive(name, given, amount * _bytes(name, given, re.sub(r"/s(ec)?$", "", unit)))


def parse_size(given: object, name: str = "size") -> float:
    """Bytes, from text such as "64kB". A bare number is in the trace's sizes."""
    amount, unit = _split(name, given, "64kB")
    return _positive(name, given, amount * _bytes(name, given, unit))


def parse_time(given: object, name: str = "time") -> float:
    """Seconds, from text such as "20ms", or a timedelta. A bare number is seconds."""
    if isinstance(given, timedelta | np.timedelta64):
        given = float(np.timedelta64(given) / np.timedelta64(1, "s"))
    amount, unit = _split(name, given, "20ms")
    if (factor := SECONDS.get(unit.lower() or "s")) is None:
        raise InputError(f"{name} {given!r} has an unknown unit: use ns, us, ms, s, min or h")
    return _positive(name, given, amount * factor)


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


def _bytes(name: str, given: object, unit: str) -> float:
    if not unit:
        return 1.0
    if not (match := _SIZE.fullmatch(unit)):
        raise InputError(f"{name} {given!r} has an unknown unit: use bit or B, after k, M or G")
    prefix = (match[1] or match[3] or "").lower()
    return _PREFIXES[prefix] / (8 if (match[2] or "").lower().startswith("bit") else 1)


def _positive(name: str, given: object, amount: float) -> float:
    if not 0 < amount < 1e300:
        raise InputError(f"{name} must be positive and finite, not {given!r}")
    return amount
