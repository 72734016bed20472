"""By work conservation beta acts through one number: the fraction of the movable work in queue 2.

Targets and costs are settled in that fraction, from the priority means alone. Only the last step,
from the fraction back to beta, needs the curve.
"""

import numpy as np

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.errors import warn
from ..runtime.means import CURVE_FROM
from ..runtime.results import Array
from ..solvers.budget import OUT_OF_BUDGET, Budgets
from ..solvers.door import pair_means, solver_of_set

# A larger error in the means shows in the digits that a user reads.
WARN_ABOVE = 1e-4
# The step in beta for a slope: far above the solves' errors, and small beside the curve's bends.
_STEP = 1e-4
# Movable work below this share of the least mean is rounding, so beta has no effect.
NO_WIDTH = 1e-12
# The root finder stops at these shares of rtol, in beta or in the log of the ratio of work.
BETA_SHARE = 1e-2
RATIO_SHARE = 1e-3
# About what one root takes, which decides when a curve pays.
SOLVES_A_ROOT = 8


class Tradeoff:
    """Methods take ``sets``, a set index for each point, and return [queue, point] or [point]."""

    def __init__(
        self, batch: Batch, rtol: float | None = None, budgets: Budgets | None = None
    ) -> None:
        self.batch = batch
        self.budgets = own = Budgets() if budgets is None else budgets
        self.solver = pair_means(batch, rtol, lambda i: own[i].of(solver_of_set(batch, i)))
        self.rtol = self.solver.rtol
        # An error that the user's own tolerance allows needs no warning.
        self.allowed_error = max(WARN_ABOVE, self.rtol)
        ends = (self._checked(*self.solver.at_priority(end))[0] / batch.mu for end in (0, 1))
        (worst1, best2), (best1, worst2) = ends
        self.least = np.array([best1, best2])
        self.width = np.where(worst1 < worst2, worst1 - best1, worst2 - best2)
        self.width[self.width <= NO_WIDTH * self.least.min(axis=0)] = 0

    def work(self, sets: Array, fraction: Array | float) -> Array:
        first = self.least[0, sets] + self.width[sets] * (1 - fraction)
        return np.array([first, self.least[1, sets] + self.width[sets] * fraction])

    def per_work(self, of: str) -> Array:
        """What turns work into the measure, as [queue, set]."""
        return series.per_customer(self.batch, of) * self.batch.mu

    def work_at(self, sets: Array, beta: Array) -> Array:
        return self.solver.auto(sets, beta)[0] / self.batch.mu[:, sets]

    def beta_for(self, sets: Array, fraction: Array) -> tuple[Array, Array]:
        """The weight that gives each fraction, and its error."""
        beta, error = np.array(fraction, dtype=float), np.zeros(fraction.shape)
        inside = (fraction > 0) & (fraction < 1)
        if not inside.any():
            return beta, error
        from scipy.optimize.elementwise import find_root

        def excess(weight: Array, index: Array, target: Array) -> Array:
            first, second = self.work_at(index.astype(int), weight)
            return np.log(second / first) - target

        def while_affordable(weight: Array, index: Array, target: Array) -> Array:
            """A zero ends a point's search, at the weight that it would have tried next."""
            going = ~self.budgets.ended(index) | (weight == 0) | (weight == 1)
            found = np.zeros(weight.shape)
            if going.any():
                found[going] = excess(weight[going], index[going], target[going])
            return found

        sets = sets[inside]
        first, second = self.work(sets, fraction[inside])
        arguments = sets, np.log(second / first)
        self.solver.prepare(np.flatnonzero(np.bincount(sets) >= CURVE_FROM // SOLVES_A_ROOT))
        bracket = np.zeros(sets.size), np.ones(sets.size)
        found = find_root(
            while_affordable,
            bracket,
            args=arguments,
            tolerances={"xatol": BETA_SHARE * self.rtol, "fatol": RATIO_SHARE * self.rtol},
        )
        # Rounding can put a target that is next to an end just outside the bracket.
        root = np.where(found.status == -1, np.round(fraction[inside]), found.x)
        beside = np.where(root < 0.5, root + _STEP, root - _STEP)
        value, spread = self._checked(*self.solver.auto(sets, root))
        work = value / self.batch.mu[:, sets]
        miss = np.log(work[1] / work[0]) - arguments[1]
        slope = np.maximum(np.abs(excess(beside, *arguments) - miss) / _STEP, 1e-300)
        beta[inside] = root
        error[inside] = np.fmin((spread / value).sum(axis=0) / slope + BETA_SHARE * self.rtol, 1)
        if (short := self.budgets.ended(sets) & ~(np.abs(miss) <= self.rtol)).any():
            error[inside] = np.fmin(error[inside] + 2 * short * np.abs(miss) / slope, 1)
            warn(f"{OUT_OF_BUDGET}, so beta may be off by {error[inside][short].max():.1e}")
        return beta, error

    def _checked(self, value: Array, error: Array) -> tuple[Array, Array]:
        """Means that an answer rests on. With phases, even those of priority can be far off."""
        if (poor := np.isinf(error) | (error > self.allowed_error * value)).any():
            worst = np.nan_to_num(error / np.maximum(value, 1e-300), nan=np.inf)[poor].max()
            warn(f"this answer rests on means with a relative error of up to {worst:.1e}")
        return value, error
