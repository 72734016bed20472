"""The classes of higher tiers as one class. A lower tier feels only whether they have work."""

from dataclasses import replace
from functools import reduce
from math import ceil, log, prod

import numpy as np

from ..runtime.results import Array
from ..runtime.traffic import NEGLIGIBLE, Law, Source, Traffic

# Longer tables, or more phases on the one axis, would cost more than the axes that they save.
MOST_STAGES, MOST_PHASES, MOST_CELLS = 2000, 32, 2**22


def lumped(traffic: Traffic, count: int) -> Traffic | None:
    """The first ``count`` classes as class 0, or None if that does not pay.

    It counts stages of work at their highest rate: a slower customer is a geometric number of them.
    """
    feeding = [source for source in traffic.sources if source.classes[0] < count]
    ends = traffic.mu[:count] / traffic.mu[:count].max()
    if prod(len(source.phases) for source in feeding) > MOST_PHASES:
        return None
    sources = []
    for source in traffic.sources:
        phases = []
        for laws in source.phases:
            upper = [law for law in laws if min(law.classes) < count]
            tables = [_in_stages(law, ends) for law in upper]
            kept = [
                Law(tuple(j - count + 1 for j in x.classes), x.masses)
                for x in laws
                if x not in upper
            ]
            merged = [law for law in tables if law is not None]
            if len(merged) < len(tables) or (
                len(merged) > 1 and any(len(x.classes) > 1 for x in merged)
            ):
                return None
            if merged:
                kept.append(reduce(lambda x, y: _added(x, y, traffic.discrete), merged))
            phases.append(tuple(kept))
        sources.append(Source(source.generator, tuple(phases)))
    mu = np.append(traffic.mu[:count].max(), traffic.mu[count:])
    return replace(traffic, sources=tuple(sources), mu=mu)


def _in_stages(law: Law, ends: Array) -> Law | None:
    """The law with one first axis for the stages of all the classes that have ``ends``."""
    upper = [i for i, j in enumerate(law.classes) if j < len(ends)]
    chances = ends[[law.classes[i] for i in upper]]
    table = np.moveaxis(law.masses, upper, range(len(upper)))
    size = ceil(((np.array(table.shape[: len(upper)]) - 1) / chances).sum()) + 1
    if chances.min() < 1:
        size = 2 * size + ceil(log(NEGLIGIBLE) / np.log1p(-chances.min()))
    if size > MOST_STAGES or size * table[0].size > MOST_CELLS:
        return None
    stages = table[None]
    for chance in chances:
        # Horner's rule, where a factor z becomes one customer's stages.
        total = np.zeros((size, *stages.shape[2:]))
        for customers in reversed(range(stages.shape[1])):
            total = _one_more(total, chance)
            total[: len(stages)] += stages[:, customers]
        stages = total
    masses = stages.reshape(size, -1).sum(axis=1)
    last = np.flatnonzero(masses > NEGLIGIBLE * masses[1:].sum()).max(initial=0)
    lower = (j - len(ends) + 1 for j in law.classes if j >= len(ends))
    return Law((0, *lower), stages[: last + 1])


def _one_more(stages: Array, chance: float) -> Array:
    """Add a geometric number along the first axis. scipy.signal would take a second to import."""
    found, reach = np.zeros_like(stages), 1
    found[1:] = chance * stages[:-1]
    while chance < 1 and reach < len(found):
        found[reach:] += (1 - chance) ** reach * found[:-reach]
        reach *= 2
    return found


def _added(first: Law, second: Law, discrete: bool) -> Law:
    if discrete:
        return Law((0,), np.convolve(first.masses, second.masses))
    return Law((0,), np.polynomial.polynomial.polyadd(first.masses, second.masses))
