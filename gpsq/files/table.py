"""Stream the rows of a CSV file, whatever its delimiter and whatever stands above its header."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Self

from ..runtime.errors import InputError
from .numbers import NumberFormat
from .text import open_text

DELIMITERS = ("\t", ";", ",", "|", " ")
SAMPLE_ROWS = 1000
_END = "\ue000end"
_GREEK = {"λ": "lam", "lambda": "lam", "μ": "mu", "β": "beta"}

# From the first rows, a score and the header's position. Position -1 means there is no header.
HeaderFinder = Callable[[list[list[str]]], tuple[float, int]]


def heading_key(cell: str) -> str:
    """A heading without case, spaces or a unit in brackets."""
    text = unicodedata.normalize("NFKC", cell).casefold()
    text = re.sub(r"[\W_]", "", re.sub(r"(?<=\S)\s*[(\[].*[)\]]\s*$", "", text))
    return re.sub("|".join(_GREEK), lambda match: _GREEK[match[0]], text)


class Table:
    def __init__(self, path: Path, encoding: str | None, find_header: HeaderFinder) -> None:
        self.path = path
        self._stream = open_text(path, encoding)
        try:
            samples = {delimiter: self._sample(delimiter) for delimiter in DELIMITERS}
            if not any(samples.values()):
                list(self._rows(","))  # names the cause, if there is one
                raise InputError(f"{path} is empty")
            found = {d: find_header(rows) for d, rows in samples.items() if rows}
        except BaseException:
            self._stream.close()
            raise
        self.delimiter = max(found, key=lambda d: found[d][0])
        self.score, position = found[self.delimiter]
        sample, self._skipped = samples[self.delimiter], position + 1
        self.header = [cell.strip() for cell in sample[position]] if position >= 0 else []
        self.sample = sample[self._skipped :]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stream.close()

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header that is not empty, with its line number."""
        return islice(self._rows(self.delimiter), self._skipped, None)

    def number_format(self, columns: list[int], decimal: str | None) -> NumberFormat:
        cells = (row[i] for row in self.sample for i in columns if i < len(row))
        return NumberFormat.detect(cells, self.delimiter, decimal)

    def _sample(self, delimiter: str) -> list[list[str]]:
        rows = []
        try:
            for _, row in islice(self._rows(delimiter), SAMPLE_ROWS):
                rows.append(row)
        except InputError:
            pass  # it may be the wrong delimiter; if not, reading the rows reports it
        return rows

    def _rows(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        self._stream.seek(0)
        lines = chain(iter(self._stream.readline, ""), [_END])
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for row in reader:
                if row and row[-1].endswith(_END):
                    if row != [_END]:
                        raise csv.Error("a quotation mark is never closed")
                    return
                if "".join(row).strip(" \t\xa0\x1a\ufeff"):
                    yield line, row
                line = reader.line_num + 1
        except csv.Error as error:
            cause = "a quotation mark is never closed" if "limit" in str(error) else error
            raise InputError(f"{self.path}, line {line}: {cause}") from None
