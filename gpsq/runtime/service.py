"""The law of one class's service times, as plain numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb, factorial, inf
from typing import NamedTuple

import numpy as np

from .results import Array

# As in native/read_service.h.
MOST_STAGES, ROUNDING = 1000, 1e-12


class ServiceTerm(NamedTuple):
    """With this chance, a service time is a constant plus exponential stages of these rates."""

    chance: float
    constant: float
    rates: tuple[float, ...]

    def moments(self, order: int) -> list[float]:
        """Of the orders 0 to ``order``."""
        found = [self.constant**n for n in range(order + 1)]
        for rate in self.rates:
            found = [
                sum(comb(n, k) * found[n - k] * factorial(k) / rate**k for k in range(n + 1))
                for n in range(order + 1)
            ]
        return found


@dataclass(frozen=True, eq=False)
class ServiceLaw:
    """In continuous time a mixture of ``terms``. In slots, ``slots[k]`` is the chance of k."""

    terms: tuple[ServiceTerm, ...] = ()
    slots: Array | None = None

    def moment(self, order: int) -> float:
        if self.slots is not None:
            return float(self.slots @ np.arange(len(self.slots), dtype=float) ** order)
        return sum(term.chance * term.moments(order)[order] for term in self.terms)

    @property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def has_constant(self) -> bool:
        """A constant part puts steps in the density of the work, which no smooth basis follows."""
        return any(term.constant > 0 for term in self.terms)


def term_flaw(chance: float, constant: float, stages: Sequence[tuple[float, float]]) -> str:
    """What native/read_service.h refuses, in words. ``stages`` are pairs of a mean and a count."""
    if not -ROUNDING <= chance < inf:
        return f"a term with the chance {chance:g}"
    if chance <= 0:
        return ""
    if not 0 <= constant < inf:
        return f"a constant part of {constant:g}"
    for mean, count in stages:
        if not (0 <= count < inf and abs(count - round(count)) <= ROUNDING * count):
            return f"{count:g} stages, which is no whole number from 0 up"
        if not 0 <= mean < inf:
            return f"a stage with the mean {mean:g}"
    if (total := sum(round(count) for mean, count in stages if mean)) > MOST_STAGES:
        return f"{total} stages in a row, past the limit of {MOST_STAGES}"
    return "" if constant or total else "a term that takes no time"


def service_flaw(numbers: Array, classes: int, slack: float) -> str:
    """The same for the ``numbers`` of a model's service function: see native/descriptor.h."""
    take = iter(numbers[1:].tolist()).__next__
    for j in range(1, classes + 1):
        total, flaw = 0.0, ""
        for _ in range(int(take())):
            chance, constant = take(), take()
            stages = [(take(), take()) for _ in range(int(take()))]
            total, flaw = total + chance, flaw or term_flaw(chance, constant, stages)
        if not flaw and abs(total - 1) > ROUNDING + slack:
            flaw = f"chances that add up to {total:.15g}, not 1"
        if flaw:
            return f"the service time of class {j} has {flaw}"
    return "a mean service time is past the limits of floating point"
