"""Workload tails of two coupled processors with heavy-tailed service times.

Borst, Boxma and Jelenković, "Coupled processors with regularly varying service times".
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.arrays import real_array, real_number, require
from ..runtime.errors import InputError
from ..runtime.results import Array, Estimate
from ..simulation import _simulate, sampling

# A load this near a limit is on it but for rounding.
LOAD_ROUNDING = 1e-12
# Keeps sampled service times, and their sums, from overflowing.
MAX_LOG_SCALE = 300


@dataclass(frozen=True)
class _Service:
    """P(B > t) ~ constant·t**-index. To sample: ``shift`` plus a Pareto variable, or else zero."""

    mean: float
    index: float
    constant: float
    scale: float
    shift: float
    chance: float = 1.0

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        sizes = self.shift + self.scale * (1 + rng.pareto(self.index, count))
        return sizes * (rng.random(count) < self.chance)


def _index(name: str, value: Any) -> float:
    index = real_number(f"the tail index of {name}", value, -math.inf, math.inf)
    if not 1 < index < 2:
        why = "the mean is infinite" if index <= 1 else "the theorems do not cover it"
        raise InputError(f"the tail index of {name} must be between 1 and 2; at {index:g} {why}")
    return index


def _service(name: str, given: Any) -> _Service:
    family = getattr(getattr(given, "dist", None), "name", None)
    if family in ("pareto", "lomax"):
        keys = (given.dist.shapes, "loc", "scale")
        values = {"loc": 0, "scale": 1} | dict(zip(keys, given.args, strict=False)) | given.kwds
        index = _index(name, values[keys[0]])
        scale = real_number(f"the scale of {name}", values["scale"], 0, math.inf)
        shift = real_number(f"the loc of {name}", values["loc"], -math.inf, math.inf)
        shift -= scale * (family == "lomax")
        if shift + scale < 0:
            raise InputError(f"{name} can be negative, which a service time cannot")
        return _Service(shift + scale * index / (index - 1), index, scale**index, scale, shift)
    fields = ("mean", "index", "constant")
    if isinstance(given, Mapping) and given.keys() == set(fields):
        given = [given[key] for key in fields]
    if not isinstance(given, list | tuple) or len(given) != 3:
        raise InputError(
            f"{name} must be a frozen scipy.stats pareto or lomax distribution, or "
            f"(mean, index, constant); the theorems do not cover {family or repr(given)}"
        )
    mean, constant = (
        real_number(f"the {fields[i]} of {name}", given[i], 0, math.inf) for i in (0, 2)
    )
    index = _index(name, given[1])
    scale = constant ** (1 / index)
    if (shift := mean - scale * index / (index - 1)) >= -scale:
        return _Service(mean, index, constant, scale, shift)
    # No shifted Pareto has so small a mean, so a Lomax variable is mixed with zero.
    scale = math.exp(min(math.log(constant / (mean * (index - 1))) / (index - 1), MAX_LOG_SCALE))
    return _Service(mean, index, constant, scale, -scale, mean * (index - 1) / scale)


class CoupledProcessors:
    """Two M/G/1 queues at speed 1, where queue 1 runs at ``speed`` while queue 2 is empty.

    A service time is a frozen scipy.stats ``pareto`` or ``lomax``, or ``(mean, index, constant)``
    with P(B > t) ~ constant·t**-index. The results are asymptotes for large t. They are not
    bounds: at a finite t the true tail can lie on either side.

    ``lam1`` and ``lam2`` are the Poisson arrival rates, and ``service1`` and ``service2`` the
    service times.

    >>> CoupledProcessors(0.3, 0.2, (1, 1.5, 0.2), (1, 1.8, 0.2)).tail(100).round(5)
    array([0.008  , 0.00157])
    """

    def __init__(
        self, lam1: float, lam2: float, service1: Any, service2: Any, speed: float = 2
    ) -> None:
        self._lam = real_number("lam1", lam1, 0, math.inf), real_number("lam2", lam2, 0, math.inf)
        self._services = _service("service1", service1), _service("service2", service2)
        self.speed = real_number("speed", speed, -math.inf, math.inf)
        if self.speed < 1:
            raise InputError(f"speed must be at least 1, not {self.speed:g}")
        rho1, rho2 = (lam * b.mean for lam, b in zip(self._lam, self._services, strict=True))
        self.loads = np.array([rho1, rho2])
        self.effective_speed = rho2 + (1 - rho2) * self.speed
        if rho2 > 1 - LOAD_ROUNDING:
            raise InputError(f"the system is unstable: rho2 = {rho2:g} must be below 1")
        if rho1 > self.effective_speed - LOAD_ROUNDING:
            raise InputError(
                f"the system is unstable: rho1 = {rho1:g} must be below "
                f"the effective speed K = {self.effective_speed:g}"
            )
        if abs(rho1 - 1) <= LOAD_ROUNDING:
            raise InputError("the theorems do not cover rho1 = 1, the edge between their two cases")
        self.protected = rho1 < 1

    @property
    def index(self) -> Array:
        """Each workload's tail falls as t**-index."""
        first, second = (b.index - 1 for b in self._services)
        return np.array([first if self.protected else min(first, second), second])

    @property
    def regime(self) -> str:
        """Which theorem applies, and whose tail decides queue 1's, in words."""
        first, second = (b.index for b in self._services)
        if self.protected:
            return "queue 1 is protected: rho1 < 1, so only its own tail matters (Theorem III.1)"
        if first == second:
            cause = "both tails add up"
        else:
            cause = f"queue {1 if first < second else 2}'s heavier tail dominates"
        return f"queue 1 is not protected: rho1 > 1, and {cause} (Theorem IV.1)"

    def tail(self, t: Any) -> Array:
        """The asymptotes of P(V_j > t) for the workloads V_j, at levels ``t``, as [queue, ...]."""
        levels = _levels(t)
        (rho1, rho2), (first, second) = self.loads, self._services
        own, other = (
            lam * b.constant / (b.index - 1) * levels ** (1 - b.index)
            for lam, b in zip(self._lam, self._services, strict=True)
        )
        total = own * (self.protected or first.index <= second.index)
        if not self.protected and second.index <= first.index:
            total = (
                total + (self.speed - 1) * ((rho1 - 1) / (1 - rho2)) ** (second.index - 1) * other
            )
        return np.array([total / (self.effective_speed - rho1), other / (1 - rho2)])

    def simulate(self, t: Any, arrivals: int = 10**7, seed: int | None = None) -> Estimate:
        """An Estimate of the fraction of time that each workload is above ``t``.

        The run has ``arrivals`` jobs, and the same ``seed`` repeats it.

        Rare huge jobs dominate these averages. ``error`` is the half-width from batch means, and
        understates the uncertainty: a typical run has too few such jobs and comes out low.
        """
        asked = _levels(t)
        levels, back = np.unique(asked, return_inverse=True)
        length, seeds = sampling.run_length("arrivals", arrivals), sampling.streams(seed, 3)
        source, rng = (
            sampling.Sampler(np.array(self._lam), seeds[:1]),
            np.random.default_rng(seeds[2]),
        )
        work = np.zeros(2)

        def advance(count: int) -> tuple[Array, float]:
            events, sizes, above = source(count), np.empty(count), np.zeros((2, levels.size))
            for j, service in enumerate(self._services):
                sizes[events == j] = service.sample(rng, int(np.count_nonzero(events == j)))
            rates = sum(self._lam), self.speed
            return above, _simulate.serve_coupled(
                events, sizes, seeds[1:2], *rates, work, levels, above
            )

        found = sampling.batch_means(advance, length, length // sampling.BATCHES)
        return Estimate(*(x[:, back].reshape(2, *asked.shape) for x in (found.value, found.error)))

    def __repr__(self) -> str:
        return f"<CoupledProcessors: {self.regime}>"


def _levels(t: Any) -> Array:
    levels = real_array("t", t)
    require("t", levels, levels > 0, "positive")
    return levels
