"""One parameter set, with the moments that every method starts from."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrivals import Arrivals
from .batch import Batch
from .refined import doubt_of_means
from .results import Array

Pair = tuple[float, float]
_POWERS = tuple(
    zip(*((i, total - i) for total in (1, 2, 3) for i in range(total + 1)), strict=True)
)
_PAST_ONE = tuple(2.0**-30 * np.eye(2, dtype=complex))
# Eight roundings: what the closed forms lose before their division by 1 - rho.
PRIORITY_ROUNDING = 2.0**-49
# A second factorial moment below this share of the mean is rounding: there are no batches.
SINGLE_ARRIVALS = 1e-14


@dataclass(frozen=True, eq=False)
class Case:
    arrivals: Arrivals
    mu: Pair
    rho: Pair
    # priority[end] holds the means, variances and covariance at beta = end.
    priority: tuple[list[float], list[float]]
    _taylor: list[float]
    # The relative error that rounding in the formula gives a mean.
    doubt: float = 0.0

    @classmethod
    def of(cls, batch: Batch, index: int) -> "Case":
        arrivals = batch.arrivals(index)
        if refined := batch.refined.get(index):
            first, last = refined.moments(0), refined.moments(1)[:5]
        else:
            rows = np.empty((14, 1)), np.empty((5, 1))
            for end in (0, 1):
                batch.kernel.module.moments(arrivals.params[:, None], 0, 1, end, rows[end])
            first, last = rows[0].ravel().tolist(), rows[1].ravel().tolist()
        (mu1, mu2), (lam1, lam2) = batch.mu[:, index].tolist(), arrivals.rates.tolist()
        rho, doubt = (lam1 / mu1, lam2 / mu2), 0.0
        if batch.doubt is not None:
            doubt = float(doubt_of_means(batch.doubt[index], np.array(sum(rho))))
        return cls(arrivals, (mu1, mu2), rho, (first[:5], last), first[5:], doubt)

    @property
    def discrete(self) -> bool:
        return self.arrivals.discrete

    @property
    def idle(self) -> float:
        return 1 - self.rho[0] - self.rho[1]

    @property
    def work(self) -> float:
        """The mean total work, which beta does not change."""
        return self.priority[0][0] / self.mu[0] + self.priority[0][1] / self.mu[1]

    @property
    def least(self) -> Pair:
        """Each class's mean work when it has priority."""
        return self.priority[1][0] / self.mu[0], self.priority[0][1] / self.mu[1]

    @property
    def rounding(self) -> float:
        """The relative error of the priority means, which divide by 1 - rho."""
        return PRIORITY_ROUNDING / self.idle + self.doubt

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

    @cached_property
    def power_law(self) -> tuple[bool, bool]:
        """Whether a class's pgf has a branch point at 1, which makes it complex just past 1."""
        values = np.empty(2, complex)
        self.arrivals.source.evaluate(self.arrivals.params, _PAST_ONE[0], _PAST_ONE[1], values)
        first, second = values.imag.tolist()
        return first != 0, second != 0

    def spare(self, beta: float) -> Pair:
        """Each class's share of the server, less its load."""
        return beta - self.rho[0], 1 - beta - self.rho[1]

    def sheltered(self, beta: float) -> int | None:
        """The class, if any, whose share keeps the other's power-law tail away from it."""
        for queue, spare in enumerate(self.spare(beta)):
            if self.power_law[1 - queue] > self.power_law[queue] and spare > 0:
                return queue
        return None

    def batch_scale(self, queue: int) -> float:
        """About the size of a class's batches. The third moment shows rare large ones."""
        taylor = self._taylor
        first, second, third = taylor[1 - queue], taylor[4 - 2 * queue], taylor[8 - 3 * queue]
        if not (first > 0 and second > SINGLE_ARRIVALS * first):
            return 0.0
        return max(second / first, third / second if third < math.inf else 0.0)
