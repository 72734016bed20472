"""Simulation as a solver: independent runs at fixed seeds, as many as the tolerance needs."""

import warnings
from collections.abc import Callable, Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from ...runtime.errors import AccuracyWarning
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ...simulation.memory import class_scales
from ...simulation.sampling import BATCHES, MAX_TAIL, RARE_EVENTS, RELAXATIONS, STUDENT_95
from ...simulation.sources import Measured, TrafficSimulator
from ..tails import AIMED, TRUSTED, Tail

SEED = 20240607
# An error is this many 95% half-widths. Intervals of variances and tails cover less than they say.
WIDTHS, SKEWED_WIDTHS = 3.0, 4.5
# About what a step takes, and the shortest run.
STEP_SECONDS, LEAST_STEPS = 1e-8, 1e5
# The forecast is cut into this many runs, of which at least BATCHES are made.
RUNS = 100
# A run is no shorter than this many of the simulator's shortest batches, as each has a warm-up.
RUN_BATCHES = 5
# The estimate is made again once the runs have grown by one part in this many.
CHECK_EVERY = 20
# A class that would need more than this share of the time is given up: steps can take twice as long
# as forecast.
HOPE = 0.5
# Correcting the means by the known work divides their variance by about this.
CONTROL_GAIN = 3
# A class's mean has about this relative variance, over the number of its rarest events. Their count
# and their stays each bring some, and the known work corrects neither.
EVENT_VARIANCE = 3.0
# A tail is counted up to this many standard deviations, and so is nearly always seen to end.
DEVIATIONS = 40
# Long queues come in clusters, each about a relaxation time long. A run may by chance see none
# where this many are expected.
UNSEEN = 10
# A run that leaves a tail unresolved is repeated, this many times as long as its errors ask for.
MARGIN = 1.5


class Control(NamedTuple):
    """Classes whose mean ``work`` together is known to within ``error``."""

    classes: list[int]
    work: float
    error: float


class Sampled:
    """Nothing here warns: a run that is too short for its traffic shows in the errors."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._relaxation, self._rarest = class_scales(traffic)
        self._batch = max(RELAXATIONS * self._relaxation, RARE_EVENTS / float(self._rarest.min()))

    def seconds(self, rtol: float, classes: Sequence[int] = ()) -> float:
        """A forecast for the means, from the reflected Brownian motion that the work resembles.

        It also allows for the rarity of the ``classes``, which hardly shows in the work.
        """
        least = BATCHES * max(RUN_BATCHES * self._batch, LEAST_STEPS) * STEP_SECONDS
        return max((self.reach(1.0, classes) / max(rtol, 1e-12)) ** 2, least)

    def reach(self, seconds: float, classes: Sequence[int] = ()) -> float:
        """The tolerance that this much simulation is expected to meet."""
        rare = (EVENT_VARIANCE / self._rarest[j] for j in classes)
        variance = max([2 * self._relaxation / CONTROL_GAIN, *rare])
        return 2 * WIDTHS * sqrt(variance * STEP_SECONDS / seconds)

    def means(
        self, schedule: Schedule, rtol: Array, seconds: float, controls: Sequence[Control]
    ) -> Array:
        """[value or error, class]. ``rtol`` is for each class."""

        def estimate(means: Array, _: Array) -> Array:
            found = _average(means, WIDTHS)
            for classes, work, error in controls:
                own = means[:, classes]
                excess = own @ (1 / self._traffic.mu[classes]) - work
                found[:, classes] = _controlled(own, excess, error)
            return found

        return self._until(schedule, estimate, rtol, seconds)

    def variances(self, schedule: Schedule, rtol: Array, seconds: float) -> Array:
        def estimate(means: Array, variances: Array) -> Array:
            return _average(variances + (means - means.mean(axis=0)) ** 2, SKEWED_WIDTHS)

        return self._until(schedule, estimate, rtol, seconds)

    def rarest_tail(self, seconds: float) -> float:
        """No smaller probability can be resolved by this much simulation."""
        return self._unseen(seconds / STEP_SECONDS) / TRUSTED

    def tails(
        self, schedule: Schedule, rtol: float, seconds: float, chances: Sequence[Array]
    ) -> list[Tail]:
        """The run grows until it resolves each class's ``chances``, if that is in reach."""
        steps, most = min(self.seconds(rtol), seconds) / STEP_SECONDS, seconds / STEP_SECONDS
        while True:
            tails = self._tails(schedule, steps)
            misses = [x.error_near(p) / p for x, p in zip(tails, chances, strict=True)]
            # Where few clusters were seen, the error falls as fast as the run grows.
            rare = self._unseen(steps) / np.concatenate(chances)
            seen = np.maximum(np.concatenate(misses) - rare, 0)
            needed = steps * ((seen + np.sqrt(seen**2 + 4 * AIMED * rare)) / (2 * AIMED)) ** 2
            growth = most / steps
            hopeful = seen / sqrt(growth) + rare / growth < TRUSTED
            if steps >= most or (wanted := needed[hopeful].max(initial=0)) <= steps:
                return tails
            steps = min(MARGIN * wanted, most)

    def _unseen(self, steps: float) -> float:
        """A cluster lasts no less than the slowest class's service."""
        mu = self._traffic.mu
        pace = 1 if self._traffic.discrete else mu.max() + self._traffic.rates.sum()
        return float(UNSEEN * (self._relaxation + pace / mu.min()) / steps)

    def _tails(self, schedule: Schedule, steps: float) -> list[Tail]:
        pilot = self._run(schedule, steps / BATCHES, 1)
        longest = (pilot.mean.value + DEVIATIONS * (1 + np.sqrt(abs(pilot.variance.value)))).max()
        found = self._run(schedule, steps, 0, int(min(longest, MAX_TAIL))).tail
        assert found is not None
        values, widths = found.value[..., 0], found.error[..., 0]
        onward = np.maximum.accumulate(widths[:, ::-1], axis=1)[:, ::-1]
        errors = self._widened(SKEWED_WIDTHS * onward, steps / BATCHES) + values[:, -1:]
        errors = np.minimum(errors + self._unseen(steps), errors[:, :1].clip(max=1))
        return [Tail(x, float(error[0]), error) for x, error in zip(values, errors, strict=True)]

    def _until(
        self,
        schedule: Schedule,
        estimate: Callable[[Array, Array], Array],
        rtol: Array,
        seconds: float,
    ) -> Array:
        """Every schedule gets the same runs, so that nearby weights have nearly the same error."""
        most, forecast = seconds / STEP_SECONDS, self.seconds(rtol.min()) / STEP_SECONDS
        steps = max(min(forecast, most) / RUNS, RUN_BATCHES * self._batch, LEAST_STEPS)
        steps, runs = min(steps, most / BATCHES), []
        limit, due = max(int(most / steps), BATCHES), BATCHES
        with progress("gpsq: simulating", None, "runs") as advance:
            for index in range(limit):
                run = self._run(schedule, steps, index)
                runs.append((run.mean.value[:, 0], run.variance.value[:, 0]))
                advance(1)
                if len(runs) in (due, limit):
                    due += 1 + due // CHECK_EVERY
                    found = estimate(*np.swapaxes(runs, 0, 1))
                    found[1] = self._widened(found[1], steps)
                    wanted = found[1] / rtol
                    # A rare class may be out of reach, and must not use up all the time.
                    hopeless = wanted * sqrt(len(runs) / (HOPE * limit)) > found[0]
                    if ((wanted <= found[0]) | hopeless).all():
                        break
        return found

    def _widened(self, error: Array, batch: float) -> Array:
        """Batches that are too short miss rare long queues, and may see no customer at all."""
        return np.asarray(max(self._batch / batch, 1.0) * (error + WIDTHS / (BATCHES * batch)))

    def _run(
        self, schedule: Schedule, steps: float, index: int, tail: int | None = None
    ) -> Measured:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            seeds = np.array([SEED, index], np.uint64)
            simulator = TrafficSimulator(self._traffic, int(steps), seeds)
        return simulator([schedule], tail)


def _average(runs: Array, widths: float) -> Array:
    spread = runs.std(axis=0, ddof=1) / sqrt(len(runs))
    return np.array([runs.mean(axis=0), widths * STUDENT_95 * spread])


def _controlled(runs: Array, excess: Array, doubt: float) -> Array:
    """The runs' regression on their ``excess`` of work, taken where that is 0."""
    centred, count = excess - excess.mean(), len(runs)
    spread = centred @ centred + np.finfo(float).tiny
    slope = centred @ runs / spread
    value, error = _average(runs - np.outer(excess, slope), WIDTHS)
    # The slope is itself an estimate.
    with np.errstate(over="ignore"):
        error *= np.sqrt((1 + count * excess.mean() ** 2 / spread) * (count - 1) / (count - 2))
    plain = _average(runs, WIDTHS)
    return np.where(centred.any(), [value, error + abs(slope) * doubt], plain)
