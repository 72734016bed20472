"""The derivatives of the means in every parameter and weight, as users ask for them."""

from typing import Any

import numpy as np

from ..runtime import series
from ..runtime.arrays import place
from ..runtime.batch import Batch
from ..runtime.errors import InputError, one_of, warn
from ..runtime.gradient import GRADIENT_RTOL, Gradient
from ..runtime.results import Array, Estimate
from ..runtime.schedule import Schedule
from ..runtime.weights import Weights, WeightsGrid
from .aims import Aim
from .interface import Answer, Solver
from .loop import Question, over_grid
from .questions import CAUSES, loss, mean, require_buffers, tolerance
from .tolerances import default_rtol, loss_rtol

# A small step in a parameter magnifies the rounding in a formula, so next to none may be left.
INPUT_ERROR = 1e-11
# As in native/gradient.h: the derivatives of a smaller loss are held to the tolerance of this one.
LEAST_SLOPED = 1e-3
IMMOVABLE = (
    "A parameter that cannot move alone, or that gives an absent class its first arrivals, has none"
)


class StatedGrid(WeightsGrid):
    """Its schedules keep a weight of 0 in its tier: a derivative tells that from a later tier.

    Their weights are ``relative`` to the ``largest`` of their tier. Both are [class, set, point].
    """

    def __init__(self, batch: Batch, weights: Any) -> None:
        super().__init__(batch, weights)
        if isinstance(weights, Weights):
            values, tiers = (
                np.array(list(map(self.grid.table, x))) for x in (weights.values, weights.tiers)
            )
        else:
            beta = self.beta if self.bad is None else np.where(self.bad, 0.5, self.beta)
            values, tiers = np.array([beta, 1 - beta]), np.ones((2, *beta.shape), int)
        largest = np.array([np.where(tiers == tier, values, 0).max(axis=0) for tier in tiers])
        self.largest = np.where(largest > 0, largest, 1)
        self.relative = values / self.largest
        ranks = np.array([(tiers < tier).sum(axis=0) for tier in tiers])
        settings = (map(tuple, x.reshape(len(x), -1).T.tolist()) for x in (self.relative, ranks))
        known: dict[Schedule, int] = {}
        numbers = [known.setdefault(x, len(known)) for x in map(Schedule, *settings)]
        self._schedules, self.beta = list(known), np.array(numbers, int).reshape(self.beta.shape)


def gradient(batch: Batch, weights: Any, of: str, rtol: float | None) -> Gradient:
    one_of("of", of, (*series.MEASURES, "loss"))
    aim = tolerance(rtol, GRADIENT_RTOL)
    classes, names = batch.kernel.classes, batch.kernel.parameters
    series.require_rates(batch, "gradient")
    if of == "loss":
        require_buffers(batch)
    else:
        series.check_measure(batch, of)
    points, value, error = _slopes(batch, weights, "queue" if of == "work" else of, aim)
    if of == "loss":
        means = loss(batch, weights, aim if aim < loss_rtol(classes) else None)
    else:
        # Simulated means would not be the function that these are the slopes of.
        method = "auto" if batch.is_pair else "projection"
        means = mean(batch, weights, of, method, aim if aim < default_rtol(classes) else None)
    level, doubt = (np.array(list(map(points.grid.table, x))) for x in (means.value, means.error))
    if of == "work":
        _per_service_rate(batch, value, error, level, doubt)
    # Neither a number of places nor an infinite mean has a derivative, and that is no miss.
    whole = np.isin([*names, *[""] * classes], batch.kernel.buffers)[:, None, None]
    lacking = whole | np.isinf(level)[:, None]
    value[lacking] = error[lacking] = np.nan
    if words := _complaint(points, error, np.maximum(level, LEAST_SLOPED * (of == "loss")), aim):
        warn(words)
    with np.errstate(over="ignore"):
        value[:, len(names) :] /= points.largest
        error[:, len(names) :] /= points.largest
    return Gradient._of_columns(means, names, Estimate(points.finish(value), points.finish(error)))


def _slopes(batch: Batch, weights: Any, of: str, rtol: float) -> tuple[StatedGrid, Array, Array]:
    """Values and errors as [class, column, set, point], in the relative weights."""
    classes = batch.kernel.classes
    columns = len(batch.kernel.parameters) + classes

    def ask(solver: Solver, schedule: Schedule) -> Answer:
        if (found := solver.gradient(schedule, rtol, of)) is None:
            raise InputError(
                "gradient needs the projection, and only a simulation can serve this traffic: it "
                "has too many classes in one tier, phases or joint batches. Differences of "
                "simulated means are no substitute; optimize and admissible still serve"
            )
        return Answer(found.value.ravel(), found.error.ravel(), found.method)

    aim = Aim(f"{of} gradient", rtol, classes)
    question = Question(ask, lambda _: "", classes * columns, INPUT_ERROR, aim, StatedGrid)
    points, value, error, _ = over_grid(batch, weights, question)
    assert isinstance(points, StatedGrid)
    shape = classes, columns, *points.beta.shape
    return points, value.reshape(shape), error.reshape(shape)


def _per_service_rate(batch: Batch, value: Array, error: Array, work: Array, doubt: Array) -> None:
    """Turn the lengths' derivatives into those of the work, which is length/mu."""
    for j, name in enumerate(batch.kernel.service_rates):
        if name in batch.kernel.parameters:
            value[j, batch.kernel.parameters.index(name)] -= work[j]
            error[j, batch.kernel.parameters.index(name)] += doubt[j]
    factor = series.per_customer(batch, "work")[:, None, :, None]
    value *= factor
    error *= factor


def _complaint(points: StatedGrid, error: Array, means: Array, rtol: float) -> str:
    """An input of 0 has no scale of its own, and counts as 1 or as its tier's largest weight."""
    batch, names = points.batch, points.batch.kernel.parameters
    params = np.broadcast_to(batch.params[: len(names), :, None], (len(names), *points.beta.shape))
    units = np.abs(np.concatenate([params, points.relative]))
    with np.errstate(all="ignore"):
        relative = error * np.where(units > 0, units, 1) / means[:, None]
    relative[np.isinf(error)] = np.inf
    relative = points.finish(np.where(batch.rates[:, None, :, None] > 0, relative, 0))
    if not (missed := relative > rtol).any():
        return ""
    inputs = [*names, *(f"weight {k + 1}" for k in range(len(means)))]
    short = ", ".join(x for i, x in enumerate(inputs) if missed[:, i].any())
    each = np.where(missed, relative, 0).max(axis=(0, 1))
    where = place(int(each.argmax()), each.shape)
    if each.max() == np.inf:
        # A weight can always move, so there it is the solver that failed.
        cause = CAUSES if np.isinf(relative[:, len(names) :]).any() else IMMOVABLE
        return f"some derivatives in {short} were not found{where}, and are NaN. {cause}"
    return (
        f"the derivatives in {short} may miss rtol = {rtol:g} at {np.count_nonzero(each)} of "
        f"{each.size} points: parameter*derivative/mean may be off by {each.max():.1e}{where}. "
        f"See .error. {CAUSES}"
    )
