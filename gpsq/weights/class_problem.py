"""One parameter set of three or more classes, without those that have no arrivals."""

import numpy as np

from ..runtime.batch import Batch
from ..runtime.results import Array
from ..solvers.budget import Budget
from ..solvers.tolerances import default_rtol
from .conservation import Conservation
from .inversion import Inversion

# Weights that give the means more closely than this gain nothing, and cost many solves.
FINEST_DEFAULT = 1e-4


def tolerance(classes: int, rtol: float | None) -> float:
    return rtol or max(default_rtol(classes), FINEST_DEFAULT)


class ClassProblem:
    """``laws`` and ``inversion`` number the classes by their place in ``present``."""

    def __init__(self, batch: Batch, index: int, rtol: float) -> None:
        traffic = batch.traffic(index)
        self.classes, self.present = traffic.classes, np.flatnonzero(traffic.rho > 0)
        self.laws = Conservation(traffic.of_classes(self.present.tolist()))
        self.budget = Budget()
        self.budget.left -= self.laws.spent
        self.inversion = Inversion(self.laws, rtol, self.budget)

    def for_all(self, weights: Array, tiers: Array, whole: Array) -> Array:
        """The three as [3, class]. The classes without arrivals get a last tier."""
        found = np.ones((3, self.classes))
        found[0] /= max(self.classes - self.present.size, 1)
        found[1] += tiers.max(initial=0)
        found[:, self.present] = weights, tiers, whole
        return found

    def equal(self) -> Array:
        """The same for equal weights."""
        return np.ones((3, self.classes)) / [[self.classes], [1], [1]]
