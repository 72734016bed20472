"""Truncated Markov chains, written from the definitions of the models and from nothing in gpsq."""

from math import comb

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def stationary(source, target, rate, size):
    flows = sparse.coo_matrix((rate, (target, source)), shape=(size, size)).tocsc()
    generator = (flows - sparse.diags(np.asarray(flows.sum(axis=0)).ravel())).tocsc()
    rest = spsolve(generator[1:, 1:], -generator[1:, 0].toarray().ravel())
    return np.append(1, rest) / (1 + rest.sum())


def gps(batches, beta, mu=(1, 1), discrete=True, size=(80, 80)):
    """The joint distribution. ``batches`` maps (i, j) to a probability or a rate."""
    u1, u2 = (x.ravel() for x in np.indices(size))
    first = mu[0] * (u1 > 0) * np.where(u2 > 0, beta, 1)
    second = mu[1] * (u2 > 0) * np.where(u1 > 0, 1 - beta, 1)
    services = [((-1, 0), first), ((0, -1), second)]
    if discrete:
        services.append(((0, 0), 1 - first - second))
        moves = [((i + a, j + b), p * q) for (i, j), p in batches.items() for (a, b), q in services]
    else:
        moves = services + [(batch, np.full(u1.size, rate)) for batch, rate in batches.items()]
    targets = [np.ravel_multi_index((u1 + i, u2 + j), size, mode="clip") for (i, j), _ in moves]
    rates = np.concatenate([rate for _, rate in moves])
    sources = np.tile(np.arange(u1.size), len(moves))
    return stationary(sources, np.concatenate(targets), rates, u1.size).reshape(size)


def correlated(batches, transitions, high=1, size=(70, 70)):
    state, u1, u2 = (x.ravel() for x in np.indices((3, *size)))
    first = (u1 > 0) & ((u2 == 0) | (high == 1))
    left1, left2 = u1 - first, u2 - ((u2 > 0) & ~first)
    targets, rates = [], []
    for (i, j), p in batches.items():
        for new in range(3):
            after = np.full(state.size, new), left1 + i + (new == 1), left2 + j + (new == 2)
            targets.append(np.ravel_multi_index(after, (3, *size), mode="clip"))
            rates.append(p * np.asarray(transitions)[state, new])
    sources = np.tile(np.arange(state.size), len(rates))
    found = stationary(sources, np.concatenate(targets), np.concatenate(rates), state.size)
    return found.reshape(3, *size).sum(axis=0)


def moment(joint, i, j):
    u1, u2 = np.indices(joint.shape)
    return (joint * u1**i * u2**j).sum()


def moments(joint):
    means = np.array([moment(joint, 1, 0), moment(joint, 0, 1)])
    squares = np.array([moment(joint, 2, 0), moment(joint, 0, 2)])
    return means, squares - means**2, moment(joint, 1, 1) - means.prod()


def tails(joint, count):
    return np.array([1 - np.cumsum(joint.sum(axis=axis))[:count] for axis in (1, 0)])


def binomial(lam1, lam2, n):
    return {
        (i, j): comb(n, i)
        * comb(n - i, j)
        * (lam1 / n) ** i
        * (lam2 / n) ** j
        * (1 - (lam1 + lam2) / n) ** (n - i - j)
        for i in range(n + 1)
        for j in range(n + 1 - i)
    }


def independent(first, second):
    """Batches from the chances of 0, 1, 2... arrivals in each class, less the negligible ones."""
    return {batch: p for batch, p in np.ndenumerate(np.outer(first, second)) if p > 1e-13}


def total_tail(joint, count):
    total = np.bincount(np.indices(joint.shape).sum(axis=0).ravel(), joint.ravel())
    return 1 - np.cumsum(total)[:count]
