"""The weights and tiers that minimise the sum of gamma[j]·g_j, from three classes."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import Grid, common_shape, require, unit_array
from ..runtime.batch import Batch
from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.weights import Weights, by_class
from ..solvers.questions import mean
from . import splits
from .class_problem import ClassProblem, tolerance
from .conservation import named
from .objective import SEARCH_POINTS, ClassCosts, has_break
from .optimum import Optimum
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


class Found(NamedTuple):
    """One problem's part of an Optimum. ``setting`` holds weights, tiers and whole numbers."""

    setting: Array
    shape: str
    regime: str
    cost: float
    rounding_cost: float = 0.0
    beta: float = np.nan
    beta_error: float = np.nan


def optimize(
    batch: Batch, cost: object, gamma: Any, max_weight: int, rtol: float | None
) -> Optimum:
    importance, costs = importance_of(batch, gamma), ClassCosts(batch, cost)

    def optima(index: int, gammas: Array) -> Iterator[Found]:
        problem = ClassProblem(batch, index, tolerance(batch.kernel.classes, rtol))
        for own in gammas:
            yield _solve(problem, costs, index, own, max_weight)
            problem.budget.renew()

    return gathered(batch, importance, optima)


def gathered(
    batch: Batch, importance: Array, optima: Callable[[int, Array], Iterator[Found]]
) -> Optimum:
    """``optima`` gets each valid set, and its gammas as [problem, class]."""
    grid = Grid(batch.shape, gamma=importance[0])
    gammas = np.array([grid.table(row) for row in importance])
    settings = np.full((3, *gammas.shape), np.nan)
    numbers = np.full((4, *grid.table_shape), np.nan)
    words = np.empty((2, *grid.table_shape), object)
    words[0], words[1] = "invalid", "the parameters are invalid"
    for index in np.flatnonzero(batch.status == 0).tolist():
        for k, found in enumerate(optima(index, gammas[:, index].T)):
            settings[..., index, k], words[:, index, k] = found.setting, (found.shape, found.regime)
            numbers[:, index, k] = found.beta, found.beta_error, found.cost, found.rounding_cost
    values, tiers, whole = grid.restore(settings)
    beta, error, lowest, penalty = grid.restore(numbers)
    phi0, phi1, gamma_star = np.full((3, *grid.shape), np.nan)
    shapes, regimes = grid.restore(words[0].astype(str))[()], grid.restore(words[1])[()]
    rounded, best = np.nan_to_num(whole).astype(int), Weights._found(values, tiers)
    return Optimum(
        beta, error, lowest, phi0, phi1, gamma_star, shapes, regimes, rounded, penalty, best
    )


def cost_at(batch: Batch, weights: Any, cost: object, gamma: Any) -> Array:
    importance, costs = importance_of(batch, gamma), ClassCosts(batch, cost)
    work = mean(batch, weights, "work", "auto", None).value
    common_shape({"the parameters and weights": work.shape[1:], "gamma": importance.shape[1:]})
    sets, total = np.arange(batch.size).reshape(batch.shape), np.zeros(())
    for j, share in enumerate(importance):
        counts = (share > 0) & (batch.rates[j, sets] > 0) | np.isnan(work[j])
        total = total + share * np.where(counts, costs.of(j, sets, np.asarray(work[j]))[0], 0)
    return np.where(np.isnan(work).any(axis=0), np.nan, total)[()]


def importance_of(batch: Batch, gamma: Any) -> Array:
    if (classes := batch.kernel.classes) == 2:
        first = unit_array("gamma", 0.5 if gamma is None else gamma)
        return np.array([first, 1 - first])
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


def _shape(costs: ClassCosts, problem: ClassProblem, index: int, gamma: Array) -> str:
    if problem.present.size < 2:
        return "flat"
    low, high = problem.laws.bounds(0, problem.laws.everyone)
    values, slopes = np.zeros((2, len(gamma), 1, SEARCH_POINTS))
    for j, grid in zip(problem.present, np.geomspace(low, high, SEARCH_POINTS).T, strict=True):
        if gamma[j]:
            values[j, 0], slopes[j, 0] = costs.of(int(j), index, grid)
        if not np.isfinite(values[j] + slopes[j]).all():
            raise InputError(
                f"the cost of class {j + 1} is not finite: for some weights it overflows or "
                f"is undefined{costs.batch.describe(index)}"
            )
    if (high - low <= NO_WIDTH * high).all():
        return "flat"
    if has_break(values, slopes).any():
        return "non-monotone"
    slack = np.array([x.noise for x in costs.costs])[:, None, None] * np.abs(slopes[..., 1:])
    convex, concave = ((sign * np.diff(slopes) >= -slack).all() for sign in (1, -1))
    if convex or concave:
        return "linear" if convex and concave else "convex" if convex else "concave"
    return "mixed" if (slopes >= 0).all() else "non-monotone"


def _solve(
    problem: ClassProblem, costs: ClassCosts, index: int, gamma: Array, max_weight: int
) -> Found:
    def part(place: int, work: Array) -> tuple[Array, Array]:
        if not gamma[j := problem.present[place]]:
            return 0 * work, 0 * work
        value, slope = costs.of(j, index, work)
        return gamma[j] * value, gamma[j] * slope

    laws, inversion = problem.laws, problem.inversion
    if (shape := _shape(costs, problem, index, gamma)) == "flat":
        lowest = splits.total_cost(part, laws.corner(np.arange(laws.classes)))
        regime = "all weights are optimal, because the classes never wait for each other"
        return Found(problem.equal(), shape, regime, lowest)
    method, why = _METHODS[shape]
    lowest = splits.total_cost(part, wanted := method(laws, part))
    inversion.report(found := inversion.reach(wanted), wanted)
    whole, rounded = inversion.rounded(found, max_weight)
    penalty = max(splits.total_cost(part, rounded.work) - lowest, 0)
    regime = f"{shape} cost: {serving(problem.present, found.tiers)} is optimal, because {why}"
    return Found(problem.for_all(found.weights, found.tiers, whole), shape, regime, lowest, penalty)


def serving(classes: Array, tiers: Array) -> str:
    order = [named(classes[tiers == tier]) for tier in np.unique(tiers)]
    return "serving " + ", then ".join(order) if order[1:] else "sharing the server"
