"""What an expert would write for two queues under GPS whose Poisson rates follow a phase.

Time is continuous, with unit service rates. ``first`` and ``second`` are the rates in each phase.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solve
from scipy.sparse.linalg import splu

from gpsq.runtime.results import Array

from .rivals import cyclic_reduction


def sparse_chain(
    generator: Array, first: Array, second: Array, beta: float, rows: int, columns: int
) -> Array:
    m = len(generator)
    u1, u2, phase = (x.ravel() for x in np.indices((rows, columns, m)))
    moves = {
        columns * m: first[phase] * (u1 < rows - 1),
        m: second[phase] * (u2 < columns - 1),
        -columns * m: (u1 > 0) * np.where(u2 > 0, beta, 1.0),
        -m: (u2 > 0) * np.where(u1 > 0, 1 - beta, 1.0),
    }
    bands = [*moves.values(), -sum(moves.values())]
    queues = sparse.dia_matrix((bands, [*(-k for k in moves), 0]), shape=(u1.size,) * 2)
    balance = (queues + sparse.kron(sparse.eye(rows * columns), generator.T, "csc")).tocsc()
    # The matrix is diagonally dominant, so pivoting would only spoil the ordering.
    factors = splu(balance[1:, 1:], "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    rest = factors.solve(-balance[1:, 0].toarray().ravel())
    return np.array([rest @ u1[1:], rest @ u2[1:]]) / (1 + rest.sum())


def matrix_geometric(
    generator: Array, first: Array, second: Array, beta: float, length: int
) -> Array:
    """Levels are queue 1. Within a level are queue 2, below ``length``, and the phase."""
    m = len(generator)
    u2, ups = np.repeat(np.arange(length), m), np.tile(first, length)

    def within_level(service: float, leaving: Array) -> Array:
        moves = np.kron(np.eye(length, k=1), np.diag(second)) + service * np.eye(u2.size, k=-m)
        return moves - np.diag(moves.sum(axis=1) + leaving) + np.kron(np.eye(length), generator)

    falls = np.where(u2 > 0, beta, 1.0)
    local = within_level(1 - beta, ups + falls)
    returns = ups[:, None] * cyclic_reduction(falls, local, ups)
    boundary = within_level(1, ups) + returns
    boundary[:, 0] = 1
    empty = solve(boundary.T, np.eye(u2.size)[0], check_finite=False)
    # Each level is the one below times R = diag(ups)·stay^-1.
    stay = -local - returns
    rest = np.linalg.inv(stay - np.diag(ups))
    marginal = empty + (empty * ups) @ rest
    return np.array([((marginal * ups) @ rest).sum(), marginal @ u2]) / marginal.sum()
