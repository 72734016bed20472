"""Delay tails and percentiles by simulation, with errors that can stand beside a solver's."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from ...runtime.errors import AccuracyWarning
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ...simulation.memory import time_scales
from ...simulation.overload import drifts_under, regime_of
from ...simulation.sampling import streams
from ...simulation.sources import Measured, TrafficSimulator
from ..tolerances import SIMULATED_DELAY_ACCURACY as ACCURACY
from ..tolerances import USUAL_SECONDS, Accuracy
from .queues import STEP_SECONDS, UNSEEN_CLUSTERS, step_seconds

# A percentile's run grows until its error is this share of it.
PERCENTILE_RTOL = 0.1
# The seed is fixed, so that the same question gets the same answer.
SEED, HALF_WIDTHS = 0, 3
# A run that falls short is repeated, some times as long as its errors ask for. The longest takes a
# few seconds. The factors here are rules of thumb.
FIRST_STEPS, MOST_STEPS, RERUN_FACTOR = 4 * 10**6, 6 * 10**7, 2
# A caller's rtol shortens the first run, or lengthens the longest, by up to this factor.
MOST_STRETCH = 4
# A percentile needs this many times that probability on both its sides.
SEEN_PER_UNSEEN = 4
# What following single customers adds to a step.
TIMING_SECONDS = STEP_SECONDS
# The counters of one run are for at most this many times or percentiles.
MOST_POINTS = 2**14


class SimulatedDelays:
    """Answers are [value or error, class, point]. A run is made long enough for the ``queues``."""

    def __init__(
        self,
        traffic: Traffic,
        schedule: Schedule,
        queues: list[int],
        seconds: float = USUAL_SECONDS,
    ) -> None:
        self.spent, self._seconds = 0.0, seconds
        self._traffic, self._schedule, self._queues = traffic, schedule, queues
        self._step = step_seconds(traffic) + TIMING_SECONDS
        rates = traffic.rates[queues, None]
        # A bound on the steps in a unit of time: services, batches and changes of phase.
        changes = sum(x.stationary @ -x.generator.diagonal() for x in traffic.sources)
        pace = 1 if traffic.discrete else traffic.mu.max() + traffic.rates.sum() + changes
        relaxation, rarest = time_scales(traffic, drifts_under(traffic, schedule))
        # The steps between independent looks at a class's delay.
        self._spacing = relaxation + pace / rates
        self._least_steps = UNSEEN_CLUSTERS / rarest
        # No run tells more of a class whose customers wait for ever.
        regime = regime_of(traffic, schedule)
        self._is_stuck = (regime.endless | regime.starved)[queues]

    def tail(self, t: Array, rtol: float | None = None) -> Array:
        """``rtol`` is of the probability, down to ACCURACY.smallest."""
        aim = ACCURACY._replace(rtol=rtol or ACCURACY.rtol)
        return self._in_runs(partial(self._tail, aim), t, ACCURACY.rtol / aim.rtol)

    def quantile(self, q: Array, rtol: float | None = None) -> Array:
        """``rtol`` is of the time."""
        tightness = PERCENTILE_RTOL / (rtol or PERCENTILE_RTOL)
        return self._in_runs(partial(self._quantile, rtol), q, tightness)

    def _in_runs(
        self, ask: Callable[[Array, int], tuple[Array, float]], points: Array, tightness: float
    ) -> Array:
        stretch = np.clip(tightness, MOST_STRETCH**-0.5, MOST_STRETCH**0.5) ** 2
        first, most = int(FIRST_STEPS * min(stretch, 1)), int(MOST_STEPS * max(stretch, 1))
        distinct, back = np.unique(points, return_inverse=True)
        # The shorter runs before the longest take no more than it does.
        runs = 2 * (1 + len(distinct) // MOST_POINTS)
        most = max(min(most, int(self._seconds / self._step / runs)), first)
        parts = []
        for part in np.split(distinct, range(MOST_POINTS, len(distinct), MOST_POINTS)):
            steps = first
            while True:
                found, shortfall = ask(part, steps)
                shortfall = max(shortfall, self._least_steps / steps)
                if shortfall <= 1 or steps == most:
                    break
                wanted = steps * shortfall * RERUN_FACTOR
                steps = int(wanted) if wanted * RERUN_FACTOR < most else most
            parts.append(found)
        return np.concatenate(parts, axis=-1)[..., back]

    def _run(self, steps: int, **points: Array) -> Measured:
        self.spent += steps * self._step
        # What the simulator would warn of is in the errors here.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            simulator = TrafficSimulator(self._traffic, steps, streams(SEED, 2))
            return simulator([self._schedule], None, **points)

    def _tail(self, aim: Accuracy, t: Array, steps: int) -> tuple[Array, float]:
        """Also how many times longer the run should be."""
        found = self._run(steps, delays=t).delay_tail
        assert found is not None
        value, width = found.value[self._queues, :, 0], found.error[self._queues, :, 0]
        error = np.minimum(HALF_WIDTHS * width + UNSEEN_CLUSTERS * self._spacing / steps, 1)
        error[self._is_stuck] = width[self._is_stuck]
        miss = np.where(np.isnan(value), np.inf, error / aim.allowed(value))
        miss[self._is_stuck] = 0
        return np.array([value, np.where(np.isnan(value), np.inf, error)]), miss.max() ** 2

    def _quantile(self, rtol: float | None, q: Array, steps: int) -> tuple[Array, float]:
        unseen, side = UNSEEN_CLUSTERS * self._spacing / steps, np.minimum(q, 1 - q)
        # A half-width of no slots stays 0 when tripled, so the neighbouring percentiles count too.
        doubt = np.minimum(np.sqrt(side * unseen.max()), side / 2) * self._traffic.discrete
        asked = np.concatenate([q, q - doubt, q + doubt])
        found = self._run(steps, percentiles=asked).delay_quantile
        assert found is not None
        value, early, late = np.split(found.value[self._queues, :, 0], 3, axis=1)
        width = found.error[self._queues, : len(q), 0]
        known = np.array([value, width])[:, self._is_stuck]
        value[self._is_stuck] = early[self._is_stuck] = late[self._is_stuck] = 1
        error = np.maximum.reduce([HALF_WIDTHS * width, value - early, late - value])
        resolved = (side >= SEEN_PER_UNSEEN * unseen) & (error < np.inf)
        # No run is sure to settle the last slots. Only a caller's rtol tries, a little at a time.
        allowed, slots = (rtol or PERCENTILE_RTOL) * value, HALF_WIDTHS * self._traffic.discrete
        miss = (error / np.maximum(allowed, slots)) ** 2
        if rtol is not None:
            miss = np.maximum(miss, RERUN_FACTOR * (error > allowed))
        miss = np.where(resolved, miss, np.maximum(SEEN_PER_UNSEEN * unseen / side, RERUN_FACTOR))
        table = np.where(resolved, [value, error], [[[np.nan]], [[np.inf]]])
        table[:, self._is_stuck], miss[self._is_stuck] = known, 0
        return table, miss.max()
