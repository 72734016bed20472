"""Tails and percentiles of one customer's delay, at every parameter set and weight."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime.arrays import real_array, require
from ..runtime.batch import Batch
from ..runtime.errors import InputError, warn
from ..runtime.progress import progress
from ..runtime.results import Array, Served
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from ..runtime.weights import WeightsGrid
from .projection.delays import ACCURACY, Accuracy, Delays

# A formula's rounding must stay well below the accuracy of a tail.
INPUT_TOLERANCE = 1e-6
CAUSES = "Very long bursts, large batches, very rare classes and a load very near 1 can cause this"
# It gives [value or error, class, point], and the method.
Question = Callable[[Traffic, Schedule, Array, Callable[[], object]], tuple[Array, str]]


def accuracy(batch: Batch) -> Accuracy:
    """What a tail meets, or else warns. Phases seldom leave room to project a fourth class."""
    classes = batch.kernel.classes
    if classes < max(ACCURACY) or (classes == max(ACCURACY) and not _has_phases(batch)):
        return ACCURACY[classes]
    from .sampled import delays as simulated_delays

    return simulated_delays.ACCURACY


def _has_phases(batch: Batch) -> bool:
    valid = np.flatnonzero(batch.status == 0).tolist()
    return any(len(x.phases) > 1 for index in valid for x in batch.traffic(index).sources)


def delay_tail(batch: Batch, beta: Any, t: Any) -> Served:
    times = real_array("t", t)
    require("t", times, (times >= 0) & np.isfinite(times), "finite and at least 0")
    found, aim = _ask(batch, beta, tails, t=times), accuracy(batch)
    missed = np.isinf(found.error) | (found.error > aim.allowed(found.value))
    if missed.any():
        warn(
            f"{missed.sum()} of {missed.size} delay tails may be off by more than {aim.rtol:g} of "
            f"the probability, or of {aim.smallest:g} if that is larger: read .error. {CAUSES}"
        )
    return found


def delay_quantile(batch: Batch, beta: Any, q: Array) -> Served:
    found = _ask(batch, beta, quantiles, q=q)
    missed = np.isinf(found.error)
    if missed.any():
        warn(
            f"{missed.sum()} of {missed.size} percentiles of the delay cannot be resolved, and are "
            f"NaN. {CAUSES}, and so can a q very near 1"
        )
    return found


def tails(
    traffic: Traffic, schedule: Schedule, t: Array, pulse: Callable[[], object]
) -> tuple[Array, str]:
    found = _projected(Delays.tail, traffic, schedule, t, pulse)
    if traffic.classes == 2:
        return found, "projection"
    from .sampled import delays as simulated_delays

    poor = np.isinf(found[1]) | (found[1] > simulated_delays.ACCURACY.allowed(found[0]))
    if not (queues := np.flatnonzero(poor.any(axis=1)).tolist()):
        return found, "projection"
    simulated = simulated_delays.SimulatedDelays(traffic, schedule, queues).tail(t)
    return _better(found, queues, simulated)


def quantiles(
    traffic: Traffic, schedule: Schedule, q: Array, pulse: Callable[[], object]
) -> tuple[Array, str]:
    found = _projected(Delays.quantile, traffic, schedule, q, pulse)
    queues = np.flatnonzero(np.isinf(found[1]).any(axis=1)).tolist()
    if traffic.classes == 2 or not queues:
        return found, "projection"
    from .sampled.delays import SimulatedDelays

    return _better(found, queues, SimulatedDelays(traffic, schedule, queues).quantile(q))


def _projected(
    question: Callable[[Delays, int, Array], tuple[Array, Array]],
    traffic: Traffic,
    schedule: Schedule,
    levels: Array,
    pulse: Callable[[], object],
) -> Array:
    delays = Delays(traffic, schedule, pulse)
    return np.stack([question(delays, queue, levels) for queue in range(traffic.classes)], axis=1)


def _better(found: Array, queues: list[int], simulated: Array) -> tuple[Array, str]:
    """Each of the ``queues`` takes all its points from one method, so that its curve falls."""
    method = "projection"
    for queue, other in zip(queues, simulated.swapaxes(0, 1), strict=True):
        ours, theirs = ((np.isinf(x).sum(), x.max()) for x in (found[1, queue], other[1]))
        if theirs < ours or np.isinf(found[1, queue]).all():
            found[:, queue], method = other, "simulation"
    return found, method


def _ask(batch: Batch, beta: Any, question: Question, **argument: Array) -> Served:
    if batch.kernel.quantity != "queue":
        raise InputError(
            "a model with service-time pgfs counts work and not customers, so it has no delays of "
            "single customers; tail and quantile give the distribution of its work"
        )
    batch = batch.within(INPUT_TOLERANCE)
    points = WeightsGrid(batch, beta, **argument)
    (levels,) = points.others.values()
    value, error = np.zeros((2, len(batch.mu), *points.beta.shape))
    methods = np.full(points.beta.shape, "", "U10")
    traffics = lru_cache(maxsize=1)(batch.traffic)
    with progress("gpsq: delays", points.beta.size, "points") as advance:
        for index, weight, where in points.distinct():
            asked = traffics(index), points.schedule(weight), levels[index, where]
            found, methods[index, where] = question(*asked, lambda: advance(0))
            value[:, index, where], error[:, index, where] = found
            advance(where.size)
    return points.served(value, error, methods)
