"""A Schedule as the inner loops read it, and what it would give each class of a fluid."""

import numpy as np

from ..runtime.results import Array
from ..runtime.schedule import MAX_CLASSES, Schedule

# Keeps a coin times a weight clear of underflow, where a lone class would go unserved.
LEAST_WEIGHT = 1e-290


def halves(schedule: Schedule) -> tuple[Array, Array]:
    """Two tables, with a row for each set of the first eight classes, then of the last eight.

    One has the running sums of the set's weights, and one a bit for each class that it outranks.
    """
    classes, weights = len(schedule.weights), np.array(schedule.weights, float)
    sets = np.concatenate([np.arange(256), np.arange(256) << 8])
    members = sets[:, None] >> np.arange(MAX_CLASSES) & 1
    weights = np.pad(np.maximum(weights / weights.max(), LEAST_WEIGHT), (0, MAX_CLASSES - classes))
    edges = (members * weights).reshape(-1, 2, 8).sum(axis=1).cumsum(axis=1)
    outranked = members[:, :classes] @ np.less.outer(schedule.tiers, schedule.tiers) > 0
    return edges, outranked @ 2 ** np.arange(classes)


def capacity(schedule: Schedule, loads: Array, queue: int) -> float:
    """The share that a class gets if it is always busy, and the others bring these ``loads``."""
    weights, tiers = np.array(schedule.weights), np.array(schedule.tiers)
    left = 1 - loads[tiers < tiers[queue]].sum()
    peers = [j for j, tier in enumerate(tiers) if tier == tiers[queue] and j != queue]
    peers.sort(key=lambda j: loads[j] / weights[j], reverse=True)
    while peers and loads[peers[-1]] < left * weights[peers[-1]] / weights[[queue, *peers]].sum():
        left -= loads[peers.pop()]
    return float(max(left, 0) * weights[queue] / weights[[queue, *peers]].sum())
