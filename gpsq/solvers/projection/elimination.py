"""The stationary tensor by block elimination along one queue. Long bursts do not slow it.

Arrivals are lower triangular on a queue's basis. Departures become bidiagonal in the unknowns u,
with x_k = (u_k + a_k u_{k+1})/c_k. So the balance equations are a block Hessenberg matrix, and each
block of u is a matrix times the next. With p functions and blocks of N, that costs p²N³.
"""

from collections.abc import Callable, Iterable, Sequence
from math import prod

import numpy as np

from ...runtime.results import Array
from .chain import Chain
from .kronecker import RANK_CUTOFF, dense

# Sum of F ⊗ B, as the stack of the F on the queue's basis and that of the B on all the rest.
Split = tuple[Array, Array]
# Fewer terms than this are not worth a search for a shorter sum.
FEW_TERMS = 6
# A queue that cannot grow past some length makes a pivot singular. This share of it is added.
NUDGE = 1e-17


def work(shape: Sequence[int]) -> float:
    """The floating-point operations for a tensor of this shape."""
    longest = max(shape[:-1:2])
    return longest**2 * (prod(shape) / longest) ** 3


def eliminate(chain: Chain, pulse: Callable[[], object]) -> Array:
    queue = int(np.argmax(chain.shape[:-1:2]))
    basis, size = chain.bases[queue], chain.shape[2 * queue]
    rest = [dim for dim in range(len(chain.shape)) if dim != 2 * queue]
    unknowns = (np.eye(size) + np.diag(basis.a[:-1], 1)) / basis.c[:, None]
    small, large = _balance(chain, queue, rest)
    small, block = small @ unknowns, large.shape[1]
    large = large.reshape(len(large), -1)

    def column(k: int, first: int) -> Array:
        return np.asarray(small[:, first:, k].T @ large).reshape(-1, block)

    inner, outer = chain.weights(rest), basis.mass @ unknowns
    current, mass, links = column(0, 0), outer[0] * inner, []
    for k in range(size - basis.matched):
        pulse()
        pivot, following = current[:block], column(k + 1, k)
        pivot.flat[:: block + 1] -= NUDGE * np.abs(pivot).max() + np.finfo(float).tiny ** 0.25
        links.append(np.linalg.solve(pivot, -following[:block]))
        current = following[block:] + current[block:] @ links[-1]
        mass = outer[k + 1] * inner + mass @ links[-1]
    last = range(size - basis.matched + 1, size)
    corner = np.hstack([current, *(column(k, size - basis.matched) for k in last)])
    mass = np.concatenate([mass, *(outer[k] * inner for k in last)])
    # The equations add up to 0 with these weights, which leaves room for the total mass.
    spare = np.outer(basis.mass[-basis.matched :], inner).ravel()
    spare *= np.abs(corner).max() / spare.max()
    u = np.empty((size, block))
    corner += np.outer(spare, mass / np.abs(mass).max())
    u[-basis.matched :] = np.linalg.solve(corner, spare).reshape(basis.matched, block)
    for k in reversed(range(size - basis.matched)):
        u[k] = links[k] @ u[k + 1]
    x = unknowns @ u / (outer @ u @ inner)
    return np.moveaxis(x.reshape(size, *(chain.shape[dim] for dim in rest)), 0, 2 * queue).copy()


def _balance(chain: Chain, queue: int, rest: list[int]) -> Split:
    """The chain's whole change."""
    basis = chain.bases[queue]
    identity = np.eye(basis.size)
    empty = np.diag(identity[0])
    rate, if_busy = chain.service_beside(queue, True, rest)
    if_empty = chain.service_beside(queue, False, rest)[1]
    total = (
        np.array([basis.departure, identity - empty, empty]),
        np.array([np.diag(rate), if_busy, if_empty]),
    )
    for terms in filter(None, chain.arrivals):
        small = np.array([term.get(2 * queue, identity) for term in terms])
        source = _shortened(small, (dense([term], chain.shape, rest) for term in terms))
        total = _then(total, source, chain.discrete)
    return total


def _then(first: Split, second: Split, discrete: bool) -> Split:
    """The change made by one change and then another."""
    pairs = [(i, j) for i in range(len(second[0])) for j in range(len(first[0])) if discrete]
    small = np.array([*first[0], *second[0], *(second[0][i] @ first[0][j] for i, j in pairs)])
    products = (second[1][i] @ first[1][j] for i, j in pairs)
    return _shortened(small, (x for part in (first[1], second[1], products) for x in part))


def _shortened(small: Array, large: Iterable[Array]) -> Split:
    """The same sum in fewer terms. The ``large`` matrices are never all held at once."""
    if len(small) <= FEW_TERMS:
        return small, np.array(list(large))
    from scipy.linalg import qr

    flat = small.reshape(len(small), -1)
    norms = np.linalg.norm(flat, axis=1) + np.finfo(float).tiny
    # Pivoting picks a subset of the terms, which keeps their zeros and their small entries.
    triangle, order = qr((flat / norms[:, None]).T, mode="r", pivoting=True, check_finite=False)
    rank = int((np.abs(triangle.diagonal()) > len(small) * RANK_CUTOFF).sum())
    shares = np.zeros((rank, len(small)))
    shares[:, order[:rank]] = np.eye(rank)
    shares[:, order[rank:]] = np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    shares *= norms / norms[order[:rank], None]
    total = None
    for column, matrix in zip(shares.T, large, strict=True):
        total = np.zeros((rank, *matrix.shape)) if total is None else total
        for i in np.flatnonzero(column):
            total[i] += column[i] * matrix
    return small[order[:rank]], np.asarray(total)
