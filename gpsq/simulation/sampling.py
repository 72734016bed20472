"""What all simulations share: seeded streams, event sampling, and batch-means intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..runtime.errors import whole_number
from ..runtime.progress import progress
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


@dataclass(frozen=True, eq=False)
class Simulation(Estimate):
    """Simulated means in ``value``, with the half-widths of 95% intervals in ``error``.

    ``tail`` is P(u > k) as [queue, k, ...], if it was asked for.
    """

    tail: Estimate | None = None


def streams(seed: int | None, count: int) -> Array:
    if seed is not None:
        seed = whole_number("seed", seed, 0, 2**128)
    return np.random.SeedSequence(seed).generate_state(count, np.uint64)


def run_length(name: str, value: int) -> int:
    return whole_number(name, value, BATCHES, MAX_STEPS)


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


def batch_means(
    advance: Callable[[int], tuple[Array, float]], length: int, warm_up: int, block: int = BLOCK
) -> Estimate:
    """Time averages. ``advance(count)`` returns sums over that many steps, and their time."""
    sizes = [warm_up, *((length + i) // BATCHES for i in range(BATCHES))]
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
    totals, times = np.array(sums[1:]), np.array(durations[1:])
    value = totals.sum(axis=0) / times.sum()
    deviations = (totals - np.multiply.outer(times, value)) / times.mean()
    return Estimate(value, STUDENT_95 * deviations.std(axis=0, ddof=1) / np.sqrt(BATCHES))
