"""Targets such as "p99 < 20ms": read them, and measure a replay against them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError
from ...runtime.results import Array
from ..replay.link import Link, class_number, quantile_of
from ..units import parse_time, show_time

_TARGET = re.compile(r"(?i:(mean|median|max|loss|p[0-9]{1,9}(?:\.[0-9]+)?))\s*(<=|≤|<)\s*(.+)")
_SEPARATOR = re.compile(r"(?:[,;]|\band\b)(?=\s*[A-Za-z])")
_LEVELS = {"median": 0.5, "max": 1.0}
EXAMPLES = "'mean < 5ms', 'p99 < 20ms', 'max < 1s' or 'loss < 1%'"


class Target(NamedTuple):
    """``queue`` counts from 0. ``level`` is the quantile, where the ``measure`` is one."""

    queue: int
    measure: str
    level: float | None
    limit: float
    strict: bool

    def result(self, delays: Array) -> float:
        """From the class's delays, of which the lost are NaN."""
        lost = np.isnan(delays)
        if self.measure == "loss":
            return int(np.count_nonzero(lost)) / delays.size
        delays = delays[~lost] if lost.any() else delays
        if not delays.size:
            return math.inf
        return float(delays.mean() if self.level is None else quantile_of(delays, self.level))

    def margin(self, result: float) -> float:
        """The ratio of target to result. The target holds if this is at least 1."""
        if not result:
            return math.inf
        return (math.nextafter(self.limit, 0) if self.strict else self.limit) / result

    def show(self, value: float) -> str:
        return f"{100 * value:.3g}%" if self.measure == "loss" else show_time(value)

    def __str__(self) -> str:
        return f"{self.measure} {'<' if self.strict else '<='} {self.show(self.limit)}"


def read_targets(given: Any, link: Link) -> list[Target]:
    if not isinstance(given, Mapping) or not given:
        raise InputError("targets must be a dict such as {'voice': 'p99 < 20ms'}")
    found = []
    for name, texts in given.items():
        queue = class_number(name, link.names)
        if not link.counts[queue]:
            raise InputError(f"the class {name!r} has a target, but no packets")
        for text in texts if isinstance(texts, list | tuple) and texts else [texts]:
            found += [_target(queue, part.strip()) for part in _SEPARATOR.split(str(text))]
    for target in found:
        if target.measure == "loss" and math.isinf(link.limits[target.queue]):
            raise InputError(
                f"{link.names[target.queue]!r} has a target on loss, but no packet is lost "
                "without a limit on its buffer: give one, such as --buffer 64kB"
            )
    return found


def results_of(targets: Sequence[Target], delays: Sequence[Array]) -> list[float]:
    """A class without packets, as in a part of the trace, misses no target."""
    return [t.result(delays[t.queue]) if delays[t.queue].size else 0.0 for t in targets]


def _target(queue: int, text: str) -> Target:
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
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 <= share < 1:
        raise InputError(f"a target's loss must be a share such as 1% or 0.01, not {text!r}")
    return share
