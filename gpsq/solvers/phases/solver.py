"""Means, second moments and tails of two queues with phases. The basis grows until they settle."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ...runtime.errors import InputError
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.traffic import Traffic
from ..tails import Tail
from ..work import work_and_error
from .basis import FARTHEST, Basis
from .boundary import Boundary, fit
from .chain import Chain
from .measures import moments, tail_error, tail_function

# The sizes that are tried: poles for each factor e of distance, and the polynomial's degree.
SIZES = ((3, 6), (4.5, 8), (6, 20), (8, 40), (10, 80), (13, 160), (16, 320), (20, 640))
# Below this tolerance the first size is seldom enough.
LOOSE = 1e-4
# The nearest pole, as a share of the distance to the nearest singularity.
INSIDE = 0.7
# A system with this many unknowns takes 400 MB.
MAX_UNKNOWNS = 4500
# The absolute error that tails aim at.
TAIL_ERROR = 2e-10
# Fits that are kept, since several questions about one weight are common.
KEPT = 8
# A covariance may be zero, so its tolerance is at least that of this correlation.
WEAK_CORRELATION = 1e-3

Answer = tuple[Array, Array]


class PhaseSolver:
    """Nothing here warns: each answer is the best that was found, with its absolute error."""

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._present = traffic.rho > 0
        self._fits: dict[tuple[float, int], Boundary] = {}

    def means(self, beta: float, rtol: float) -> Answer:
        """Both mean queue lengths."""
        beta = self._effective(beta)
        value, error = np.full(2, np.nan), np.full(2, np.inf)
        if beta in (0, 1):
            # Service rates too far apart for the formula are no trouble to the fit.
            with suppress(InputError):
                value, error = self._priority(int(1 - beta))
        if not (error <= rtol * value).all():
            fitted, doubt = self._moments(beta, rtol, 1)
            value, error = np.where(doubt < error, fitted, value), np.fmin(doubt, error)
        return np.maximum(value, 0), error + self._traffic.doubt * np.nan_to_num(abs(value))

    def second_moments(self, beta: float, rtol: float) -> Answer:
        """Both variances and the covariance."""
        value, error = self._moments(self._effective(beta), rtol, 2)
        return value, error + 2 * self._traffic.doubt * np.nan_to_num(abs(value))

    def tails(self, beta: float, queues: tuple[int, ...] = (0, 1)) -> list[Tail]:
        beta = self._effective(beta)
        return [self._tail(beta, j) if self._present[j] else Tail(np.zeros(1), 0.0) for j in queues]

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self._traffic)

    @cached_property
    def _work(self) -> tuple[float, float]:
        return work_and_error(self._traffic)

    def _effective(self, beta: float) -> float:
        """A class that is alone has the whole server."""
        return float(beta if self._present.all() else self._present[0])

    def _priority(self, high: int) -> Answer:
        first, error = work_and_error(self._traffic.of_classes([high]))
        found = np.array([(first, error), (self._work[0] - first, self._work[1] + error)])
        value, errors = (found[::-1] if high else found).T * self._traffic.mu * self._present
        return value, errors

    def _moments(self, beta: float, rtol: float, order: int) -> Answer:
        present = self._present if order == 1 else np.append(self._present, self._present.all())
        if not present.any():
            return np.zeros(order + 1), np.zeros(order + 1)

        def measure(boundary: Boundary) -> Answer:
            value, error = moments(self._chain, boundary, order, rtol)
            return np.where(present, value, 0), np.where(present, error, 0)

        def excess(boundary: Boundary) -> float:
            value, error = found[boundary] = measure(boundary)
            scale = abs(value)
            if order == 2:
                scale[2] = max(scale[2], WEAK_CORRELATION * np.sqrt(scale[0] * scale[1]))
            with np.errstate(all="ignore"):
                return float(np.max(error[present] / (rtol * scale[present])))

        found: dict[Boundary, Answer] = {}
        return found[self._grown(beta, int(rtol < LOOSE), excess)]

    def _tail(self, beta: float, queue: int) -> Tail:
        error_of = partial(tail_error, self._chain, queue=queue)
        boundary = self._grown(beta, 2, lambda boundary: error_of(boundary) / TAIL_ERROR)
        error, mean = error_of(boundary), moments(self._chain, boundary, 1, LOOSE)[0][queue]
        if not (error < 1 and np.isfinite(mean)):
            return Tail(np.zeros(1), 1.0)
        with progress("gpsq: inverting the tail", None) as advance:

            def series(w: Array) -> Array:
                parts = []
                for part in np.array_split(w, w.size // 2**14 + 1):
                    parts.append(tail_function(self._chain, boundary, queue, part, 1)[0])
                    advance(1)
                return np.concatenate(parts)

            tail = Tail.invert(series, max(mean, self._traffic.rho[queue]), error)
        return Tail(tail.values, min(tail.error + error + self._traffic.doubt, 1.0))

    def _grown(self, beta: float, first: int, excess: Callable[[Boundary], float]) -> Boundary:
        """The first fit whose ``excess`` of error over tolerance is at most 1, or else the best."""
        chain = self._chain
        nearest = [INSIDE * chain.distance(j, share) for j, share in enumerate((beta, 1 - beta))]
        spans = np.log(FARTHEST / np.array(nearest)).sum()
        unknowns = [chain.size * (density * spans + 2 * degree) for density, degree in SIZES]
        fitting = max(int(np.searchsorted(unknowns, MAX_UNKNOWNS)), 1)
        tried: list[tuple[float, Boundary]] = []
        with progress("gpsq: solving", None) as advance:
            for level in range(min(first, fitting - 1), fitting):
                if (beta, level) not in self._fits:
                    if len(self._fits) == KEPT:
                        del self._fits[next(iter(self._fits))]
                    one, two = (Basis.graded(distance, *SIZES[level]) for distance in nearest)
                    self._fits[beta, level] = fit(chain, beta, (one, two), advance)
                boundary = self._fits[beta, level]
                tried.append((float(np.nan_to_num(excess(boundary), nan=np.inf)), boundary))
                if tried[-1][0] <= 1 or boundary.exhausted:
                    break
        return min(tried, key=lambda pair: pair[0])[1]
