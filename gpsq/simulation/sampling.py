"""What all simulations share: seeded streams, event sampling, and batch-means intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import real_array, require
from ..runtime.errors import InputError, warn, whole_number
from ..runtime.progress import progress
from ..runtime.readout import Readout, point_axes
from ..runtime.results import Array, Estimate
from . import _simulate

# Enough for a steady interval, and few enough that each batch is long.
BATCHES = 20
STUDENT_95 = 2.093024054408263  # for BATCHES - 1 degrees of freedom
# Between blocks Python runs, which lets progress show and Ctrl-C stop the run.
BLOCK = 2**16
# Bounds the histogram that each weight keeps.
MAX_TAIL = 10**5
# Hours of simulation at the least: a longer run is taken for a slip.
MAX_STEPS = 10**13
# After this many relaxation times a queue has forgotten its start, or the batch before.
RELAXATIONS_TO_FORGET = 10
# A batch must see the rarest event this often for its mean to be near normal.
LEAST_RARE_EVENTS = 5
# Covers light loads, where the estimate of the relaxation time is too short.
LEAST_WARM_UP = 100


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Estimate):
    """Simulated means in ``value``, with the half-widths of 95% intervals in ``error``.

    If they were asked for, ``tail`` is P(u > k) as [queue, k, ...], ``delay_tail`` is
    P(delay > t) as [queue, t, ...], and ``delay_quantile`` holds the delay's percentiles as
    [queue, q, ...]. With buffers, ``loss`` is the share of customers turned away, and all else
    is of those who are admitted.
    """

    tail: Estimate | None = None
    delay_tail: Estimate | None = None
    delay_quantile: Estimate | None = None
    loss: Estimate | None = None

    def _extras(self) -> dict[str, Readout]:
        found = {}
        for name in ("tail", "delay_tail", "delay_quantile", "loss"):
            if (extra := getattr(self, name)) is not None:
                table = extra._readout(name)
                if name != "loss":
                    _, levels, *points = table.shape
                    axes = {"class": table.axes["class"], "level": range(levels)}
                    table = table._replace(axes=axes | point_axes(points))
                found[name] = table
        return found

    def _printed(self) -> list[Readout]:
        return [*super()._printed(), *self._extras().values()]

    def _tidy(self) -> list[Readout]:
        tables = {"mean": self._readout("mean"), **self._extras()}
        return [x._replace(axes={"quantity": [name], **x.axes}) for name, x in tables.items()]


def streams(seed: int | None, count: int) -> Array:
    if seed is not None:
        seed = whole_number("seed", seed, 0, 2**128)
    return np.random.SeedSequence(seed).generate_state(count, np.uint64)


def run_length(name: str, value: int) -> int:
    return whole_number(name, value, BATCHES, MAX_STEPS)


def warm_up_for(length: int, relaxation: float, rarest: float) -> int:
    """Also warns when the run is too short for its confidence interval to be believed."""
    if (
        enough := max(
            RELAXATIONS_TO_FORGET * BATCHES * relaxation, LEAST_RARE_EVENTS * BATCHES / rarest
        )
    ) > length:
        unit = 10 ** np.floor(np.log10(min(enough, MAX_STEPS)))
        warn(
            f"{length} steps are too few for this system, so the interval may be too narrow: "
            f"use {np.ceil(enough / unit) * unit:.0e} or more"
        )
    return int(min(RELAXATIONS_TO_FORGET * relaxation + LEAST_WARM_UP, length))


def delay_points(delays: Any, percentiles: Any) -> tuple[Array, Array]:
    """The checked times and probabilities, each empty if it is None."""
    times, chances = _listed("delays", delays), _listed("percentiles", percentiles)
    require("delays", times, (times >= 0) & (times < np.inf), "finite and at least 0")
    require(
        "percentiles", chances, (chances > 0) & (chances < 1), "above 0 and below 1, as 0.99 is"
    )
    return times, chances


def _listed(name: str, value: Any) -> Array:
    array = np.atleast_1d(real_array(name, () if value is None else value))
    if array.ndim > 1 or array.size > MAX_TAIL:
        raise InputError(f"{name} must be a number, or a flat list of up to {MAX_TAIL} of them")
    return array


def histogram_size(tail: int | None) -> int:
    return 0 if tail is None else whole_number("tail", tail, 0, MAX_TAIL) + 2


def counts_above(histogram: Array) -> Array:
    return np.cumsum(histogram[..., :0:-1], axis=-1)[..., ::-1]


class Sampler:
    """Draws indices with the given weights, by Walker's alias method."""

    def __init__(self, weights: Array, stream: Array) -> None:
        self.shift = 64 - max((weights.size - 1).bit_length(), 1)
        size = 2 ** (64 - self.shift)
        level = [*(weights * size / weights.sum()).tolist(), *[0.0] * (size - weights.size)]
        alias = [int(weights.argmax())] * size
        short = [i for i in range(size) if level[i] < 1]
        tall = [i for i in range(size) if level[i] >= 1]
        while short and tall:
            cell = short.pop()
            alias[cell] = donor = tall[-1]
            level[donor] -= 1 - level[cell]
            if level[donor] < 1:
                short.append(tall.pop())
        cell_width = 2**self.shift
        edges = [
            i * cell_width + min(int(x * cell_width), cell_width - 1) for i, x in enumerate(level)
        ]
        self.limits = np.array(edges, np.uint64)
        own = np.arange(size) % weights.size  # the padding has no chance of being drawn
        self.choices = np.column_stack([own, alias]).astype(np.uint32)
        self._stream = stream
        self._events = np.empty(BLOCK, np.uint32)

    def guide(self) -> Array:
        """[cell, part]: the row of ``choices`` that a whole part of a cell draws, else -1."""
        cells, parts = np.indices((self.limits.size, _simulate.PARTS))
        width = np.uint64(2**self.shift // _simulate.PARTS)
        split = (self.limits // width % _simulate.PARTS).astype(int)[:, None]
        return np.where(parts == split, -1, 2 * cells + (parts > split)).astype(np.int32)

    def __call__(self, count: int) -> Array:
        _simulate.draw(self._stream, self.shift, self.limits, self.choices, self._events[:count])
        return self._events[:count]


def batch_sizes(length: int, warm_up: int) -> list[int]:
    return [warm_up, *((length + i) // BATCHES for i in range(BATCHES))]


def half_width(deviations: Array) -> Array:
    """Of the mean over the batches, which are the first axis."""
    return np.asarray(STUDENT_95 * deviations.std(axis=0, ddof=1) / np.sqrt(BATCHES))


def ratio(totals: Array, sizes: Array) -> Estimate:
    """The sum of ``totals`` over that of ``sizes``. Both have the batch as their first axis."""
    value = totals.sum(axis=0) / sizes.sum()
    return Estimate(value, half_width((totals - np.multiply.outer(sizes, value)) / sizes.mean()))


def ratios(totals: Array, sizes: Array) -> Array:
    """[value or half-width, ...], where each total has its own size. A size of 0 gives none."""
    with np.errstate(all="ignore"):
        value = totals.sum(axis=0) / sizes.sum(axis=0)
        spread = ((totals - sizes * value) / sizes.mean(axis=0)).std(axis=0, ddof=1)
    return np.array([value, STUDENT_95 * spread / np.sqrt(len(totals))])


def moments_and_tail(first: Array, second: Array, histogram: Array, durations: Array) -> Array:
    """[value or half-width, class, column], from each batch's sums of u and u**2 over time."""
    mean = first.sum(axis=0) / durations.sum()
    centred = second - 2 * mean * first + np.outer(durations, mean**2)
    found = ratio(np.dstack([first, centred, counts_above(histogram)]), durations)
    return np.array([found.value, found.error])


def batch_means(
    advance: Callable[[int], tuple[Array, float]], length: int, warm_up: int, block: int = BLOCK
) -> Estimate:
    """Time averages. ``advance(count)`` returns sums over that many steps, and their time."""
    sizes = batch_sizes(length, warm_up)
    sums, durations = [], []
    with progress("gpsq: simulating", sum(sizes), "steps") as report:
        for size in sizes:
            total, duration = np.zeros(()), 0.0
            for start in range(0, size, block):
                added, elapsed = advance(count := min(block, size - start))
                total, duration = total + added, duration + elapsed
                report(count)
            sums.append(total)
            durations.append(duration)
    return ratio(np.array(sums[1:]), np.array(durations[1:]))
