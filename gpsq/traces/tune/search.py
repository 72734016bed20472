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
from ..replay.link import Link
from .targets import Target, results_of

# A search may replay about this many packets for each class, within these numbers of replays.
PACKETS_A_CLASS, FEWEST_REPLAYS, MOST_REPLAYS = 5e7, 50, 500
# Steps of balancing: enough to compare arrangements of tiers, and enough to finish one.
ROUGH_STEPS, FINE_STEPS = 6, 16
# Up to this many classes, every arrangement of tiers is tried. Three classes have 13.
FEW_CLASSES = 3
# Whole weights may miss a ratio by this share, to stay small.
RATIO_ERROR = 0.03
# Giving up this share of the margin, or of a delay without a target, costs nothing.
NOTHING = 0.005
# In balancing, a margin counts as at most this many times the least one of its tier.
AMPLE = 8.0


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
        share = np.clip(PACKETS_A_CLASS / len(link.times), FEWEST_REPLAYS, MOST_REPLAYS)
        self.budget = int(share * self.classes)
        aimed = {target.queue for target in targets}
        self.free = [j for j in range(self.classes) if j not in aimed and link.counts[j]]

    def best(self, hints: Iterable[Setting] = ()) -> Setting:
        """The setting of the most margin; of equals, the kindest to the rest, and the simplest."""
        for hint in hints:
            self.outcome(hint)
        starts = self._every_arrangement() if self.classes <= FEW_CLASSES else self._descend()
        # Where replays are cheap, the runners-up get their chance too.
        for place, start in enumerate(sorted(starts, key=self.rank, reverse=True)):
            if place == 0 or len(self.seen) < self.budget / 2:
                self._climb(self._balance(start, FINE_STEPS), self.rank, 0.85 * self.budget)
        top = max(map(self.margin, self.seen))
        enough = max(top * (1 - NOTHING), 1 if top >= 1 else 0)

        def merit(setting: Setting) -> Any:
            loss, delay = self.outcome(setting).neglect
            size = max(setting.tiers), sum(setting.weights)
            return self.margin(setting) >= enough, -loss, -delay, -size[0], -size[1]

        return self._climb(max(self.seen, key=merit), merit, len(self.seen) + 0.15 * self.budget)

    def outcome(self, setting: Setting) -> Outcome:
        if setting not in self.seen:
            found = self.link.run(setting.schedule, self.rate)
            results = results_of(self.targets, self.link.split(found._grouped))
            margins = np.full(self.classes, np.inf)
            for target, result in zip(self.targets, results, strict=True):
                margin = target.margin(result) if target.limit or not result else _miss(result)
                margins[target.queue] = min(margins[target.queue], margin)
            means = found.mean[self.free] if self.free else np.ones(0)
            delay = round(np.log(means[means > 0]).sum() / NOTHING)
            self.seen[setting] = Outcome(margins, (round(found.loss[self.free].sum(), 4), delay))
            self.advance(1)
        return self.seen[setting]

    def margin(self, setting: Setting) -> float:
        return float(self.outcome(setting).margins.min())

    def rank(self, setting: Setting) -> list[float]:
        """Compared as a list, so that the second worst class decides a tie."""
        return sorted(self.outcome(setting).margins.tolist())

    def _every_arrangement(self) -> list[Setting]:
        levels = product(range(self.classes), repeat=self.classes)
        plain = sorted({self._whole(np.ones(self.classes), tiers) for tiers in levels})
        return [self._balance(setting, ROUGH_STEPS) for setting in plain]

    def _descend(self) -> list[Setting]:
        """From one tier and from strict priority, rearrange the tiers for as long as it helps."""
        level = self._whole(np.ones(self.classes), np.ones(self.classes))
        found = {s.tiers: self._balance(s, FINE_STEPS) for s in (level, self._strict_order())}
        for current in sorted(found.values(), key=self.rank, reverse=True):
            improved = True
            while improved:
                improved = False
                for other in self._rearranged(current):
                    if other.tiers not in found and len(self.seen) < 0.6 * self.budget:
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
                margins[j] = self.outcome(self._whole(ones, trial)).margins[j]
            tiers[max(margins, key=margins.__getitem__)] = tier
        return self._whole(ones, tiers)

    def _rearranged(self, setting: Setting) -> Iterator[Setting]:
        """Merge two tiers, or move one class. What is likely to help the worst class is first."""
        weights, tiers = np.array(setting.weights, float), np.array(setting.tiers, float)
        order = np.argsort(self.outcome(setting).margins, kind="stable")
        worst = order[0]
        for tier in sorted(range(2, max(setting.tiers) + 1), key=lambda t: abs(t - tiers[worst])):
            favoured = np.where(tiers == tier - 1, 4 * weights, weights)
            yield self._whole(favoured, np.where(tiers == tier, tier - 1, tiers))
        moves = [(worst, -0.5), (worst, -1.0)]
        moves += [(j, shift) for shift in (0.5, 1.0, -0.5, -1.0) for j in order[:0:-1]]
        for j, shift in moves:
            yield self._whole(weights, tiers + shift * (np.arange(self.classes) == j))

    def _balance(self, start: Setting, steps: int) -> Setting:
        """In each tier, move weight to the classes of least margin. A step halves as it turns."""
        logs, tiers = np.log(start.weights), np.array(start.tiers)
        strides, before = np.full(self.classes, math.log(2)), np.zeros(self.classes)
        floor, tried = -math.log(self.max_weight), [start]
        for _ in range(steps):
            margins = np.log(np.clip(self.outcome(tried[-1]).margins, 1e-300, 1e300))
            for tier in set(start.tiers):
                own = tiers == tier
                ample = np.minimum(margins[own], margins[own].min() + math.log(AMPLE))
                # Weighted, since a class that has next to no weight has none to give.
                way = np.sign(np.round(np.average(ample, weights=np.exp(logs[own])) - ample, 9))
                strides[own] *= np.where(way * before[own] < 0, 0.5, 1)
                moved = logs[own] + strides[own] * way
                logs[own], before[own] = np.maximum(moved - moved.max(), floor), way
            tried.append(self._whole(np.exp(logs), tiers))
        return max(tried, key=self.rank)

    def _climb(self, current: Setting, merit: Callable[[Setting], Any], replays: float) -> Setting:
        while True:
            for other in self._nearby(current):
                if (other in self.seen or len(self.seen) < replays) and merit(other) > merit(
                    current
                ):
                    current = other
                    break
            else:
                return current

    def _nearby(self, setting: Setting) -> Iterator[Setting]:
        weights = np.array(setting.weights, float)
        order = np.argsort(self.outcome(setting).margins, kind="stable")
        alone = np.eye(self.classes)[order]
        # Where the worst classes are level, only raising them together can help.
        groups = [*np.cumsum(alone, axis=0)[:-1], *-alone[::-1], *alone[1:]]
        for factor, group in product((1.1, 1.4, 2.0, 4.0), groups):
            yield self._whole(weights * factor**group, setting.tiers)
        for group in groups:
            yield self._whole(np.maximum(weights + group, 1), setting.tiers)
        yield from self._rearranged(setting)

    def _whole(self, weights: Array, tiers: Any) -> Setting:
        """The smallest whole weights with nearly these ratios."""
        ranks = np.unique(tiers, return_inverse=True)[1] + 1
        whole = np.ones(self.classes, int)
        for tier in range(1, ranks.max() + 1):
            own = weights[ranks == tier]
            ratios = np.minimum(own / own.min(), self.max_weight)
            scales = np.arange(1, min(self.max_weight / ratios.max(), 1 / RATIO_ERROR) + 1e-9)
            exact = scales[:, None] * ratios
            errors = np.abs(np.round(exact) / exact - 1).max(axis=1)
            chosen = np.round(exact[np.argmin(np.maximum(errors, RATIO_ERROR))]).astype(int)
            whole[ranks == tier] = chosen // np.gcd.reduce(chosen)
        return Setting(tuple(whole.tolist()), tuple(ranks.tolist()))


def _miss(loss: float) -> float:
    """For a target of no loss at all, whose ratio of 0 would not show which way is better."""
    return 1e-12 / loss
