"""The methods that stand in for the projection: simulation, and the solver of a pair with phases.

They need the traffic as tables, which takes longer than most projections.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...runtime.errors import InputError
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ..phases.solver import PhaseSolver
from ..sampled.queues import Control, Sampled
from ..tolerances import MOST_PAIR_PHASES
from ..work import MOST_WORK_PHASES, work_and_error

# The solver of a pair takes no larger table of batches.
MOST_PAIR_CELLS = 2e6


class Pair(NamedTuple):
    """A tier that feels at most two classes. ``places`` has the solver's queue for its own."""

    solver: PhaseSolver
    beta: float
    places: dict[int, int]


class Rivals:
    """The simulation is of the ``present`` classes alone, numbered by their place there."""

    def __init__(self, traffic: Traffic, present: list[int]) -> None:
        self._traffic, self._present = traffic, present
        self.sampled = Sampled(traffic.of_classes(present))
        self._pairs: dict[tuple[int, ...], PhaseSolver | None] = {}
        self._works: dict[tuple[int, ...], Array] = {}

    def of_present(self, schedule: Schedule) -> Schedule:
        weights, tiers = schedule
        return Schedule(
            tuple(weights[j] for j in self._present), tuple(tiers[j] for j in self._present)
        )

    def tiers(self, schedule: Schedule) -> Iterator[tuple[list[int], list[int]]]:
        """The classes above each tier and those in it, from the top."""
        present, tiers = self._present, schedule.tiers
        for k in sorted({tiers[j] for j in present}):
            yield [j for j in present if tiers[j] < k], [j for j in present if tiers[j] == k]

    def pairs(self, schedule: Schedule, classes: list[int]) -> list[Pair]:
        """Of the tiers of these classes."""
        found: list[Pair] = []
        if self._traffic.service or not self._traffic.conserves_work:
            return found
        for above, own in self.tiers(schedule):
            places = {j: len(above) + i for i, j in enumerate(own) if j in classes}
            if places and (solver := self._pair(tuple(above + own))):
                weights = [schedule.weights[j] for j in own]
                found.append(Pair(solver, weights[0] / sum(weights), places))
        return found

    def controls(self, schedule: Schedule) -> list[Control]:
        """Each tier's mean work, which its weights cannot change."""
        if self._traffic.service or not self._traffic.conserves_work:
            return []
        return [
            Control([self._present.index(j) for j in own], *work)
            for above, own in self.tiers(schedule)
            if np.isfinite(work := self._work(above + own) + self._work(above) * [-1, 1]).all()
        ]

    def _pair(self, classes: tuple[int, ...]) -> PhaseSolver | None:
        if len(classes) <= 2 and classes not in self._pairs:
            felt = self._traffic.of_classes(classes)
            # A class that is alone gets an idle partner.
            padded = Traffic(felt.sources, np.resize(felt.mu, 2), felt.discrete, felt.doubt)
            self._pairs[classes] = PhaseSolver(padded) if _suits_a_pair(felt) else None
        return self._pairs.get(classes)

    def _work(self, classes: list[int]) -> Array:
        """The mean work of these classes when they are on top, and its error."""
        key = tuple(sorted(classes))
        if key not in self._works:
            traffic = self._traffic.of_classes(key)
            self._works[key] = np.array([np.nan, np.inf])
            if traffic.phases <= MOST_WORK_PHASES:
                with suppress(InputError):
                    self._works[key] = np.array(work_and_error(traffic))
        return self._works[key]


def _suits_a_pair(traffic: Traffic) -> bool:
    if traffic.is_marked:
        return False
    laws = (law for source in traffic.sources for laws in source.phases for law in laws)
    return traffic.phases <= MOST_PAIR_PHASES and all(x.cells <= MOST_PAIR_CELLS for x in laws)
