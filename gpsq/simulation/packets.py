"""The queues of one schedule, for traffic with buffers or with laws of service."""

from typing import NamedTuple

import numpy as np

from ..runtime.results import Array, Estimate
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from . import _packets, sampling
from .arrivals import Tables
from .delays import LEAST_BATCHES, Stopwatch
from .sampling import BATCHES
from .shares import halves
from .sizes import size_tables

# The structs of _packets.pyx.
QUEUE = np.dtype(
    [(name, np.int64) for name in ("length", "places", "untimed", "endless")]
    + [(name, np.uint64) for name in ("stream", "completion")]
    + [(name, float) for name in ("left", "units", "since")]
)
SUMS = ("customers", "level", "squares", "work", "offered", "lost", "served")
# The places of an unlimited queue.
UNLIMITED = 2.0**62
# A run may by chance see no cluster of losses where this many are expected.
UNSEEN_LOSSES = 3


class Regime(NamedTuple):
    """What a schedule makes of each class in the long run.

    A ``full`` class starts with its buffer full. An ``endless`` one is unlimited and always busy,
    so its customers are not kept. A ``starved`` one is never served. Of an ``undecided`` one it
    is not known whether it keeps up. ``drifts`` say how fast each class's work leaves the middle
    of its buffer.
    """

    full: Array
    endless: Array
    starved: Array
    undecided: Array
    drifts: Array


class Flows(NamedTuple):
    """The mean customers present, their mean delay, the mean work, and the share that is lost of
    the customers ``offered`` in a unit of time.
    """

    customers: Estimate
    delay: Estimate
    work: Estimate
    loss: Estimate
    offered: Estimate


def limits(traffic: Traffic) -> Array:
    return np.array(traffic.buffers or [np.inf] * traffic.classes, float)


class PacketServer:
    """Sums are [batch, class, ...], where batch 0 is the warm-up.

    Each schedule admits other customers, and so has its own ``stopwatch``.
    """

    def __init__(
        self,
        traffic: Traffic,
        tables: Tables,
        schedule: Schedule,
        regime: Regime,
        streams: Array,
        bins: int = 0,
        stopwatch: Stopwatch | None = None,
    ) -> None:
        self._traffic, self._unit = traffic, tables.unit
        self.regime, self.stopwatch = regime, stopwatch
        queues = np.zeros(traffic.classes, QUEUE)
        queues["places"] = np.minimum(limits(traffic), UNLIMITED)
        queues["length"] = queues["untimed"] = regime.full * queues["places"]
        queues["endless"], queues["stream"] = regime.endless, streams
        queues["completion"] = tables.completion * 2.0**53
        by_size = _packets.BY_SLOTS if traffic.discrete else _packets.BY_FLUID
        mode = by_size if traffic.service else _packets.BY_COIN
        sizes = size_tables(traffic, tables.unit)
        self._queues = _packets.PacketQueues(mode, queues.view(np.uint8), *halves(schedule), *sizes)
        self._sums = np.zeros((BATCHES + 1, traffic.classes, len(SUMS)))
        self._histogram = np.zeros((BATCHES + 1, traffic.classes, bins))
        self._durations = np.zeros(BATCHES + 1)
        self._entries = np.empty((0, 0))

    def serve(self, batch: int, events: Array, count: int, time: float, departures: Array) -> int:
        """Returns 0, as it times its departures itself."""
        if self._entries.shape != events.shape:
            self._entries = np.empty_like(events)
        arrays, start = (self._sums[batch], self._histogram[batch], self._entries, departures), 0
        while True:
            start, logged, gone, passed = self._queues.serve(events, start, count, time, *arrays)
            self._durations[batch] += passed
            if self.stopwatch:
                self.stopwatch.arrive(self._entries, logged)
                self.stopwatch.depart(0, batch, self._entries, departures, gone)
            if start == count:
                return 0

    def _sum(self, name: str) -> Array:
        return self._sums[1:, :, SUMS.index(name)]

    def shares(self) -> Estimate:
        """Of the server's time."""
        return sampling.ratio(self._sum("served"), self._durations[1:])

    def summary(self) -> Array:
        """[value or half-width, class, column]: the mean, the variance, and the tail."""
        sums = self._sum("level"), self._sum("squares")
        found = sampling.moments_and_tail(*sums, self._histogram[1:], self._durations[1:])
        self._endless(found[:, :, :2], self.regime.endless, np.inf)
        self._endless(found[:, :, 2:], self.regime.endless, 1)
        return found

    def flows(self, forgotten: float) -> Array:
        """[value or half-width, class, field of Flows]. The queues forget in the share
        ``forgotten`` of the run.
        """
        customers, offered, lost = map(self._sum, ("customers", "offered", "lost"))
        time, regime = np.broadcast_to(self._durations[1:, None], lost.shape), self.regime
        totals = np.dstack([customers, customers, self._sum("work"), lost, offered])
        found = sampling.ratios(totals, np.dstack([time, offered - lost, time, offered, time]))
        found *= [1, self._unit, self._unit, 1, 1 / self._unit]
        delay, loss = found[:, :, 1], found[:, :, 3]
        rare = np.count_nonzero(lost, axis=0) < LEAST_BATCHES
        loss[1] = np.minimum(loss[1] + rare * UNSEEN_LOSSES * forgotten, 1)
        loss[:, np.isinf(limits(self._traffic)) | (self._traffic.rates == 0)] = 0
        delay[1, np.isinf(delay[0])] = np.inf
        self._endless(found[:, :, :3], regime.endless, np.inf)
        self._endless(found[:, :, 1:2], regime.starved, np.inf)
        return found

    def mark_waits(self, waits: Array, times: int) -> None:
        """In [value or half-width, class, column]: the mean delay, tails and percentiles."""
        stuck = self.regime.endless | self.regime.starved
        self._endless(waits, stuck, np.inf)
        self._endless(waits[:, :, 1 : 1 + times], stuck, 1)

    def _endless(self, table: Array, classes: Array, value: float) -> None:
        table[0, classes], table[1, classes] = value, 0
        doubtful = classes & self.regime.undecided
        table[0, doubtful], table[1, doubtful] = np.nan, np.inf
