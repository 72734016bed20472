"""The splits of the work that some schedule can reach.

A set of classes holds at least the work that it has with priority over the rest, and all classes
together hold a fixed amount. A set is a bit mask of its classes.
"""

from functools import cached_property

import numpy as np

from ..runtime._projection import Packed
from ..runtime.errors import InputError, warn
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.traffic import Traffic
from ..solvers.work import MOST_WORK_PHASES, set_sums, work_of_all_sets, work_on_top
from .tradeoff import WARN_ABOVE

# A set whose work is within this share of its least is on top: no solve could tell it apart.
ON_TOP_SLACK = 1e-9
# What rounding does to a difference of two sets' work, as a share of the larger.
ROUNDING = 1e-13


class Conservation:
    """``least[mask]`` is the work of that set on top. Every class must have arrivals.

    ``spent`` is the counted seconds that it took.
    """

    def __init__(self, traffic: Traffic) -> None:
        self.traffic, self.classes, self.spent = traffic, traffic.classes, 0.0
        self.everyone = 2**self.classes - 1
        self.phases = phases = traffic.phases
        if phases > MOST_WORK_PHASES:
            raise InputError(
                f"the best weights are not available for sources with more than {MOST_WORK_PHASES} "
                f"phases together, and these have {phases}"
            )
        self.least, error = self._with_phases() if phases > 1 else (work_of_all_sets(traffic), 0.0)
        if (error := error + traffic.doubt) > WARN_ABOVE:
            warn(f"this answer rests on means with a relative error of up to {error:.1e}")

    @cached_property
    def sizes(self) -> Array:
        """The number of classes in each set."""
        return set_sums(np.ones(self.classes)).astype(int)

    def members(self, mask: int) -> list[int]:
        return [j for j in range(self.classes) if mask >> j & 1]

    def below(self, top: int, group: int) -> tuple[Array, Array]:
        """The subsets of ``group``, in the order of set_sums, and their work next below ``top``."""
        subsets = set_sums(1 << np.array(self.members(group))).astype(int)
        return subsets, self.least[top | subsets] - self.least[top]

    def bounds(self, top: int, group: int) -> tuple[Array, Array]:
        """Each member's work when it is the first of ``group``, and when it is the last."""
        bits, both = 1 << np.array(self.members(group)), top | group
        low = np.maximum(self.least[top | bits] - self.least[top], np.finfo(float).tiny)
        return low, np.maximum(self.least[both] - self.least[both ^ bits], low)

    def corner(self, order: Array) -> Array:
        """The split under strict priorities in this ``order``, the highest first."""
        work = np.empty(self.classes)
        work[order] = np.diff(self.least[np.cumsum(1 << order)], prepend=0)
        return work

    def tiers(self, work: Array, group: int) -> list[int]:
        """The tiers that the split needs within ``group``, which is on top; the highest first."""
        top, found = 0, []
        while rest := group & ~top:
            subsets, least = self.below(top, rest)
            held = set_sums(work[self.members(rest)])
            slack = (
                ON_TOP_SLACK * np.minimum(held, held[::-1]) + ROUNDING * self.least[top | subsets]
            )
            tight = held - least <= slack
            tight[0], tight[-1] = False, True
            found.append(int(subsets[tight][self.sizes[subsets[tight]].argmin()]))
            top |= found[-1]
        return found

    def widest(self, allowed: Array) -> tuple[Array, int, float]:
        """The split that stays furthest below the ``allowed`` work, which is infinite if free.

        Also the set that is nearest to its allowance, and the share of that which it needs.
        """
        work, steps = np.full(self.classes, np.nan), []
        top, bound = 0, mask_of(np.isfinite(allowed))
        while rest := bound & ~top:
            subsets, least = self.below(top, rest)
            shares = least[1:] / set_sums(allowed[self.members(rest)])[1:]
            steps.append((worst := int(subsets[1 + shares.argmax()]), float(shares.max())))
            work[self.members(worst)] = shares.max() * allowed[self.members(worst)]
            top |= worst
        return work, *(steps[0] if steps else (0, 0.0))

    def _with_phases(self) -> tuple[Array, float]:
        (least, errors), packed = np.zeros((2, self.everyone + 1)), Packed(self.traffic)
        with progress("gpsq: the work of each set", self.everyone, "sets") as advance:
            for mask in range(1, self.everyone + 1):
                found = work_on_top(packed, self.members(mask))
                least[mask], errors[mask] = found.value, found.error
                self.spent += found.spent
                advance(1)
        return least, float((errors[1:] / least[1:]).max())


def mask_of(chosen: Array) -> int:
    return sum(1 << j for j in np.flatnonzero(chosen).tolist())


def named(classes: Array) -> str:
    """Such as "classes 1, 2 and 4", from numbers that count from 0."""
    *first, last = (str(j + 1) for j in classes)
    return f"classes {', '.join(first)} and {last}" if first else f"class {last}"
