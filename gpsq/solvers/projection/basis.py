"""One queue's axis: orthonormal rational functions, and what arrivals and departures do to them.

With poles at 1/a_k and c_k² = 1 - a_k², the functions are those of Takenaka and Malmquist:
phi_k(z) = c_k/(1 - a_k z) · prod_{j<k} (z - a_j)/(1 - a_j z). They are stated by the *gaps*
1 - a_k, which keep their digits when a queue is long.
"""

from functools import cached_property
from itertools import pairwise
from math import isqrt

import numpy as np

from ...runtime.results import Array

# What leaves the basis is put back with its value and two derivatives at z = 1, which conserves
# probability, flow and work. A variance converges far sooner with one derivative more.
MATCHED = 3


def couplings(a: Array, c: Array) -> Array:
    """The strictly lower triangular matrix of c_i · c_j · prod_{j<k<i} (-a_k)."""
    below = np.tri(len(a), k=-1, dtype=bool)
    products = np.cumprod(np.where(below, -a[:, None], 1.0), axis=0)
    found = np.zeros(below.shape)
    found[1:] = products[:-1] * below[1:]
    return np.asarray(found * c * c[:, None])


class Basis:
    """The first gap is 1, so that only function 0 has mass at an empty queue."""

    def __init__(self, gaps: Array, matched: int = MATCHED) -> None:
        self.matched = min(matched, len(gaps))
        self.gaps, self.size = gaps, len(gaps)
        self.a, self.c = 1 - gaps, np.sqrt(gaps * (2 - gaps))
        self.mass = self.c / gaps
        shift = couplings(np.append(self.a, 0), np.append(self.c, 1))[:, :-1]
        inside = shift[:-1] - np.diag(gaps)
        # 1/z - 1: one customer fewer, and whoever had none ahead is gone.
        self.advance = inside.T.copy()
        # The same for a queue, which stays empty.
        self.departure = self.advance.copy()
        self.departure[0, 0] = 0
        inside[-self.matched :] += np.outer(self._stand_in(), shift[-1])
        # z - 1. It is lower triangular but for the last ``matched`` rows.
        self.arrival = inside
        self.forget()

    def forget(self) -> None:
        """Free the powers of z that ``polynomial`` has cached."""
        self._powers = np.eye(self.size)[None]

    @cached_property
    def length(self) -> Array:
        """Each function's derivative at 1: the weights that give a mean."""
        lags = (1 + self.a) / self.gaps
        return np.asarray(self.mass * (self.a / self.gaps + np.cumsum(lags) - lags))

    @cached_property
    def pairs(self) -> Array:
        """The weights that give the mean of u(u - 1)/2."""
        return np.asarray(np.linalg.solve(-self.advance.T, self.length) - self.length)

    def tail(self, x: Array, count: int) -> Array:
        """P(u > k) for at least ``count`` values of k, from the coefficients ``x``."""
        step = np.eye(self.size) + self.advance
        stride = 2 ** (count.bit_length() // 2 + 1)
        near = (step @ x)[:, None]
        while near.shape[1] < stride:
            near, step = np.hstack([near, step @ near]), step @ step
        far = self.mass[None]
        while len(far) * stride < count:
            far, step = np.vstack([far, far @ step]), step @ step
        return np.asarray(far @ near).ravel()

    def taken_from(self, other: "Basis") -> Array:
        """The matrix that projects the coefficients on an ``other`` basis on this one."""
        first, second = (np.eye(x.size) + x.advance for x in (self, other))
        # The sum over all lengths of both functions' masses there, by doubling.
        products = np.zeros((self.size, other.size))
        products[0, 0] = 1
        for _ in range(int(np.log2(40 / min(self.gaps.min(), other.gaps.min()))) + 4):
            products += first.T @ products @ second
            first, second = first @ first, second @ second
        return products

    def _stand_in(self) -> Array:
        """The combination of the last functions that matches the product of all factors at 1."""
        gaps = self.gaps[-self.matched :].tolist()
        # Taylor coefficients in (z - 1)/gaps[-1]. They are so few that plain floats are quicker.
        series, product = [], [1.0] + [0.0] * (self.matched - 1)
        for gap in gaps:
            ratio = (1 - gap) * gaps[-1] / gap
            divided = [0.0]
            for term in product:
                divided.append(term / gap + ratio * divided[-1])
            series.append(divided[1:])
            product = [gaps[-1] * before + gap * term for before, term in pairwise(divided)]
        return np.linalg.solve(np.transpose(series) * self.c[-self.matched :], product)

    def polynomial(self, coefficients: Array) -> Array:
        """The matrix that multiplies by a polynomial in z, by Paterson and Stockmeyer's rule."""
        stride = isqrt(len(coefficients)) + 1
        if len(self._powers) <= stride:
            powers = list(self._powers)
            while len(powers) <= stride:
                powers.append(powers[-1] + self.arrival @ powers[-1])
            self._powers = np.array(powers)
        flat, total = self._powers.reshape(len(self._powers), -1), None
        for first in reversed(range(0, len(coefficients), stride)):
            part = coefficients[first : first + stride]
            block = (part @ flat[: len(part)]).reshape(self.size, self.size)
            total = block if total is None else block + total @ self._powers[stride]
        return np.zeros((self.size, self.size)) if total is None else total
