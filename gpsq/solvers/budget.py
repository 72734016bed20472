"""One budget of counted work for all the questions of a search, so that every search ends."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..runtime.results import Array
from ..runtime.schedule import Schedule
from .aims import Aim
from .interface import Answer, Queues, Solver
from .tails import Tail

SEARCH_SECONDS = 45.0
# A question may take what is left, divided by this: a search asks many, and most are quick.
QUESTIONS = 6
# The few questions that follow the end of a search, such as those about its result, get this share.
LEAST_SHARE = 0.025
OUT_OF_BUDGET = "the search used up its budget of work"


class Budget:
    """A search asks ``has_ended`` before each step that it could do without."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self.left, self._kept = SEARCH_SECONDS, 0.0

    @property
    def has_ended(self) -> bool:
        return self.left <= self._kept

    @contextmanager
    def part(self, share: float) -> Iterator[None]:
        """Inside, it ends once this share of the rest is spent."""
        before = self._kept
        self._kept += (1 - share) * max(self.left - before, 0)
        try:
            yield
        finally:
            self._kept = before

    def of(self, solver: Solver, questions: float = QUESTIONS) -> Solver:
        """The solver, at the expense of this budget."""
        return _Charged(solver, self, questions)


class Budgets(dict[int, Budget]):
    """Each parameter set of a batch has its own."""

    def __missing__(self, index: int) -> Budget:
        return self.setdefault(index, Budget())

    def ended(self, sets: Array) -> Array:
        return np.isin(sets, [index for index, budget in self.items() if budget.has_ended])


class _Charged(Solver):
    def __init__(self, solver: Solver, budget: Budget, questions: float) -> None:
        super().__init__(lambda: solver.traffic)
        self._solver, self._payer, self._questions = solver, budget, questions

    def means(self, schedule: Schedule, rtol: float) -> Answer:
        with self._asking(schedule, "mean", rtol):
            return self._solver.means(schedule, rtol)

    def mean_delays(self, schedule: Schedule, rtol: float) -> Answer:
        with self._asking(schedule, "delay", rtol):
            return self._solver.mean_delays(schedule, rtol)

    def losses(self, schedule: Schedule, rtol: float) -> Answer:
        with self._asking(schedule, "loss", rtol):
            return self._solver.losses(schedule, rtol)

    def rough_means(self, schedule: Schedule) -> Array:
        with self._asking(schedule, "mean", 1):
            return self._solver.rough_means(schedule)

    def variances(self, schedule: Schedule, rtol: float) -> Answer:
        with self._asking(schedule, "variance", rtol):
            return self._solver.variances(schedule, rtol)

    def tails(
        self, schedule: Schedule, error: float, chances: Sequence[Array] = (), queues: Queues = None
    ) -> tuple[list[Tail], str]:
        with self._asking(schedule, "length", error):
            return self._solver.tails(schedule, error, chances, queues)

    def gradient(self, schedule: Schedule, rtol: float, of: str = "queue") -> Answer | None:
        with self._asking(schedule, "queue gradient", rtol):
            return self._solver.gradient(schedule, rtol, of)

    def _delays(
        self, measure: str, schedule: Schedule, levels: Array, rtol: float | None, queues: Queues
    ) -> Answer:
        with self._asking(schedule, measure, rtol or 0.0):
            return self._solver._delays(measure, schedule, levels, rtol, queues)

    @contextmanager
    def _asking(self, schedule: Schedule, measure: str, rtol: float) -> Iterator[None]:
        seconds = max(self._payer.left / self._questions, LEAST_SHARE * SEARCH_SECONDS)
        # A tight tolerance would multiply the solver's budget.
        self._solver.budget = seconds / Aim(measure, rtol, len(schedule.weights)).seconds(1)
        before = self.spent
        with self._counting(self._solver):
            yield
        self._payer.left -= self.spent - before
