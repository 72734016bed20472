"""Results as tables: text for a terminal, HTML for a notebook, and a pandas frame."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import ROUND_UP, Context, Decimal
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .errors import Error

# More make a table hard to read, however small the error is.
MOST_DIGITS = 10
# For a number that comes without an error.
PLAIN_DIGITS = 4
# NumPy's own threshold suits many numbers to a line. Unless the user sets another, ours holds.
NUMPY_THRESHOLD, MOST_ROWS = 1000, 40
_GAP = "..."


def supported(value: float, error: float) -> str:
    """``value``, rounded at the first digit of its ``error``; "?" if the error has no bound."""
    if not math.isfinite(value):
        return str(value)
    if not math.isfinite(error):
        return "?"
    if not error:
        return f"{value + 0:.{MOST_DIGITS}g}"
    number = Decimal(repr(value))
    place = max(_rounded_up(error).adjusted(), number.adjusted() + 1 - MOST_DIGITS)
    rounded = number.quantize(Decimal(f"1e{place}"), context=Context(prec=2 * MOST_DIGITS))
    if not rounded:
        return "0"
    return f"{rounded:f}" if place <= 0 and rounded.adjusted() >= -4 else f"{rounded:e}"


def error_text(error: float) -> str:
    return f"{float(_rounded_up(error)):.0e}" if 0 < error < math.inf else f"{error:g}"


def _rounded_up(error: float) -> Decimal:
    return Context(prec=1, rounding=ROUND_UP).create_decimal(f"{abs(error):.6e}")


def _plain(value: Any) -> str:
    return f"{value + 0:.{PLAIN_DIGITS}g}" if isinstance(value, float) else str(value)


def printable(text: str) -> str:
    """A name from a file must not steer the terminal."""
    return text if text.isprintable() else ascii(text)


class Entries(NamedTuple):
    """One column. Its ``values`` broadcast to the table's shape.

    ``show`` makes a cell of one value, and of its ``error`` if there is one. In print, a
    ``heading`` stands for the name. A column ``by_class`` has the class as a further first axis:
    one cell in print, and a column for each class in a frame.
    """

    name: str
    values: Any
    show: Callable[..., str] = _plain
    heading: str = ""
    error: Any = None
    by_class: bool = False

    def parts(self) -> dict[str, Any]:
        if not self.by_class:
            return {self.name: self.values}
        return {f"{self.name}_{j}": x for j, x in enumerate(self.values, 1)}

    def cell(self, shape: tuple[int, ...], index: tuple[int, ...]) -> str:
        errors = [] if self.error is None else [self.error]
        return ", ".join(
            self.show(*(np.broadcast_to(x, shape).item(*index) for x in (part, *errors)))
            for part in self.parts().values()
        )

    @property
    def is_blank(self) -> bool:
        values = np.asarray(self.values)
        if values.dtype.kind == "f":
            return bool(np.isnan(values).all())
        return values.dtype.kind in "OU" and not (values != "").any()


class Readout(NamedTuple):
    """A table with a row for each combination of the labels along its ``axes``."""

    title: str
    axes: Mapping[str, Sequence[Any]]
    columns: Sequence[Entries]
    note: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def rows(self) -> list[list[str]]:
        """The headings, and then the cells. A table without axes is turned on its side."""
        shape, headings = self.shape, [x.heading or x.name for x in self.columns]
        rows = [[*self.axes, *headings]]
        for index in _shown(shape):
            if index is None:
                rows.append([_GAP] * len(rows[0]))
                continue
            labels = [str(axis[i]) for axis, i in zip(self.axes.values(), index, strict=True)]
            rows.append(labels + [x.cell(shape, index) for x in self.columns])
        rows = [[printable(cell) for cell in row] for row in rows]
        return rows if shape else [list(pair) for pair in zip(*rows, strict=True)]

    def text(self) -> str:
        columns = []
        for cells in zip(*self.rows(), strict=True):
            numeric = self.axes and any(x.lstrip("-")[:1].isdigit() for x in cells[1:])
            pad, width = str.rjust if numeric else str.ljust, max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
        lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return "\n".join(filter(None, map(printable, [self.title, *lines, *self.note.split("\n")])))

    def html(self) -> str:
        from html import escape

        def tagged(tag: str, text: str) -> str:
            # A notebook would read the text between two dollars as TeX, but not across elements.
            return f"<{tag}>{escape(text).replace('$', '<span>$</span>')}</{tag}>"

        lines = [tagged("caption", printable(self.title))] if self.title else []
        for i, row in enumerate(self.rows()):
            tags = ["td" if i else "th"] * len(row) if self.axes else ["th", "td"]
            lines.append(f"<tr>{''.join(map(tagged, tags, row))}</tr>")
        notes = [tagged("p", printable(line)) for line in self.note.split("\n") if line]
        return "\n".join(['<table class="tex2jax_ignore">', *lines, "</table>", *notes])

    def data(self) -> dict[str, Any]:
        shape, found = self.shape, {}
        for (name, labels), i in zip(self.axes.items(), np.indices(shape), strict=True):
            found[name] = np.asarray(labels)[i.ravel()]
        for column in self.columns:
            found |= {k: np.broadcast_to(x, shape).flatten() for k, x in column.parts().items()}
        return found


def _shown(shape: tuple[int, ...]) -> Iterator[tuple[int, ...] | None]:
    """The indices of the rows to print, with None where rows are left out."""
    options, size = np.get_printoptions(), math.prod(shape)
    edge, limit = max(options["edgeitems"], 1), options["threshold"]
    limit = MOST_ROWS if limit == NUMPY_THRESHOLD else limit

    def ends(count: int) -> Sequence[int]:
        is_cut = size > limit and count > 2 * edge
        return [*range(edge), *range(count - edge, count)] if is_cut else range(count)

    kept = [ends(count) for count in shape]
    places: Sequence[int] = ends(size)
    if shape and math.prod(map(len, kept)) <= limit:
        places = [int(np.ravel_multi_index(index, shape)) for index in product(*kept)]
    for before, place in zip([-1, *places], places, strict=False):
        if place > before + 1:
            yield None
        yield tuple(map(int, np.unravel_index(place, shape)))


def point_axes(shape: Sequence[int]) -> dict[str, Sequence[Any]]:
    names = ["point"] if len(shape) == 1 else [f"point_{i}" for i in range(len(shape))]
    return dict(zip(names, map(range, shape), strict=True))


def titled(name: str, shape: tuple[int, ...]) -> str:
    return f"{name} of shape {shape}" if shape else name


class Tabular:
    """A result that prints as tables. A dataclass keeps this with ``repr=False``."""

    def _tidy(self) -> list[Readout]:
        """The tables whose rows make the frame."""
        raise NotImplementedError

    def _printed(self) -> list[Readout]:
        return self._tidy()

    def __repr__(self) -> str:
        return "\n\n".join(table.text() for table in self._printed())

    def _repr_html_(self) -> str:
        return "\n".join(table.html() for table in self._printed())

    def to_frame(self) -> Any:
        """A tidy pandas DataFrame, with every row and every digit."""
        try:
            import pandas
        except ImportError:
            raise Error("to_frame needs pandas: pip install pandas") from None
        frames = [pandas.DataFrame(table.data()) for table in self._tidy()]
        return pandas.concat(frames, ignore_index=True)
