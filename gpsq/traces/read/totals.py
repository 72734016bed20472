"""Find the rows of totals that people add to a log in a spreadsheet."""

import re
from collections.abc import Iterator

import numpy as np

from ...runtime.errors import warn
from ...runtime.results import Array
from .bad_rows import SKIP_OPTION, BadRows
from .cells import Cells
from .headings import is_value

# Totals, a mean and the like stand within so many rows of the end, or else in the first row.
FOOTER_ROWS = 5
# With fewer other arrivals, one size is the sum of the rest by chance.
MIN_SUMMANDS = 5
# So many cells show what a column holds.
USUAL_CELLS = 50
_WORD = (
    r"(?:sub-?)?total(?:s|e|es|t)?|totaux|totaal|sum(?:s|me|ma|a)?|somme|soma|gesamt\w*|insgesamt"
    r"|ergebnis|razem|toplam|итого|всего|合計|合计|总计|總計|総計|합계|σ|∑|overall|average|avg|mean"
)
_CELL = re.compile(rf"(?m)^[ *=_(\[-]*(?:\w+ )?(?:{_WORD})(?:[ _][\w()]+){{0,3}}[ *=_:.)\]-]*$")
_OF_A_GROUP = re.compile(r"(?i) *(?:sub-?total\b.*|\S+ (?:sub-?)?total *)")
_ANY_WORD = re.compile(_WORD.replace("(?:sub-?)?", ""))


def named_totals(cells: Cells, clock: str, bad: BadRows) -> tuple[list[int], list[int]]:
    """Rows that say they are totals: the places of those to leave out, and of those kept."""
    left_out, doubted = list[int](), list[int]()
    for place, line, word, certain in sorted(_worded(cells, clock)):
        if place not in left_out + doubted:
            fault = f"{cells.path}, line {line}: {word!r} marks a row of totals"
            (left_out if _leaves_out(bad, line, fault, certain) else doubted).append(place)
    named = set(left_out + doubted)
    for place, line, word in _subtotals(cells):
        if place not in named:
            fault = f"{cells.path}, line {line}: {word!r} marks one of several rows of totals"
            if not _leaves_out(bad, line, fault, certain=False):
                return left_out, [*doubted, place]
            left_out.append(place)
    return left_out, doubted


def _subtotals(cells: Cells) -> Iterator[tuple[int, int, str]]:
    """If the log ends with totals of groups: the place, line and word of those of all groups."""
    for name in cells.names:
        last = [cell for _, part in cells.ends()[-2:] for cell in next(part.blocks(name))[1]][-2:]
        if not any(map(_OF_A_GROUP.fullmatch, last)) or not _CELL.match(last[-1].casefold()):
            continue
        found = [
            (above + i, int(lines[i]), cell.strip())
            for (above, _), (lines, block) in zip(cells.parts(), cells.blocks(name), strict=True)
            for i, cell in enumerate(block)
            if _OF_A_GROUP.fullmatch(cell) or cell == last[-1]
        ]
        # A label such as "get total" comes again, and a group's name does not.
        named = [word for *_, word in found if not word.casefold().startswith("sub")]
        if len(found) > 1 and len(set(named)) == len(named):
            yield from found
            return


def summed_total(cells: Cells, sizes: Array, bad: BadRows) -> int | None:
    """The place of a row to leave out, as its size is the sum of those above it or below it."""
    place = int(sizes.argmax())
    rest = sizes[:place] if place else sizes[1:]
    at_an_end = not place or place >= len(sizes) - FOOTER_ROWS
    if not at_an_end or not np.isclose(rest.sum(), sizes[place], rtol=1e-9, atol=0):
        return None
    start, part = next((i, part) for i, part in reversed(cells.ends()) if i <= place)
    row = [next(part.blocks(name)) for name in cells.names]
    bare = any(_stands_out(block, place - start) for _, block in row)
    if np.count_nonzero(rest) < (2 if bare else MIN_SUMMANDS):
        return None
    line = int(row[0][0][place - start])
    fault = f"{cells.path}, line {line}: the size is the sum of the others, as in a row of totals"
    return place if _leaves_out(bad, line, fault, certain=False) else None


def _leaves_out(bad: BadRows, line: int, fault: str, certain: bool) -> bool:
    if bad.skip:
        bad.meet(line, fault)
    elif certain:
        warn(f"{fault}, which is left out", UserWarning)
    else:
        warn(f"{fault}. It counts as an arrival, unless you give {SKIP_OPTION}", UserWarning)
    return bad.skip or certain


def _worded(cells: Cells, clock: str) -> Iterator[tuple[int, int, str, bool]]:
    """Each such row's place, line and word, and whether its shape differs from the others' too."""
    parts = cells.ends()
    for name in cells.names:
        blocks = [next(part.blocks(name)) for _, part in parts]
        column = [cell for _, block in blocks for cell in block]
        text = "\n".join(set(column)).casefold()
        if not _ANY_WORD.search(text) or not (marks := set(_CELL.findall(text))):
            continue
        found = [i for i, cell in enumerate(column) if cell.casefold() in marks]
        usual = [cell for cell in column[:USUAL_CELLS] if cell.casefold() not in marks]
        among_numbers = len(usual) > 1 and all(map(is_value, usual))
        at_the_ends = all(not i or i >= len(column) - FOOTER_ROWS for i in found)
        once_each = len({column[i] for i in found}) == len(found)
        if not among_numbers and not (at_the_ends and once_each):
            continue  # a label like any other
        lines = np.concatenate([lines for lines, _ in blocks])
        places = [
            i + k for (i, _), (_, b) in zip(parts, blocks, strict=True) for k in range(len(b))
        ]
        table = {n: [c for _, part in parts for c in next(part.blocks(n))[1]] for n in cells.names}
        for i in found:
            odd = among_numbers or any(_stands_out(other, i) for other in table.values())
            # A row without a time is refused as any other.
            if is_value(table[clock][i]) and (odd or i in (0, len(column) - 1)):
                yield places[i], int(lines[i]), column[i].strip(), odd


def _stands_out(column: list[str], place: int) -> bool:
    """Whether this cell is empty, in a column that is filled above it."""
    others = column[:place][:USUAL_CELLS] or column[1:USUAL_CELLS]
    return not column[place].strip() and all(map(str.strip, others))
