"""Counts of answers that are right, warned, refused or wrong in silence, for any kind of system."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import gpsq

from .laws import Array

# Every answer gets one verdict. A crash is an exception that is not a gpsq.Error.
VERDICTS = RIGHT, WARNED, REFUSED, WRONG, CRASHED = (
    "right",
    "warned",
    "refused",
    "wrong in silence",
    "crashed",
)
NOTES = COVERED, PADE, UNSURE = "error covers", "by Padé", "truth unsure"
# A truth can settle a point if its doubt is below this share of the tolerance.
SURE = 0.1
DETAIL_LENGTH, WORST_SHOWN = 300, 5


@dataclass(frozen=True)
class Known:
    """A true ``value``, and how far off it may itself be.

    A simulation may also have missed a probability of ``unseen``. That excuses no wrong answer, but
    an error cannot be blamed for it.
    """

    value: Array
    doubt: Array
    unseen: float = 0.0


class Tally:
    """``counts[measure][verdict or note]``. ``report`` gets a line for each answer not right."""

    def __init__(
        self, report: Callable[[str], None] = lambda line: print(line, flush=True)
    ) -> None:
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._report = report
        self._misses: dict[str, list[tuple[float, str]]] = defaultdict(list)

    def judge(
        self,
        measure: str,
        ask: Callable[[], Any],
        truth: Known,
        where: str,
        *,
        rtol: float = 0,
        atol: float = 0,
    ) -> str:
        """Count the Estimate that ``ask`` returns under ``measure``, and return the verdict.

        It must be within ``atol`` plus ``rtol`` of the ``truth``. ``where`` says how to repeat it.
        """
        counts, tolerance = self.counts[measure], atol + rtol * np.abs(truth.value)
        counts[UNSURE] += not (truth.doubt <= SURE * tolerance).all()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found = ask()
        except Exception as error:
            verdict = REFUSED if isinstance(error, gpsq.Error) else CRASHED
            detail = f"{type(error).__name__}: {error}"[:DETAIL_LENGTH]
        else:
            miss = np.abs(found.value - truth.value)
            counts[COVERED] += bool((miss <= found.error + truth.doubt + truth.unseen).all())
            beyond_doubt = np.maximum(miss - truth.doubt - truth.unseen, 0)
            for unit, size in (("tolerances", tolerance), ("errors", found.error)):
                ratio = np.max(beyond_doubt / np.maximum(size, 1e-300))
                self._misses[unit].append(
                    (np.inf if np.isnan(ratio) else ratio, f"{measure}: {where}")
                )
            counts[PADE] += bool(np.all(getattr(found, "method", "") == "pade"))
            # NumPy's own warnings do not tell a user that a number is off.
            told = [w for w in caught if issubclass(w.category, gpsq.AccuracyWarning)]
            verdict = (
                WARNED if told else RIGHT if (miss <= tolerance + truth.doubt).all() else WRONG
            )
            detail = (
                f"off by {np.max(miss / tolerance):.2g} tolerances, with an error of "
                f"{np.max(found.error / tolerance):.2g} and a doubt of "
                f"{np.max(truth.doubt / tolerance):.2g}; truth {truth.value.tolist()}"
            ) + "".join(f"; {w.message}" for w in told[:1])
        counts[verdict] += 1
        if verdict != RIGHT:
            self._report(f"{verdict.upper()} {measure}: {where}\n    {detail}")
        return verdict

    def total(self, *verdicts: str) -> int:
        """How many answers, over all measures, got one of ``verdicts``."""
        return sum(counts[verdict] for counts in self.counts.values() for verdict in verdicts)

    def table(self) -> str:
        """The counts as a Markdown table, with a row for each measure."""
        rows = [["measure", "points", *VERDICTS, *NOTES], ["---"] * (2 + len(VERDICTS + NOTES))]
        for measure, counts in self.counts.items():
            points = sum(counts[verdict] for verdict in VERDICTS)
            rows.append([measure, str(points), *(str(counts[key]) for key in VERDICTS + NOTES)])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def coverage(self) -> str:
        """The share of the answers that are within their own error, in every entry."""
        covered = {name: counts[COVERED] for name, counts in self.counts.items()}
        points = {
            name: sum(map(counts.__getitem__, VERDICTS)) for name, counts in self.counts.items()
        }
        covered["all"], points["all"] = self.total(COVERED), self.total(*VERDICTS)
        lines = (f"  {name}: {covered[name] / max(points[name], 1):.1%}" for name in points)
        return "\n".join(["The error covers", *lines])

    def worst(self) -> str:
        """The answers that are furthest off, beyond the truth's doubt."""
        return "\n".join(
            f"off by {ratio:.2g} {unit}, {where}"
            for unit, misses in self._misses.items()
            for ratio, where in sorted(misses, reverse=True)[:WORST_SHOWN]
        )
