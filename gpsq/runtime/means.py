"""Means to a tolerance: from the Padé approximant where its estimate allows, else exact.

native/exact.h solves, and chooses between the two. Many values of beta for one system pass
through a Curve first.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from . import series
from .arrays import place
from .batch import Batch
from .case import Case
from .curve import Curve
from .errors import warn
from .results import Array, Mean
from .solves import Points, solve_points

# From this many values of beta, an interpolated curve is cheaper than a solve for each.
CURVE_FROM = 48
# An odd multiplier with well-mixed bits: 2**64 over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def unknown_means(shape: tuple[int, ...]) -> tuple[Array, Array]:
    return np.zeros((2, *shape)), np.full((2, *shape), np.inf)


def _misses(value: Array, error: Array, rtol: float) -> Array:
    return np.asarray(~((error[0] <= rtol * value[0]) & (error[1] <= rtol * value[1])))


def shortfall(value: Array, error: Array, rtol: float) -> str:
    """The warning that these results need, or none. NaN in both marks an invalid point."""
    with np.errstate(invalid="ignore", over="ignore"):
        relative = np.nan_to_num(error / np.maximum(value, 1e-300), posinf=np.inf)
    relative = np.where(np.isinf(error), np.inf, relative).max(axis=0)
    if not (missed := np.count_nonzero(relative > rtol)):
        return ""
    worst = int(relative.argmax())
    return (
        f"rtol = {rtol:g} was not met at {missed} of {relative.size} points; the relative error "
        f"reached is {relative.flat[worst]:.1e}{place(worst, relative.shape)}. See .error"
    )


class MeanSolver:
    """Mean queue lengths as [queue, point], for points given as a set index and a beta each."""

    # Tighter than a user's means, because inverting a flat curve magnifies their error.
    SEARCH_RTOL = 1e-8

    def __init__(self, batch: Batch, rtol: float | None = None) -> None:
        self.rtol = self.SEARCH_RTOL if rtol is None else rtol
        self.batch, self._given = batch.within(self.rtol), batch
        self._curves: dict[int, Curve] = {}

    def on_grid(self, beta: Any, of: str, method: str, quiet: bool = False) -> Mean:
        batch, rtol = self.batch, self.rtol
        series.check_measure(batch, of)
        if method == "pade":
            grid = series.BetaGrid(self._given, beta)
            return grid.mean(*series.pade_table(self._given, grid.beta), of)
        plain = (
            isinstance(beta, float) and 0 <= beta <= 1 and not (batch.shape or batch.invalid.size)
        )
        if plain and (point := self._one_point(beta, method == "auto")):
            found, exact, met = point
            value, error = np.array(found[:2]), np.array(found[2:])
            if not (quiet or met):
                warn(shortfall(value, error, rtol))
            if of != "queue":
                factor = series.per_customer(batch, of)[:, 0]
                value, error = value * factor, error * factor
            return Mean(value, error, np.array("exact" if exact else "pade"), np.array("", object))
        grid = series.BetaGrid(batch, beta)
        value, error = (
            self._approximate(grid.beta) if method == "auto" else unknown_means(grid.beta.shape)
        )
        wanted = _misses(value, error, rtol)
        if grid.bad is not None:
            wanted &= ~grid.bad
        solved = np.zeros(wanted.shape, bool)
        if wanted.any():
            sets = np.arange(batch.size).repeat(wanted.shape[1])
            tables = value.reshape(2, -1), error.reshape(2, -1), solved.ravel()
            self.improve(Points(sets, grid.beta.ravel(), *tables), wanted.ravel())
            if not quiet and (wanted & _misses(value, error, rtol)).any():
                warn(shortfall(grid.finish(value.copy()), grid.finish(error.copy()), rtol))
        return grid.mean(value, error, of, solved)

    def at_priority(self, end: int) -> tuple[Array, Array]:
        """Every set's means at beta = ``end`` and their errors, as [queue, set]."""
        value = self._given.shaped(series.moment_rows(self._given, end)[:2]).reshape(2, -1)
        return value, np.zeros(value.shape)

    def prepare(self, sets: Array) -> None:
        """Interpolate the curves of sets that will be asked about many times."""
        for index in sets.tolist():
            if index not in self._curves and (curve := self._curve(index)):
                self._curves[index] = curve

    def auto(self, sets: Array, beta: Array) -> tuple[Array, Array]:
        if not sets.size or self._on_curves(sets):
            value, error = unknown_means(sets.shape)
        else:
            value, error = (x[..., 0] for x in self._approximate(beta[:, None], sets))
        points = Points(sets, beta, value, error, np.zeros(sets.size, bool))
        self.improve(points, _misses(value, error, self.rtol))
        return value, error

    def improve(self, points: Points, wanted: Array) -> None:
        """Read each wanted point off its system's curve, if that earns one, and solve the rest."""
        left, repeats = wanted.copy(), []
        if self._curves:
            where = np.flatnonzero(left & np.isin(points.sets, list(self._curves)))
            for part in _groups(where, points.sets[where], 1):
                self._read_curve(self._curves[points.sets[part[0]]], points, part, left)
        for part in self._common_systems(points.sets, left):
            index = int(points.sets[part[0]])
            if index in self._curves:
                continue
            _, firsts, same = np.unique(points.beta[part], return_index=True, return_inverse=True)
            if firsts.size >= CURVE_FROM:
                self.prepare(np.array([index]))
            if curve := self._curves.get(index):
                self._read_curve(curve, points, part, left)
            else:
                left[part] = False
                left[part[firsts]] = True
                repeats.append((part, part[firsts][same]))
        if left.any():
            self._solve(points, np.flatnonzero(left))
        for part, solved in repeats:
            points.store(part, points.known(solved), points.exact[solved])

    def _one_point(self, beta: float, approximate: bool) -> tuple[Any, bool, bool] | None:
        """As Case.solve. The bookkeeping for arrays would take longer than the solve."""
        found = series.pade_point(self.batch, beta) if approximate else (0.0, 0.0, np.inf, np.inf)
        if found[2] <= self.rtol * found[0] and found[3] <= self.rtol * found[1]:
            return found, False, True
        return Case(self.batch, 0).solve(beta, self.rtol, found)

    def _approximate(self, beta: Array, sets: Array | None = None) -> tuple[Array, Array]:
        return series.pade_table(self.batch, beta, sets)

    def _curve(self, index: int) -> Curve | None:
        """None where beta hardly matters."""
        case = Case(self.batch, index)
        return Curve(case, self.rtol) if case.width > self.rtol * min(case.least) else None

    def _solve(self, points: Points, where: Array) -> None:
        solve_points(self.batch, points, where, self.rtol)

    def _read_curve(self, curve: Curve, points: Points, part: Array, left: Array) -> None:
        beta = points.beta[part]
        value, error = curve(beta)
        # Solving helps only if the interpolant, and not the solver, is what fell short.
        short = _misses(value, error, max(self.rtol, curve.floor)) | (beta == 0) | (beta == 1)
        # Where the solves themselves miss rtol, the approximant may still be the better.
        taken = ~short & ~(_misses(value, error, self.rtol) & (points.error[0, part] <= error[0]))
        where = part[taken]
        points.value[:, where], points.error[:, where] = value[:, taken], error[:, taken]
        points.exact[where], left[part] = True, short

    def _common_systems(self, sets: Array, left: Array) -> Iterator[Array]:
        """The positions of each system with many points. Rows of a table often repeat one."""
        where, params = np.flatnonzero(left), self.batch.params
        if where.size < CURVE_FROM:
            return
        if self.batch.size == 1:
            yield where
            return
        # Sorting by a hash is far quicker than sorting the parameters themselves.
        hashes = np.zeros(self.batch.size, np.uint64)
        for row in params.view(np.uint64):
            hashes ^= row
            hashes ^= hashes >> np.uint64(32)
            hashes *= _MIXER
        hashes = hashes[sets[where]]
        for part in _groups(where, hashes, CURVE_FROM):
            yield part[(params[:, sets[part]] == params[:, sets[part[:1]]]).all(axis=0)]

    def _on_curves(self, sets: Array) -> bool:
        return bool(self._curves) and self._curves.keys() >= set(np.unique(sets).tolist())


def _groups(items: Array, keys: Array, least: int) -> Iterator[Array]:
    """The items of each key that occurs at least ``least`` times."""
    ordered = np.sort(keys)
    ends = ordered[least - 1 :]
    if (common := np.unique(ends[ends == ordered[: ends.size]])).size:
        order = np.argsort(keys, kind="stable")
        edges = np.searchsorted(ordered, common), np.searchsorted(ordered, common, "right")
        for start, stop in zip(*edges, strict=True):
            yield items[order[start:stop]]
