"""Queues whose service times have their own laws. What the projection lacks is simulated."""

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ..aims import Aim
from ..interface import Answer, Queues
from ..tolerances import SIMULATED_RTOL
from .solver import TierSolver


class ServiceSolver(TierSolver):
    def _to_project(self, schedule: Schedule, aim: Aim, classes: list[int]) -> list[int]:
        """An axis holds work, which in continuous time gives no distribution of the packets."""
        is_of_packets = aim.measure in ("variance", "length") and not self.traffic.discrete
        if is_of_packets or self._is_limited:
            return []
        return super()._to_project(schedule, aim, classes)

    def _delays(
        self, measure: str, schedule: Schedule, levels: Array, rtol: float | None, queues: Queues
    ) -> Answer:
        laws = self.traffic.service or ()
        if not (self._is_limited or any(laws[j].has_constant for j in self._present)):
            return super()._delays(measure, schedule, levels, rtol, queues)
        chosen = self._chosen(queues)
        self._begin(schedule, measure, rtol or 0.0)
        found = np.full((2, len(chosen), np.size(levels)), np.nan)
        rows = [row for row, j in enumerate(chosen) if j in self._present]
        if rows and np.size(levels):
            rtol = rtol or (SIMULATED_RTOL if measure == "quantile" else None)
            present = [chosen[row] for row in rows]
            found[:, rows] = self._simulated_delays(measure, schedule, levels, rtol, present)
        return Answer(found[0], found[1], "simulation")

    @property
    def _is_limited(self) -> bool:
        return any(places < np.inf for places in self.traffic.buffers or ())
