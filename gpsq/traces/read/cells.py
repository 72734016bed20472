"""The cells of a log, kept by column."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ...files.numbers import NumberFormat
from ...runtime.errors import InputError
from ...runtime.results import Array
from ..records import Column

# Enough rows to pay for a call to NumPy, and few enough to stay in the processor's cache.
BLOCK_ROWS = 2048
T = TypeVar("T")


class Block(NamedTuple):
    lines: Array
    # One string for a column takes a tenth of the memory of one for each cell.
    texts: dict[str, str]


class Cells:
    """``named`` says whether the file gave the names, or they are the columns' numbers."""

    def __init__(self, path: Path, named: bool, delimiter: str = ",") -> None:
        self.path, self.named, self.delimiter = path, named, delimiter
        self.names: dict[str, None] = {}
        self._blocks: list[Block] = []

    def add(self, lines: Sequence[int], columns: Mapping[str, Sequence[str]]) -> None:
        texts = {name: "\0".join(cells) for name, cells in columns.items()}
        for name, text in texts.items():
            if text.count("\0") >= len(lines):
                row = next(i for i, cell in enumerate(columns[name]) if "\0" in cell)
                raise InputError(f"{self.path}, line {lines[row]}: a cell holds a NUL character")
        self.names |= dict.fromkeys(texts)
        self._blocks.append(Block(np.array(lines), texts))

    def blocks(self, name: str) -> Iterator[tuple[Array, list[str]]]:
        """A column in pieces, with the line of each cell."""
        for lines, texts in self._blocks:
            yield lines, texts[name].split("\0") if name in texts else [""] * len(lines)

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
            raise InputError(f"{where}: {self.title(name)} {problem}") from None
        return values

    def column(self, name: str) -> Column:
        seen: dict[str, int] = {}
        codes = [
            np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int32)
            for _, cells in self.blocks(name)
        ]
        return relabelled(Column(np.concatenate(codes), list(seen)), _tidy)


def _tidy(label: str) -> str:
    return unicodedata.normalize("NFC", label.strip())


def relabelled(column: Column, change: Callable[[str], str]) -> Column:
    """Labels that become equal are merged."""
    seen: dict[str, int] = {}
    codes = [seen.setdefault(change(label), len(seen)) for label in column.labels]
    return Column(np.array(codes, np.int32)[column.codes], list(seen))
