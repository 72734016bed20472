"""The split of the work among any number of classes that costs least. It needs no solve."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..runtime.results import Array
from ..solvers.work import set_sums
from .conservation import ROUNDING, Conservation

# Class j's part of the total cost at these amounts of its work, and the slope of that.
Part = Callable[[int, Array], tuple[Array, Array]]
# Slopes are interpolated on a grid of this many points, to which finer ones are added.
POINTS = 257
# Each finer grid spans this many cells of the last on either side; two of them reach rounding.
CELLS, ZOOMS = 4, 3
# A search starts from this many random corners, besides the best one and their middle.
STARTS = 6
# It ends when a round over all pairs gains less than this share, or after this many rounds.
SETTLED, MAX_ROUNDS = 1e-13, 60


def total_cost(part: Part, work: Array) -> float:
    return float(sum(part(j, work[j : j + 1])[0][0] for j in range(len(work))))


def best_corner(laws: Conservation, part: Part) -> Array:
    """The best order of priorities. A class's work depends only on the set above it."""
    lowest, last = np.full(laws.everyone + 1, np.inf), np.zeros(laws.everyone + 1, int)
    lowest[0] = 0
    low, high = laws.bounds(0, laws.everyone)
    for size in range(1, laws.classes + 1):
        layer = np.flatnonzero(laws.sizes == size)
        for j in range(laws.classes):
            sets = layer[layer >> j & 1 == 1]
            above = sets ^ 1 << j
            work = np.clip(laws.least[sets] - laws.least[above], low[j], high[j])
            costs = lowest[above] + part(j, work)[0]
            better = costs <= lowest[sets]
            lowest[sets[better]], last[sets[better]] = costs[better], j
    order, left = [], laws.everyone
    while left:
        order.append(int(last[left]))
        left ^= 1 << order[-1]
    return laws.corner(np.array(order[::-1]))


def convex_split(laws: Conservation, part: Part) -> Array:
    """By Groenevelt, "Two algorithms for maximizing a separable concave function over a
    polymatroid feasible region". A general solver would need all 2**n constraints at once.

    Make the slopes equal. The set that this gives most below its least work belongs on top.
    """
    work, groups = np.empty(laws.classes), [(0, laws.everyone)]
    while groups:
        top, group = groups.pop()
        members, (subsets, least) = laws.members(group), laws.below(top, group)
        work[members] = _equal_slopes(part, members, *laws.bounds(top, group), least[-1])
        short = (least - set_sums(work[members]) - ROUNDING * laws.least[top | subsets])[:-1]
        if short.max() > 0:
            first = int(subsets[short.argmax()])
            groups += [(top, first), (top | first, group ^ first)]
    return work


def searched_split(laws: Conservation, part: Part) -> Array:
    """From several starts, move work between two classes at a time while that pays."""
    random = np.random.default_rng(0)
    corners = [laws.corner(random.permutation(laws.classes)) for _ in range(STARTS)]
    starts = best_corner(laws, part), np.mean(corners, axis=0), *corners
    return min((_descend(laws, part, x) for x in starts), key=lambda x: total_cost(part, x))


def _equal_slopes(part: Part, members: list[int], low: Array, high: Array, total: float) -> Array:
    """The work within the bounds that adds up to ``total``. Flat stretches of slope are allowed."""
    grids = np.geomspace(low, high, POINTS, axis=1)
    reach = np.log(high / low)
    for _ in range(ZOOMS):
        slopes = np.maximum.accumulate(
            [part(j, grid)[1] for j, grid in zip(members, grids, strict=True)], axis=1
        )
        levels = np.unique([slopes, np.nextafter(slopes, -np.inf)])
        path = np.array([np.interp(levels, *pair) for pair in zip(slopes, grids, strict=True)])
        work = np.array([np.interp(total, path.sum(axis=0), row) for row in path])
        reach = reach * 2 * CELLS / POINTS
        near = work[:, None] * np.exp(np.outer(reach, np.linspace(-0.5, 0.5, POINTS)))
        grids = np.sort(np.hstack([grids, np.clip(near, low[:, None], high[:, None])]))
    return work


def _descend(laws: Conservation, part: Part, work: Array) -> Array:
    work, cost = work.copy(), total_cost(part, work)
    for _ in range(MAX_ROUNDS):
        for i, j in combinations(range(laws.classes), 2):
            # With an axis for each class, the last first.
            slack = (set_sums(work) - laws.least).reshape((2,) * laws.classes)
            slack = np.moveaxis(slack, (-1 - i, -1 - j), (0, 1))
            low, high = -max(slack[1, 0].min(), 0), max(slack[0, 1].min(), 0)
            for _ in range(ZOOMS):
                moves = np.linspace(low, high, POINTS)
                best = int((part(i, work[i] + moves)[0] + part(j, work[j] - moves)[0]).argmin())
                low, high = moves[max(best - 1, 0)], moves[min(best + 1, POINTS - 1)]
            work[[i, j]] += moves[best], -moves[best]
        before, cost = cost, total_cost(part, work)
        if before - cost <= SETTLED * abs(cost):
            break
    return work
