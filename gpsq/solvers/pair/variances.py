"""Variances and the covariance at any beta, from the exact solution."""

from collections.abc import Callable, Iterator

import numpy as np

from ...runtime._exact import Solution, solutions
from ...runtime.case import Case
from ...runtime.results import Array
from ..growth import Growth

Expander = Callable[[Array], Array]
# The second level of bases can meet this. A tighter rtol starts at the third.
COARSE_RTOL = 1e-6
# Caps the relative error of a moment that is zero, so that candidates still compare.
MAX_RELATIVE = 1e6
_TAYLOR_TERMS = np.eye(4).reshape(4, 2, 2)


def relative_errors(value: Array, error: Array) -> Array:
    """The covariance may be zero, so it is measured against the standard deviations."""
    finite = np.where(np.isfinite(value[:2]), value[:2], 1)
    scale = np.array([*finite, np.sqrt(np.abs(finite[0] * finite[1]))])
    return error / np.maximum(scale, np.where(np.isfinite(error), error, 0) / MAX_RELATIVE + 1e-300)


def second_moments(case: Case, beta: float, rtol: float) -> tuple[Array, Array]:
    if beta in (0, 1) or 0 in case.rho:
        value = np.array(case.priority[int(beta == 1)][2:])
        return value, 4 * case.rounding * np.nan_to_num(np.abs(value), posinf=0)
    spare = case.spare(beta)
    # An infinite third moment of arrivals spreads to the other class, unless its share suffices.
    heavy = ~np.isfinite([case.taylor[3, 0], case.taylor[0, 3]])
    pivot = int(heavy[0]) if heavy.any() else int(spare[1] > spare[0])
    if heavy.all() or spare[pivot] <= 0:
        return np.full(3, np.inf), np.zeros(3)
    if (sheltered := case.sheltered(beta)) is not None:
        pivot = sheltered
    growth = Growth(_estimates(case, beta, rtol, pivot, heavy), (np.zeros(3), np.full(3, np.inf)))
    return growth.until(lambda found: relative_errors(*found).max(), rtol)


def _estimates(
    case: Case, beta: float, rtol: float, pivot: int, heavy: Array
) -> Iterator[tuple[Array, Array]]:
    expand, infinite, previous = _expander(case, beta, pivot), [*heavy, False], None
    for solution in solutions(case, beta, 1 if rtol >= COARSE_RTOL else 2):
        taylor = np.reshape([solution.taylor_sum(term)[0] for term in _TAYLOR_TERMS], (2, 2))
        value = np.where(infinite, 0, expand(taylor))
        value[:2] = np.maximum(value[:2], 0)
        if previous is not None:
            # Two poor bases can agree, so the misfit counts too.
            settled = solution.at_rounding and not any(case.power_law)
            misfit = _from_misfit(solution, taylor, expand) * (1 if settled else 4)
            error = 2 * np.abs(value - previous) + misfit
            error = np.where(infinite, 0, error + 4 * case.rounding * np.abs(value))
            if not heavy.any():
                error *= _shortfall(solution, value, error)
            yield np.where(infinite, np.inf, value), error
        previous = value


def _shortfall(solution: Solution, value: Array, error: Array) -> float:
    """How far the errors must grow to explain a change in the variance of the total work."""
    case = solution.case
    mu = np.array(case.mu)
    weights, service = np.array([*mu**-2, 2 / mu.prod()]), (1 - mu * case.discrete) / mu
    work, doubt = np.array(solution.means()) / mu
    expected = weights @ case.priority[0][2:] + service @ (case.priority[0][:2] / mu)
    gap = abs(weights @ value + service @ work - expected)
    gap -= service @ doubt + 16 * case.rounding * expected
    return max(1.0, 2 * gap / (weights @ error + 1e-300))


def _from_misfit(solution: Solution, taylor: Array, expand: Expander) -> Array:
    """The moments are quadratic in the Taylor terms, so central differences are exact."""
    slopes = np.empty((3, 2, 2))
    for i, j in np.ndindex(2, 2):
        step = np.zeros((2, 2))
        step[i, j] = 1e-3 * abs(taylor[i, j]) + 1e-6
        slopes[:, i, j] = (expand(taylor + step) - expand(taylor - step)) / (2 * step[i, j])
    return np.array([solution.taylor_sum(factors)[1] for factors in slopes])


def _expander(case: Case, beta: float, pivot: int) -> Expander:
    """From the Taylor terms of g1 and g2 to the moments: divide K out, as series at (1, 1)."""
    rate = np.nan_to_num(case.taylor, posinf=0, neginf=0)
    one, a, b, both = np.zeros((4, 4, 4))
    one[0, 0], a[1, :2], b[:2, 1], both[:2, :2] = 1, case.mu[0], case.mu[1], 1
    n = one + rate * case.discrete
    kernel = _times(n, beta * a + (1 - beta) * b) - _times(both, rate)
    kernel = kernel.T if pivot else kernel

    def expand(taylor: Array) -> Array:
        boundary = np.zeros((4, 4))
        boundary[0, 0] = 1 - case.rho[1] - beta
        boundary[1:3, 0], boundary[0, 1:3] = taylor[0], -taylor[1]
        right = _times(n, case.idle * a + _times(b - a, boundary))
        right = right.T if pivot else right
        u = one.copy()
        for i, j in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2)):
            u[i, j] = (right - _times(u, kernel))[i + 1, j] / kernel[1, 0]
        u = u.T if pivot else u
        means, halves = u[[1, 0], [0, 1]], u[[2, 0], [0, 2]]
        return np.array([*(2 * halves + means - means**2), u[1, 1] - means.prod()])

    return expand


def _times(f: Array, g: Array) -> Array:
    product = np.zeros((4, 4))
    for i, j in zip(*np.nonzero(f), strict=True):
        product[i:, j:] += f[i, j] * g[: 4 - i, : 4 - j]
    return product
