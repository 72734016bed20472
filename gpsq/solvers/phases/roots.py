"""The matrix root G of a queue's kernel: how the phase moves while the queue falls by one.

It is held as W = G - I, which keeps the digits of long stays. SciPy has no solver for matrix
polynomials, so Newton's method is written out, for many kernels at once.
"""

import numpy as np
from scipy.linalg.lapack import zgees

from ...runtime.results import Array

# Near a double root a step only halves the error, and a double has 53 halvings.
MAX_STEPS = 70
# After a step this small, relative to the step before it, the next one would be rounding.
SETTLED = 1e-18
# Steps below this that have stopped shrinking are rounding.
NOISE = 1e-11
# Up to here one system in all of G's entries is quicker than a Schur form.
FEW_PHASES = 4


def transitions(generator: Array, discrete: bool) -> Array:
    """What follows a slot's arrivals. In continuous time nothing does."""
    return np.asarray(np.eye(len(generator)) + discrete * generator)


def passage(
    generator: Array, discrete: bool, others: Array, tails: Array, served: Array, rate: float
) -> Array:
    """W at each node, for a queue that is served at ``rate`` and has the variable y.

    A phase's pgf, less 1 in discrete time, is others[node, phase] plus (y - 1) times the series
    tails[node, :, phase] in y. ``served[node]`` is the other queue's service term.
    """
    eye, moves = np.eye(len(generator)), transitions(generator, discrete)
    served = served[:, None, None]
    change = generator + others[..., None] * moves
    then = eye + discrete * change
    weights = np.zeros((len(tails), tails.shape[1] + 1, len(eye)), tails.dtype)
    weights[:, 1:] = tails * (1 + discrete * (served - rate))
    weights[:, :-1] += discrete * rate * tails
    slope = weights[..., None] * moves
    slope[:, 0] += change + (served - rate) * then
    return _newton(change + served * then, slope)


def _newton(at_one: Array, slope: Array) -> Array:
    """Solves at_one + Σ slope[:, k]·G^k·W = 0. From G = 0 it finds the root in the unit disc."""
    nodes, terms, m, _ = slope.shape
    higher = slope.copy()
    higher[:, :-1] -= slope[:, 1:]
    slope = slope.transpose(0, 2, 1, 3).reshape(nodes, m, terms * m)
    eye = np.eye(m)
    found = np.zeros_like(at_one) - eye
    active, before = np.arange(nodes), np.zeros(nodes)
    for _ in range(MAX_STEPS):
        w = found[active]
        powers, left = _powers_and_sums(w + eye, higher)
        residual = at_one + slope @ powers.reshape(len(w), -1, m) @ w
        step = _step(left, powers, -residual)
        found[active] = w + step
        size = np.abs(step).max(axis=(1, 2))
        going = (size**3 > SETTLED * before**2) & ~((size < NOISE) & (size > 0.9 * before))
        if not going.any():
            break
        if not going.all():
            active, at_one, slope, higher = (x[going] for x in (active, at_one, slope, higher))
        before = size[going]
    return found


def _powers_and_sums(g: Array, coefficients: Array) -> tuple[Array, Array]:
    """G^k, and Σ coefficients[k + j]·G^j. Doubling makes them a few large products."""
    nodes, terms, m, _ = coefficients.shape
    sums = coefficients.reshape(nodes, terms * m, m).copy()
    powers = np.empty_like(sums)
    powers[:, :m] = np.eye(m)
    rows = m
    while rows < terms * m:
        sums[:, :-rows] += sums[:, rows:] @ g
        powers[:, rows : 2 * rows] = powers[:, : min(rows, terms * m - rows)] @ g
        g, rows = g @ g, 2 * rows
    return powers.reshape(coefficients.shape), sums.reshape(coefficients.shape)


def _step(left: Array, powers: Array, target: Array) -> Array:
    """The E with Σ left[:, k]·E·powers[:, k] = target."""
    nodes, terms, m, _ = left.shape
    flat = left.reshape(nodes, terms, m * m)
    if m <= FEW_PHASES:
        system = flat.swapaxes(1, 2) @ powers.reshape(flat.shape)
        system = system.reshape(nodes, m, m, m, m).transpose(0, 1, 4, 2, 3)
        step = np.linalg.solve(system.reshape(nodes, m * m, -1), target.reshape(nodes, -1, 1))
        return step.reshape(target.shape)
    # A Schur form needs no eigenvectors, so repeated roots and singular chains do no harm.
    turn = np.array([zgees(lambda _: None, g)[3] for g in powers[:, 1]])
    back = turn.conj().swapaxes(1, 2)
    upper = back[:, None] @ (powers.reshape(nodes, -1, m) @ turn).reshape(powers.shape)
    systems = (np.einsum("nkii->nik", upper) @ flat).reshape(nodes, m, m, m)
    wide = left.transpose(0, 2, 1, 3).reshape(nodes, m, -1)
    columns = (target @ turn).swapaxes(1, 2).copy()
    for j in range(m):
        known = wide @ (upper[:, :, :j, j] @ columns[:, :j]).reshape(nodes, -1, 1)
        columns[:, j] = np.linalg.solve(systems[:, j], columns[:, j, :, None] - known)[..., 0]
    step = columns.swapaxes(1, 2) @ back
    return np.asarray(step if np.iscomplexobj(target) else step.real)
