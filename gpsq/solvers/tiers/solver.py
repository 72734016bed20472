"""Stationary queues of any number of classes: the projection, and rivals for what it leaves."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from math import ceil, floor, inf, log10
from typing import TYPE_CHECKING

import numpy as np

from ...runtime._projection import Packed
from ...runtime.errors import InputError, one_of
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ..aims import Aim
from ..interface import Answer, Queues, Solver, badness
from ..tails import AIMED, ENDLESS, MAX_POINTS, NEGLIGIBLE, TRUSTED, Tail
from ..tolerances import MOST_SECONDS, SIMULATED_DELAY_ACCURACY, WISHED_TAIL_ERROR, default_rtol

if TYPE_CHECKING:
    from .rivals import Pair, Rivals

# From the most exact to the least. An answer bears the name of the last that it needed.
METHODS = ("exact", "projection", "simulation")
# Tails go on to larger bases while one takes less than this.
QUICK_SECONDS = 0.02
# For a buffer size they go further, unless the forecast misses it by more than this factor.
MOST_FORECAST_MISS = 100
# A rough mean is simulated for this many steps: about a tenth of a second.
ROUGH_STEPS = 3 * 10**6
# A simulation's share of a budget. Its steps can take longer than they are counted, and the methods
# before it can overrun.
LEAST_SIMULATED_SHARE, MOST_SIMULATED_SHARE = 0.05, 0.75
# No simulation aims at a smaller relative error.
LEAST_SIMULATED_RTOL = 1e-10


class TierSolver(Solver):
    """Each class gets the quickest method that meets the tolerance, within one budget for all.

    "projection" and "simulation" are for the tiers that have no exact answer, though a forced
    simulation serves them all.
    """

    def __init__(
        self,
        traffic: Traffic | Callable[[], Traffic],
        method: str = "auto",
        read: Callable[[], Packed | None] = lambda: None,
    ) -> None:
        super().__init__(traffic, read)
        one_of("method", method, ("auto", *METHODS[1:]))
        self._method = method
        # The present question's budget, and what will have been spent when that is used up.
        self._allowed = self._end = 0.0

    def means(self, schedule: Schedule, rtol: float) -> Answer:
        return self._moments(schedule, self._begin(schedule, "mean", rtol))

    def mean_delays(self, schedule: Schedule, rtol: float) -> Answer:
        if self.traffic.conserves_work and not self.traffic.service:
            return super().mean_delays(schedule, rtol)
        found = self._moments(schedule, self._begin(schedule, "delay", rtol))
        absent = np.array(self._packed.rates) == 0
        found.value[absent] = found.error[absent] = np.nan
        return found

    def losses(self, schedule: Schedule, rtol: float) -> Answer:
        if self.traffic.conserves_work:
            return super().losses(schedule, rtol)
        return self._moments(schedule, self._begin(schedule, "loss", rtol))

    def rough_means(self, schedule: Schedule) -> Array:
        from ..sampled.queues import Sampled

        with self._counting(sampled := Sampled(self.traffic)):
            return sampled.one_run(schedule, ROUGH_STEPS)

    def variances(self, schedule: Schedule, rtol: float) -> Answer:
        return self._moments(schedule, self._begin(schedule, "variance", rtol))

    def tails(
        self, schedule: Schedule, error: float, chances: Sequence[Array] = (), queues: Queues = None
    ) -> tuple[list[Tail], str]:
        """They aim at less than ``error`` while that is quick."""
        aim, chosen = self._begin(schedule, "length", error), self._chosen(queues)
        chances = chances or [np.zeros(0)] * self._classes
        found = {j: Tail(np.zeros(1), float(j in self._present)) for j in chosen}
        asked, method = [j for j in self._present if j in chosen], 0

        def take(tails: dict[int, Tail], by: int) -> None:
            nonlocal method
            for j, tail in tails.items():
                if _rank(tail, chances[j]) <= _rank(found[j], chances[j]):
                    found[j], method = tail, max(method, by)

        def missed(j: int, share: float) -> Array:
            return np.asarray(chances[j][found[j].error_near(chances[j]) > share * chances[j]])

        if wanted := self._to_project(schedule, aim, asked):
            take(self._tails(schedule, aim, wanted, WISHED_TAIL_ERROR, QUICK_SECONDS), 1)
            if rare := {j: p for j in wanted if (p := missed(j, AIMED)).size}:
                take(self._finer_tails(schedule, aim, rare, found), 1)
        short = [j for j in asked if found[j].error > error or missed(j, TRUSTED).size]
        for pair in self._pairs(schedule, short):
            tails = pair.solver.tails(pair.beta, tuple(pair.places.values()))
            take(dict(zip(pair.places, tails, strict=True)), 0)
        if short and self._method != "projection":
            sampled, seconds = self._rivals.sampled, self._simulated_seconds
            rarest = sampled.rarest_tail(seconds)
            if left := [
                j
                for j in short
                if self._simulates(found[j].error, error) or (missed(j, TRUSTED) > rarest).any()
            ]:
                own = [chances[j] if j in left else np.zeros(0) for j in self._present]
                with self._counting(sampled):
                    tails = sampled.tails(self._rivals.of_present(schedule), error, seconds, own)
                doubt = self.traffic.doubt
                take({j: tails[self._present.index(j)].widened(doubt) for j in left}, 2)
        for j in asked:
            if missed(j, TRUSTED).size and (places := self._places):
                found[j] = found[j].ending_at(places[j])
        return [found[j] for j in chosen], METHODS[method]

    @property
    def _places(self) -> tuple[float, ...] | None:
        """What bounds the lengths. With laws in slots these count work, and buffers packets."""
        return None if self.traffic.service and self.traffic.discrete else self.traffic.buffers

    def _tails(
        self, schedule: Schedule, aim: Aim, wanted: list[int], wished: float, quick: float
    ) -> dict[int, Tail]:
        longest = float(self._packed.longest(schedule, NEGLIGIBLE, wanted=wanted).value)
        count = int(np.fmax(np.fmin(longest, MAX_POINTS // 2), 1)) + 1
        ask = partial(self._packed.tails, schedule, aim.rtol, min(wished, aim.rtol), quick, count)
        found = self._project(ask, aim, wanted, self._projected_seconds(aim))
        return {j: _cleaned(found.value[j], found.error[j]) for j in wanted}

    def _finer_tails(
        self, schedule: Schedule, aim: Aim, rare: dict[int, Array], known: dict[int, Tail]
    ) -> dict[int, Tail]:
        """For those of each class's ``rare`` chances that larger bases may resolve."""
        seconds, hopeful = self._projected_seconds(aim), {}
        reach = self._packed.forecast(schedule, 1, NEGLIGIBLE, wanted=rare, budget=seconds).error
        for j, chances in rare.items():
            least = max(min(reach[j], known[j].error) / MOST_FORECAST_MISS, NEGLIGIBLE) / TRUSTED
            if seconds > 0 and (chances > least).any():
                hopeful[j] = AIMED * chances[chances > least].min()
        if not hopeful:
            return {}
        finer = aim._replace(rtol=min(aim.rtol, *hopeful.values()))
        return self._tails(schedule, finer, list(hopeful), finer.rtol, 0)

    def _delays(
        self, measure: str, schedule: Schedule, levels: Array, rtol: float | None, queues: Queues
    ) -> Answer:
        """A queue takes all its points from one method, so that its curve falls."""
        self._begin(schedule, measure, rtol or 0.0)
        found = super()._delays(measure, schedule, levels, rtol, queues)
        poor = np.isinf(found.error)
        if measure == "tail":
            poor |= found.error > SIMULATED_DELAY_ACCURACY.allowed(found.value)
        if not (rows := np.flatnonzero(poor.any(axis=1)).tolist()):
            return found
        chosen = [self._chosen(queues)[row] for row in rows]
        values, errors = self._simulated_delays(measure, schedule, levels, rtol, chosen)
        for row, value, error in zip(rows, values, errors, strict=True):
            if badness(error) < badness(found.error[row]) or np.isinf(found.error[row]).all():
                found.value[row], found.error[row] = value, error
                found = found._replace(method="simulation")
        return found

    def _simulated_delays(
        self, measure: str, schedule: Schedule, levels: Array, rtol: float | None, chosen: list[int]
    ) -> Array:
        from ..sampled.delays import SimulatedDelays

        simulated = SimulatedDelays(self.traffic, schedule, chosen, self._simulated_seconds)
        with self._counting(simulated):
            return np.asarray(getattr(simulated, measure)(levels, rtol))

    def _moments(self, schedule: Schedule, aim: Aim) -> Answer:
        found, method = np.zeros((2, self._classes)), 0
        found[:, self._present] = [[np.nan], [inf]]

        def short() -> list[int]:
            return list(aim.short(found[0], found[1]).nonzero()[0].tolist())

        if wanted := self._to_project(schedule, aim, self._present):
            ask = partial(self._packed.moments, schedule, aim.order, aim.rtol)
            outcome = self._project(ask, aim, wanted, self._projected_seconds(aim))
            _improve(found, wanted, np.array([outcome.value, outcome.error])[:, wanted])
            method = int(any(outcome.projected >> j & 1 and found[1, j] < inf for j in wanted))
        for solver, beta, places in self._pairs(schedule, short()):
            solve = solver.means if aim.order == 1 else solver.second_moments
            _improve(found, list(places), np.array(solve(beta, aim.rtol))[:, list(places.values())])
        with np.errstate(all="ignore"):
            reached = found[1] / np.maximum(found[0], aim.smallest or -inf)
        left = [j for j in short() if self._simulates(reached[j], aim.rtol)]
        if left and _improve(found, self._present, self._simulated(schedule, aim, left)):
            method = 2
        return Answer(np.maximum(found[0], 0), found[1], METHODS[method])

    def _simulated(self, schedule: Schedule, aim: Aim, classes: list[int]) -> Array:
        rivals, seconds = self._rivals, self._simulated_seconds
        wanted = np.where(np.isin(self._present, classes), max(aim.rtol, LEAST_SIMULATED_RTOL), inf)
        sampled, own = rivals.sampled, rivals.of_present(schedule)
        with self._counting(sampled):
            if aim.order == 1:
                found = sampled.means(own, wanted, seconds, rivals.controls(schedule))
            else:
                others = {"delay": sampled.mean_delays, "loss": sampled.losses}
                found = others.get(aim.measure, sampled.variances)(own, wanted, seconds)
        finite = np.nan_to_num(abs(found[0]), posinf=0)
        found[1] += aim.forecast_order * self.traffic.doubt * finite
        return found

    def _begin(self, schedule: Schedule, measure: str, rtol: float) -> Aim:
        if not len(schedule.weights) == len(schedule.tiers) == self._classes:
            raise InputError(f"{self._classes} classes need {self._classes} weights and tiers")
        aim = Aim(measure, rtol, self._classes, self._method)
        self._allowed = aim.seconds(self.budget)
        self._end = self.spent + self._allowed
        return aim

    def _projected_seconds(self, aim: Aim) -> float:
        return self._end - self.spent - (1 - aim.share) * self._allowed

    @property
    def _simulated_seconds(self) -> float:
        left = max(self._end - self.spent, LEAST_SIMULATED_SHARE * self._allowed)
        return min(left, MOST_SIMULATED_SHARE * self._allowed)

    def _to_project(self, schedule: Schedule, aim: Aim, classes: list[int]) -> list[int]:
        """Those that are not better left to a rival. Every refusal comes before any work."""
        if self._method == "simulation":
            return []
        if self.head_start or aim.quick == inf or not classes:
            return classes
        forecast = partial(
            self._packed.forecast, schedule, aim.forecast_order, aim.rtol, wanted=classes
        )
        seconds, reach = forecast(budget=self._projected_seconds(aim))[:2]
        if not (slow := [j for j in classes if seconds[j] > aim.quick or reach[j] > aim.rtol]):
            return classes
        paired = [j for pair in self._rivals.pairs(schedule, slow) for j in pair.places]
        if not (slow := [j for j in slow if j not in paired]):
            return classes
        if reach[slow].max() > aim.rtol:
            self._require_memory(aim, forecast(budget=inf).error[slow].max())
        if self._method == "projection":
            return classes
        sampled, simulated = self._rivals.sampled, []
        for _, tier in self._rivals.tiers(schedule):
            if own := [j for j in tier if j in slow]:
                # A rare class makes a relative error dear to simulate, but not an absolute one.
                rare = [] if aim.measure == "length" else [self._present.index(j) for j in own]
                is_closer = reach[own].max() > max(aim.rtol, sampled.reach(self._allowed, rare))
                if is_closer or sampled.seconds(aim.rtol, rare) < seconds[own].max():
                    simulated += own
        return [j for j in classes if j not in simulated]

    def _require_memory(self, aim: Aim, projected: float) -> None:
        forced = self._method == "projection"
        if forced and projected == inf:
            raise InputError(
                "this traffic has too many classes, phases or joint batches to be projected "
                'in 2 GB of memory: use method="simulation"'
            )
        simulated = inf if forced else self._rivals.sampled.reach(MOST_SECONDS)
        reach = min(projected, simulated, default_rtol(self._classes))
        if aim.is_tighter_than_usual and aim.rtol < reach:
            unit = 10.0 ** floor(log10(reach))
            raise InputError(
                f"rtol = {aim.rtol:g} would need more than 2 GB of memory for these classes: "
                f"rtol = {ceil(reach / unit - 1e-9) * unit:.0e} is in reach"
            )

    def _pairs(self, schedule: Schedule, short: list[int]) -> Iterator["Pair"]:
        """Each gets its share of what is left of the budget, and its work is counted."""
        if not short or self._method == "simulation":
            return
        pairs = self._rivals.pairs(schedule, short)
        for done, pair in enumerate(pairs):
            if (left := self._end - self.spent) > 0:
                pair.solver.budget = left / (len(pairs) - done + 1)
                with self._counting(pair.solver):
                    yield pair

    def _simulates(self, reached: float, rtol: float) -> bool:
        """Whether a simulation would mend an answer that is missing, or fell short."""
        if 0 <= reached <= rtol or self._method == "projection":
            return False
        return not 0 <= reached < min(self._rivals.sampled.reach(self._simulated_seconds), 1)

    @cached_property
    def _present(self) -> list[int]:
        return [j for j, rate in enumerate(self._packed.rates) if rate > 0]

    @cached_property
    def _rivals(self) -> "Rivals":
        from .rivals import Rivals  # they need SciPy

        return Rivals(self.traffic, self._present)


def _improve(found: Array, classes: list[int], other: Array) -> bool:
    """Take the ``other`` values and errors where they are better. Says whether any were."""
    better = other[1] < found[1, classes]
    found[:, np.array(classes)[better]] = other[:, better]
    return bool(better.any())


def _rank(tail: Tail, chances: Array) -> tuple[int, float]:
    """The better of two tails gives more buffer sizes, or else has the smaller error."""
    return int(np.isnan(tail.sizes(chances)[0]).sum()) if chances.size else 0, tail.error


def _cleaned(values: Array, error: float) -> Tail:
    if not error < 1:
        return Tail(np.zeros(1), 1.0)
    if values[-1] == 1 and not error:
        return ENDLESS
    return Tail(np.minimum.accumulate(np.clip(values, 0, 1)), float(error + abs(values[-1])))
