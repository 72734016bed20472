"""Who gets what share of the server, in the plain form that solvers and simulators take."""

from typing import NamedTuple

import numpy as np

from .results import Array

# The simulator keeps who is busy in a mask of this many bits.
MAX_CLASSES = 16


class Schedule(NamedTuple):
    """Each class's weight, which is positive, and its tier. A lower tier has strict priority."""

    weights: tuple[float, ...]
    tiers: tuple[int, ...]

    @classmethod
    def of_beta(cls, beta: float) -> "Schedule":
        if beta in (0, 1):
            return cls((1.0, 1.0), (int(1 - beta), int(beta)))
        return cls((beta, 1 - beta), (0, 0))

    @property
    def beta(self) -> float:
        """Of two classes."""
        first, second = self.tiers
        return self.weights[0] / sum(self.weights) if first == second else float(first < second)

    def shares(self, busy: Array) -> Array:
        """Each class's share of the server as [..., class], given who is ``busy`` there."""
        tiers = np.where(busy, self.tiers, max(self.tiers) + 1)
        served = (busy & (tiers == tiers.min(axis=-1, keepdims=True))) * np.array(self.weights)
        total = served.sum(axis=-1, keepdims=True)
        return np.asarray(served / np.where(total > 0, total, 1))
