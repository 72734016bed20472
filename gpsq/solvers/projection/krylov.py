"""GMRES. scipy's orthogonalises one vector at a time, which costs more than all the rest here."""

from collections.abc import Callable
from math import sqrt

import numpy as np
from scipy.linalg.lapack import dgels

from ...runtime.results import Array

# GMRES restarts when its vectors fill this many bytes, or after this many.
KRYLOV_BYTES, MOST_VECTORS = 8e8, 300
# A vector that orthogonalising shrinks below this share has lost digits, and goes through again.
CANCELLED = 0.1
# A restart that leaves more than this share of the residual has stalled.
STALLED = 0.8
# Even a good start's residual falls to this share, unless it is rounding. Otherwise a start taken
# from another solution would agree with it, whatever their error.
LEAST_GAIN, ROUNDING = 0.03, 1e-13


def null_vector(
    operator: Callable[[Array], Array], x: Array, tolerance: float, most_steps: int
) -> tuple[Array, float]:
    """Correct ``x`` until the norm of ``operator(x)`` is within ``tolerance``. Returns that too."""
    restart = int(min(MOST_VECTORS, most_steps, KRYLOV_BYTES / x.nbytes))
    vectors, before = np.empty((restart + 1, x.size)), np.inf
    while True:
        vectors[0] = operator(x)
        residual = float(np.linalg.norm(vectors[0]))
        if before == np.inf:
            tolerance = min(tolerance, max(LEAST_GAIN * residual, ROUNDING * np.sqrt(x @ x)))
        if not tolerance < residual < STALLED * before or most_steps <= 0:
            return x, residual
        vectors[0] /= residual
        weights = _cycle(operator, vectors[: most_steps + 1], tolerance / residual)
        x = x - residual * (weights @ vectors[: len(weights)])
        most_steps, before = most_steps - len(weights), residual


def _cycle(operator: Callable[[Array], Array], vectors: Array, share: float) -> Array:
    """The weights of the vectors that the operator takes nearest to the first one."""
    hessenberg = np.zeros((len(vectors), len(vectors) - 1))
    # Orthogonal to the matrix's columns. The residual is one over its length.
    normal = np.eye(1, len(vectors))[0]
    for k in range(1, len(vectors)):
        new, column = operator(vectors[k - 1]), hessenberg[: k + 1, k - 1]
        for _ in range(2):
            parts = vectors[:k].dot(new)
            new -= parts.dot(vectors[:k])
            column[:k] += parts
            column[k] = length = sqrt(new.dot(new))
            if length > CANCELLED * sqrt(parts.dot(parts)):
                break
        if not length > 0:
            break
        np.multiply(new, 1 / length, out=vectors[k])
        normal[k] = -normal[:k].dot(column[:k]) / length
        if not share**2 * normal.dot(normal) < 1:
            break
    if not np.isfinite(hessenberg).all():
        return np.zeros(k)
    _, weights, singular = dgels(hessenberg[: k + 1, :k], np.eye(k + 1, 1))
    if singular:
        raise np.linalg.LinAlgError("GMRES broke down")
    return np.asarray(weights[:k, 0])
