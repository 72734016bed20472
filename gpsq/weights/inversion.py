"""From a split of the work to weights that give it, and from those to whole numbers."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..runtime.errors import warn
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..runtime.weights import schedule_of
from .conservation import Conservation, mask_of

if TYPE_CHECKING:
    from ..solvers.many import ManySolver

# The first guess is load**0.5/delay**0.8, which fits Poisson classes at high load.
LOAD_POWER, DELAY_POWER = 0.5, 0.8
# The step in a log-weight for a slope, and the largest one towards the split.
PROBE, LONGEST_STEP = 0.1, 1.5
# Slopes need few digits, so solves for them take this tolerance. Noisier solves give no slopes,
# and the search then starts from this typical one.
SLOPE_RTOL, TYPICAL_SLOPE = 1e-3, -3.0
# Far more steps than a split takes, and how many in a row may bring nothing.
MAX_STEPS, PATIENCE = 40, 5
# The split is missed if a class's work is this many tolerances off: one for the solve's own error.
MISSED = 2


class Setting(NamedTuple):
    """Weights, their tiers from 1, and the work that they give, with its error."""

    weights: Array
    tiers: Array
    work: Array
    error: Array

    @property
    def schedule(self) -> Schedule:
        return schedule_of(self.weights, self.tiers)


class Inversion:
    def __init__(self, laws: Conservation, rtol: float) -> None:
        self.laws, self.rtol = laws, rtol

    @cached_property
    def solver(self) -> "ManySolver":
        from ..solvers.many import ManySolver

        return ManySolver(self.laws.traffic)

    def at(self, weights: Array, tiers: Array, rtol: float | None = None) -> Setting:
        """Strict priorities need no solve."""
        weights = weights / np.bincount(tiers, weights)[tiers]
        work, error = self.laws.corner(np.argsort(tiers)), np.zeros(len(tiers))
        if (shared := np.bincount(tiers)[tiers] > 1).any():
            found = self.solver.means(schedule_of(weights, tiers), rtol or self.rtol)
            mu = self.laws.traffic.mu
            work[shared], error[shared] = (found.value / mu)[shared], (found.error / mu)[shared]
        return Setting(weights, tiers, work, error)

    def reach(self, wanted: Array, start: Setting | None = None) -> Setting:
        """Newton's method on the log-weights, with Broyden's updates of the slopes.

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

        def position(work: Array) -> Array:
            """Between a class's best and worst in its tier: nearly linear in its log-weight."""
            floor = 1e-3 * np.maximum(np.minimum(goal - low, high - goal), 1e-12 * goal)
            return np.log(np.maximum(work - low, floor) / np.maximum(high - work, floor))

        def trial(logs: Array, rtol: float) -> tuple[Setting, Array]:
            weights = np.ones(len(tiers))
            weights[moving] = np.exp(logs - logs.max())
            found = self.at(weights, tiers, rtol)
            advance(1)
            return found, position(found.work[moving]) - position(goal)

        same = tiers[moving, None] == tiers[moving]
        # Scaling a tier's weights changes nothing, so steps keep each tier's sum of logs.
        centring = np.eye(moving.size) - same / same.sum(axis=0)
        with progress("gpsq: finding the weights", None, "solves") as advance:
            rough = max(self.rtol, SLOPE_RTOL)
            best, gap = trial(logs, rough)
            slopes = TYPICAL_SLOPE * centring
            if self.rtol <= SLOPE_RTOL:
                # A tier does not feel the weights of another, so all are probed at once.
                place, slopes = np.tril(same, -1).sum(axis=1), np.zeros(same.shape)
                for k in range(1, place.max() + 1):
                    change = trial(logs + PROBE * (place == k), rough)[1] - gap
                    slopes += np.outer(change / PROBE, place == k) * same
                slopes -= np.outer(slopes.sum(axis=1), place == 0) * same
            # Positions count by what they do to the work.
            scale = (goal - low) * (high - goal) / (high - low) / goal
            scale = np.sqrt(np.maximum(scale, 1e-12))
            failures, rtol = 0, rough
            for _ in range(MAX_STEPS):
                miss = _miss(best, wanted)
                if failures >= PATIENCE or (miss <= self.rtol and rtol == self.rtol):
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

    def report(self, found: Setting, wanted: Array) -> None:
        if not (miss := _miss(found, wanted, found.error)) <= MISSED * self.rtol:
            warn(
                f"the weights that were found may miss the best means by {miss:.1e} of their "
                f"size, and rtol is {self.rtol:g}"
            )

    def rounded(self, found: Setting, largest: int) -> tuple[Array, Setting]:
        """The whole numbers whose ratios are nearest in each tier, and what they give."""
        whole = np.ones(len(found.tiers), int)
        for tier in np.unique(found.tiers):
            weights = found.weights[found.tiers == tier]
            tops = np.arange(1, largest + 0.5, 0.125)
            options = np.maximum(np.rint(np.outer(tops, weights / weights.max())), 1).astype(int)
            nearest = options[np.log(options / weights).std(axis=1).argmin()]
            whole[found.tiers == tier] = nearest // np.gcd.reduce(nearest)
        return whole, self.at(whole.astype(float), found.tiers)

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


def _miss(found: Setting, wanted: Array, error: Array | float = 0.0) -> float:
    return float(
        ((np.abs(found.work - wanted) + error) / wanted)[np.isfinite(wanted)].max(initial=0)
    )
