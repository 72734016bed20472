"""Moments and tails from a fitted boundary, through V·K = σ·p - (σ_1 - σ_2)·(F_1 - F_2).

V is the pgf after a slot's service, so U = V·N.
"""

from functools import partial
from itertools import combinations

import numpy as np

from ...runtime.results import Array
from .boundary import Boundary, spread
from .chain import PhaseChain, chunks

# Of each term of a sum.
TERM_RTOL = 4e-15
# Cauchy's circle, as a share of the way to the nearest pole, and the points on its upper half.
RADIUS_SHARE, POINTS = 0.15, 30
# The noise in an early term of that integral, over the largest late term: a rule of thumb.
EARLY_NOISE_RATIO = 4.0


def moments(chain: PhaseChain, boundary: Boundary, order: int, rtol: float) -> tuple[Array, Array]:
    """The means and their errors; with ``order`` 2, of [var1, var2, cov]."""
    jets = [_jet(chain, boundary, queue) for queue in (0, 1)]
    # Lines (σ_1, σ_2) = t·direction. Each divides by its own drift, and at most one drift is zero.
    # The last weighs both queues alike, however their lengths differ, for the covariance.
    reach = _reach(chain, boundary)
    directions = np.array([(1, 0), (0, 1), (1, 1), reach * (1, -1) / reach.max()])
    ways = partial(_along, chain, boundary, jets), partial(_around, chain, boundary)
    values, errors = np.zeros((len(directions), order)), np.full((len(directions), order), np.inf)
    with np.errstate(all="ignore"):
        for way in ways:
            for i, direction in enumerate(directions):
                fits, noise = way(direction, order)
                error = spread(fits.T) + noise
                better = error < errors[i]
                values[i, better], errors[i, better] = fits[better, 0], error[better]
            value, error = _from_directions(directions / chain.mu, values, errors)
            if (error <= rtol * abs(value)).all():
                break
    return value, error


def _reach(chain: PhaseChain, boundary: Boundary) -> Array:
    """How far each queue's σ is from its nearest pole."""
    return np.asarray(chain.mu * [basis.gaps.min() for basis in boundary.bases])


def _from_directions(lines: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    mean, mean_error = _combined(-lines, values[:, 0], errors[:, 0])
    if values.shape[1] == 1:
        return mean, mean_error
    a, b = lines.T
    # Of E[u1·(u1 + 1)], E[u2·(u2 + 1)] and E[u1·u2].
    raw, error = _combined(np.c_[a * a / 2, b * b / 2, a * b], values[:, 1], errors[:, 1])
    return raw - np.append(mean * (mean + 1), mean.prod()), error + np.append(
        mean_error * (2 * abs(mean) + 1), mean_error @ abs(mean[::-1])
    )


def _combined(forms: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """Solves forms·x = values, each x from the equations that give it the least error."""
    count = forms.shape[1]
    best, least = np.full(count, np.nan), np.full(count, np.inf)
    usable = np.flatnonzero(np.isfinite(errors) & np.isfinite(values))
    for chosen in map(list, combinations(usable, count)):
        weights = np.linalg.inv(forms[chosen])
        error = abs(weights) @ errors[chosen]
        best, least = np.where(error < least, weights @ values[chosen], best), np.fmin(error, least)
    return best, least


def _jet(chain: PhaseChain, boundary: Boundary, queue: int) -> Array:
    """The Taylor coefficients of the queue's F in its σ, as [order, fit, phase]."""
    # z - 1 is -σ/μ + (σ/μ)² and so on.
    change = np.array([[1, 0, 0], [0, -1, 0], [0, 1, 1]]) / chain.mu[queue] ** np.arange(3)[:, None]
    functions = change @ boundary.bases[queue].taylor()
    return np.asarray((functions @ boundary.coefficients[queue]).swapaxes(0, 1))


def _along(
    chain: PhaseChain, boundary: Boundary, jets: list[Array], direction: Array, order: int
) -> tuple[Array, Array]:
    """The coefficients of t, ..., t^order in U·1 as [power, fit], and their rounding."""
    a, b = direction
    share, slot = boundary.beta * a + (1 - boundary.beta) * b, chain.discrete
    terms = range(order + 2)
    pgf = [
        sum(chain.expansion[:, i, k - i] * a**i * b ** (k - i) for i in range(k + 1)) for k in terms
    ]
    # The kernel's coefficient k > 0 is diag(rows[k])·moves.
    rows = [pgf[0], pgf[1] + share, *(pgf[k] + slot * share * pgf[k - 1] for k in terms[2:])]
    sides = [(b - a) * (jets[0][k] * a**k - jets[1][k] * b**k) for k in terms[:-1]]
    sides[0] = sides[0] + share * boundary.empty
    drift, v = chain.shares @ rows[1], [chain.shares]
    found, rounding = [], []
    for k in terms[1:-1]:
        flow = sum(v[k - j] * rows[j] for j in range(1, k + 1)) @ chain.moves - sides[k - 1]
        part = flow @ chain.deviation
        pieces = [sides[k], -part * pgf[1], *(-v[k + 1 - j] * rows[j] for j in range(2, k + 2))]
        total = np.sum(sum(pieces), axis=-1) / drift
        v.append(part + total[:, None] * chain.shares)
        found.append(total + slot * sum(v[k - j] @ pgf[j] for j in range(1, k + 1)))
        size = sum(np.abs(piece).sum(axis=-1).max() for piece in pieces)
        size += abs(total[0]) * (abs(share) + abs(chain.shares @ pgf[1]))
        rounding.append(TERM_RTOL * size / abs(drift))
    return np.array(found), np.array(rounding)


def _around(
    chain: PhaseChain, boundary: Boundary, direction: Array, order: int
) -> tuple[Array, Array]:
    """The same by Cauchy's integral around t = 0.

    With long stays and short queues, the kernel has roots so near 0 that they would multiply the
    fit's error by a power of the stay. The circle passes outside them.
    """
    radius = RADIUS_SHARE / np.max(abs(direction) / _reach(chain, boundary))
    turns = np.exp(1j * np.pi * (np.arange(POINTS) + 0.5) / POINTS)
    sigma = radius * turns * direction[:, None]
    w = -sigma / (chain.mu[:, None] + sigma)
    first, second = (boundary.bases[j].at(w[j]) @ boundary.coefficients[j] for j in (0, 1))
    served = boundary.beta * sigma[0] + (1 - boundary.beta) * sigma[1]
    side = served[:, None] * boundary.empty[:, None]
    side = side - (sigma[0] - sigma[1])[:, None] * (first - second)
    try:
        values = chain.pgf_less_one(chain.joint_arrivals(0, w[0], w[1]), served, side)
    except np.linalg.LinAlgError:  # along a class that has neither traffic nor a share
        values = np.full(side.shape[:2], np.nan)
    terms = (np.vander(turns.conj(), POINTS, increasing=True).T @ values.T).real / POINTS
    # The last terms hold only rounding, and what aliasing there is.
    noise = EARLY_NOISE_RATIO * np.abs(terms[-POINTS // 3 :, 0]).max() + TERM_RTOL
    scales = radius ** np.arange(1, order + 1)
    return terms[1 : order + 1] / scales[:, None], noise / scales


def tail_function(chain: PhaseChain, boundary: Boundary, queue: int, w: Array, fits: int) -> Array:
    """The sum of P(u > k)·z^k at z = 1 + w, as [fit, point], for the first ``fits``."""
    share = (boundary.beta, 1 - boundary.beta)[queue]
    basis, own = boundary.bases[queue], boundary.coefficients[queue][:fits]
    # Every function is 1 at z = 1.
    level = share * boundary.empty[:fits] + boundary.coefficients[1 - queue][:fits].sum(axis=1)
    # The flow through the queue is known, and an error in it would put a pole at 1.
    excess = (level - own.sum(axis=1)).sum(axis=1) - (share - chain.rho[queue])
    level -= excess[:, None] * chain.shares
    found = []
    for part in chunks(w, chain.numbers_each(queue) + 4 * basis.gaps.size):
        arrivals, sigma = chain.arrivals(queue, part), chain.sigma(queue, part)
        side = sigma[:, None] * (level[:, None] - basis.at(part) @ own)
        found.append(chain.pgf_less_one(arrivals, share * sigma, side) / part)
    return np.hstack(found)


def tail_error(chain: PhaseChain, boundary: Boundary, queue: int) -> float:
    """No tail probability is off by more than the mean error of their series on the circle."""
    w = boundary.bases[queue].nodes()
    angles = np.angle(1 + w)
    widths = np.diff(np.r_[0, (angles[1:] + angles[:-1]) / 2, np.pi]) / np.pi
    return float(spread(tail_function(chain, boundary, queue, w, len(boundary.empty))) @ widths)
