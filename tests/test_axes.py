"""Matrices along a tensor's axes, compiled and in NumPy, against Kronecker products."""

from functools import reduce

import numpy as np
import pytest

from gpsq.solvers.projection._axes import ShortAxes
from gpsq.solvers.projection.axes import LongAxes

# Lengths below, at and past the widths of a tile, and short runs after an axis.
SHAPES = [(1, 1), (2, 3), (4, 4), (5, 9, 2), (3, 1, 8), (7, 5, 3), (2, 13, 11), (6, 1, 5, 1)]


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize("kind", [ShortAxes, LongAxes])
@pytest.mark.parametrize("shape", SHAPES)
def test_matrices_along_axes(kind, shape):
    rng = np.random.default_rng(1)
    matrices = [rng.normal(size=(n, n)) for n in shape]
    whole = [
        reduce(np.kron, [matrix if i == j else np.eye(n) for j, n in enumerate(shape)])
        for i, matrix in enumerate(matrices)
    ]
    x, total, *factors = rng.normal(size=(2 + len(shape), np.prod(shape)))
    axes = kind(matrices, shape, range(len(shape)))
    close(axes.product(x), reduce(np.kron, matrices) @ x)
    close(
        axes.weighted_sum(x, np.array(factors)),
        sum(matrix @ (factor * x) for matrix, factor in zip(whole, factors, strict=True)),
    )
    close(axes.added(x, total, False), total + sum(whole) @ x)
    close(axes.added(x, total, True), reduce(lambda y, m: y + m @ y, whole, x + total) - x)
