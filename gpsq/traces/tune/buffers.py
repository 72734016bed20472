"""Choose the buffer of a greedy class that was given none.

Such a class always has work, so with a queue of its own its buffer changes only its own delay.
"""

import math
from collections.abc import Sequence

from ..replay.link import Link
from .search import Setting
from .targets import Target, checks_of

# A search first assumes a buffer that the whole link sends in this share of the delay target.
ROOMY_SHARE = 0.25
# The largest buffer is found to this share.
BUFFER_TOLERANCE = 0.005


def unsized(link: Link) -> list[int]:
    return [j for j in range(len(link)) if link.greedy[j] and not link.has_buffer[j]]


def delay_targets(targets: Sequence[Target], queue: int) -> list[Target]:
    return [target for target in targets if target.queue == queue and target.on_delay]


def provisional(link: Link, targets: Sequence[Target], rate: float, share: float = 0.0) -> Link:
    """With buffers of this ``share`` of what a delay target allows. Others keep the default."""
    limits = list(link.limits)
    for j in unsized(link):
        if seconds := [target.limit for target in delay_targets(targets, j)]:
            # A packet for each server, and one that waits.
            fewest = (link.servers + 1) * link.largest_by_class[j]
            limits[j] = max(math.floor(rate * share * min(link.trace.duration, *seconds)), fewest)
    return link.but(limits=limits)


def enlarged(
    link: Link, queues: Sequence[int], targets: Sequence[Target], setting: Setting, rate: float
) -> Link:
    """With the largest buffers for these classes that still meet all targets."""
    for j in queues:
        if delay_targets(targets, j):
            link = _with_limit(link, j, _largest(link, j, targets, setting, rate))
    return link


def _largest(link: Link, j: int, targets: Sequence[Target], setting: Setting, rate: float) -> float:
    def holds(size: float) -> bool:
        found = _with_limit(link, j, size).run(setting.schedule, rate)
        return all(check.margin >= 1 for check in checks_of(found, targets))

    # A buffer that the whole link cannot send in time misses the target, and one that it cannot
    # send within the trace is never seen to drain.
    seconds = min(link.trace.duration, *(target.limit for target in delay_targets(targets, j)))
    low, high = link.limits[j], rate * seconds + (link.servers + 1) * link.largest
    while high > low * (1 + BUFFER_TOLERANCE):
        # To four digits, so that the printed buffer is the one that was replayed.
        middle = float(f"{math.sqrt(low) * math.sqrt(high):.4g}")
        middle = math.floor(middle) if low * BUFFER_TOLERANCE > 4 else middle
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low


def _with_limit(link: Link, j: int, size: float) -> Link:
    return link.but(limits=[size if k == j else limit for k, limit in enumerate(link.limits)])
