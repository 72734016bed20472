"""The projected chain: what a slot, or an instant, does to the tensor of coefficients.

Dimension 2j of the tensor is queue j's basis, and 2j + 1 holds the phases of the sources that feed
that class alone. Together they are the class's *axis*. The last dimension holds the shared phases.
Operators are *changes*: a generator, or a slot's matrix less the identity.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from math import prod

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Compound, Law, Traffic
from .axes import on_axes
from .basis import MATCHED, Basis
from .kronecker import Terms, apply, dense, kron, plus_identity, separated, times


def homes(traffic: Traffic) -> list[int]:
    """The dimension that holds each source's phases."""
    shared = 2 * traffic.classes
    return [2 * s.classes[0] + 1 if len(s.classes) == 1 else shared for s in traffic.sources]


def shape_of(traffic: Traffic, sizes: Sequence[int]) -> tuple[int, ...]:
    shape = [1] * (2 * traffic.classes + 1)
    shape[:-1:2] = sizes
    for source, home in zip(traffic.sources, homes(traffic), strict=True):
        shape[home] *= len(source.phases)
    return tuple(shape)


def by_count(law: Law) -> bool:
    """Whether a law is quicker to apply customer by customer than from its table."""
    return isinstance(law, Compound) and len(law.classes) > 2


class Chain:
    def __init__(
        self, traffic: Traffic, schedule: Schedule, gaps: Sequence[Array], matched: int = MATCHED
    ) -> None:
        self.traffic, self.schedule, self.discrete = traffic, schedule, traffic.discrete
        self.bases = [Basis(x, matched) for x in gaps]
        self.homes = homes(traffic)
        self.shape = shape_of(traffic, [basis.size for basis in self.bases])

    def forget(self) -> None:
        """Free the large arrays that solving has cached."""
        for name in ("arrivals", "_service"):
            vars(self).pop(name, None)
        for basis in self.bases:
            basis.forget()

    @cached_property
    def arrivals(self) -> list[Terms]:
        """Each source's change. In discrete time they act one after the other."""
        return [self.source_change(i) for i in range(len(self.homes))]

    @cached_property
    def _service_by_busy(self) -> Array:
        n = self.traffic.classes
        busy = np.moveaxis(np.indices((2,) * n, dtype=np.int8), 0, -1) > 0
        return np.asarray(self.schedule.shares(busy) * self.traffic.mu)

    def service_rate(self, queue: int, given: dict[int, bool] | None = None) -> Array:
        """The rate at which ``queue`` is served, as a factor on the tensor.

        ``given`` says of some queues whether they are busy. Their dimensions then have length 1.
        """
        rate, shape = self._service_by_busy[..., queue], [1] * len(self.shape)
        for j, basis in enumerate(self.bases):
            busy = [int(given[j])] if given and j in given else np.arange(basis.size).clip(max=1)
            rate, shape[2 * j] = rate.take(busy, axis=j), len(busy)
        return rate.reshape(shape)

    @cached_property
    def _service(self) -> Callable[[Array], Array]:
        queues = range(len(self.bases))
        rates = np.empty((len(queues), *self.shape))
        for j in queues:
            rates[j] = self.service_rate(j)
        departures = on_axes([x.departure for x in self.bases], self.shape, [2 * j for j in queues])
        return partial(departures.weighted_sum, factors=rates.reshape(len(queues), -1))

    def served(self, x: Array) -> Array:
        """The change that service makes."""
        return self._service(x.ravel()).reshape(x.shape)

    def weights(self, dims: Sequence[int] | None = None, length_of: int | None = None) -> Array:
        """The flat weights that give the mass on ``dims``, or the mean of queue ``length_of``."""
        vectors = [np.ones(size) for size in self.shape]
        for j, basis in enumerate(self.bases):
            vectors[2 * j] = basis.length if j == length_of else basis.mass
        chosen = vectors if dims is None else [vectors[dim] for dim in dims]
        return reduce(np.multiply.outer, chosen, np.ones(1)).ravel()

    def service_beside(self, queue: int, busy: bool, dims: Sequence[int]) -> tuple[Array, Array]:
        """On ``dims``, which leave ``queue`` out: its rate, and the others' change by service."""
        shape = [size if dim in dims else 1 for dim, size in enumerate(self.shape)]
        rates = [
            np.broadcast_to(self.service_rate(j, {queue: busy}), shape).ravel()
            for j in range(len(self.bases))
        ]
        change = np.zeros((prod(shape),) * 2)
        for j, basis in enumerate(self.bases):
            if j != queue:
                change += dense([{2 * j: basis.departure}], shape, dims) * rates[j]
        return rates[queue], change

    def moves(self, index: int) -> Terms:
        """The change of one source's phases, without its arrivals."""
        generator = self.traffic.sources[index].generator
        return self._on_phases(index, generator.T) if len(generator) > 1 else []

    def marginal_change(self, law: Law, queue: int) -> Terms:
        """What a law does to one queue, seen alone."""
        alone = law.marginal([queue], self.discrete)
        return [] if alone is None else self._law_change(Law((queue,), alone.masses))

    def source_change(self, index: int, without: int | None = None) -> Terms:
        """One source's arrivals and moves. Class ``without`` gets none of its customers."""
        source = self.traffic.sources[index]
        terms = self.moves(index)
        for phase, laws in enumerate(source.phases):
            change: Terms = []
            so_far: Terms = [{}]
            for law in laws:
                own = self._law_change(law, without)
                change += times(own, so_far)
                if self.discrete and law is not laws[-1]:
                    so_far = times(plus_identity(own), so_far)
            terms += times(change, self._leaving(index, phase))
        return terms

    def source_action(self, index: int) -> Callable[[Array], Array]:
        """``source_change`` as a function of the tensor, which needs no table of a Compound."""
        moves = self.moves(index)
        phases = [
            (self._leaving(index, phase), [self._law_action(law) for law in laws])
            for phase, laws in enumerate(self.traffic.sources[index].phases)
        ]

        def action(x: Array) -> Array:
            total = apply(moves, x)
            for leaving, laws in phases:
                change = np.zeros_like(x)
                for law in laws:
                    change += law(x + change if self.discrete else x)
                total += apply(leaving, change)
            return total

        return action

    def products(self, law: Law) -> int:
        """How many Kronecker products it takes to apply a law."""
        if isinstance(law, Compound) and by_count(law):
            return len(law.counts)
        return len(self._law_change(law))

    def _law_action(self, law: Law) -> Callable[[Array], Array]:
        if not (isinstance(law, Compound) and by_count(law)):
            return partial(apply, self._law_change(law))
        pairs = zip(law.classes, law.chances, strict=True)
        customer = [{2 * j: chance * self.bases[j].arrival} for j, chance in pairs]
        beyond = _beyond(law.counts, 0)

        def horner(x: Array) -> Array:
            first, total = apply(customer, x), np.zeros_like(x)
            for mass in beyond[::-1]:
                total += apply(customer, total) + mass * first
            return total

        return horner

    def seen_by_arrival(self, queue: int, x: Array) -> Array:
        """The state just after a customer has come, with those ahead of it on its queue's axis.

        It is [A(z) - A(z with z_j = 1)] / (z_j - 1) applied to ``x``, with its mass set to 1.
        """
        if self.discrete:
            x = x + self.served(x)
        seen = np.zeros_like(x)
        for index, change in enumerate(self.arrivals):
            if self.discrete:
                seen += apply(change, seen)
            seen += apply(self._ahead(index, queue), x)
            if self.discrete:
                x = x + apply(self.source_change(index, without=queue), x)
        return np.asarray(seen / (self.weights() @ seen.ravel()))

    def _ahead(self, index: int, queue: int) -> Terms:
        terms: Terms = []
        for phase, laws in enumerate(self.traffic.sources[index].phases):
            for law in (x for x in laws if queue in x.classes):
                beyond = _beyond(law.masses, law.classes.index(queue))
                part = self._polynomial(law.classes, beyond)
                for other in (x for x in laws if x is not law and self.discrete):
                    part = times(part, plus_identity(self._law_change(other)))
                terms += times(part, self._leaving(index, phase))
        return terms

    def _law_change(self, law: Law, without: int | None = None) -> Terms:
        """A(z) - A(1), with one z_j - 1 drawn out of each term so that no mass is lost."""
        classes, masses = list(law.classes), law.masses
        if without in classes:
            masses = masses.sum(axis=classes.index(without))
            classes.remove(without)
        terms: Terms = []
        for i, j in enumerate(classes):
            for term in self._polynomial(classes[i:], _beyond(masses, 0)):
                terms.append(term | {2 * j: self.bases[j].arrival @ term[2 * j]})
            masses = masses.sum(axis=0)
        return terms

    def _polynomial(self, classes: Sequence[int], table: Array) -> Terms:
        return [
            {2 * j: self.bases[j].polynomial(v) for j, v in zip(classes, vectors, strict=True)}
            for vectors in (separated(table) if table.any() else [])
        ]

    def _leaving(self, index: int, phase: int) -> Terms:
        """Keeps one phase of a source, and in discrete time takes its next step."""
        generator = self.traffic.sources[index].generator
        if len(generator) == 1:
            return [{}]
        matrix = np.zeros(generator.shape)
        matrix[:, phase] = generator[phase] * self.discrete
        matrix[phase, phase] += 1
        return self._on_phases(index, matrix)

    def _on_phases(self, index: int, matrix: Array) -> Terms:
        home = self.homes[index]
        earlier = zip(self.traffic.sources[:index], self.homes, strict=False)
        before = prod(len(source.phases) for source, dim in earlier if dim == home)
        after = self.shape[home] // (before * len(matrix))
        return [{home: kron(kron(np.eye(before), matrix), np.eye(after))}]


def _beyond(masses: Array, axis: int) -> Array:
    """The mass of the batches of more than 0, 1, ... customers along ``axis``."""
    reverse = np.moveaxis(masses, axis, 0)[:0:-1]
    return np.moveaxis(reverse.cumsum(axis=0)[::-1], 0, axis)
