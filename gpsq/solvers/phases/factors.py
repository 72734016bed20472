"""Factorisations by SciPy, or more slowly by NumPy for an exported package that has no SciPy."""

import numpy as np

from ...runtime.results import Array

try:
    from scipy import linalg
except ImportError:
    linalg = None


def triangle_of(system: Array, block: int) -> Array:
    """The upper triangle of the result is R of system = QR. The system may be overwritten."""
    if linalg is None:
        return np.asarray(np.linalg.qr(system, mode="r"))
    return np.asarray(linalg.lapack.dgeqrt(block, system, overwrite_a=True)[0])


def back_substituted(factor: Array, targets: Array) -> Array:
    """The solution for each column of ``targets``. Only the upper triangle is read."""
    if linalg is not None:
        return np.asarray(linalg.solve_triangular(factor, targets, check_finite=False))
    if not factor.diagonal().all():
        raise np.linalg.LinAlgError("singular matrix")
    found = targets.copy()
    for i in reversed(range(len(found))):
        found[i] = (found[i] - factor[i, i + 1 :] @ found[i + 1 :]) / factor[i, i]
    return found


def schur_vectors(matrices: Array) -> Array:
    """For each complex matrix, a unitary one that turns it into an upper triangle."""
    if linalg is not None:
        return np.array([linalg.lapack.zgees(lambda _: None, g)[3] for g in matrices])
    size = matrices.shape[-1]
    turn = np.tile(np.eye(size, dtype=complex), (len(matrices), 1, 1))
    rest = np.where(np.isfinite(matrices), matrices, 0)
    for done in range(size - 1):
        # The least singular vector is an eigenvector to rounding, even of a repeated root.
        shifted = rest - np.linalg.eigvals(rest)[:, :1, None] * np.eye(size - done)
        back = np.linalg.svd(shifted)[2][:, ::-1]
        step = back.conj().swapaxes(1, 2)
        turn[:, :, done:] = turn[:, :, done:] @ step
        rest = (back @ rest @ step)[:, 1:, 1:]
    return turn
