"""From a split of the work to weights that give it, and from those to whole numbers."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..runtime.errors import warn
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..runtime.weights import schedule_of
from ..solvers.budget import OUT_OF_BUDGET, Budget
from ..solvers.door import solver_for
from ..solvers.interface import Solver
from .conservation import Conservation, mask_of
from .whole import nearest_ratios, whole_weights

# The first guess is load**0.5/delay**0.8, a rule of thumb for Poisson classes at high load.
LOAD_POWER, DELAY_POWER = 0.5, 0.8
# The largest step in a log-weight towards the split: a rule of thumb.
LONGEST_STEP = 1.5
# The first steps need few digits in the means, and fewer in their slopes.
ROUGH_RTOL, SLOPE_RTOL = 1e-3, 0.1
# A search for rougher means than that, or for simulated ones, starts from this slope instead.
TYPICAL_SLOPE = -3.0
# Far more steps than a split takes, and how many in a row may bring nothing.
MAX_STEPS, MOST_FAILED_STEPS = 40, 5
# The split is missed if a class's work is this many tolerances off: one for the solve's own error.
MISSED_TOLERANCES = 2


class Split(NamedTuple):
    """Weights, their tiers from 1, and the work that they give, with its error."""

    weights: Array
    tiers: Array
    work: Array
    error: Array

    @property
    def schedule(self) -> Schedule:
        return schedule_of(self.weights, self.tiers)


class Inversion:
    def __init__(self, laws: Conservation, rtol: float, budget: Budget) -> None:
        self.laws, self.rtol, self.budget = laws, rtol, budget

    @cached_property
    def solver(self) -> Solver:
        return self.budget.of(solver_for(self.laws.traffic))

    def at(self, weights: Array, tiers: Array, rtol: float | None = None) -> Split:
        """Strict priorities need no solve. Work that was not found counts as the most it can be."""
        weights = weights / np.bincount(tiers, weights)[tiers]
        work, error = self.laws.corner(np.argsort(tiers)), np.zeros(len(tiers))
        if (shared := np.bincount(tiers)[tiers] > 1).any():
            found = self.solver.means(schedule_of(weights, tiers), rtol or self.rtol)
            mu = self.laws.traffic.mu
            work[shared], error[shared] = (found.value / mu)[shared], (found.error / mu)[shared]
        if (unknown := ~np.isfinite(work + error)).any():
            work[unknown] = error[unknown] = self.laws.bounds(0, self.laws.everyone)[1][unknown]
        return Split(weights, tiers, work, error)

    def reach(self, wanted: Array, start: Split | None = None) -> Split:
        """Newton's method on the log-weights: the gradient, and then Broyden's updates of it.

        Classes whose ``wanted`` work is NaN share the last tier equally. SciPy's root finders
        cannot stop at the error of a solve, nor take slopes from cheaper ones.
        """
        tiers, low, high = self._layout(wanted)
        moving = np.flatnonzero((np.bincount(tiers)[tiers] > 1) & np.isfinite(wanted))
        if not moving.size:
            return self.at(np.ones(len(tiers)), tiers)
        rho, goal = self.laws.traffic.rho[moving], wanted[moving]
        logs = LOAD_POWER * np.log(rho) - DELAY_POWER * np.log(goal / rho)
        if start and np.array_equal(start.tiers, tiers):
            logs = np.log(start.weights[moving])
        low, high = low[moving], high[moving]

        floor = 1e-3 * np.maximum(np.minimum(goal - low, high - goal), 1e-12 * goal)

        def margins(work: Array) -> Array:
            return np.asarray(np.maximum([work - low, high - work], floor))

        def position(work: Array) -> Array:
            """Between a class's best and worst in its tier: nearly linear in its log-weight."""
            above, below = margins(work)
            return np.asarray(np.log(above / below))

        def trial(logs: Array, rtol: float) -> tuple[Split, Array]:
            weights = np.ones(len(tiers))
            weights[moving] = np.exp(logs - logs.max())
            found = self.at(weights, tiers, rtol)
            advance(1)
            return found, position(found.work[moving]) - position(goal)

        same = tiers[moving, None] == tiers[moving]
        # Scaling a tier's weights changes nothing, so steps keep each tier's sum of logs.
        centring = np.eye(moving.size) - same / same.sum(axis=0)
        with progress("gpsq: finding the weights", None, "solves") as advance:
            rough = max(self.rtol, ROUGH_RTOL)
            best, gap = trial(logs, rough)
            slopes = TYPICAL_SLOPE * centring
            if self.rtol <= ROUGH_RTOL and (known := self._slopes(best)) is not None:
                stretch = (1 / margins(best.work[moving])).sum(axis=0)
                slopes = stretch[:, None] * known[np.ix_(moving, moving)]
            # Positions count by what they do to the work.
            scale = (goal - low) * (high - goal) / (high - low) / goal
            scale = np.sqrt(np.maximum(scale, 1e-12))
            failures, rtol = 0, rough
            for _ in range(MAX_STEPS):
                miss = _miss(best, wanted)
                is_reached = miss <= self.rtol and rtol == self.rtol
                if is_reached or failures >= MOST_FAILED_STEPS or self.budget.has_ended:
                    break
                step = -np.linalg.lstsq(scale[:, None] * slopes @ centring, scale * gap, 1e-9)[0]
                step *= min(1, LONGEST_STEP / 2**failures / max(np.abs(step).max(), 1e-300))
                finer = rtol > self.rtol and miss < 30 * rough
                rtol = self.rtol if finer else rtol
                found, after = trial(logs + step, rtol)
                if step.any() and not finer:
                    lengths = np.maximum(same @ step**2, 1e-300)
                    slopes += np.outer((after - gap - slopes @ step) / lengths, step) * same
                if finer or np.linalg.norm(scale * after) < np.linalg.norm(scale * gap):
                    best, gap, logs, failures = found, after, logs + step, 0
                else:
                    failures += 1
        return best

    def report(self, found: Split, wanted: Array) -> None:
        if not (miss := _miss(found, wanted, found.error)) <= MISSED_TOLERANCES * self.rtol:
            cause = f"{OUT_OF_BUDGET}, so " if self.budget.has_ended else ""
            warn(
                f"{cause}the weights that were found may miss the best means by {miss:.1e} of "
                f"their size, and rtol is {self.rtol:g}"
            )

    def rounded(self, found: Split, largest: int) -> tuple[Array, Split]:
        """The whole numbers whose ratios are nearest in each tier, and what they give."""
        whole = whole_weights(found.weights, largest, nearest_ratios, found.tiers)
        return whole, self.at(whole.astype(float), found.tiers)

    def _slopes(self, split: Split) -> Array | None:
        """Of the work in the log-weights, as [class, weight], where the projection finds them."""
        if self.budget.has_ended or not (found := self.solver.gradient(split.schedule, SLOPE_RTOL)):
            return None
        slopes = found.value * split.schedule.weights / self.laws.traffic.mu[:, None]
        return slopes if np.isfinite(slopes).all() else None

    def _layout(self, wanted: Array) -> tuple[Array, Array, Array]:
        """Each class's tier, and its least and most work there."""
        laws, top = self.laws, 0
        groups = laws.tiers(wanted, mask_of(np.isfinite(wanted)))
        tiers, (low, high) = np.full(laws.classes, len(groups) + 1), np.zeros((2, laws.classes))
        for tier, group in enumerate(groups, 1):
            members = laws.members(group)
            tiers[members], (low[members], high[members]) = tier, laws.bounds(top, group)
            top |= group
        return tiers, low, high


def _miss(found: Split, wanted: Array, error: Array | float = 0.0) -> float:
    return float(
        ((np.abs(found.work - wanted) + error) / wanted)[np.isfinite(wanted)].max(initial=0)
    )
