"""Second moments and marginal distributions at any beta, from the exact solution."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import warn
from ..progress import progress
from ..results import Array, Estimate
from ..runtime.arrays import real_number
from ..runtime.batch import Batch
from ..runtime.series import Points
from .boundary import Solution, solutions
from .case import Case
from .tails import Tail, report_error

TAIL_TOLERANCE = 1e-11
Question = Callable[[Tail, Array], tuple[Array, Array]]


def second_moments(batch: Batch, beta: Any, rtol: float) -> tuple[Estimate, Estimate]:
    """The variances and the covariance."""
    rtol = real_number("rtol", rtol, 0, 1)
    points = Points(batch, beta)
    value, error = np.zeros((2, 3, *points.beta.shape))
    with progress("gpsq: exact solves", points.beta.size, "points") as advance:
        for index, weight, where in points.distinct():
            found = _second_moments(Case.of(batch, index), weight, rtol)
            value[:, index, where], error[:, index, where] = (x[:, None] for x in found)
            advance(where.size)
    if (worst := _relative(value, error).max(initial=0)) > rtol:
        warn(f"rtol = {rtol:g} was not met; the relative error reached is {worst:.1e}. See .error")
    value, error = points.finish(value), points.finish(error)
    return Estimate(value[:2], error[:2]), Estimate(value[2, ...], error[2, ...])


def ask(batch: Batch, beta: Any, question: Question, **argument: Array) -> Estimate:
    """Put one question to both queues' distributions, at every point."""
    points = Points(batch, beta, **argument)
    (levels,) = points.others.values()
    value, error = np.zeros((2, 2, *points.beta.shape))
    worst = 0.0
    with progress("gpsq: distributions", points.beta.size, "points") as advance:
        for index, weight, where in points.distinct():
            case = Case.of(batch, index)
            for queue, tail in enumerate(tails(case, weight)):
                answer = question(tail, levels[index, where])
                value[queue, index, where], error[queue, index, where] = answer
                worst = max(worst, tail.error)
            advance(where.size)
    report_error(worst)
    return Estimate(points.finish(value), points.finish(error))


def tails(case: Case, beta: float, queues: tuple[int, ...] = (0, 1)) -> list[Tail]:
    """Each tail's error is its distance from that of the next smaller basis."""
    last_two: deque[Solution] = deque(maxlen=2)
    for solution in solutions(case, beta, 2):
        last_two.append(solution)
        if len(last_two) == 2 and last_two[0].residual < TAIL_TOLERANCE:
            break
    found = []
    for queue in queues:
        coarse, fine = (_tail(solution, queue) for solution in last_two)
        gap = np.abs(coarse.above(np.arange(fine.values.size))[0] - fine.values).max()
        found.append(Tail(np.nan_to_num(fine.values), float(np.fmin(fine.error + gap, 1))))
    return found


def _tail(solution: Solution, queue: int) -> Tail:
    case = solution.case
    share = 1 - solution.beta if queue else solution.beta

    def generating(w: Array) -> Array:
        rate = case.arrivals(0, w) if queue else case.arrivals(w, 0)
        inflow, outflow = (1 + w) * rate / w, case.mu[queue] * (1 + rate * case.discrete)
        served = case.rho[queue] + solution.boundary(queue, w)
        return (inflow - outflow * served) / (outflow * share - inflow) / w

    mean = np.nan_to_num(solution.excess().work(case)[0][queue], nan=case.work) * case.mu[queue]
    return Tail.invert(generating, mean if case.rho[queue] else 0, solution.residual / 100)


def _relative(value: Array, error: Array) -> Array:
    """The covariance may be zero, so it is measured against the standard deviations."""
    finite = np.where(np.isfinite(value[:2]), value[:2], 1)
    scale = np.array([*finite, np.sqrt(np.abs(finite[0] * finite[1]))])
    return error / np.maximum(scale, np.where(np.isfinite(error), error, 0) / 1e6 + 1e-300)


def _second_moments(case: Case, beta: float, rtol: float) -> tuple[Array, Array]:
    if beta in (0, 1) or 0 in case.rho:
        value = np.array(case.priority[int(beta == 1)][2:])
        return value, 4 * case.rounding * np.nan_to_num(np.abs(value), posinf=0)
    spare = beta - case.rho[0], 1 - beta - case.rho[1]
    # An infinite third moment of arrivals spreads to the other class, unless its share suffices.
    heavy = ~np.isfinite([case.taylor[3, 0], case.taylor[0, 3]])
    pivot = int(heavy[0]) if heavy.any() else int(spare[1] > spare[0])
    if heavy.all() or spare[pivot] <= 0:
        return np.full(3, np.inf), np.zeros(3)
    lengths = [case.mu[j] * (1 + case.batch_scale(j)) for j in (0, 1)]
    reach = np.array([*lengths, math.sqrt(math.prod(lengths))])
    best, previous = (np.zeros(3), np.full(3, np.inf)), None
    for solution in solutions(case, beta, 1 if rtol >= 1e-6 else 2):
        value = np.where([*heavy, False], 0, _expand(solution, pivot))
        value[:2] = np.maximum(value[:2], 0)
        if previous is not None:
            # Two poor bases can agree by chance, so the mean's error counts too.
            error = 2 * np.abs(value - previous) + 4 * case.rounding * np.abs(value)
            error += 4 * solution.excess().error * reach
            candidate = np.where([*heavy, False], np.inf, value), error
            if _relative(*candidate).max() < _relative(candidate[0], best[1]).max():
                best = candidate
            if _relative(*best).max() <= rtol:
                break
        previous = value
    return best


def _expand(solution: Solution, pivot: int) -> Array:
    """Divide K out of the functional equation, as series at (1, 1)."""
    case, beta = solution.case, solution.beta
    rate = np.nan_to_num(case.taylor, posinf=0, neginf=0)
    one, a, b, both, boundary = np.zeros((5, 4, 4))
    one[0, 0], a[1, :2], b[:2, 1], both[:2, :2] = 1, case.mu[0], case.mu[1], 1
    boundary[0, 0] = 1 - case.rho[1] - beta
    boundary[1:3, 0], boundary[0, 1:3] = solution.taylor(0), -solution.taylor(1)
    n = one + rate * case.discrete
    kernel = _times(n, beta * a + (1 - beta) * b) - _times(both, rate)
    right = _times(n, case.idle * a + _times(b - a, boundary))
    if pivot:
        kernel, right = kernel.T, right.T
    u = one.copy()
    for i, j in ((1, 0), (0, 1), (2, 0), (1, 1), (0, 2)):
        u[i, j] = (right - _times(u, kernel))[i + 1, j] / kernel[1, 0]
    u = u.T if pivot else u
    means, halves = u[[1, 0], [0, 1]], u[[2, 0], [0, 2]]
    return np.array([*(2 * halves + means - means**2), u[1, 1] - means.prod()])


def _times(f: Array, g: Array) -> Array:
    product = np.zeros((4, 4))
    for i, j in zip(*np.nonzero(f), strict=True):
        product[i:, j:] += f[i, j] * g[: 4 - i, : 4 - j]
    return product
