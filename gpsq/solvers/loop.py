"""The one loop that carries a question over the grid of parameter sets and weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.batch import Batch
from ..runtime.errors import warn
from ..runtime.progress import progress
from ..runtime.results import Array, Estimate
from ..runtime.weights import WeightsGrid
from .aims import Aim
from .door import solver_of_set
from .first_pass import first_pass
from .interface import Answer


class Question(NamedTuple):
    """``ask`` gets the levels, such as times, that one set and one schedule are asked about.

    Its answer is [row] without levels, and [row, level] with them. ``complaint`` gives the warning
    that all the results need, or an empty text. ``input_error`` is what rounding in the model's
    formula may add. With an ``aim``, a first pass in C settles what it can. ``grid`` turns the
    weights into schedules.
    """

    ask: Callable[..., Answer]
    complaint: Callable[[Estimate], str]
    rows: int
    input_error: float
    aim: Aim | None = None
    grid: type[WeightsGrid] = WeightsGrid


def over_grid(
    batch: Batch, weights: Any, question: Question, **levels: Array
) -> tuple[WeightsGrid, Array, Array, Array]:
    """The grid, and its tables of values, errors and methods. It warns at most once."""
    points = question.grid(batch := batch.within(question.input_error), weights, **levels)
    value, error = np.zeros((2, question.rows, *points.beta.shape))
    methods = np.full(points.beta.shape, "", "U10")
    method = question.aim.method if question.aim else "auto"
    solver, solved = None, -1
    with progress("gpsq: solves", points.beta.size, "points") as advance:
        left = first_pass(points, question.aim, (value, error, methods), advance)
        for index, setting, where, head_start in left:
            if solver is None or index != solved:
                solver, solved = solver_of_set(batch, index, method), index
            solver.head_start = head_start
            asked = (x[index, where] for x in points.others.values())
            found = question.ask(solver, points.schedule(setting), *asked)
            for table, part in ((value, found.value), (error, found.error)):
                table[:, index, where] = part[: question.rows].reshape(question.rows, -1)
            methods[index, where] = found.method
            advance(where.size)
    if words := question.complaint(Estimate(points.finish(value), points.finish(error))):
        warn(words)
    return points, value, error, methods
