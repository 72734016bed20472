"""The chain that one customer sees. Its queue's axis counts those ahead, and gets no arrivals.

A state is a matrix: a row for each function of that axis, and a column for all the rest.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Protocol

import numpy as np

from ...runtime.results import Array
from ._sweep import sweep
from .chain import Chain
from .kronecker import dense

Resolvent = Callable[[Array], Array]


class Decaying(Protocol):
    """A linear system whose mass is P(delay > t). ``fastest`` is about its largest rate."""

    discrete: bool
    start: Array
    fastest: float
    resolvent_bytes: int

    def mass(self, state: Array) -> float: ...

    def step(self, state: Array) -> Array: ...

    def resolvent(self, shift: float) -> Resolvent: ...


def block_size(shape: Sequence[int], queue: int) -> int:
    return prod(shape) // prod(shape[2 * queue : 2 * queue + 2])


class Tagged:
    """Its change is L = I ⊗ ``others`` + advance ⊗ ``served``, and its mass is P(delay > t)."""

    def __init__(self, chain: Chain, queue: int, stationary: Array) -> None:
        self.basis, self.discrete = chain.bases[queue], chain.discrete
        # The phases that feed only the customer's own class no longer matter.
        own = 2 * queue + 1
        rest = [dim for dim in range(len(chain.shape)) if dim not in (own - 1, own)]
        seen = chain.seen_by_arrival(queue, stationary).sum(axis=own)
        self.start = np.moveaxis(seen, 2 * queue, 0).reshape(self.basis.size, -1).copy()
        self._weights = chain.weights([2 * queue, *rest])
        rate, self.others = chain.service_beside(queue, True, rest)
        self.served = np.diag(rate)
        for index in (i for i, home in enumerate(chain.homes) if home != own):
            change = dense(chain.source_change(index, without=queue), chain.shape, rest)
            if self.discrete:
                self.others += change @ self.others
                self.served += change @ self.served
            self.others += change
        self.fastest = float(rate.max() + np.abs(self.others.diagonal()).max())
        self.resolvent_bytes = self.basis.size * self.others.nbytes

    def mass(self, state: Array) -> float:
        return float(self._weights @ state.ravel())

    def step(self, state: Array) -> Array:
        """One slot later."""
        moved = self.basis.advance @ state @ self.served.T
        return np.asarray(state + state @ self.others.T + moved)

    def resolvent(self, shift: float) -> Resolvent:
        """The inverse of shift - L. It is block triangular, as the count ahead only falls."""
        gaps, which = np.unique(self.basis.gaps, return_inverse=True)
        blocks = gaps[:, None, None] * self.served - self.others
        blocks.reshape(len(gaps), -1)[:, :: len(self.others) + 1] += shift
        inverses = np.linalg.inv(blocks)

        def solve(state: Array) -> Array:
            found = state.copy()
            sweep(inverses, which, self.served, self.basis.a, self.basis.c, found)
            return found

        return solve
