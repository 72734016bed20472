"""The weights and tiers at which the largest of some heights is least.

It compares many starts, goes down from the best, and tries strict priority where weights are far
apart. Nothing proves that no other valley is lower.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import permutations

import numpy as np

from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from .landscape import Landscape
from .settings import Candidate

# Weights stay within this ratio, divided by rtol. Beyond it a tier does as well, and far sooner.
WIDEST_RATIO = 0.1
# Two classes are compared at these log-ratios of their weights, besides both priorities.
PAIR_STARTS = np.array([-5, -3.5, -2.5, *np.arange(-1.8, 1.9, 0.45), 2.5, 3.5, 5]).round(2)
# Up to this many classes, every order of strict priorities is a start.
MOST_ORDERED = 4
# Limited classes can crowd out the others, so starts give them these shares of their load.
LIMITED_SHARES = 1, 0.3, 0.05, 0.003
# Weights at least this far apart are also tried in tiers of their own.
TIER_RATIO = 8.0
# Stands for an infinite height, in units of the first slope: a line search steps back from it.
WALL = 1e3
# A start on a plateau must not end the descent: a height counts as at most this many slopes.
MOST_FLATNESS = 10
MAX_STEPS, MAX_ROUNDS = 40, 3


class _Ended(Exception):
    """SciPy's minimisers have no other way to stop within a line search."""


class Descent:
    """``heights`` may be infinite. ``slopes`` are theirs as [height, log-weight], or hold NaN.

    Classes that do not ``matter`` share the last tier. It stops at a height below ``enough``.
    """

    def __init__(
        self,
        landscape: Landscape,
        matter: Array,
        heights: Callable[[Schedule], Array],
        slopes: Callable[[Schedule], Array],
        enough: float = -np.inf,
    ) -> None:
        self._landscape, self._heights, self._slopes = landscape, heights, slopes
        self._own, self._enough = np.flatnonzero(matter), enough
        self.best, self.least = self._setting(1.0, 1), np.inf
        self._advance: Callable[[int], object] = lambda _: None

    def run(self) -> Candidate:
        with progress("gpsq: searching the weights", None, "solves") as advance, suppress(_Ended):
            self._advance = advance
            shared = min(list(self._shared_starts()), key=lambda x: self._try(x).max())
            for setting in self._orders():
                self._try(setting)
            self._go_down(shared)
            for _ in range(MAX_ROUNDS):
                before = self.best
                for setting in self._splits(before):
                    self._try(setting, prefer=True)
                if self.best is before:
                    break
                self._go_down(self.best)
        return self.best.tidied()

    def _setting(self, weights: Array | float, tiers: Array | int) -> Candidate:
        classes = self._landscape.classes
        found = Candidate(np.ones(classes), np.full(classes, classes + 1))
        found.weights[self._own], found.tiers[self._own] = weights, tiers
        return found

    def _try(self, setting: Candidate, prefer: bool = False) -> Array:
        """A setting that we ``prefer`` wins a tie, within a small share of the tolerance."""
        if self.least < self._enough or self._landscape.budget.has_ended:
            raise _Ended
        heights = np.nan_to_num(self._heights(setting.schedule), nan=np.inf, posinf=np.inf)
        self._advance(1)
        slack = prefer * self._landscape.rtol / 10 * abs(self.least) if self.least < np.inf else 0
        if heights.max() < self.least + slack:
            self.best, self.least = setting, float(heights.max())
        return heights

    def _shared_starts(self) -> Iterator[Candidate]:
        yield self._setting(1.0, 1)
        rho, limited = self._landscape.rho[self._own], self._landscape.limited[self._own]
        for share in LIMITED_SHARES:
            yield self._setting(rho * np.where(limited, share, 1), 1)
        if self._own.size == 2:
            yield from (self._setting(np.exp([x, 0]), 1) for x in PAIR_STARTS)
        else:
            yield from (self._setting(1 + 3.0 * x, 1) for x in np.eye(self._own.size))

    def _orders(self) -> Iterator[Candidate]:
        if self._own.size <= MOST_ORDERED:
            for order in permutations(range(1, self._own.size + 1)):
                yield self._setting(1.0, np.array(order, int))

    def _splits(self, setting: Candidate) -> Iterator[Candidate]:
        """Each puts the heaviest classes of one tier above the rest of it."""
        weights, tiers = setting.tidied()
        for j in self._own:
            heavier = (tiers == tiers[j]) & (weights > weights[j])
            if heavier.any() and weights[heavier].min() >= TIER_RATIO * weights[j]:
                yield Candidate(weights, 2 * tiers - heavier)

    def _go_down(self, start: Candidate) -> None:
        """SLSQP on the log-weights within the tiers, and on a ceiling above all heights."""
        from scipy.optimize import minimize

        own, tiers = self._own, start.tiers
        moving = own[np.bincount(tiers)[tiers[own]] > 1]
        if not moving.size or not np.isfinite(level := self._try(start).max()):
            return

        def at(logs: Array) -> Candidate:
            weights = start.weights.copy()
            weights[moving] = np.exp(logs)
            return Candidate(weights, tiers)

        def slopes(logs: Array) -> Array:
            here = self._try(at(logs))
            if not np.isfinite(found := self._slopes(at(logs).schedule)[:, moving]).all():
                step = np.sqrt(self._landscape.rtol)
                beside = [self._try(at(logs + step * x)) for x in np.eye(moving.size)]
                with np.errstate(invalid="ignore"):
                    found = (np.array(beside) - here).T / step
            return np.nan_to_num(found, nan=0, posinf=0, neginf=0)

        widest = np.log(max(WIDEST_RATIO / self._landscape.rtol, 2 * TIER_RATIO)) / 2
        logs = np.log(start.weights[moving])
        logs = np.clip(logs - (logs.max() + logs.min()) / 2, -widest, widest)
        if not (unit := np.linalg.norm(slopes(logs)[self._try(at(logs)).argmax()])):
            return

        def room(x: Array) -> Array:
            return np.asarray(x[-1] - np.minimum((self._try(at(x[:-1])) - level) / unit, WALL))

        def room_slopes(x: Array) -> Array:
            return np.pad(-slopes(x[:-1]) / unit, ((0, 0), (0, 1)), constant_values=1)

        # A gain within the error of the solves is not worth a step.
        least_gain = self._landscape.rtol * np.clip(abs(level) / unit, 1, MOST_FLATNESS)
        minimize(
            lambda x: x[-1],
            np.append(logs, 0),
            jac=lambda x: np.eye(x.size)[-1],
            method="SLSQP",
            bounds=[(-widest, widest)] * moving.size + [(None, None)],
            constraints={"type": "ineq", "fun": room, "jac": room_slopes},
            options={"maxiter": MAX_STEPS, "ftol": least_gain},
        )
