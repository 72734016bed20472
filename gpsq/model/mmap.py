"""The matrices D0, D1, ... of a Markovian arrival process, as pgfs and transitions."""

import math
import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import sympy

from ..runtime.errors import InputError
from ..runtime.schedule import MAX_CLASSES

# Published matrices have about six digits, and their rows add up only this nearly.
PRINTED_ROUNDING = 1e-6

Entry = float | str


def stated_mmap(hidden: Any, marked: Any) -> tuple[list[str], list[list[str]], int]:
    """The pgfs, the transitions, and the number of classes."""
    marked = _plain(marked)
    if not isinstance(marked, list) or not 0 < len(marked) <= MAX_CLASSES:
        raise InputError(f"D must be a list [D1, D2, ...] of 1 to {MAX_CLASSES} matrices")
    matrices = [_matrix(f"D{j}", x) for j, x in enumerate([_plain(hidden), *marked])]
    phases = len(matrices[0])
    for j, matrix in enumerate(matrices):
        if len(matrix) != phases:
            raise InputError(f"D{j} has {len(matrix)} phases, but D0 has {phases}")
    pgfs, transitions = [], []
    for i, rows in enumerate(zip(*matrices, strict=True)):
        cells = [list(cell) for cell in zip(*rows, strict=True)]
        stay = cells[i]
        if all(isinstance(x, float) for row in rows for x in row):
            _require_rates(np.array(rows), i)
            # Worked out again, so that the row adds up exactly.
            leaving = (x for k, cell in enumerate(cells) if k != i for x in cell if x)
            diagonal = [str(-sum(Decimal(_text(x)) for x in leaving))]
        else:
            diagonal = [_text(x) for x in stay if x]
        pgfs.append(_sum([f"{_text(x)}*(z{j} - 1)" for j, x in enumerate(stay) if j and x]))
        terms = [[_text(x) + f"*z{j}" * (j > 0) for j, x in enumerate(c) if x] for c in cells]
        transitions.append([_sum(diagonal if k == i else x) for k, x in enumerate(terms)])
    return pgfs, transitions, len(marked)


def _require_rates(rows: Any, phase: int) -> None:
    """``rows`` holds one phase's row of each matrix."""
    for j, to in np.argwhere(rows < 0):
        if j or to != phase:
            raise InputError(f"D{j} has a negative rate in row {phase + 1}, column {to + 1}")
    if abs(total := rows.sum()) > PRINTED_ROUNDING * np.abs(rows).sum():
        hint = " (in slots, write the z's into the transitions)" * math.isclose(total, 1)
        raise InputError(f"row {phase + 1} of D0 + D1 + ... adds up to {total:.6g}, not 0{hint}")


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_plain(x) for x in value] if isinstance(value, list | tuple) else value


def _matrix(name: str, rows: Any) -> list[list[Entry]]:
    if not (rows and isinstance(rows, list)) or any(
        not isinstance(row, list) or len(row) != len(rows) for row in rows
    ):
        hint = ", and D a list of them, even for one class" * (name != "D0")
        raise InputError(f"{name} must be a square matrix{hint}")
    return [[_entry(name, x) for x in row] for row in rows]


def _entry(name: str, value: Any) -> Entry:
    is_number: bool = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and abs(value) <= sys.float_info.max:
        return float(value)
    if not isinstance(value, str | sympy.Expr):
        raise InputError(f"{name} must hold finite numbers or formulas, not {value!r}")
    return str(value)


def _text(entry: Entry) -> str:
    return repr(entry).removesuffix(".0") if isinstance(entry, float) else f"({entry})"


def _sum(terms: list[str]) -> str:
    return " + ".join(terms) or "0"
