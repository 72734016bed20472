"""One question over many rows of parameters, in chunks, on any ``concurrent.futures`` executor."""

import os
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from numbers import Number
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..files.atomic import atomic_text, check_output, writing
from ..runtime.arrays import common_shape, real_array
from ..runtime.batch import check_names, merged
from ..runtime.errors import InputError, warn
from ..runtime.kernel import Kernel
from ..runtime.names import with_rates
from ..runtime.progress import progress
from ..runtime.results import Array, Mean
from ..runtime.weights import Weights, allow_beta
from ..system import Evaluator
from . import weight_columns
from .job import Job, joined
from .questions import NOT_MET
from .sweep_table import SweepTable
from .workers import chunk_size, in_order, worker_count


def _holds_numbers(column: Any) -> bool:
    """Text, dates, flags and columns without any value do not."""
    try:
        array = np.asarray(column)
    except ValueError:
        return False  # lists of unequal length
    if array.dtype.kind != "O":
        return array.dtype.kind in "iufc" and not np.isnan(array).all()
    return not any(isinstance(x, str) for x in array.flat) and any(
        isinstance(x, Number) and not isinstance(x, bool) and x == x for x in array.flat
    )


@contextmanager
def _standard_output() -> Iterator[TextIO]:
    with writing("to standard output"):
        yield sys.stdout
        sys.stdout.flush()


def _take_sharing(kernel: Kernel, given: dict[str, Any], beta: Any) -> dict[str, Array]:
    """Beta, or the weights and tiers, from the argument or else taken out of ``given``."""
    has_column = "beta" in given and "beta" not in kernel.parameters
    if beta is not None and has_column:
        raise InputError("beta is given twice, as a column and as an argument")
    beta = given.pop("beta") if has_column else beta
    found = weight_columns.among(kernel, given)
    if isinstance(beta, Weights):
        for name in filter(lambda name: _holds_numbers(given[name]), found):
            raise InputError(f"{name} is given twice, as a column and in the Weights")
        return weight_columns.of_weights(beta, kernel.classes)
    if beta is not None:
        allow_beta(kernel.classes, "gpsq.Weights, or columns from weight1")
        return {"beta": real_array("beta", beta)}
    no_beta = "give beta, as a column or as an argument, or columns from weight1"
    weight_columns.require_complete(kernel, found, no_beta)
    return {name: real_array(name, given.pop(name)) for name in found}


def sweep(
    evaluator: Evaluator,
    points: Any,
    beta: Any = None,
    *,
    of: str | None = None,
    percentile: Any = None,
    t: Any = None,
    k: Any = None,
    overflow: Any = None,
    method: str = "auto",
    rtol: float | None = None,
    executor: Executor | None = None,
    chunk: int = 4096,
) -> Mean:
    """Answers for ``evaluator``'s model at each of many ``points``: a Mean, as [queue, point].

    ``points`` is a DataFrame or mapping of parameters. The weight ``beta`` is an argument,
    which may be a Weights, or a column. Without it, the columns weight1, weight2 and so on hold the
    weights, and tier1, tier2 and so on any tiers.

    ``of``, ``method`` and ``rtol`` are as in System.mean, and ``of`` may also be ``"variance"``.
    In place of means, one of these asks for more: ``percentile``, such as 0.99, of the delay, or
    of the length with ``of="queue"``; ``t`` for P(delay > t); ``k`` for P(length > k); or
    ``overflow`` for buffer sizes. A list of levels gives [queue, level, point].

    Points are solved at most ``chunk`` at a time, on all workers of a concurrent.futures
    ``executor`` if one is given.

    A bad point gets NaN and a ``.reason``, and does not stop the rest. Columns of text or dates
    are passed over. An unknown column of numbers is an error: it may be a misspelt parameter.

    >>> import gpsq
    >>> points = {"lam1": [0.7, 0.95], "lam2": 0.1, "n": 2}
    >>> sweep(gpsq.load("binomial"), points, beta=0.3).value[0].round(4)
    array([1.4679,    nan])
    """
    job = Job.of_evaluator(
        evaluator, of, method, rtol, percentile=percentile, t=t, k=k, overflow=overflow
    )
    given = with_rates(merged(points, {}), job.kernel.service_rates)
    chunk = job.rows_at_once(chunk)
    sharing = _take_sharing(job.kernel, given, beta)
    given = {n: x for n, x in given.items() if n in evaluator.parameters or _holds_numbers(x)}
    check_names(job.kernel, given)
    arrays = {name: real_array(name, value) for name, value in given.items()}
    shape = common_shape({name: x.shape for name, x in (sharing | arrays).items()})
    # A parameter that is named like a weight has hidden the shape of that weight.
    shape = common_shape({"the parameters": shape} | {n: x.shape for n, x in sharing.items()})
    size, workers = int(np.prod(shape)), worker_count(executor)
    chunk = chunk_size(size, workers, chunk)

    def cut(columns: dict[str, Array], start: int) -> dict[str, Array]:
        return {
            n: np.broadcast_to(x, shape).flat[start : start + chunk] for n, x in columns.items()
        }

    starts = range(0, max(size, 1), chunk)
    chunks = ((cut(arrays, i), cut(sharing, i)) for i in starts)
    parts = []
    with progress("gpsq: sweeping", size, "points") as advance:
        for part in in_order(job.solve, chunks, executor, workers):
            parts.append(part)
            advance(part.reason.size)
    result, rtol = joined(parts, shape), job.asked.rtol
    if missed := sum(NOT_MET in reason for reason in result.reason[result.reason != ""]):
        goal = "the tolerance" if rtol is None else f"rtol = {rtol:g}"
        warn(f"{goal} {NOT_MET} at {missed} of {size} points. See .error and .reason")
    return result


def sweep_file(
    evaluator: Evaluator,
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    constants: Mapping[str, float] | None = None,
    of: str | None = None,
    percentile: Any = None,
    t: Any = None,
    k: Any = None,
    overflow: Any = None,
    method: str = "auto",
    rtol: float | None = None,
    executor: Executor | None = None,
    chunk: int = 4096,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[int, int]:
    """Sweep the CSV file ``source`` into ``output``, or to standard output, row for row.

    Returns the number of rows, and the number of those with a reason. ``constants`` holds the
    parameters that are not columns; likewise beta, or weight1, tier1 and so on.
    The file's ``encoding`` and ``decimal`` mark
    are detected unless given. ``evaluator``, ``of``, ``percentile``, ``t``, ``k``, ``overflow``,
    ``method``, ``rtol``, ``executor`` and ``chunk`` are as in ``sweep``.
    """
    job = Job.of_evaluator(
        evaluator, of, method, rtol, percentile=percentile, t=t, k=k, overflow=overflow
    )
    chunk = job.rows_at_once(chunk)
    check_output(None if output is None else Path(output), Path(source))
    workers = worker_count(executor)
    constants = with_rates(merged(constants, {}), job.kernel.service_rates)
    rows = flagged = 0
    with (
        closing(SweepTable(Path(source), job.kernel, constants, encoding, decimal)) as points,
        _standard_output() if output is None else atomic_text(Path(output)) as stream,
        progress("gpsq: sweeping", None, "rows") as advance,
    ):
        stream.write(points.heading(job.headings))
        chunks = points.chunks(chunk, workers)
        for text, count, bad in in_order(job.solve_rows, chunks, executor, workers):
            stream.write(text)
            rows, flagged = rows + count, flagged + bad
            advance(count)
    return rows, flagged
