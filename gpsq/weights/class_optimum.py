"""The weights and tiers that minimise the sum of gamma[j]·g_j, from three classes."""

from typing import Any

import numpy as np

from ..runtime import series
from ..runtime.arrays import Grid, common_shape, require
from ..runtime.batch import Batch
from ..runtime.errors import InputError, whole_number
from ..runtime.results import Array
from ..runtime.weights import Weights, by_class
from . import splits
from .class_problem import ClassProblem, tolerance
from .conservation import named
from .costs import VARIABLES, Cost
from .objective import SEARCH_POINTS, has_break
from .optimum import MAX_WEIGHT, Optimum
from .tradeoff import NO_WIDTH

_CORNER = splits.best_corner, "such a cost is least at an order of strict priorities"
_SEARCH = splits.searched_split, "a search found no lower value, though it can miss one"
_METHODS = {
    "linear": _CORNER,
    "concave": _CORNER,
    "convex": (splits.convex_split, "no other split of the work costs less"),
    "mixed": _SEARCH,
    "non-monotone": _SEARCH,
}


class ClassCosts:
    def __init__(self, batch: Batch, cost: object) -> None:
        self.batch, self.costs = batch, Cost.each(cost, batch.kernel.classes)
        used = set().union(*(x.variables for x in self.costs))
        self._scales = {x: series.per_customer(batch, VARIABLES[x]) * batch.mu for x in used}

    def of(self, j: int, sets: Array | int, work: Array) -> tuple[Array, Array]:
        """Class j's cost, and its slope in that class's work."""
        return self.costs[j](work, {name: x[j, sets] for name, x in self._scales.items()})

    def shape(self, problem: ClassProblem, index: int, gamma: Array) -> str:
        if problem.present.size < 2:
            return "flat"
        low, high = problem.laws.bounds(0, problem.laws.everyone)
        values, slopes = np.zeros((2, len(gamma), 1, SEARCH_POINTS))
        for j, grid in zip(problem.present, np.geomspace(low, high, SEARCH_POINTS).T, strict=True):
            if gamma[j]:
                values[j, 0], slopes[j, 0] = self.of(int(j), index, grid)
            if not np.isfinite(values[j] + slopes[j]).all():
                raise InputError(
                    f"the cost of class {j + 1} is not finite: for some weights it overflows or "
                    f"is undefined{self.batch.describe(index)}"
                )
        if (high - low <= NO_WIDTH * high).all():
            return "flat"
        if has_break(values, slopes).any():
            return "non-monotone"
        slack = np.array([x.noise for x in self.costs])[:, None, None] * np.abs(slopes[..., 1:])
        convex, concave = ((sign * np.diff(slopes) >= -slack).all() for sign in (1, -1))
        if convex or concave:
            return "linear" if convex and concave else "convex" if convex else "concave"
        return "mixed" if (slopes >= 0).all() else "non-monotone"


def optimize(
    batch: Batch, cost: object, gamma: Any, max_weight: int, rtol: float | None
) -> Optimum:
    max_weight = whole_number("max_weight", max_weight, 1, MAX_WEIGHT)
    importance, rtol = _importance(batch, gamma), tolerance(batch, rtol)
    grid, costs = Grid(batch.shape, gamma=importance[0]), ClassCosts(batch, cost)
    gammas = np.array([grid.table(row) for row in importance])
    settings = np.full((3, *gammas.shape), np.nan)
    numbers = np.full((2, *grid.table_shape), np.nan)
    words = np.empty((2, *grid.table_shape), object)
    words[0], words[1] = "invalid", "the parameters are invalid"
    for index in np.flatnonzero(batch.status == 0).tolist():
        problem = ClassProblem(batch, index, rtol)
        for k in range(grid.table_shape[1]):
            found = _solve(problem, costs, index, gammas[:, index, k], max_weight)
            settings[..., index, k], numbers[:, index, k], words[:, index, k] = found
    values, tiers, whole = grid.restore(settings)
    lowest, penalty = grid.restore(numbers)
    nothing = [np.full(grid.shape, np.nan)[()] for _ in range(5)]
    return Optimum(
        beta=nothing[0],
        beta_error=nothing[1],
        cost=lowest,
        phi0=nothing[2],
        phi1=nothing[3],
        gamma_star=nothing[4],
        cost_shape=grid.restore(words[0].astype(str))[()],
        regime=grid.restore(words[1])[()],
        weights=np.nan_to_num(whole).astype(int),
        rounding_cost=penalty,
        best=Weights._found(values, tiers),
    )


def cost_at(batch: Batch, weights: Any, cost: object, gamma: Any) -> Array:
    from ..solvers.class_questions import mean

    importance, costs = _importance(batch, gamma), ClassCosts(batch, cost)
    work = mean(batch, weights, "work", "auto", None).value
    common_shape({"the parameters and weights": work.shape[1:], "gamma": importance.shape[1:]})
    sets, total = np.arange(batch.size).reshape(batch.shape), np.zeros(())
    for j, share in enumerate(importance):
        counts = (share > 0) & (batch.rates[j, sets] > 0) | np.isnan(work[j])
        total = total + share * np.where(counts, costs.of(j, sets, np.asarray(work[j]))[0], 0)
    return np.where(np.isnan(work).any(axis=0), np.nan, total)[()]


def _importance(batch: Batch, gamma: Any) -> Array:
    classes = batch.kernel.classes
    importance = np.full(classes, 1 / classes) if gamma is None else by_class("gamma", gamma)
    if len(importance) != classes:
        raise InputError(
            f"gamma needs an entry for each of {classes} classes, not {len(importance)}"
        )
    good = np.isfinite(importance) & (importance >= 0)
    require("gamma", importance, good, "finite and not negative")
    if not importance.any(axis=0).all():
        raise InputError("gamma must be positive for some class")
    return importance


def _solve(
    problem: ClassProblem, costs: ClassCosts, index: int, gamma: Array, max_weight: int
) -> tuple[Array, tuple[float, float], tuple[str, str]]:
    def part(place: int, work: Array) -> tuple[Array, Array]:
        if not gamma[j := problem.present[place]]:
            return 0 * work, 0 * work
        value, slope = costs.of(j, index, work)
        return gamma[j] * value, gamma[j] * slope

    laws, inversion = problem.laws, problem.inversion
    if (shape := costs.shape(problem, index, gamma)) == "flat":
        lowest = splits.total_cost(part, laws.corner(np.arange(laws.classes)))
        regime = "all weights are optimal, because the classes never wait for each other"
        return problem.equal(), (lowest, 0), (shape, regime)
    method, why = _METHODS[shape]
    lowest = splits.total_cost(part, wanted := method(laws, part))
    inversion.report(found := inversion.reach(wanted), wanted)
    whole, rounded = inversion.rounded(found, max_weight)
    penalty = max(splits.total_cost(part, rounded.work) - lowest, 0)
    tiers = [named(problem.present[found.tiers == tier]) for tier in np.unique(found.tiers)]
    verdict = "serving " + ", then ".join(tiers) if tiers[1:] else "sharing the server"
    regime = f"{shape} cost: {verdict} is optimal, because {why}"
    return problem.for_all(found.weights, found.tiers, whole), (lowest, penalty), (shape, regime)
