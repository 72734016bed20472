"""Simulate any Traffic under many Schedules, with common random numbers.

Every schedule sees the same arrivals, service times and scheduler's coins. A step is a slot, or in
continuous time an arrival, a change of phase or a chance of service at the fastest rate.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError, warn
from ..runtime.progress import progress
from ..runtime.results import Array, Estimate
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from . import _events, sampling
from .arrivals import ArrivalStream, Tables
from .delays import Stopwatch
from .memory import time_scales
from .overload import drifts_under, regime_of
from .packets import Flows, PacketServer
from .sampling import BATCHES
from .shares import halves

MAX_CLASSES = _events.MAX_CLASSES
# The schedules of one pass keep their counts in this many bytes. Others get the same run again.
PASS_BYTES = 2**27
# More schedules in a pass would save little drawing, and keep Ctrl-C waiting.
PASS_SCHEDULES = 256
# A guide to who is served has 2**CELL_BITS cells for each set of busy classes. For more than
# GUIDED_CLASSES it would not stay in the CPU's cache.
CELL_BITS, GUIDED_CLASSES = 8, 8
# The rounding of a delay, over the steps of the run. A fixed size must not seem to exceed itself.
CLOCK_ROUNDING = 1e-15


class Measured(NamedTuple):
    """Each is [class, schedule], or [class, k or t or q, schedule], with 95% half-widths.

    ``mean``, ``variance`` and ``tail`` are of the queue lengths. ``delay`` is the mean over single
    customers, and comes with either of the last two. A class without arrivals has NaN delays.

    ``flows`` is for traffic with buffers or laws of service. In slots such laws make the first
    three those of the work.
    """

    mean: Estimate
    variance: Estimate
    tail: Estimate | None
    delay: Estimate | None
    delay_tail: Estimate | None
    delay_quantile: Estimate | None
    flows: Flows | None = None


def has_flows(traffic: Traffic) -> bool:
    """Whether delays and work must be measured, as they do not follow from the mean lengths."""
    return bool(traffic.buffers or traffic.service)


class Server:
    """The queues under one schedule. Sums are [batch, class, ...], where batch 0 is the warm-up."""

    def __init__(self, schedule: Schedule, completion: Array, streams: Array, bins: int) -> None:
        classes = len(completion)
        cell_bits = CELL_BITS * (classes <= GUIDED_CLASSES)
        self._state = (
            *halves(schedule),
            np.zeros(2 ** (classes + cell_bits), np.uint8),
            cell_bits,
            (completion * 2.0**53).astype(np.uint64),
            np.zeros(classes, np.int64),
            streams.copy(),
        )
        self._sums = np.zeros((BATCHES + 1, classes, 2))
        self._histogram = np.zeros((BATCHES + 1, classes, bins))

    def serve(self, batch: int, events: Array, count: int, time: float, departures: Array) -> int:
        sums, histogram = self._sums[batch], self._histogram[batch]
        return _events.serve(events, count, time, *self._state, sums, histogram, departures)

    def summary(self, durations: Array) -> Array:
        """[value or half-width, class, column]: the mean, the variance, and the tail."""
        first, second = np.moveaxis(self._sums[1:], -1, 0)
        return sampling.moments_and_tail(first, second, self._histogram[1:], durations)


class TrafficSimulator:
    """One Traffic, for ``slots`` steps. Every call replays the same random numbers."""

    def __init__(self, traffic: Traffic, slots: int, seeds: Array) -> None:
        if traffic.classes > MAX_CLASSES:
            raise InputError(
                f"the simulator takes up to {MAX_CLASSES} classes, not {traffic.classes}"
            )
        if traffic.buffers is None and not traffic.rho.sum() < 1:
            raise InputError(f"the load must be below 1, not {traffic.rho.sum():.6g}")
        self._traffic, self._seeds, self._tables = traffic, seeds, Tables(traffic)
        self._slots = slots
        if traffic.buffers is None:
            self._plan([None])

    def _plan(self, drifts: Sequence[Array | None]) -> None:
        self._relaxation, rarest = max(time_scales(self._traffic, x) for x in drifts)
        warm_up = sampling.warm_up_for(self._slots, self._relaxation, rarest)
        self._sizes = sampling.batch_sizes(self._slots, warm_up)

    def __call__(
        self,
        schedules: Sequence[Schedule],
        tail: int | None = None,
        delays: Sequence[float] | Array = (),
        percentiles: Sequence[float] | Array = (),
    ) -> Measured:
        """Also P(u > k) up to k = ``tail``, P(delay > t) at the times ``delays``, and the delay's
        ``percentiles``, given as probabilities. Asking for these does not change the means.
        """
        times, chances = np.asarray(delays, float), np.asarray(percentiles, float)
        bins, classes = sampling.histogram_size(tail), self._traffic.classes
        if any(not len(x.weights) == len(x.tiers) == classes for x in schedules):
            raise InputError(f"{classes} classes need {classes} weights and tiers")
        if self._traffic.buffers:
            self._plan([drifts_under(self._traffic, x) for x in schedules])
            if any(regime_of(self._traffic, x).undecided.any() for x in schedules):
                warn(
                    "an unlimited class brings so nearly what it gets that simulation cannot tell "
                    "whether it keeps up: its answers are NaN"
                )
        counters = 1 + bins + times.size + _events.DELAY_BINS * bool(chances.size)
        size = 8 * (BATCHES + 1) * classes * counters
        width = min(max(PASS_BYTES // size, 1), PASS_SCHEDULES)
        groups = [schedules[i : i + width] for i in range(0, len(schedules), width)]
        with progress("gpsq: simulating", len(groups) * sum(self._sizes), "steps") as report:
            passes = [self._pass(group, bins, times, chances, report) for group in groups]
        if not all(seen for _, seen in passes):
            warn(
                f"{sum(self._sizes[1:])} steps saw too few of the longest delays asked for, so "
                "their intervals may be too narrow: use more"
            )
        table = np.concatenate([part for part, _ in passes], axis=-1)
        counts = [1, 1, max(bins - 1, 0), int(times.size + chances.size > 0), times.size]
        counts.append(chances.size)
        parts = np.split(table, np.cumsum(counts), axis=2)
        tails = [Estimate(*parts[i]) if parts[i].size else None for i in (2, 4, 5)]
        mean, variance = (Estimate(*x[:, :, 0]) for x in parts[:2])
        delay = Estimate(*parts[3][:, :, 0]) if parts[3].size else None
        flows = (
            Flows(*(Estimate(*x) for x in np.moveaxis(parts[6], 2, 0))) if parts[6].size else None
        )
        return Measured(mean, variance, tails[0], delay, tails[1], tails[2], flows)

    def _pass(
        self,
        schedules: Sequence[Schedule],
        bins: int,
        times: Array,
        chances: Array,
        report: Callable[[int], None],
    ) -> tuple[Array, bool]:
        """[value or half-width, class, column, schedule], and whether the delays are well seen."""
        traffic, tables, timed = self._traffic, self._tables, bool(times.size or chances.size)
        random = np.random.default_rng(self._seeds)
        arrivals = ArrivalStream(tables, random, timed)
        streams = random.bit_generator.random_raw(traffic.classes)
        levels = times / tables.unit + tables.fluid * CLOCK_ROUNDING * sum(self._sizes)

        def stopwatch(count: int) -> Stopwatch | None:
            return Stopwatch(count, traffic.classes, levels, bool(chances.size)) if timed else None

        servers: list[Server | PacketServer] = [
            PacketServer(traffic, tables, x, regime_of(traffic, x), streams, bins, stopwatch(1))
            if has_flows(traffic)
            else Server(x, tables.completion, streams, bins)
            for x in schedules
        ]
        delays = None if has_flows(traffic) else stopwatch(len(schedules))
        events, departures = arrivals.events, np.empty((len(arrivals.events), 2), np.uint32)
        durations = np.zeros(BATCHES + 1)
        for batch, steps, count, time in arrivals.blocks(self._sizes):
            if delays:
                delays.arrive(events, count)
            for which, server in enumerate(servers):
                gone = server.serve(batch, events, count, time, departures)
                if delays:
                    delays.depart(which, batch, events, departures, gone)
            durations[batch] += time
            report(steps)
        found, seen = [], True
        for which, server in enumerate(servers):
            if isinstance(server, Server):
                columns = [server.summary(durations[1:])]
                watch, row, served = delays, which, traffic.rates > 0
            else:
                columns = [server.summary(), server.flows(self._forgotten)]
                watch, row = server.stopwatch, 0
                served = (traffic.rates > 0) & ~server.regime.endless & ~server.regime.starved
            if watch:
                waits = np.full((2, traffic.classes, 1 + times.size + chances.size), np.nan)
                for queue in np.flatnonzero(served).tolist():
                    waits[:, queue], enough = watch.summary(row, queue, chances, traffic.discrete)
                    seen = seen and enough
                waits[:, :, 0] *= tables.unit
                waits[:, :, 1 + times.size :] *= tables.unit
                if isinstance(server, PacketServer):
                    server.mark_waits(waits, times.size)
                columns.insert(1, waits)
            found.append(np.concatenate(columns, axis=2))
        return np.stack(found, axis=-1), seen

    @property
    def _forgotten(self) -> float:
        """The share of the run between two independent looks at the queues."""
        return (self._relaxation + sampling.LEAST_WARM_UP) / self._slots
