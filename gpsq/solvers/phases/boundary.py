"""The unknown parts of the functional equation, by least squares where the kernel is singular.

They are p = U(0, 0), F_1 = (1 - β)·(U(z, 0) - p) and F_2 = β·(U(0, z) - p): rows over the phases.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...runtime.results import Array
from .basis import BoundaryBasis
from .chain import PhaseChain, chunks
from .factors import back_substituted, triangle_of

# Fits that are disturbed at random by the size of the residual, and by how many times that size.
DISTURBED_FITS, DISTURBANCE_PER_RESIDUAL = 4, 2.0
# No equation is trusted beyond this, however small the residual.
LEAST_DISTURBANCE = 2e-16
# Residuals below the first are rounding. So are those below the second, if they have stalled.
ROUNDING_RESIDUAL, STALLED_RESIDUAL = 1e-14, 1e-11
# A rule of thumb: the error is this many times the largest change from the best fit to any other.
ERROR_PER_CHANGE = 2.0
# Columns that the QR factorisation takes at once.
BLOCK_COLUMNS = 32


@dataclass(frozen=True, eq=False)
class Boundary:
    """Several fits, along the first axis: the best, a coarser one, and disturbed ones.

    ``empty`` is p as [fit, phase]. ``coefficients[queue]`` is [fit, function, phase].
    It is ``exhausted`` if even the coarser fit is down to rounding, so a larger basis cannot help.
    """

    beta: float
    bases: tuple[BoundaryBasis, BoundaryBasis]
    empty: Array
    coefficients: tuple[Array, Array]
    exhausted: bool


def spread(values: Array) -> Array:
    """The error of values[0], given the same quantity from every fit."""
    change = np.abs(values[1:] - values[0]).max(axis=0)
    return np.where(np.isnan(change), np.inf, ERROR_PER_CHANGE * change)


def fit(
    chain: PhaseChain,
    beta: float,
    bases: tuple[BoundaryBasis, BoundaryBasis],
    advance: Callable[[int], None],
) -> Boundary:
    m = chain.size
    # Both coarse bases come first, so that one factorisation gives both fits.
    late = np.concatenate([np.arange(b.gaps.size) >= b.coarse for b in bases])
    places = np.split(np.argsort(np.argsort(late, kind="stable")), [bases[0].gaps.size])
    system = _equations(chain, beta, bases, places, advance)
    rows, unknowns = system.shape[0], system.shape[1] - 1
    factor = triangle_of(system, min(BLOCK_COLUMNS, unknowns))
    noise = (
        DISTURBANCE_PER_RESIDUAL * abs(factor[unknowns, unknowns]) / np.sqrt(rows - unknowns)
        + LEAST_DISTURBANCE
    )
    targets = np.tile(-factor[:unknowns, -1], (2 + DISTURBED_FITS, 1))
    coarse = unknowns - m * late.sum()
    gain = np.sqrt(np.mean(factor[coarse:unknowns, -1] ** 2))
    exhausted = bool(gain < max(ROUNDING_RESIDUAL, min(noise, STALLED_RESIDUAL)))
    targets[1, coarse:] = 0
    targets[2:] += noise * np.random.default_rng(0).standard_normal((DISTURBED_FITS, unknowns))
    found = back_substituted(factor[:unknowns, :unknowns], targets.T).T
    moved = found[:, : m - 1]
    empty = (1 - chain.rho.sum()) * chain.shares + np.c_[moved, -moved.sum(axis=1)]
    coefficients = found[:, m - 1 :].reshape(len(found), -1, m)
    by_queue = coefficients[:, places[0]], coefficients[:, places[1]]
    return Boundary(beta, bases, empty, by_queue, exhausted)


def _equations(
    chain: PhaseChain,
    beta: float,
    bases: tuple[BoundaryBasis, BoundaryBasis],
    places: list[Array],
    advance: Callable[[int], None],
) -> Array:
    """F_own(z) - F_other(G) - p·R = 0, for z on the circle and each queue in turn as the own.

    The columns are the mass of p that moves from the last phase to each other, the functions in
    their ``places``, and the constant term.
    """
    m, eye = chain.size, np.eye(chain.size)
    functions, nodes = sum(map(len, places)), sum(basis.node_count for basis in bases)
    columns = np.zeros(((functions + 1) * m, nodes, m), complex)
    blocks, start = columns[m - 1 : -1].reshape(functions, m, nodes, m), 0
    for own, share in enumerate((beta, 1 - beta)):
        other = 1 - own
        for w in chunks(bases[own].nodes(), chain.numbers_each(own) + len(places[other]) * m * m):
            here = slice(start, start := start + len(w))
            root = chain.roots(own, share, w)
            served = chain.sigma(own, w)[:, None, None] * (root + eye)
            minus_r = (1 - share) * eye - np.linalg.solve(served + chain.mu[other] * root, served)
            columns[: m - 1, here] = (minus_r[:, :-1] - minus_r[:, -1:]).swapaxes(0, 1)
            columns[-1, here] = (1 - chain.rho.sum()) * chain.shares @ minus_r
            blocks[places[other], :, here] = -bases[other].at_matrices(root).transpose(1, 2, 0, 3)
            values = bases[own].at(w).T
            for phase in range(m):
                blocks[places[own], phase, here, phase] = values
            advance(1)
    return columns.view(float).reshape(len(columns), -1).T
