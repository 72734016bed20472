"""What the classes of one parameter set get at each schedule that a search tries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...runtime.batch import Batch
from ...runtime.errors import warn
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...solvers.budget import Budget
from ...solvers.door import of_packets, solver_of_set
from ...solvers.interface import Answer
from ...solvers.questions import is_simulated, length_error, mean_rtol
from ..class_problem import FINEST_DEFAULT
from ..tail_targets import QUESTIONS, known_chance

# Slopes only steer, so they need few digits.
SLOPE_RTOL = 1e-2
# The smallest losses are known to no more digits than this.
LOSS_RTOL = 1e-4


class Landscape:
    """Answers are [value or error, class]. What was not found is NaN, with an infinite error."""

    def __init__(self, batch: Batch, index: int, rtol: float | None) -> None:
        batch = of_packets(batch)
        self._kernel, self.classes = batch.kernel, batch.kernel.classes
        self.budget, self.limited = Budget(), np.isfinite(batch.buffers[:, index])
        self._tail_error = length_error(batch)
        self._solver = self.budget.of(solver_of_set(batch, index), QUESTIONS)
        usual = mean_rtol(batch.kernel, "simulation" if is_simulated(batch) else "auto")
        self.rtol = rtol or max(usual, FINEST_DEFAULT * (self.classes > 2))
        self._asked_rtol, self._mu = rtol, batch.mu[:, index]
        self.rho = batch.rates[:, index] / self._mu
        self._known: dict[tuple[Any, ...], Any] = {}

    def measure(self, of: str, schedule: Schedule) -> Array:
        """The means of "queue", "delay" or "work", or the "loss"."""
        return self._once((of, schedule), lambda: np.array(self._solve(of, schedule)))

    def slopes(self, of: str, schedule: Schedule) -> Array:
        """Of ``measure`` in the log-weights, as [class, weight]; NaN where there is no gradient."""

        def solve() -> Array:
            found = (
                None if self._kernel.has_laws else self._solver.gradient(schedule, SLOPE_RTOL, of)
            )
            if found is None:
                return np.full((self.classes, self.classes), np.nan)
            return np.asarray(found.value[:, -self.classes :] * schedule.weights)

        if of == "work":
            return np.asarray(self.slopes("queue", schedule) / self._mu[:, None])
        return self._once(("slopes", of, schedule), solve)

    def overflow(self, queue: int, level: float, schedule: Schedule) -> tuple[float, float]:
        def solve() -> Array:
            (tail,), _ = self._solver.tails(schedule, self._tail_error, queues=[queue])
            return np.array(known_chance(*tail.above(np.array(int(level)))))

        value, error = self._once(("overflow", queue, level, schedule), solve)
        return value, error

    def lateness(self, queue: int, level: float, schedule: Schedule) -> tuple[float, float]:
        """P(delay > level)."""

        def solve() -> Array:
            asked = schedule, np.array([level]), self._asked_rtol, [queue]
            return np.array(known_chance(*self._solver.delay_tails(*asked)[:2]))

        value, error = self._once(("lateness", queue, level, schedule), solve)
        return value, error

    def percentile(self, queue: int, share: float, schedule: Schedule) -> float:
        asked = schedule, np.array([share]), self._asked_rtol, [queue]
        return float(self._solver.delay_quantiles(*asked).value.item())

    def on_top(self, queue: int) -> Schedule:
        """That class has strict priority, and the others follow it one by one."""
        ranks = [0 if j == queue else j + (j < queue) for j in range(self.classes)]
        return Schedule((1.0,) * self.classes, tuple(ranks))

    def report(self, of: str, schedule: Schedule, queues: Array) -> None:
        """Warn if an answer rests on means that are far from their tolerance."""
        value, error = self.measure(of, schedule)[:, queues]
        if of != "loss" and (poor := ~(error <= max(2 * self.rtol, 1e-4) * value)).any():
            worst = np.nan_to_num(error[poor] / value[poor], nan=np.inf, posinf=np.inf).max()
            warn(f"this answer rests on means with a relative error of up to {worst:.1e}")

    def _solve(self, of: str, schedule: Schedule) -> tuple[Array, Array]:
        if of == "loss":
            return self._solver.losses(schedule, max(LOSS_RTOL, self.rtol))[:2]
        if of == "delay":
            return self._solver.mean_delays(schedule, self.rtol)[:2]
        if of == self._kernel.quantity:
            return self._solver.means(schedule, self.rtol)[:2]
        if of == "queue":
            value, error = self.measure("delay", schedule)
            return self._solver.admitted(schedule, Answer(value, error, ""))[:2]
        value, error = self.measure("queue", schedule) / self._mu
        return value, error

    def _once(self, key: tuple[Any, ...], solve: Callable[[], Array]) -> Array:
        if key not in self._known:
            self._known[key] = solve()
        return np.asarray(self._known[key])
