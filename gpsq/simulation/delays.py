"""The delays of single customers: count them in bins, and read tails and percentiles off."""

import numpy as np

from ..runtime.errors import InputError
from ..runtime.results import Array
from . import _events
from .sampling import BATCHES, counts_above, ratio

# Arrival times are kept only while their customers wait, in at most this many bytes.
MAX_WAITING_BYTES = 2**30
# Long delays come in clusters. An interval rests on the batches that saw one, and needs this many.
LEAST_BATCHES = 15
# Past a percentile there must be room for this many customers.
LEAST_CUSTOMERS = 100

_BINS = np.arange(_events.DELAY_BINS + 1)
EDGES = np.ldexp(
    1 + _BINS % _events.BINS_PER_OCTAVE / _events.BINS_PER_OCTAVE,
    _BINS // _events.BINS_PER_OCTAVE + _events.FIRST_OCTAVE,
)
EDGES[0] = 0


class Stopwatch:
    """Counts as [schedule, batch, class, ...], where batch 0 is the warm-up.

    All schedules share the arrival times, and each has its own place in them.
    """

    def __init__(self, schedules: int, classes: int, times: Array, binned: bool) -> None:
        self._times, self._order = np.unique(np.append(times, np.inf), return_inverse=True)
        shape = schedules, BATCHES + 1, classes
        self._passed = np.zeros((*shape, self._times.size), np.int64)
        self._bins = np.zeros((*shape, _events.DELAY_BINS * binned), np.int64)
        self._sums = np.zeros(shape)
        self._ring = np.empty((classes, 1, 2))
        self._written = np.zeros(classes, np.int64)
        self._cursors = np.zeros((schedules, classes, 2), np.int64)

    def arrive(self, events: Array, count: int) -> None:
        needed = (self._written - self._cursors[..., 0]).max() + count
        while self._ring.shape[1] <= needed:
            if 2 * self._ring.nbytes > MAX_WAITING_BYTES:
                raise InputError(
                    f"a queue grew to {needed - count} batches, too many to time their delays"
                )
            self._ring = np.tile(self._ring, (1, 2, 1))  # each entry is at its new place too
        _events.note_arrivals(events, count, self._ring, self._written)

    def depart(self, which: int, batch: int, events: Array, departures: Array, count: int) -> None:
        passed, bins, sums = (x[which, batch] for x in (self._passed, self._bins, self._sums))
        waiting = self._ring, self._cursors[which]
        _events.note_delays(events, departures, count, *waiting, self._times, passed, bins, sums)

    def summary(
        self, which: int, queue: int, probabilities: Array, discrete: bool
    ) -> tuple[Array, bool]:
        """[value or half-width, column], and whether enough long delays were seen to believe it.

        The columns are the mean, the tails and the percentiles.
        """
        passed = self._passed[which, 1:, queue]
        customers = passed.sum(axis=1)
        if not customers.any():
            return np.full((2, self._order.size + probabilities.size), np.nan), False
        above = np.column_stack([counts_above(passed), 0 * customers])[:, self._order[:-1]]
        found = ratio(np.column_stack([self._sums[which, 1:, queue], above]), customers)
        columns = [np.array([found.value, found.error])]
        seen = bool((np.count_nonzero(above, axis=0) >= LEAST_BATCHES).all())
        if probabilities.size:
            binned = Binned(self._bins[which, 1:, queue], discrete)
            for q in probabilities.tolist():
                value, error, enough = binned.percentile(q)
                columns.append(np.array([[value], [error]]))
                seen &= enough
        return np.hstack(columns), seen


class Binned:
    """One class's delays as [batch, bin], taken as evenly spread within a bin."""

    def __init__(self, counts: Array, discrete: bool) -> None:
        used = np.flatnonzero(counts.any(axis=0))
        self._below = np.cumsum(np.pad(counts[:, used], ((0, 0), (1, 0))), axis=1)
        self._cumulative = self._below.sum(axis=0) / self._below[:, -1].sum()
        self._low, self._high, self._discrete = EDGES[used], EDGES[used + 1], discrete
        if discrete:
            self._low, self._high = np.ceil(self._low), np.ceil(self._high)

    def _invert(self, q: float) -> tuple[int, float]:
        """The least delay that a share ``q`` does not exceed, after its bin."""
        k = max(int(np.searchsorted(self._cumulative, q)) - 1, 0)
        part = max(q - self._cumulative[k], 0) / (self._cumulative[k + 1] - self._cumulative[k])
        offset = part * (self._high[k] - self._low[k])
        return k, float(self._low[k] + (max(np.ceil(offset) - 1, 0) if self._discrete else offset))

    def percentile(self, q: float) -> tuple[float, float, bool]:
        """With its half-width, by Woodruff's method: invert the interval of the probability."""
        k, value = self._invert(q)
        customers = self._below[:, -1]
        spread = float(ratio(self._below[:, k : k + 2], customers).error.max())
        high = self._invert(q + spread)[1] if q + spread <= 1 else np.inf
        resolution = float(self._high[k] - self._low[k]) - self._discrete
        error = max(value - self._invert(q - spread)[1], high - value, resolution)
        sides = self._below[:, k + 1], customers - self._below[:, k]
        enough = min(map(np.count_nonzero, sides)) >= LEAST_BATCHES
        return value, error, bool(enough and min(q, 1 - q) * customers.sum() >= LEAST_CUSTOMERS)
