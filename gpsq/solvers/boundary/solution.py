"""The boundary value problem, solved by least squares.

Appendix A of Walraevens, van Leeuwaarden and Boxma, "Power series approximations for two-class
generalized processor sharing systems", states the problem; docs/method.md explains this solution.
The unknowns are g1(z1) = (1 - beta)·(U(z1, 0) - U(1, 0)) and g2(z2) = beta·(U(0, z2) - U(0, 1)).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...runtime.case import Case, Pair
from ...runtime.results import Array
from . import _boundary

# (poles for each e-fold of distance, polynomial degree)
LEVELS = (
    (3.5, 7),
    (4.5, 10),
    (6, 14),
    (7, 22),
    (7.5, 44),
    (7.5, 80),
    (7, 150),
    (7, 300),
    (7, 640),
    (7, 1400),
)
# The polynomial part covers singularities further than this from z = 1.
FARTHEST_POLE = 3.0
ROUNDING = 2.0**-52
# About the rtol that the first levels meet. A solve skips those that would fall short.
LEVEL_REACH = (3e-5, 3e-7, 3e-9)
# A pole any nearer to z = 1 than 2**-44 keeps too few digits of its distance.
MAX_OCTAVES = 44
# A residual of this many roundings is noise, which no larger basis removes.
ROUNDING_RESIDUAL = 1e3
# Nodes within this many times the nearest pole's distance are at that pole's scale.
NEAR_ONE = 8
# Below this level a misfit more likely comes from too small a basis than from missing poles.
DEEPEN_FROM = 3
# Power laws keep to one middling level, so that only the depth changes between solves.
POWER_LAW_LEVEL = 4
# The octaves added toward z = 1. The steps are equal, so that the changes fall geometrically.
POWER_LAW_DEPTHS = range(0, 33, 4)
# Changes that shrink more slowly than this do not show convergence.
SLOWEST_DECAY = 0.9
# A change that shrinks by a larger factor than this may be small by accident.
FASTEST_DECAY = 16


@dataclass(frozen=True, eq=False)
class Basis:
    """Differences of partial Blaschke products: well conditioned, nested, and zero at z = 1."""

    poles: Array
    nodes: Array
    slopes: Array

    @property
    def curvatures(self) -> Array:
        before = np.cumsum(self.slopes) - self.slopes
        return self.slopes * (self.poles / (1 - self.poles) + before)


@lru_cache(maxsize=512)
def _basis(octaves: int, density: float, degree: int) -> Basis:
    """Poles at 1 + d, with d from 2**-octaves up, and at infinity."""
    nearest = 2.0**-octaves
    distances = np.geomspace(
        nearest, FARTHEST_POLE, round(density * math.log(FARTHEST_POLE / nearest))
    )
    poles = np.concatenate([1 / (1 + distances), np.zeros(degree)])
    # In golden-ratio order every leading part of the basis covers all the scales.
    poles = poles[np.argsort(np.arange(poles.size) * (math.sqrt(5) - 1) / 2 % 1)]
    angles = np.geomspace(nearest / 100, np.pi, 400)
    wanted = 0.9 * density * np.arcsinh(2 * angles / nearest) + (0.9 * degree + 2) * angles / np.pi
    marks = np.arange(math.ceil(wanted[-1]), 0, -1) - 0.5
    nodes = np.expm1(1j * np.interp(marks * wanted[-1] / marks.size, wanted, angles))
    return Basis(poles, nodes, (1 + poles) / (1 - poles))


@lru_cache(maxsize=512)
def _layout(level: int, *octaves: int) -> tuple[list[Basis], list[Array], _boundary.Layout]:
    """Both bases, and their columns in the matrix, mixed so that both grow together."""
    density, degree = LEVELS[level]
    bases = [_basis(min(own, MAX_OCTAVES), density, degree) for own in octaves]
    progress = np.concatenate([np.linspace(0, 1, basis.poles.size) for basis in bases])
    columns = np.split(np.argsort(np.argsort(progress, kind="stable")), [bases[0].poles.size])
    layout = _boundary.Layout([b.poles for b in bases], [b.nodes for b in bases], columns)
    return bases, columns, layout


def _octaves(case: Case, queue: int, share: float) -> int:
    """The singularity nearest to z = 1 lies at about one over the scale of the queue."""
    batch = case.batch_scale(queue)
    # However rare the other class is, each of its batches holds this queue up for a while.
    other = (1 + case.batch_scale(1 - queue)) / case.mu[1 - queue] * (case.rho[1 - queue] > 0)
    scale = case.mu[queue] * max(case.work / max(case.rho[0] + case.rho[1], 1e-300), other)
    if share > case.rho[queue]:
        # The class does at least as well as it would alone on its share of the server.
        scale = min(scale, (1 + batch) / (1 - case.rho[queue] / share))
    return math.ceil(math.log2(1.5 * max(scale, batch, 1)))


class Excess(NamedTuple):
    """How much more work one queue holds than it would with priority."""

    error: float
    value: float
    queue: int

    def work(self, case: Case) -> tuple[Pair, Pair]:
        """Both classes' mean work, by work conservation, and the errors."""
        width, least, rounding = case.width, case.least, case.rounding
        value = min(max(self.value, 0.0), width)
        own, other = least[self.queue] + value, least[1 - self.queue] + (width - value)
        near, far = self.error + rounding * own, self.error + rounding * (other + width)
        return ((other, own), (far, near)) if self.queue else ((own, other), (near, far))


class Solution:
    """g1 and g2 in the basis of one level. Queues count from 0 here."""

    def __init__(self, case: Case, beta: float, level: int, deeper: int = 0) -> None:
        self.case, self.beta, self._spare = case, beta, case.spare(beta)
        octaves = [_octaves(case, 0, beta) + deeper, _octaves(case, 1, 1 - beta) + deeper]
        # Poles near z = 1 would let the other class's singularity leak into a sheltered one.
        if deeper and (sheltered := case.sheltered(beta)) is not None:
            octaves[sheltered] -= deeper
        self.bases, self._columns, layout = _layout(level, *octaves)
        arrivals = case.arrivals.source.ARRIVALS, case.arrivals.params, case.discrete
        self._fit = _boundary.Fit(
            layout, *arrivals, *case.mu, beta, case.idle, 1 - case.rho[1] - beta
        )

    @property
    def residual(self) -> float:
        return self._fit.residual

    @property
    def at_rounding(self) -> bool:
        return self._fit.residual < ROUNDING_RESIDUAL * ROUNDING * self._fit.scale

    def slope(self, queue: int) -> tuple[float, float]:
        """g'(1) and its error."""
        value, sensitivity, drift = self._fit.slope(queue)
        return value, self._error(sensitivity, drift)

    def taylor_error(self, factors: Array) -> float:
        """The error of a sum of both queues' ``taylor`` terms, with these factors."""
        response = np.empty(sum(columns.size for columns in self._columns))
        for basis, columns, (first, second) in zip(self.bases, self._columns, factors, strict=True):
            response[columns] = first * basis.slopes + second * basis.curvatures
        return self._error(*self._fit.functional(response)[1:])

    def _error(self, sensitivity: float, drift: float) -> float:
        """A small residual is no proof, so smaller bases must agree too."""
        return max((self._fit.residual + ROUNDING * self._fit.scale) * sensitivity, drift)

    def excess(self, both: bool = False) -> Excess:
        """Either slope gives the means, after a division by that class's spare capacity.

        The two capacities add up to 1 - rho, so the larger is safe. With ``both``, the smaller
        error decides.
        """
        spare = self._spare
        return min(self.routes()) if both else self._excess_by(int(spare[1] >= spare[0]))

    def routes(self) -> list[Excess]:
        """The excess by each slope whose divisor is not zero."""
        return [self._excess_by(q) for q, spare in enumerate(self._spare) if spare]

    def _excess_by(self, queue: int) -> Excess:
        case, shares = self.case, (self.beta, 1 - self.beta)
        slope, error = self.slope(queue)
        scale = self._spare[queue] * case.mu[queue]
        lost = shares[1 - queue] * case.priority[1 - queue][queue]
        error += 4 * ROUNDING * lost / (1 - case.rho[queue])
        return Excess(error / abs(scale), (lost - slope) / scale, queue)

    def struggles_near_one(self) -> bool:
        """Whether the worst misfit is at the scale of the nearest poles."""
        near = [np.abs(b.nodes) < NEAR_ONE * (1 / b.poles.max() - 1) for b in self.bases]
        misfit = np.array(self._fit.misfits())
        return bool(misfit[np.concatenate(near)].max() > 0.5 * misfit.max())

    def weights(self, queue: int) -> Array:
        return np.array(self._fit.solution())[self._columns[queue]]

    def taylor(self, queue: int) -> Array:
        """g'(1) and g''(1)/2."""
        basis = self.bases[queue]
        return np.array([basis.slopes, basis.curvatures]) @ self.weights(queue)

    def boundary(self, queue: int, w: Array) -> Array:
        """g at the points 1 + w."""
        values = np.empty(w.size, complex)
        _boundary.evaluate(self.bases[queue].poles, self.weights(queue), w, values)
        return values


def solutions(case: Case, beta: float, first_level: int) -> Iterator[Solution]:
    """Ever larger bases, until two in a row have nothing but rounding left to fit."""
    settled = deeper = 0
    for level in range(first_level, len(LEVELS)):
        solution = Solution(case, beta, level, deeper)
        if level > first_level + 1 and math.isnan(solution.residual):
            return
        yield solution
        settled = settled + 1 if solution.at_rounding else 0
        if settled == 2:
            return
        # Poles nearer to z = 1 amplify rounding, so they are added only when they are missed.
        if level >= DEEPEN_FROM and not settled and solution.struggles_near_one():
            deeper += deeper + 3


def _by_deepening(case: Case, beta: float) -> Iterator[Excess]:
    """A power law hides between z = 1 and the nearest pole, where no residual shows it.

    Each equal step toward 1 uncovers a fixed part of what is left, so the steps sum to the error.
    """
    depths = (Solution(case, beta, POWER_LAW_LEVEL, deeper).routes() for deeper in POWER_LAW_DEPTHS)
    for (oldest, middle), (_, newest) in pairwise(pairwise(depths)):
        for old, last, new in zip(oldest, middle, newest, strict=True):
            before, step = abs(last.value - old.value), abs(new.value - last.value)
            if step < SLOWEST_DECAY * before or step < new.error:
                ratio = min(step / (before + 1e-300), SLOWEST_DECAY)
                yield new._replace(
                    error=new.error + 2 * max(step, before / FASTEST_DECAY) / (1 - ratio)
                )


def within(work: Pair, error: Pair, rtol: float) -> bool:
    return error[0] <= rtol * work[0] and error[1] <= rtol * work[1]


def solve_means(case: Case, beta: float, rtol: float) -> tuple[Pair, Pair]:
    """Both classes' mean work and its errors, which are within rtol if they can be."""
    width, least = case.width, case.least
    if beta in (0, 1) or width <= case.rounding * min(least):
        spread = 0 if beta in (0, 1) else width
        work = least[0] + (1 - beta) * width, least[1] + beta * width
        return work, (spread + case.rounding * work[0], spread + case.rounding * work[1])
    if any(case.power_law):
        attempts = _by_deepening(case, beta)
    else:
        growing = solutions(case, beta, sum(rtol < reach for reach in LEVEL_REACH))
        attempts = (solution.excess(both=i > 0) for i, solution in enumerate(growing))
    best = Excess(width / 2, width / 2, 0)
    for found in attempts:
        best = found if found.error < best.error else best
        work, error = best.work(case)
        if within(work, error, rtol):
            return work, error
    return best.work(case)
