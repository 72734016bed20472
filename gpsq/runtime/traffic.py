"""One parameter set as plain numbers: independent sources, each a Markov chain over batch laws.

Solvers and simulators take this, and so need not know how a model was stated. Classes count from 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import inf, prod
from typing import NamedTuple

import numpy as np

from .chains import joint_generator, stationary
from .errors import InputError
from .masses import MAX_CELLS
from .results import Array
from .service import ServiceLaw

# A mass below this share of the arrivals cannot move a double, and only widens a table.
NEGLIGIBLE = 1e-19
# As in native/block.h, which gives its reason.
LEAST_IDLE = 1e-14


@dataclass(frozen=True, eq=False)
class Law:
    """``masses[i, j, ...]`` is the chance of a batch of i, j, ... customers of the ``classes``.

    In continuous time it is that batch's rate, and the empty batch has rate 0.
    """

    classes: tuple[int, ...]
    masses: Array

    @property
    def cells(self) -> int:
        return self.masses.size

    def marginal(self, classes: Sequence[int], discrete: bool) -> "Law | None":
        """The law of those of its classes that are among ``classes``, numbered by their place."""
        kept = [j for j in self.classes if j in classes]
        if not kept:
            return None
        masses = self.masses.sum(axis=tuple(i for i, j in enumerate(self.classes) if j not in kept))
        masses = np.array(masses)
        if not discrete:
            masses.flat[0] = 0
        return Law(tuple(classes.index(j) for j in kept), masses)

    @cached_property
    def rates(self) -> Array:
        """The mean arrivals of each of its classes."""
        rows = (self.masses.swapaxes(i, 0) for i in range(self.masses.ndim))
        return np.array([np.arange(len(x)) @ x.reshape(len(x), -1).sum(axis=1) for x in rows])


class Compound(Law):
    """``counts[k]`` is the chance or rate of k customers, who each draw a class by ``chances``.

    Over many classes its table is too large to hold, and only a simulation can take it.
    """

    counts: Array
    chances: Array

    def __init__(self, classes: tuple[int, ...], counts: Array, chances: Array) -> None:
        self.__dict__.update(classes=classes, counts=counts, chances=chances)

    @property
    def cells(self) -> int:
        return int(len(self.counts) ** len(self.classes))

    @cached_property
    def rates(self) -> Array:
        return np.asarray(self.counts @ np.arange(len(self.counts)) * self.chances)

    @cached_property
    def masses(self) -> Array:
        if self.cells > MAX_CELLS:
            raise InputError(f"the joint batches are past the limit of {MAX_CELLS} combinations")
        return _spread(self.counts, np.eye(len(self.chances), dtype=int), self.chances)

    def marginal(self, classes: Sequence[int], discrete: bool) -> "Law | None":
        kept = [i for i, j in enumerate(self.classes) if j in classes]
        if not (share := min(self.chances[kept].sum(), 1)):
            return None
        counts = _spread(self.counts, np.array([[0], [1]]), np.array([1 - share, share]))
        counts[0] *= discrete
        own = tuple(classes.index(self.classes[i]) for i in kept)
        return Compound(own, _trimmed(counts), self.chances[kept] / share)


class Mark(NamedTuple):
    """Batches that come with the change from a phase ``to`` another, or in slots to itself.

    The masses are parts of that change's rate or chance. So the empty batch has none, in either
    kind of time, and the marks of one phase exclude each other.
    """

    phase: int
    to: int
    law: Law


@dataclass(frozen=True, eq=False)
class Source:
    """A chain with one closed set, and for each of its phases the independent laws that add up.

    ``generator`` has rows that add up to 0: in discrete time it is the transition matrix less the
    identity, which keeps the digits of long stays. A slot's arrivals come from the phase at its
    start. Two laws of one phase share a class only where five or more classes arrive together.
    The ``marks`` bring customers on top of those.
    """

    generator: Array
    phases: tuple[tuple[Law, ...], ...]
    marks: tuple[Mark, ...] = ()

    @classmethod
    def plain(cls, law: Law) -> "Source":
        return cls(np.zeros((1, 1)), ((law,),))

    @property
    def is_plain(self) -> bool:
        """Whether it is only independent laws that add up."""
        return len(self.phases) == 1 and not self.marks

    @cached_property
    def classes(self) -> tuple[int, ...]:
        laws = [law for laws in self.phases for law in laws] + [x.law for x in self.marks]
        return tuple(sorted({j for law in laws for j in law.classes}))

    @cached_property
    def stationary(self) -> Array:
        return stationary(self.generator)

    def rates(self, classes: int) -> Array:
        """The mean arrivals as [phase, class]."""
        found = np.zeros((len(self.phases), classes))
        for row, laws in zip(found, self.phases, strict=True):
            for law in laws:
                row[list(law.classes)] += law.rates
        for phase, _, law in self.marks:
            found[phase, list(law.classes)] += law.rates
        return found


@dataclass(frozen=True, eq=False)
class Traffic:
    """``doubt`` is the relative error that the rounding of these numbers gives a mean."""

    sources: tuple[Source, ...]
    mu: Array
    discrete: bool
    doubt: float = 0.0
    # Places for each class, inf if unlimited. Traffic with buffers may have any load.
    buffers: tuple[float, ...] | None = None
    # In continuous time mu is then 1/mean size. In slots the sources bring units of work.
    service: tuple[ServiceLaw, ...] | None = None

    @property
    def classes(self) -> int:
        return len(self.mu)

    @property
    def phases(self) -> int:
        """Of all sources together."""
        return prod(len(source.phases) for source in self.sources)

    @property
    def is_marked(self) -> bool:
        """Whether a change of phase brings customers."""
        return any(source.marks for source in self.sources)

    @cached_property
    def rates(self) -> Array:
        return sum((s.stationary @ s.rates(self.classes) for s in self.sources), 0 * self.mu)

    @cached_property
    def rho(self) -> Array:
        return np.asarray(self.rates / self.mu)

    @property
    def conserves_work(self) -> bool:
        """Whether every customer is admitted and served. All methods but two rest on that."""
        if self.buffers is None:
            return True
        return min(self.buffers) == inf and bool(self.rho.sum() < 1 - LEAST_IDLE)

    def of_classes(self, classes: Sequence[int]) -> "Traffic":
        """These classes alone, numbered by their place in ``classes``."""
        classes, sources = list(classes), []
        for source in self.sources:
            phases = [[x.marginal(classes, self.discrete) for x in laws] for laws in source.phases]
            marginals = ((x, x.law.marginal(classes, False)) for x in source.marks)
            marks = tuple(x._replace(law=law) for x, law in marginals if law)
            if marks or any(map(any, phases)):
                kept = tuple(tuple(filter(None, laws)) for laws in phases)
                sources.append(Source(source.generator, kept, marks))
        buffers = self.buffers and tuple(self.buffers[j] for j in classes)
        service = self.service and tuple(self.service[j] for j in classes)
        mu = self.mu[classes]
        return replace(self, buffers=buffers, service=service, sources=tuple(sources), mu=mu)

    def joined(
        self, sources: Sequence[Source] | None = None, classes: Sequence[int] | None = None
    ) -> tuple[Array, list[Array]]:
        """The ``sources``, by default all, as one chain: its generator, and each phase's masses.

        A table has an axis for each of ``classes``, which must hold all that the sources feed.
        """
        classes = list(range(self.classes) if classes is None else classes)
        empty = np.full((1,) * len(classes), float(self.discrete))
        generator, tables = np.zeros((1, 1)), [empty]
        for source in self.sources if sources is None else sources:
            if source.marks:
                raise InputError("this is not available for arrivals with a change of phase")
            own = [
                reduce(self._add, (_on_axes(law, classes) for law in laws), empty)
                for laws in source.phases
            ]
            tables = [self._add(table, other) for table in tables for other in own]
            generator = joint_generator(generator, source.generator, self.discrete)
        return generator, tables

    def _add(self, first: Array, second: Array) -> Array:
        """The table of the sum of two independent arrivals."""
        pairs = zip(first.shape, second.shape, strict=True)
        shape = [m + n - 1 if self.discrete else max(m, n) for m, n in pairs]
        if np.prod(shape, dtype=float) > MAX_CELLS:
            raise InputError(f"the sources' batches together are past the limit of {MAX_CELLS}")
        if self.discrete and all(
            1 in sizes for sizes in zip(first.shape, second.shape, strict=True)
        ):
            return np.asarray(first * second)
        total = np.zeros(shape)
        if not self.discrete:
            for table in (first, second):
                total[tuple(map(slice, table.shape))] += table
            return total
        # Term by term: a transform would bury the small masses in its rounding.
        first, second = sorted((first, second), key=np.count_nonzero)
        for cell in zip(*np.nonzero(first), strict=True):
            window = tuple(slice(i, i + n) for i, n in zip(cell, second.shape, strict=True))
            total[window] += first[cell] * second
        return _trimmed(total)


def _spread(counts: Array, steps: Array, chances: Array) -> Array:
    """The table of a sum of draws from ``steps``, whose number has these ``counts``: by Horner."""
    table = np.zeros((len(counts),) * steps.shape[1])
    for drawn, mass in enumerate(counts[::-1]):
        before = table[(slice(drawn),) * table.ndim].copy()
        table[(slice(drawn),) * table.ndim] = 0
        for step, chance in zip(steps, chances, strict=True):
            table[tuple(slice(i, i + drawn) for i in step)] += chance * before
        table.flat[0] += mass
    return table


def _on_axes(law: Law, classes: list[int]) -> Array:
    places = [classes.index(j) for j in law.classes]
    padded = law.masses.reshape(law.masses.shape + (1,) * (len(classes) - len(places)))
    return np.moveaxis(padded, range(len(places)), places)


def _trimmed(table: Array) -> Array:
    for axis in range(table.ndim):
        masses = np.moveaxis(table, axis, 0).reshape(table.shape[axis], -1).sum(axis=1)
        kept = np.flatnonzero(masses > NEGLIGIBLE * masses[1:].sum())
        table = table.take(range(int(kept.max(initial=0)) + 1), axis)
    return table
