"""Search tiers and whole weights for the setting whose worst class has the most margin.

A replay is a step function of its weights, and tiers are discrete, so a general optimiser has
little to go by. This search uses what it cannot know: more weight helps a class, at others' cost.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.weights import schedule_of
from ...weights.whole import smallest_numbers, whole_weights
from ..replay.link import Link
from .targets import Target, rates_for, results_of

# All of these are rules of thumb.
# A search may replay about this many packets for each class, within these numbers of replays.
PACKETS_A_CLASS, FEWEST_REPLAYS, MOST_REPLAYS = 5e7, 50, 500
# Steps of balancing: enough to compare arrangements of tiers, and enough to finish one.
ROUGH_STEPS, FINE_STEPS = 6, 16
# Up to this many classes, every arrangement of tiers is tried. Three classes have 13.
MAX_CLASSES_TO_ENUMERATE = 3
# Giving up this share of the margin, or of a delay without a target, costs nothing.
NEGLIGIBLE_SHARE = 0.005
# In balancing, a margin counts as at most this many times the least one of its tier.
MAX_MARGIN_RATIO = 8.0
# The shares of the replays by which tiers are arranged, and by which weights have climbed.
ARRANGING_SHARE, CLIMBING_SHARE = 0.6, 0.85
# The share of the replays that refining a known setting may take.
REFINING_SHARE = 0.2
# From this margin, a search that has missed spends its replays once more.
NEAR_MISS = 0.7
# The mean delay that stands for a class of which nothing is sent.
STARVED_SECONDS = 1e30


class Setting(NamedTuple):
    """Whole weights without a common factor in any tier, and tiers 1, 2, ... without gaps."""

    weights: tuple[int, ...]
    tiers: tuple[int, ...]

    @property
    def schedule(self) -> Schedule:
        return schedule_of(np.array(self.weights, float), np.array(self.tiers))


class Outcome(NamedTuple):
    margins: Array  # of each class, infinite without a target
    neglect: tuple[float, int]  # the loss and the delay of the classes without a target


class Search:
    def __init__(
        self,
        link: Link,
        targets: Sequence[Target],
        rate: float,
        max_weight: int,
        advance: Callable[[int], None],
    ) -> None:
        self.link, self.targets, self.rate = link, targets, rate
        self.max_weight, self.advance, self.classes = max_weight, advance, len(link)
        self.seen: dict[Setting, Outcome] = {}
        share = np.clip(PACKETS_A_CLASS / _packets(link, rate), FEWEST_REPLAYS, MOST_REPLAYS)
        self.budget = int(share * self.classes)
        aimed = {target.queue for target in targets}
        self.free = [j for j in range(self.classes) if j not in aimed and link.counts[j]]

    def best(self, hints: Iterable[Setting] = ()) -> Setting:
        """The setting of the most margin; of equals, the kindest to the rest, and the simplest."""
        widest = self.widest(hints)
        if not self.has_choice:
            return widest
        top = self.margin(self._shaken(widest))
        enough = max(top * (1 - NEGLIGIBLE_SHARE), 1 if top >= 1 else 0)

        def merit(setting: Setting) -> Any:
            loss, delay = self.outcome(setting).neglect
            size = max(setting.tiers), sum(setting.weights)
            return self.margin(setting) >= enough, -loss, -delay, -size[0], -size[1]

        replays = len(self.seen) + (self.budget - CLIMBING_SHARE * self.budget)
        return self._climb(max(self.seen, key=merit), merit, replays)

    @property
    def has_choice(self) -> bool:
        return self.classes > 1 and self.link.kind.has_weights

    def widest(self, hints: Iterable[Setting] = ()) -> Setting:
        """A setting of the most margin."""
        if not self.has_choice:
            return Setting((1,) * self.classes, (1,) * self.classes)
        starts = (
            self._every_arrangement()
            if self.classes <= MAX_CLASSES_TO_ENUMERATE
            else self._descend()
        )
        # Where replays are cheap, the runners-up get their chance too.
        for place, start in enumerate(sorted({*starts, *hints}, key=self.rank, reverse=True)):
            if place == 0 or len(self.seen) < self.budget / 2:
                balanced = self._balance(start, FINE_STEPS)
                self._climb(balanced, self.rank, CLIMBING_SHARE * self.budget)
        return max(self.seen, key=self.rank)

    def refined(self, known: Setting) -> Setting:
        """From the best at a rate nearby. Where replays are dear, only its surroundings count."""
        if not self.has_choice or self.budget == MOST_REPLAYS * self.classes:
            return self.widest([known])
        balanced = self._balance(known, FINE_STEPS)
        return self._climb(balanced, self.rank, REFINING_SHARE * self.budget)

    def outcome(self, setting: Setting) -> Outcome:
        if setting not in self.seen:
            found = self.link.run(setting.schedule, self.rate)
            results = results_of(self.targets, found.by_class(), rates_for(found, self.targets))
            margins = np.full(self.classes, np.inf)
            for target, result in zip(self.targets, results, strict=True):
                margins[target.queue] = min(margins[target.queue], _margin(target, result))
            means = found.mean[self.free] if self.free else np.ones(0)
            means = np.nan_to_num(means, nan=STARVED_SECONDS, posinf=STARVED_SECONDS)
            delay = round(np.log(means[means > 0]).sum() / NEGLIGIBLE_SHARE)
            self.seen[setting] = Outcome(margins, (round(found.loss[self.free].sum(), 4), delay))
            self.advance(1)
        return self.seen[setting]

    def margin(self, setting: Setting) -> float:
        return float(self.outcome(setting).margins.min())

    def rank(self, setting: Setting) -> list[float]:
        """Compared as a list, so that the second worst class decides a tie."""
        return sorted(self.outcome(setting).margins.tolist())

    def _shaken(self, best: Setting) -> Setting:
        """After a near miss, balance anew from random weights around the best of two shapes.

        A target on the maximum is a staircase in the weights, on whose steps a climb stops.
        """
        if self.classes <= MAX_CLASSES_TO_ENUMERATE:
            return best
        random, replays = np.random.default_rng(0), len(self.seen) + self.budget
        for turn in range(self.budget // FINE_STEPS):
            if not NEAR_MISS <= self.margin(best) < 1 or len(self.seen) >= replays:
                break
            level = (setting for setting in self.seen if max(setting.tiers) == 1)
            centre = best if turn % 2 else max(level, key=self.rank)
            weights = centre.weights * random.lognormal(0, random.uniform(0.1, 1), self.classes)
            other = self._balance(self._setting(weights, centre.tiers), FINE_STEPS)
            if self.rank(other) > self.rank(centre):
                other = self._climb(other, self.rank, replays)
            best = max(best, other, key=self.rank)
        return best

    def _every_arrangement(self) -> list[Setting]:
        levels = product(range(self.classes), repeat=self.classes)
        plain = sorted({self._setting(np.ones(self.classes), tiers) for tiers in levels})
        return [self._balance(setting, ROUGH_STEPS) for setting in plain]

    def _descend(self) -> list[Setting]:
        """From one tier and from strict priority, rearrange the tiers for as long as it helps."""
        level = self._setting(np.ones(self.classes), np.ones(self.classes))
        found = {s.tiers: self._balance(s, FINE_STEPS) for s in (level, self._strict_order())}
        for current in sorted(found.values(), key=self.rank, reverse=True):
            improved = True
            while improved:
                improved = False
                for other in self._rearranged(current):
                    if other.tiers not in found and len(self.seen) < ARRANGING_SHARE * self.budget:
                        found[other.tiers] = other = self._balance(other, ROUGH_STEPS)
                        if improved := self.rank(other) > self.rank(current):
                            current = other
                            break
        return list(found.values())

    def _strict_order(self) -> Setting:
        """Fill the tiers from the last, each with the class that bears it best.

        Audsley, "On priority assignment in fixed priority scheduling".
        """
        ones, tiers = np.ones(self.classes), np.zeros(self.classes)
        for tier in range(self.classes, 1, -1):
            margins = {}
            for j in np.flatnonzero(tiers == 0):
                trial = np.where(np.arange(self.classes) == j, tier, tiers)
                margins[j] = self.outcome(self._setting(ones, trial)).margins[j]
            tiers[max(margins, key=margins.__getitem__)] = tier
        return self._setting(ones, tiers)

    def _rearranged(self, setting: Setting) -> Iterator[Setting]:
        """Merge two tiers, or move one class. What is likely to help the worst class is first."""
        weights, tiers = np.array(setting.weights, float), np.array(setting.tiers, float)
        order = np.argsort(self.outcome(setting).margins, kind="stable")
        worst = order[0]
        for tier in sorted(range(2, max(setting.tiers) + 1), key=lambda t: abs(t - tiers[worst])):
            favoured = np.where(tiers == tier - 1, 4 * weights, weights)
            yield self._setting(favoured, np.where(tiers == tier, tier - 1, tiers))
        moves = [(worst, -0.5), (worst, -1.0)]
        moves += [(j, shift) for shift in (0.5, 1.0, -0.5, -1.0) for j in order[:0:-1]]
        for j, shift in moves:
            yield self._setting(weights, tiers + shift * (np.arange(self.classes) == j))

    def _balance(self, start: Setting, steps: int) -> Setting:
        """In each tier, move weight to the classes of least margin. A step halves as it turns."""
        logs, tiers = np.log(start.weights), np.array(start.tiers)
        strides, before = np.full(self.classes, math.log(2)), np.zeros(self.classes)
        floor, tried = -math.log(self.max_weight), [start]
        for _ in range(steps):
            margins = np.log(np.clip(self.outcome(tried[-1]).margins, 1e-300, 1e300))
            for tier in set(start.tiers):
                own = tiers == tier
                ample = np.minimum(margins[own], margins[own].min() + math.log(MAX_MARGIN_RATIO))
                # Weighted, since a class that has next to no weight has none to give.
                way = np.sign(np.round(np.average(ample, weights=np.exp(logs[own])) - ample, 9))
                strides[own] *= np.where(way * before[own] < 0, 0.5, 1)
                moved = logs[own] + strides[own] * way
                logs[own], before[own] = np.maximum(moved - moved.max(), floor), way
            tried.append(self._setting(np.exp(logs), tiers))
        return max(tried, key=self.rank)

    def _climb(self, current: Setting, merit: Callable[[Setting], Any], replays: float) -> Setting:
        def improves(other: Setting) -> bool:
            affordable = other in self.seen or len(self.seen) < replays
            return affordable and merit(other) > merit(current)

        while better := next(filter(improves, self._nearby(current)), None):
            current = better
        return current

    def _nearby(self, setting: Setting) -> Iterator[Setting]:
        weights = np.array(setting.weights, float)
        order = np.argsort(self.outcome(setting).margins, kind="stable")
        alone = np.eye(self.classes)[order]
        # Where the worst classes are level, only raising them together can help.
        groups = [*np.cumsum(alone, axis=0)[:-1], *-alone[::-1], *alone[1:]]
        for factor, group in product((1.1, 1.4, 2.0, 4.0), groups):
            yield self._setting(weights * factor**group, setting.tiers)
        for group in groups:
            yield self._setting(np.maximum(weights + group, 1), setting.tiers)
        yield from self._rearranged(setting)

    def _setting(self, weights: Array, tiers: Any) -> Setting:
        """The smallest whole weights with nearly these ratios."""
        if any(self.link.greedy):
            # Below a class that always has work, nothing would ever be sent.
            tiers = np.minimum(tiers, np.compress(self.link.greedy, tiers).min())
        ranks = np.unique(tiers, return_inverse=True)[1] + 1
        whole = whole_weights(weights, self.max_weight, smallest_numbers, ranks)
        return Setting(tuple(whole.tolist()), tuple(ranks.tolist()))


def _margin(target: Target, result: float) -> float:
    """A missed target of no loss at all has the ratio 0, which would not show the better way."""
    return 1e-12 / result if result and not target.limit else target.margin(result)


def _packets(link: Link, rate: float) -> float:
    """About how many one replay sends. Greedy classes fill the link."""
    sizes = [link.work[j] / link.counts[j] for j in np.flatnonzero(link.greedy) if link.work[j]]
    return float(len(link.times) + rate * link.trace.duration / min(sizes, default=math.inf))
