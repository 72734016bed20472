"""The mean work of all classes together, which is the same under every schedule."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from ..runtime._projection import Outcome, Packed
from ..runtime.errors import InputError
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.traffic import Traffic

# As in native/work.h: the joint chain of the sources costs the cube of its size.
MOST_WORK_PHASES = 256


def work_on_top(packed: Packed, classes: Sequence[int] | None = None) -> Outcome:
    """The sum of E[u_j]/mu_j over ``classes`` that come before all others."""
    with progress("gpsq: the total work", None) as advance:
        ask = partial(packed.work, wanted=classes, pulse=partial(advance, 0))
        if (found := ask()).cramped:
            found = ask(big=True)
    if np.isnan(found.value):
        raise InputError("the phases are too many, or the batches too large, for the mean work")
    return found


def work_and_error(traffic: Traffic) -> tuple[float, float]:
    """The same for all classes, and a bound on what rounding does to it."""
    found = work_on_top(Packed(traffic))
    return float(found.value), float(found.error)


def set_sums(values: Array) -> Array:
    """The sum over each set of classes. Class j is bit j of a set's index."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums


def work_of_all_sets(traffic: Traffic) -> Array:
    """The mean work of each set of classes on top, indexed as in set_sums. Not for phases.

    Times the idle share it is a quadratic form in the set, so classes and their pairs give it.
    """
    packed, classes = Packed(traffic), range(traffic.classes)

    def form(*chosen: int) -> float:
        return float(work_on_top(packed, chosen).value * (1 - traffic.rho[list(chosen)].sum()))

    own, crossed = [form(j) for j in classes], np.zeros((len(classes), len(classes)))
    for i, j in combinations(classes, 2):
        crossed[j, i] = form(i, j) - own[i] - own[j]
    forms = np.zeros(1)
    for j, row in enumerate(crossed):
        forms = np.concatenate([forms, forms + own[j] + set_sums(row[:j])])
    return np.asarray(forms / (1 - set_sums(traffic.rho)))


def deviation(generator: Array, shares: Array) -> Array:
    """The group inverse of -generator."""
    scale = np.abs(generator).max() or 1.0
    return np.asarray(np.linalg.inv(scale * shares - generator) - shares / scale)
