"""Find the least rate at which some setting meets the targets.

The search starts from the trace's own mean rate, so no rate that a user tried can move its answer.
"""

import math
from collections.abc import Callable

from ...runtime.errors import InputError
from ..replay.link import Link
from ..units import Unit
from .search import Search, Setting

# The least rate of one setting is found to this share, and rounded up to three digits.
RATE_TOLERANCE = 0.002
# Other settings are sought at these shares of the least rate so far. At that rate itself, every
# setting without loss has the same margin, and a search would have nothing to go by.
PROBED_SHARES = (0.99, 0.96)
MOST_SEARCHES = 12
# Targets that fail on a link this many times faster are taken to fail on any, and likewise slower.
MAX_SPEEDUP = 1e12
# A greedy class makes packets in proportion to the rate, so its link grows in small steps.
GREEDY_STEP = 2.0

SearchAt = Callable[[float], Search]


def least_rate(link: Link, search_at: SearchAt) -> tuple[float, Setting]:
    """The rate is infinite if none helps, and 0 if any will do."""
    start = _rounded_up(float(link.work.sum()) / (link.trace.duration or 1) or 1, link.trace.unit)
    setting = search_at(start).widest()
    rate = _rate_for(link, search_at, setting, start)
    if rate == math.inf:
        # On a fast link only simultaneous arrivals meet, and tiers decide who is lost.
        fast = start * (GREEDY_STEP if any(link.greedy) else MAX_SPEEDUP)
        setting = search_at(fast).widest([setting])
        rate = _rate_for(link, search_at, setting, start)
    misses = 0
    for turn in range(MOST_SEARCHES):
        if misses == len(PROBED_SHARES) or not 0 < rate < math.inf:
            break
        probe = _rounded_up(rate * PROBED_SHARES[misses], link.trace.unit)
        search = search_at(probe)
        other = search.refined(setting) if turn else search.widest([setting])
        lower = _rate_for(link, search_at, other, probe)
        misses = 0 if lower <= probe else misses + 1
        if lower < rate:
            rate, setting = lower, other
    return rate, setting


def _rate_for(link: Link, search_at: SearchAt, setting: Setting, start: float) -> float:
    """The least rate at which this setting was seen to hold, by bisection."""
    unit = link.trace.unit

    def holds(rate: float) -> bool:
        return search_at(rate).margin(setting) >= 1

    ample, near, factor = holds(start), start, 1.05
    while True:
        far = _rounded_up(near / factor if ample else near * factor, unit)
        try:
            if holds(far) != ample:
                break
        except InputError:  # a greedy class would make too many packets
            return math.inf
        if not start / MAX_SPEEDUP < far < start * MAX_SPEEDUP:
            return 0.0 if ample else math.inf
        near, factor = far, min(factor**2, GREEDY_STEP if any(link.greedy) else MAX_SPEEDUP)
    low, high = sorted((near, far))
    while high > low * (1 + RATE_TOLERANCE):
        middle = _rounded_up(low * math.sqrt(high / low), unit)
        if middle >= high and (middle := _rounded_up(low * (1 + 1e-6), unit)) >= high:
            break
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _rounded_up(rate: float, unit: Unit) -> float:
    """To three digits as it is shown, so that the printed rate is the one that was replayed."""
    shown = unit.rate_scale * rate
    step = 10.0 ** (math.floor(math.log10(shown)) - 2)
    return math.ceil(shown / step) * step / unit.rate_scale
