"""The stationary tensor by GMRES, for tensors too large to eliminate.

The preconditioner is the inverse for independent queues, each with a fixed share of the server.
That is a Kronecker sum. It is inverted by Schur forms, which are stable at every size.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy.linalg import rsf2csf, schur

from ...runtime.results import Array
from ._sweep import kronecker_sum, real_kronecker_sum
from .axes import on_axes
from .chain import Chain
from .kronecker import Terms, dense
from .krylov import null_vector

# The preconditioner is singular. It is shifted by this share of its slowest decay.
SHIFT = 0.1
# It needs few digits, so eigenvectors may lose this factor. They can lose 1e11 on a single axis.
CONDITION = 1e9
# LAPACK's workspace for each row. Asking it how much it wants takes as long as a small form.
WORK = 64


class KroneckerSum:
    """The sum of one matrix for each axis.

    Axes are diagonalised, which is quicker, while their conditions multiply to below ``condition``.
    """

    def __init__(self, matrices: Sequence[Array], condition: float = 1.0) -> None:
        forms = [schur(matrix, lwork=WORK * len(matrix), check_finite=False) for matrix in matrices]
        self._real = not any(triangle.diagonal(-1).any() for triangle, _ in forms)
        if not self._real:
            forms = [rsf2csf(*form, check_finite=False) for form in forms]
        self.sizes = np.array([len(matrix) for matrix in matrices], np.intp)
        self.eigenvalues = [triangle.diagonal() for triangle, _ in forms]
        triangles, self._back = [t for t, _ in forms], [unitary for _, unitary in forms]
        self._forth = [unitary.conj().T for unitary in self._back]
        self._coupled = np.ones_like(self.sizes)
        if self._real and condition > 1:
            self._diagonalise(triangles, condition)
        parts = [t.T if self._real else [t.T.real, t.T.imag] for t in triangles]
        self._triangles = np.concatenate([np.ravel(part) for part in parts])
        shape = self.sizes.tolist()
        self._into, self._out_of = (
            on_axes(x, shape, range(len(shape))).product for x in (self._forth, self._back)
        )

    def _diagonalise(self, triangles: list[Array], most: float) -> None:
        # A real triangle has real eigenpairs, but from NumPy 2.5 on they come as complex arrays.
        pairs = [tuple(part.real for part in np.linalg.eig(triangle)) for triangle in triangles]
        conditions = np.array([np.linalg.cond(vectors) for _, vectors in pairs])
        order = np.argsort(conditions)
        for axis in order[np.log(conditions[order]).cumsum() < np.log(most)]:
            values, vectors = pairs[axis]
            triangles[axis], self._coupled[axis] = np.diag(values), 0
            self._forth[axis] = np.linalg.solve(vectors, self._forth[axis])
            self._back[axis] = self._back[axis] @ vectors

    def solve(self, shift: float, right: Array) -> Array:
        """The x with (sum - ``shift``) x = ``right``, for flat tensors."""
        x = self._into(right)
        if self._real:
            real_kronecker_sum(self._triangles, self.sizes, self._coupled, -shift, x)
        else:
            parts = np.array([x.real, x.imag])
            kronecker_sum(self._triangles, self.sizes, -shift, parts)
            x.real, x.imag = parts
        return np.ascontiguousarray(self._out_of(x).real)


def iterate(
    chain: Chain,
    tolerance: float,
    most_steps: int,
    pulse: Callable[[], object],
    start: Array | None = None,
) -> tuple[Array, float]:
    """The tensor, and its preconditioned residual relative to the first guess."""
    n, shape = chain.traffic.classes, chain.shape
    axes = [(2 * j, 2 * j + 1) for j in range(n)] + [(2 * n,)]
    alone = [[] if home == 2 * n else chain.source_change(i) for i, home in enumerate(chain.homes)]
    own = [_together(chain, alone, dims, dims[-1]) for dims in axes[:-1]]
    shared = [chain.source_action(i) for i, home in enumerate(chain.homes) if home == 2 * n]
    arrivals = on_axes(own, [*map(len, own), shape[-1]], range(n))

    def change(x: Array) -> Array:
        total = chain.served(x)
        for action in shared:
            total += action((x + total if chain.discrete else x).reshape(shape)).ravel()
        return arrivals.added(x, total, chain.discrete)

    matrices = [_alone(chain, j, own[j]) for j in range(n)]
    if shape[-1] > 1:
        moves = [chain.moves(i) for i in range(len(chain.homes))]
        matrices.append(_together(chain, moves, axes[-1], 2 * n))
    independent = KroneckerSum(matrices, CONDITION)
    shift = SHIFT * min(np.sort(np.abs(values))[1] for values in independent.eigenvalues)
    parts = (_stationary(m, chain.weights(dims)) for m, dims in zip(matrices, axes, strict=False))
    guess, weights = reduce(np.multiply.outer, parts).ravel(), chain.weights()

    def preconditioned(flat: Array) -> Array:
        pulse()
        correction = independent.solve(shift, change(flat))
        correction -= guess * weights.dot(correction)
        return correction

    scale = float(np.linalg.norm(guess))
    first = guess if start is None else start.ravel() + guess * (1 - weights @ start.ravel())
    x, residual = null_vector(preconditioned, first, tolerance * scale, most_steps)
    return x.reshape(shape), residual / scale


def _together(chain: Chain, changes: Sequence[Terms], dims: Sequence[int], home: int) -> Array:
    """The matrix of the ``changes`` of all sources whose phases are at ``home``."""
    total = dense([], chain.shape, dims)
    for terms in (x for x, dim in zip(changes, chain.homes, strict=True) if dim == home):
        change = dense(terms, chain.shape, dims)
        total += change + change @ total if chain.discrete else change
    return total


def _alone(chain: Chain, queue: int, own: Array) -> Array:
    """The class's change on a fixed share, with the shared sources' phases averaged out."""
    traffic, basis, dims = chain.traffic, chain.bases[queue], (2 * queue, 2 * queue + 1)
    guaranteed = chain.schedule.shares(np.ones(traffic.classes, bool))[queue]
    share = max(guaranteed, traffic.rho[queue] + 1 - traffic.rho.sum())
    total = dense([{2 * queue: share * traffic.mu[queue] * basis.departure}], chain.shape, dims)
    changes = [own]
    for source in (s for s in traffic.sources if len(s.classes) > 1):
        terms = [
            {2 * queue: weight * term[2 * queue]}
            for weight, laws in zip(source.stationary, source.phases, strict=True)
            for law in laws
            for term in chain.marginal_change(law, queue)
        ]
        changes.append(dense(terms, chain.shape, dims))
    for change in changes:
        total += change + change @ total if chain.discrete else change
    return total


def _stationary(change: Array, weights: Array) -> Array:
    border = weights * np.abs(change).max() / (weights @ weights)
    return np.linalg.solve(change + np.outer(border, weights), border)
