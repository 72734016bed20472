"""A setting as whole percentages, for switches that take no other weights."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, permutations

import numpy as np

from .search import Setting

WHOLE = 100
# Where rounding loses a target, this many settings one point away are replayed too.
MOST_NEIGHBOURS = 12


def whole_percentages(weights: Sequence[float], tiers: Sequence[int]) -> tuple[int, ...]:
    """The nearest shares that add up to 100 in each tier. None is 0, which would starve a class."""
    given, found = np.asarray(weights, float), np.zeros(len(weights), int)
    for tier in set(tiers):
        members = np.equal(tiers, tier)
        exact = WHOLE * given[members] / given[members].sum()
        points = np.ones(len(exact), int)
        for _ in range(WHOLE - len(exact)):
            points[np.argmax(exact - points)] += 1
        found[members] = points
    return tuple(found.tolist())


def in_percent(setting: Setting, margin_of: Callable[[Setting], float]) -> Setting:
    """The rounded setting. If rounding alone loses a target, a neighbour that keeps it."""
    nearest = Setting(whole_percentages(*setting), setting.tiers)
    if margin_of(nearest) >= 1 or margin_of(setting) < 1:
        return nearest
    neighbours = islice(_neighbours(nearest, setting), MOST_NEIGHBOURS)
    return next((other for other in neighbours if margin_of(other) >= 1), nearest)


def _neighbours(rounded: Setting, exact: Setting) -> Iterator[Setting]:
    """One point goes to another class of the tier, first to those that rounding cost most."""
    points, tiers = rounded
    gain = np.divide(points, exact.weights)
    pairs = permutations(range(len(points)), 2)
    for giver, taker in sorted(pairs, key=lambda pair: gain[pair[1]] / gain[pair[0]]):
        if tiers[giver] == tiers[taker] and points[giver] > 1:
            moved = (x - (j == giver) + (j == taker) for j, x in enumerate(points))
            yield Setting(tuple(moved), tiers)
