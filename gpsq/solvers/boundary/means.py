"""Means to a tolerance: from the Padé approximant where its estimate allows, else exact.

Beta goes one way: mean, MeanSolver.exact, and then solve_means, solutions and Solution in
solution.py. Many values of beta for one system pass through a Curve before solve_means.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...runtime import series
from ...runtime.arrays import place, real_number, unit_array
from ...runtime.batch import Batch
from ...runtime.case import Case
from ...runtime.errors import one_of, warn
from ...runtime.progress import progress
from ...runtime.results import Array, Mean
from .curve import Curve
from .solution import solve_means, within

# From this many values of beta, an interpolated curve is cheaper than a solve for each.
CURVE_FROM = 48


def mean(batch: Batch, beta: Any, of: str, method: str, rtol: float, quiet: bool = False) -> Mean:
    one_of("method", method, ("auto", "pade", "exact"))
    rtol = real_number("rtol", rtol, 0, 1)
    if method == "pade":
        return series.pade_mean(batch, beta, of)
    series.check_measure(batch, of)
    batch = batch.within(rtol)
    if method == "exact" and not (batch.shape or batch.lenient) and isinstance(beta, float):
        return _one_point(batch, unit_array("beta", beta).item(), of, rtol, quiet)
    points = series.BetaGrid(batch, beta)
    if method == "auto":
        value, error = series.pade_table(batch, points.beta)
        exact = _misses(value, error, rtol)
    else:
        value, error = np.zeros((2, 2, *points.beta.shape))
        exact = np.ones(points.beta.shape, bool)
    if points.bad is not None:
        exact &= ~points.bad
    if exact.any():
        solved = MeanSolver(batch, rtol).exact(np.nonzero(exact)[0], points.beta[exact])
        missed = _misses(*solved, rtol)
        if method == "auto" and missed.any():
            better = ~missed | (solved[1][0] < error[0, exact])
            exact[exact.nonzero()] = better
            solved = solved[0][:, better], solved[1][:, better]
        value[:, exact], error[:, exact] = solved
        if not quiet and missed.any():
            _report(points.finish(value.copy()), points.finish(error.copy()), rtol)
    return points.mean(value, error, of, exact)


def _one_point(batch: Batch, beta: float, of: str, rtol: float, quiet: bool) -> Mean:
    """The bookkeeping for arrays would take longer than the solve."""
    case = Case.of(batch, 0)
    work, doubt = solve_means(case, beta, rtol)
    found = np.array([work, doubt]) * case.mu
    if not (quiet or within(work, doubt, rtol)):
        _report(found[0], found[1], rtol)
    if of != "queue":
        found *= series.per_customer(batch, of)[:, 0]
    return Mean(found[0], found[1], np.array("exact"), np.array("", dtype=object))


def _misses(value: Array, error: Array, rtol: float) -> Array:
    return np.asarray(~(error <= rtol * value).all(axis=0))


def _report(value: Array, error: Array, rtol: float) -> None:
    relative = np.nan_to_num(error / np.maximum(value, 1e-300)).max(axis=0)
    worst = int(relative.argmax())
    warn(
        f"rtol = {rtol:g} was not met at {np.count_nonzero(relative > rtol)} of {relative.size} "
        f"points; the relative error reached is {relative.flat[worst]:.1e}"
        f"{place(worst, relative.shape)}. See .error"
    )


class MeanSolver:
    """Mean queue lengths as [queue, point], for points given as a set index and a beta each."""

    def __init__(self, batch: Batch, rtol: float) -> None:
        self.batch, self.rtol = batch.within(rtol), rtol
        self._curves: dict[int, Curve] = {}

    def prepare(self, sets: Array) -> None:
        """Interpolate the curves of sets that will be asked about many times."""
        for index in sets.tolist():
            case = Case.of(self.batch, index)
            if index not in self._curves and case.width > self.rtol * min(case.least):
                self._curves[index] = Curve(case, self.rtol)

    def auto(self, sets: Array, beta: Array) -> tuple[Array, Array]:
        if not sets.size:
            return np.empty((2, 0)), np.empty((2, 0))
        if self._on_curves(sets):
            return self.exact(sets, beta)
        value, error = (x[..., 0] for x in series.pade_table(self.batch, beta[:, None], sets))
        if (missed := _misses(value, error, self.rtol)).any():
            value[:, missed], error[:, missed] = self.exact(sets[missed], beta[missed])
        return value, error

    def exact(self, sets: Array, beta: Array) -> tuple[Array, Array]:
        """Read each point off its system's curve, if that has one, and solve the rest."""
        value, error = np.empty((2, 2, beta.size))
        for index, part in self._by_system(sets):
            if index not in self._curves and part.size >= CURVE_FROM <= np.unique(beta[part]).size:
                self.prepare(np.array([index]))
            if curve := self._curves.get(index):
                weights = beta[part]
                value[:, part], error[:, part] = found = curve(weights)
                # Solving helps only if the interpolant, and not the solver, is what fell short.
                missed = _misses(*found, max(self.rtol, curve.floor))
                part = part[missed | (weights == 0) | (weights == 1)]
            if part.size:
                case, asked = (
                    curve.case if curve else Case.of(self.batch, index),
                    beta[part].tolist(),
                )
                solved = {b: solve_means(case, b, self.rtol) for b in set(asked)}
                lengths = np.array([solved[b] for b in asked]) * case.mu
                value[:, part], error[:, part] = lengths.transpose(1, 2, 0)
        return value, error

    def _by_system(self, sets: Array) -> Iterator[tuple[int, Array]]:
        """Each distinct system's set index, and the positions of its points."""
        if self.batch.size == 1:
            yield 0, np.arange(sets.size)
            return
        # Rows of a table often repeat one system, which then needs only one curve.
        systems = np.unique(self.batch.params[:, sets], axis=1, return_inverse=True)[1].ravel()
        order = np.argsort(systems, kind="stable")
        with progress("gpsq: exact solves", sets.size, "points") as advance:
            for part in np.split(order, np.flatnonzero(np.diff(systems[order])) + 1):
                yield int(sets[part[0]]), part
                advance(part.size)

    def _on_curves(self, sets: Array) -> bool:
        return bool(self._curves) and self._curves.keys() >= set(np.unique(sets).tolist())
