"""Choose each class's phases so that the model's mean queues match those of a replay."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from ...runtime.errors import AccuracyWarning, InputError
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ...simulation.sources import TrafficSimulator
from ...solvers.many import WORK_PHASES
from ...solvers.phases.solver import PhaseSolver
from ...solvers.work import work_and_error
from .bursts import PHASES, SHORTEST_BLOCK, Counts, Phases

# The search stops within this factor of the replay: two halves of a trace differ by more.
CLOSE = 1.15
# The tolerance of a solve in the search, which need only be well within CLOSE.
SEARCH_RTOL = 0.05
# More than two classes are simulated in the search, for about a tenth of a second each time.
SEARCH_SLOTS = 3 * 10**6
# These bound the time: the solves for each class's block length, and the rounds of stretching.
SOLVES_A_CLASS, STRETCHES = 6, 4
# Stays remain a slot or longer, and near those that the trace shows.
MAX_STRETCH = SHORTEST_BLOCK

Misses = Callable[[Sequence[Phases]], Array]


def traffic_of(phases: Sequence[Phases], mu: Array) -> Traffic:
    return Traffic(tuple(own.source(j) for j, own in enumerate(phases)), mu, True)


def match(classes: Sequence[Counts], mu: Array, schedule: Schedule, queues: Array) -> list[Phases]:
    """The phases whose mean queues under ``schedule`` come closest to ``queues``."""
    # One phase stands first, as the least bursty choice.
    choices = [np.roll(counts.choices(), 1).tolist() for counts in classes]

    @cache
    def phases(j: int, place: int) -> Phases:
        return classes[j].phases(choices[j][place])

    def chosen(places: Sequence[int]) -> list[Phases]:
        return [phases(j, place) for j, place in enumerate(places)]

    def misses(trial: Sequence[Phases]) -> Array:
        """The logarithms of model over replay. What cannot be solved is infinitely far."""
        advance(1)
        with suppress(InputError), np.errstate(divide="ignore"):
            return np.asarray(np.log(_queues(traffic_of(trial, mu), schedule) / queues))
        return np.full(len(mu), np.inf)

    def excess_work(places: Sequence[int]) -> float:
        """The total work does not depend on the schedule, so a formula gives it for few phases."""
        traffic = traffic_of(chosen(places), mu)
        if PHASES ** len(mu) < WORK_PHASES:
            work = work_and_error(traffic)[0]
        else:
            work = (_queues(traffic, schedule) / mu).sum()
        return float(np.log(work / (queues / mu).sum()))

    if all(len(own) == 1 for own in choices):
        return chosen([0] * len(mu))
    with progress("gpsq: fitting", None) as advance:
        places, missed = _walk(_start(choices, excess_work), choices, lambda x: misses(chosen(x)))
        return _stretch(chosen(places), missed, misses)


def _queues(traffic: Traffic, schedule: Schedule) -> Array:
    if traffic.classes > 2:
        # A run that is too short only guides the search less well: the result is solved anew.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            simulator = TrafficSimulator(traffic, SEARCH_SLOTS, np.zeros(1, np.uint32))
        return np.asarray(simulator([schedule]).mean.value[:, 0])
    value, error = PhaseSolver(traffic).means(schedule.shares(np.ones(2, bool))[0], SEARCH_RTOL)
    return np.where(error < value / 2, value, np.inf)


def _start(choices: list[list[int]], excess: Callable[[Sequence[int]], float]) -> tuple[int, ...]:
    """The shortest block length, about the same for all classes, that gives the replay's work."""
    tried = {}
    for back in range(max(map(len, choices)), 0, -1):
        places = tuple(max(len(own) - back, 0) for own in choices)
        tried[places] = np.inf
        with suppress(InputError):
            tried[places] = excess(places)
        if tried[places] > 0:
            break
    return min(tried, key=lambda places: abs(tried[places]))


def _walk(
    best: tuple[int, ...], choices: list[list[int]], misses: Callable[[Sequence[int]], Array]
) -> tuple[tuple[int, ...], Array]:
    """Change one class's block length at a time, first that of the class that is furthest off."""
    seen = {best: misses(best)}
    while len(seen) < SOLVES_A_CLASS * len(best) and abs(seen[best]).max() > np.log(CLOSE):
        missed = seen[best]
        moves = [
            (*best[:j], place, *best[j + 1 :])
            for step in (1, -1, 2, -2)
            for j in np.argsort(-abs(missed)).tolist()
            if 0 <= (place := best[j] + (step if missed[j] < 0 else -step)) < len(choices[j])
        ]
        if (trial := next((x for x in moves if x not in seen), None)) is None:
            break
        seen[trial] = misses(trial)
        best = min(seen, key=lambda places: _distance(seen[places]))
    return best, seen[best]


def _stretch(phases: list[Phases], missed: Array, misses: Misses) -> list[Phases]:
    """Block lengths go in steps of two. Longer or shorter stays fill the gaps, by Broyden's method.

    Its first guess is that a class's queue grows in proportion to its stays.
    """
    best, logs, slopes = phases, np.zeros(len(phases)), np.eye(len(phases))
    bursty = np.array([len(own.batches) > 1 for own in phases])
    for _ in range(STRETCHES):
        if not np.log(CLOSE) < abs(missed).max() < np.inf:
            break
        wanted = logs - np.linalg.lstsq(slopes * bursty, missed, rcond=None)[0]
        step = wanted.clip(-np.log(MAX_STRETCH), np.log(MAX_STRETCH)) - logs
        if np.allclose(step, 0):
            break
        trial = [own.stretched(x) for own, x in zip(phases, np.exp(logs + step), strict=True)]
        if not np.isfinite(found := misses(trial)).all():
            break
        slopes += np.outer(found - missed - slopes @ step, step) / (step @ step)
        if _distance(found) < _distance(missed):
            best, logs, missed = trial, logs + step, found
    return best


def _distance(missed: Array) -> float:
    """Mostly the worst class, though progress in the others counts too."""
    return float((missed**4).sum())
