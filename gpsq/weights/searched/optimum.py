"""The weights that minimise the sum of gamma[j]·g_j, by a search."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...runtime.arrays import common_shape
from ...runtime.batch import Batch
from ...runtime.errors import warn
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...solvers import questions
from ...solvers.budget import OUT_OF_BUDGET
from ..class_optimum import Found, gathered, importance_of, serving
from ..conservation import named
from ..costs import VARIABLES, Cost
from ..optimum import Optimum
from .descent import Descent
from .landscape import Landscape

# The error of beta is the first of these distances at which the cost is surely higher.
BETA_STEPS = 1e-3 * 3.0 ** np.arange(7)
_WHY = "a search found no lower value, though it can miss one: no conservation law holds here"


class _Total:
    """The cost of one parameter set at one gamma."""

    def __init__(self, landscape: Landscape, costs: list[Cost], gamma: Array) -> None:
        self.landscape, self._costs, self._gamma = landscape, costs, gamma
        self.matter = (gamma > 0) & (landscape.rho > 0)
        self._own: list[int] = np.flatnonzero(self.matter).tolist()

    def parts(self, schedule: Schedule) -> Array:
        """[cost or its error, class that matters]. An undefined cost counts as infinite."""
        found = np.array(
            [self._part(j, schedule, self.landscape.measure) for j in self._own]
        ).reshape(-1, 2)
        value = np.where(np.isnan(found[:, 0]), np.inf, found[:, 0])
        return np.array([value, np.abs(np.nan_to_num(found[:, 1]))])

    def height(self, schedule: Schedule) -> Array:
        return self.parts(schedule)[0].sum(keepdims=True)

    def slopes(self, schedule: Schedule) -> Array:
        def with_slopes(of: str, schedule: Schedule) -> Any:
            return self.landscape.measure(of, schedule)[0], self.landscape.slopes(of, schedule)

        total = np.zeros((1, self.landscape.classes))
        for j in self._own:
            total += self._part(j, schedule, with_slopes)[1]
        return total

    def report(self, schedule: Schedule) -> None:
        for name, of in VARIABLES.items():
            if (users := self.matter & [name in x.variables for x in self._costs]).any():
                self.landscape.report(of, schedule, users)

    def _part(self, j: int, schedule: Schedule, ask: Any) -> tuple[Array, Array]:
        found = {name: ask(VARIABLES[name], schedule) for name in self._costs[j].variables}
        value, change = self._costs[j].along({x: (a[j], b[j]) for x, (a, b) in found.items()})
        return self._gamma[j] * value, self._gamma[j] * change


def optimize(
    batch: Batch, cost: object, gamma: Any, max_weight: int, rtol: float | None
) -> Optimum:
    importance, costs = importance_of(batch, gamma), Cost.each(cost, batch.kernel.classes)

    def optima(index: int, gammas: Array) -> Iterator[Found]:
        landscape = Landscape(batch, index, rtol)
        for own in gammas:
            yield _solve(_Total(landscape, costs, own), max_weight)
            landscape.budget.renew()

    return gathered(batch, importance, optima)


def cost_at(batch: Batch, weights: Any, cost: object, gamma: Any) -> Array:
    importance, costs = importance_of(batch, gamma), Cost.each(cost, batch.kernel.classes)
    means = {
        name: questions.loss(batch, weights, None).value
        if name == "loss"
        else questions.mean(batch, weights, VARIABLES[name], "auto", None).value
        for name in set().union(*(x.variables for x in costs)) or {"w"}
    }
    shape = next(iter(means.values())).shape[1:]
    common_shape({"the parameters and weights": shape, "gamma": importance.shape[1:]})
    sets, total = np.arange(batch.size).reshape(batch.shape), np.zeros(shape)
    for j, share in enumerate(importance):
        value = costs[j].along({x: (means[x][j], 0.0) for x in costs[j].variables})[0]
        total = total + share * np.where((share > 0) & (batch.rates[j, sets] > 0), value, 0)
    return np.where(batch.status[sets] == 0, total, np.nan)[()]


def _solve(total: _Total, max_weight: int) -> Found:
    landscape = total.landscape
    found = Descent(landscape, total.matter, total.height, total.slopes).run()
    if landscape.budget.has_ended:
        warn(f"{OUT_OF_BUDGET}, so other weights may cost less")
    total.report(found.schedule)
    lowest = total.height(found.schedule).item()
    whole, near = found.rounded(max_weight)
    beta = error = np.nan
    if landscape.classes == 2:
        beta = found.beta
        error = _beta_error(total, beta)
    if lowest == np.inf:
        who = named(np.flatnonzero(total.matter)[np.isinf(total.parts(found.schedule)[0])])
        regime = (
            f"a search found no weights with a finite cost: at these, that of {who} is infinite "
            "or undefined, as for an unlimited class that cannot keep up"
        )
        warn(regime)
        penalty = 0.0
    else:
        regime = f"{serving(np.arange(landscape.classes), found.tiers)} is best, because {_WHY}"
        penalty = max(total.height(near.schedule).item() - lowest, 0)
    return Found(np.array([*found, whole]), "searched", regime, lowest, penalty, beta, error)


def _beta_error(total: _Total, beta: float) -> float:
    ceiling = total.parts(Schedule.of_beta(beta)).sum()

    def is_higher(other: float) -> bool:
        value, error = total.parts(Schedule.of_beta(other)).sum(axis=1)
        return bool(value - error > ceiling)

    for step in BETA_STEPS:
        if total.landscape.budget.has_ended:
            break
        if all(is_higher(x) for x in (beta - step, beta + step) if 0 <= x <= 1):
            return float(step)
    return 1.0
