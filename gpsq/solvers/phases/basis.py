"""Rational functions that vanish at 0 and are orthogonal on the unit circle."""

from dataclasses import dataclass

import numpy as np

from ...runtime.results import Array

# Poles farther from 1 than this do no more than the polynomial does.
FARTHEST = 3.0
# Real equations for each unknown.
OVERSAMPLING = 1.4
# One function in this many is left out of the coarser basis.
SPARED = 5
# Eigenvectors serve where they magnify rounding by less than this for each phase.
WELL_CONDITIONED = 8.0


@dataclass(frozen=True, eq=False)
class Basis:
    """Function k adds a pole at 1/(1 - gaps[k]). The first ``coarse`` are a basis of their own."""

    gaps: Array
    coarse: int

    @classmethod
    def graded(cls, nearest: float, density: float, degree: int) -> "Basis":
        """With ``density`` poles for each factor e in their distance from 1."""
        span = np.log(FARTHEST / nearest)
        count = int(np.ceil(density * span))
        distances = nearest * np.exp(np.arange(count) * span / (count - 1))
        gaps = np.append(distances / (1 + distances), np.ones(degree))[::-1]
        spared = np.arange(gaps.size)[::-1] % SPARED == 1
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
        count, m, _ = w.shape
        found = np.empty((count, self.gaps.size, m, m), complex)
        values, vectors = np.linalg.eig(w)
        # The vectors have length 1, so the least singular value tells the condition.
        easy = np.linalg.svd(vectors, compute_uv=False)[:, -1] * WELL_CONDITIONED * m > 1
        if easy.any():
            scalars = self.at(values[easy].ravel()).reshape(-1, m, self.gaps.size).swapaxes(1, 2)
            left, right = vectors[easy].swapaxes(1, 2), np.linalg.inv(vectors[easy])
            projections = (left[..., None] * right[:, :, None]).reshape(-1, m, m * m)
            found[easy] = (scalars @ projections).reshape(-1, self.gaps.size, m, m)
        if not easy.all():
            found[~easy] = self._by_products(w[~easy])
        return found

    def _by_products(self, w: Array) -> Array:
        eye = np.eye(w.shape[-1])
        found, product = [], w + eye
        for gap in self.gaps:
            found.append(product if gap == 1 else np.linalg.solve(eye - (1 / gap - 1) * w, product))
            # On the same side as the inverse, or rounding that does not commute with w would grow.
            product = (w / gap + eye) @ found[-1]
        return np.stack(found, axis=1)
