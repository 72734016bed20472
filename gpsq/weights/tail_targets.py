"""Targets on a tail probability: a queue's overflow, or a percentile of its delay.

A class's tail falls as its share grows, so each target is met on one side of an edge in beta.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..runtime.batch import Batch
from ..runtime.errors import warn
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..solvers.budget import OUT_OF_BUDGET, Budget
from ..solvers.door import pair_means, solver_of_set
from ..solvers.tolerances import tail_error

# An edge is found at least this closely in beta, however loose rtol is: a tail can change tenfold
# within 0.1 of beta. It is also about the accuracy that the tails of delays allow.
COARSEST_EDGE = 1e-4
# Added to probability/target, so that its log stays finite where the tail is zero.
LOG_FLOOR = 1e-3
# The same for an infinite mean.
MOST_USED = 1e30
# An edge is reliable while a tail's error is within this share of its target, or the user's rtol.
TRUSTED_SHARE = 0.01
# Far more than a search for a weight takes, unless the tails are noise.
MAX_STEPS = 60
# A tail may take what is left of the budget, divided by this. One edge takes about ten.
QUESTIONS = 15
UNKNOWN = "it is not known whether any weights meet the targets"


class TailTarget:
    """``probability`` gives a tail and its error at a beta, and must not exceed ``target``.

    A search puts a mean or a loss in its place. ``largest`` is the most that it can be.
    A loose ``rtol`` ends the search for an edge where a solve cannot tell it from the target.
    """

    def __init__(
        self,
        name: str,
        queue: int,
        target: float,
        solve: Callable[[float], tuple[float, float]],
        rtol: float,
        budget: Budget,
        largest: float = 1.0,
    ) -> None:
        self.can_miss = target < largest
        self.budget, self.is_cut_short = budget, False
        self.name, self.queue, self.target, self._rtol = name, queue, target, rtol
        self.tolerance = min(rtol, COARSEST_EDGE)
        self._solve, self._known = solve, dict[float, tuple[float, float]]()

    def probability(self, beta: float) -> tuple[float, float]:
        if beta not in self._known:
            self._known[beta] = self._solve(beta)
        return self._known[beta]

    def surely_misses(self, beta: float) -> bool:
        value, error = self.probability(beta)
        return value - error > self.target

    def _doubt(self) -> float:
        """The largest error of a tail that counted as a miss, but may not be one."""
        missed = (e for p, e in self._known.values() if p - e <= self.target <= p)
        return max(missed, default=0.0)

    def excess(self, beta: float) -> float:
        """Positive where the target is missed, and nearly linear in beta."""
        used = min(self.probability(beta)[0] / self.target, MOST_USED)
        return math.log((used + LOG_FLOOR) / (1 + LOG_FLOOR))

    def edge(self) -> float:
        """The beta at which the class just meets its target; infinite if there is none."""
        from scipy.optimize import brentq

        best, worst = 1.0 - self.queue, float(self.queue)
        if self.surely_misses(best):
            return -np.inf if self.queue else np.inf
        edge = worst
        if self.probability(best)[0] >= self.target:
            edge = best
        elif self.excess(worst) > 0:
            # For one root, find_root's array bookkeeping made admissible() 40% slower than brentq.
            edge = brentq(self._excess_while_affordable, 0, 1, xtol=self.tolerance)
        if self.is_cut_short:
            met = (beta for beta in self._known if self.excess(beta) <= 0)
            edge = min(met, key=lambda beta: abs(beta - worst))
            warn(f"{OUT_OF_BUDGET}, so the interval may be wider on class {self.queue + 1}'s side")
        self.report(edge, "the interval")
        return edge

    def _excess_while_affordable(self, beta: float) -> float:
        """A zero ends the search."""
        self.is_cut_short = self.budget.has_ended and beta not in self._known
        return 0.0 if self.is_cut_short or self._is_on_target(beta) else self.excess(beta)

    def _is_on_target(self, beta: float) -> bool:
        value, error = self.probability(beta)
        is_close = abs(value - self.target) <= min(error, self._rtol * self.target)
        return is_close and self._rtol > COARSEST_EDGE and 0 < beta < 1

    def report(self, beta: float, answer: str) -> None:
        error = max(self.probability(beta)[1], self._doubt())
        if error > max(TRUSTED_SHARE, 2 * self._rtol) * self.target:
            warn(
                f"class {self.queue + 1}'s target of {self.target:g} is near or below the error "
                f"of its {self.name}, {error:.0e}, so {answer} is unreliable"
            )


class PairTails:
    """One set's targets. By default an edge is found to about the accuracy of the tails."""

    def __init__(self, batch: Batch, index: int, rtol: float | None, budget: Budget) -> None:
        self._solver = budget.of(solver_of_set(batch, index), QUESTIONS)
        self._budget, self._present = budget, batch.rates[:, index] > 0
        self._rtol, self._tolerance = rtol, pair_means(batch, rtol).rtol

    def overflows(self, buffer: Array, overflow: Array) -> list[TailTarget]:
        """One for each class, even if it is free."""

        def above(queue: int, beta: float) -> tuple[float, float]:
            (tail,), _ = self._solver.tails(Schedule.of_beta(beta), tail_error(2), queues=[queue])
            return known_chance(*tail.above(np.array(buffer[queue])))

        return [
            TailTarget("tail", j, overflow[j], partial(above, j), self._tolerance, self._budget)
            for j in (0, 1)
        ]

    def percentiles(self, share: Array, within: Array) -> list[TailTarget]:
        def late(queue: int, beta: float) -> tuple[float, float]:
            asked = Schedule.of_beta(beta), within[queue, None], self._rtol, [queue]
            return known_chance(*self._solver.delay_tails(*asked)[:2])

        tolerance = self._rtol or COARSEST_EDGE
        return [
            TailTarget("delay's tail", j, 1 - share[j], partial(late, j), tolerance, self._budget)
            for j in np.flatnonzero(np.isfinite(within) & self._present).tolist()
        ]

    def on_top(self, queue: int, share: Array) -> float:
        """The class's percentile with strict priority."""
        asked = Schedule.of_beta(1.0 - queue), share[queue, None], self._rtol, [queue]
        return float(self._solver.delay_quantiles(*asked).value.item())


def known_chance(value: Array, error: Array) -> tuple[float, float]:
    """A probability that was not found may be anything. It counts as a miss, but no sure one."""
    return (value.item(), error.item()) if error.item() < 1 else (1.0, 1.0)


def is_ruled_out(
    targets: Sequence[TailTarget], low: float, high: float, sure: Sequence[float] = (0.0, 1.0)
) -> bool:
    """Whether edges that cross are a sure no: at some beta, both classes miss beyond their errors.

    ``sure`` holds the edges of other targets, which are beyond doubt.
    """

    def misses(queue: int, beta: float) -> bool:
        is_outside = sure[1] <= beta and sure[1] < 1 if queue else beta <= sure[0] and sure[0] > 0
        own = (x for x in targets if x.queue == queue and not x.is_cut_short)
        return is_outside or any(x.surely_misses(beta) for x in own)

    if math.isinf(low) or math.isinf(high) or sure[0] > sure[1]:
        return True
    return any(misses(0, x) and misses(1, x) for x in ((low + high) / 2, low, high))


def some_weight(
    targets: Sequence[TailTarget], low: float, high: float, guess: float
) -> tuple[bool, float]:
    """Whether a beta from ``low`` to ``high`` meets all targets, and the last beta that was tried.

    It stops where both classes meet theirs or both miss, which takes far fewer solves than edges.
    """
    first, second = ([x for x in targets if x.queue == j and x.can_miss] for j in (0, 1))
    beta = min(max(guess, low), high) if first and second else high if first else low
    tolerance = min((x.tolerance for x in targets), default=0)
    untried, before = {low, high}, None
    for _ in range(MAX_STEPS):
        one, two = (max((x.excess(beta) for x in xs), default=-1) for xs in (first, second))
        if (one > 0) == (two > 0):
            return one <= 0, beta
        untried.discard(beta)
        low, high = (beta, high) if one > 0 else (low, beta)
        if high - low <= tolerance or targets[0].budget.has_ended:
            break
        # A secant step towards equal excesses, if it stays inside.
        gap, step = one - two, (low + high) / 2
        if before and gap != before[1]:
            step = beta - gap * (beta - before[0]) / (gap - before[1])
        if not low < step < high:
            step = end if (end := high if one > 0 else low) in untried else (low + high) / 2
        before, beta = (beta, gap), step
    return False, beta
