"""What a sweep can ask of a row. A question is one entry of QUESTIONS."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..runtime.arrays import real_array, require, whole_array
from ..runtime.batch import Batch
from ..runtime.buffers import LEAST_LOSS
from ..runtime.errors import InputError, one_of
from ..runtime.kernel import Kernel
from ..runtime.results import Array, Mean, Served
from ..runtime.series import MEASURES
from ..runtime.status import MEANINGS, Status
from ..solvers import questions
from ..solvers.tails import Tail
from ..solvers.tolerances import (
    SIMULATED_VARIANCES_RTOL,
    loss_rtol,
    variance_rtol,
)
from ..system import probability

# Every reason that is about accuracy has these words.
NOT_MET = "was not met"


class Asked(NamedTuple):
    """A question's options. ``levels`` is one number, or [level, 1] to meet a row of points."""

    of: str
    method: str
    rtol: float | None
    levels: Array


class RowQuestion(NamedTuple):
    """It answers one ``of``, at the levels of the option named ``level`` if it has one.

    ``column`` is the heading for a class j. ``allowed`` gives the absolute error that the values
    may have where there is no rtol, and ``usual_rtol`` the rtol where the user names none.
    """

    of: str
    level: str
    column: str
    ask: Callable[[Batch, Any, Asked], Served]
    options: tuple[str, ...] = ()
    usual_rtol: Callable[[Kernel, str], float | None] = lambda kernel, method: None
    allowed: Callable[[Batch, Array, float | None], Any] | None = None


def _mean(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.mean(batch, weights, asked.of, asked.method, asked.rtol, quiet=True)


def _variance(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.variance(batch, weights, asked.rtol, quiet=True)


def _loss(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.loss(batch, weights, asked.rtol, quiet=True)


def _loss_error(batch: Batch, value: Array, rtol: float | None) -> Array:
    return np.asarray(np.fmax(value, LEAST_LOSS) * (rtol or loss_rtol(batch.kernel.classes)))


def _delay_quantile(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.delay_quantile(batch, weights, asked.levels, asked.rtol, quiet=True)


def _delay_tail(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.delay_tail(batch, weights, asked.levels, asked.rtol, quiet=True)


def _tail(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.of_lengths(batch, weights, Tail.above, quiet=True, k=asked.levels)


def _buffer_size(batch: Batch, weights: Any, asked: Asked) -> Served:
    return questions.of_lengths(batch, weights, Tail.sizes, quiet=True, overflow=asked.levels)


def _quantile(batch: Batch, weights: Any, asked: Asked) -> Served:
    return _buffer_size(batch, weights, asked._replace(levels=1 - asked.levels))


def _delay_tail_error(batch: Batch, value: Array, rtol: float | None) -> Array:
    usual = questions.delay_accuracy(batch)
    return usual._replace(rtol=rtol or usual.rtol).allowed(value)


def _tail_error(batch: Batch, value: Array, rtol: float | None) -> float:
    return questions.length_error(batch)


def _method(kernel: Kernel, method: str) -> str:
    """One tolerance serves all the rows, and any of them may have both sizes and a limit."""
    return "simulation" if kernel.has_laws and kernel.buffers else method


def _mean_rtol(kernel: Kernel, method: str) -> float:
    return questions.mean_rtol(kernel, _method(kernel, method))


def _loss_rtol(kernel: Kernel, method: str) -> float:
    return loss_rtol(kernel.classes, _method(kernel, method))


def _variance_rtol(kernel: Kernel, method: str) -> float:
    return SIMULATED_VARIANCES_RTOL if kernel.has_laws else variance_rtol(kernel.classes)


# The first entry with a level serves where ``of`` is not given. "length" is what the model counts.
QUESTIONS = (
    *(RowQuestion(of, "", "{of}{j}", _mean, ("method", "rtol"), _mean_rtol) for of in MEASURES),
    RowQuestion("variance", "", "variance{j}", _variance, ("rtol",), _variance_rtol),
    RowQuestion("loss", "", "loss{j}", _loss, ("rtol",), _loss_rtol, _loss_error),
    RowQuestion("delay", "percentile", "delay{j}_p{percent}", _delay_quantile, ("rtol",)),
    RowQuestion(
        "delay", "t", "delay{j}_above_{level}", _delay_tail, ("rtol",), allowed=_delay_tail_error
    ),
    RowQuestion("length", "percentile", "{of}{j}_p{percent}", _quantile),
    RowQuestion("length", "k", "{of}{j}_above_{level}", _tail, allowed=_tail_error),
    RowQuestion("length", "overflow", "buffer{j}_at_{level}", _buffer_size),
)
OF = tuple(question.of for question in QUESTIONS if not question.level)


def _times(name: str, value: Any) -> Array:
    times = real_array(name, value)
    require(name, times, (times >= 0) & np.isfinite(times), "finite and at least 0")
    return times


def _shares(name: str, value: Any) -> Array:
    shares = real_array(name, value)
    require(name, shares, (shares > 0) & (shares < 1), "above 0 and below 1, as 0.99 is for 99%")
    return shares


LEVELS = {"percentile": _shares, "t": _times, "k": whole_array, "overflow": probability}


def chosen(of: str | None, levels: Mapping[str, Any], quantity: str) -> tuple[int, str, Array]:
    """The number of the question that these options ask, its ``of``, and its checked levels."""
    given = [name for name, value in levels.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"a sweep asks one question: give {given[0]} or {given[1]}, not both")
    level = given[0] if given else ""
    fitting = {
        quantity if question.of == "length" else question.of: number
        for number, question in enumerate(QUESTIONS)
        if question.level == level
    }
    if of is None:
        of = next(iter(fitting))
    one_of("of", of, OF)
    if of not in fitting:
        raise InputError(f"with {level}, of must be {' or '.join(fitting)} here, not {of}")
    values = LEVELS[level](level, levels[level]) if level else np.zeros(())
    if values.ndim > 1 or not values.size:
        raise InputError(f"{level} must be a number or a list of numbers")
    if np.unique(values).size < values.size:
        raise InputError(f"{level} has the same number twice")
    return fitting[of], of, values[:, None] if values.ndim else values


def headings(question: RowQuestion, asked: Asked, classes: int) -> list[str]:
    """Class by class, and level by level within a class."""
    return [
        question.column.format(of=asked.of, j=j + 1, level=f"{x:.15g}", percent=f"{100 * x:.14g}")
        for j in range(classes)
        for x in asked.levels.ravel().tolist()
    ]


def answered(question: RowQuestion, asked: Asked, batch: Batch, weights: Any) -> Mean:
    """The answers for a flat batch, with a method and a reason for each row."""
    found = question.ask(batch, weights, asked)
    method = found.method[0] if asked.levels.ndim else found.method
    reason = found.reason.copy() if isinstance(found, Mean) else _refusals(batch, method)
    for i, words in _shortfalls(question, asked, batch, found).items():
        reason[i] = words
    for j, *_, i in np.argwhere(np.isnan(found.value) & (reason == "")):
        reason[i] = f"class {j + 1} has no arrivals, and so no delay"
    return Mean(found.value, found.error, method, reason)


def _refusals(batch: Batch, method: Array) -> Array:
    """Why the rows without a method have none. A set may prove invalid only with more digits."""
    refused = method == ""
    own = batch.within(np.inf, np.flatnonzero(refused[: batch.size])).reasons
    return np.where(refused & (own == ""), MEANINGS[Status.BAD_BETA], own)


def _shortfalls(question: RowQuestion, asked: Asked, batch: Batch, found: Served) -> dict[int, str]:
    """The rows that are less accurate than they should be, with a reason for each."""
    shape = (batch.kernel.classes, asked.levels.size, found.value.shape[-1])
    value, error = found.value.reshape(shape), found.error.reshape(shape)
    reasons = {}
    if question.allowed is not None:
        for j, level, i in np.argwhere(error > question.allowed(batch, value, asked.rtol))[::-1]:
            reasons[i] = (
                f"the tolerance {NOT_MET}: class {j + 1} has an error of {error[j, level, i]:.1e}"
            )
    elif asked.rtol is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            reached = np.fmax.reduce(error / value, axis=(0, 1))
        reached[np.isinf(error).any(axis=(0, 1))] = np.inf
        for i in np.flatnonzero(reached > asked.rtol):
            reasons[i] = f"rtol = {asked.rtol:g} {NOT_MET}: the relative error is {reached[i]:.1e}"
    if question.level:
        for j, level, i in np.argwhere(np.isinf(error))[::-1]:
            reasons[i] = (
                f"the tolerance {NOT_MET}: {question.level} = {asked.levels.flat[level]:.15g} "
                f"cannot be resolved for class {j + 1}"
            )
    return reasons
