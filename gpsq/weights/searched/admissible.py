"""The weights that meet targets, by a search. Two classes get an interval of beta."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...runtime.batch import Batch
from ...runtime.errors import warn
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...solvers.budget import OUT_OF_BUDGET, Budgets
from ..admissible import ON_TOP, Admissible
from ..largest_load import largest_load
from ..margin import Choice, balanced
from ..tail_targets import UNKNOWN, TailTarget, is_ruled_out, some_weight
from ..targets import Limit, Targets, met_with, read_targets, refusal
from .descent import Descent
from .landscape import Landscape
from .limits import Limits
from .settings import Candidate

# Losses and the tails of delays have about three right digits, and they change quickly with beta.
EDGE_TOLERANCE = 1e-5
# Without laws, nothing proves that a class gains from more weight. So these many betas check it.
CHECKS = 9
# Every step is a search, so the largest load is found to about 2e-4 near a load of 1.
HALVINGS = 14
# At a root, the two delays differ by less than this share. A larger gap is a jump.
EQUAL_SHARE = 1e-3


class _Search:
    """One parameter set. ``found`` is a setting that meets the targets, if any was found."""

    def __init__(self, batch: Batch, targets: Targets, index: int) -> None:
        self.landscape = Landscape(batch, index, targets.rtol)
        self.limits = Limits(self.landscape, targets, index)
        self.low = self.high = np.nan
        self.found: Candidate | None = None

    def settle(self) -> str:
        """Search, and give the outcome in words."""
        limits = self.limits
        if hopeless := self._hopeless():
            tops = [limits.value(x, self.landscape.on_top(x.queue))[0] for x in hopeless]
            return _refusal("no weights meet", "Even on top", hopeless, tops)
        if self.landscape.classes == 2:
            return self._interval()
        if not limits.each:
            self.found = self._descend()
            return "all weights meet the targets"
        found = self._descend()
        used, error = limits.used(found.schedule)
        if self.landscape.budget.has_ended:
            warn(f"{OUT_OF_BUDGET}, so other weights may do better")
        if used.max() <= 1:
            if (used + error).max() > 1:
                warn("a target is within the error of what it limits, so .best may miss it")
            self.found, tightest = found, limits.each[used.argmax()]
            what = f"the {tightest} of class {tightest.queue + 1}"
            return f"a search found that {met_with(1 - used.max(), what)}"
        if self.landscape.budget.has_ended:
            return f"{UNKNOWN}: {OUT_OF_BUDGET}"
        if (used - error).max() <= 1:
            warn(words := f"{UNKNOWN}: the search ended within the error of its solves")
            return words
        missed = [x for x, share in zip(limits.each, used, strict=True) if share > 1]
        values = (used * limits.most)[used > 1].tolist()
        return _refusal("a search found no weights for", "At best", missed, values)

    def is_feasible(self) -> bool:
        """As ``settle``, but it stops at the first weights that do."""
        if self._hopeless():
            return False
        if self.landscape.classes == 2:
            return some_weight(self._pair_targets, 0.0, 1.0, 0.5)[0]
        return self.limits.margin(self._descend(enough=0.0).schedule) >= 0

    def widest(self) -> Candidate | None:
        if self.found is None or self.landscape.classes > 2 or not self.limits.each:
            return self.found
        queues = np.array([x.queue for x in self.limits.each])

        def shares(beta: Array) -> Array:
            used = self.limits.used(Schedule.of_beta(beta.item()))[0]
            return np.array([[used[queues == j].max(initial=0)] for j in (0, 1)])

        self.landscape.budget.renew()
        return Candidate.of_beta(balanced(shares, self.low, self.high, self.landscape.budget))

    def _hopeless(self) -> list[Limit]:
        tops = ((x, self.limits.value(x, self.landscape.on_top(x.queue))) for x in self.limits.each)
        return [x for x, (value, error) in tops if value - error > x.most]

    def _descend(self, enough: float = -np.inf) -> Candidate:
        limits = self.limits
        if not limits.each:
            return Candidate(np.ones(len(limits.matter)), np.ones(len(limits.matter), int)).tidied()
        return Descent(self.landscape, limits.matter, limits.heights, limits.slopes, enough).run()

    @cached_property
    def _pair_targets(self) -> list[TailTarget]:
        def solve(limit: Limit, beta: float) -> tuple[float, float]:
            return self.limits.value(limit, Schedule.of_beta(beta))

        tolerance, budget = max(self.landscape.rtol, EDGE_TOLERANCE), self.landscape.budget
        return [
            TailTarget(str(x), x.queue, x.most, partial(solve, x), tolerance, budget, np.inf)
            for x in self.limits.each
        ]

    def _interval(self) -> str:
        targets, edges = self._pair_targets, ([0.0], [1.0])
        for done, target in enumerate(targets):
            with self.landscape.budget.part(1 / (len(targets) - done + 1)):
                edges[target.queue].append(target.edge())
        low, high = max(edges[0]), min(edges[1])
        self._check(low, high)
        if low <= high:
            self.low, self.high, self.found = low, high, Candidate.of_beta((low + high) / 2)
            return f"a search found that every beta from {low:.4g} to {high:.4g} meets the targets"
        if not is_ruled_out(targets, low, high):
            return f"{UNKNOWN}: the solves are too uncertain"
        return (
            f"a search found no beta that meets the targets: class 1 needs beta >= {low:.4g} and "
            f"class 2 needs beta <= {high:.4g}"
        )

    def _check(self, low: float, high: float) -> None:
        for beta in np.linspace(0, 1, CHECKS).tolist():
            if self.landscape.budget.has_ended:
                return
            if min(abs(beta - low), abs(beta - high)) < 1 / (10 * CHECKS) and 0 < beta < 1:
                continue
            used, error = self.limits.used(Schedule.of_beta(beta))
            is_inside = low <= beta <= high
            if (used - error > 1).any() if is_inside else (used + error < 1).all():
                warn(
                    "a class does not always gain from more weight here, so the interval is "
                    f"unreliable: beta = {beta:g} {'misses' if is_inside else 'meets'} the targets"
                )
                return


@dataclass(frozen=True, eq=False, repr=False)
class SearchedAdmissible(Admissible):
    __doc__ = Admissible.__doc__
    _cases: dict[int, _Search] = field(repr=False)

    @cached_property
    def equal_delay(self) -> Array:
        """The beta at which the mean delays are equal, or NaN."""
        return equal_delay(self._batch) if self._batch.kernel.classes == 2 else self.low

    @cached_property
    def max_load(self) -> Array:
        """The largest offered load at which a search meets the targets. It may be above 1."""

        def meets(trial: Batch, budgets: Budgets) -> Array:
            met: Array = (trial.status == 0) & (self._batch.status == 0) & trial.rates.any(axis=0)
            for i in np.flatnonzero(met).tolist():
                case = _Search(trial, self._targets, i)
                case.landscape.budget.left = budgets[i].left
                met[i] = case.is_feasible()
                budgets[i].left = case.landscape.budget.left
            return met

        return largest_load(self._batch, self._scale, HALVINGS, meets)

    @cached_property
    def _choice(self) -> Choice:
        found = Choice.empty(self._batch)
        for i, case in self._cases.items():
            if (best := case.widest()) is not None:
                found.whole[:, i], near = best.rounded(self._max_weight)
                found.values[:, i], found.tiers[:, i] = best
                found.margin[i] = max(case.limits.margin(best.schedule), 0)
                found.rounded_margin[i] = case.limits.margin(near.schedule)
        return found


def admissible(
    batch: Batch, scale: Sequence[str] | None, max_weight: int, rtol: float | None, **given: Any
) -> Admissible:
    batch, targets = read_targets(batch, given, rtol)
    cases = {i: _Search(batch, targets, i) for i in np.flatnonzero(batch.status == 0).tolist()}
    feasible, messages = np.zeros(batch.size, bool), np.array(batch.reasons, dtype=object)
    low, high = np.full((2, batch.size), np.nan)
    shape = batch.kernel.classes, batch.size
    best = {name: np.full(shape, np.nan) for name in ON_TOP if given[name] is not None}
    for i, case in cases.items():
        for name, values in case.limits.on_top().items():
            best[name][:, i] = values
        messages[i] = case.settle()
        low[i], high[i], feasible[i] = case.low, case.high, case.found is not None
    fields = low, high, feasible, *map(best.get, ON_TOP), messages
    return SearchedAdmissible._of(fields, batch, targets, scale, max_weight, cases)


def equal_delay(batch: Batch) -> Array:
    found = np.full(batch.size, np.nan)
    for i in np.flatnonzero((batch.status == 0) & batch.rates.all(axis=0)).tolist():
        found[i] = _equal_delay(Landscape(batch, i, None))
    return found.reshape(batch.shape)[()]


def _equal_delay(landscape: Landscape) -> float:
    from scipy.optimize import brentq

    def gap(beta: float) -> float:
        """An angle, so that an infinite delay has one. Two of them give 0, and end the search."""
        first, second = landscape.measure("delay", Schedule.of_beta(beta))[0]
        return float(np.nan_to_num(np.arctan2(first, second) - np.pi / 4))

    if gap(0.0) * gap(1.0) > 0:
        return np.nan
    beta = float(brentq(gap, 0, 1, xtol=landscape.rtol)) if gap(0.0) or gap(1.0) else 0.5
    landscape.report("delay", schedule := Schedule.of_beta(beta), np.arange(2))
    is_finite = np.isfinite(landscape.measure("delay", schedule)[0]).all()
    return beta if is_finite and abs(gap(beta)) < max(EQUAL_SHARE, landscape.rtol) else np.nan


def _refusal(opening: str, when: str, missed: list[Limit], values: list[float]) -> str:
    who = np.unique([x.queue for x in missed])
    details = ", and ".join(
        f"the {x} of class {x.queue + 1} is {value:.4g} and not {x.most:.4g}"
        for x, value in zip(missed, values, strict=True)
    )
    return refusal(opening, who, f"{when}, {details}")
