"""Matrices along the axes of a flat tensor, for the steps of an iteration."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...runtime.results import Array
from ._axes import ShortAxes
from .kronecker import along

# BLAS is quicker for larger matrices than this.
SHORT = 48


class LongAxes:
    """A square matrix for each of the ``dims`` of a tensor with this ``shape``."""

    def __init__(
        self, matrices: Iterable[Array], shape: Sequence[int], dims: Iterable[int]
    ) -> None:
        self._placed, self._shape = list(zip(matrices, dims, strict=True)), shape

    def product(self, x: Array) -> Array:
        """Each matrix in turn, if every axis has one."""
        # Each product moves the first axis to the end, and so is one call.
        for matrix, _ in self._placed:
            x = x.reshape(len(matrix), -1).T @ matrix.T
        return x.ravel()

    def weighted_sum(self, x: Array, factors: Array) -> Array:
        """The sum of matrix i on factors[i]·x."""
        total = np.zeros(self._shape)
        for (matrix, dim), factor in zip(self._placed, factors, strict=True):
            total += along(matrix, (factor * x).reshape(self._shape), dim)
        return total.ravel()

    def added(self, x: Array, total: Array, in_turn: bool) -> Array:
        """``total`` plus each matrix on x, or ``in_turn`` on x plus the total so far."""
        x, total = x.reshape(self._shape), total.reshape(self._shape).copy()
        for matrix, dim in self._placed:
            total += along(matrix, x + total if in_turn else x, dim)
        return total.ravel()


def on_axes(
    matrices: Sequence[Array], shape: Sequence[int], dims: Iterable[int]
) -> LongAxes | ShortAxes:
    short = all(len(matrix) <= SHORT and matrix.dtype == float for matrix in matrices)
    return (ShortAxes if short else LongAxes)(matrices, shape, dims)
