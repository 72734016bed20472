"""Weights and tiers as a user states them, and the schedules that they mean."""

import sys
from typing import Any

import numpy as np

from .arrays import Grid, common_shape, place, real_array, require
from .batch import Batch
from .errors import PACKAGE, InputError
from .results import Array
from .schedule import MAX_CLASSES, Schedule
from .series import BetaGrid


class Weights:
    """How the server is shared: one of the ``values`` for each class. It goes wherever beta goes.

    Only the ratios of the values matter. ``tiers`` gives each class a whole number from 1 up, and
    a lower tier has strict priority over a higher one; by default all are in tier 1. A class of
    weight 0 is served only when the rest of its tier is idle.

    The first axis is the class. Further axes are several settings, and broadcast as beta does.

    >>> Weights([1, 3, 2], tiers=[1, 2, 2])
    Weights([1, 3, 2], tiers=[1, 2, 2])
    """

    def __init__(self, values: Any, tiers: Any = None) -> None:
        self.values = by_class("weights", values)
        classes = len(self.values)
        if not 2 <= classes <= MAX_CLASSES:
            raise InputError(f"give a weight for each of 2 to {MAX_CLASSES} classes, not {classes}")
        levels = np.ones(classes) if tiers is None else by_class("tiers", tiers)
        if len(levels) != classes:
            raise InputError(f"there are {classes} weights, but {len(levels)} tiers")
        good = (self.values >= 0) & np.isfinite(self.values)
        require("weights", self.values, good, "finite and not negative")
        whole = (levels >= 1) & (levels < 2**31) & (levels == np.floor(levels))
        require("tiers", levels, whole, "whole numbers from 1 up")
        shape = common_shape({"weights": self.values.shape[1:], "tiers": levels.shape[1:]})
        self.values, self.tiers = _stacked(self.values, shape), _stacked(levels, shape).astype(int)
        if not self.values.all():
            self._require_one_zero_a_tier()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the settings; () for one."""
        return self.values.shape[1:]

    def __repr__(self) -> str:
        if self.shape:
            return f"<Weights of {len(self.values)} classes, of shape {self.shape}>"
        values = ", ".join(f"{x:.6g}" for x in self.values)
        tiers = f", tiers={self.tiers.tolist()}" if (self.tiers != 1).any() else ""
        return f"Weights([{values}]{tiers})"

    @classmethod
    def _found(cls, values: Array, tiers: Array) -> Any:
        """What a search found. A setting without an answer is NaN, and a single one is None."""
        absent = np.isnan(values).any(axis=0)
        if not absent.ndim and absent:
            return None
        found = cls(np.where(absent, 1, values), np.where(absent, 1, tiers))
        found.values[:, absent] = np.nan
        return found

    @classmethod
    def _of_beta(cls, beta: Array) -> Any:
        values, strict = np.array([beta, 1 - beta]), (beta == 0) | (beta == 1)
        return cls._found(np.where(strict, 1.0, values), 1 + (values == 0))

    def _as_beta(self) -> Array:
        """What runtime/arrays.py puts in this one's place, wherever it reads a beta."""
        self._require_classes(2)
        scaled = self.values / np.maximum(self.values.max(axis=0), np.finfo(float).tiny)
        shared = scaled[0] / np.where(scaled.any(axis=0), scaled.sum(axis=0), 1)
        return np.where(self.tiers[0] == self.tiers[1], shared, self.tiers[0] < self.tiers[1])

    def _require_classes(self, classes: int) -> None:
        if len(self.values) != classes:
            raise InputError(f"there are {len(self.values)} weights, but {classes} classes")
        require("weights", self.values, ~np.isnan(self.values), "numbers")

    def _require_one_zero_a_tier(self) -> None:
        idle = np.where(self.values == 0, self.tiers, 0)
        for i, j in zip(*np.triu_indices(len(idle), 1), strict=True):
            if (both := (idle[i] == idle[j]) & (idle[i] > 0)).any():
                raise InputError(
                    f"classes {i + 1} and {j + 1} both have weight 0 in one tier"
                    f"{place(int(np.argmax(both)), self.shape)}, so it is unclear how they share "
                    "the server: give them positive weights in a later tier"
                )


def allow_beta(classes: int, instead: str, name: str = "beta") -> None:
    """Refuse one number as the weights of more classes, and say what to give ``instead``."""
    if classes != 2:
        raise InputError(f"{name} is for two classes: give {instead}")


def schedule_of(values: Array, tiers: Array) -> Schedule:
    """Of one valid setting. Equal schedules come out equal, however they were stated."""
    # On so few numbers plain Python is ten times as fast as NumPy.
    given = values.tolist()
    keys = [2 * tier + (x == 0) for x, tier in zip(given, tiers.tolist(), strict=True)]
    levels, largest = sorted(set(keys)), max(given) or 1
    ranks, scaled = tuple(map(levels.index, keys)), [x / largest if x else 1.0 for x in given]
    scaled = [max(x, sys.float_info.min) for x in scaled]
    totals = [0.0] * len(levels)
    for rank, x in zip(ranks, scaled, strict=True):
        totals[rank] += x
    return Schedule(tuple([x / totals[k] for k, x in zip(ranks, scaled, strict=True)]), ranks)


class WeightsGrid(BetaGrid):
    """The same for any number of classes. From three, a "beta" is the number of a schedule."""

    def __init__(self, batch: Batch, weights: Any, **others: Array) -> None:
        self._schedules: list[Schedule] = []
        if (classes := batch.kernel.classes) == 2:
            super().__init__(batch, weights, **others)
            return
        # gpsq and each exported package have their own class, and take each other's.
        if not hasattr(weights, "_require_classes"):
            raise InputError(
                f"beta is for two classes: give {PACKAGE}.Weights([...]) with {classes} weights"
            )
        weights._require_classes(classes)
        settings = (x.reshape(classes, -1).T for x in (weights.values, weights.tiers))
        known: dict[Schedule, int] = {}
        numbers = [known.setdefault(x, len(known)) for x in map(schedule_of, *settings)]
        self._schedules = list(known)
        self.batch, self.grid = batch, Grid(batch.shape, weights=weights.values[0], **others)
        self.beta = self.grid.table(np.array(numbers, int).reshape(weights.shape))
        self.others = {name: self.grid.table(array) for name, array in others.items()}
        self.bad = None
        if batch.invalid.size:
            self.bad = np.broadcast_to((batch.status != 0)[:, None], self.beta.shape)

    def schedule(self, beta: float) -> Schedule:
        return self._schedules[int(beta)] if self._schedules else Schedule.of_beta(beta)

    def numbered(self, places: Array) -> tuple[Array, list[Schedule]]:
        """The number of the schedule at each of these flat places, and the schedules."""
        if self._schedules:
            return self.beta.take(places), self._schedules
        betas, numbers = np.unique(self.beta.take(places), return_inverse=True)
        return numbers, [Schedule.of_beta(beta) for beta in betas.tolist()]


def by_class(name: str, given: Any) -> Array:
    """An array, or a list whose entries broadcast, such as [1, 2, numpy.arange(1, 9)]."""
    if isinstance(given, list | tuple) and given:
        rows = [real_array(name, row) for row in given]
        shape = common_shape({f"{name}[{j}]": row.shape for j, row in enumerate(rows)})
        return _stacked(rows, shape)
    if not (array := real_array(name, given)).ndim:
        raise InputError(f"{name} must be a list, with one entry for each class")
    return array


def _stacked(rows: Array | list[Array], shape: tuple[int, ...]) -> Array:
    found = np.empty((len(rows), *shape))
    for j, row in enumerate(rows):
        found[j] = row
    return found
