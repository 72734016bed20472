"""Choose each class's phases so that the model's mean queues match those of a replay."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from ...runtime._projection import Packed
from ...runtime.errors import InputError
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ...solvers.budget import Budget
from ...solvers.door import solver_for
from ...solvers.work import MOST_WORK_PHASES, work_on_top
from .bursts import PHASES, SHORTEST_BLOCK, Counts, Phases

# The search stops within this factor of the replay: two halves of a trace differ by more.
CLOSE_FACTOR = 1.15
# These bound the time: the solves for each class's block length, and the rounds of stretching.
SOLVES_A_CLASS, STRETCHES = 6, 4
# A rough solve may take what is left of the budget, divided by this.
QUESTIONS = 20
# Stays remain a slot or longer, and near those that the trace shows.
MAX_STRETCH = SHORTEST_BLOCK

Misses = Callable[[Sequence[Phases]], Array]


def traffic_of(phases: Sequence[Phases], mu: Array) -> Traffic:
    return Traffic(tuple(own.source(j) for j, own in enumerate(phases)), mu, True)


def match(
    classes: Sequence[Counts], mu: Array, schedule: Schedule, queues: Array, budget: Budget
) -> list[Phases]:
    """The phases whose mean queues under ``schedule`` come closest to ``queues``."""
    # One phase stands first, as the least bursty choice.
    choices = [np.roll(counts.choices(), 1).tolist() for counts in classes]

    @cache
    def phases(j: int, place: int) -> Phases:
        return classes[j].phases(choices[j][place])

    def chosen(places: Sequence[int]) -> list[Phases]:
        return [phases(j, place) for j, place in enumerate(places)]

    def rough_means(traffic: Traffic) -> Array:
        if budget.has_ended:
            return np.full(len(mu), np.inf)
        return budget.of(solver_for(traffic), QUESTIONS).rough_means(schedule)

    def misses(trial: Sequence[Phases]) -> Array:
        """The logarithms of model over replay. What cannot be solved is infinitely far."""
        advance(1)
        with suppress(InputError), np.errstate(divide="ignore"):
            return np.asarray(np.log(rough_means(traffic_of(trial, mu)) / queues))
        return np.full(len(mu), np.inf)

    def excess_work(places: Sequence[int]) -> float:
        """The total work does not depend on the schedule, so a formula gives it for few phases."""
        traffic = traffic_of(chosen(places), mu)
        if PHASES ** len(mu) < MOST_WORK_PHASES and not budget.has_ended:
            found = work_on_top(Packed(traffic))
            work, budget.left = found.value, budget.left - found.spent
        else:
            work = (rough_means(traffic) / mu).sum()
        return float(np.log(work / (queues / mu).sum()))

    if all(len(own) == 1 for own in choices):
        return chosen([0] * len(mu))
    with progress("gpsq: fitting", None) as advance:
        places, missed = _walk(_start(choices, excess_work), choices, lambda x: misses(chosen(x)))
        return _stretch(chosen(places), missed, misses)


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
    while len(seen) < SOLVES_A_CLASS * len(best) and abs(seen[best]).max() > np.log(CLOSE_FACTOR):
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
        if not np.log(CLOSE_FACTOR) < abs(missed).max() < np.inf:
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
