"""One parameter set's targets, each as a limit on a number that a solve gives."""

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ..tail_targets import LOG_FLOOR
from ..targets import Limit, Targets
from .landscape import Landscape


class Limits:
    """A class without arrivals meets every target, as any class meets a probability of 1."""

    def __init__(self, landscape: Landscape, targets: Targets, index: int) -> None:
        self.landscape = landscape
        present = np.flatnonzero(landscape.rho > 0).tolist()
        self._stated = [x for j in present for x in targets.limits(j, index)]
        self.each = [x for x in self._stated if self._binds(x)]
        self.most = np.array([x.most for x in self.each])
        self.matter = np.isin(np.arange(landscape.classes), [x.queue for x in self.each])

    def _binds(self, limit: Limit) -> bool:
        if limit.kind == "loss" and not self.landscape.limited[limit.queue]:
            return False
        return limit.most < (np.inf if limit.kind == "delay" else 1)

    def value(self, limit: Limit, schedule: Schedule) -> tuple[float, float]:
        """And its error. What was not found counts as a miss, but no sure one."""
        if limit.kind == "overflow":
            return self.landscape.overflow(limit.queue, limit.level, schedule)
        if limit.kind == "within":
            return self.landscape.lateness(limit.queue, limit.level, schedule)
        value, error = self.landscape.measure(limit.kind, schedule)[:, limit.queue]
        return (value, error) if np.isfinite(error) else (np.finfo(float).max ** 0.5,) * 2

    def used(self, schedule: Schedule) -> Array:
        """The share of each limit that is used, and its error, as [2, limit]."""
        found = np.array([self.value(x, schedule) for x in self.each]).reshape(-1, 2)
        return np.asarray(found.T / self.most)

    def margin(self, schedule: Schedule) -> float:
        return float(1 - self.used(schedule)[0].max(initial=0))

    def heights(self, schedule: Schedule) -> Array:
        """Positive where a limit is missed. Losses and tails span many decades, hence the log."""
        return np.log((self.used(schedule)[0] + LOG_FLOOR) / (1 + LOG_FLOOR))

    def slopes(self, schedule: Schedule) -> Array:
        """Of the heights. Tails have no gradient."""
        if any(x.is_tail for x in self.each):
            return np.full((len(self.each), self.landscape.classes), np.nan)
        rows = np.array([self.landscape.slopes(x.kind, schedule)[x.queue] for x in self.each])
        with np.errstate(invalid="ignore"):
            return np.asarray(rows / (self.most * (self.used(schedule)[0] + LOG_FLOOR))[:, None])

    def on_top(self) -> dict[str, Array]:
        """What each class gets with strict priority, by the kind of target."""
        found: dict[str, Array] = {}
        for x in self._stated:
            row = found.setdefault(x.kind, np.full(self.landscape.classes, np.nan))
            top = self.landscape.on_top(x.queue)
            if x.kind == "within":
                row[x.queue] = self.landscape.percentile(x.queue, 1 - x.most, top)
            elif x.kind == "overflow":
                row[x.queue] = self.value(x, top)[0]
            else:
                row[x.queue] = self.landscape.measure(x.kind, top)[0, x.queue]
        return found
