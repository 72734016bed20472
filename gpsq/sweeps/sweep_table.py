"""The CSV file of a sweep: which columns are parameters, and how answers join the rows."""

import csv
import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ..files.numbers import NumberFormat, is_plain, looks_numeric
from ..files.table import Table, heading_key
from ..files.text import open_text
from ..runtime.arrays import real_array, real_number, unit_array
from ..runtime.batch import check_names
from ..runtime.buffers import HOW_TO_GET_BUFFERS, buffer_flaw, buffer_names
from ..runtime.errors import InputError, warn
from ..runtime.kernel import Kernel
from ..runtime.names import canonical
from ..runtime.results import Array, Mean
from ..runtime.weights import Weights, allow_beta
from . import weight_columns
from .workers import chunk_size

_ONLY_DIGITS = re.compile(r"[0-9.eE+\- ]*")
# The header is sought this far down, which is past any likely preamble.
HEADER_ROWS = 50
# A column this similar to a parameter's name is probably a misspelling of it.
MISSPELT_SIMILARITY = 0.75
# Short rows are padded to the header's width, so a very wide table goes in fewer rows at a time.
CHUNK_CELLS = 2**20


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running the cell as a formula."""
    risky = cell[:1] in ("\t", "\r") or cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if risky and not is_plain(cell) else cell


def _constant(kernel: Kernel, name: str, value: Any) -> float:
    if name in kernel.buffers and not (places := real_array(name, value)).ndim:
        if flaw := buffer_flaw(name, float(places)):
            raise InputError(flaw)
        return float(places)
    return real_number(name, value, -np.inf, np.inf)


def _lines(rows: Any) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


@dataclass
class Chunk:
    rows: list[list[str]]
    width: int
    columns: dict[str, int]
    constants: dict[str, float]
    format: NumberFormat
    sharing: list[str]
    buffers: tuple[str, ...] = ()
    _cells: list[list[str]] = field(default_factory=list)
    _problems: dict[int, str] = field(default_factory=dict)

    def numbers(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The parameters, and beta or the weights, with NaN in the rows that cannot be read."""
        for i, row in enumerate(self.rows):
            if len(row) != self.width:
                if extra := [cell for cell in row[self.width :] if cell.strip()]:
                    self._problems[i] = (
                        f"the row has more cells than the header: {' | '.join(extra)}"
                    )
                row[:] = (row + [""] * self.width)[: self.width]
        self._cells = [list(cells) for cells in zip(*self.rows, strict=True)]
        values = {name: self._read(name, self._cells[i]) for name, i in self.columns.items()}
        values |= {name: np.full(len(self.rows), x) for name, x in self.constants.items()}
        sharing = {name: values.pop(name) for name in self.sharing}
        sharing[self.sharing[0]][list(self._problems)] = np.nan
        return values, sharing

    def answered(self, mean: Mean) -> tuple[str, int, int]:
        reasons = mean.reason.tolist()
        for i, problem in self._problems.items():
            reasons[i] = problem
        kept = [
            [as_text(cell.strip(" ").replace("\r\n", "\n").replace("\r", "\n")) for cell in cells]
            for cells in self._cells
        ]
        value, error = (x.reshape(-1, len(reasons)).tolist() for x in (mean.value, mean.error))
        values = [["" if x != x else repr(x) for x in row] for row in value]
        errors = [["" if x != x else f"{x:.2e}" for x in row] for row in error]
        rows = zip(
            *kept, *values, *errors, mean.method.tolist(), map(as_text, reasons), strict=True
        )
        return _lines(rows), len(reasons), len(reasons) - reasons.count("")

    def _read(self, name: str, cells: list[str]) -> Array:
        if self.format.mark == "." and _ONLY_DIGITS.fullmatch("".join(cells)):
            try:
                return np.array(cells, dtype=float)
            except ValueError:
                pass  # the loop below finds the cell
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            try:
                is_unlimited = name in self.buffers and cell.strip().lower() in ("inf", "∞")
                cells[i] = "inf" if is_unlimited else self.format.quotient(cell)
                values[i] = float(cells[i])
            except ValueError as problem:
                self._problems.setdefault(i, f"{name} {problem}")
        return values


class SweepTable(Table):
    def __init__(
        self,
        path: Path,
        kernel: Kernel,
        constants: Mapping[str, Any],
        encoding: str | None,
        decimal: str | None,
    ) -> None:
        self._classes, self._buffers = kernel.classes, kernel.buffers
        # The names that can stand for all the weights at once.
        self._shorthands: set[str] = set()
        if self._classes == 2:
            if "beta" in kernel.parameters:
                raise InputError(
                    "the model has a parameter named beta, which is the weight's column"
                )
            self._shorthands = {"beta"}
        elif isinstance(weights := constants.get("beta"), Weights):
            stated = weight_columns.of_weights(weights, self._classes)
            weight_columns.require_complete(kernel, stated)
            if twice := stated.keys() & constants.keys():
                raise InputError(f"{min(twice)} is given twice, by name and in the Weights")
            constants = {n: x for n, x in constants.items() if n != "beta"} | stated
        self._names = (*kernel.parameters, *self._shorthands, *kernel.fixed)
        self._weights = weight_columns.among(kernel, weight_columns.names(self._classes))
        self._by_key: dict[str, list[str]] = {}
        for name in self._names:
            self._by_key.setdefault(heading_key(name), []).append(name)
        self._constants = {n: _constant(kernel, n, x) for n, x in constants.items()}
        self._check_constants(kernel)
        stream = open_text(path, encoding)
        try:
            super().__init__(path, stream, self._find_header)
            self._columns, self._sharing = self._match(kernel)
            self._check_preamble()
            self._format = self.number_format(list(self._columns.values()), decimal)
        except BaseException:
            stream.close()
            raise

    def heading(self, answers: list[str]) -> str:
        added = [*answers, *(f"{name}_error" for name in answers), "method", "reason"]
        while set(added) & set(map(str.casefold, self.header)):
            added = [f"gpsq_{name}" for name in added]
        return _lines([[*map(as_text, self.header), *added]])

    def chunks(self, size: int, workers: int) -> Iterator[Chunk]:
        size = max(1, min(size, CHUNK_CELLS // max(1, len(self.header))))
        rows: Iterator[list[str]] = (row for _, row in self.rows())
        if workers > 1:
            first = list(islice(rows, size * workers))
            if len(first) < size * workers:
                size = chunk_size(len(first), workers, size)
            rows = chain(first, rows)
        while part := list(islice(rows, size)):
            yield Chunk(
                part,
                len(self.header),
                self._columns,
                self._constants,
                self._format,
                self._sharing,
                self._buffers,
            )

    def _check_constants(self, kernel: Kernel) -> None:
        """What would spoil every row is an error."""
        if "beta" in self._constants and "beta" not in kernel.parameters:
            allow_beta(self._classes, "weights")
            unit_array("beta", self._constants["beta"])
        names = weight_columns.names(self._classes)
        stated = {
            n: np.array(self._constants.get(n, 1) if n in self._weights else 1) for n in names
        }
        if not all(name in self._constants for name in names[self._classes :]):
            # Columns may yet put classes of weight 0 in different tiers.
            stated |= {name: np.array(j) for j, name in enumerate(names[self._classes :], 1)}
        weight_columns.as_weights(stated, self._classes)

    def _check_preamble(self) -> None:
        """Two files joined end to end must not lose the first as a title."""
        *above, (header_line, _) = self.skipped()
        columns = self._columns.values()
        for line, row in above:
            if sum(i < len(row) and looks_numeric(row[i]) for i in columns) > 1:
                raise InputError(
                    f"{self.path}, line {line}: a row of numbers stands above the header, "
                    f"which is on line {header_line}"
                )

    def _meanings(self, cell: str) -> list[str]:
        if (exact := canonical(cell.strip())) in self._names:
            return [exact]
        return self._by_key.get(heading_key(cell), [])

    def _named(self, row: list[str]) -> set[str]:
        """The parameters in a row. All weights together count as beta, whose place they take."""
        named = {name for cell in row for name in self._meanings(cell)}
        has_weights = "beta" not in self._constants and any(map(self._as_weight, row))
        return named | {"beta"} if has_weights else named

    def _as_weight(self, cell: str) -> list[str]:
        return [key] if (key := heading_key(cell)) in self._weights else []

    def _find_header(self, rows: list[list[str]]) -> tuple[float, int]:
        """The row that names the most parameters."""
        scores = [len(self._named(row)) for row in rows[:HEADER_ROWS]]
        widths = [sum(bool(cell.strip()) for cell in row) for row in rows[:HEADER_ROWS]]
        best = max(range(len(scores)), key=lambda i: (scores[i], widths[i] if scores[i] else 0))
        return scores[best] + (len(rows[best]) > 1) / 2, best

    def _match(self, kernel: Kernel) -> tuple[dict[str, int], list[str]]:
        """Each name's column, and the names that say how the server is shared."""
        used = max(
            (i + 1 for row in self.sample for i, cell in enumerate(row) if cell.strip()), default=0
        )
        while len(self.header) > used and not self.header[-1]:
            self.header.pop()
        columns: dict[str, int] = {}
        # Beside a beta, a column named like a weight is the user's own.
        named = {*self._constants, *(n for cell in self.header for n in self._meanings(cell))}
        by_beta = not named.isdisjoint(self._shorthands)
        for i, cell in enumerate(self.header):
            meanings = self._meanings(cell) or ([] if by_beta else self._as_weight(cell))
            if len(meanings) > 1:
                raise InputError(f"{self.path}: column {cell!r} could be {' or '.join(meanings)}")
            for name in meanings:
                if name in columns or name in self._constants:
                    where = (
                        "in two columns" if name in columns else "both as a column and as an option"
                    )
                    raise InputError(f"{self.path}: {name} is given {where}")
                columns[name], self.header[i] = i, name
        given = {*columns, *self._constants}
        sharing = weight_columns.among(kernel, given)
        try:
            if by_beta and sharing:
                raise InputError(f"give beta or {sharing[0]} and the other weights, not both")
            sharing = ["beta"] if by_beta else sharing
            check_names(kernel, given - {*sharing})
            if not by_beta:
                no_beta = "beta is missing: add a column, or give --beta or --weights"
                weight_columns.require_complete(kernel, sharing, no_beta)
        except InputError as error:
            shown = [cell[:40] for cell in self.header[:20]]
            raise InputError(f"{self.path}: {error}. Its columns are {shown}") from None
        self._warn_of_unused(kernel, given, by_beta)
        return columns, sharing

    def _warn_of_unused(self, kernel: Kernel, given: set[str], by_beta: bool) -> None:
        """Other columns are only copied, which must not hide one that was meant as an input."""
        others = {heading_key(cell): cell for cell in self.header if cell not in given}
        families = {name[:-1] for name in given if name.endswith("1")}
        for stem in sorted(families):
            numbered = all(f"{stem}{j + 1}" in given for j in range(self._classes))
            if numbered and (cell := others.pop(f"{heading_key(stem)}{self._classes + 1}", None)):
                warn(
                    f"column {cell!r} is not used, as the model has {self._classes} classes: "
                    "for more, give --classes, or classes in a model file",
                    UserWarning,
                )
        if not kernel.buffers and (limits := sorted(others.keys() & buffer_names(self._classes))):
            warn(
                f"column {others[limits[0]]!r} is not used, as the model has no buffers: "
                f"for them, give {HOW_TO_GET_BUFFERS}",
                UserWarning,
            )
        tiers = [] if by_beta else [name for name in self._weights if name.startswith("tier")]
        for name in sorted(
            {*kernel.service_rates, *kernel.buffers, *tiers} - given - kernel.fixed.keys()
        ):
            for key in get_close_matches(name, others, n=1, cutoff=MISSPELT_SIMILARITY):
                warn(
                    f"{name} is taken as {kernel.default(name):g}; "
                    f"rename column {others[key]!r} if it holds {name}",
                    UserWarning,
                )
