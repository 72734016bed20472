"""Send a trace through a scheduler, packet by packet, and sum up what each class met."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.arrays import real_array, unit_array
from ...runtime.errors import InputError, one_of, suggestion, warn
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.weights import Weights, schedule_of
from ..units import parse_rate, parse_size, show_rate, show_time
from . import _replay  # type: ignore[attr-defined]

if TYPE_CHECKING:
    from ..trace import Trace

SCHEDULERS = ("drr", "gps")
# Real schedulers count whole bytes. From this quantum, rounding moves a share by at most 0.5%.
WHOLE_QUANTA_FROM = 100
# Below this share of the largest packet, adding a quantum to a deficit would lose its digits.
LEAST_QUANTUM = 1e-9


class Link:
    """A trace before a link, laid out once for any number of replays."""

    def __init__(
        self, trace: Trace, scheduler: str = "drr", buffer: Any = None, quantum: Any = None
    ) -> None:
        one_of("scheduler", scheduler, SCHEDULERS)
        self.trace, self.scheduler, self.names = trace, scheduler, trace.names
        self.limits = _limits(buffer, trace.names)
        self.largest = float(trace.sizes.max())
        self.quantum = (self.largest or 1.0) if quantum is None else parse_size(quantum, "quantum")
        if quantum is not None and scheduler == "gps":
            raise InputError("a quantum is for the scheduler 'drr': fluid GPS has none")
        if self.quantum < LEAST_QUANTUM * self.largest:
            raise InputError(f"the quantum {quantum!r} is too small: use the scheduler 'gps'")
        self.classes = np.ascontiguousarray(trace.classes, np.int8)
        self.counts = np.array([np.count_nonzero(self.classes == j + 1) for j in range(len(self))])
        if not self.counts.sum() == len(self.classes) == len(trace.times) == len(trace.sizes):
            raise InputError("the trace's arrays were changed: make a new Trace of them")
        self._starts = [0, *np.cumsum(self.counts).tolist()]
        self.times, self.sizes = (
            np.ascontiguousarray(x, float) for x in (trace.times, trace.sizes)
        )
        self.work = np.array(_replay.totals(self.classes, self.sizes, len(self)))

    def __len__(self) -> int:
        return len(self.names)

    def regroup(self, values: Array, back: bool = False) -> Array:
        found = np.empty(len(values))
        _replay.regroup(
            self.classes, self._starts, np.ascontiguousarray(values, float), found, back
        )
        return found

    def split(self, grouped: Array) -> list[Array]:
        return [grouped[start:stop] for start, stop in pairwise(self._starts)]

    def run(self, schedule: Schedule, rate: float) -> Replay:
        """One replay, without warnings. The rate is in bytes a second."""
        if not np.isfinite(self.trace.duration + float(self.work.sum()) / rate):
            raise InputError(f"the rate {rate:g} is too small for these sizes")
        quanta = self._quanta(schedule) if self.scheduler == "drr" else None
        shares = schedule.weights if quanta is None else quanta
        delays = np.empty(len(self.times))
        arrays = self.classes, self.times, self.sizes, delays
        peak, lost = _replay.serve(
            *arrays, self._starts, schedule.tiers, shares, self.limits, rate, quanta is None
        )
        return Replay(self, rate, quanta, delays, np.array(peak), np.array(lost))

    def _quanta(self, schedule: Schedule) -> Array:
        weights, tiers = np.array(schedule.weights), np.array(schedule.tiers)
        least = np.array([weights[tiers == tier].min() for tier in tiers])
        quanta = self.quantum * (weights / least)
        if self.quantum >= WHOLE_QUANTA_FROM and self.quantum.is_integer():
            return np.asarray(np.round(quanta))
        # Normalised weights leave a 3 as 2.9999999999999996, which would send only two packets.
        return np.array([float(f"{x:.14g}") for x in quanta])


class Replay:
    """What each class met in a replay. Delays are seconds from arrival to the last byte.

    ``names``, ``packets``, ``load``, ``mean``, ``peak`` (the largest backlog, in bytes), ``loss``
    (a share of the packets) and ``quanta`` (None for fluid GPS) have an entry for each class.
    ``delays`` has one for each packet, which is NaN if it was lost. ``rate`` is bytes a second.
    """

    def __init__(
        self, link: Link, rate: float, quanta: Any, grouped: Array, peak: Array, lost: Array
    ) -> None:
        self._link, self._grouped = link, grouped
        self.names, self.packets, self.scheduler = link.names, link.counts, link.scheduler
        self.rate, self.quanta, self.peak = rate, quanta, peak
        self.loss = lost / np.maximum(link.counts, 1)
        self.load = link.work / rate / (link.trace.duration or np.nan)

    @cached_property
    def delays(self) -> Array:
        return self._link.regroup(self._grouped, back=True)

    @cached_property
    def mean(self) -> Array:
        return np.array([own.mean() if own.size else np.nan for own in self._delivered()])

    def quantile(self, q: Any) -> Array:
        """The least delay that a share ``q`` of the delivered packets keep, as [class, ...]."""
        levels = real_array("q", q)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must be from 0 to 1, such as 0.99, not {q!r}")
        return np.array([quantile_of(own, levels) for own in self._delivered()])

    def _delivered(self) -> list[Array]:
        groups = zip(self._link.split(self._grouped), self.loss, strict=True)
        return [own[~np.isnan(own)] if loss else own for own, loss in groups]

    def __repr__(self) -> str:
        means = zip(self.names, map(show_time, self.mean), strict=True)
        return f"<Replay at {show_rate(self.rate)}, with the mean delays {dict(means)}>"


def quantile_of(delays: Array, levels: Any) -> Array:
    if not delays.size:
        return np.full(np.shape(levels), np.nan)
    # 0.07 * 100 is a little above 7, and must not count as 8 packets.
    ranks = np.maximum(np.ceil(np.multiply(levels, delays.size) * (1 - 1e-15)).astype(int) - 1, 0)
    return np.asarray(np.partition(delays, np.ravel(ranks))[ranks])


def replay(
    trace: Trace, weights: Any, rate: Any, scheduler: str, buffer: Any, quantum: Any
) -> Replay:
    schedule, speed = schedule_for(weights, trace.names), parse_rate(rate)
    found = Link(trace, scheduler, buffer, quantum).run(schedule, speed)
    warn_of_limits(found)
    return found


def schedule_for(weights: Any, names: tuple[str, ...]) -> Schedule:
    """From a Weights, a list of weights, a mapping by name, or a beta."""
    classes = len(names)
    if isinstance(weights, Mapping):
        given = {class_number(name, names): weight for name, weight in weights.items()}
        if missing := [name for j, name in enumerate(names) if j not in given]:
            raise InputError(f"the class {missing[0]!r} has no weight")
        weights = [given[j] for j in range(classes)]
    if not isinstance(weights, Weights):
        values = real_array("weights", weights)
        if classes == values.size == 1:
            return Schedule((1.0,), (0,))
        if not values.ndim and classes != 2:
            raise InputError(f"beta is for two classes: give {classes} weights")
        weights = Weights(values) if values.ndim else Weights._of_beta(unit_array("beta", values))
    if weights is None or weights.shape:
        raise InputError("a replay takes one setting of the weights")
    weights._require_classes(classes)
    return schedule_of(weights.values, weights.tiers)


def warn_of_limits(found: Replay) -> None:
    link = found._link
    if (load := found.load.sum()) >= 1:
        warn(
            f"the link is overloaded: the trace brings {show_rate(load * found.rate)}/s, a load "
            f"of {load:.3g}. Without a buffer limit, delays grow with the length of the trace"
        )
    tick = link.trace._resolution
    if blurred := [name for name, mean in zip(link.names, found.mean, strict=True) if mean < tick]:
        warn(
            f"the trace's clock ticks every {show_time(tick)}, which is more than the mean delay "
            f"of {', '.join(map(repr, blurred))}. Arrivals within a tick count as simultaneous, "
            "so these delays say more about the clock than about the link"
        )


def class_number(name: object, names: tuple[str, ...]) -> int:
    """The place of a class, from its name or from its number."""
    numbers = [str(j + 1) for j in range(len(names))]
    for known in (list(names), numbers):
        if str(name) in known:
            return known.index(str(name))
    raise InputError(
        f"there is no class {name!r}{suggestion(str(name), names)}; "
        f"the classes are {', '.join(map(repr, names))}"
    )


def _limits(buffer: Any, names: tuple[str, ...]) -> list[float]:
    if isinstance(buffer, Mapping):
        given = {class_number(name, names): size for name, size in buffer.items()}
        buffer = [given.get(j) for j in range(len(names))]
    sizes = list(buffer) if np.ndim(buffer) else [buffer] * len(names)
    if len(sizes) != len(names):
        raise InputError(f"there are {len(sizes)} buffer limits, but {len(names)} classes")
    return [np.inf if x is None or x == np.inf else parse_size(x, "buffer") for x in sizes]
