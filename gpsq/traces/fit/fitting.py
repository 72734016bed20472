"""Fit a model of bursty sources to a Trace, and compare it with the replay."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...model.model import Model
from ...model.sources import Modulated
from ...runtime.errors import Finding, InputError, warn
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Traffic
from ...runtime.weights import Weights
from ...solvers.budget import OUT_OF_BUDGET, Budget
from ...solvers.door import solver_for
from ...solvers.tolerances import default_rtol
from ..records import TraceArrivals
from ..replay.link import replay, schedule_for
from ..units import parse_rate, show_time
from .bursts import Counts, Phases
from .matching import match, traffic_of
from .verdict import MAX_RATIO, verdict

# The tolerance of the model's means. A tighter one takes long for many classes with many phases.
PAIR_RTOL, MANY_RTOL = 1e-4, 0.05
# The percentile is only reported, and compared by a wide factor.
P99_RTOL = 0.1
# Of what is left of the budget: the share of a search for phases, of its model's means, and of the
# chosen model's percentiles.
SEARCH_SHARE, MEANS_SHARE, P99_SHARE = 0.4, 0.5, 0.1
# The shortest slot, over the shortest mean service. A service is then all but exponential.
SHORTEST_SLOT = 1 / 8
# Doubles hold slot numbers, and the chances of rare events, well up to here.
MAX_SLOTS = 10**12


@dataclass(frozen=True, eq=False)
class TraceFit:
    """A ``model`` of a trace, whose ``slot`` lasts this many seconds. Arrays are by class.

    ``model_mean`` and ``replay_mean`` are the mean delays in seconds, and ``model_error`` is the
    solver's error in the first. ``differs`` is whether some class's two means are more than a
    factor 1.5 apart. ``model_p99``, ``model_p99_error``, ``replay_p99`` and ``p99_differs`` say
    the same of the delays' 99th percentiles, which the fit does not try to match.
    ``load`` is each class's share of the link, and ``phases`` counts its phases.
    ``findings`` lists the warnings about the trace and the fit.
    ``unit`` is what the trace's sizes count, as in a Replay.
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
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    unit: str = "bytes"
    _: KW_ONLY
    model_p99: Array
    model_p99_error: Array
    replay_p99: Array
    p99_differs: bool


class _Attempt(NamedTuple):
    factor: float
    phases: list[Phases]
    queues: Array
    error: Array
    is_cut_short: bool


def fit(trace: TraceArrivals, rate: Any, weights: Any, scheduler: str, name: str) -> TraceFit:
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
    measured = replay(trace, weights, link, scheduler, None, None)
    replayed, replay_p99 = measured.mean, measured.quantile(0.99)
    # Little's law, from a delay in seconds to a queue.
    arrivals = counts / slots / slot
    rtol = max(PAIR_RTOL if classes == 2 else MANY_RTOL, default_rtol(classes))
    budget = Budget()

    def attempt(slots_of: list[Array]) -> _Attempt:
        counted = [Counts(x, slots) for x in slots_of]
        with budget.part(SEARCH_SHARE):
            phases = match(counted, mu, schedule, replayed * arrivals, budget)
            is_cut_short = budget.has_ended
        solver = budget.of(solver_for(traffic_of(phases, mu)), 1 / MEANS_SHARE)
        value, error, _ = solver.means(schedule, rtol)
        factor = _factors(value / arrivals, replayed).max()
        return _Attempt(np.nan_to_num(factor, nan=np.inf), phases, value, error, is_cut_short)

    best = attempt([positions[x] for x in own])
    sizes_vary = any(np.ptp(trace.sizes[x]) for x in own)
    if best.factor > MAX_RATIO and sizes_vary and not best.is_cut_short:
        # The bursts may lie in the sizes, and not in the number of arrivals.
        with suppress(InputError):
            by_work = attempt([_by_work(positions[x], trace.sizes[x]) for x in own])
            best = min(best, by_work, key=lambda x: x.factor)
    phases, modelled, error = best.phases, best.queues / arrivals, best.error / arrivals
    sources = [x.stated(j) for j, x in enumerate(phases)]
    fixed = {f"mu{j + 1}": chance for j, chance in enumerate(mu.tolist())}
    model = Model(sources, fixed=fixed, name=name, classes=classes)
    p99, p99_error = slot * _p99(traffic_of(phases, mu), schedule, budget)
    differs = bool(best.factor > MAX_RATIO)
    p99_differs = _percentiles_differ(p99, replay_p99, slot)
    apart = {"mean delays": (modelled, replayed)} if differs else {}
    if p99_differs:
        apart["99th percentiles of the delay"] = p99, replay_p99
    words = None
    if apart:
        setting = Weights(schedule.weights, np.add(schedule.tiers, 1))
        # It is repeated beside answers that are in slots.
        unit = f"The model counts time in slots of {show_time(slot)}"
        warn(words := f"{verdict(apart, str(setting), show_time)}. {unit}")
    if differs and best.is_cut_short:
        warn(f"{OUT_OF_BUDGET}, so a closer model may exist")
    if not (error <= MANY_RTOL * modelled).all():
        warn(f"the model's means are known only to {np.max(error / modelled):.0%}")
    _warn_if_rough(p99, p99_error, slot)
    sizes = tuple(len(x.batches) for x in phases)
    return TraceFit(
        *(model, slot, load, sizes, modelled, error, replayed, differs, sources, words),
        unit=trace.unit.name,
        model_p99=p99,
        model_p99_error=p99_error,
        replay_p99=replay_p99,
        p99_differs=p99_differs,
    )


def _factors(first: Array, second: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(first / second, second / first))


def _percentiles_differ(modelled: Array, replayed: Array, slot: float) -> bool:
    """The model's delays are whole slots, so rounding the replay's up to one is no difference."""
    nearest = np.clip(modelled, replayed, slot * np.ceil(np.round(replayed / slot, 6)))
    return bool((_factors(modelled, nearest) > MAX_RATIO).any())


def _p99(traffic: Traffic, schedule: Schedule, budget: Budget) -> Array:
    """In slots, as [value or error, class]. As in a replay, a delay includes the service."""
    solver = budget.of(solver_for(traffic), 1 / P99_SHARE)
    # A model is worth having even where its percentiles are out of reach.
    with suppress(InputError):
        value, error, _ = solver.delay_quantiles(schedule, np.array([0.99]), P99_RTOL)
        return np.array([value[:, 0], error[:, 0]])
    return np.full((2, len(schedule.weights)), [[np.nan], [np.inf]])


def _warn_if_rough(p99: Array, error: Array, slot: float) -> None:
    if not np.isfinite(p99 + error).all():
        warn("a 99th percentile of the model cannot be resolved, and so was not compared")
    elif (error > P99_RTOL * p99 + slot).any():
        warn(f"the model's 99th percentiles are known only to {np.max(error / p99):.0%}")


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
