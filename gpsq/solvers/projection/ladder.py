"""The stationary queues of three or more classes, on bases that grow until the answers settle."""

from collections.abc import Callable
from functools import cached_property
from math import log, log1p, log10, prod
from typing import NamedTuple

import numpy as np

from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Law, Source, Traffic
from .basis import MATCHED, Basis
from .chain import Chain, by_count, shape_of
from .elimination import eliminate
from .iteration import iterate
from .kronecker import along
from .sizes import Scale, scales

# The poles of a usual queue on each rung.
COUNTS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 29, 35)
# The error does not fall on every rung, so an answer is compared with two earlier ones.
COMPARED = 3
# Its error is at least these multiples of the last moves from rung to rung, the latest first, as
# two rungs can agree by chance. Where the moves shrink slowly, up to SLOW more are still to come.
BY_CHANCE, SLOW = (2.0, 0.3, 0.03), 4.0
# One class can agree by chance where the others do not. It gets this share of their error.
NEIGHBOURS = 0.3
# Rounding leaves this relative error, and alike on all rungs. No tolerance below FLOOR is sought.
NOISE, FLOOR = 1e-11, 1e-10
# Each pole of a usual queue brings about this many digits.
DIGITS_A_POLE, FIRST_POLES = 0.7, 0.6
# The search ends after this many rungs in a row that bring nothing.
PATIENCE = 3
# GMRES aims at this share of the tolerance. What it leaves moves an answer by up to AMPLIFIED.
RESIDUAL, AMPLIFIED, LEAST_RESIDUAL, MOST_STEPS = 3e-3, 50.0, 1e-13, 900
# It aims this much lower for a variance, and after a rung that gained little, in case it was why.
TIGHTER = 0.02
# A residual this many times below the error was not why.
BLAMELESS = 1e7
# Limits that keep a solve under 2 GB: the tensor, one axis with its phases, and a joint law.
MOST_ENTRIES, LONGEST_AXIS, MOST_CELLS = 3e6, 1500, 2e6
# A joint law or shared phases may span this many classes.
MOST_JOINED = 5
# The cost of a step of GMRES in seconds: for each entry, and for each entry and function.
ENTRY_SECONDS, PRODUCT_SECONDS = 6e-8, 1e-9
# The usual steps of GMRES, without phases and with them.
USUAL_STEPS, STEPS_WITH_PHASES = 30, 100
# Elimination, which serves where GMRES fails, holds no more entries than this in an array.
MOST_ELIMINATED = 1.5e7
# Bases are kept while a new schedule moves no queue's scale by more than this factor.
SAME_SCALE = 1.5

# From one queue's basis and coefficients to the numbers that are asked for.
Measure = Callable[[Basis, Array], Array]


class Rung(NamedTuple):
    """One solution, and the residual that it leaves."""

    chain: Chain
    tensor: Array
    residual: float

    def marginal(self, queue: int) -> Array:
        dims = range(len(self.chain.shape))
        before = self.chain.weights(dims[: 2 * queue])
        after = self.chain.weights(dims[2 * queue + 1 :])
        return np.asarray(
            (before @ self.tensor.reshape(len(before), -1)).reshape(-1, len(after)) @ after
        )


class Goal(NamedTuple):
    """An error that is ``needed`` within ``seconds`` a rung, and one ``wished`` for if ``quick``.

    Errors are relative to each value, unless they are ``absolute``.
    """

    needed: float
    seconds: float
    wished: float = np.inf
    quick: float = 0.0
    absolute: bool = False


def representable(traffic: Traffic, most_joined: int = MOST_JOINED, tables: bool = True) -> bool:
    """Whether the chain can be projected. A Ladder needs no ``tables`` of Compound laws."""
    for source in apart(traffic).sources:
        if len(source.classes) > most_joined:
            return False
        for laws in source.phases:
            fed = [j for law in laws for j in law.classes]
            cells = (
                getattr(law, "cells", None) or law.masses.size
                for law in laws
                if tables or not by_count(law)
            )
            if len(set(fed)) < len(fed) or max(cells, default=0) > MOST_CELLS:
                return False
    return True


def apart(traffic: Traffic) -> Traffic:
    """Laws that share no phases are sources of their own, and so stay on their classes' axes."""
    sources: list[Source] = []
    for source in traffic.sources:
        sources += map(Source.plain, source.phases[0]) if len(source.phases) == 1 else [source]
    return Traffic(tuple(sources), traffic.mu, traffic.discrete, traffic.doubt)


def expected_error(rung: int) -> float:
    return float(10 ** (DIGITS_A_POLE * (FIRST_POLES - COUNTS[rung])))


def rung_for(rtol: float) -> int:
    """The rung on which ordinary traffic meets this tolerance."""
    poles = FIRST_POLES - log10(max(rtol, FLOOR)) / DIGITS_A_POLE
    return int(np.clip(np.searchsorted(COUNTS, poles - 1e-9), COMPARED - 1, len(COUNTS) - 1))


class Ladder:
    """A traffic in which every class has arrivals. Solutions serve as starts for later ones."""

    def __init__(self, traffic: Traffic, matched: int = MATCHED) -> None:
        self._matched = matched
        self._traffic = apart(traffic)
        self._schedule: Schedule | None = None
        self._scales: list[Scale] = []
        self._rungs: dict[int, Rung] = {}
        self._known_gaps: dict[int, list[Array]] = {}
        self._best = 0

    def use(self, schedule: Schedule) -> None:
        if schedule == self._schedule:
            return
        self._schedule, new = schedule, scales(self._traffic, schedule, fine=True)
        moved = [x.distance / y.distance for x, y in zip(new, self._scales, strict=False)]
        if not moved or max(*moved, 1 / min(moved)) > SAME_SCALE:
            self._scales, self._rungs, self._known_gaps = new, {}, {}

    def longest(self, chance: float) -> int:
        """A length that no queue passes with more than about this chance."""
        decay = log1p(min(scale.distance for scale in self._scales))
        return int(-log(chance) / decay) + 8 * max(scale.batch for scale in self._scales) + 32

    def fits(self, rung: int) -> bool:
        """Whether this rung stays within the memory."""
        shape = self._shape(rung)
        longest = max(*(shape[i] * shape[i + 1] for i in range(0, len(shape) - 1, 2)), shape[-1])
        return prod(shape) <= MOST_ENTRIES and longest <= LONGEST_AXIS

    def seconds(self, rung: int) -> float:
        """A rough forecast, from sizes alone so that the same call always takes the same path."""
        shape = self._shape(rung)
        phases = prod(shape) > prod(shape[:-1:2])
        axes = [shape[i] * shape[i + 1] for i in range(0, len(shape) - 1, 2)] + [shape[-1]]
        products = sum(axes) + self._joint_terms * sum(shape[::2])
        step = prod(shape) * (ENTRY_SECONDS + PRODUCT_SECONDS * products)
        return step * (STEPS_WITH_PHASES if phases else USUAL_STEPS)

    def gain(self, seconds: float) -> float:
        """The factor on the last climb's error that rungs of up to ``seconds`` should bring."""
        top = self._best
        while top + 1 < len(COUNTS) and self.fits(top + 1) and self.seconds(top + 1) <= seconds:
            top += 1
        return expected_error(top) / expected_error(self._best)

    @cached_property
    def _joint_terms(self) -> int:
        """The Kronecker products in a step, from the sources that feed several classes."""
        assert self._schedule is not None
        if not self._joint_laws():
            return 0
        chain = Chain(self._traffic, self._schedule, self._gaps(0))
        return sum(chain.products(law) for law in self._joint_laws())

    def _joint_laws(self) -> list[Law]:
        shared = (source for source in self._traffic.sources if len(source.classes) > 1)
        return [law for source in shared for laws in source.phases for law in laws]

    def climb(self, measure: Measure, queues: list[int], goal: Goal) -> tuple[Array, Array]:
        """The values as [queue, ...] and their errors, which are infinite if nothing was found."""
        last = rung_for(goal.needed)
        while last >= COMPARED and not (self.fits(last) and self.seconds(last) <= goal.seconds):
            last -= 1
        tolerance = RESIDUAL * min(goal.needed, goal.wished) * TIGHTER ** (self._matched - MATCHED)
        found: list[Array] = []
        best, least, stale = (np.full(len(queues), np.nan), np.full(len(queues), np.inf)), np.inf, 0
        with progress("gpsq: solving", None) as advance, np.errstate(all="ignore"):
            for index in range(max(last - COMPARED, 0), len(COUNTS)):
                allowed = goal.seconds if least > max(goal.needed, FLOOR) else goal.quick
                if not self.fits(index) or (index > last and self.seconds(index) > allowed):
                    break
                try:
                    rung = self._solve(index, max(tolerance, LEAST_RESIDUAL), lambda: advance(1))
                except np.linalg.LinAlgError:
                    continue
                found.append(
                    np.array([measure(rung.chain.bases[j], rung.marginal(j)) for j in queues])
                )
                if len(found) < COMPARED:
                    continue
                error, worst = _error(found[-COMPARED - 1 :], rung.residual, goal.absolute)
                stale += 1
                if not (worst < least / 2 or 0 < BLAMELESS * rung.residual < worst):
                    tolerance *= TIGHTER
                if worst < least:
                    best, least, stale = (found[-1], error), worst, 0
                    self._best = index
                if least <= max(min(goal.needed, goal.wished), FLOOR) or stale == PATIENCE:
                    break
        return best

    def _gaps(self, rung: int) -> list[Array]:
        if rung not in self._known_gaps:
            self._known_gaps[rung] = [scale.sparing_gaps(COUNTS[rung]) for scale in self._scales]
        return self._known_gaps[rung]

    def _shape(self, rung: int) -> tuple[int, ...]:
        return shape_of(self._traffic, [len(gaps) for gaps in self._gaps(rung)])

    def _can_eliminate(self, shape: tuple[int, ...]) -> bool:
        if any(map(by_count, self._joint_laws())):
            return False
        longest = max(shape[:-1:2])
        blocks = max(longest, 3 * self._joint_terms)
        return blocks * (prod(shape) / longest) ** 2 <= MOST_ELIMINATED

    def _solve(self, index: int, tolerance: float, pulse: Callable[[], object]) -> Rung:
        assert self._schedule is not None
        known = self._rungs.get(index)
        if known and known.chain.schedule == self._schedule and known.residual <= tolerance:
            return known
        chain = Chain(self._traffic, self._schedule, self._gaps(index), self._matched)
        start = known.tensor if known else None
        if start is None and index - 1 in self._rungs:
            coarse, start, _ = self._rungs[index - 1]
            for j, basis in enumerate(chain.bases):
                start = along(basis.taken_from(coarse.bases[j]), start, 2 * j)
        if start is not None and not np.isfinite(start).all():
            start = None
        tensor, residual = iterate(chain, tolerance, MOST_STEPS, pulse, start)
        if not residual <= 2 * tolerance and self._can_eliminate(chain.shape):
            tensor, residual = eliminate(chain, pulse), 0.0
        chain.forget()
        self._rungs[index] = Rung(chain, tensor, residual)
        return self._rungs[index]


def _error(found: list[Array], residual: float, absolute: bool) -> tuple[Array, float]:
    """Of the last of some answers: each queue's error, and the worst on the goal's scale."""
    scale = np.ones(len(found[-1])) if absolute else np.abs(found[-1])
    moves = np.abs(np.diff(found, axis=0)).reshape(len(found) - 1, len(scale), -1).max(axis=2)
    *_, before, last = moves = moves / scale
    ratio = min(last.max() / max(before.max(), NOISE), SLOW / (1 + SLOW))
    error = (moves[::-1].T * BY_CHANCE[: len(moves)]).max(axis=1)
    error = np.maximum(error, last * 3 * ratio / (1 - ratio))
    error = np.maximum(error, NEIGHBOURS * error.max()) + AMPLIFIED * residual + NOISE
    return error * scale, float(np.nan_to_num(error.max(), nan=np.inf))
