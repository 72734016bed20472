"""Which solver serves one parameter set of two classes."""

from typing import Protocol

from ..runtime.batch import Batch
from ..runtime.case import Case
from ..runtime.results import Array
from .pair import distribution, variances
from .tails import Tail


class Solver(Protocol):
    """Methods return values and their absolute errors, and leave warnings to the caller."""

    def second_moments(self, beta: float, rtol: float) -> tuple[Array, Array]:
        """Both variances and the covariance."""

    def tails(self, beta: float, queues: tuple[int, ...] = (0, 1)) -> list[Tail]: ...


class _IndependentSlots:
    def __init__(self, case: Case) -> None:
        self._case = case

    def second_moments(self, beta: float, rtol: float) -> tuple[Array, Array]:
        return variances.second_moments(self._case, beta, rtol)

    def tails(self, beta: float, queues: tuple[int, ...] = (0, 1)) -> list[Tail]:
        return distribution.tails(self._case, beta, queues)


def solver_for(batch: Batch, index: int) -> Solver:
    if batch.kernel.has_series:
        return _IndependentSlots(Case(batch, index))
    from .phases.solver import PhaseSolver

    return PhaseSolver(batch.traffic(index))
