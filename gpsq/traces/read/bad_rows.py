"""Refuse the rows of a log that cannot be read, or pass over them and count them."""

from collections.abc import Callable, Iterator
from itertools import compress

import numpy as np

from ...runtime.errors import InputError
from ...runtime.results import Array
from .cells import BadCell, Cells

SKIP_OPTION = "skip_bad_rows=True (--skip-bad-rows)"


class BadRows:
    """``count`` rows were passed over, and ``first`` says where and why."""

    def __init__(self, skip: bool = False) -> None:
        self.skip, self.count, self.first, self._first_line = skip, 0, "", 0

    def meet(self, line: int, fault: str) -> None:
        if not self.skip:
            raise refusal(fault) from None
        if not self.count or line < self._first_line:
            self.first, self._first_line = fault, line
        self.count += 1

    def check_some_left(self, cells: Cells) -> None:
        if not cells.names:
            raise InputError(f"no row of {cells.path} can be read. {self.first}")

    def without(self, cells: Cells, bad: BadCell) -> tuple[Cells, Array]:
        """Pass over this cell's row and all later ones like it. Also gives which rows are kept."""
        if "(--decimal)" in str(bad):  # the row is sound, and the file is ambiguous
            raise bad
        kept = np.fromiter(self._readable(cells, bad), bool)
        if kept.all():
            raise bad
        cells = rebuilt(cells, kept)
        self.check_some_left(cells)
        return cells, kept

    def _readable(self, cells: Cells, bad: BadCell) -> Iterator[bool]:
        for lines, block in cells.blocks(bad.name):
            for line, cell in zip(lines.tolist(), block, strict=True):
                try:
                    if line >= bad.line:  # a clock remembers the rows above
                        bad.read(cell)
                except ValueError as problem:
                    self.meet(line, f"{cells.path}, line {line}: {cells.title(bad.name)} {problem}")
                    yield False
                else:
                    yield True


def refusal(fault: str) -> InputError:
    return InputError(f"{fault}. To pass over such rows, give {SKIP_OPTION}")


def rebuilt(
    cells: Cells,
    kept: Array | None = None,
    change: Callable[[str, list[str]], list[str]] = lambda _, block: block,
) -> Cells:
    """A copy with only the rows that are ``kept``, after a ``change`` to each column's blocks."""
    copy, start = Cells(cells.path, cells.named, cells.delimiter), 0
    copy.header = cells.header
    for blocks in zip(*map(cells.blocks, cells.names), strict=True):
        lines = blocks[0][0].tolist()
        keep = [True] * len(lines) if kept is None else kept[start : start + len(lines)].tolist()
        start += len(lines)
        if any(keep):
            columns = zip(cells.names, blocks, strict=True)
            copy.add(
                list(compress(lines, keep)),
                {name: change(name, list(compress(block, keep))) for name, (_, block) in columns},
            )
    return copy
