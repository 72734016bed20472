"""Operators on a tensor, as sums of Kronecker products of small matrices."""

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np

from ...runtime.results import Array

# A matrix for some dimensions of the tensor. The others are left alone.
Term = dict[int, Array]
Terms = list[Term]
# Singular values below this share of the largest are rounding.
RANK_CUTOFF = 2e-16
# The same for a table of three or more classes, whose terms multiply.
NESTED_CUTOFF = 1e-14


def along(matrix: Array, x: Array, dim: int) -> Array:
    shape = list(x.shape)
    size, after = shape[dim], prod(shape[dim + 1 :])
    shape[dim] = len(matrix)
    if after == 1:
        return np.asarray(x.reshape(-1, size) @ matrix.T).reshape(shape)
    return np.asarray(matrix @ x.reshape(-1, size, after)).reshape(shape)


def apply(terms: Terms, x: Array) -> Array:
    total = np.zeros_like(x)
    for term in terms:
        part = x
        for dim, matrix in term.items():
            part = along(matrix, part, dim)
        total += part
    return total


def times(first: Terms, second: Terms) -> Terms:
    """The product of two operators on different dimensions."""
    return [left | right for left in first for right in second]


def plus_identity(terms: Terms) -> Terms:
    if len(terms) == 1 and len(terms[0]) == 1:
        return [{dim: matrix + np.eye(len(matrix)) for dim, matrix in terms[0].items()}]
    return [*terms, {}]


def kron(first: Array, second: Array) -> Array:
    """For square matrices. NumPy's general one takes five times as long on small ones."""
    size = len(first) * len(second)
    return (first[:, None, :, None] * second[None, :, None, :]).reshape(size, size)


def dense(terms: Iterable[Term], shape: Sequence[int], dims: Iterable[int]) -> Array:
    """The operator's matrix on these dimensions of the tensor."""
    dims = list(dims)
    total = np.zeros((prod(shape[dim] for dim in dims),) * 2)
    for term in terms:
        matrix = np.ones((1, 1))
        for dim in dims:
            if dim in term or shape[dim] > 1:
                matrix = kron(matrix, term[dim] if dim in term else np.eye(shape[dim]))
        total += matrix
    return total


def separated(table: Array, cutoff: float = RANK_CUTOFF) -> list[tuple[Array, ...]]:
    """The table as a short sum of outer products, each with a vector for each axis."""
    if table.ndim == 1:
        return [(table,)]
    if not table.any():
        return []
    left, values, right = np.linalg.svd(table.reshape(len(table), -1), full_matrices=False)
    # A small term needs fewer digits. Without this, the rounding of each would be split further.
    cutoff = max(cutoff, NESTED_CUTOFF * (table.ndim > 2))
    return [
        (left[:, i] * values[i], *rest)
        for i in np.flatnonzero(values > cutoff * values[0])
        for rest in separated(right[i].reshape(table.shape[1:]), cutoff * values[0] / values[i])
    ]
