"""Targets such as "p99 < 20ms": read them, and measure a replay against them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError
from ...runtime.readout import Entries, Readout
from ...runtime.results import Array
from ..replay.link import Link, Replay, quantile_of
from ..replay.options import class_number
from ..units import BYTES, Unit, parse_rate, parse_time, rate_unit, same_unit, share_in, show_time

_TARGET = re.compile(r"(?i:(mean|median|max|loss|p[0-9]{1,9}(?:\.[0-9]+)?))\s*(<=|≤|<)\s*(.+)")
_RATE_TARGET = re.compile(r"(?i:rate|throughput)\s*(>=|≥|>)\s*(.+)")
_SEPARATOR = re.compile(r"(?:[,;]|\band\b)(?=\s*[A-Za-z])")
_LEVELS = {"median": 0.5, "max": 1.0}
EXAMPLES = "'mean < 5ms', 'p99 < 20ms', 'max < 1s', 'loss < 1%' or 'rate > 5Mbit'"


class Target(NamedTuple):
    """``queue`` counts from 0. ``level`` is the quantile, where the ``measure`` is one."""

    queue: int
    measure: str
    level: float | None
    limit: float
    strict: bool
    unit: Unit = Unit()

    @property
    def on_delay(self) -> bool:
        return self.measure not in ("loss", "rate")

    def result(self, delays: Array) -> float:
        """From the class's delays, of which the lost are NaN."""
        lost = np.isnan(delays)
        if self.measure == "loss":
            return int(np.count_nonzero(lost)) / max(delays.size, 1)
        delays = delays[~lost] if lost.any() else delays
        if not delays.size:
            return math.inf
        return float(delays.mean() if self.level is None else quantile_of(delays, self.level))

    def margin(self, result: float) -> float:
        """The ratio of target to result, or its inverse for a rate. From 1, the target holds."""
        if self.measure == "rate":
            least = math.nextafter(self.limit, math.inf) if self.strict else self.limit
            return result / least if result > 0 else 0.0
        if not result:
            return math.inf
        return (math.nextafter(self.limit, 0) if self.strict else self.limit) / result

    def show(self, value: float) -> str:
        if self.measure == "rate":
            return self.unit.rate(value)
        if value == math.inf:
            return "nothing sent"
        return f"{100 * value:.3g}%" if self.measure == "loss" else show_time(value)

    def __str__(self) -> str:
        sign = (">" if self.measure == "rate" else "<") + ("" if self.strict else "=")
        return f"{self.measure} {sign} {self.show(self.limit)}"


class Check(NamedTuple):
    """One target, what the replay gave, and the ratio of the two."""

    name: str
    target: str
    result: float
    margin: float
    shown: str


def read_targets(given: Any, link: Link) -> list[Target]:
    if not isinstance(given, Mapping) or not given:
        raise InputError("targets must be a dict such as {'voice': 'p99 < 20ms'}")
    found = []
    for name, texts in given.items():
        queue = class_number(name, link.names)
        if not link.counts[queue]:
            raise InputError(f"the class {name!r} has a target, but no {link.trace.unit.arrival}s")
        for text in texts if isinstance(texts, list | tuple) and texts else [texts]:
            parts = _SEPARATOR.split(str(text))
            found += [_target(queue, part.strip(), link.trace.unit) for part in parts]
    for target in found:
        if target.measure == "loss" and link.greedy[target.queue]:
            raise InputError(
                f"{link.names[target.queue]!r} is greedy, so its sender decides what it loses: "
                "give it a target on its rate or its delay"
            )
        if target.measure == "loss" and not link.has_buffer[target.queue]:
            raise InputError(
                f"{link.names[target.queue]!r} has a target on loss, but no "
                f"{link.trace.unit.arrival} is lost "
                "without a limit on its buffer: give one, such as --buffer 64kB"
            )
    return found


def results_of(targets: Sequence[Target], delays: Sequence[Array], rates: Array) -> list[float]:
    """From each class's delays and throughput."""
    return [
        float(rates[t.queue]) if t.measure == "rate" else t.result(delays[t.queue]) for t in targets
    ]


def rates_for(found: Replay, targets: Sequence[Target]) -> Array:
    """Throughput costs as much as a replay, so it is NaN unless a target asks for it."""
    asked = any(target.measure == "rate" for target in targets)
    return found.throughput if asked else np.full(len(found.names), np.nan)


def checks_of(found: Replay, targets: Sequence[Target]) -> tuple[Check, ...]:
    return checks_on(found.names, targets, found.by_class(), rates_for(found, targets))


def checks_on(
    names: Sequence[str], targets: Sequence[Target], delays: Sequence[Array], rates: Array
) -> tuple[Check, ...]:
    return tuple(
        Check(names[target.queue], str(target), x, target.margin(x), target.show(x))
        for target, x in zip(targets, results_of(targets, delays, rates), strict=True)
    )


def failures(checks: Sequence[Check]) -> str:
    """The missed targets in words, or "" if all hold."""
    return "; ".join(
        f"{c.name!r} misses {c.target}, with {c.shown}" for c in checks if c.margin < 1
    )


def check_table(checks: Sequence[Check], note: str = "", fifo: Sequence[Check] = ()) -> Readout:
    """``fifo`` has the same targets under one shared queue."""
    names, targets, _, margins, results = zip(*checks, strict=True)
    columns = [
        Entries("target", targets),
        Entries("result", results),
        Entries("margin", margins, "{:.3g}".format),
    ]
    if fifo:
        shown = [x.shown + " (missed)" * (x.margin < 1) for x in fifo]
        columns.append(Entries("fifo", shown, heading="in one FIFO queue"))
    return Readout("", {"class": names}, columns, note)


def _rate(text: str, unit: Unit) -> float:
    rate, named = parse_rate(text, "a target's rate"), rate_unit(text)
    if named and not same_unit(named, unit.name) and not (unit.bare and named == BYTES):
        raise InputError(f"the target's rate {text!r} is in {named}, unlike the link's rate")
    return rate


def _target(queue: int, text: str, unit: Unit) -> Target:
    if match := _RATE_TARGET.fullmatch(text):
        return Target(queue, "rate", None, _rate(match[2], unit), match[1] == ">", unit)
    if not (match := _TARGET.fullmatch(text)):
        raise InputError(f"a target is written as {EXAMPLES}, not {text!r}")
    measure, strict = match[1].lower(), match[2] == "<"
    if measure == "loss":
        limit = _share(match[3])
        return Target(queue, measure, None, limit, strict and limit > 0)
    level = float(measure[1:]) / 100 if measure[0] == "p" else _LEVELS.get(measure)
    if level is not None and not 0 < level <= 1:
        raise InputError(f"the percentile in {text!r} must be above 0 and at most 100, as in p99.9")
    return Target(queue, measure, level, parse_time(match[3], "a target's time"), strict)


def _share(text: str) -> float:
    if not 0 <= (share := share_in(text)) < 1:
        raise InputError(f"a target's loss must be a share such as 1% or 0.01, not {text!r}")
    return share
