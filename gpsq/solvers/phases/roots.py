"""The matrix root G of a queue's kernel: how the phase moves while the queue falls by one.

It is held as W = G - I, which keeps the digits of long stays. SciPy has no solver for matrix
polynomials, so Newton's method is written out, for many kernels at once.
"""

from collections.abc import Callable

import numpy as np

from ...runtime.results import Array
from ._small import newton_step
from .factors import schur_vectors

# Near a double root a step only halves the error, and a double has 53 halvings.
MAX_STEPS = 70
# After a step this small, relative to the step before it, the next one would be rounding.
SETTLED_RATIO = 1e-18
# Steps below this that have stopped shrinking are rounding.
ROUNDING_STEP = 1e-11
# Up to here one system in all of G's entries is quicker than a Schur form.
FEW_PHASES = 6


def transitions(generator: Array, discrete: bool) -> Array:
    """What follows a slot's arrivals. In continuous time nothing does."""
    return np.asarray(np.eye(len(generator)) + discrete * generator)


def passage(
    generator: Array,
    discrete: bool,
    others: Array,
    tails: Array,
    served: Array,
    rate: float,
    advance: Callable[[int], None] = lambda _: None,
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
    return _newton(change + served * then, slope, advance)


def _newton(at_one: Array, slope: Array, advance: Callable[[int], None]) -> Array:
    """Solves at_one + Σ slope[:, k]·G^k·W = 0. From G = 0 it finds the root in the unit disc."""
    nodes, m, _ = at_one.shape
    real = not np.iscomplexobj(at_one)
    improve, kind = (newton_step, complex) if m <= FEW_PHASES else (_large_step, None)
    at_one, slope = (np.ascontiguousarray(x, kind) for x in (at_one, slope))
    found = np.zeros_like(at_one) - np.eye(m)
    active, before = np.arange(nodes), np.zeros(nodes)
    for _ in range(MAX_STEPS):
        advance(1)
        size = improve(at_one, slope, found, active)
        stalled = (size < ROUNDING_STEP) & ~(size <= 0.9 * before)
        going = (size**3 > SETTLED_RATIO * before**2) & ~stalled
        active, before = active[going], size[going]
        if not active.size:
            break
    return found.real if real else found


def _large_step(at_one: Array, slope: Array, found: Array, active: Array) -> Array:
    """What ``newton_step`` does, by a few large products."""
    w, slope, m = found[active], slope[active], found.shape[-1]
    higher = slope.copy()
    higher[:, :-1] -= slope[:, 1:]
    g = w + np.eye(m)
    wide = slope.transpose(0, 2, 1, 3).reshape(len(w), m, -1)
    residual = at_one[active] + wide @ _powers(g, slope.shape[1]).reshape(len(w), -1, m) @ w
    step = _sylvester(_sums(g, higher), g, residual)
    found[active] = w - step
    return np.asarray(np.abs(step).max(axis=(1, 2)))


def _times(terms: Array, g: Array) -> Array:
    """terms[:, k]·G for every k, as one product for each node."""
    return np.asarray(terms.reshape(len(g), -1, g.shape[-1]) @ g).reshape(terms.shape)


def _powers(g: Array, count: int) -> Array:
    """G^k as [node, k]. Doubling makes them a few large products."""
    powers, known = np.empty((len(g), count, *g.shape[1:]), g.dtype), 1
    powers[:, 0] = np.eye(g.shape[-1])
    while known < count:
        powers[:, known : 2 * known] = _times(powers[:, : min(known, count - known)], g)
        g, known = g @ g, 2 * known
    return powers


def _sums(g: Array, terms: Array) -> Array:
    """Σ terms[:, k + j]·G^j for every k, in place. Pairs of terms make a series in G²."""
    if terms.shape[1] > 1:
        even, odd = terms[:, ::2], terms[:, 1::2]
        even[:, : odd.shape[1]] += _times(odd, g)
        _sums(g @ g, even)
        odd[:, : even.shape[1] - 1] += _times(even[:, 1:], g)
    return terms


def _sylvester(left: Array, g: Array, target: Array) -> Array:
    """The E with Σ left[:, k]·E·G^k = target."""
    nodes, terms, m, _ = left.shape
    flat = left.reshape(nodes, terms, m * m)
    # A Schur form needs no eigenvectors, so repeated roots and singular chains do no harm.
    turn = schur_vectors(g)
    back = turn.conj().swapaxes(1, 2)
    upper = _powers(back @ g @ turn, terms)
    systems = (np.einsum("nkii->nik", upper) @ flat).reshape(nodes, m, m, m)
    wide = left.transpose(0, 2, 1, 3).reshape(nodes, m, -1)
    columns = (target @ turn).swapaxes(1, 2).copy()
    for j in range(m):
        known = wide @ (upper[:, :, :j, j] @ columns[:, :j]).reshape(nodes, -1, 1)
        columns[:, j] = np.linalg.solve(systems[:, j], columns[:, j, :, None] - known)[..., 0]
    step = columns.swapaxes(1, 2) @ back
    return np.asarray(step if np.iscomplexobj(target) else step.real)
