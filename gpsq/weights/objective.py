"""gamma·g1 + (1 - gamma)·g2 over the range of means that a system can reach."""

import numpy as np

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.errors import InputError, warn
from ..runtime.results import Array
from .costs import VARIABLES, Cost
from .tradeoff import Tradeoff

# The slopes that judge a cost's shape: few, as every parameter set pays for them.
SHAPE_POINTS = 129
# The grid of a global search, which can miss a valley narrower than its cells.
SEARCH_POINTS = 1025
# Bounds the memory of those grids, over many parameter sets.
CELLS_AT_ONCE = 10**6
LINEAR, CONVEX, CONCAVE, MIXED, NON_MONOTONE, FLAT, INVALID = range(7)
# A minimum is placed to about the rounding of the slopes.
FRACTION_TOLERANCE = 2.0**-44
# The grid can misorder valleys of nearly equal depth, so several are polished.
VALLEYS = 3
# A relative step against the slope that is too large to be rounding.
LEAST_JUMP = 1e-9


class ClassCosts:
    def __init__(self, batch: Batch, cost: object) -> None:
        self.batch, self.costs = batch, Cost.each(cost, batch.kernel.classes)
        used = set().union(*(x.variables for x in self.costs))
        self._scales = {x: series.per_customer(batch, VARIABLES[x]) * batch.mu for x in used}

    def of(self, j: int, sets: Array | int, work: Array) -> tuple[Array, Array]:
        """Class j's cost, and its slope in that class's work."""
        return self.costs[j](work, {name: x[j, sets] for name, x in self._scales.items()})


class Objective(ClassCosts):
    def __init__(self, batch: Batch, cost: object, rtol: float | None = None) -> None:
        super().__init__(batch, cost)
        self.tradeoff = Tradeoff(batch, rtol)

    def parts(self, sets: Array, work: Array) -> tuple[Array, Array]:
        """Each class's cost and its slope in that class's work, as [queue, ...]."""
        values, slopes = zip(*(self.of(j, sets, work[j]) for j in (0, 1)), strict=True)
        return np.array(values), np.array(slopes)

    def total(self, sets: Array, work: Array, gamma: Array | float) -> Array:
        first, second = self.parts(sets, work)[0]
        return gamma * first + (1 - gamma) * second

    def at_fraction(self, sets: Array, fraction: Array | float) -> tuple[Array, Array]:
        return self.parts(sets, self.tradeoff.work(sets, fraction))

    def fractions(self, sets: Array, count: int) -> Array:
        """[set, point]. Near priority a class's work is small, so the ends are resolved finely."""
        first, second = np.log(self.tradeoff.work(sets[:, None], np.array([0.0, 1.0])))
        ends = second - first
        ratios = np.linspace(ends[:, 0], ends[:, 1], count, axis=1)
        shares = 1 / (1 + np.exp(-ratios))
        fractions = (shares - shares[:, :1]) / (shares[:, -1:] - shares[:, :1])
        return np.clip(fractions, 0, 1)

    def shapes(self) -> Array:
        batch, width = self.tradeoff.batch, self.tradeoff.width
        shapes = np.where(np.isnan(width), INVALID, FLAT)
        flat = np.flatnonzero(width == 0)
        self._require_finite(flat, self.at_fraction(flat[:, None], np.zeros(1))[0])
        varying = np.flatnonzero(width > 0)
        noise = np.array([cost.noise for cost in self.costs])[:, None, None]
        for sets in chunks(varying, SHAPE_POINTS):
            values, slopes = self.at_fraction(sets[:, None], self.fractions(sets, SHAPE_POINTS))
            self._require_finite(sets, values + slopes)
            slopes[0], values[0] = slopes[0, :, ::-1], values[0, :, ::-1]
            broken = has_break(values, slopes)
            steps, slack = np.diff(slopes), noise * np.abs(slopes[..., 1:])
            convex, concave = ((sign * steps >= -slack).all(axis=(0, 2)) for sign in (1, -1))
            rising = (slopes >= 0).all(axis=(0, 2)) & (slopes > 0).any(axis=(0, 2))
            tests = [broken | ~rising, convex & concave, convex, concave]
            shapes[sets] = np.select(tests, [NON_MONOTONE, LINEAR, CONVEX, CONCAVE], MIXED)
        shapes[batch.invalid] = INVALID
        return shapes

    def _require_finite(self, sets: Array, values: Array) -> None:
        if (bad := ~np.isfinite(values).all(axis=2)).any():
            queue, position = np.argwhere(bad)[0]
            batch, index = self.tradeoff.batch, int(sets[position])
            absent = batch.rates[queue, index] == 0
            cause = (
                "the class has no arrivals"
                if absent
                else "for some beta it overflows or is undefined"
            )
            raise InputError(
                f"the cost of class {queue + 1} is not finite: {cause}{batch.describe(index)}"
            )

    def descend(self, sets: Array, gamma: Array, low: Array, high: Array) -> Array:
        """The fraction between the bounds where the total's slope turns positive."""

        def slope(fraction: Array, index: Array, importance: Array) -> Array:
            first, second = self.at_fraction(index.astype(int), fraction)[1]
            total = (1 - importance) * second - importance * first
            # A plateau counts as rising, so that the answer is its start and not any point of it.
            return np.where(total < 0, total, np.fmax(total, np.finfo(float).tiny))

        sets, gamma, low, high = np.broadcast_arrays(sets, gamma, low, high)
        falling = slope(low, sets, gamma) < 0
        fraction = np.where(falling, high, low)
        if (turns := falling & (slope(high, sets, gamma) > 0)).any():
            from scipy.optimize.elementwise import find_root

            fraction[turns] = find_root(
                slope,
                (low[turns], high[turns]),
                args=(sets[turns], gamma[turns]),
                tolerances={"xatol": FRACTION_TOLERANCE, "fatol": 0},
            ).x
        return fraction

    def search(self, sets: Array, gamma: Array) -> Array:
        """Polish the lowest valleys of a fine grid, and keep the best."""
        sets, gamma = sets[:, None], gamma[:, None]
        grid = self.fractions(sets[:, 0], SEARCH_POINTS)
        totals = self.total(sets, self.tradeoff.work(sets, grid), gamma)
        walls = np.pad(totals, ((0, 0), (1, 1)), constant_values=np.inf)
        valleys = np.where((totals <= walls[:, :-2]) & (totals <= walls[:, 2:]), totals, np.inf)
        cells = np.argsort(valleys, axis=1)[:, :VALLEYS]
        low, same, high = (
            np.take_along_axis(grid, np.clip(cells + k, 0, SEARCH_POINTS - 1), 1)
            for k in (-1, 0, 1)
        )
        candidates = np.hstack([self.descend(sets, gamma, low, high), same])
        best = self.total(sets, self.tradeoff.work(sets, candidates), gamma).argmin(axis=1)
        return candidates[np.arange(best.size), best]

    def thresholds(self) -> tuple[Array, Array, Array]:
        """phi(0), phi(1), and the gamma at which both priorities cost the same, for each set."""
        valid = np.flatnonzero(self.tradeoff.width >= 0)
        (start, slope0), (end, slope1) = (self.at_fraction(valid, x) for x in (0.0, 1.0))
        rises = np.array([start[0] - end[0], end[1] - start[1]])
        found = np.full((3, self.tradeoff.batch.size), np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):
            found[:, valid] = [x[1] / x.sum(axis=0) for x in (slope0, slope1, rises)]
        return found[0], found[1], found[2]


def has_break(values: Array, slopes: Array) -> Array:
    """For each set, whether a cost moves against its slope at both ends of a step."""
    steps, sign = np.diff(values), np.sign(slopes)
    against = (steps * sign[..., 1:] < -LEAST_JUMP * np.abs(values[..., 1:])) & (np.diff(sign) == 0)
    if against.any():
        warn(
            f"the cost of class {np.argwhere(against)[0, 0] + 1} has a pole or a jump among the "
            "means that beta can reach, so its minimum may be meaningless"
        )
    return np.asarray(against.any(axis=(0, 2)))


def chunks(indices: Array, width: int) -> list[Array]:
    step = CELLS_AT_ONCE // width
    return [indices[i : i + step] for i in range(0, indices.size, step)]
