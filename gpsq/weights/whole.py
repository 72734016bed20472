"""Round weights to the whole numbers that a scheduler takes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from ..runtime.results import Array

# Small weights may miss a ratio by this share: a rule of thumb.
RATIO_ERROR = 0.03


def whole_weights(
    weights: Array, largest: int, choose: Callable[[Array, int], Array], tiers: Array | None = None
) -> Array:
    """Whole numbers up to ``largest``, without a common factor in any tier.

    ``choose`` is one of the functions below, and says which numbers are best for one tier.
    """
    whole = np.empty(weights.shape, int)
    for own in [slice(None)] if tiers is None else [tiers == tier for tier in set(tiers.tolist())]:
        chosen = choose(weights[own], largest).astype(int)
        whole[own] = chosen // np.gcd.reduce(chosen)
    return whole


def nearest_ratios(weights: Array, largest: int) -> Array:
    """The least spread of the relative errors. Every class keeps some weight."""
    tops = np.arange(1, largest + 0.5, 0.125)
    options = np.maximum(np.rint(np.outer(tops, weights / weights.max())), 1)
    return np.asarray(options[np.log(options / weights).std(axis=1).argmin()])


def smallest_numbers(weights: Array, largest: int) -> Array:
    """The first multiple whose ratios are within RATIO_ERROR, or else the nearest."""
    ratios = np.minimum(weights / weights.min(), largest)
    exact = np.outer(np.arange(1, min(largest / ratios.max(), 1 / RATIO_ERROR) + 1e-9), ratios)
    errors = np.abs(np.rint(exact) / exact - 1).max(axis=1)
    return np.asarray(np.rint(exact[np.maximum(errors, RATIO_ERROR).argmin()]))


def nearest_share(shares: Array, largest: int) -> Array:
    """The nearest w1/(w1 + w2) for (beta, 1 - beta), which may be arrays. A weight may be 0."""
    pairs, borders = _coprime_pairs(largest)
    return pairs[:, np.searchsorted(borders, shares[0])]


@lru_cache(maxsize=1)
def _coprime_pairs(largest: int) -> tuple[Array, Array]:
    """In the order of their shares, and the shares halfway between neighbours."""
    pairs = np.indices((largest + 1, largest + 1)).reshape(2, -1)
    pairs = pairs[:, np.gcd(*pairs) == 1]
    shares = pairs[0] / pairs.sum(axis=0)
    order = np.argsort(shares)
    return pairs[:, order], (shares[order][1:] + shares[order][:-1]) / 2
