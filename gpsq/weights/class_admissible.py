"""The weights and tiers that meet targets, from three classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.errors import InputError, warn
from ..runtime.results import Array
from ..solvers.budget import Budgets
from .admissible import DEAR_HALVINGS, TARGET_SLACK, Admissible
from .class_problem import ClassProblem, tolerance
from .class_tails import TailSearch
from .conservation import named
from .inversion import Inversion, Split
from .largest_load import largest_load
from .margin import Choice
from .targets import Targets, met_with, read_targets, refusal

# Each step reads the traffic anew, so the largest load is found to 1e-9, and to 1e-4 with phases.
HALVINGS = 30
# A narrow margin tightens the tolerance of the weights, up to this factor.
MOST_TIGHTENING = 10


class _Case:
    """One parameter set. Targets on the means are settled at once, and without a solve."""

    def __init__(self, batch: Batch, targets: Targets, index: int, rtol: float) -> None:
        self.problem = problem = ClassProblem(batch, index, rtol)
        laws, present = problem.laws, problem.present
        self.allowed = np.full(present.size, np.inf)
        self.best_delay = np.full(problem.classes, np.nan)
        if targets.delay is not None:
            self.allowed = targets.delay[present, index] * laws.traffic.rho
            self.best_delay[present] = laws.least[1 << np.arange(present.size)] / laws.traffic.rho
        self.wanted, self._tightest, self.share = laws.widest(self.allowed)
        self.feasible = self.share <= 1 + TARGET_SLACK
        self.tails: TailSearch | None = None

    @property
    def message(self) -> str:
        if self.tails:
            return self.tails.message
        if not self._tightest:
            return "all weights meet the targets"
        members = self.problem.laws.members(self._tightest)
        who = self.problem.present[members]
        if self.feasible:
            spare = max(1 - self.share, 0)
            return met_with(spare, f"the mean delay{'s' * bool(members[1:])} of {named(who)}")
        asked = self.allowed[members].sum() / self.problem.laws.traffic.rho[members].sum()
        whose = "their mean delay, weighted by load," if members[1:] else "its mean delay"
        why = (
            f"Even on top, {whose} is {self.share * asked:.4g} and not {asked:.4g}, "
            f"which is {100 * (self.share - 1):.3g}% more"
        )
        return refusal("no weights meet", who, why)

    def choose(self, max_weight: int) -> tuple[Array, float, float]:
        """The weights, tiers and whole numbers, and the margin before and after rounding."""
        problem, rtol = self.problem, self.problem.inversion.rtol
        if not (self._tightest or self.tails):
            return problem.equal(), 1.0, 1.0
        problem.budget.renew()
        if self.tails:
            inversion, found = problem.inversion, self.tails.found
            margin = self._margin(found)
        else:
            margin = max(1 - self.share, 0)
            needed = float(np.clip(margin / 2, rtol / MOST_TIGHTENING, rtol))
            inversion = Inversion(problem.laws, needed, problem.budget)
            inversion.report(found := inversion.reach(self.wanted), self.wanted)
            if (over := ((found.work + found.error) / self.allowed).max() - 1) > TARGET_SLACK:
                warn(f"the margin is below the error: .best may miss a target by {over:.1e} of it")
        whole, rounded = inversion.rounded(found, max_weight)
        return problem.for_all(found.weights, found.tiers, whole), margin, self._margin(rounded)

    def _margin(self, setting: Split) -> float:
        """Errors count against it."""
        used = float(((setting.work + setting.error) / self.allowed).max())
        return 1 - max(used, self.tails.used(setting) if self.tails else 0)


@dataclass(frozen=True, eq=False, repr=False)
class ClassAdmissible(Admissible):
    __doc__ = Admissible.__doc__
    _cases: dict[int, _Case] = field(repr=False)

    @cached_property
    def equal_delay(self) -> Array:
        """NaN: it is a beta."""
        return self.low

    @cached_property
    def max_load(self) -> Array:
        """The largest load at which some weights meet the targets, or NaN if there is none."""
        if self._targets.has_tails:
            raise InputError("max_load for overflow or percentiles exists only for two classes")

        def meets(trial: Batch, budgets: Budgets) -> Array:
            met: Array = (trial.status == 0) & (self._batch.status == 0) & trial.rates.any(axis=0)
            for i in np.flatnonzero(met).tolist():
                case = _Case(trial, self._targets, i, 1.0)
                met[i] = case.feasible
                budgets[i].left -= case.problem.laws.spent
            return met

        has_phases = any(x.problem.laws.phases > 1 for x in self._cases.values())
        halvings = DEAR_HALVINGS if has_phases else HALVINGS
        return largest_load(self._batch, self._scale, halvings, meets)

    @cached_property
    def _choice(self) -> Choice:
        found = Choice.empty(self._batch)
        for i, case in self._cases.items():
            if case.feasible:
                setting, found.margin[i], found.rounded_margin[i] = case.choose(self._max_weight)
                found.values[:, i], found.tiers[:, i], found.whole[:, i] = setting
        return found


def admissible(
    batch: Batch, scale: Sequence[str] | None, max_weight: int, rtol: float | None, **given: Any
) -> Admissible:
    rtol = tolerance(batch.kernel.classes, rtol)
    batch, targets = read_targets(batch, given, rtol)
    if targets.delay is not None:
        series.check_measure(batch, "delay")
    cases = {i: _Case(batch, targets, i, rtol) for i in np.flatnonzero(batch.status == 0).tolist()}
    feasible, messages = np.zeros(batch.size, bool), np.array(batch.reasons, dtype=object)
    best = np.full((3, batch.kernel.classes, batch.size), np.nan)
    for i, case in cases.items():
        if targets.has_tails:
            tails = TailSearch(case.problem, targets, i)
            if tails.targets and case.feasible:
                case.tails, case.feasible = tails, tails.run(case.allowed)
            best[1:, :, i] = tails.alone
        feasible[i], messages[i], best[0, :, i] = case.feasible, case.message, case.best_delay
    stated = targets.delay, targets.overflow, targets.within
    alone = [None if asked is None else x for asked, x in zip(stated, best, strict=True)]
    fields = *np.full((2, batch.size), np.nan), feasible, *alone, None, messages
    return ClassAdmissible._of(fields, batch, targets, scale, max_weight, cases)
