"""Read a text log, in which each row is one arrival."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, TextIO, TypeVar

import numpy as np

from ...files.numbers import looks_numeric
from ...files.text import as_text
from ...runtime.errors import InputError, one_of, warn
from ...runtime.results import Array
from ..records import Records
from ..units import BYTES, parse_size
from ._scan import amounts
from .bad_rows import SKIP_OPTION, BadRows, rebuilt, refusal
from .cells import BadCell, Cells
from .clock import read_clock
from .columns import check_unfiltered, listed, named_column, size_columns, time_column
from .dates import ORDERS
from .delimited import read_delimited
from .headings import is_value, words
from .json_lines import read_json
from .log_fields import fields_of
from .opening import open_bytes, whole_lines
from .size_formula import Term, split_sum, terms_of, unit_of, written
from .tidy import ChangedColumnsError, Tidy
from .totals import named_totals, summed_total

T = TypeVar("T")


def read_log(
    path: str | Path,
    opened: IO[bytes] | None = None,
    *,
    time: str | None = None,
    size: str | Sequence[str] | None = None,
    time_unit: str | None = None,
    gaps: bool | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    skip_bad_rows: bool | None = False,
) -> Records:
    """``time`` and ``size`` name columns, and ``size="none"`` says that there is no such column.

    ``opened`` is the path's stream from open_bytes, since a pipe cannot be opened again.
    """
    if date_order is not None:
        one_of("date_order", date_order, ORDERS)
    source = open_bytes(path) if opened is None else nullcontext(opened)
    with source as raw, as_text(Path(path), whole_lines(raw), encoding) as stream:
        bad = BadRows(bool(skip_bad_rows))
        cells, zeek = _read_cells(Path(path), stream, bad)
    clock = time_column(cells, gaps) if time is None else named_column(cells, time, "time")
    if bad.skip and not any(map(is_value, cells.sample(clock)[:3])):
        # The first times show how all are written.
        cells = _despite(bad, cells, lambda rows: all(rows.values(clock, _value)))[1]
    left_out, doubted = named_totals(cells, clock, bad)
    if left_out:
        cells = rebuilt(cells, _all_but(cells, left_out))
        bad.check_some_left(cells)
    timed, cells, _ = _despite(
        bad, cells, lambda rows: read_clock(rows, clock, time_unit, gaps, date_order, decimal)
    )
    check_unfiltered(cells, clock)
    terms = [*map(Term, size_columns(cells, clock))] if size is None else _summands(cells, size)
    parts = [term.column for term in terms if term.column is not None]
    unit = BYTES if size is None and terms else unit_of(terms)
    timed = timed._replace(seen=timed.seen._replace(size_name=written(terms), size_unit=unit))
    cells = _unset_as_zero(cells, parts) if zeek else cells
    # The times are read first, so that a row without a size still passes its gap on.
    sizes, cells, masks = _despite(bad, cells, lambda rows: _total(rows, terms, decimal))
    if sizes is not None and not doubted and (place := summed_total(cells, sizes, bad)) is not None:
        masks.append(_all_but(cells, [place]))
        cells, sizes = rebuilt(cells, masks[-1]), sizes[masks[-1]]
    times = timed.times
    for kept in masks:
        times = times[kept]
    labels = [name for name in cells.names if name != clock and name not in parts]
    fields = fields_of(cells, labels)
    if cells.header[:2] == ["vhost", "client"]:  # its columns go by their numbers too
        fields |= {str(i): fields[x] for i, x in enumerate(cells.names, 1) if x in fields}
    seen = timed.seen._replace(skipped=bad.count, first_skipped=bad.first)
    return timed._replace(times=times, sizes=sizes, fields=fields, seen=seen)


def _read_cells(path: Path, stream: TextIO, bad: BadRows) -> tuple[Cells, bool]:
    """And whether Zeek wrote them."""
    tidy = Tidy(path, stream)
    sifted = bad.skip and tidy.json and tidy.by_line
    while True:
        try:
            text = tidy.text(sifted)
            cells = read_json(path, text) if tidy.json else read_delimited(path, text, bad=bad)
            break
        except ChangedColumnsError as declared:
            where = str(declared)[:60]
            raise InputError(f"{path}: the columns change at {where!r}: split it there") from None
        except InputError as fault:
            of_a_line = re.match(rf"{re.escape(str(path))}, line \d+: ", str(fault))
            if sifted or not (of_a_line and tidy.by_line) or SKIP_OPTION in str(fault):
                raise
            if not bad.skip:
                raise refusal(str(fault)) from None
            # Where quotation marks do not pair up, each line is judged alone.
            sifted, bad.count = True, 0
    for line, problem in tidy.faults.items():
        bad.meet(line, problem)
    bad.check_some_left(cells)
    if tidy.comments.row:
        warn(
            f"{path}: the line {tidy.comments.row.strip()[:60]!r} was taken for a comment, "
            "though it looks like a row. Later cases are not listed",
            UserWarning,
        )
    return cells, tidy.zeek or (tidy.json and {"ts", "uid"} <= set(cells.names))


def _despite(
    bad: BadRows, cells: Cells, read: Callable[[Cells], T]
) -> tuple[T, Cells, list[Array]]:
    """The result for the rows that can be read, those rows, and the masks that led to them."""
    masks: list[Array] = []
    while True:
        try:
            return read(cells), cells, masks
        except BadCell as cell:
            cells, kept = bad.without(cells, cell)
            masks.append(kept)


def _value(cell: str) -> bool:
    if not is_value(cell):
        raise ValueError(f"is {cell.strip()[:40]!r}, which is not a number or a time")
    return True


def _all_but(cells: Cells, places: list[int]) -> Array:
    above, last = cells.ends()[-1]
    kept = np.ones(above + len(next(last.blocks(next(iter(cells.names))))[0]), bool)
    kept[places] = False
    return kept


def _unset_as_zero(cells: Cells, parts: list[str]) -> Cells:
    """Zeek leaves a count unset where it saw nothing to count."""
    unset = {"-", "", "(empty)"}
    count = sum(cell in unset for x in parts for _, block in cells.blocks(x) for cell in block)
    if not count:
        return cells
    warn(f"{cells.path}: unset sizes count as 0 ({count} in {listed(parts)})", UserWarning)
    return rebuilt(
        cells,
        change=lambda x, block: ["0" if c in unset else c for c in block] if x in parts else block,
    )


def _summands(cells: Cells, size: str | Sequence[str]) -> list[Term]:
    names = list(cells.names)
    if isinstance(size, str):
        if size.casefold() == "none" and size not in names:
            return []
        size = split_sum(size, names)
    parts = list(size) if np.iterable(size) else [size]
    return terms_of(parts, names, cells.named, lambda part: named_column(cells, part, "size"))


def _total(cells: Cells, terms: list[Term], decimal: str | None) -> Array | None:
    total: Any = 0.0
    with np.errstate(over="ignore"):
        for column, factor in terms:
            total += factor if column is None else factor * _sizes(cells, column, decimal)
    if not np.isfinite(total).all():
        raise InputError(f"{cells.path}: the size {written(terms)} is too large")
    return total if terms else None


def _sizes(cells: Cells, name: str, decimal: str | None) -> Array:
    numbers, unit = cells.number_format(name, decimal), "".join(words(name)[-1:])
    scale = 1.0
    if re.fullmatch(r"[kmg]i?b|[kmg]?(bits?|bytes?)", unit):
        scale = parse_size("1" + re.sub("b$", "B", unit))

    def read(cell: str) -> float:
        if not looks_numeric(cell) and re.fullmatch(r"[0-9. ]+[kKMG]?i?(B|bytes?)\s*", cell):
            return parse_size(cell)
        text = numbers.plain(cell)
        if decimal is None and re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", cell.strip()) and whole:
            raise ValueError(
                f"is {cell.strip()!r}, whose mark could be for decimals or thousands: "
                "name the decimal mark with decimal= (--decimal)"
            )
        if not 0 <= (value := float(text) * scale) < math.inf:
            raise ValueError(f"is {cell.strip()[:40]}, which is not a size")
        return value

    # Among whole numbers, 1.500 is hardly one and a half.
    whole = not any(re.search(r"[.,](?![0-9]{3}$)|^0[.,]", cell) for cell in cells.sample(name))
    mark, parts = None if whole and decimal is None else numbers.mark, []
    for lines, text in cells.texts(name):
        found = amounts(text, mark)
        if found is not None and float(found.max()) * scale < math.inf:
            parts.append(found * scale)
        else:
            parts.append(np.array(cells.each(name, lines, text.split("\0"), read)))
    return np.concatenate(parts)
