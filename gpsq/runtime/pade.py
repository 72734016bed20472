"""Truncated series and two-point Padé approximants of any degrees.

Equations (17) to (19) of Walraevens, van Leeuwaarden and Boxma, "Power series approximations for
two-class generalized processor sharing systems". Arrays are [queue, power, *parameters].
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .arrays import common_shape, unit_array
from .results import Array

# A relative size that is only the rounding of the series' coefficients.
NEGLIGIBLE = 1e-13
# A pole this near a zero is a common factor, split by rounding.
CANCELS = 1e-11
# A pole with a smaller imaginary part is real but for rounding.
REAL_POLE = 1e-9


def _aligned(coefficients: Array, beta: Array) -> Array:
    """Put the powers first, and make room for the axes of beta."""
    systems = coefficients.shape[2:]
    extra = len(common_shape({"the parameters": systems, "beta": beta.shape})) - len(systems)
    return np.expand_dims(np.moveaxis(coefficients, 1, 0), tuple(range(2, 2 + extra)))


@dataclass(frozen=True, eq=False)
class Truncation:
    """A polynomial in beta, or in 1 - beta when ``about`` is 1. It has no error estimate.

    ``coefficients`` is [queue, power, ...].
    """

    coefficients: Array
    about: int

    def __call__(self, beta: Any) -> Array:
        """The approximate mean queue lengths at the weight ``beta``, as [queue, ...]."""
        weights = unit_array("beta", beta)
        powers = _aligned(self.coefficients, weights)
        return np.asarray(polynomial.polyval(abs(self.about - weights), powers, tensor=False))


class Approximant:
    """The [L/N] approximant of each queue's mean. It has no error estimate.

    It is kept in powers of t = beta/(1 - beta). There the two series never mix, so the large
    coefficients of one end cannot swamp those of the other.
    """

    def __init__(self, at_zero: Array, at_one: Array, top: int, bottom: int) -> None:
        self.degrees = top, bottom
        self._ends = at_zero[:, :1], at_one[:, :1]
        order, excess = (top + bottom) // 2, top - bottom
        near, far = (
            np.nan_to_num(np.moveaxis(series[:, : order + 1], 1, -1)) @ _to_t(order, excess)
            for series in (at_zero, at_one)
        )
        powers = np.arange(min(0, top - order), max(top, order) + 1)
        lags = powers[:, None] - np.arange(bottom + 1)
        from_zero, from_one = _entries(near, lags), _entries(far, excess - lags)
        both = (powers >= top - order) & (powers <= order)
        q = _null_vector((from_zero - from_one)[..., both, :])
        terms = np.where((powers <= top // 2)[:, None], from_zero, from_one)
        p = (terms[..., (powers >= 0) & (powers <= top), :] @ q[..., None])[..., 0]
        # The mean is monotone, so equal ends mean a constant, and the system is all rounding.
        flat = ~(np.abs(at_zero[:, 0] - at_one[:, 0]) > NEGLIGIBLE * np.abs(at_zero[:, 0]))[
            ..., None
        ]
        self._top = np.moveaxis(np.where(flat, at_zero[:, 0, ..., None] * _ones(top), p), -1, 1)
        self._bottom = np.moveaxis(np.where(flat, _ones(bottom), q), -1, 1)

    def __call__(self, beta: Any) -> Array:
        """The approximate mean queue lengths at the weight ``beta``, as [queue, ...]."""
        weights = unit_array("beta", beta)
        with np.errstate(divide="ignore", invalid="ignore"):
            value = _homogeneous(self._top, weights) / _homogeneous(self._bottom, weights)
        first, last = (_aligned(end, weights)[0] for end in self._ends)
        return np.where(weights == 0, first, np.where(weights == 1, last, value))

    @cached_property
    def poles(self) -> Array:
        """Complex poles as [queue, i, *parameters], padded with NaN, less any that cancel."""
        tops, bottoms = np.moveaxis(self._top, 1, -1), np.moveaxis(self._bottom, 1, -1)
        poles = np.full((*bottoms.shape[:-1], self.degrees[1]), np.nan, dtype=complex)
        for index in np.ndindex(poles.shape[:-1]):
            found = _roots(bottoms[index])
            for zero in _roots(tops[index]):
                gaps = np.abs(found - zero)
                if gaps.size and gaps.min() <= CANCELS * max(1, abs(zero)):
                    found = np.delete(found, gaps.argmin())
            poles[index][: found.size] = np.sort_complex(found)
        return np.moveaxis(poles, -1, 1)

    @property
    def has_pole_in_range(self) -> Array:
        """Whether a pole lies in [0, 1], as [queue, *parameters]."""
        poles = self.poles
        return np.asarray(
            ((abs(poles.imag) < REAL_POLE) & (abs(poles.real - 0.5) <= 0.5)).any(axis=1)
        )

    def __repr__(self) -> str:
        return "<two-point Padé approximant [{}/{}]>".format(*self.degrees)


def _ones(degree: int) -> Array:
    """The constant 1 in the basis beta**i * (1 - beta)**(degree - i)."""
    return np.array([comb(degree, i) for i in range(degree + 1)], dtype=float)


def _to_t(order: int, excess: int) -> Array:
    """Row m is the series of t**m * (1 + t)**(excess - m)."""
    matrix = np.eye(order + 1)
    for m in range(order + 1):
        for k in range(order - m):
            matrix[m, m + k + 1] = matrix[m, m + k] * (excess - m - k) / (k + 1)
    return matrix


def _entries(series: Array, index: Array) -> Array:
    inside = (index >= 0) & (index < series.shape[-1])
    return np.where(inside, series[..., np.where(inside, index, 0)], 0.0)


def _null_vector(matrix: Array) -> Array:
    """Every solution gives the same function, so a singular system needs no special case."""
    if matrix.shape[-2] == 0:
        return np.ones((*matrix.shape[:-2], 1))
    rows = np.abs(matrix).max(axis=-1, keepdims=True)
    matrix = matrix / np.where(rows > 0, rows, 1)
    columns = np.abs(matrix).max(axis=-2, keepdims=True)
    columns = np.where(columns > NEGLIGIBLE, columns, 1)
    return np.asarray(np.linalg.svd(matrix / columns)[2][..., -1, :] / columns[..., 0, :])


def _homogeneous(coefficients: Array, beta: Array) -> Array:
    total = np.zeros(())
    for i, coefficient in enumerate(_aligned(coefficients, beta)):
        total = total * (1 - beta) + coefficient * beta**i
    return total


def _roots(coefficients: Array) -> Array:
    plain = _monomial(coefficients)
    if not np.isfinite(plain).all():
        return np.empty(0, complex)
    plain = polynomial.polytrim(plain, NEGLIGIBLE * np.abs(plain).max())
    return np.asarray(polynomial.polyroots(plain), dtype=complex)


def _monomial(coefficients: Array) -> Array:
    degree = len(coefficients) - 1
    plain = np.zeros(degree + 1)
    for i, coefficient in enumerate(coefficients):
        plain[i:] += coefficient * _ones(degree - i) * (-1.0) ** np.arange(degree - i + 1)
    return plain
