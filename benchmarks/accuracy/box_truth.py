"""Limited queues and phase-type sizes as a sparse Markov chain, written from the definition.

A state is a phase of each source, and each queue's length with the stage of its first customer.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, splu

from .classes_truth import MOST_DRAWN, Rules
from .laws import Array
from .tally import Known

# Inverse iteration takes this many steps, this far from the eigenvalue 0.
STEPS, SHIFT = 4, 1e-11
ROUNDING = 1e-12
Matrix = sparse.csr_array


@dataclass(frozen=True)
class Queue:
    """A size is phase-type: it starts in a stage by ``first``, and has the generator ``stages``.

    A queue without ``places`` is always busy.
    """

    places: int
    first: Array
    stages: Array

    @classmethod
    def plain(cls, places: int, mu: float) -> "Queue":
        return cls(places, np.ones(1), np.array([[-mu]]))

    @cached_property
    def lengths(self) -> Array:
        return np.append(0, np.repeat(np.arange(1, self.places + 1), len(self.first)))

    @cached_property
    def exits(self) -> Array:
        return np.append(0, np.tile(-self.stages.sum(axis=1), self.places))

    def arrival(self, count: int) -> Matrix:
        """A batch is admitted as far as it fits."""
        size, width = len(self.lengths), len(self.first)
        if not (count and self.places):
            return sparse.eye_array(size, format="csr")
        busy = np.arange(1, size)
        ends = busy + width * np.minimum(count, self.places - self.lengths[1:])
        fresh = 1 + width * (min(count, self.places) - 1) + np.arange(width)
        cells = np.append(np.zeros(width, int), busy), np.append(fresh, ends)
        return Matrix((np.append(self.first, np.ones(size - 1)), cells), (size, size))

    def service(self) -> Matrix:
        if not self.places:
            return Matrix((1, 1))
        width, restart = len(self.first), np.outer(-self.stages.sum(axis=1), self.first)
        busy = sparse.kron(sparse.eye_array(self.places), self.stages)
        busy = busy + sparse.kron(sparse.eye_array(self.places, k=-1), restart)
        emptied = Matrix((self.exits * (np.arange(len(self.exits)) <= width))[1:, None])
        return sparse.block_array([[Matrix((1, 1)), None], [emptied, busy]], format="csr")


class Box:
    """Vectors of masses are rows, which a matrix moves from the right."""

    def __init__(self, rules: Rules, queues: list[Queue]) -> None:
        self.rules, self.queues = rules, queues
        self._sizes = [len(x.moves) for x in rules.sources] + [len(x.lengths) for x in queues]
        self._first = len(rules.sources)
        self.size = int(np.prod(self._sizes))
        self._eye = sparse.eye_array(self.size, format="csr")

    def _product(self, factors: dict[int, Matrix | Array]) -> Matrix:
        each = (Matrix(factors.get(i, sparse.eye_array(n))) for i, n in enumerate(self._sizes))
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), each)

    def _spread(self, j: int, values: Array) -> Array:
        """A number for each of queue j's states, at every state of the chain."""
        shape = [-1 if i == self._first + j else 1 for i in range(len(self._sizes))]
        return np.broadcast_to(values.reshape(shape), self._sizes).ravel()

    @cached_property
    def shares(self) -> Array:
        """Of the server, as [queue, state]."""
        states = [(x.lengths > 0) | (x.places == 0) for x in self.queues]
        busy = np.array([self._spread(j, x) for j, x in enumerate(states)])
        tiers = np.where(busy, self.rules.tiers[:, None], np.inf)
        claims = busy * (tiers == tiers.min(axis=0)) * self.rules.weights[:, None]
        return np.asarray(claims / np.maximum(claims.sum(axis=0), 1e-300))

    @cached_property
    def _service(self) -> Matrix:
        moves = (self._product({self._first + j: x.service()}) for j, x in enumerate(self.queues))
        return sum(sparse.diags_array(x) @ y for x, y in zip(self.shares, moves, strict=True))

    def _arrivals(self, muted: int | None = None) -> Matrix:
        """The change that the sources make. Class ``muted`` gets no customers."""
        total = 0 * self._eye
        for index, source in enumerate(self.rules.sources):
            changes = []
            for only, weights in zip(np.eye(len(source.moves)), source.weights, strict=True):
                here, drawn = {index: np.diag(only)}, np.arange(1, MOST_DRAWN + 1)
                laws = [(np.array(source.batches), weights)]
                if source.poisson:
                    pairs = zip(source.batches, weights, strict=True)
                    laws = [(np.outer(drawn, x), stats.poisson.pmf(drawn, m)) for x, m in pairs]
                for batches, chances in laws:
                    change = -chances.sum() * self._product(here)
                    for batch, chance in zip(batches, chances, strict=True):
                        pairs = enumerate(zip(self.queues, batch, strict=True))
                        joins = {self._first + j: x.arrival(n) for j, (x, n) in pairs if j != muted}
                        change = change + chance * self._product(here | joins)
                    changes.append(change)
            total = reduce(self._then, [*changes, self._product({index: source.generator})], total)
        return total

    def _then(self, first: Matrix, second: Matrix) -> Matrix:
        """In a slot one change follows another. In continuous time their rates add up."""
        return first + second + first @ second if self.rules.discrete else first + second

    @cached_property
    def masses(self) -> Array:
        """The last two steps of an inverse iteration, whose difference shows the doubt."""
        matrix = SHIFT * self._eye - self._then(self._service, self._arrivals()).T
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
        factors, found = splu(sparse.csc_array(matrix), **options), [np.ones(self.size)]
        for _ in range(STEPS):
            found.append((step := factors.solve(found[-1])) / step.sum())
        return np.array(found[-2:])

    def marginal(self, j: int) -> Array:
        return np.bincount(self._spread(j, self.queues[j].lengths), self.masses[1])

    def measures(self, levels: tuple[int, ...]) -> dict[str, Known]:
        """By name, with the class first. Those of a queue that is always busy mean nothing."""
        u = np.array([self._spread(j, x.lengths) for j, x in enumerate(self.queues)])
        exits = np.array([self._spread(j, x.exits) for j, x in enumerate(self.queues)])
        mean, carried = u @ self.masses.T, (exits * self.shares) @ self.masses.T
        found = {
            "mean": mean,
            "variance": ((u[:, None] - mean[..., None]) ** 2 * self.masses).sum(axis=2),
            "tail": (u[:, None] > np.array(levels)[:, None]) @ self.masses.T,
            "carried": carried,
            "mean delay": mean / np.maximum(carried, 1e-300),
        }
        return {
            name: Known(x[..., 1], abs(x[..., 1] - x[..., 0]) + ROUNDING * (1 + abs(x[..., 1])))
            for name, x in found.items()
        }

    def lateness(self, j: int, t: int) -> float:
        """P(delay > t) of an admitted customer. Those who come after it do not matter to it."""
        masses, muted, queue = self.masses[1], self._arrivals(j), self.queues[j]
        if self.rules.discrete:
            masses = masses + masses @ self._service
        # One customer takes place k whenever the length passes from below k to k or more.
        flow = (masses @ (self._arrivals() - muted)).reshape(self._sizes)
        own = np.moveaxis(flow, self._first + j, 0)
        by_length = own[1:].reshape(queue.places, len(queue.first), *own.shape[1:])
        own[1:], own[0] = by_length[::-1].cumsum(axis=0)[::-1].reshape(own[1:].shape), 0
        waiting, change = flow.ravel() / flow.sum(), self._then(self._service, muted).T
        if self.rules.discrete:
            for _ in range(t):
                waiting = waiting + change @ waiting
        else:
            waiting = expm_multiply(t * change, waiting)
        return float(waiting @ self._spread(j, queue.lengths > 0))
