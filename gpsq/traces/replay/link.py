"""Send a trace through a scheduler, packet by packet, and sum up what each class met."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ...runtime.arrays import real_array, unit_array
from ...runtime.errors import Finding, InputError, one_of, warn
from ...runtime.readout import Entries, Readout, Tabular
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.weights import Weights, allow_beta, schedule_of
from ..findings.of_link import of_replay
from ..records import TraceArrivals
from ..units import BYTES, parse_rate, show_time
from . import _replay  # type: ignore[attr-defined]
from .options import (
    SCHEDULERS,
    class_number,
    read_buffers,
    read_greedy,
    read_overhead,
    read_servers,
)

SHOWN_PERCENTILES = (50, 99)
# Real schedulers count whole bytes. From this quantum, rounding moves a share by at most 0.5%.
WHOLE_QUANTA_FROM = 100
# Below this share of the largest packet, adding a quantum to a deficit would lose its digits.
LEAST_QUANTUM = 1e-9
# A greedy class's default buffer. TCP needs about a round trip's worth to keep a link busy, and
# enough packets to recover from a loss without a timeout.
GREEDY_BUFFER_SECONDS, GREEDY_BUFFER_PACKETS = 0.1, 16
# Each takes 16 bytes.
MOST_GREEDY_PACKETS = 30_000_000


class Link:
    """A trace before a link, laid out once for any number of replays.

    ``sizes`` include the overhead, and so do buffers and quanta. ``limits`` are the buffers that
    were given as sizes, ``places`` those in packets, and ``spans`` those in seconds.
    """

    def __init__(
        self,
        trace: TraceArrivals,
        scheduler: str = "drr",
        buffer: Any = None,
        quantum: Any = None,
        overhead: Any = 0,
        servers: Any = 1,
        greedy: Any = (),
    ) -> None:
        self.trace, self.scheduler, self.names = trace, scheduler, trace.names
        buffers = zip(*read_buffers(buffer, trace.names, trace.unit), strict=True)
        self.limits, self.places, self.spans = map(list, buffers)
        self.overhead, self.servers = read_overhead(overhead, trace.unit), read_servers(servers)
        self.greedy = read_greedy(greedy, trace.names)
        self._check_scheduler()
        self.largest = float(trace.sizes.max()) + self.overhead
        self.quantum = (
            (self.largest or 1.0) if quantum is None else trace.unit.parse(quantum, "quantum")
        )
        if quantum is not None and not self.kind.has_quanta:
            raise InputError(f"a quantum is for the scheduler 'drr': {self.kind.title} has none")
        if self.quantum < LEAST_QUANTUM * self.largest:
            raise InputError(f"the quantum {quantum!r} is too small: use the scheduler 'gps'")
        self.classes = np.ascontiguousarray(trace.classes, np.int8)
        self.counts = np.array([np.count_nonzero(self.classes == j + 1) for j in range(len(self))])
        if not self.counts.sum() == len(self.classes) == len(trace.times) == len(trace.sizes):
            raise InputError("the trace's arrays were changed: make a new Trace of them")
        self._starts = [0, *np.cumsum(self.counts).tolist()]
        self.times, self.sizes = (
            np.ascontiguousarray(x, float) for x in (trace.times, trace.sizes)
        )
        if self.overhead:
            self.sizes = self.sizes + self.overhead
        self.work = np.array(_replay.totals(self.classes, self.sizes, len(self)))
        self._inputs: dict[tuple[bool, ...], tuple[Array, Array, Array]] = {}

    def _check_scheduler(self) -> None:
        one_of("scheduler", self.scheduler, tuple(SCHEDULERS))
        self.kind = SCHEDULERS[self.scheduler]
        if self.servers > 1 and not self.kind.whole_packets:
            raise InputError(
                f"servers take whole requests, and {self.kind.title} does not: "
                "use the scheduler 'drr' or 'fifo'"
            )

    def but(self, greedy: Any = None, limits: Any = None, scheduler: str | None = None) -> Link:
        """A cheap copy with these changes. Buffers in packets or seconds stay."""
        other = copy(self)
        if greedy is not None:
            other.greedy = read_greedy(greedy, self.names)
        if limits is not None:
            other.limits = [float(x) for x in limits]
        other.scheduler = scheduler or self.scheduler
        other._check_scheduler()
        return other

    def sized_for(self, rate: float) -> Link:
        """A copy that keeps, at any rate, the buffers that it has at this one."""
        other = self.but(limits=self.limits_at(rate))
        other.spans = [np.inf] * len(self)
        return other

    @property
    def has_buffer(self) -> list[bool]:
        """Whether each class was given one, in any unit."""
        return [min(x) < np.inf for x in zip(self.limits, self.places, self.spans, strict=True)]

    @cached_property
    def sizes_by_class(self) -> list[Array]:
        return self.split(self.regroup(self.sizes))

    @cached_property
    def times_by_class(self) -> list[Array]:
        return self.split(self.regroup(self.times))

    @cached_property
    def largest_by_class(self) -> list[float]:
        return [float(own.max(initial=0)) for own in self.sizes_by_class]

    def limits_at(self, rate: float) -> list[float]:
        """Each buffer as a size, or inf if there is none or it counts packets."""
        limits = [min(x, span * rate) for x, span in zip(self.limits, self.spans, strict=True)]
        for j in np.flatnonzero(self.greedy):
            if not self.has_buffer[j]:
                packets = max(GREEDY_BUFFER_PACKETS, 2 * self.servers)
                by_time = float(np.ceil(GREEDY_BUFFER_SECONDS * rate))
                limits[j] = max(by_time, packets * self.largest_by_class[j])
        return limits

    def __len__(self) -> int:
        return len(self.names)

    def regroup(self, values: Array, back: bool = False) -> Array:
        found = np.empty(len(values))
        _replay.regroup(
            self.classes, self._starts, np.ascontiguousarray(values, float), found, back
        )
        return found

    def split(self, grouped: Array) -> list[Array]:
        return [grouped[start:stop] for start, stop in pairwise(self._starts)]

    def run(self, schedule: Schedule, rate: float) -> Replay:
        """One replay, without warnings. The rate is in sizes a second."""
        if not np.isfinite(self.trace.duration + float(self.work.sum()) / rate):
            raise InputError(f"the rate {rate:g} is too small for these sizes")
        quanta = self._quanta(schedule) if self.kind.has_quanta else None
        shares = schedule.weights if quanta is None else quanta
        limits, room = self.limits_at(rate), self.counts.copy()
        for j in np.flatnonzero(self.greedy):
            room[j] = self._most_made(int(j), rate, limits[j])
        starts = [0, *np.cumsum(room).tolist()]
        classes, times, sizes = self._input()
        cycles = np.cumsum([len(times), *(self.counts * self.greedy)]).tolist()
        delays, made = np.empty(starts[-1]), np.empty(starts[-1] if any(self.greedy) else 0)
        peak, lost, packets = _replay.serve(
            *(classes, times, sizes, delays, made, starts, cycles),
            *(schedule.tiers, shares, limits, self.places),
            *(rate, self.trace.duration, self.kind.order, self.servers),
        )
        parts = [slice(start, start + n) for start, n in zip(starts, packets, strict=False)]
        return Replay(self, rate, quanta, delays, made, parts, np.array(peak), np.array(lost))

    def _input(self) -> tuple[Array, Array, Array]:
        """Classes, times and sizes without the greedy classes, whose sizes follow the others."""
        if not any(self.greedy):
            return self.classes, self.times, self.sizes
        if self.greedy not in self._inputs:
            kept = ~np.array(self.greedy)[self.classes - 1]
            cycles = [self.sizes_by_class[j] for j in np.flatnonzero(self.greedy)]
            sizes = np.concatenate([self.sizes[kept], *cycles])
            self._inputs[self.greedy] = self.classes[kept], self.times[kept], sizes
        return self._inputs[self.greedy]

    def _most_made(self, j: int, rate: float, limit: float) -> int:
        """A bound on a greedy class's packets: it fills the link, and then its buffer."""
        name, unit, largest = self.names[j], self.trace.unit, self.largest_by_class[j]
        if not self.work[j]:
            raise InputError(f"the greedy class {name!r} has no {unit.arrival} to take a size from")
        if not self.trace.duration:
            raise InputError(f"{name!r} is greedy for as long as the trace lasts, which is no time")
        if limit < largest:
            raise InputError(
                f"the buffer of the greedy class {name!r}, {unit.size(limit)}, cannot hold its "
                f"largest {unit.arrival}, {unit.size(largest)}"
            )
        mean = float(self.work[j] / self.counts[j])
        packets = rate * self.trace.duration / mean + min(limit / mean, self.places[j])
        if packets > MOST_GREEDY_PACKETS:
            raise InputError(
                f"the greedy class {name!r} could make {packets:.3g} {unit.arrival}s, and the most "
                f"is {MOST_GREEDY_PACKETS:,}: use a shorter trace, a lower rate or a smaller buffer"
            )
        # The mean size holds only over whole turns through the sizes.
        return int(packets + self.counts[j]) + 2

    def _quanta(self, schedule: Schedule) -> Array:
        weights, tiers = np.array(schedule.weights), np.array(schedule.tiers)
        least = np.array([weights[tiers == tier].min() for tier in tiers])
        quanta = self.quantum * (weights / least)
        if self.quantum >= WHOLE_QUANTA_FROM and self.quantum.is_integer():
            return np.asarray(np.round(quanta))
        # Normalised weights leave a 3 as 2.9999999999999996, which would send only two packets.
        return np.array([float(f"{x:.14g}") for x in quanta])


class Replay(Tabular):
    """What each class met in a replay. Delays are seconds from arrival to the last byte.

    ``names``, ``packets``, ``load``, ``throughput``, ``mean``, ``peak`` (the largest backlog),
    ``loss`` (a share of the packets), ``greedy``, ``limits`` (the buffers that are sizes) and
    ``quanta`` (None but for "drr") have an entry for each class. ``delays`` has one for each packet
    of the trace, which is NaN if it was lost or its class is greedy. ``rate`` is sizes a second,
    and ``unit`` is what sizes count: "bytes", a word such as "tokens", or "" if nothing tells.
    ``findings`` lists the flaws that bend these results.
    """

    findings: tuple[Finding, ...] = ()

    def __init__(
        self,
        link: Link,
        rate: float,
        quanta: Any,
        grouped: Array,
        made: Array,
        parts: list[slice],
        peak: Array,
        lost: Array,
    ) -> None:
        self._link, self._grouped, self._made, self._parts = link, grouped, made, parts
        self.names, self.scheduler, self.greedy = link.names, link.scheduler, link.greedy
        self.packets = np.array([part.stop - part.start for part in parts])
        self.rate, self.quanta, self.peak = rate, quanta, peak
        self.limits, self.unit = link.limits_at(rate), link.trace.unit.name
        self.loss = lost / np.maximum(self.packets, 1)

    def by_class(self) -> list[Array]:
        """Each class's delays in order of arrival, with NaN for a lost packet."""
        return [self._grouped[part] for part in self._parts]

    def times_by_class(self) -> list[Array]:
        """The times of arrival that go with ``by_class``."""
        rows = zip(self.greedy, self._parts, self._link.times_by_class, strict=True)
        return [self._made[part] if greedy else times for greedy, part, times in rows]

    def _sent(self, j: int, overhead: float) -> float:
        """Sizes a second that left while the trace lasted, less this much of each packet."""
        link = self._link
        left = self.times_by_class()[j] + self.by_class()[j] <= link.trace.duration
        sizes = np.resize(link.sizes_by_class[j], len(left))
        sent = sizes.sum(where=left) - overhead * np.count_nonzero(left)
        return float(sent / (link.trace.duration or np.nan))

    @cached_property
    def throughput(self) -> Array:
        """Sizes a second that left before the trace's last arrival, without the overhead."""
        return np.array([self._sent(j, self._link.overhead) for j in range(len(self.names))])

    @cached_property
    def load(self) -> Array:
        """The share of the link that each class brings, or that it takes if it is greedy."""
        load = self._link.work / self.rate / (self._link.trace.duration or np.nan)
        for j in np.flatnonzero(self.greedy):
            load[j] = self._sent(int(j), 0) / self.rate
        return np.asarray(load)

    @cached_property
    def delays(self) -> Array:
        grouped = self._grouped
        if any(self.greedy):
            rows = zip(self.greedy, self._link.counts, self.by_class(), strict=True)
            grouped = np.concatenate([np.full(n, np.nan) if made else x for made, n, x in rows])
        return self._link.regroup(grouped, back=True)

    @cached_property
    def mean(self) -> Array:
        return np.array([own.mean() if own.size else np.nan for own in self._delivered()])

    def quantile(self, q: Any) -> Array:
        """The least delay that a share ``q`` of the delivered packets keep, as [class, ...]."""
        levels = real_array("q", q)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must be from 0 to 1, such as 0.99, not {q!r}")
        return np.array([quantile_of(own, levels) for own in self._delivered()])

    def _delivered(self) -> list[Array]:
        groups = zip(self.by_class(), self.loss, strict=True)
        return [own[~np.isnan(own)] if loss else own for own, loss in groups]

    def _columns(self, percentiles: Any = SHOWN_PERCENTILES) -> list[Entries]:
        """Of every table of a replay or a tuning, on the command line too."""
        unit = self._link.trace.unit
        counted = str if unit.name == BYTES else unit.counted
        quantiles = zip(percentiles, self.quantile(np.divide(percentiles, 100)).T, strict=True)
        columns = [
            Entries("quantum", self.quanta, lambda x: counted(f"{x:.12g}")),
            Entries("packets", self.packets, heading=f"{unit.arrival}s"),
            Entries("load", self.load, "{:.3g}".format),
            Entries("throughput", self.throughput if any(self.greedy) else None, unit.rate),
            Entries("mean", self.mean, show_time),
            *(Entries(f"p{level:.12g}", delays, show_time) for level, delays in quantiles),
            Entries("peak", self.peak, unit.size, "peak backlog"),
            Entries("loss", self.loss, lambda x: f"{100 * x:.3g}%"),
        ]
        return [x for x in columns if x.values is not None]

    def _tidy(self) -> list[Readout]:
        link = self._link
        title = f"Replay at {link.trace.unit.rate(self.rate)}"
        title += f" on {link.servers} servers" * (link.servers > 1)
        title += f", through {link.kind.title}" * (not link.kind.has_weights)
        return [Readout(title, {"class": self.names}, self._columns())]


def quantile_of(delays: Array, levels: Any) -> Array:
    if not delays.size:
        return np.full(np.shape(levels), np.nan)
    # 0.07 * 100 is a little above 7, and must not count as 8 packets.
    ranks = np.maximum(np.ceil(np.multiply(levels, delays.size) * (1 - 1e-15)).astype(int) - 1, 0)
    return np.asarray(np.partition(delays, np.ravel(ranks))[ranks])


def replay(
    trace: TraceArrivals, weights: Any, rate: Any, scheduler: str, *options: Any, **named: Any
) -> Replay:
    """The options are those of Link."""
    link = Link(trace, scheduler, *options, **named)
    if weights is None and not link.kind.has_weights:
        weights = [1] * len(link)
    schedule = schedule_for(weights, trace.names)
    found = link.run(schedule, parse_rate(rate))
    look_over(found, schedule)
    return found


def schedule_for(weights: Any, names: tuple[str, ...]) -> Schedule:
    """From a Weights, a list of weights, a mapping by name, or a beta."""
    classes = len(names)
    if isinstance(weights, Mapping):
        given = {class_number(name, names): weight for name, weight in weights.items()}
        if missing := [name for j, name in enumerate(names) if j not in given]:
            raise InputError(f"the class {missing[0]!r} has no weight")
        weights = [given[j] for j in range(classes)]
    if not isinstance(weights, Weights):
        values = real_array("weights", weights)
        if classes == values.size == 1:
            return Schedule((1.0,), (0,))
        if not values.ndim:
            allow_beta(classes, f"{classes} weights")
        weights = Weights(values) if values.ndim else Weights._of_beta(unit_array("beta", values))
    if weights is None or weights.shape:
        raise InputError("a replay takes one setting of the weights")
    weights._require_classes(classes)
    return schedule_of(weights.values, weights.tiers)


def look_over(found: Replay, schedule: Schedule) -> None:
    link = found._link

    def in_reverse() -> Array:
        classes = np.subtract(len(link) + 1, link.classes, dtype=np.int8)
        trace = link.trace._replace(classes=classes, names=link.names[::-1])
        other = Link(trace, link.scheduler, None, None, link.overhead, link.servers)
        other.quantum, other.greedy, other.spans = link.quantum, link.greedy[::-1], link.spans[::-1]
        other.limits, other.places = link.limits[::-1], link.places[::-1]
        backwards = Schedule(schedule.weights[::-1], schedule.tiers[::-1])
        return other.run(backwards, found.rate).mean[::-1]

    used = schedule if link.kind.has_weights else None
    flaws = of_replay(link.trace, found, link.has_buffer, link.overhead, used, in_reverse)
    for kind, message in flaws:
        warn(message, kind=kind)
