"""The cells of a log, kept by column."""

import copy
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...files.numbers import NumberFormat
from ...runtime.errors import InputError
from ...runtime.results import Array
from ..records import Column

# Enough rows to pay for a call to NumPy, and few enough to stay in the processor's cache.
BLOCK_ROWS = 2048
# Where no rows are plain, up to this many pass before the quick code is tried again.
MAX_ROWS_BETWEEN_TRIES = 256
T = TypeVar("T")


class BadCell(InputError):
    """The function ``read`` failed on this line of the column ``name``."""

    name: str
    line: int
    read: Callable[[str], object]


class Cells:
    """``named`` says whether the file gave the names, or they are the columns' numbers."""

    def __init__(self, path: Path, named: bool, delimiter: str = ",") -> None:
        self.path, self.named, self.delimiter = path, named, delimiter
        self.names: dict[str, None] = {}
        self.header: list[str] = []  # as written, where the names are made unique
        # Lines, and one string for each column: a tenth of the memory of one for each cell.
        self._blocks: list[tuple[Array, dict[str, str]]] = []

    def add(self, lines: Sequence[int], columns: Mapping[str, Sequence[str]]) -> None:
        texts = {name: "\0".join(cells) for name, cells in columns.items()}
        for name, text in texts.items():
            if text.count("\0") >= len(lines):
                row = next(i for i, cell in enumerate(columns[name]) if "\0" in cell)
                raise InputError(f"{self.path}, line {lines[row]}: a cell holds a NUL character")
        self.add_texts(np.array(lines), texts)

    def add_texts(self, lines: Array, texts: dict[str, str]) -> None:
        """As ``add``, with NULs between each column's cells. The first block stays as it is."""
        self.names |= dict.fromkeys(texts)
        if len(self._blocks) > 1:
            above, earlier = self._blocks[-1]
            if len(above) < BLOCK_ROWS and earlier.keys() == texts.keys():
                self._blocks.pop()
                lines = np.concatenate([above, lines])
                texts = {name: f"{earlier[name]}\0{text}" for name, text in texts.items()}
        self._blocks.append((lines, texts))

    def texts(self, name: str) -> Iterator[tuple[Array, str]]:
        """A column in pieces, with NULs between the cells, and the line of each."""
        for lines, texts in self._blocks:
            yield lines, texts[name] if name in texts else "\0" * (len(lines) - 1)

    def blocks(self, name: str) -> Iterator[tuple[Array, list[str]]]:
        """Likewise, as lists."""
        return ((lines, text.split("\0")) for lines, text in self.texts(name))

    def parts(self) -> list[tuple[int, "Cells"]]:
        """Each block alone, with the number of rows above it."""
        found, above = [], 0
        for block in self._blocks:
            found.append((above, part := copy.copy(self)))
            part._blocks = [block]
            above += len(block[0])
        return found

    def ends(self) -> list[tuple[int, "Cells"]]:
        """The first of those and the last two."""
        first, *others = self.parts()
        return [first, *others[-2:]]

    def sample(self, name: str) -> list[str]:
        """The first cells that are not empty."""
        return [text for cell in next(self.blocks(name))[1] if (text := cell.strip())]

    def number_format(self, name: str, decimal: str | None) -> NumberFormat:
        return NumberFormat.detect(self.sample(name), self.delimiter, decimal)

    def title(self, name: str) -> str:
        return f"column {name}" if name.isdecimal() else name

    def each(self, name: str, lines: Array, cells: list[str], read: Callable[[str], T]) -> list[T]:
        """Read a block's cells. A ValueError says what is wrong with one, and gets its line."""
        values: list[T] = []
        try:
            for cell in cells:
                values.append(read(cell))
        except ValueError as problem:
            where = f"{self.path}, line {lines[len(values)]}"
            bad = BadCell(f"{where}: {self.title(name)} {problem}")
            bad.name, bad.line, bad.read = name, int(lines[len(values)]), read
            raise bad from None
        return values

    def values(self, name: str, read: Callable[[str], T]) -> Iterator[T]:
        for lines, cells in self.blocks(name):
            yield from self.each(name, lines, cells, read)

    def column(self, name: str) -> Column:
        seen: dict[str, int] = defaultdict(count().__next__)
        codes = [
            np.fromiter(map(seen.__getitem__, cells), np.int32, len(cells))
            for _, cells in self.blocks(name)
        ]
        written = Column(np.concatenate(codes), list(seen))
        return relabelled(written, lambda label: unicodedata.normalize("NFC", label.strip()))


def relabelled(column: Column, change: Callable[[str], str]) -> Column:
    """Labels that become equal are merged."""
    seen: dict[str, int] = {}
    codes = [seen.setdefault(change(label), len(seen)) for label in column.labels]
    return Column(np.array(codes, np.int32)[column.codes], list(seen))
