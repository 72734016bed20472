"""One parameter set, with the moments that every method starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..results import Array
from ..runtime.arrivals import Arrivals
from ..runtime.batch import Batch

_POWERS = tuple(
    zip(*((i, total - i) for total in (1, 2, 3) for i in range(total + 1)), strict=True)
)


@dataclass(frozen=True, eq=False)
class Case:
    arrivals: Arrivals
    mu: tuple[float, float]
    rho: tuple[float, float]
    # priority[end] holds the means, variances and covariance at beta = end.
    priority: tuple[list[float], list[float]]
    _taylor: list[float]

    @classmethod
    def of(cls, batch: Batch, index: int) -> "Case":
        arrivals = batch.arrivals(index)
        rows = np.empty((14, 1)), np.empty((5, 1))
        for end in (0, 1):
            batch.kernel.module.moments(arrivals.params[:, None], 0, 1, end, rows[end])
        first, last = rows[0].ravel().tolist(), rows[1].ravel().tolist()
        (mu1, mu2), (lam1, lam2) = batch.mu[:, index].tolist(), arrivals.rates.tolist()
        return cls(arrivals, (mu1, mu2), (lam1 / mu1, lam2 / mu2), (first[:5], last), first[5:])

    @property
    def discrete(self) -> bool:
        return self.arrivals.kernel.discrete

    @property
    def idle(self) -> float:
        return 1 - self.rho[0] - self.rho[1]

    @property
    def work(self) -> float:
        """The mean total work, which beta does not change."""
        return self.priority[0][0] / self.mu[0] + self.priority[0][1] / self.mu[1]

    @property
    def least_work(self) -> float:
        """The smaller of the two classes' work when each has priority."""
        return min(self.priority[1][0] / self.mu[0], self.priority[0][1] / self.mu[1])

    @property
    def rounding(self) -> float:
        """The relative error of the priority means, which divide by 1 - rho."""
        return 2.0**-49 / self.idle

    @property
    def width(self) -> float:
        """The work that moves to queue 2 as beta goes from 0 to 1."""
        (worst1, best2, *_), (best1, worst2, *_) = self.priority
        if worst1 / self.mu[0] < worst2 / self.mu[1]:
            return abs(worst1 - best1) / self.mu[0]
        return abs(worst2 - best2) / self.mu[1]

    @cached_property
    def taylor(self) -> Array:
        """Taylor coefficients of Λ at (1, 1), to total degree 3."""
        table = np.zeros((4, 4))
        table[_POWERS] = self._taylor
        return table

    def batch_excess(self, queue: int) -> float:
        """Half the mean number of its own class that arrive along with a packet."""
        mean, half = self._taylor[1 - queue], self._taylor[4 - 2 * queue]
        return half / mean if mean else 0.0

    def means(self, moved: float | Array) -> Array:
        """Both mean queue lengths, given the work that has moved since beta = 0."""
        first = self.priority[1][0] + (self.width - moved) * self.mu[0]
        return np.array([first, self.priority[0][1] + moved * self.mu[1]])
