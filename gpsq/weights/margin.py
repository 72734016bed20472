"""Among the weights of two classes that meet the targets, those with the widest margin."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime.batch import Batch
from ..runtime.errors import warn
from ..runtime.results import Array
from ..solvers.budget import OUT_OF_BUDGET, Budget
from .tail_targets import TailTarget
from .tradeoff import Tradeoff
from .whole import nearest_share, whole_weights

# The place of the widest margin needs few digits: this share of the interval.
PLACE_TOLERANCE = 1e-3


class Choice(NamedTuple):
    """The first three are [queue, set], and the margins are [set]. All are NaN where infeasible."""

    values: Array
    tiers: Array
    whole: Array
    margin: Array
    rounded_margin: Array

    @classmethod
    def empty(cls, batch: Batch) -> "Choice":
        settings = np.full((3, batch.kernel.classes, batch.size), np.nan)
        return cls(*settings, *np.full((2, batch.size), np.nan))


def two_class_choice(
    tradeoff: Tradeoff,
    delay: Array | None,
    tails: Callable[[int], list[TailTarget]] | None,
    low: Array,
    high: Array,
    max_weight: int,
) -> Choice:
    """The margin is widest where both classes use the same share of their targets."""
    found, sets = Choice.empty(batch := tradeoff.batch), np.flatnonzero(low <= high)
    # The share of its target that one unit of a class's work uses.
    use = np.zeros((2, batch.size))
    if delay is not None:
        use = np.nan_to_num(tradeoff.per_work("delay") / delay, posinf=0)
    own = {i: tails(i) for i in sets.tolist()} if tails else {}

    def shares(sets: Array, beta: Array) -> Array:
        used = use[:, sets] * (tradeoff.work_at(sets, beta) if use[:, sets].any() else 0)
        for k, index in enumerate(sets.tolist() if own else ()):
            for x in own[index]:
                used[x.queue, k] = max(used[x.queue, k], x.probability(beta[k])[0] / x.target)
        return np.asarray(used)

    if tails:
        beta = np.array(
            [
                balanced(partial(shares, np.array([i])), low[i], high[i], tradeoff.budgets[i])
                for i in sets.tolist()
            ]
        )
    else:
        (first, second), (least1, least2) = use[:, sets], tradeoff.least[:, sets]
        width = tradeoff.width[sets]
        with np.errstate(invalid="ignore", divide="ignore"):
            fraction = (first * (least1 + width) - second * least2) / ((first + second) * width)
        beta = tradeoff.beta_for(sets, np.clip(fraction, 0, 1))[0]
        beta = np.where(np.isfinite(fraction), np.clip(beta, low[sets], high[sets]), 0.5)
    values = np.array([beta, 1 - beta])
    whole = whole_weights(values, max_weight, nearest_share)
    found.values[:, sets] = np.where(values.all(axis=0), values, 1)
    found.tiers[:, sets], found.whole[:, sets] = 1 + (values == 0), whole
    if sets.size:
        found.margin[sets] = np.maximum(1 - shares(sets, beta).max(axis=0), 0)
        found.rounded_margin[sets] = 1 - shares(sets, whole[0] / whole.sum(axis=0)).max(axis=0)
    return found


def balanced(shares: Callable[[Array], Array], low: float, high: float, budget: Budget) -> float:
    from scipy.optimize import brentq

    def gap(beta: float) -> float:
        first, second = np.sqrt(shares(np.array([beta]))[:, 0])
        return float(first - second)

    if gap(low) <= 0 or low == high:
        return low
    if gap(high) >= 0:
        return high

    def while_affordable(beta: float) -> float:
        if budget.has_ended and low < beta < high:
            warn(f"{OUT_OF_BUDGET}, so other weights may have a wider margin than .best")
            return 0.0
        return gap(beta)

    return float(brentq(while_affordable, low, high, xtol=PLACE_TOLERANCE * (high - low)))
