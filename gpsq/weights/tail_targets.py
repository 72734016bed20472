"""Targets on a tail probability: a queue's overflow, or a percentile of its delay.

A class's tail falls as its share grows, so each target is met on one side of an edge in beta.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..runtime.batch import Batch
from ..runtime.errors import warn
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..solvers.choice import solver_for

# An edge is found to about the accuracy that the tails allow.
EDGE_TOLERANCE = 1e-8
EDGE_TOLERANCE_WITH_PHASES = 1e-6
PERCENTILE_EDGE_TOLERANCE = 1e-4
# Added to probability/target, so that its log stays finite where the tail is zero.
LOG_FLOOR = 1e-3
# A target must be this many times its tail's error to be known to 1%.
TRUSTED_TARGET = 100
# Far more than a search for a weight takes, unless the tails are noise.
MAX_STEPS = 60


@dataclass(frozen=True, eq=False)
class TailTarget:
    """``probability`` gives a tail and its error at a beta, and must not exceed ``target``."""

    name: str
    queue: int
    target: float
    probability: Callable[[float], tuple[float, float]]
    tolerance: float

    def excess(self, beta: float) -> float:
        """Positive where the target is missed, and nearly linear in beta."""
        return math.log((self.probability(beta)[0] / self.target + LOG_FLOOR) / (1 + LOG_FLOOR))

    def edge(self) -> float:
        """The beta at which the class just meets its target; infinite if there is none."""
        from scipy.optimize import brentq

        best, worst = 1.0 - self.queue, float(self.queue)
        least, error = self.probability(best)
        if least > self.target + error:
            return -np.inf if self.queue else np.inf
        edge = worst
        if least >= self.target:
            edge = best
        elif self.excess(worst) > 0:
            # For one root, find_root's array bookkeeping made admissible() 40% slower than brentq.
            edge = brentq(self.excess, 0, 1, xtol=self.tolerance)
        self.report(edge, "the interval")
        return edge

    def report(self, beta: float, answer: str) -> None:
        if self.target < TRUSTED_TARGET * (error := self.probability(beta)[1]):
            warn(
                f"class {self.queue + 1}'s target of {self.target:g} is near or below the error "
                f"of its {self.name}, {error:.0e}, so {answer} is unreliable"
            )


def overflow_targets(batch: Batch, index: int, buffer: Array, overflow: Array) -> list[TailTarget]:
    """One for each class, even if it is free."""
    solver = solver_for(batch, index)

    def above(queue: int, beta: float) -> tuple[float, float]:
        value, error = solver.tails(beta, (queue,))[0].above(np.array(buffer[queue]))
        return float(value), float(error)

    tolerance = EDGE_TOLERANCE if batch.kernel.has_series else EDGE_TOLERANCE_WITH_PHASES
    return [TailTarget("tail", j, overflow[j], cache(partial(above, j)), tolerance) for j in (0, 1)]


class Percentiles:
    """One set's targets on the delays of single customers."""

    def __init__(self, batch: Batch, index: int, percentile: Array, within: Array) -> None:
        from ..solvers.projection.delays import Delays

        traffic = batch.traffic(index)
        self._delays: Callable[[float], Delays] = lambda beta: Delays(
            traffic, Schedule.of_beta(beta)
        )
        self._percentile, self._within = percentile, within
        self._bound = np.flatnonzero(np.isfinite(within) & (traffic.rho > 0)).tolist()

    def targets(self) -> Iterator[TailTarget]:
        for j in self._bound:
            late = cache(partial(self._late, j))
            yield TailTarget(
                "delay's tail", j, 1 - self._percentile[j], late, PERCENTILE_EDGE_TOLERANCE
            )

    def best(self) -> Array:
        """Each class's percentile with strict priority; NaN if it has no target."""
        found = np.full(2, np.nan)
        for j in self._bound:
            found[j] = self._delays(1.0 - j).quantile(j, self._percentile[j : j + 1])[0][0]
        return found

    def _late(self, queue: int, beta: float) -> tuple[float, float]:
        value, error = self._delays(beta).tail(queue, self._within[queue : queue + 1])
        return (float(value[0]), float(error[0])) if np.isfinite(value[0]) else (1.0, 1.0)


def some_weight(
    targets: Sequence[TailTarget], low: float, high: float, guess: float
) -> tuple[bool, float]:
    """Whether a beta from ``low`` to ``high`` meets all targets, and the last beta that was tried.

    It stops where both classes meet theirs or both miss, which takes far fewer solves than edges.
    """
    first, second = ([x for x in targets if x.queue == j and x.target < 1] for j in (0, 1))
    beta = min(max(guess, low), high) if first and second else high if first else low
    tolerance = min((x.tolerance for x in targets), default=EDGE_TOLERANCE)
    untried, before = {low, high}, None
    for _ in range(MAX_STEPS):
        one, two = (max((x.excess(beta) for x in xs), default=-1) for xs in (first, second))
        if (one > 0) == (two > 0):
            return one <= 0, beta
        untried.discard(beta)
        low, high = (beta, high) if one > 0 else (low, beta)
        if high - low <= tolerance:
            break
        # A secant step towards equal excesses, if it stays inside.
        gap, step = one - two, (low + high) / 2
        if before and gap != before[1]:
            step = beta - gap * (beta - before[0]) / (gap - before[1])
        if not low < step < high:
            step = end if (end := high if one > 0 else low) in untried else (low + high) / 2
        before, beta = (beta, gap), step
    return False, beta
