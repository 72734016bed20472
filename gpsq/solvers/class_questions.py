"""The questions of questions.py, for three or more classes."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime import means, series
from ..runtime.arrays import real_number
from ..runtime.batch import Batch
from ..runtime.errors import one_of, warn
from ..runtime.progress import progress
from ..runtime.results import Array, Mean, Served
from ..runtime.schedule import Schedule
from ..runtime.weights import WeightsGrid
from .many import ManySolver, Solved, default_rtol
from .tails import Question, Tail

# Second moments converge more slowly than means, so their default tolerance is this much wider.
VARIANCE_MARGIN = 10
# Beyond this, a variance says too little to be given without a warning.
WIDEST_DEFAULT = 0.3


def mean(
    batch: Batch, weights: Any, of: str, method: str, rtol: float | None, quiet: bool = False
) -> Mean:
    if method == "pade":
        series.require_two_classes(batch, "the Padé approximant")
    one_of("method", method, ("auto", "exact", "projection", "simulation"))
    series.check_measure(batch, of)
    points = WeightsGrid(batch, weights)
    rtol = default_rtol(batch.kernel.classes, method) if rtol is None else rtol
    value, error, methods = _moments(points, ManySolver.means, method, rtol, quiet)
    return points.mean(value, error, of, methods)


def variance(batch: Batch, weights: Any, rtol: float | None) -> Served:
    points = WeightsGrid(batch, weights)
    usual = min(VARIANCE_MARGIN * default_rtol(batch.kernel.classes), WIDEST_DEFAULT)
    found = _moments(points, ManySolver.variances, "auto", usual if rtol is None else rtol)
    return points.served(*found)


def ask(batch: Batch, weights: Any, question: Question, **argument: Array) -> Served:
    """A tail warns where its absolute error is above the default tolerance of the means."""
    points = WeightsGrid(batch, weights, **argument)
    (levels,), rtol = points.others.values(), default_rtol(batch.kernel.classes)
    (value, error, methods), worst, unresolved = _tables(points), 0.0, 0.0
    sizing = question is Tail.buffer
    for solver, schedule, index, where in _solves(points, "auto"):
        asked = levels[index, where]
        chances = [asked] * len(value) if sizing else []
        tails, methods[index, where] = solver.tails(schedule, rtol, chances)
        for queue, tail in enumerate(tails):
            answer = tail.sizes(asked) if sizing else question(tail, asked)
            value[queue, index, where], error[queue, index, where] = answer
            if sizing:
                unresolved = asked[np.isnan(answer[0])].max(initial=unresolved)
            worst = max(worst, tail.error)
    if unresolved:
        warn(f"an overflow of {unresolved:.1e} cannot be resolved here: the size is NaN")
    if worst > rtol:
        warn(f"these probabilities have an absolute error of up to {worst:.1e}. See .error")
    return points.served(value, error, methods)


def _moments(
    points: WeightsGrid,
    measure: Callable[[ManySolver, Schedule, float], Solved],
    method: str,
    rtol: float,
    quiet: bool = False,
) -> tuple[Array, Array, Array]:
    rtol = real_number("rtol", rtol, 0, 1)
    value, error, methods = _tables(points)
    for solver, schedule, index, where in _solves(points, method):
        found = measure(solver, schedule, rtol)
        value[:, index, where], error[:, index, where] = found.value[:, None], found.error[:, None]
        methods[index, where] = found.method
    if not quiet and not (error <= rtol * value).all():
        means.report(points.finish(value.copy()), points.finish(error.copy()), rtol)
    return value, error, methods


def _tables(points: WeightsGrid) -> tuple[Array, Array, Array]:
    value, error = np.zeros((2, points.batch.kernel.classes, *points.beta.shape))
    return value, error, np.full(points.beta.shape, "", "U10")


def _solves(points: WeightsGrid, method: str) -> Iterator[tuple[ManySolver, Schedule, int, Array]]:
    method = "projection" if method == "exact" else method
    solver = lru_cache(1)(lambda index: ManySolver(points.batch.traffic(index), method))
    with progress("gpsq: solves", points.beta.size, "points") as advance:
        for index, number, where in points.distinct():
            yield solver(index), points.schedule(number), index, where
            advance(where.size)
