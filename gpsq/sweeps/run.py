"""Means over many rows of parameters, in chunks, on any ``concurrent.futures`` executor."""

import os
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Number
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ..compiled import batch_of
from ..files.atomic import atomic_text, check_output, writing
from ..runtime.arrays import common_shape, real_array
from ..runtime.batch import check_names, merged
from ..runtime.errors import InputError, warn, whole_number
from ..runtime.kernel import Kernel
from ..runtime.progress import progress
from ..runtime.results import Array, Mean
from ..solvers.questions import mean
from ..system import Evaluator
from .sweep_table import Chunk, SweepTable
from .workers import chunk_size, in_order, worker_count

# A chunk is held in memory, and a larger one would take many gigabytes.
MAX_CHUNK = 10**8
# A row with phases takes a solve of its own, so this many keep the progress moving.
CHUNK_WITH_PHASES = 8


@dataclass(frozen=True)
class _Job:
    """What a worker needs. It pickles, and a built kernel brings its source along."""

    kernel: Kernel
    of: str
    method: str
    rtol: float

    @classmethod
    def of_evaluator(cls, evaluator: Evaluator, of: str, method: str, rtol: float) -> "_Job":
        if not isinstance(evaluator, Evaluator):
            raise InputError(
                "a sweep needs the evaluator of a GPS model, from gpsq.load or gpsq.build"
            )
        job = cls(evaluator._kernel, of, method, rtol)
        # A bad option should fail here, and not in every worker.
        job.solve((dict.fromkeys(job.kernel.parameters, ()), np.empty(0)))
        return job

    def rows_at_once(self, chunk: int) -> int:
        chunk = whole_number("chunk", chunk, 1, MAX_CHUNK)
        return chunk if self.kernel.has_series else min(chunk, CHUNK_WITH_PHASES)

    def solve(self, chunk: tuple[Mapping[str, Any], Array]) -> Mean:
        batch = batch_of(self.kernel, chunk[0], "nan")
        found = mean(batch, chunk[1], self.of, self.method, self.rtol, quiet=True)
        reason = found.reason.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            reached = np.fmax(*(found.error / found.value))
        reached[np.isinf(found.error).any(axis=0)] = np.inf
        for i in np.flatnonzero(reached > self.rtol):
            reason[i] = f"rtol = {self.rtol:g} was not met: the relative error is {reached[i]:.1e}"
        for j, i in np.argwhere(np.isnan(found.value) & (reason == "")):
            reason[i] = f"class {j + 1} has no arrivals, and so no delay"
        return Mean(found.value, found.error, found.method, reason)

    def solve_rows(self, chunk: Chunk) -> tuple[str, int, int]:
        """The chunk's lines of output, its rows, and how many of them have a reason."""
        columns = chunk.numbers()
        return chunk.answered(self.solve((columns, columns.pop("beta"))))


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


def sweep(
    evaluator: Evaluator,
    points: Any,
    beta: Any = None,
    *,
    of: str = "queue",
    method: str = "auto",
    rtol: float = 1e-6,
    executor: Executor | None = None,
    chunk: int = 4096,
) -> Mean:
    """The Mean, as [queue, point], of ``evaluator``'s model at each of many ``points``.

    ``points`` is a DataFrame or mapping of parameters. The weight ``beta`` is an argument or a
    column. ``of``, ``method`` and ``rtol`` are as in System.mean. Points are solved at most
    ``chunk`` at a time, on all workers of a concurrent.futures ``executor`` if one is given.

    A bad point gets NaN and a ``.reason``, and does not stop the rest. Columns of text or dates
    are passed over. An unknown column of numbers is an error: it may be a misspelt parameter.

    >>> import gpsq
    >>> points = {"lam1": [0.7, 0.95], "lam2": 0.1, "n": 2}
    >>> sweep(gpsq.load("binomial"), points, beta=0.3).value[0].round(4)
    array([1.4679,    nan])
    """
    job, given = _Job.of_evaluator(evaluator, of, method, rtol), merged(points, {})
    chunk = job.rows_at_once(chunk)
    if beta is None and ("beta" not in given or "beta" in evaluator.parameters):
        raise InputError("give beta, as a column or as an argument")
    if beta is not None and "beta" in given and "beta" not in evaluator.parameters:
        raise InputError("beta is given twice, as a column and as an argument")
    weights = real_array("beta", given.pop("beta") if beta is None else beta)
    given = {n: x for n, x in given.items() if n in evaluator.parameters or _holds_numbers(x)}
    check_names(job.kernel, given)
    arrays = {name: real_array(name, value) for name, value in given.items()}
    shape = common_shape({"beta": weights.shape} | {name: x.shape for name, x in arrays.items()})
    size, workers = int(np.prod(shape)), worker_count(executor)
    chunk = chunk_size(size, workers, chunk)

    def cut(array: Array, start: int) -> Array:
        return np.broadcast_to(array, shape).flat[start : start + chunk]

    starts = range(0, max(size, 1), chunk)
    chunks = (({n: cut(x, i) for n, x in arrays.items()}, cut(weights, i)) for i in starts)
    parts = []
    with progress("gpsq: sweeping", size, "points") as advance:
        for part in in_order(job.solve, chunks, executor, workers):
            parts.append((part.value, part.error, part.method, part.reason))
            advance(part.reason.size)
    fields = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    result = Mean(*(x.reshape(x.shape[:-1] + shape) for x in fields))
    if missed := np.count_nonzero((result.error > rtol * result.value).any(axis=0)):
        warn(f"rtol = {rtol:g} was not met at {missed} of {size} points. See .error and .reason")
    return result


def sweep_file(
    evaluator: Evaluator,
    source: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    constants: Mapping[str, float] | None = None,
    of: str = "queue",
    method: str = "auto",
    rtol: float = 1e-6,
    executor: Executor | None = None,
    chunk: int = 4096,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[int, int]:
    """Sweep the CSV file ``source`` into ``output``, or to standard output, row for row.

    Returns the number of rows, and the number of those with a reason. ``constants`` holds the
    parameters, beta included, that are not columns. The file's ``encoding`` and ``decimal`` mark
    are detected unless given. ``evaluator``, ``of``, ``method``, ``rtol``, ``executor`` and
    ``chunk`` are as in ``sweep``.
    """
    job = _Job.of_evaluator(evaluator, of, method, rtol)
    chunk = job.rows_at_once(chunk)
    check_output(None if output is None else Path(output), Path(source))
    workers = worker_count(executor)
    rows = flagged = 0
    with (
        SweepTable(Path(source), job.kernel, merged(constants, {}), encoding, decimal) as points,
        _standard_output() if output is None else atomic_text(Path(output)) as stream,
        progress("gpsq: sweeping", None, "rows") as advance,
    ):
        stream.write(points.heading(of))
        chunks = points.chunks(chunk, workers)
        for text, count, bad in in_order(job.solve_rows, chunks, executor, workers):
            stream.write(text)
            rows, flagged = rows + count, flagged + bad
            advance(count)
    return rows, flagged
