"""Simulate two queues without phases, at many weights in one pass with common random numbers.

Every weight sees the same arrivals, service times and scheduler's coins, as in Section IV of
Vanlerberghe, Maertens, Walraevens, De Vuyst and Bruneel. Continuous time is uniformised.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..runtime.case import Case
from ..runtime.results import Array, Estimate
from . import _simulate, sampling
from .sampling import BLOCK, Sampler, Simulation

# The guide to a larger alias table would not stay in the CPU's cache.
GUIDED_CELLS = 1024
# From this many weights, blocks are shorter, so that Ctrl-C still acts at once.
MANY_WEIGHTS = 200
# A short trace is repeated to this many slots, to average out the scheduler's draws.
LEAST_REPLAY_SLOTS = 100_000


def effects_of(first: Array, second: Array, serve: Array | int = 1) -> Array:
    """A row for each event: the arrivals of each class, and whether the server gets a turn."""
    return np.column_stack(np.broadcast_arrays(first, second, serve, 0)).astype(np.int32)


def run(
    source: Callable[[int], Array],
    effects: Array,
    completion: Sequence[float],
    betas: Array,
    coins: Array,
    length: int,
    warm_up: int,
    tail: int | None = None,
) -> Estimate:
    """[queue, column, beta], where column 0 is the mean and the others are P(u > k)."""
    shares = (betas * 2.0**32).astype(np.int64).tolist()
    limits = (np.array(completion) * 2.0**53).astype(np.int64)
    queues, sums = np.zeros((2, betas.size, 2), np.int64)
    streams = np.tile(coins, (betas.size, 1))
    bins = sampling.histogram_size(tail)

    def advance(count: int) -> tuple[Array, float]:
        events = source(count)
        counts = np.zeros((betas.size, 2, bins), np.int64)
        for i, share in enumerate(shares):
            _simulate.serve(
                events, effects, share, limits, queues[i], streams[i], sums[i], counts[i]
            )
        if not bins:
            return sums[..., None], count
        return np.concatenate([sums[..., None], sampling.counts_above(counts)], axis=-1), count

    block = BLOCK if betas.size < MANY_WEIGHTS else BLOCK // 8
    if (
        isinstance(source, Sampler)
        and source.limits.size <= GUIDED_CELLS
        and min(completion) == 1
        and not bins
    ):
        first, second, serve, _ = np.moveaxis(effects[source.choices], -1, 0)
        edges = np.broadcast_to(source.limits.view(np.int64)[:, None], first.shape)
        table = np.stack([first, first + second, -serve, edges], axis=-1).copy()
        draws = source.shift, source.guide(), table
        block = max(block, 32 * BLOCK // betas.size)  # no buffer of events limits it here

        def advance(count: int) -> tuple[Array, float]:
            for i, share in enumerate(shares):
                _simulate.draw_and_serve(count, *draws, share, queues[i], streams[i], sums[i])
            return sums[..., None], count

    result = sampling.batch_means(advance, length, warm_up, block)
    return Estimate(np.moveaxis(result.value, 0, -1), np.moveaxis(result.error, 0, -1))


class Simulator:
    """One parameter set. Every call replays the same random numbers."""

    def __init__(self, case: Case, slots: int, seeds: Array) -> None:
        masses = case.arrivals.masses()
        first, second = np.nonzero(masses)
        self._weights = masses[first, second]
        self._effects = effects_of(first, second, int(case.discrete))
        fastest = 1.0 if case.discrete else max(case.mu)
        if not case.discrete:
            self._weights = np.append(self._weights, fastest)
            self._effects = np.vstack([self._effects, effects_of(np.zeros(1), np.zeros(1))])
        self._completion = [mu / fastest for mu in case.mu]
        self._slots, self._seeds = slots, seeds
        pace = self._weights.sum()
        # A batch adds to the mean by its size squared, so rare large ones need a long run.
        squares = self._effects[:, :2].T.astype(float) ** 2
        chances = [
            (x @ self._weights) ** 2 / (x**2 @ self._weights) / pace for x in squares if x.any()
        ]
        relaxation = 2 * pace * case.work / (case.idle * max(1 - case.idle, 1e-300))
        self._warm_up = sampling.warm_up_for(slots, relaxation, min(chances, default=1))

    def __call__(self, betas: Array, tail: int | None = None) -> Estimate:
        # One number a slot serves the arrivals by its high bits and the scheduler by its low bits.
        source = Sampler(self._weights, self._seeds[:1].copy())
        options = (self._seeds, self._slots, self._warm_up, tail)
        return run(source, self._effects, self._completion, betas, *options)


def packaged(value: Array, error: Array) -> Simulation:
    tail = Estimate(value[:, 1:], error[:, 1:]) if value.shape[1] > 1 else None
    return Simulation(value[:, 0], error[:, 0], tail)


def replay(counts: Array, betas: Array, mu: Sequence[float]) -> Array:
    """Mean queue lengths as [queue, beta] when the trace itself arrives, after one warm-up lap."""
    return _replay(counts, betas, mu)[:, 0]


def replay_quantile(
    counts: Array, betas: Array, mu: Sequence[float], q: float, means: Array
) -> Array:
    """The least lengths that the queues with these ``means`` keep in a share q of that replay."""
    found = np.empty_like(means)
    for i, mean in enumerate(means.max(axis=0)):
        longest = int(min(mean / (1 - q) + 1, sampling.MAX_TAIL))  # Markov's inequality
        passed = _replay(counts, betas[i : i + 1], mu, longest)[:, 1:, 0] > 1 - q
        found[:, i] = np.where(passed[:, -1], np.inf, passed.sum(axis=1))
    return found


def _replay(counts: Array, betas: Array, mu: Sequence[float], tail: int | None = None) -> Array:
    position = 0
    length = max(len(counts), LEAST_REPLAY_SLOTS)

    def source(count: int) -> Array:
        nonlocal position
        position += count
        return (np.arange(position - count, position) % len(counts)).astype(np.uint32)

    # A short trace goes round several times, so that the scheduler's own coins average out.
    length += -length % len(counts)
    coins = sampling.streams(0, 3)
    return run(source, effects_of(*counts.T), mu, betas, coins, length, len(counts), tail).value
