"""Simulation as a solver: a fixed seed, and a run as long as the tolerance needs."""

import warnings
from collections.abc import Callable
from math import sqrt

import numpy as np

from ..model.schedule import Schedule
from ..runtime.errors import AccuracyWarning
from ..runtime.results import Array, Estimate
from ..runtime.traffic import Traffic
from ..simulation.memory import time_scales
from ..simulation.sampling import BATCHES, MAX_TAIL, RARE_EVENTS, RELAXATIONS
from ..simulation.sources import Measured, TrafficSimulator
from .tails import Tail

SEEDS = np.array([20240607], np.uint64)
# An error is this many 95% half-widths. Intervals of variances and tails cover less than they say.
WIDTHS, SKEWED_WIDTHS = 3.0, 4.5
# About what a step takes, and the shortest run.
STEP_SECONDS, LEAST_STEPS = 1e-8, 2e6
# A run's half-width is itself uncertain, so the next one aims this much further.
MARGIN = 1.3
# The first run is this share of the forecast.
PILOT = 0.1
# A tail is counted up to this many standard deviations, and so is nearly always seen to end.
DEVIATIONS = 40


class Sampled:
    """Nothing here warns: a run that is too short for its traffic shows in the errors."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._relaxation, rarest = time_scales(traffic)
        self._enough = BATCHES * max(RELAXATIONS * self._relaxation, RARE_EVENTS / rarest)
        # What the last question needed: nearby weights need as much, and share its random numbers.
        self._needed: dict[tuple[str, float], float] = {}

    def seconds(self, rtol: float) -> float:
        """A forecast for the means, from the reflected Brownian motion that the work resembles."""
        steps = 2 * self._relaxation * (2 * WIDTHS / max(rtol, 1e-12)) ** 2
        return STEP_SECONDS * max(steps, self._enough, LEAST_STEPS)

    def reach(self, seconds: float) -> float:
        """The tolerance that a run of this length is expected to meet."""
        return 2 * WIDTHS * sqrt(2 * self._relaxation * STEP_SECONDS / seconds)

    def means(
        self, schedule: Schedule, rtol: float, seconds: float, sharpen: Callable[[Array], Array]
    ) -> Array:
        """[value or error, class]. ``sharpen`` brings in what is known exactly."""

        def answer(steps: float) -> Array:
            mean = self._run(schedule, steps).mean
            return sharpen(np.array([mean.value, self._widened(mean.error, WIDTHS, steps)]))

        return self._until("means", answer, rtol, seconds)

    def variances(self, schedule: Schedule, rtol: float, seconds: float) -> Array:
        def answer(steps: float) -> Array:
            found = self._run(schedule, steps).variance
            return np.array([found.value, self._widened(found.error, SKEWED_WIDTHS, steps)])

        return self._until("variances", answer, rtol, seconds)

    def tails(self, schedule: Schedule, rtol: float, seconds: float) -> list[Tail]:
        steps = min(self.seconds(rtol), seconds) / STEP_SECONDS
        pilot = self._run(schedule, max(PILOT * steps, LEAST_STEPS))
        longest = (pilot.mean.value + DEVIATIONS * (1 + np.sqrt(abs(pilot.variance.value)))).max()
        found = self._run(schedule, steps, int(min(longest, MAX_TAIL))).tail
        assert found is not None
        values = found.value[..., 0]
        errors = self._widened(found.error[..., 0].max(axis=1), SKEWED_WIDTHS, steps)
        return [Tail(x, min(float(e + x[-1]), 1.0)) for x, e in zip(values, errors, strict=True)]

    def _until(
        self, name: str, answer: Callable[[float], Array], rtol: float, seconds: float
    ) -> Array:
        most, forecast = seconds / STEP_SECONDS, self.seconds(rtol) / STEP_SECONDS
        steps = max(PILOT * min(forecast, most), self._enough, LEAST_STEPS)
        steps = most if PILOT * forecast > most else self._needed.get((name, rtol), steps)
        while True:
            self._needed[name, rtol] = steps = min(steps, most)
            value, error = found = answer(steps)
            with np.errstate(all="ignore"):
                excess = float(np.max(error / (rtol * np.abs(value))))
            if excess <= 1 or steps * MARGIN > most:
                return found
            steps *= MARGIN * min(excess, 1e6) ** 2

    def _widened(self, half_width: Array, widths: float, steps: float) -> Array:
        """A run that is too short misses rare long queues, and one may see no customer at all."""
        short = max(self._enough / steps, 1.0)
        return np.asarray(widths * short * (half_width + 1 / steps))

    def _run(self, schedule: Schedule, steps: float, tail: int | None = None) -> Measured:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            simulator = TrafficSimulator(self._traffic, int(steps), SEEDS)
        found = simulator([schedule], tail)
        both = (found.mean, found.variance)
        mean, variance = (Estimate(x.value[:, 0], x.error[:, 0]) for x in both)
        return found._replace(mean=mean, variance=variance)
