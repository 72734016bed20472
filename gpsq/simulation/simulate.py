"""The one entry to simulation, for any number of classes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime import series
from ..runtime.batch import Batch
from ..runtime.case import Case
from ..runtime.errors import one_of
from ..runtime.results import Array, Estimate
from ..runtime.schedule import Schedule
from ..runtime.weights import WeightsGrid
from . import sampling
from .plain_pair import Simulator
from .sampling import Simulation
from .sources import TrafficSimulator


def _simulator(
    batch: Batch,
    index: int,
    slots: int,
    seeds: Array,
    schedule: Callable[[float], Schedule] = Schedule.of_beta,
    tail: int | None = None,
    delays: Sequence[Array] = (),
    of: str = "queue",
) -> Callable[[Array], list[Estimate]]:
    """From betas to one set's [class, column, beta]. ``delays`` holds times and chances.

    Where ``_is_measured``, the first column is the measure ``of``, and else the mean length.
    """
    if batch.kernel.has_series and not any(x.size for x in delays):
        plain = Simulator(Case(batch, index), slots, seeds)
        return lambda betas: [plain(betas, tail)]
    general = TrafficSimulator(batch.traffic(index), slots, seeds)

    def run(betas: Array) -> list[Estimate]:
        found = general([*map(schedule, betas.tolist())], tail, *delays)
        mean, loss = found.mean, None
        if flows := found.flows:
            mean = {"queue": flows.customers, "delay": flows.delay, "work": flows.work}[of]
            loss = _column(flows.loss) if batch.kernel.buffers else None
        asked = found.tail, found.delay_tail, found.delay_quantile, loss
        return [_column(mean), *(x for x in asked if x is not None)]

    return run


def _column(found: Estimate) -> Estimate:
    return Estimate(found.value[:, None], found.error[:, None])


def _is_measured(batch: Batch) -> bool:
    """Whether the simulator itself gives the mean delay and the mean work."""
    return bool(batch.kernel.buffers or batch.kernel.has_laws)


def mean_lengths(batch: Batch, index: int, slots: int, seeds: Array) -> Callable[[float], Array]:
    """One set's simulated means as a function of beta, as [queue, 1], from one run's numbers."""
    run = _simulator(batch, index, slots, seeds)
    return lambda beta: run(np.array([beta]))[0].value[:, 0]


def simulate(
    batch: Batch,
    beta: Any,
    slots: int,
    seed: int | None,
    of: str,
    tail: int | None,
    delays: Any = None,
    percentiles: Any = None,
) -> Simulation:
    one_of("of", of, series.MEASURES)
    factor = np.ones(batch.rates.shape) if _is_measured(batch) else series.per_customer(batch, of)
    slots, seeds = sampling.run_length("slots", slots), sampling.streams(seed, 3)
    times, chances = sampling.delay_points(delays, percentiles)
    points = WeightsGrid(batch, beta)
    columns = [1, max(sampling.histogram_size(tail) - 1, 0), times.size, chances.size]
    columns.append(int(bool(batch.kernel.buffers)))
    table = np.zeros((2, len(factor), sum(columns), *points.beta.shape))
    for index in range(batch.size):
        if not (where := points.valid(index)).size:
            continue
        run = _simulator(batch, index, slots, seeds, points.schedule, tail, (times, chances), of)
        rows = [np.array([x.value, x.error]) for x in run(points.beta[index, where])]
        table[:, :, :, index, where] = np.concatenate(rows, axis=2)
    table[:, :, 0] *= factor[:, :, None]
    means, *extras = np.split(points.finish(table), np.cumsum(columns)[:-1], axis=2)
    *asked, lost = (Estimate(*x) if x.shape[2] else None for x in extras)
    loss = lost and Estimate(lost.value[:, 0], lost.error[:, 0])
    return Simulation(means[0, :, 0], means[1, :, 0], asked[0], asked[1], asked[2], loss)
