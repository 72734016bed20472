"""By work conservation beta acts through one number: the fraction of the movable work in queue 2.

Targets and costs are settled in that fraction, from the priority means alone. Only the last step,
from the fraction back to beta, needs the curve.
"""

from typing import TYPE_CHECKING

import numpy as np

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.errors import warn
from ..runtime.means import CURVE_FROM, MeanSolver
from ..runtime.results import Array

if TYPE_CHECKING:
    from ..solvers.source_means import SourceMeans

# Tighter than a user's means, because inverting a flat curve magnifies their error.
RTOL = 1e-8
# With phases each further digit is dear, and long bursts may not allow it.
RTOL_WITH_PHASES = 1e-6
# A larger error in such means shows in the digits that a user reads.
WARN_ABOVE = 1e-4
# The step in beta for a slope: far above RTOL, and small beside the curve's bends.
_STEP = 1e-4
# Movable work below this share of the least mean is rounding, so beta has no effect.
NO_WIDTH = 1e-12
# The root finder stops at these shares of rtol, in beta or in the log of the ratio of work.
BETA_SHARE = 1e-2
RATIO_SHARE = 1e-3
# About what one root takes, which decides when a curve pays.
SOLVES_A_ROOT = 8


def tolerance_for(batch: Batch) -> float:
    return RTOL if batch.kernel.has_series else RTOL_WITH_PHASES


class Tradeoff:
    """Methods take ``sets``, a set index for each point, and return [queue, point] or [point]."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.rtol = batch, tolerance_for(batch)
        self.solver: MeanSolver | SourceMeans
        if batch.kernel.has_series:
            self.solver = MeanSolver(batch, self.rtol)
            at_zero, at_one = (batch.shaped(series.moment_rows(batch, end)[:2]) for end in (0, 1))
        else:
            from ..solvers import source_means

            self.solver = source_means.SourceMeans(batch, self.rtol)
            at_zero, at_one = np.full((2, 2, batch.size), np.nan)
            valid = np.flatnonzero(batch.status == 0)
            for end, means in enumerate((at_zero, at_one)):
                means[:, valid] = self._checked(valid, np.full(valid.size, float(end)))[0]
        (worst1, best2), (best1, worst2) = (x.reshape(2, -1) / batch.mu for x in (at_zero, at_one))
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

        sets = sets[inside]
        first, second = self.work(sets, fraction[inside])
        arguments = sets, np.log(second / first)
        self.solver.prepare(np.flatnonzero(np.bincount(sets) >= CURVE_FROM // SOLVES_A_ROOT))
        bracket = np.zeros(sets.size), np.ones(sets.size)
        found = find_root(
            excess,
            bracket,
            args=arguments,
            tolerances={"xatol": BETA_SHARE * self.rtol, "fatol": RATIO_SHARE * self.rtol},
        )
        # Rounding can put a target that is next to an end just outside the bracket.
        root = np.where(found.status == -1, np.round(fraction[inside]), found.x)
        beside = np.where(root < 0.5, root + _STEP, root - _STEP)
        value, spread = self._checked(sets, root)
        slope = np.maximum(np.abs(excess(beside, *arguments)) / _STEP, 1e-300)
        beta[inside] = root
        error[inside] = np.minimum((spread / value).sum(axis=0) / slope + BETA_SHARE * self.rtol, 1)
        return beta, error

    def _checked(self, sets: Array, beta: Array) -> tuple[Array, Array]:
        """Means that an answer rests on. With phases, even those of priority can be far off."""
        value, error = self.solver.auto(sets, beta)
        if not (self.batch.kernel.has_series or (error <= WARN_ABOVE * value).all()):
            worst = np.nan_to_num(error / np.maximum(value, 1e-300), nan=np.inf).max()
            warn(f"this answer rests on means with a relative error of up to {worst:.1e}")
        return value, error
