"""Two classes' sources as one chain, and the kernel that it gives.

With σ_j = μ_j·(1/z_j - 1), the kernel is M + (β·σ_1 + (1 - β)·σ_2)·N. In discrete time N is the
matrix pgf and M = N - I. In continuous time N = I, and M is the generator plus the arrivals.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...runtime.chains import stationary
from ...runtime.results import Array
from ...runtime.traffic import Traffic
from ..work import deviation
from .roots import passage, transitions

# Numbers in one array of a batch of nodes: 16 MB.
CHUNK_NUMBERS = 2**20
# Singularities are sought at these distances from 1.
DISTANCES = np.geomspace(1e-13, 1, 64)
# Second moments need the kernel's expansion to the third order.
TERMS = 4


def chunks(points: Array, numbers_each: int) -> Iterator[Array]:
    length = max(CHUNK_NUMBERS // numbers_each, 1)
    return (points[start : start + length] for start in range(0, len(points), length))


def powers(w: Array, count: int) -> Array:
    return np.vander(1 + w, count, increasing=True)


def _beyond(table: Array) -> Array:
    """The mass beyond each index of the last axis."""
    found = np.zeros((*table.shape[:-1], max(table.shape[-1] - 1, 1)))
    found[..., : table.shape[-1] - 1] = np.cumsum(table[..., :0:-1], axis=-1)[..., ::-1]
    return found


class PhaseChain:
    def __init__(self, traffic: Traffic) -> None:
        self.generator, tables = traffic.joined()
        self.discrete, self.mu, self.rho = traffic.discrete, traffic.mu, traffic.rho
        self.size = len(tables)
        self.shares = stationary(self.generator)
        self.moves = transitions(self.generator, self.discrete)
        self.deviation = deviation(self.generator, self.shares)
        masses = np.zeros((self.size, *np.max([table.shape for table in tables], axis=0)))
        for padded, table in zip(masses, tables, strict=True):
            padded[: table.shape[0], : table.shape[1]] = table
        self.extents = masses.shape[1:]
        # Each pair is by queue, and has that queue's batch size as the first axis after the phase.
        self._masses = masses, masses.swapaxes(1, 2)
        self._own_tails = [_beyond(x.sum(axis=2)) for x in self._masses]
        self._other_tails = [_beyond(x) for x in self._masses]

    def sigma(self, queue: int, w: Array) -> Array:
        return np.asarray(-self.mu[queue] * w / (1 + w))

    def arrivals(self, queue: int, w: Array) -> Array:
        """Each phase's pgf of one class at z = 1 + w, less its value at 1, as [point, phase]."""
        tails = self._own_tails[queue]
        return np.asarray(w[:, None] * (powers(w, tails.shape[1]) @ tails.T))

    def joint_arrivals(self, queue: int, own: Array, other: Array) -> Array:
        """The same for both classes, at z = 1 + own for this queue and 1 + other for the other."""
        rest = powers(own, self._masses[queue].shape[1]) @ self._other_tails[queue]
        rest = (rest * powers(other, rest.shape[2])).sum(axis=2).T
        return np.asarray(self.arrivals(queue, own) + other[:, None] * rest)

    def kernel(self, arrivals: Array, served: Array) -> Array:
        return np.asarray(self.generator + self._weights(arrivals, served)[..., None] * self.moves)

    def pgf_less_one(self, arrivals: Array, served: Array, side: Array) -> Array:
        """U·1 - 1 as [fit, point], given V·K = side[fit, point]."""
        # This gives V less the phases' distribution, which keeps the digits near z = 1.
        side = side - self.shares * self._weights(arrivals, served) @ self.moves
        later = self.discrete * arrivals
        response = np.linalg.solve(self.kernel(arrivals, served), 1 + later[..., None])[..., 0]
        return np.asarray((side * response).sum(axis=2) + later @ self.shares)

    def _weights(self, arrivals: Array, served: Array) -> Array:
        return np.asarray(arrivals * (1 + self.discrete * served[:, None]) + served[:, None])

    def numbers_each(self, queue: int) -> int:
        """About the size of the arrays for one of this queue's nodes."""
        _, own, other = self._masses[queue].shape
        return int(own + (other + 1) * self.size**2)

    def roots(self, queue: int, share: float, w: Array) -> Array:
        """G - I for the other queue, where this one has the ``share`` and z = 1 + w."""
        # A complex factor would make a complex copy of the whole table.
        own, table = powers(w, self._masses[queue].shape[1]), self._other_tails[queue]
        real, imaginary = np.split(np.vstack([own.real, own.imag]) @ table, 2, axis=1)
        tails = (real + 1j * imaginary).transpose(1, 2, 0)
        served, rate = share * self.sigma(queue, w), (1 - share) * self.mu[1 - queue]
        return passage(self.generator, self.discrete, self.arrivals(queue, w), tails, served, rate)

    def distance(self, queue: int, share: float) -> float:
        """A lower bound on how far beyond 1 the queue's pgf is analytic.

        The queue is no longer than the total work allows, or than alone on its share.
        """
        w = DISTANCES
        sigma = self.sigma(queue, w)
        with np.errstate(all="ignore"):
            v = np.where(-sigma < self.mu[1 - queue], -sigma / (self.mu[1 - queue] + sigma), np.nan)
            stable = self._decays(self.kernel(self.arrivals(queue, w), share * sigma))
            stable |= self._decays(self.kernel(self.joint_arrivals(queue, w, v), sigma))
        return float(w[stable].max(initial=w[0]))

    def _decays(self, kernels: Array) -> Array:
        """Whether each Perron eigenvalue is negative."""
        finite = np.asarray(np.isfinite(kernels).all(axis=(1, 2)))
        finite[finite] = np.linalg.slogdet(kernels[finite])[0] != 0
        ones = np.ones((1, self.size, 1))
        finite[finite] = (np.linalg.solve(kernels[finite], ones) < 0).all(axis=(1, 2))
        return finite

    @cached_property
    def expansion(self) -> Array:
        """The coefficients of σ_1^i·σ_2^j in the pgfs less their value at 1, as [phase, i, j]."""
        factors = []
        for length, mu in zip(self._masses[0].shape[1:], self.mu, strict=True):
            k = np.arange(1, TERMS)
            steps = -(np.arange(length)[:, None] + k - 1) / (k * mu)
            factors.append(np.cumprod(np.hstack([np.ones((length, 1)), steps]), axis=1))
        found = factors[0].T @ self._masses[0] @ factors[1]
        found[:, 0, 0] = 0
        return np.asarray(found)
