"""Stationary queues of any number of classes: exact reductions, then projection or simulation."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from math import ceil, floor, log10, prod
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError, one_of
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from .lumping import lumped
from .phases.solver import TAIL_ERROR, PhaseSolver
from .projection.basis import MATCHED, Basis
from .projection.ladder import (
    COMPARED,
    FLOOR,
    Goal,
    Ladder,
    expected_error,
    representable,
    rung_for,
)
from .sampled.queues import Control, Sampled
from .tails import AIMED, MAX_POINTS, NEGLIGIBLE, TRUSTED, Tail
from .work import work_and_error

# From the most exact to the least. An answer bears the name of the last that it needed.
METHODS = ("exact", "projection", "simulation")
DEFAULT_RTOL = {3: 1e-5, 4: 1e-4, 5: 1e-3, 6: 1e-2}
TWO_CLASSES_RTOL, SIMULATED_RTOL = 1e-6, 2e-2
# The forecast seconds of one basis or one run: at the default tolerance, and at a tighter one.
USUAL_SECONDS, MOST_SECONDS = 15.0, 120.0
# Tails go on to larger bases while one takes less than this.
QUICK_SECONDS = 0.5
# For a buffer size they go further, unless the forecast misses it by more than this factor.
HOPELESS = 10
# The joint phases that the formula for the work takes, and the two-class solver.
WORK_PHASES, PAIR_PHASES = 256, 64


def default_rtol(classes: int, method: str = "auto") -> float:
    """The tolerance that is quick to meet on ordinary systems, up to a load of 0.9."""
    if method == "simulation":
        return SIMULATED_RTOL
    return TWO_CLASSES_RTOL if classes <= 2 else DEFAULT_RTOL.get(classes, SIMULATED_RTOL)


class Solved(NamedTuple):
    value: Array
    error: Array
    method: str


class _Tier:
    """The classes ``own`` of one tier, and those ``above`` it as one class where that pays."""

    def __init__(self, traffic: Traffic, above: list[int], own: list[int]) -> None:
        self.above, self.own = above, own
        self._felt = traffic.of_classes(above + own)
        self._ladders: dict[int, Ladder] = {}

    @cached_property
    def traffic(self) -> Traffic:
        """Its own classes are the last."""
        if len(self.above) > 1 and representable(self._felt, self._felt.classes):
            return lumped(self._felt, len(self.above)) or self._felt
        return self._felt

    @property
    def queues(self) -> list[int]:
        return list(range(self.traffic.classes))[-len(self.own) :]

    @cached_property
    def pair(self) -> PhaseSolver | None:
        traffic = self.traffic
        if traffic.classes > 2 or _phases(traffic) > PAIR_PHASES or not representable(traffic):
            return None
        # A class that is alone gets an idle partner.
        return PhaseSolver(Traffic(traffic.sources, np.resize(traffic.mu, 2), traffic.discrete))

    def ladder(self, order: int) -> Ladder | None:
        """The projection that suits moments of this order."""
        if order not in self._ladders and representable(self.traffic, tables=False):
            self._ladders[order] = Ladder(self.traffic, MATCHED + order - 1)
        return self._ladders.get(order)

    def beta(self, schedule: Schedule) -> float:
        weights = [schedule.weights[j] for j in self.own]
        return weights[0] / sum(weights) if len(weights) == 2 else 1.0

    def schedule(self, schedule: Schedule) -> Schedule:
        upper, weights = self.queues[0], tuple(schedule.weights[j] for j in self.own)
        return Schedule((1.0,) * upper + weights, (0,) * upper + (1,) * len(weights))


class ManySolver:
    """Nothing here warns: each answer is the best that was found, with its absolute error.

    "projection" and "simulation" are for the tiers that have no exact answer, though a forced
    simulation serves them all.
    """

    def __init__(self, traffic: Traffic, method: str = "auto") -> None:
        one_of("method", method, ("auto", *METHODS[1:]))
        self._traffic, self._method = traffic, method
        self._present: list[int] = np.flatnonzero(traffic.rho > 0).tolist()
        self._tiers: dict[tuple[tuple[int, ...], ...], _Tier] = {}
        self._works: dict[tuple[int, ...], Array] = {}

    def means(self, schedule: Schedule, rtol: float) -> Solved:
        """The mean queue lengths."""
        return self._moments(schedule, rtol, 1)

    def variances(self, schedule: Schedule, rtol: float) -> Solved:
        return self._moments(schedule, rtol, 2)

    def tails(
        self, schedule: Schedule, rtol: float, chances: Sequence[Array] = ()
    ) -> tuple[list[Tail], str]:
        """Each queue's tail. Its absolute error aims at ``rtol``, and at less if that is quick.

        It also aims to resolve that queue's ``chances``, as a buffer size needs.
        """
        chances = chances or [np.zeros(0)] * self._traffic.classes
        found, method = [Tail(np.zeros(1), 0.0)] * self._traffic.classes, 0
        tiers = list(self._split(schedule))
        ladders = [self._ladder(x, schedule, rtol, 1, absolute=True) for x in tiers]
        seconds, left = self._seconds(rtol), []
        goal = Goal(rtol, seconds, TAIL_ERROR, QUICK_SECONDS, True)
        for tier, ladder in zip(tiers, ladders, strict=True):
            tails, asked = [Tail(np.zeros(1), 1.0)] * len(tier.own), [chances[j] for j in tier.own]
            if pair := self._pair(tier):
                tails = pair.tails(tier.beta(schedule), tuple(tier.queues))
            elif ladder:
                tails, method = _projected_tails(ladder, tier.queues, goal, asked), 1
            for j, tail in zip(tier.own, tails, strict=True):
                found[j] = tail
            missed = _unresolved(tails, asked, TRUSTED)
            if self._simulates(max(tail.error for tail in tails), rtol, bool(pair or ladder)) or (
                missed.size
                and self._method != "projection"
                and missed.max() > self._sampled.rarest_tail(seconds)
            ):
                left += tier.own
        if left:
            asked = [chances[j] if j in left else np.zeros(0) for j in self._present]
            tails = self._sampled.tails(self._of_present(schedule), rtol, seconds, asked)
            for j, tail in zip(self._present, tails, strict=True):
                if j in left and _rank(tail, chances[j]) <= _rank(found[j], chances[j]):
                    found[j], method = tail, 2
        for j in self._present:
            found[j] = found[j].widened(self._traffic.doubt)
        return found, METHODS[method]

    def _moments(self, schedule: Schedule, rtol: float, order: int) -> Solved:
        found, method = np.zeros((2, self._traffic.classes)), 0
        found[:, self._present] = [[np.nan], [np.inf]]
        if order == 1 and self._method != "simulation":
            for tier in (x for x in self._split(schedule) if len(x.own) == 1):
                _improve(
                    found, tier.own, np.outer(self._own_work(tier), self._traffic.mu[tier.own])
                )
        tiers = [x for x in self._split(schedule) if not _relative(found[:, x.own]) <= rtol]
        # Every refusal comes before any work.
        ladders = [self._ladder(x, schedule, rtol, order) for x in tiers]
        unmet = False
        for tier, ladder in zip(tiers, ladders, strict=True):
            if pair := self._pair(tier):
                solve = pair.means if order == 1 else pair.second_moments
                _improve(
                    found, tier.own, np.array(solve(tier.beta(schedule), rtol))[:, tier.queues]
                )
            elif ladder:
                measure, goal = _mean if order == 1 else _variance, Goal(rtol, self._seconds(rtol))
                if _improve(found, tier.own, np.array(ladder.climb(measure, tier.queues, goal))):
                    method = 1
            unmet |= self._simulates(_relative(found[:, tier.own]), rtol, bool(pair or ladder))
        if unmet and _improve(found, self._present, self._simulated(schedule, rtol, order, found)):
            method = 2
        value, error = np.maximum(found[0], 0), found[1]
        error += order * self._traffic.doubt * np.nan_to_num(value)
        return Solved(value, error, METHODS[method])

    def _simulated(self, schedule: Schedule, rtol: float, order: int, known: Array) -> Array:
        value, error = known[:, self._present]
        wanted = np.where(error <= rtol * value, np.inf, max(rtol, FLOOR))
        own, seconds = self._of_present(schedule), self._seconds(rtol)
        if order == 2:
            return self._sampled.variances(own, wanted, seconds)
        controls = [
            Control([self._present.index(j) for j in tier.own], *work)
            for tier in self._split(schedule)
            if np.isfinite(work := self._own_work(tier)).all()
        ]
        return self._sampled.means(own, wanted, seconds, controls)

    def _own_work(self, tier: _Tier) -> Array:
        """A tier's mean work, which its weights cannot change, and the error of that."""
        return np.asarray(self._work(tier.above + tier.own) + self._work(tier.above) * [-1, 1])

    def _work(self, classes: list[int]) -> Array:
        """The mean work of these classes when they are on top, and its error."""
        key = tuple(sorted(classes))
        if key not in self._works:
            traffic = self._traffic.of_classes(key)
            self._works[key] = np.array([np.nan, np.inf])
            if _phases(traffic) <= WORK_PHASES:
                with suppress(InputError):
                    self._works[key] = np.array(work_and_error(traffic))
        return self._works[key]

    def _split(self, schedule: Schedule) -> Iterator[_Tier]:
        count, tiers = self._traffic.classes, schedule.tiers
        if not len(schedule.weights) == len(tiers) == count:
            raise InputError(f"{count} classes need {count} weights and tiers")
        for level in sorted({tiers[j] for j in self._present}):
            above = [j for j in self._present if tiers[j] < level]
            own = [j for j in self._present if tiers[j] == level]
            key = tuple(above), tuple(own)
            if key not in self._tiers:
                self._tiers[key] = _Tier(self._traffic, above, own)
            yield self._tiers[key]

    def _pair(self, tier: _Tier) -> PhaseSolver | None:
        return None if self._method == "simulation" else tier.pair

    def _ladder(
        self, tier: _Tier, schedule: Schedule, rtol: float, order: int, absolute: bool = False
    ) -> Ladder | None:
        """The tier's projection, or None if it has an exact answer or is to be simulated."""
        if self._method == "simulation" or tier.pair:
            return None
        forced, ladder = self._method == "projection", tier.ladder(order)
        if ladder:
            ladder.use(tier.schedule(schedule))
        if not (ladder and ladder.fits(COMPARED - 1)):
            if forced:
                raise InputError(
                    "this traffic has too many classes, phases or joint batches to be projected "
                    'in 2 GB of memory: use method="simulation"'
                )
            ladder = None
        wanted = rung = rung_for(rtol)
        while ladder and not ladder.fits(rung):
            rung -= 1
        projected = expected_error(rung) if ladder else np.inf
        simulated = np.inf if forced else self._sampled.reach(MOST_SECONDS)
        if not ladder or rung < wanted:
            reach = min(projected, simulated, default_rtol(self._traffic.classes))
            if rtol < reach:
                unit = 10.0 ** floor(log10(reach))
                raise InputError(
                    f"rtol = {rtol:g} would need more than 2 GB of memory for these classes: "
                    f"rtol = {ceil(reach / unit - 1e-9) * unit:.0e} is in reach"
                )
        if ladder and not forced:
            # A rare class makes a relative error dear to simulate, but not an absolute one.
            own = [] if absolute else [self._present.index(j) for j in tier.own]
            if rung < wanted and self._sampled.reach(MOST_SECONDS, own) < projected:
                return None
            if self._sampled.seconds(rtol, own) < 2 * ladder.seconds(rung):
                return None
        return ladder

    def _simulates(self, reached: float, rtol: float, tried: bool) -> bool:
        """Whether a simulation is needed, or would mend an answer that fell short."""
        if not tried:
            return True
        if reached <= rtol or self._method == "projection":
            return False
        return not reached < self._sampled.reach(self._seconds(rtol))

    def _seconds(self, rtol: float) -> float:
        return USUAL_SECONDS if rtol >= default_rtol(self._traffic.classes) else MOST_SECONDS

    def _of_present(self, schedule: Schedule) -> Schedule:
        weights, tiers = schedule
        return Schedule(
            tuple(weights[j] for j in self._present), tuple(tiers[j] for j in self._present)
        )

    @cached_property
    def _sampled(self) -> Sampled:
        return Sampled(self._traffic.of_classes(self._present))


def _phases(traffic: Traffic) -> int:
    return prod(len(source.phases) for source in traffic.sources)


def _relative(found: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.max(found[1] / np.abs(found[0])))


def _improve(found: Array, classes: list[int], other: Array) -> bool:
    """Take the ``other`` values and errors where they are better. Says whether any were."""
    better = other[1] < found[1, classes]
    found[:, np.array(classes)[better]] = other[:, better]
    return bool(better.any())


def _projected_tails(
    ladder: Ladder, queues: list[int], goal: Goal, chances: Sequence[Array]
) -> list[Tail]:
    measure = partial(_tail, length=min(ladder.longest(NEGLIGIBLE), MAX_POINTS // 2))
    tails = list(map(_cleaned, *ladder.climb(measure, queues, goal)))
    if (missed := _unresolved(tails, chances, AIMED)).size:
        reach = max(tail.error for tail in tails) * ladder.gain(goal.seconds)
        if (hopeful := missed[HOPELESS * TRUSTED * missed > reach]).size:
            finer = goal._replace(wished=AIMED * hopeful.min(), quick=goal.seconds)
            tails = list(map(_cleaned, *ladder.climb(measure, queues, finer)))
    return tails


def _unresolved(tails: Sequence[Tail], chances: Sequence[Array], share: float) -> Array:
    pairs = zip(tails, chances, strict=True)
    return np.concatenate([p[tail.error_near(p) > share * p] for tail, p in pairs])


def _rank(tail: Tail, chances: Array) -> tuple[int, float]:
    """The better of two tails gives more buffer sizes, or else has the smaller error."""
    return int(np.isnan(tail.sizes(chances)[0]).sum()), tail.error


def _mean(basis: Basis, x: Array) -> Array:
    return np.asarray(basis.length @ x)


def _variance(basis: Basis, x: Array) -> Array:
    mean = basis.length @ x
    return np.asarray(2 * basis.pairs @ x + mean - mean**2)


def _tail(basis: Basis, x: Array, length: int) -> Array:
    return basis.tail(x, length)[:length]


def _cleaned(values: Array, error: float) -> Tail:
    if not error < 1:
        return Tail(np.zeros(1), 1.0)
    return Tail(np.minimum.accumulate(np.clip(values, 0, 1)), float(error + abs(values[-1])))
