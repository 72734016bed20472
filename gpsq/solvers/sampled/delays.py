"""Delay tails and percentiles by simulation, with errors that can stand beside a solver's."""

import warnings
from collections.abc import Callable

import numpy as np

from ...runtime.errors import AccuracyWarning
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ...simulation.memory import time_scales
from ...simulation.sampling import streams
from ...simulation.sources import Measured, TrafficSimulator
from ..projection.delays import Accuracy

ACCURACY = Accuracy(0.25, 1e-2)
# A percentile's run grows until its error is this share of it.
PERCENTILE_RTOL = 0.1
# The seed is fixed, so that the same question gets the same answer.
SEED, HALF_WIDTHS = 0, 3
# A run that falls short is repeated, MARGIN times as long as its errors ask for. The longest takes
# a few seconds.
FIRST_STEPS, MOST_STEPS, MARGIN = 4 * 10**6, 6 * 10**7, 2
# Long delays come in clusters. A run may by chance see none where this many are expected.
UNSEEN = 10
# A percentile needs this many times that probability on both its sides.
SEEN = 4
# The counters of one run are for at most this many times or percentiles.
MOST_POINTS = 2**14


class SimulatedDelays:
    """Answers are [value or error, class, point]. A run is made long enough for the ``queues``."""

    def __init__(self, traffic: Traffic, schedule: Schedule, queues: list[int]) -> None:
        self._traffic, self._schedule, self._queues = traffic, schedule, queues
        rates = traffic.rates[queues, None]
        # A bound on the steps in a unit of time: services, batches and changes of phase.
        changes = sum(x.stationary @ -x.generator.diagonal() for x in traffic.sources)
        pace = 1 if traffic.discrete else traffic.mu.max() + traffic.rates.sum() + changes
        relaxation, rarest = time_scales(traffic)
        # The steps between independent looks at a class's delay.
        self._spacing = relaxation + pace / rates
        self._least_steps = UNSEEN / rarest

    def tail(self, t: Array) -> Array:
        return self._in_runs(self._tail, t)

    def quantile(self, q: Array) -> Array:
        return self._in_runs(self._quantile, q)

    def _in_runs(self, ask: Callable[[Array, int], tuple[Array, float]], points: Array) -> Array:
        distinct, back = np.unique(points, return_inverse=True)
        parts = []
        for part in np.split(distinct, range(MOST_POINTS, len(distinct), MOST_POINTS)):
            steps = FIRST_STEPS
            while True:
                found, shortfall = ask(part, steps)
                shortfall = max(shortfall, self._least_steps / steps)
                if shortfall <= 1 or steps == MOST_STEPS:
                    break
                wanted = steps * shortfall * MARGIN
                steps = int(wanted) if wanted * MARGIN < MOST_STEPS else MOST_STEPS
            parts.append(found)
        return np.concatenate(parts, axis=-1)[..., back]

    def _run(self, steps: int, **points: Array) -> Measured:
        # What the simulator would warn of is in the errors here.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            simulator = TrafficSimulator(self._traffic, steps, streams(SEED, 2))
            return simulator([self._schedule], None, **points)

    def _tail(self, t: Array, steps: int) -> tuple[Array, float]:
        """Also how many times longer the run should be."""
        found = self._run(steps, delays=t).delay_tail
        assert found is not None
        value, width = found.value[self._queues, :, 0], found.error[self._queues, :, 0]
        error = np.minimum(HALF_WIDTHS * width + UNSEEN * self._spacing / steps, 1)
        miss = np.where(np.isnan(value), np.inf, error / ACCURACY.allowed(value))
        return np.array([value, np.where(np.isnan(value), np.inf, error)]), miss.max() ** 2

    def _quantile(self, q: Array, steps: int) -> tuple[Array, float]:
        unseen, side = UNSEEN * self._spacing / steps, np.minimum(q, 1 - q)
        # A half-width of no slots stays 0 when tripled, so the neighbouring percentiles count too.
        doubt = np.minimum(np.sqrt(side * unseen.max()), side / 2) * self._traffic.discrete
        asked = np.concatenate([q, q - doubt, q + doubt])
        found = self._run(steps, percentiles=asked).delay_quantile
        assert found is not None
        value, early, late = np.split(found.value[self._queues, :, 0], 3, axis=1)
        width = found.error[self._queues, : len(q), 0]
        error = np.maximum.reduce([HALF_WIDTHS * width, value - early, late - value])
        resolved = (side >= SEEN * unseen) & (error < np.inf)
        # No run is sure to settle the last slots.
        allowed = np.maximum(PERCENTILE_RTOL * value, HALF_WIDTHS * self._traffic.discrete)
        miss = np.where(resolved, (error / allowed) ** 2, np.maximum(SEEN * unseen / side, MARGIN))
        return np.where(resolved, [value, error], [[[np.nan]], [[np.inf]]]), miss.max()
