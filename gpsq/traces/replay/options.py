"""The schedulers, and what a user says of a link: buffers, greedy classes, framing, servers."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError, suggestion
from ..units import SECONDS, Unit, parse_time, same_unit, unit_named
from . import _replay  # type: ignore[attr-defined]

MOST_SERVERS = 1_000_000
_COUNT = re.compile(r"(?i)\s*([-+]?[0-9.]+)\s*(p|pkts?|packets?|reqs?|requests?)\s*")
_TIME = re.compile(rf"\s*[-+0-9.eE]+\s*(?:µs|{'|'.join(SECONDS)})\s*")
_ZERO = re.compile(r"\s*0+(?:\.0*)?\s*[A-Za-z]*\s*")


class Scheduler(NamedTuple):
    """``order`` is its rule in the native loops."""

    order: int
    title: str
    has_weights: bool = True
    has_quanta: bool = False
    whole_packets: bool = True


SCHEDULERS = {
    "drr": Scheduler(_replay.Order.ROUND_ROBIN, "deficit round robin", has_quanta=True),
    "gps": Scheduler(_replay.Order.FLUID, "fluid GPS", whole_packets=False),
    "fifo": Scheduler(_replay.Order.FIRST_COME, "one shared queue", has_weights=False),
}


class BufferLimit(NamedTuple):
    """A buffer, in the one of three ways in which it was given."""

    size: float = np.inf
    packets: float = np.inf
    seconds: float = np.inf


def class_number(name: object, names: tuple[str, ...]) -> int:
    """The place of a class, from its name or from its number."""
    numbers = [str(j + 1) for j in range(len(names))]
    for known in (list(names), numbers):
        if str(name) in known:
            return known.index(str(name))
    raise InputError(
        f"there is no class {name!r}{suggestion(str(name), names)}; "
        f"the classes are {', '.join(map(repr, names))}"
    )


def read_buffers(buffer: Any, names: tuple[str, ...], unit: Unit) -> list[BufferLimit]:
    if isinstance(buffer, Mapping):
        given = {class_number(name, names): size for name, size in buffer.items()}
        buffer = [given.get(j) for j in range(len(names))]
    sizes = list(buffer) if np.ndim(buffer) else [buffer] * len(names)
    if len(sizes) != len(names):
        raise InputError(f"there are {len(sizes)} buffer limits, but {len(names)} classes")
    return [_read_buffer(x, unit) for x in sizes]


def _read_buffer(given: Any, unit: Unit) -> BufferLimit:
    if given is None or given == np.inf:
        return BufferLimit()
    text = given if isinstance(given, str) else ""
    if (count := _COUNT.fullmatch(text)) and not same_unit(count[2], unit.name):
        if not count[1].isdigit() or not 0 < float(count[1]) < np.inf:
            raise InputError(f"buffer {given!r} must be a whole number of packets, from 1")
        return BufferLimit(packets=float(count[1]))
    if _TIME.fullmatch(text) and not _counts_time(unit):
        return BufferLimit(seconds=parse_time(given, "buffer"))
    return BufferLimit(size=unit.parse(given, "buffer"))


def _counts_time(unit: Unit) -> bool:
    """Then a buffer of "20ms" is a size: so much work."""
    return unit_named(unit.name) in map(unit_named, SECONDS)


def read_greedy(greedy: Any, names: tuple[str, ...]) -> tuple[bool, ...]:
    """From one class, from several, or from a bool for each, in order or by name."""
    if greedy is None:
        greedy = ()
    if isinstance(greedy, Mapping):
        greedy = [name for name, is_greedy in greedy.items() if is_greedy]
    listed = [greedy] if isinstance(greedy, str) or not np.iterable(greedy) else list(greedy)
    if len(listed) == len(names) and all(isinstance(x, bool | np.bool_) for x in listed):
        return tuple(map(bool, listed))
    chosen = {class_number(name, names) for name in listed}
    return tuple(j in chosen for j in range(len(names)))


def read_overhead(given: Any, unit: Unit) -> float:
    if given is None or _ZERO.fullmatch(str(given)):
        return 0.0
    return unit.parse(given, "overhead")


def read_servers(given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise InputError(f"servers must be a whole number, not {given!r}")
    if not 1 <= int(given) <= MOST_SERVERS:
        raise InputError(f"servers must be from 1 to {MOST_SERVERS:,}, not {given}")
    return int(given)
