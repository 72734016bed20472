"""Fit a model of bursty sources to a Trace, and compare it with the replay."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...model.model import Model
from ...model.sources import Modulated
from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ...runtime.weights import Weights
from ...solvers.many import ManySolver, default_rtol
from ..replay.link import schedule_for
from ..units import parse_rate, show_time
from .bursts import Counts, Phases
from .matching import match, traffic_of
from .verdict import verdict

if TYPE_CHECKING:
    from ..trace import Trace

# A model differs from its trace past this factor, within which real traffic can be matched.
FACTOR = 1.5
# The tolerance of the model's means. A tighter one takes long for many classes with many phases.
PAIR_RTOL, MANY_RTOL = 1e-4, 0.05
# The shortest slot, over the shortest mean service. A service is then all but exponential.
SHORTEST_SLOT = 1 / 8
# Doubles hold slot numbers, and the chances of rare events, well up to here.
MAX_SLOTS = 10**12


@dataclass(frozen=True, eq=False)
class TraceFit:
    """A ``model`` of a trace, whose ``slot`` lasts this many seconds. Arrays are by class.

    ``model_mean`` and ``replay_mean`` are the mean delays in seconds, and ``model_error`` is the
    solver's error in the first. ``differs`` is whether some class's two means are more than a
    factor 1.5 apart. ``load`` is each class's share of the link, and ``phases`` counts its phases.
    """

    model: Model = field(repr=False)
    slot: float
    load: Array
    phases: tuple[int, ...]
    model_mean: Array
    model_error: Array
    replay_mean: Array
    differs: bool
    _sources: list[str | Modulated] = field(repr=False)
    _verdict: str | None = field(repr=False)


class _Attempt(NamedTuple):
    factor: float
    phases: list[Phases]
    queues: Array
    error: Array


def fit(trace: Trace, rate: Any, weights: Any, scheduler: str, name: str) -> TraceFit:
    link, classes = parse_rate(rate), len(trace.names)
    if classes < 2:
        raise InputError("a model has two or more classes, and the trace has one")
    weights = np.ones(classes) if weights is None else weights
    schedule = schedule_for(weights, trace.names)
    own = [trace.classes == j + 1 for j in range(classes)]
    for label, chosen in zip(trace.names, own, strict=True):
        if not trace.sizes[chosen].any():
            raise InputError(f"the class {label!r} has no traffic to fit: leave it out")
    counts = np.array([chosen.sum() for chosen in own])
    service = np.array([trace.sizes[chosen].mean() for chosen in own]) / link
    slot = _slot(counts, service, float(((trace.sizes / link) ** 2).sum()))
    if not trace.duration < MAX_SLOTS * slot:
        raise InputError(f"the trace spans more than {MAX_SLOTS:.0e} slots: is the rate right?")
    positions = (trace.times / slot).astype(np.int64)
    slots, mu = int(positions[-1]) + 1, np.minimum(np.round(slot / service, 14), 1)
    if (load := counts / slots / mu).sum() >= 1:
        raise InputError(
            f"the trace is unstable: its load at this rate is {load.sum():.4g}, which must be "
            "below 1 for a model. A replay takes any load"
        )
    if not mu.all():
        raise InputError("the classes' sizes are too far apart for a model")
    replayed = np.asarray(trace.replay(weights, link, scheduler).mean)
    # Little's law, from a delay in seconds to a queue.
    arrivals = counts / slots / slot
    rtol = max(PAIR_RTOL if classes == 2 else MANY_RTOL, default_rtol(classes))

    def attempt(slots_of: list[Array]) -> _Attempt:
        phases = match([Counts(x, slots) for x in slots_of], mu, schedule, replayed * arrivals)
        value, error, _ = ManySolver(traffic_of(phases, mu)).means(schedule, rtol)
        factor = np.maximum(value / arrivals / replayed, replayed * arrivals / value).max()
        return _Attempt(np.nan_to_num(factor, nan=np.inf), phases, value, error)

    best = attempt([positions[x] for x in own])
    if best.factor > FACTOR and any(np.ptp(trace.sizes[x]) for x in own):
        # The bursts may lie in the sizes, and not in the number of arrivals.
        with suppress(InputError):
            by_work = attempt([_by_work(positions[x], trace.sizes[x]) for x in own])
            best = min(best, by_work, key=lambda x: x.factor)
    phases, modelled, error = best.phases, best.queues / arrivals, best.error / arrivals
    sources = [x.stated(j) for j, x in enumerate(phases)]
    fixed = {f"mu{j + 1}": chance for j, chance in enumerate(mu.tolist())}
    model = Model(sources, fixed=fixed, name=name, classes=classes)
    words = None
    if differs := bool(best.factor > FACTOR):
        setting = Weights(schedule.weights, np.add(schedule.tiers, 1))
        words = verdict(f"mean delays at {setting}", modelled, replayed, show_time)
        # It is repeated beside answers that are in slots.
        warn(words := f"{words}. The model counts time in slots of {show_time(slot)}")
    if not (error <= MANY_RTOL * modelled).all():
        warn(f"the model's means are known only to {np.max(error / modelled):.0%}")
    sizes = tuple(len(x.batches) for x in phases)
    return TraceFit(model, slot, load, sizes, modelled, error, replayed, differs, sources, words)


def _by_work(positions: Array, sizes: Array) -> Array:
    """The slots of as many packets of the mean size, which bring the same work as these."""
    packets = np.round(np.cumsum(sizes) / sizes.mean()).astype(np.int64)
    return np.repeat(positions, np.diff(packets, prepend=0))


def _slot(counts: Array, service: Array, squares: float) -> float:
    """The slot at which the services' squares add up to ``squares``, as the mean wait follows them.

    A geometric service of mean m has the mean square 2 m² - m slot, and lasts a slot or more.
    """
    wanted = (2 * counts @ service**2 - squares) / (counts @ service)
    shortest = service.min()
    # Equal sizes must give exactly one slot, whatever the rounding.
    return float(shortest * np.clip(np.round(wanted / shortest, 6), SHORTEST_SLOT, 1))
