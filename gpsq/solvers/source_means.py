"""The means of a model with sources at many weights, from as few solves as will do."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np

from ..runtime.batch import Batch
from ..runtime.curve import Curve
from ..runtime.means import CURVE_FROM
from ..runtime.progress import progress
from ..runtime.results import Array
from .phases.solver import PhaseSolver

# A solver holds its fits, which may take many megabytes.
KEPT_SOLVERS = 4


class _Ends:
    """One set, as a Curve wants it."""

    advance: Callable[[int], None]

    def __init__(self, means: "SourceMeans", index: int) -> None:
        self._at = partial(means.at, index)
        mu = means.batch.mu[:, index]
        self.mu, self.rho = tuple(mu), tuple(means.batch.rates[:, index] / mu)
        self.idle = 1 - sum(self.rho)
        (first, error), (last, _) = (self._at(end, means.rtol) / mu for end in (0.0, 1.0))
        self.work = first.sum()
        self.rounding = error.sum() / self.work if self.work else 0.0
        self.varies = first[0] - last[0] > means.rtol * min(last[0], first[1]) > 0

    def solve(self, beta: float, rtol: float) -> tuple[tuple[float, ...]]:
        self.advance(1)
        return (tuple(self._at(beta, rtol).ravel()),)


class SourceMeans:
    """Mean queue lengths as [queue, point], for points given as a set index and a beta each."""

    def __init__(self, batch: Batch, rtol: float) -> None:
        self.batch, self.rtol = batch, rtol
        self._curves: dict[int, Curve] = {}
        solver = lru_cache(KEPT_SOLVERS)(lambda index: PhaseSolver(batch.traffic(index)))
        # One solve, as [value or error, queue].
        self.at = cache(lambda index, beta, rtol: np.array(solver(index).means(beta, rtol)))

    def prepare(self, sets: Array) -> None:
        """Interpolate the curves of sets that will be asked about many times."""
        for index in sets.tolist():
            if index not in self._curves and (ends := _Ends(self, index)).varies:
                with progress("gpsq: the curve of the means", None) as ends.advance:
                    self._curves[index] = Curve(ends, self.rtol)

    def auto(self, sets: Array, beta: Array, mend: bool = False) -> tuple[Array, Array]:
        """With ``mend``, a point is solved where its curve misses the tolerance."""
        found = np.full((2, 2, sets.size), np.nan)
        left = np.ones(sets.size, bool)
        distinct = np.unique([sets, beta], axis=1)[0].astype(int)
        self.prepare(np.flatnonzero(np.bincount(distinct) >= CURVE_FROM))
        for index, curve in self._curves.items():
            where = np.flatnonzero((sets == index) & (beta > 0) & (beta < 1))
            found[..., where] = value, error = curve(beta[where])
            left[where] = mend & ~(error <= self.rtol * value).all(axis=0)
        with progress("gpsq: exact solves", int(left.sum()), "points") as advance:
            for i in np.flatnonzero(left):
                found[..., i] = self.at(int(sets[i]), float(beta[i]), self.rtol)
                advance(1)
        return found[0], found[1]
