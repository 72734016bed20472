"""Rational functions that vanish at 0 and are orthogonal on the unit circle."""

from dataclasses import dataclass

import numpy as np

from ...runtime.results import Array
from ._small import basis_functions

# Poles farther from 1 than this do no more than the polynomial does.
FARTHEST = 3.0
# Real equations for each unknown.
OVERSAMPLING = 1.4
# One function in this many is left out of the coarser basis.
SPARED_ONE_IN = 5


@dataclass(frozen=True, eq=False)
class BoundaryBasis:
    """Function k adds a pole at 1/(1 - gaps[k]). The first ``coarse`` are a basis of their own."""

    gaps: Array
    coarse: int

    @classmethod
    def graded(cls, nearest: float, density: float, degree: int) -> "BoundaryBasis":
        """With ``density`` poles for each factor e in their distance from 1."""
        span = np.log(FARTHEST / nearest)
        count = int(np.ceil(density * span))
        distances = nearest * np.exp(np.arange(count) * span / (count - 1))
        gaps = np.append(distances / (1 + distances), np.ones(degree))[::-1]
        spared = np.arange(gaps.size)[::-1] % SPARED_ONE_IN == 1
        return cls(np.append(gaps[~spared], gaps[spared]), int((~spared).sum()))

    @property
    def node_count(self) -> int:
        return int(OVERSAMPLING * self.gaps.size / 2) + 2

    def nodes(self) -> Array:
        """z - 1 on the upper half of the circle, as dense as the functions turn there."""
        grid = np.linspace(np.log(self.gaps.min() / self.gaps.size) - 4, 10, 200)
        turned = np.arctan(np.exp(grid)[:, None] * (2 / self.gaps - 1)).mean(axis=1) / (np.pi / 2)
        wanted = (np.arange(self.node_count) + 0.5) / self.node_count
        return np.asarray(np.expm1(2j * np.arctan(np.exp(np.interp(wanted, turned, grid)))))

    def at(self, w: Array) -> Array:
        """The functions at z = 1 + w, as [point, function]."""
        w = w[:, None]
        poles = 1 / (self.gaps - (1 - self.gaps) * w)
        factors = np.hstack([1 + w, (w + self.gaps[:-1]) * poles[:, :-1]])
        return np.asarray(np.cumprod(factors, axis=1) * poles * self.gaps)

    def taylor(self) -> Array:
        """The first three coefficients at z = 1, as [power, function], through the logarithm."""
        zeros, poles = np.append(1, 1 / self.gaps[:-1]), 1 / self.gaps - 1
        slope = np.cumsum(zeros + poles)
        return np.array(
            [np.ones_like(slope), slope, (slope**2 + np.cumsum(poles**2 - zeros**2)) / 2]
        )

    def at_matrices(self, w: Array) -> Array:
        """The functions at the matrices I + w, as [matrix, function, row, column]."""
        return basis_functions(self.gaps, np.ascontiguousarray(w, complex))
