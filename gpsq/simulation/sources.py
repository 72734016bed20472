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
from .arrivals import Arrivals, Tables
from .delays import Delays
from .memory import time_scales
from .sampling import BATCHES

MAX_CLASSES = _events.MAX_CLASSES
# The schedules of one pass keep their counts in this many bytes. Others get the same run again.
PASS_BYTES = 2**27
# More schedules in a pass would save little drawing, and keep Ctrl-C waiting.
PASS_SCHEDULES = 256
# A guide to who is served has 2**CELL_BITS cells for each set of busy classes. For more than
# GUIDED_CLASSES it would not stay in the CPU's cache.
CELL_BITS, GUIDED_CLASSES = 8, 8
# Keeps a coin times a weight clear of underflow, where a lone class would go unserved.
LEAST_WEIGHT = 1e-290


class Measured(NamedTuple):
    """Each is [class, schedule], or [class, k or t or q, schedule], with 95% half-widths.

    ``mean``, ``variance`` and ``tail`` are of the queue lengths. ``delay`` is the mean over single
    customers, and comes with either of the last two. A class without arrivals has NaN delays.
    """

    mean: Estimate
    variance: Estimate
    tail: Estimate | None
    delay: Estimate | None
    delay_tail: Estimate | None
    delay_quantile: Estimate | None


def halves(schedule: Schedule) -> tuple[Array, Array]:
    """Two tables, with a row for each set of the first eight classes, then of the last eight.

    One has the running sums of the set's weights, and one a bit for each class that it outranks.
    """
    classes, weights = len(schedule.weights), np.array(schedule.weights, float)
    sets = np.concatenate([np.arange(256), np.arange(256) << 8])
    members = sets[:, None] >> np.arange(MAX_CLASSES) & 1
    weights = np.pad(np.maximum(weights / weights.max(), LEAST_WEIGHT), (0, MAX_CLASSES - classes))
    edges = (members * weights).reshape(-1, 2, 8).sum(axis=1).cumsum(axis=1)
    outranked = members[:, :classes] @ np.less.outer(schedule.tiers, schedule.tiers) > 0
    return edges, outranked @ 2 ** np.arange(classes)


class Server:
    """The queues under one schedule. Sums are [batch, class, ...], where batch 0 is the warm-up."""

    def __init__(self, schedule: Schedule, completion: Array, streams: Array, bins: int) -> None:
        classes = len(completion)
        if not len(schedule.weights) == len(schedule.tiers) == classes:
            raise InputError(f"{classes} classes need {classes} weights and tiers")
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
        mean = first.sum(axis=0) / durations.sum()
        centred = second - 2 * mean * first + np.outer(durations, mean**2)
        totals = np.dstack([first, centred, sampling.counts_above(self._histogram[1:])])
        found = sampling.ratio(totals, durations)
        return np.array([found.value, found.error])


class TrafficSimulator:
    """One stable Traffic, for ``slots`` steps. Every call replays the same random numbers."""

    def __init__(self, traffic: Traffic, slots: int, seeds: Array) -> None:
        if traffic.classes > MAX_CLASSES:
            raise InputError(
                f"the simulator takes up to {MAX_CLASSES} classes, not {traffic.classes}"
            )
        if not traffic.rho.sum() < 1:
            raise InputError(f"the load must be below 1, not {traffic.rho.sum():.6g}")
        self._traffic, self._seeds, self._tables = traffic, seeds, Tables(traffic)
        self._sizes = sampling.batch_sizes(
            slots, sampling.warm_up_for(slots, *time_scales(traffic))
        )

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
        parts = np.split(table, np.cumsum(counts), axis=2)
        tails = [Estimate(*parts[i]) if parts[i].size else None for i in (2, 4, 5)]
        mean, variance = (Estimate(*x[:, :, 0]) for x in parts[:2])
        delay = Estimate(*parts[3][:, :, 0]) if parts[3].size else None
        return Measured(mean, variance, tails[0], delay, tails[1], tails[2])

    def _pass(
        self,
        schedules: Sequence[Schedule],
        bins: int,
        times: Array,
        chances: Array,
        report: Callable[[int], None],
    ) -> tuple[Array, bool]:
        """[value or half-width, class, column, schedule], and whether the delays are well seen."""
        traffic, unit = self._traffic, self._tables.unit
        random, delays = np.random.default_rng(self._seeds), None
        if times.size or chances.size:
            delays = Delays(len(schedules), traffic.classes, times / unit, bool(chances.size))
        arrivals = Arrivals(self._tables, random, delays is not None)
        streams = random.bit_generator.random_raw(traffic.classes)
        completion = traffic.mu / (1 if traffic.discrete else traffic.mu.max())
        servers = [Server(x, completion, streams, bins) for x in schedules]
        events, departures = arrivals.events, np.empty((len(arrivals.events), 2), np.uint32)
        durations = np.zeros(BATCHES + 1)
        for batch, left in enumerate(self._sizes):
            while left:
                steps, count, time = arrivals.draw(left)
                if delays:
                    delays.arrive(events, count)
                for which, server in enumerate(servers):
                    gone = server.serve(batch, events, count, time, departures)
                    if delays:
                        delays.depart(which, batch, events, departures, gone)
                durations[batch] += time
                left -= steps
                report(steps)
        table = np.stack([server.summary(durations[1:]) for server in servers], axis=-1)
        if delays is None:
            return table, True
        waits = np.full((2, traffic.classes, 1 + times.size + chances.size, len(servers)), np.nan)
        seen = True
        for queue in np.flatnonzero(traffic.rates).tolist():
            for which in range(len(servers)):
                found, enough = delays.summary(which, queue, chances, traffic.discrete)
                waits[:, queue, :, which], seen = found, seen and enough
        waits[:, :, 0] *= unit
        waits[:, :, 1 + times.size :] *= unit
        return np.concatenate([table, waits], axis=2), seen
