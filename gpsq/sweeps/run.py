"""Means over many rows of parameters, in chunks, on any ``concurrent.futures`` executor."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..files.atomic import atomic_text
from ..runtime.arrays import common_shape, real_array
from ..runtime.batch import Batch, check_names, merged
from ..runtime.errors import InputError, warn, whole_number
from ..runtime.kernel import Kernel
from ..runtime.progress import progress
from ..runtime.results import Array, Mean
from ..solvers.boundary import means
from ..system import Evaluator
from .sweep_table import Chunk, SweepTable

# Enough chunks to keep the workers busy, without reading a whole file into memory.
IN_FLIGHT = 32
Item = TypeVar("Item")
Result = TypeVar("Result")
# A chunk is held in memory, and a larger one would take many gigabytes.
MAX_CHUNK = 10**8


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

    def solve(self, chunk: tuple[Mapping[str, Any], Array]) -> Mean:
        batch = Batch(self.kernel, chunk[0], "nan")
        found = means.mean(batch, chunk[1], self.of, self.method, self.rtol, quiet=True)
        reason = found.reason.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            reached = np.fmax(*(found.error / found.value))
        for i in np.flatnonzero(reached > self.rtol):
            reason[i] = f"rtol = {self.rtol:g} was not met: the relative error is {reached[i]:.1e}"
        for j, i in np.argwhere(np.isnan(found.value) & (reason == "")):
            reason[i] = f"class {j + 1} has no arrivals, and so no delay"
        return Mean(found.value, found.error, found.method, reason)

    def solve_rows(self, chunk: Chunk) -> tuple[str, int, int]:
        """The chunk's lines of output, its rows, and how many of them have a reason."""
        columns = chunk.numbers()
        return chunk.answered(self.solve((columns, columns.pop("beta"))))


def _in_order(
    work: Callable[[Item], Result], items: Iterable[Item], executor: Executor | None
) -> Iterator[Result]:
    """Like Executor.map, but it reads only a bounded way ahead."""
    if executor is None:
        yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(work, item))
            if len(pending) >= IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _is_text(column: Any) -> bool:
    return isinstance(next(iter(np.asarray(column).flat), None), str)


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
    column. ``of``, ``method`` and ``rtol`` are as in System.mean. Points are solved ``chunk`` at a
    time, on a concurrent.futures ``executor`` if one is given.

    A bad point gets NaN and a ``.reason``, and does not stop the rest. Columns of text are passed
    over. An unknown column of numbers is an error, because it may be a misspelt parameter.

    >>> import gpsq
    >>> points = {"lam1": [0.7, 0.95], "lam2": 0.1, "n": 2}
    >>> sweep(gpsq.load("binomial"), points, beta=0.3).value[0].round(4)
    array([1.4679,    nan])
    """
    job, given = _Job.of_evaluator(evaluator, of, method, rtol), merged(points, {})
    chunk = whole_number("chunk", chunk, 1, MAX_CHUNK)
    if beta is None and ("beta" not in given or "beta" in evaluator.parameters):
        raise InputError("give beta, as a column or as an argument")
    if beta is not None and "beta" in given and "beta" not in evaluator.parameters:
        raise InputError("beta is given twice, as a column and as an argument")
    weights = real_array("beta", given.pop("beta") if beta is None else beta)
    given = {n: x for n, x in given.items() if n in evaluator.parameters or not _is_text(x)}
    check_names(job.kernel, given)
    arrays = {name: real_array(name, value) for name, value in given.items()}
    shape = common_shape({"beta": weights.shape} | {name: x.shape for name, x in arrays.items()})
    size = int(np.prod(shape))

    def cut(array: Array, start: int) -> Array:
        return np.broadcast_to(array, shape).flat[start : start + chunk]

    starts = range(0, max(size, 1), chunk)
    chunks = (({n: cut(x, i) for n, x in arrays.items()}, cut(weights, i)) for i in starts)
    parts = []
    with progress("gpsq: sweeping", size, "points") as advance:
        for part in _in_order(job.solve, chunks, executor):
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
    chunk = whole_number("chunk", chunk, 1, MAX_CHUNK)
    if output is not None and Path(output).resolve() == Path(source).resolve():
        raise InputError("the output would replace the input file: choose another name")
    rows = flagged = 0
    with (
        SweepTable(Path(source), job.kernel, merged(constants, {}), encoding, decimal) as points,
        nullcontext(sys.stdout) if output is None else atomic_text(Path(output)) as stream,
        progress("gpsq: sweeping", None, "rows") as advance,
    ):
        stream.write(points.heading(of))
        for text, count, bad in _in_order(job.solve_rows, points.chunks(chunk), executor):
            stream.write(text)
            rows, flagged = rows + count, flagged + bad
            advance(count)
    return rows, flagged
