"""A product-form upper bound for GPS with any number of classes.

Kim, "Stochastic upper bound for the stationary queue lengths of GPS servers".
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...runtime.arrays import real_array, require, whole_array
from ...runtime.errors import InputError, whole_number
from ...runtime.results import Array, Estimate
from ...simulation import _simulate, sampling
from ...simulation.sampling import Sampler, Simulation
from . import _subsets

# The tables have 2**classes entries: 32 MB each at this limit.
MAX_CLASSES = 22
# The steps in a tail of the total, which keeps it to seconds.
MAX_TOTAL_WORK = 4 * 10**9
# Bounds that tail's scratch table, which has an entry for each class and level.
MAX_LEVEL = 10**6


class ProductFormBound:
    """Queue lengths that are stochastically at least those of GPS, jointly and so in every sum.

    Arrivals are Poisson and service is exponential. ``rates`` are the guaranteed rates c_i, whose
    sum is the capacity, and ``loads`` are the offered loads in the same unit.

    >>> float(ProductFormBound(rates=[0.7, 0.3], loads=[0.4, 0.2]).tail(1, 4).round(6))
    0.057118
    """

    def __init__(self, rates: Any, loads: Any) -> None:
        self.rates, self.loads = (
            real_array("rates", rates).copy(),
            real_array("loads", loads).copy(),
        )
        if self.rates.ndim != 1 or self.rates.shape != self.loads.shape or not self.rates.size:
            raise InputError("rates and loads must be lists of the same length, one entry a class")
        if self.rates.size > MAX_CLASSES:
            raise InputError(
                f"{self.rates.size} classes are past the limit of {MAX_CLASSES}: "
                "the sum has a term for every set of busy classes"
            )
        require("each rate", self.rates, np.isfinite(self.rates) & (self.rates > 0), "positive")
        require("each load", self.loads, np.isfinite(self.loads) & (self.loads >= 0), "at least 0")
        for i in np.flatnonzero(self.loads >= self.rates):
            raise InputError(
                f"the bound does not exist: class {i + 1} has load {self.loads[i]:g}, "
                f"which is not below its guaranteed rate {self.rates[i]:g}"
            )
        # Class order[b] is bit b of a subset. Equation (4.6) adds the classes by falling rate.
        self._order = np.argsort(-self.rates, kind="stable")
        self._ratios = (self.loads / self.rates)[self._order]
        self._shares, weights = np.zeros(1), np.ones(1)
        for share, ratio in zip(
            self.rates[self._order] / self.rates.sum(), self._ratios, strict=True
        ):
            grown = np.minimum(self._shares + share, 1)
            weights = np.concatenate([weights, weights * ratio * grown])
            self._shares = np.concatenate([self._shares, grown])
        self._singles = weights.copy()
        for bit in range(self.classes):
            _holding(weights, bit)[...] /= 1 - self._decay(bit)
        self._weights = weights / weights.sum()

    @property
    def classes(self) -> int:
        """The number of classes."""
        return self.rates.size

    @cached_property
    def empty(self) -> float:
        """The probability that all queues are empty."""
        return float(self._weights[0])

    def pmf(self, x: Any) -> Array:
        """P(L = x) for the bounding queue lengths L. The last axis of ``x`` is the class."""
        states = self._states(x)
        subsets = (states > 0) @ (1 << np.arange(self.classes))
        decays = self._shares[subsets][..., None] * self._ratios
        return (
            self.empty
            * self._singles[subsets]
            * (decays ** np.maximum(states - 1, 0)).prod(axis=-1)
        )

    def mean(self) -> Array:
        """The bound on each class's mean queue length."""
        means = np.empty(self.classes)
        for bit, i in enumerate(self._order):
            means[i] = (_holding(self._weights, bit) / (1 - self._decay(bit))).sum()
        return means

    def joint_tail(self, x: Any) -> Array:
        """P(L_i >= x_i for all i). The last axis of ``x`` is the class."""
        states = self._states(x)
        result = np.empty(states.shape[:-1])
        cube = (2,) * self.classes
        for index in np.ndindex(result.shape):
            busy = tuple(1 if level else slice(None) for level in states[index][::-1])
            extra = np.maximum(states[index] - 1, 0)
            terms = (
                self._weights.reshape(cube)[busy] * self._shares.reshape(cube)[busy] ** extra.sum()
            )
            result[index] = terms.sum() * (self._ratios**extra).prod()
        return result[()]

    def tail(self, queue: int, k: Any) -> Array:
        """The bound P(L_queue > k), for ``queue`` counted from 1 and whole numbers ``k``."""
        bit = list(self._order).index(whole_number("queue", queue, 1, self.classes) - 1)
        levels, weights, decay = whole_array("k", k), _holding(self._weights, bit), self._decay(bit)
        return np.reshape([(weights * decay**level).sum() for level in levels.flat], levels.shape)[
            ()
        ]

    def total_tail(self, k: Any) -> Array:
        """The bound P(L_1 + ... + L_n > k), for whole numbers ``k``."""
        asked = whole_array("k", k)
        levels, back = np.unique(asked, return_inverse=True)
        highest = int(levels.max(initial=0))
        work = (highest + levels.size * self.classes // 2) << self.classes
        if highest > MAX_LEVEL or work > MAX_TOTAL_WORK:
            raise InputError(f"k up to {highest} is past the limit for {self.classes} classes")
        out, scratch = np.zeros(levels.size), np.empty((self.classes, highest + 1))
        _subsets.total_tail(
            self._ratios, self._shares, self._weights, levels.astype(np.intp), scratch, out
        )
        return out[back].reshape(asked.shape)[()]

    def simulate(
        self, events: int = 10**6, seed: int | None = None, *, tail: int = 20, sizes: Any = 1.0
    ) -> Simulation:
        """A Simulation of GPS itself, whose rows are the classes and then the total.

        It runs for ``events`` arrivals and chances of service, from ``seed``. The result's
        ``.tail`` goes up to the length ``tail``. ``sizes`` are the classes' mean service
        requirements.
        """
        events, seeds = sampling.run_length("events", events), sampling.streams(seed, 2)
        size = real_array("sizes", sizes)
        if size.shape not in ((), self.rates.shape):
            raise InputError("sizes must be one number, or one for each class")
        require("each size", size, np.isfinite(size) & (size > 0), "positive")
        size = np.broadcast_to(size, self.classes)
        rates = np.append(self.loads / size, self.rates.sum() / size.min())
        source, queues = Sampler(rates, seeds[:1]), np.zeros(self.classes, np.int64)
        completion, bins = size.min() / size, sampling.histogram_size(tail)

        def advance(count: int) -> tuple[Array, float]:
            sums, counts = np.zeros_like(queues), np.zeros((self.classes + 1, bins), np.int64)
            _simulate.serve_many(
                source(count), seeds[1:], self.rates, completion, queues, sums, counts
            )
            return np.column_stack([[*sums, sums.sum()], sampling.counts_above(counts)]), count

        idle = 1 - self.loads.sum() / self.rates.sum()
        relaxation = 2 * rates.sum() * size.max() / self.rates.sum() / idle**2
        warm_up = sampling.warm_up_for(events, relaxation, rates[rates > 0].min() / rates.sum())
        found = sampling.batch_means(advance, events, warm_up)
        tails = Estimate(found.value[:, 1:], found.error[:, 1:])
        return Simulation(found.value[:, 0], found.error[:, 0], tails)

    def __repr__(self) -> str:
        return f"ProductFormBound(rates={self.rates.tolist()}, loads={self.loads.tolist()})"

    def _decay(self, bit: int) -> Array:
        """The ratio of the class's geometric distribution, in each subset that holds it."""
        return self._ratios[bit] * _holding(self._shares, bit)

    def _states(self, x: Any) -> Array:
        states = whole_array("x", x)
        if states.shape[-1:] != (self.classes,):
            raise InputError(f"x needs one entry for each of the {self.classes} classes")
        return states[..., self._order]


def _holding(by_subset: Array, bit: int) -> Array:
    return by_subset.reshape(-1, 2, 1 << bit)[:, 1]
