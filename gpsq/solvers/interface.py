"""What every solver answers about one parameter set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from ..runtime._projection import Outcome, Packed
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from .aims import Aim
from .tails import Tail
from .tolerances import SIMULATED_RTOL, USUAL_SECONDS

# Classes count from 0. None stands for all of them.
Queues = Sequence[int] | None


class Answer(NamedTuple):
    """Values and their absolute errors, with the class first, and the method that gave them."""

    value: Array
    error: Array
    method: str


class Worker(Protocol):
    """A method that counts its work, in seconds."""

    spent: float


class Solver(ABC):
    """A solver never warns. It gives the best that it found, or NaN with an infinite error.

    Delays and gradients come from the projection.
    Work is counted in seconds of a typical core, and never timed. ``spent`` is all of it so far,
    and ``budget`` is for one question at its default tolerance.
    """

    spent: float = 0.0
    budget: float = USUAL_SECONDS
    # What the small workspace gave for the next question, if a batch's first pass has asked it.
    head_start: Outcome | None = None
    # Gives the traffic together with the way that it moves with the model's parameters.
    movable: Callable[[], Packed] | None = None

    def __init__(
        self,
        traffic: Traffic | Callable[[], Traffic],
        read: Callable[[], Packed | None] = lambda: None,
    ) -> None:
        """A Traffic is slow to build. While C can ``read`` the set, the projection needs none."""
        self._traffic, self._read = traffic, read

    @cached_property
    def traffic(self) -> Traffic:
        return self._traffic() if callable(self._traffic) else self._traffic

    @abstractmethod
    def means(self, schedule: Schedule, rtol: float) -> Answer:
        """The mean queue lengths."""

    def mean_delays(self, schedule: Schedule, rtol: float) -> Answer:
        """Of the admitted customers. A class without arrivals has NaN."""
        value, error, method = self.means(schedule, rtol)
        rates = np.array([rate or np.nan for rate in self._packed.rates])
        return Answer(value / rates, error / rates, method)

    def admitted(self, schedule: Schedule, delays: Answer) -> Answer:
        """The mean numbers of customers that have these mean ``delays``, by Little's law."""
        lost, rates = self.losses(schedule, SIMULATED_RTOL), np.array(self._packed.rates)
        value, error = (np.where(rates > 0, x * rates, 0) for x in delays[:2])
        error = error * (1 - lost.value) + np.where(np.isfinite(value), value, 0) * lost.error
        return Answer(value * (1 - lost.value), error, delays.method)

    def losses(self, schedule: Schedule, rtol: float) -> Answer:
        """The share of each class that is turned away, within rtol of it or of LEAST_LOSS."""
        return Answer(np.zeros(self._classes), np.zeros(self._classes), "exact")

    @abstractmethod
    def rough_means(self, schedule: Schedule) -> Array:
        """The same quickly, to guide a search. They are infinite where nothing was found."""

    @abstractmethod
    def variances(self, schedule: Schedule, rtol: float) -> Answer:
        """A pair of classes has its covariance as a third row."""

    @abstractmethod
    def tails(
        self, schedule: Schedule, error: float, chances: Sequence[Array] = (), queues: Queues = None
    ) -> tuple[list[Tail], str]:
        """The tails of the ``queues``, which aim at this absolute ``error``, and the method.

        They also aim to resolve each class's ``chances``, as a buffer size needs.
        """

    def delay_tails(
        self, schedule: Schedule, t: Array, rtol: float | None = None, queues: Queues = None
    ) -> Answer:
        """P(delay > t), as [queue, t]."""
        return self._delays("tail", schedule, t, rtol, queues)

    def delay_quantiles(
        self, schedule: Schedule, q: Array, rtol: float | None = None, queues: Queues = None
    ) -> Answer:
        """The least t with P(delay <= t) >= q, as [queue, q]."""
        return self._delays("quantile", schedule, q, rtol, queues)

    def gradient(self, schedule: Schedule, rtol: float, of: str = "queue") -> Answer | None:
        """The means' derivatives as [class, column], or None where only a simulation can serve.

        The columns are the parameters, if it is ``movable``, and then the weights as they are in
        the ``schedule``. That may hold a weight of 0. ``of`` is "queue", "delay" or "loss".
        """
        packed = self.movable() if self.movable else self._packed
        classes = list(range(len(packed.rates)))
        if np.isinf(packed.forecast(schedule, 1, rtol, budget=np.inf).error).any():
            return None
        aim = Aim(f"{of} gradient", rtol, len(classes))
        ask = partial(packed.gradient, schedule, aim.what, rtol)
        found = self._project(ask, aim, classes, aim.seconds(self.budget))
        return Answer(found.value, found.error, "projection")

    @cached_property
    def _packed(self) -> Packed:
        return self._read() or Packed(self.traffic)

    @cached_property
    def _classes(self) -> int:
        return len(self._packed.rates)

    def _chosen(self, queues: Queues) -> list[int]:
        return list(range(self._classes) if queues is None else queues)

    @contextmanager
    def _counting(self, worker: Worker) -> Iterator[None]:
        before = worker.spent
        try:
            yield
        finally:
            self.spent += worker.spent - before

    def _project(
        self, ask: Callable[..., Outcome], aim: Aim, wanted: list[int], seconds: float
    ) -> Outcome:
        """In the small workspace, and then in the big one for the classes that need it."""
        with progress("gpsq: projecting", None) as advance:
            found, self.head_start = self.head_start, None
            found = found or ask(wanted=wanted, budget=seconds, pulse=advance)
            self.spent += found.spent
            if not found.cramped or found.spent >= seconds:
                return found
            if not (
                short := [j for j in wanted if aim.short(found.value[j], found.error[j]).any()]
            ):
                return found
            again = ask(wanted=short, budget=seconds - found.spent, big=True, pulse=advance)
        self.spent += again.spent
        for j in short:
            if badness(again.error[j]) <= badness(found.error[j]):
                found.value[j], found.error[j] = again.value[j], again.error[j]
        return found._replace(projected=found.projected | again.projected)

    def _delays(
        self, measure: str, schedule: Schedule, levels: Array, rtol: float | None, queues: Queues
    ) -> Answer:
        aim, chosen = Aim(measure, rtol or 0.0, self._classes), self._chosen(queues)
        if not np.size(levels):
            return Answer(np.zeros((len(chosen), 0)), np.zeros((len(chosen), 0)), "projection")
        ask = partial(self._packed.delays, schedule, measure == "quantile", levels, aim.rtol)
        found = self._project(ask, aim, chosen, aim.share * aim.seconds(self.budget))
        shape = len(chosen), *np.shape(levels)
        value, error = (x[chosen].reshape(shape) for x in (found.value, found.error))
        return Answer(value, error, "projection")


def badness(error: Array) -> tuple[int, float]:
    """The better of two answers for a class has fewer gaps, or else the smaller errors."""
    missing = np.isinf(error)
    return int(missing.sum()), float(np.where(missing, 0, error).max(initial=0))
