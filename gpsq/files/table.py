"""Stream the rows of a CSV file, whatever its delimiter and whatever stands above its header."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

from ..runtime.errors import InputError, warn
from .lookahead import Lookahead
from .numbers import NumberFormat
from .records import MAX_ROW_CHARACTERS, records

DELIMITERS = ("\t", ";", ",", "|", " ")
SAMPLE_ROWS = 1000
# Enough for that many rows of any ordinary table; it bounds the memory that a wide one takes.
SAMPLE_CHARACTERS = 2**20
# No name is longer, and the search for a unit takes quadratic time.
MAX_HEADING = 200
_GREEK = {"λ": "lam", "lambda": "lam", "μ": "mu", "β": "beta"}

# From the first rows, a score and the header's position. Position -1 means there is no header.
HeaderFinder = Callable[[list[list[str]]], tuple[float, int]]


def heading_key(cell: str) -> str:
    """A heading without case, spaces or a unit in brackets."""
    text = unicodedata.normalize("NFKC", cell.strip()[:MAX_HEADING]).casefold()
    text = re.sub(r"[\W_]", "", re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", text))
    return re.sub("|".join(_GREEK), lambda match: _GREEK[match[0]], text)


class Table:
    def __init__(self, path: Path, stream: TextIO, find_header: HeaderFinder) -> None:
        self.path, self._stream, self._doubted = path, stream, False
        self.lines = Lookahead(stream, MAX_ROW_CHARACTERS)
        samples = {delimiter: self._sample(delimiter) for delimiter in DELIMITERS}
        found = {d: find_header(rows) for d, (rows, _) in samples.items() if rows}
        self.delimiter = max(found, key=lambda d: found[d][0], default=",")
        sample, fault = samples[self.delimiter]
        if fault or not sample:
            raise InputError(f"{path}, {fault}" if fault else f"{path} is empty")
        self.score, position = found[self.delimiter]
        self._skipped = position + 1
        self.header = [cell.strip() for cell in sample[position]] if position >= 0 else []
        self.sample = sample[self._skipped :]

    def close(self) -> None:
        self._stream.close()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header that is not empty, with its line number."""
        return islice(self._rows(), self._skipped, None)

    def skipped(self) -> Iterator[tuple[int, list[str]]]:
        """The header and the rows above it, likewise."""
        return islice(self._rows(), self._skipped)

    def number_format(self, columns: list[int], decimal: str | None) -> NumberFormat:
        cells = (row[i] for row in self.sample for i in columns if i < len(row))
        return NumberFormat.detect(cells, self.delimiter, decimal)

    def _sample(self, delimiter: str) -> tuple[list[list[str]], str]:
        """The first rows, and their fault, which counts only if this is the right delimiter."""
        rows, size = [], 0
        try:
            for _, row in islice(records(self.lines, delimiter, lambda _: None), SAMPLE_ROWS):
                rows.append(row)
                if (size := size + len(row) + sum(map(len, row))) > SAMPLE_CHARACTERS:
                    break
        except InputError as fault:
            # The fault may hide the header, which shows whether the delimiter is right.
            self._stream.seek(0)
            lines = self._stream.read(SAMPLE_CHARACTERS).replace('"', "").splitlines()
            rows = [text.split(delimiter) for text in lines[:SAMPLE_ROWS] if text.strip()]
            return rows, str(fault)
        return rows, ""

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        try:
            yield from records(self.lines, self.delimiter, self._doubt)
        except InputError as fault:
            raise InputError(f"{self.path}, {fault}") from None

    def _doubt(self, message: str) -> None:
        if not self._doubted:
            warn(f"{self.path}, {message}. Later cases are not listed", UserWarning)
        self._doubted = True
