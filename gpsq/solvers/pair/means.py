"""The means of two classes without a series: no approximant, and a Solver for each point."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from ...runtime.batch import Batch
from ...runtime.curve import Curve
from ...runtime.means import MeanSolver, unknown_means
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.solves import Points
from ..interface import Solver

# A solver holds its fits, which may take many megabytes.
KEPT_SOLVERS = 4


class _Ends:
    """One set, as a Curve wants it."""

    def __init__(
        self, at: Callable[[float, float], Array], mu: Array, rates: Array, rtol: float
    ) -> None:
        self._at, self.mu, self.rho = at, tuple(mu), tuple(rates / mu)
        self.idle = 1 - sum(self.rho)
        (first, error), (last, _) = (at(end, rtol) / mu for end in (0.0, 1.0))
        self.work = first.sum()
        self.rounding = error.sum() / self.work if self.work else 0.0
        self.varies = first[0] - last[0] > rtol * min(last[0], first[1]) > 0

    def solve(self, beta: float, rtol: float) -> tuple[tuple[float, ...]]:
        return (tuple(self._at(beta, rtol).ravel()),)


class SolvedMeans(MeanSolver):
    # With phases each further digit is dear, and long bursts may not allow it.
    SEARCH_RTOL = 1e-6

    def __init__(
        self, batch: Batch, rtol: float | None, solver_of: Callable[[int], Solver]
    ) -> None:
        super().__init__(batch, rtol)
        solver = lru_cache(KEPT_SOLVERS)(solver_of)
        # One solve, as [value or error, queue].
        self._at = cache(
            lambda index, beta, rtol: np.array(
                solver(index).means(Schedule.of_beta(beta), rtol)[:2]
            )
        )

    def at_priority(self, end: int) -> tuple[Array, Array]:
        found = np.full((2, 2, self.batch.size), np.nan)
        valid = np.flatnonzero(self.batch.status == 0)
        found[..., valid] = self.auto(valid, np.full(valid.size, float(end)))
        return found[0], found[1]

    def _one_point(self, beta: float, approximate: bool) -> None:
        return None

    def _approximate(self, beta: Array, sets: Array | None = None) -> tuple[Array, Array]:
        return unknown_means(beta.shape)

    def _curve(self, index: int) -> Curve | None:
        def at(beta: float, rtol: float) -> Array:
            advance(1)
            return self._at(index, beta, rtol)

        with progress("gpsq: the curve of the means", None) as advance:
            ends = _Ends(at, self.batch.mu[:, index], self.batch.rates[:, index], self.rtol)
            return Curve(ends, self.rtol) if ends.varies else None

    def _solve(self, points: Points, where: Array) -> None:
        with progress("gpsq: exact solves", where.size, "points") as advance:
            for i in where[:, None]:
                found = self._at(points.sets[i].item(), points.beta[i].item(), self.rtol)
                points.store(i, found.reshape(1, 4), np.array(True))
                advance(1)
