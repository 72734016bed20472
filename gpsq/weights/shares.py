"""A line through the weights of many classes: one class's share varies, and the rest keep ratio."""

import numpy as np

from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.weights import Weights


def rivals(weights: Weights, queue: int) -> Array:
    """Which other classes share the server with ``queue``, counted from 0."""
    others = np.arange(len(weights.values)) != queue
    return np.asarray(others & (weights.tiers == weights.tiers[queue]) & (weights.values > 0))


def share_of(weights: Weights, queue: int) -> float:
    own = weights.values[queue]
    return float(own / (own + weights.values[rivals(weights, queue)].sum()))


def with_shares(weights: Weights, queue: int, shares: Array) -> Weights:
    """One setting for each of the ``shares`` of its tier that ``queue`` gets, from 0 to 1."""
    if not (others := rivals(weights, queue)).any():
        raise InputError(f"class {queue + 1} shares its tier with no other, so it has no share")
    idle = weights.values == 0
    idle[queue] = False
    # Spread the tiers out: the ends are strict priority, and a weight of 0 stays below both.
    tiers = np.repeat((4 * weights.tiers + 2 * idle)[:, None], len(shares), axis=1)
    tiers[queue] += (shares == 0).astype(int) - (shares == 1)
    values = np.repeat(weights.values[:, None], len(shares), axis=1)
    odds = np.divide(shares, 1 - shares, np.ones(len(shares)), where=(shares > 0) & (shares < 1))
    values[queue] = odds * weights.values[others].sum()
    return Weights(values, tiers)
