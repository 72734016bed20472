"""A setting of weights and tiers, as a beta and as whole numbers."""

from typing import NamedTuple

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.weights import schedule_of
from ..whole import nearest_ratios, nearest_share, whole_weights


class Candidate(NamedTuple):
    weights: Array
    tiers: Array

    @classmethod
    def of_beta(cls, beta: float) -> "Candidate":
        values = np.array([beta, 1 - beta])
        return cls(values if values.all() else np.ones(2), 1 + (values == 0))

    @property
    def schedule(self) -> Schedule:
        if len(self.tiers) == 2:
            return Schedule.of_beta(self.beta)
        # The same setting, scaled in another way, must not be solved again.
        return schedule_of(self.tidied().weights.astype(np.float32).astype(float), self.tiers)

    @property
    def beta(self) -> float:
        """Of two classes."""
        first, second = self.tiers
        return float(self.weights[0] / self.weights.sum() if first == second else first < second)

    def tidied(self) -> "Candidate":
        """Tiers count from 1 without gaps, and the weights of each add up to 1."""
        tiers = np.unique(self.tiers, return_inverse=True)[1] + 1
        return Candidate(self.weights / np.bincount(tiers, self.weights)[tiers], tiers)

    def rounded(self, largest: int) -> tuple[Array, "Candidate"]:
        """Whole numbers for a scheduler, and what they set. Of two classes, one may get 0."""
        if len(self.tiers) == 2:
            whole = whole_weights(np.array([self.beta, 1 - self.beta]), largest, nearest_share)
            return whole, self.of_beta(whole[0] / whole.sum())
        whole = whole_weights(self.weights, largest, nearest_ratios, self.tiers)
        return whole, Candidate(whole.astype(float), self.tiers)
