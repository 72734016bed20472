"""Put a question to a solver at every parameter set and weight, and warn where it falls short."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime import means, series
from ..runtime.arrays import real_number
from ..runtime.batch import Batch
from ..runtime.errors import one_of, warn
from ..runtime.progress import progress
from ..runtime.results import Array, Mean, Moments, Served
from ..runtime.series import BetaGrid
from .choice import solver_for
from .pair.variances import relative_errors
from .tails import WARN_ABOVE, Question, report_error

# Priority moments come without an error. This is the tolerance that other moments have by default.
PRIORITY_TOLERANCE = 1e-6


def mean(batch: Batch, beta: Any, of: str, method: str, rtol: float, quiet: bool = False) -> Mean:
    if batch.kernel.has_series:
        return means.mean(batch, beta, of, method, rtol, quiet)
    one_of("method", method, ("auto", "pade", "exact"))
    if method == "pade":
        series.require_series(batch, "the Padé approximant")
    from .source_means import SourceMeans

    rtol = real_number("rtol", rtol, 0, 1)
    series.check_measure(batch, of)
    points = BetaGrid(batch, beta)
    value, error = np.zeros((2, 2, *points.beta.shape))
    valid = np.ones(points.beta.shape, bool) if points.bad is None else ~points.bad
    value[:, valid], error[:, valid] = SourceMeans(batch, rtol).auto(
        np.nonzero(valid)[0], points.beta[valid], mend=True
    )
    if not quiet and not (error <= rtol * value).all():
        means.report(points.finish(value.copy()), points.finish(error.copy()), rtol)
    return points.mean(value, error, of, np.ones(points.beta.shape, bool))


def priority(batch: Batch, high: int) -> Moments:
    if batch.kernel.has_series:
        return series.priority(batch, high)
    series.require_two_classes(batch, "priority, unlike a Weights with tiers,")
    one_of("high", high, (1, 2))
    variance, covariance = second_moments(batch, 2.0 - high, PRIORITY_TOLERANCE)
    of = batch.kernel.quantity
    lengths = mean(batch, 2.0 - high, of, "exact", PRIORITY_TOLERANCE)
    return Moments(lengths.value, variance.value, covariance.value)


def second_moments(batch: Batch, beta: Any, rtol: float) -> tuple[Served, Served]:
    """The variances and the covariance."""
    rtol = real_number("rtol", rtol, 0, 1)
    batch = batch.within(rtol)
    points = BetaGrid(batch, beta)
    value, error = _at_points(points, 3, lambda i: solver_for(batch, i).second_moments, rtol)
    if (worst := relative_errors(value, error).max(initial=0)) > rtol:
        warn(f"rtol = {rtol:g} was not met; the relative error reached is {worst:.1e}. See .error")
    return points.served(value[:2], error[:2], "exact"), points.served(value[2], error[2], "exact")


def ask(batch: Batch, beta: Any, question: Question, **argument: Array) -> Served:
    """Put one question to each queue's distribution, at every point."""
    if batch.kernel.classes > 2:
        from . import class_questions

        return class_questions.ask(batch, beta, question, **argument)
    batch = batch.within(WARN_ABOVE)
    points = BetaGrid(batch, beta, **argument)
    (levels,) = points.others.values()
    value, error = np.zeros((2, 2, *points.beta.shape))
    worst = 0.0
    with progress("gpsq: distributions", points.beta.size, "points") as advance:
        for index, weight, where in points.distinct():
            for queue, tail in enumerate(solver_for(batch, index).tails(weight)):
                answer = question(tail, levels[index, where])
                value[queue, index, where], error[queue, index, where] = answer
                worst = max(worst, tail.error)
            advance(where.size)
    report_error(worst)
    return points.served(value, error, "exact")


def _at_points(
    points: BetaGrid,
    rows: int,
    method_of: Callable[[int], Callable[[float, float], tuple[Array, Array]]],
    rtol: float,
) -> tuple[Array, Array]:
    """Values and errors as [row, set, point]. A set's solver serves all its weights."""
    value, error = np.zeros((2, rows, *points.beta.shape))
    method_of = lru_cache(1)(method_of)
    with progress("gpsq: exact solves", points.beta.size, "points") as advance:
        for index, weight, where in points.distinct():
            found = method_of(index)(weight, rtol)
            value[:, index, where], error[:, index, where] = (x[:, None] for x in found)
            advance(where.size)
    return value, error
