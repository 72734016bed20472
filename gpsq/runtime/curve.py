"""The mean against beta for one system, from a few dozen exact solves."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .results import Array

# Enough for a smooth curve; 2**k + 1, so that every other node makes the older interpolant.
FIRST_NODES = 17
# A few at a time, because each round costs a fit and each node a solve.
NODES_A_ROUND = 4
# A curve that has not settled by now is fitting noise. Its error estimate says so.
MAX_NODES = 100
# Solves are this much tighter than the curve, whose error counts both classes' three times.
SOLVE_MARGIN = 6
# Caps the gap at a spurious pole, so that the widest such interval is split first.
MAX_GAP = 1e3


class Solvable(Protocol):
    """One system, such as a Case. What ``solve`` returns starts with both means and errors."""

    mu: Any
    rho: Any
    idle: Any
    work: Any
    rounding: Any

    def solve(self, beta: float, rtol: float) -> tuple[Any, ...]: ...


class Curve:
    """A rational interpolant of log(w2/w1), whose error is then relative for both classes.

    Nodes are added where the last two interpolants differ most, until they agree everywhere and
    the older one has predicted the newest solves.
    """

    def __init__(self, case: Solvable, rtol: float) -> None:
        self.case, self.rtol = case, rtol
        self._nodes: dict[float, float] = {}
        self._noise = case.rounding
        self._probes = probes = _spread(case, 32 * (FIRST_NODES - 1) + 1)
        self._solve(probes[::64])
        self._older = self._fit()
        self._solve(probes[32::64])
        while True:
            self._newer = self._fit()
            gaps = np.nan_to_num(np.abs(self._newer(probes) - self._older(probes)), nan=np.inf)
            self._gap = float(gaps.max())
            if 2 * self._gap + 3 * self._noise <= rtol or self._gap <= 2 * self._noise:
                return
            if len(self._nodes) >= MAX_NODES:
                return
            self._solve(self._worst_places(gaps))
            self._older = self._newer

    @property
    def floor(self) -> float:
        """The relative error that the solves leave, if they missed their own tolerance."""
        solves_missed = self._noise > 2 * self.rtol / SOLVE_MARGIN
        return 8 * self._noise if solves_missed else 0.0

    def __call__(self, beta: Array) -> tuple[Array, Array]:
        """Mean queue lengths and their errors, as [queue, point]."""
        ratio = self._newer(beta)
        gap = np.maximum(np.abs(ratio - self._older(beta)), self._gap)
        ratio = np.where(np.isfinite(gap), np.clip(ratio, self._nodes[0], self._nodes[1]), 0)
        shares = 1 / (1 + np.exp([ratio, -ratio]))
        value = shares * self.case.work * np.array(self.case.mu)[:, None]
        relative = (2 * np.nan_to_num(gap, nan=1) + 3 * self._noise) * shares[::-1]
        return value, value * (relative + self.case.rounding)

    def _solve(self, betas: Array) -> None:
        for beta in betas.tolist():
            first, second, *errors = self.case.solve(beta, self.rtol / SOLVE_MARGIN)[0]
            self._nodes[beta] = np.log(second / first * (self.case.mu[0] / self.case.mu[1]))
            self._noise = max(self._noise, errors[0] / first + errors[1] / second)

    def _fit(self) -> Callable[[Array], Array]:
        """Barycentric form: every other node is a support point, and the rest fix the weights."""
        nodes, values = np.array(sorted(self._nodes.items())).T
        places = self._stretched(nodes)
        support, known = places[::2], values[::2]
        loewner = (values[1::2, None] - known) / (places[1::2, None] - support)
        weights = np.linalg.svd(loewner)[2][-1]

        def interpolant(beta: Array) -> Array:
            distances = self._stretched(beta)[:, None] - support
            terms = weights / np.where(distances == 0, 1e-100, distances)
            with np.errstate(divide="ignore", invalid="ignore"):
                return terms @ known / terms.sum(axis=1)

        return interpolant

    def _stretched(self, beta: Array) -> Array:
        return np.arcsinh((beta - self.case.rho[0]) / self.case.idle - 0.5)

    def _worst_places(self, gaps: Array) -> Array:
        """The middles of the intervals between nodes where the gap is largest."""
        edges = np.searchsorted(self._probes, sorted(self._nodes))
        worst = (
            np.maximum.reduceat(np.minimum(gaps, MAX_GAP), edges[:-1]) * (np.diff(edges) - 1.0) ** 2
        )
        chosen = np.argsort(-worst)[:NODES_A_ROUND]
        return self._probes[(edges[chosen] + edges[chosen + 1]) // 2]


def _spread(case: Solvable, count: int) -> Array:
    """Points of [0, 1], denser at the ends and where the curve is steep: rho1 < beta < 1 - rho2."""
    middle, scale = case.rho[0] + case.idle / 2, case.idle
    ends = np.arcsinh(np.array([-middle, 1 - middle]) / scale)
    even = np.linspace(0, 1, count)
    beta = middle + scale * np.sinh(np.interp(even - np.sin(2 * np.pi * even) / 9, [0, 1], ends))
    beta[0], beta[-1] = 0, 1
    return beta
