"""Tails and percentiles of one customer's delay, at every parameter set and weight."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..model.weights import WeightsGrid
from ..runtime.arrays import real_array, require
from ..runtime.batch import Batch
from ..runtime.errors import InputError, warn
from ..runtime.progress import progress
from ..runtime.results import Array, Estimate
from .projection.delays import RTOL, SMALLEST, Delays, allowed

# A formula's rounding must stay well below the accuracy of a tail.
INPUT_TOLERANCE = 1e-6
CAUSES = "Very long bursts, large batches and a load very near 1 can cause this"
Question = Callable[[Delays, int, Array], tuple[Array, Array]]


def delay_tail(batch: Batch, beta: Any, t: Any) -> Estimate:
    times = real_array("t", t)
    require("t", times, (times >= 0) & np.isfinite(times), "finite and at least 0")
    found = _ask(batch, beta, Delays.tail, t=times)
    missed = np.isinf(found.error) | (found.error > allowed(found.value))
    if missed.any():
        warn(
            f"{missed.sum()} of {missed.size} delay tails may be off by more than {RTOL:g} of the "
            f"probability, or of {SMALLEST:g} if that is larger: read .error. {CAUSES}"
        )
    return found


def delay_quantile(batch: Batch, beta: Any, q: Array) -> Estimate:
    found = _ask(batch, beta, Delays.quantile, q=q)
    missed = np.isinf(found.error)
    if missed.any():
        warn(
            f"{missed.sum()} of {missed.size} percentiles of the delay cannot be resolved, and are "
            f"NaN. {CAUSES}, and so can a q very near 1"
        )
    return found


def _ask(batch: Batch, beta: Any, question: Question, **argument: Array) -> Estimate:
    if batch.kernel.quantity != "queue":
        raise InputError(
            "a model with service-time pgfs counts work and not customers, so it has no delays of "
            "single customers; tail and quantile give the distribution of its work"
        )
    batch = batch.within(INPUT_TOLERANCE)
    points = WeightsGrid(batch, beta, **argument)
    (levels,) = points.others.values()
    value, error = np.zeros((2, len(batch.mu), *points.beta.shape))
    traffics = lru_cache(maxsize=1)(batch.traffic)
    with progress("gpsq: delays", points.beta.size, "points") as advance:
        for index, weight, where in points.distinct():
            delays = Delays(traffics(index), points.schedule(weight), lambda: advance(0))
            for queue in range(len(value)):
                answer = question(delays, queue, levels[index, where])
                value[queue, index, where], error[queue, index, where] = answer
            advance(where.size)
    return Estimate(points.finish(value), points.finish(error))
