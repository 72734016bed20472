"""Means, second moments and tails of two queues with phases. The basis grows until they settle."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...runtime.errors import InputError
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.traffic import Traffic
from ..growth import Growth
from ..tails import Tail
from ..tolerances import USUAL_SECONDS, WISHED_TAIL_ERROR
from ..work import work_and_error
from .basis import FARTHEST, BoundaryBasis
from .boundary import Boundary, fit
from .chain import PhaseChain
from .measures import moments, tail_error, tail_function

# The sizes and shares here are rules of thumb.
# The sizes that are tried: poles for each factor e of distance, and the polynomial's degree.
SIZES = ((3, 6), (4.5, 8), (6, 20), (8, 40), (10, 80), (13, 160), (16, 320), (20, 640))
# Below this tolerance the first size is seldom enough.
FIRST_SIZE_RTOL = 1e-4
# The nearest pole, as a share of the distance to the nearest singularity.
NEAREST_POLE_SHARE = 0.7
# A system with this many unknowns takes 400 MB.
MAX_UNKNOWNS = 4500
# Counted work: a multiply-add of the factorisation; one root; and each cubed phase in a root.
PRODUCT_SECONDS, ROOT_SECONDS, ROOT_ENTRY_SECONDS = 5e-11, 2.5e-6, 1e-8
# A root's work for each batch size and cubed phase, and for each cell of the phases' tables.
TERM_SECONDS, CELL_SECONDS = 1.6e-8, 8e-10
# A fit has about so many nodes, and so many functions at a node cost as much as its root.
NODES_A_FUNCTION, FUNCTIONS_A_ROOT = 1.5, 50
# A tail's fits get this share of its budget, and its inversion the rest.
TAIL_FIT_SHARE = 0.6
# Fits that are kept, since several questions about one weight are common.
KEPT_FITS = 8
# A covariance may be zero, so its tolerance is at least that of this correlation.
WEAK_CORRELATION = 1e-3

Answer = tuple[Array, Array]
T = TypeVar("T")


class PhaseSolver:
    """Nothing here warns: each answer is the best that was found, with its absolute error.

    A question takes about ``budget`` counted seconds at most, though it always gets one fit.
    """

    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self._present = traffic.rho > 0
        self._fits: dict[tuple[float, int], Boundary] = {}
        self.spent, self.budget = 0.0, USUAL_SECONDS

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
        seconds, empty = (1 - TAIL_FIT_SHARE) * self.budget / len(queues), Tail(np.zeros(1), 0.0)
        return [self._tail(beta, j, seconds) if self._present[j] else empty for j in queues]

    @cached_property
    def _chain(self) -> PhaseChain:
        return PhaseChain(self._traffic)

    @cached_property
    def _work(self) -> tuple[float, float]:
        return work_and_error(self._traffic)

    @property
    def _root_seconds(self) -> float:
        return float(ROOT_SECONDS * self._chain.size + ROOT_ENTRY_SECONDS * self._chain.size**3)

    @property
    def _batch_seconds(self) -> float:
        """What long tables of batches add to a root."""
        size, (first, second) = self._chain.size, self._chain.extents
        terms = TERM_SECONDS * (first + second) / 2 * size**3
        return float(terms + CELL_SECONDS * size * first * second)

    def _fit_seconds(self, functions: Array) -> Array:
        """Each node needs a root, and the other queue's functions of it."""
        size, nodes = self._chain.size, NODES_A_FUNCTION * functions
        equations = nodes * self._root_seconds * (1 + functions / FUNCTIONS_A_ROOT)
        equations += nodes * self._batch_seconds
        return np.asarray(equations + PRODUCT_SECONDS * 2 * nodes * size * (functions * size) ** 2)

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

        def measure(boundary: Boundary) -> tuple[float, Answer]:
            value, error = np.where(present, moments(self._chain, boundary, order, rtol), 0)
            scale = abs(value)
            if order == 2:
                scale[2] = max(scale[2], WEAK_CORRELATION * np.sqrt(scale[0] * scale[1]))
            with np.errstate(all="ignore"):
                return np.max(error[present] / (rtol * scale[present])), (value, error)

        return self._grown(beta, int(rtol < FIRST_SIZE_RTOL), measure, self.budget)

    def _tail(self, beta: float, queue: int, seconds: float) -> Tail:
        def measure(boundary: Boundary) -> tuple[float, tuple[Boundary, float]]:
            error = tail_error(self._chain, boundary, queue)
            return error / WISHED_TAIL_ERROR, (boundary, error)

        boundary, error = self._grown(beta, 2, measure, TAIL_FIT_SHARE * self.budget)
        mean = moments(self._chain, boundary, 1, FIRST_SIZE_RTOL)[0][queue]
        if not (error < 1 and np.isfinite(mean)):
            return Tail(np.zeros(1), 1.0)
        root_seconds = self._root_seconds + self._batch_seconds
        with progress("gpsq: inverting the tail", None) as advance:

            def series(w: Array) -> Array:
                parts = []
                self.spent += w.size * root_seconds
                for part in np.array_split(w, w.size // 2**14 + 1):
                    parts.append(tail_function(self._chain, boundary, queue, part, 1)[0])
                    advance(1)
                return np.concatenate(parts)

            mean = max(mean, self._traffic.rho[queue])
            tail = Tail.invert(series, mean, error, seconds / root_seconds)
        return Tail(tail.values, min(tail.error + error + self._traffic.doubt, 1.0))

    def _grown(
        self,
        beta: float,
        first: int,
        measure: Callable[[Boundary], tuple[float, T]],
        seconds: float,
    ) -> T:
        """``measure`` gives a fit's error over its tolerance, and what is wanted of that fit."""
        with progress("gpsq: solving", None) as advance:
            found = map(measure, self._boundaries(beta, first, seconds, advance))
            return Growth(found, next(found)).until(lambda x: np.fmin(x[0], np.inf))[1]

    def _boundaries(
        self, beta: float, first: int, seconds: float, advance: Callable[[int], None]
    ) -> Iterator[Boundary]:
        chain = self._chain
        nearest = [
            NEAREST_POLE_SHARE * chain.distance(j, share)
            for j, share in enumerate((beta, 1 - beta))
        ]
        spans = np.log(FARTHEST / np.array(nearest)).sum()
        functions = np.array([density * spans + 2 * degree for density, degree in SIZES])
        costs = self._fit_seconds(functions)
        fitting = max(int(((chain.size * functions < MAX_UNKNOWNS) & (costs <= seconds)).sum()), 1)
        first = min(first, fitting - 1)
        for level in range(first, fitting):
            # Kept fits count too, so that an answer does not depend on the questions before it.
            if level > first and costs[first : level + 1].sum() > seconds:
                return
            if (beta, level) not in self._fits:
                if len(self._fits) == KEPT_FITS:
                    del self._fits[next(iter(self._fits))]
                one, two = (BoundaryBasis.graded(x, *SIZES[level]) for x in nearest)
                self._fits[beta, level] = fit(chain, beta, (one, two), advance)
                self.spent += float(costs[level])
            yield (boundary := self._fits[beta, level])
            if boundary.exhausted:
                return
