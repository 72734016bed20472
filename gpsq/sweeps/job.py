"""What a worker does with one chunk of a sweep."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiled import batch_of
from ..runtime.errors import InputError, whole_number
from ..runtime.kernel import Kernel
from ..runtime.results import Array, Mean
from ..runtime.weights import Weights
from ..solvers.questions import mean
from ..system import RTOL, Evaluator
from . import weight_columns
from .sweep_table import Chunk

Columns = Mapping[str, Array]
_INDEX = re.compile(r" at index \[(\d+)\]$")
# A chunk is held in memory, and a larger one would take many gigabytes.
MAX_CHUNK = 10**8
# A row with phases takes a solve of its own, so this many keep the progress moving.
CHUNK_WITH_PHASES = 8


@dataclass(frozen=True)
class Job:
    """What a worker needs. It pickles, and a built kernel brings its source along."""

    kernel: Kernel
    of: str
    method: str
    rtol: float

    @classmethod
    def of_evaluator(cls, evaluator: Evaluator, of: str, method: str, rtol: float | None) -> "Job":
        if not isinstance(evaluator, Evaluator):
            raise InputError(
                "a sweep needs the evaluator of a GPS model, from gpsq.load or gpsq.build"
            )
        if rtol is None and evaluator.classes > 2:
            from ..solvers.many import default_rtol

            rtol = default_rtol(evaluator.classes, method)
        job = cls(evaluator._kernel, of, method, RTOL if rtol is None else rtol)
        # A bad option should fail here, and not in every worker.
        no_rows = Weights(np.empty((evaluator.classes, 0)))
        job._means(dict.fromkeys(job.kernel.parameters, ()), no_rows)
        return job

    def rows_at_once(self, chunk: int) -> int:
        chunk = whole_number("chunk", chunk, 1, MAX_CHUNK)
        if self.kernel.classes > 2:
            return 1  # a solve may take seconds, or be refused
        return chunk if self.kernel.has_series else min(chunk, CHUNK_WITH_PHASES)

    def solve(self, chunk: tuple[Columns, Columns]) -> Mean:
        """``chunk`` holds the parameters, and then either beta or the weights and tiers."""
        parameters, sharing = chunk
        if "beta" in sharing:
            return self._means(parameters, sharing["beta"])
        rows, classes = len(sharing["weight1"]), self.kernel.classes
        try:
            # A lone row gets no axis, so that an index in its reason is a class.
            columns = {name: x[0] for name, x in sharing.items()} if rows == 1 else sharing
            stated = weight_columns.as_weights(columns, classes)
            shaped = (x.reshape(classes, rows) for x in (stated.values, stated.tiers))
            return self._means(parameters, Weights(*shaped))
        except InputError as error:
            if rows < 2:
                value = np.full((classes, rows), np.nan)
                reason = _INDEX.sub(lambda match: f" for class {int(match[1]) + 1}", str(error))
                return Mean(value, value.copy(), np.full(rows, ""), np.full(rows, reason, object))
        halves = slice(rows // 2), slice(rows // 2, rows)
        return joined([self.solve((_cut(parameters, x), _cut(sharing, x))) for x in halves])

    def solve_rows(self, chunk: Chunk) -> tuple[str, int, int]:
        """The chunk's lines of output, its rows, and how many of them have a reason."""
        return chunk.answered(self.solve(chunk.numbers()))

    def _means(self, parameters: Mapping[str, Any], weights: Array | Weights) -> Mean:
        batch = batch_of(self.kernel, parameters, "nan")
        if self.kernel.classes > 2:
            from ..solvers import class_questions

            found = class_questions.mean(batch, weights, self.of, self.method, self.rtol, True)
        else:
            found = mean(batch, weights, self.of, self.method, self.rtol, quiet=True)
        reason = found.reason.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            reached = np.fmax.reduce(found.error / found.value)
        reached[np.isinf(found.error).any(axis=0)] = np.inf
        for i in np.flatnonzero(reached > self.rtol):
            reason[i] = f"rtol = {self.rtol:g} was not met: the relative error is {reached[i]:.1e}"
        for j, i in np.argwhere(np.isnan(found.value) & (reason == "")):
            reason[i] = f"class {j + 1} has no arrivals, and so no delay"
        return Mean(found.value, found.error, found.method, reason)


def joined(parts: Sequence[Mean], shape: tuple[int, ...] | None = None) -> Mean:
    """The parts' points one after another, in ``shape`` if one is given."""
    fields = zip(*((x.value, x.error, x.method, x.reason) for x in parts), strict=True)
    arrays = [np.concatenate(field, axis=-1) for field in fields]
    return Mean(*(x if shape is None else x.reshape(x.shape[:-1] + shape) for x in arrays))


def _cut(columns: Columns, rows: slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}
