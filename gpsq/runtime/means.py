"""Means to a tolerance: from the Padé approximant where its estimate allows, else exact.

native/exact.h solves, and chooses between the two. Many values of beta for one system pass
through a Curve first.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from . import series
from .arrays import place, real_number
from .batch import Batch
from .case import Case
from .curve import Curve
from .errors import one_of, warn
from .results import Array, Mean
from .solves import Points, solve_points

# From this many values of beta, an interpolated curve is cheaper than a solve for each.
CURVE_FROM = 48
# An odd multiplier with well-mixed bits: 2**64 over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def mean(batch: Batch, beta: Any, of: str, method: str, rtol: float, quiet: bool = False) -> Mean:
    one_of("method", method, ("auto", "pade", "exact"))
    rtol = real_number("rtol", rtol, 0, 1)
    if method == "pade":
        return series.pade_mean(batch, beta, of)
    series.check_measure(batch, of)
    batch = batch.within(rtol)
    if isinstance(beta, float) and 0 <= beta <= 1 and not (batch.shape or batch.invalid.size):
        return _one_point(batch, beta, of, method, rtol, quiet)
    grid = series.BetaGrid(batch, beta)
    if method == "auto":
        value, error = series.pade_table(batch, grid.beta)
    else:
        value, error = np.zeros((2, *grid.beta.shape)), np.full((2, *grid.beta.shape), np.inf)
    wanted = _misses(value, error, rtol)
    if grid.bad is not None:
        wanted &= ~grid.bad
    exact = np.zeros(wanted.shape, bool)
    if wanted.any():
        sets = np.arange(batch.size).repeat(wanted.shape[1])
        tables = value.reshape(2, -1), error.reshape(2, -1), exact.ravel()
        MeanSolver(batch, rtol).improve(Points(sets, grid.beta.ravel(), *tables), wanted.ravel())
        if not quiet and (wanted & _misses(value, error, rtol)).any():
            report(grid.finish(value.copy()), grid.finish(error.copy()), rtol)
    return grid.mean(value, error, of, exact)


def _one_point(batch: Batch, beta: float, of: str, method: str, rtol: float, quiet: bool) -> Mean:
    """The bookkeeping for arrays would take longer than the solve."""
    found, exact, met = (0.0, 0.0, np.inf, np.inf), False, False
    if method == "auto":
        found = series.pade_point(batch, beta)
        met = found[2] <= rtol * found[0] and found[3] <= rtol * found[1]
    if not met:
        found, exact, met = Case(batch, 0).solve(beta, rtol, found)
    value, error = np.array(found[:2]), np.array(found[2:])
    if not (quiet or met):
        report(value, error, rtol)
    if of != "queue":
        factor = series.per_customer(batch, of)[:, 0]
        value, error = value * factor, error * factor
    return Mean(value, error, np.array("exact" if exact else "pade"), np.array("", dtype=object))


def _misses(value: Array, error: Array, rtol: float) -> Array:
    return np.asarray(~((error[0] <= rtol * value[0]) & (error[1] <= rtol * value[1])))


def report(value: Array, error: Array, rtol: float) -> None:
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
            if index not in self._curves:
                case = Case(self.batch, index)
                if case.width > self.rtol * min(case.least):
                    self._curves[index] = Curve(case, self.rtol)

    def auto(self, sets: Array, beta: Array) -> tuple[Array, Array]:
        if not sets.size or self._on_curves(sets):
            value, error = np.zeros((2, sets.size)), np.full((2, sets.size), np.inf)
        else:
            value, error = (x[..., 0] for x in series.pade_table(self.batch, beta[:, None], sets))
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
            solve_points(self.batch, points, np.flatnonzero(left), self.rtol)
        for part, solved in repeats:
            points.store(part, points.known(solved), points.exact[solved])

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
