"""A Solver for two classes, whose one weight is beta."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Protocol

import numpy as np

from ...runtime._projection import Packed
from ...runtime.case import Case
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ..aims import Aim
from ..interface import Answer, Queues, Solver
from ..tails import Tail
from . import distribution, variances

# A fit comes no closer to its trace than about three times this.
ROUGH_RTOL = 0.05


class BoundaryProblem(Protocol):
    """A solution of the boundary value problem. Its methods give values and absolute errors."""

    spent: float
    budget: float

    def means(self, beta: float, rtol: float) -> tuple[Array, Array]: ...

    def second_moments(self, beta: float, rtol: float) -> tuple[Array, Array]:
        """Both variances and the covariance."""

    def tails(self, beta: float, queues: tuple[int, ...]) -> list[Tail]: ...


class IndependentSlots:
    """It works on the pgf itself, and so needs no table of the batches.

    Its sizes are bounded well within any budget, so it counts no work.
    """

    spent = budget = 0.0

    def __init__(self, case: Case) -> None:
        self._case = case

    def means(self, beta: float, rtol: float) -> tuple[Array, Array]:
        found = np.array(self._case.solve(beta, rtol)[0])
        return found[:2], found[2:]

    def second_moments(self, beta: float, rtol: float) -> tuple[Array, Array]:
        return variances.second_moments(self._case, beta, rtol)

    def tails(self, beta: float, queues: tuple[int, ...]) -> list[Tail]:
        return distribution.tails(self._case, beta, queues)


class PairSolver(Solver):
    """Its ``problem`` is made on first use, as the delays do not need it."""

    def __init__(
        self,
        problem: Callable[[], BoundaryProblem],
        traffic: Traffic | Callable[[], Traffic],
        read: Callable[[], Packed | None] = lambda: None,
    ) -> None:
        super().__init__(traffic, read)
        self._problem = cache(problem)

    def means(self, schedule: Schedule, rtol: float) -> Answer:
        with self._solving(Aim("mean", rtol, 2)) as problem:
            return Answer(*problem.means(schedule.beta, rtol), "exact")

    def rough_means(self, schedule: Schedule) -> Array:
        value, error, _ = self.means(schedule, ROUGH_RTOL)
        return np.where(error < value / 2, value, np.inf)

    def variances(self, schedule: Schedule, rtol: float) -> Answer:
        with self._solving(Aim("variance", rtol, 2)) as problem:
            return Answer(*problem.second_moments(schedule.beta, rtol), "exact")

    def tails(
        self, schedule: Schedule, error: float, chances: Sequence[Array] = (), queues: Queues = None
    ) -> tuple[list[Tail], str]:
        with self._solving(Aim("length", error, 2)) as problem:
            return problem.tails(schedule.beta, tuple(queues or (0, 1))), "exact"

    @contextmanager
    def _solving(self, aim: Aim) -> Iterator[BoundaryProblem]:
        problem = self._problem()
        problem.budget = aim.seconds(self.budget)
        with self._counting(problem):
            yield problem
