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
from ...simulation.overload import drifts_under, regime_of
from ...simulation.packets import Flows, limits
from ...simulation.sampling import (
    BATCHES,
    LEAST_RARE_EVENTS,
    MAX_TAIL,
    RELAXATIONS_TO_FORGET,
    STUDENT_95,
    ratios,
)
from ...simulation.sources import Measured, TrafficSimulator, has_flows
from ..tails import AIMED, ENDLESS, TRUSTED, Tail

SEED = 20240607
# The factors and shares here are rules of thumb.
# An error is this many 95% half-widths. Intervals of variances and tails cover less than they say.
WIDTHS, SKEWED_WIDTHS = 3.0, 4.5
# About what a step takes, and the shortest run.
STEP_SECONDS, LEAST_STEPS = 1e-8, 1e5
# How many times longer a step takes with buffers, and with laws of service.
BUFFERS_COST, SERVICE_COST = 2, 3
# The forecast is cut into this many runs, of which at least BATCHES are made.
RUNS = 100
# A run is no shorter than this many of the simulator's shortest batches, as each has a warm-up.
RUN_BATCHES = 5
# The estimate is made again once the runs have grown by one part in this many.
CHECK_EVERY = 20
# A class that would need more than this share of the time is given up: steps can take twice as long
# as forecast.
MOST_TIME_SHARE = 0.5
# Correcting the means by the known work divides their variance by about this.
CONTROL_GAIN = 3
# A class's mean has about this relative variance, over the number of its rarest events. Their count
# and their stays each bring some, and the known work corrects neither.
EVENT_VARIANCE = 3.0
# A tail is counted up to this many standard deviations, and so is nearly always seen to end.
DEVIATIONS = 40
# Long queues and delays come in clusters, each about a relaxation time long. A run may by chance
# see none where this many are expected.
UNSEEN_CLUSTERS = 10
# A run that leaves a tail unresolved is repeated, this many times as long as its errors ask for.
RERUN_FACTOR = 1.5


# Each run's measures, as [run, class], by their names in COLUMNS.
Runs = dict[str, Array]
COLUMNS = ("mean", "variance", *Flows._fields)


class Control(NamedTuple):
    """Classes whose mean ``work`` together is known to within ``error``."""

    classes: list[int]
    work: float
    error: float


def step_seconds(traffic: Traffic) -> float:
    return STEP_SECONDS * (
        SERVICE_COST if traffic.service else BUFFERS_COST if traffic.buffers else 1
    )


class Sampled:
    """Nothing here warns: a run that is too short for its traffic shows in the errors."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic, self.spent = traffic, 0.0
        self._step = step_seconds(traffic)
        self._remember(None)

    def _remember(self, schedule: Schedule | None) -> None:
        """With buffers, how long the queues remember depends on the schedule."""
        drifts = schedule and drifts_under(self._traffic, schedule)
        self._relaxation, self._rarest = class_scales(self._traffic, drifts)
        self._batch = max(
            RELAXATIONS_TO_FORGET * self._relaxation, LEAST_RARE_EVENTS / float(self._rarest.min())
        )

    def seconds(self, rtol: float, classes: Sequence[int] = ()) -> float:
        """A forecast for the means, from the reflected Brownian motion that the work resembles.

        It also allows for the rarity of the ``classes``, which hardly shows in the work.
        """
        least = BATCHES * max(RUN_BATCHES * self._batch, LEAST_STEPS) * self._step
        return max((self.reach(1.0, classes) / max(rtol, 1e-12)) ** 2, least)

    def reach(self, seconds: float, classes: Sequence[int] = ()) -> float:
        """The tolerance that this much simulation is expected to meet."""
        rare = (EVENT_VARIANCE / self._rarest[j] for j in classes)
        gain = 1 if has_flows(self._traffic) else CONTROL_GAIN
        variance = max([2 * self._relaxation / gain, *rare])
        return 2 * WIDTHS * sqrt(variance * self._step / seconds)

    def means(
        self, schedule: Schedule, rtol: Array, seconds: float, controls: Sequence[Control]
    ) -> Array:
        """[value or error, class]. ``rtol`` is for each class.

        The ``controls`` take work to be length over mu, which buffers and laws of service undo.
        """
        controls = () if has_flows(self._traffic) else controls

        def estimate(runs: Runs) -> Array:
            means = runs["mean"]
            found = _average(means, WIDTHS)
            for classes, work, error in controls:
                own = means[:, classes]
                excess = own @ (1 / self._traffic.mu[classes]) - work
                found[:, classes] = _controlled(own, excess, error)
            return found

        return self._until(schedule, estimate, rtol, seconds)

    def variances(self, schedule: Schedule, rtol: Array, seconds: float) -> Array:
        def estimate(runs: Runs) -> Array:
            means = runs["mean"]
            return _average(runs["variance"] + (means - means.mean(axis=0)) ** 2, SKEWED_WIDTHS)

        return self._until(schedule, estimate, rtol, seconds)

    def mean_delays(self, schedule: Schedule, rtol: Array, seconds: float) -> Array:
        """Of the admitted customers. This and the next serve buffers and laws of service."""

        def estimate(runs: Runs) -> Array:
            admitted = runs["offered"] * (1 - runs["loss"])
            return np.asarray(ratios(runs["customers"], admitted) * [[1], [WIDTHS]])

        regime = regime_of(self._traffic, schedule)
        return self._until(schedule, estimate, rtol, seconds, regime.endless | regime.starved)

    def losses(self, schedule: Schedule, rtol: Array, seconds: float) -> Array:
        before, lossless = self.spent, np.isinf(limits(self._traffic))

        def estimate(runs: Runs) -> Array:
            found = ratios(runs["loss"] * runs["offered"], runs["offered"])
            found[1] = SKEWED_WIDTHS * found[1] + self._unseen((self.spent - before) / self._step)
            return found

        return self._until(schedule, estimate, rtol, seconds, lossless, 0.0).clip(max=1)

    def one_run(self, schedule: Schedule, steps: int) -> Array:
        """The means of a run that may be too short."""
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            simulator = TrafficSimulator(self._traffic, steps, np.zeros(1, np.uint32))
            self.spent += steps * self._step
            return np.asarray(simulator([schedule]).mean.value[:, 0])

    def rarest_tail(self, seconds: float) -> float:
        """No smaller probability can be resolved by this much simulation."""
        return self._unseen(seconds / self._step) / TRUSTED

    def tails(
        self, schedule: Schedule, rtol: float, seconds: float, chances: Sequence[Array]
    ) -> list[Tail]:
        """The run grows until it resolves each class's ``chances``, if that is in reach."""
        self._remember(schedule)
        steps, most = min(self.seconds(rtol), seconds) / self._step, seconds / self._step
        while True:
            tails = self._tails(schedule, steps)
            misses = [x.error_near(p) / p for x, p in zip(tails, chances, strict=True)]
            # Where few clusters were seen, the error falls as fast as the run grows.
            rare = self._unseen(steps) / np.concatenate(chances)
            seen = np.maximum(np.concatenate(misses) - rare, 0)
            needed = steps * ((seen + np.sqrt(seen**2 + 4 * AIMED * rare)) / (2 * AIMED)) ** 2
            most = max(most - steps, steps)
            growth = most / steps
            hopeful = seen / sqrt(growth) + rare / growth < TRUSTED
            if steps >= most or (wanted := needed[hopeful].max(initial=0)) <= steps:
                return tails
            steps = min(RERUN_FACTOR * wanted, most)

    def _unseen(self, steps: float) -> float:
        """A cluster lasts no less than the slowest class's service."""
        mu = self._traffic.mu
        pace = 1 if self._traffic.discrete else mu.max() + self._traffic.rates.sum()
        return float(UNSEEN_CLUSTERS * (self._relaxation + pace / mu.min()) / steps)

    def _tails(self, schedule: Schedule, steps: float) -> list[Tail]:
        pilot = self._run(schedule, steps / BATCHES, 1)
        reach = pilot.mean.value + DEVIATIONS * (1 + np.sqrt(abs(pilot.variance.value)))
        longest = reach[np.isfinite(reach)].max(initial=0)
        found = self._run(schedule, steps, 0, int(min(longest, MAX_TAIL))).tail
        assert found is not None
        values, widths = np.nan_to_num(found.value[..., 0], nan=1), found.error[..., 0].clip(max=1)
        onward = np.maximum.accumulate(widths[:, ::-1], axis=1)[:, ::-1]
        errors = self._widened(SKEWED_WIDTHS * onward, steps / BATCHES) + values[:, -1:]
        errors = np.minimum(errors + self._unseen(steps), errors[:, :1].clip(max=1))
        tails = [Tail(x, float(error[0]), error) for x, error in zip(values, errors, strict=True)]
        endless = np.isinf(pilot.mean.value[:, 0])
        return [ENDLESS if never_ends else x for x, never_ends in zip(tails, endless, strict=True)]

    def _until(
        self,
        schedule: Schedule,
        estimate: Callable[[Runs], Array],
        rtol: Array,
        seconds: float,
        known: Array | None = None,
        value: float = np.inf,
    ) -> Array:
        """Every schedule gets the same runs, so that nearby weights have nearly the same error.

        The ``known`` classes, by default those that cannot keep up, have this ``value``.
        """
        self._remember(schedule)
        regime = regime_of(self._traffic, schedule) if self._traffic.buffers else None
        if known is None:
            known = regime.endless if regime else np.zeros(self._traffic.classes, bool)
        most, forecast = seconds / self._step, self.seconds(rtol.min()) / self._step
        steps = max(min(forecast, most) / RUNS, RUN_BATCHES * self._batch, LEAST_STEPS)
        steps, runs = min(steps, most / BATCHES), []
        limit, due = max(int(most / steps), BATCHES), BATCHES
        with progress("gpsq: simulating", None, "runs") as advance:
            for index in range(limit):
                run = self._run(schedule, steps, index)
                runs.append(_columns(run))
                advance(1)
                if len(runs) in (due, limit):
                    due += 1 + due // CHECK_EVERY
                    found = estimate(dict(zip(COLUMNS, np.swapaxes(runs, 0, 1), strict=False)))
                    found[1] = self._widened(found[1], steps)
                    found[1, ~np.isfinite(found[0] + found[1])] = np.inf
                    with np.errstate(invalid="ignore"):
                        wanted = found[1] / rtol
                    # A rare class may be out of reach, and must not use up all the time.
                    hopeless = wanted * sqrt(len(runs) / (MOST_TIME_SHARE * limit)) > found[0]
                    if ((wanted <= found[0]) | hopeless | known | np.isinf(found[1])).all():
                        break
        found[:, known] = [[value], [0]]
        if regime and value == np.inf:
            found[:, known & regime.undecided] = [[np.nan], [np.inf]]
        return found

    def _widened(self, error: Array, batch: float) -> Array:
        """Batches that are too short miss rare long queues, and may see no customer at all."""
        return np.asarray(max(self._batch / batch, 1.0) * (error + WIDTHS / (BATCHES * batch)))

    def _run(
        self, schedule: Schedule, steps: float, index: int, tail: int | None = None
    ) -> Measured:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            seeds = np.array([SEED, index], np.uint64)
            simulator = TrafficSimulator(self._traffic, int(steps), seeds)
            self.spent += steps * self._step
            return simulator([schedule], tail)


def _columns(run: Measured) -> Array:
    """[column, class], with 0 where a run has no number."""
    found = np.array([x.value[:, 0] for x in (run.mean, run.variance, *(run.flows or ()))])
    return np.where(np.isfinite(found), found, 0)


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
