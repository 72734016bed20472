"""What users ask of a System: each question's arguments, its tolerance and its warning."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime import series
from ..runtime.arrays import real_array, real_number, require
from ..runtime.batch import Batch
from ..runtime.buffers import HOW_TO_GET_BUFFERS, LEAST_LOSS
from ..runtime.errors import InputError, one_of
from ..runtime.kernel import Kernel
from ..runtime.means import shortfall
from ..runtime.results import Array, Estimate, Mean, Moments, Served
from ..runtime.schedule import Schedule
from .aims import Aim
from .door import of_packets, pair_means
from .interface import Answer, Solver
from .loop import Question, over_grid
from .tails import Readings, Tail
from .tolerances import (
    CONSTANT_SIZES_RTOL,
    DELAY_ACCURACY,
    SIMULATED_DELAY_ACCURACY,
    SIMULATED_RTOL,
    SIMULATED_VARIANCES_RTOL,
    Accuracy,
    default_rtol,
    loss_rtol,
    tail_error,
    variance_rtol,
)

# A formula's rounding must stay well below the accuracy of a delay's tail.
DELAY_INPUT_ERROR = 1e-6
CAUSES = "Very long bursts, large batches, very rare classes and a load very near 1 can cause this"


def tolerance(rtol: float | None, usual: Any) -> Any:
    return usual if rtol is None else real_number("rtol", rtol, 0, 1)


def mean(
    batch: Batch, weights: Any, of: str, method: str, rtol: float | None, quiet: bool = False
) -> Mean:
    classes = batch.kernel.classes
    one_of("of", of, series.MEASURES)
    if (batch := batch if of == "work" else of_packets(batch)).kernel.has_laws:
        return _mean_with_laws(batch, weights, of, method, rtol, quiet)
    if not isinstance(method, str) or method != "auto":
        if method == "pade":
            series.require_series(batch, "the Padé approximant")
        others = (
            ("pade", "exact")
            if classes == 2 and not (batch.kernel.buffers or batch.kernel.is_marked)
            else ("exact", "projection", "simulation")
        )
        one_of("method", method, ("auto", *others))
    aim = tolerance(rtol, default_rtol(classes, method))
    if batch.is_pair and method not in ("projection", "simulation"):
        return pair_means(batch, aim).on_grid(weights, of, method, quiet)
    series.check_measure(batch, of)
    # Little's law then needs the admitted rate, which comes with the solve.
    of_admitted = of == "delay" and not batch.conserves_work
    goal = Aim("delay" if of_admitted else "mean", aim, classes, method)

    def ask(solver: Solver, schedule: Schedule) -> Answer:
        return (solver.mean_delays if of_admitted else solver.means)(schedule, aim)

    points, value, error, methods = over_grid(batch, weights, _of_means(ask, goal, quiet))
    if of_admitted:
        value[batch.rates == 0] = error[batch.rates == 0] = np.nan
    return points.mean(value, error, "queue" if of_admitted else of, methods)


def _mean_with_laws(
    batch: Batch, weights: Any, of: str, method: str, rtol: float | None, quiet: bool
) -> Mean:
    """A solver's own means count packets in continuous time, and units of work in slots."""
    kernel, classes = batch.kernel, batch.kernel.classes
    if not kernel.discrete:
        series.check_measure(batch, of)
    one_of("method", method, ("auto", "exact", "projection", "simulation"))
    aim = tolerance(rtol, mean_rtol(kernel, "simulation" if is_simulated(batch) else method))
    if is_simulated(batch) and method in ("exact", "projection"):
        raise InputError("service times together with limited buffers can only be simulated")

    def ask(solver: Solver, schedule: Schedule) -> Answer:
        if of == kernel.quantity:
            return solver.means(schedule, aim)
        delays = solver.mean_delays(schedule, aim)
        return delays if of == "delay" else solver.admitted(schedule, delays)

    question = _of_means(ask, Aim("mean", aim, classes, method), quiet)
    points, value, error, methods = over_grid(batch, weights, question)
    return points.mean(value, error, "queue", methods)


def _of_means(ask: Callable[..., Answer], aim: Aim, quiet: bool) -> Question:
    """Beyond a pair, "exact" is the projection."""
    return Question(
        ask,
        lambda found: "" if quiet else _shortfall(found.value, found.error, aim.rtol, aim.classes),
        aim.classes,
        aim.rtol,
        aim._replace(method="projection") if aim.method == "exact" else aim,
    )


def mean_rtol(kernel: Kernel, method: str) -> float:
    least = CONSTANT_SIZES_RTOL * kernel.has_constant_sizes
    return max(default_rtol(kernel.classes, method), least)


def length_error(batch: Batch) -> float:
    """The absolute error that the tails of the lengths may have."""
    return SIMULATED_RTOL if is_simulated(batch, True) else tail_error(batch.kernel.classes)


def is_simulated(batch: Batch, of_distribution: bool = False) -> bool:
    """With laws of service the projection knows no limits, and no distribution of the packets."""
    kernel = batch.kernel
    is_limited = bool((batch.buffers < np.inf).any())
    return kernel.has_laws and (is_limited or (of_distribution and not kernel.discrete))


def loss(batch: Batch, weights: Any, rtol: float | None, quiet: bool = False) -> Served:
    require_buffers(batch)
    method = "simulation" if is_simulated(batch) else "auto"
    aim = tolerance(rtol, loss_rtol(classes := batch.kernel.classes, method))
    question = Question(
        lambda solver, schedule: solver.losses(schedule, aim),
        lambda found: _shortfall(np.maximum(found.value, LEAST_LOSS), found.error, aim, classes),
        classes,
        aim * LEAST_LOSS,
        None if batch.conserves_work else Aim("loss", aim, classes),
    )
    return _served(batch, weights, question, quiet)


def require_buffers(batch: Batch) -> None:
    if not batch.kernel.buffers:
        raise InputError(f"only a model with buffers has a loss: give {HOW_TO_GET_BUFFERS}")


def variance(batch: Batch, weights: Any, rtol: float | None, quiet: bool = False) -> Served:
    classes = batch.kernel.classes
    usual = SIMULATED_VARIANCES_RTOL if is_simulated(batch, True) else variance_rtol(classes)
    aim = tolerance(rtol, usual)
    return _second_moments(batch, weights, aim, classes, lambda found: found.value, quiet)


def with_covariance(batch: Batch, weights: Any, rtol: float | None) -> Served:
    """Both variances and then the covariance, which may be 0 and so has their scale."""

    def scale(found: Estimate) -> Array:
        first, second = np.where(np.isfinite(found.value[:2]), found.value[:2], 1)
        return np.array([first, second, np.sqrt(np.abs(first * second))])

    series.require_two_classes(batch, "covariance")
    series.require_conserved_work(batch, "covariance")
    series.require_unmarked(batch, "covariance")
    return _second_moments(batch, weights, tolerance(rtol, variance_rtol(2)), 3, scale)


def priority(batch: Batch, high: int) -> Moments:
    if batch.kernel.has_series:
        return series.priority(batch, high)
    series.require_two_classes(batch, "priority, unlike a Weights with tiers,")
    series.require_conserved_work(batch, "priority, unlike a Weights with tiers,")
    series.require_unmarked(batch, "priority, unlike a beta of 0 or 1,")
    one_of("high", high, (1, 2))
    second = with_covariance(batch, 2.0 - high, None).value
    lengths = mean(batch, 2.0 - high, batch.kernel.quantity, "exact", None)
    return Moments(lengths.value, second[:2], second[2, ...])


def of_lengths(
    batch: Batch,
    weights: Any,
    read: Callable[[Tail, Array], tuple[Array, Array]],
    quiet: bool = False,
    **levels: Array,
) -> Served:
    """``read`` each queue's distribution. An ``overflow`` is a chance that it must resolve."""
    aim, classes, readings = length_error(batch), batch.kernel.classes, Readings(read)
    missed = np.zeros(classes, bool)

    def ask(solver: Solver, schedule: Schedule, asked: Array) -> Answer:
        tails, method = solver.tails(schedule, aim, [asked] * classes * ("overflow" in levels))
        value, error = np.stack([readings(tail, asked) for tail in tails], axis=1)
        missed[:] |= np.isnan(value).any(axis=1) | [tail.error > aim for tail in tails]
        return Answer(value, error, method)

    def complaint(_: Estimate) -> str:
        words = readings.complaint(aim)
        return words and words + _concerned(missed)

    question = Question(ask, complaint, classes, aim)
    return _served(batch, weights, question, quiet, **levels)


def delay_tail(
    batch: Batch, weights: Any, t: Any, rtol: float | None, quiet: bool = False
) -> Served:
    batch = of_packets(batch)
    times, aim = real_array("t", t), tolerance(rtol, None)
    require("t", times, (times >= 0) & np.isfinite(times), "finite and at least 0")

    goal = Aim("tail", aim or 0.0, batch.kernel.classes)

    def complaint(found: Estimate) -> str:
        if not goal.short(found.value, found.error).any():
            return ""
        usual = delay_accuracy(batch)
        wanted = usual._replace(rtol=aim or usual.rtol)
        missed = np.isinf(found.error) | (found.error > wanted.allowed(found.value))
        return bool(missed.any()) * (
            f"{missed.sum()} of {missed.size} delay tails may be off by more than {wanted.rtol:g} "
            f"of the probability, or of {wanted.smallest:g} if that is larger: read .error. "
            + CAUSES
            + _concerned(missed)
        )

    return _of_delays(
        batch, weights, lambda x, s, t: x.delay_tails(s, t, aim), complaint, goal, quiet, t=times
    )


def delay_quantile(
    batch: Batch, weights: Any, q: Array, rtol: float | None, quiet: bool = False
) -> Served:
    aim = tolerance(rtol, None)

    def complaint(found: Estimate) -> str:
        if (missed := np.isinf(found.error)).any():
            return (
                f"{missed.sum()} of {missed.size} percentiles of the delay cannot be resolved, and "
                f"are NaN. {CAUSES}, and so can a q very near 1{_concerned(missed)}"
            )
        return _shortfall(found.value, found.error, aim, goal.classes) if aim else ""

    goal = Aim("quantile", aim or 0.0, batch.kernel.classes)
    return _of_delays(
        batch, weights, lambda x, s, q: x.delay_quantiles(s, q, aim), complaint, goal, quiet, q=q
    )


def _shortfall(value: Array, error: Array, rtol: float, classes: int) -> str:
    if not (missed := error > rtol * np.fmax(value, 1e-300)).any():
        return ""
    words = shortfall(value, error, rtol)
    return words and words + _concerned(missed[:classes])


def _concerned(missed: Array) -> str:
    """A sentence that names the classes with a miss, where there are more than two."""
    short = [str(j + 1) for j, row in enumerate(missed) if row.any()]
    if len(missed) <= 2 or not short:
        return ""
    return f". This concerns {'class' if len(short) == 1 else 'classes'} {', '.join(short)}"


def _served(batch: Batch, weights: Any, question: Question, quiet: bool, **levels: Array) -> Served:
    """A ``quiet`` caller judges the errors itself."""
    if quiet:
        question = question._replace(complaint=lambda _: "")
    points, value, error, methods = over_grid(batch.plain, weights, question, **levels)
    return points.served(value, error, methods)


def _second_moments(
    batch: Batch,
    weights: Any,
    rtol: float,
    rows: int,
    scale: Callable[[Estimate], Array],
    quiet: bool = False,
) -> Served:
    classes = batch.kernel.classes
    question = Question(
        lambda solver, schedule: solver.variances(schedule, rtol),
        lambda found: _shortfall(scale(found), found.error, rtol, classes),
        rows,
        rtol,
        Aim("variance", rtol, classes) if not batch.conserves_work or classes > 2 else None,
    )
    return _served(batch, weights, question, quiet)


def _of_delays(
    batch: Batch,
    weights: Any,
    ask: Callable[..., Answer],
    complaint: Callable[[Estimate], str],
    aim: Aim,
    quiet: bool,
    **levels: Array,
) -> Served:
    batch = of_packets(batch)
    question = Question(ask, complaint, batch.kernel.classes, DELAY_INPUT_ERROR, aim)
    return _served(batch, weights, question, quiet, **levels)


def delay_accuracy(batch: Batch) -> Accuracy:
    """What a tail meets by default. Phases seldom leave room to project a fourth class."""
    classes, valid = batch.kernel.classes, np.flatnonzero(batch.status == 0).tolist()
    if batch.kernel.has_constant_sizes or is_simulated(batch):
        return SIMULATED_DELAY_ACCURACY
    if classes == max(DELAY_ACCURACY) and any(batch.traffic(i).phases > 1 for i in valid):
        return SIMULATED_DELAY_ACCURACY
    return DELAY_ACCURACY.get(classes, SIMULATED_DELAY_ACCURACY)
