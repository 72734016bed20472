"""What a worker does with one chunk of a sweep."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiled import batch_of
from ..kinds import kind_named
from ..runtime.errors import InputError, whole_number
from ..runtime.kernel import Kernel
from ..runtime.results import Array, Mean
from ..runtime.weights import Weights
from ..solvers.aims import Aim
from ..system import Evaluator
from . import weight_columns
from .questions import QUESTIONS, Asked, RowQuestion, answered, chosen, headings
from .sweep_table import Chunk

Columns = Mapping[str, Array]
_INDEX = re.compile(r" at index \[(\d+)\]$")
# A chunk is held in memory, and a larger one would take many gigabytes.
MAX_CHUNK = 10**8
# A routine projection takes about a millisecond, and these many hide the Python around them.
PROJECTED_ROWS = 512
# Distributions take far longer than means, and progress is reported between chunks.
DISTRIBUTION_ANSWERS = 64


@dataclass(frozen=True)
class Job:
    """What a worker needs. It pickles, and a built kernel brings its source along."""

    kernel: Kernel
    number: int  # in QUESTIONS, whose functions need not pickle
    asked: Asked

    @classmethod
    def of_evaluator(
        cls, evaluator: Evaluator, of: str | None, method: str, rtol: float | None, **levels: Any
    ) -> "Job":
        if not isinstance(evaluator, Evaluator):
            raise InputError(
                "a sweep needs the evaluator of a GPS model, from gpsq.load or gpsq.build"
            )
        kernel = evaluator._kernel
        number, of, values = chosen(of, levels, kernel.quantity)
        question = QUESTIONS[number]
        stated = {
            "method": not isinstance(method, str) or method != "auto",
            "rtol": rtol is not None,
        }
        for name, is_stated in stated.items():
            if is_stated and name not in question.options:
                asked = (
                    f"the {of}'s {question.level}"
                    if question.level == "percentile"
                    else question.level or of
                )
                raise InputError(f"{name} does not apply to {asked}: leave it out")
        rtol = question.usual_rtol(kernel, method) if rtol is None else rtol
        job = cls(kernel, number, Asked(of, method, rtol, values))
        # A bad option should fail here, and not in every worker.
        job._answers(dict.fromkeys(kernel.parameters, ()), Weights(np.empty((kernel.classes, 0))))
        return job

    @property
    def question(self) -> RowQuestion:
        return QUESTIONS[self.number]

    @property
    def headings(self) -> list[str]:
        return headings(self.question, self.asked, self.kernel.classes)

    def rows_at_once(self, chunk: int) -> int:
        chunk = whole_number("chunk", chunk, 1, MAX_CHUNK)
        most = kind_named(self.kernel.kind).rows_at_once
        if self.question.level:
            return min(chunk, most, max(1, DISTRIBUTION_ANSWERS // self.asked.levels.size))
        aim = Aim("mean", self.asked.rtol or 0.0, self.kernel.classes, self.asked.method)
        is_projected = aim.classes > 2 or self.kernel.buffers
        return min(chunk, PROJECTED_ROWS if is_projected and aim.quick == np.inf else most)

    def solve(self, chunk: tuple[Columns, Columns]) -> Mean:
        """``chunk`` holds the parameters, and then either beta or the weights and tiers."""
        parameters, sharing = chunk
        rows, classes = len(next(iter(sharing.values()))), self.kernel.classes
        try:
            return self._answers(parameters, _weights(sharing, classes, rows))
        except InputError as error:
            if rows < 2:
                value = np.full((classes, *self.asked.levels.shape[:1], rows), np.nan)
                reason = _INDEX.sub(lambda match: f" for class {int(match[1]) + 1}", str(error))
                return Mean(value, value.copy(), np.full(rows, ""), np.full(rows, reason, object))
        halves = slice(rows // 2), slice(rows // 2, rows)
        return joined([self.solve((_cut(parameters, x), _cut(sharing, x))) for x in halves])

    def solve_rows(self, chunk: Chunk) -> tuple[str, int, int]:
        """The chunk's lines of output, its rows, and how many of them have a reason."""
        return chunk.answered(self.solve(chunk.numbers()))

    def _answers(self, parameters: Mapping[str, Any], weights: Array | Weights) -> Mean:
        batch = batch_of(self.kernel, parameters, "nan")
        return answered(self.question, self.asked, batch, weights)


def _weights(sharing: Columns, classes: int, rows: int) -> Array | Weights:
    if "beta" in sharing:
        return sharing["beta"]
    # A lone row gets no axis, so that an index in its reason is a class.
    columns = {name: x[0] for name, x in sharing.items()} if rows == 1 else sharing
    stated = weight_columns.as_weights(columns, classes)
    return Weights(*(x.reshape(classes, rows) for x in (stated.values, stated.tiers)))


def joined(parts: Sequence[Mean], shape: tuple[int, ...] | None = None) -> Mean:
    """The parts' points one after another, in ``shape`` if one is given."""
    fields = zip(*((x.value, x.error, x.method, x.reason) for x in parts), strict=True)
    arrays = [np.concatenate(field, axis=-1) for field in fields]
    return Mean(*(x if shape is None else x.reshape(x.shape[:-1] + shape) for x in arrays))


def _cut(columns: Columns, rows: slice) -> Columns:
    return {name: column[rows] for name, column in columns.items()}
