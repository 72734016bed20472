"""Where each queue's poles go, and how their number grows from one level to the next."""

from math import ceil, log
from typing import NamedTuple

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Compound, Law, Traffic
from .basis import MATCHED

# Poles lie between these distances from z = 1, and nearer if the queue's singularity does.
FARTHEST, NEAREST_AT_MOST = 10.0, 0.4
# The nearest pole's distance, as a share of the singularity's.
INSIDE = 0.7
# Poles for each factor of e in distance at level 0, and the factor from level to level.
DENSITY, GROWTH = 3.0, 1.2
# Decay rates are sought on this grid, as shares of the service rate. The poles need no more digits.
DECAYS = 0.9 * 1.5 ** -np.arange(68.0)
# Sparing bases do need them: these factors divide one step of that grid.
FINER = 1.5 ** np.linspace(1, 0, 13)
# A batch size is *sharp* if its mass stands out from its neighbours' by this share, and it brings
# this share of the customers. Geometric poles cannot follow the steps that it makes.
SHARP, NOTICEABLE = 0.3, 1e-3
# They do follow steps among the first few lengths.
SMALL_BATCH = 5
# At level 0, no more functions than this go to the steps. Wider steps are followed more coarsely.
MOST_FOR_STEPS = 32
# Their number grows by this power of the growth, so that higher levels follow them exactly.
SHARPENING = 2.5
LARGEST_EXPONENT = 600.0
# A sparing basis has its nearest pole on the singularity, or here if that is farther. Its farthest
# pole is at least LEAST_RATIO times as far.
SPARING_NEAREST, LEAST_RATIO = 24.0, 3.0
# A usual queue's poles span this many factors of e. Their number grows with this power of the span,
# and the same power crowds them towards the singularity. Both were fitted on random systems.
USUAL_SPAN, SPARING_POWER = 2.7, 0.8
# Beyond FEW_POLES the nearest moves in, by this power of their number. Variances need that.
FEW_POLES, CLOSING = 3, 0.3
# A sparing basis has at most this many functions for steps, for each pole of a usual queue.
STEPS_A_POLE = 4


class Scale(NamedTuple):
    """A queue's ``distance`` from 1 to its nearest singularity, and its largest sharp ``batch``."""

    distance: float
    batch: int
    # The largest batch size that is likelier than the one before. It makes the lengths ripple.
    peak: int = 1

    def gaps(self, level: int) -> Array:
        growth = GROWTH**level
        nearest = min(self.distance * INSIDE, NEAREST_AT_MOST)
        count = max(ceil(DENSITY * growth * log(FARTHEST / nearest)), MATCHED)
        distances = FARTHEST * (nearest / FARTHEST) ** (np.arange(count) / (count - 1))
        # A gap of 1 is a plain power of z. Equal smaller gaps spread over more lengths.
        span = max(level, 0) + (ceil(self.batch * growth) if self.batch > SMALL_BATCH else 0)
        steps = min(span, ceil(MOST_FOR_STEPS * growth**SHARPENING))
        even = np.full(steps, 2 * steps / max(span + steps, 1))
        return -np.sort(-np.concatenate([[1.0], even, distances / (1 + distances)]))

    def sparing_gaps(self, count: int) -> Array:
        """For many queues, where each function is dear. A usual one gets ``count`` poles."""
        nearest = min(self.distance, SPARING_NEAREST) * min((FEW_POLES / count) ** CLOSING, 1)
        farthest = max(FARTHEST, 2 * count, LEAST_RATIO * nearest)
        poles = round(count * (log(max(FARTHEST / nearest, 1)) / USUAL_SPAN) ** SPARING_POWER)
        places = np.linspace(0, 1, max(poles, count)) ** SPARING_POWER
        distances = farthest * (nearest / farthest) ** places
        span = ceil(self.batch * count / SMALL_BATCH) if self.batch > SMALL_BATCH else 0
        span = max(span, (self.peak - 1) * count // SMALL_BATCH)
        steps = min(span, STEPS_A_POLE * count)
        even = np.full(steps, 2 * steps / max(span + steps, 1))
        return -np.sort(-np.concatenate([[1.0], even, distances / (1 + distances)]))


def scales(traffic: Traffic, schedule: Schedule, fine: bool = False) -> list[Scale]:
    """A queue is no longer than the work of its tier and those above, or than on its own share."""
    tiers, mu = np.array(schedule.tiers), traffic.mu
    shares = schedule.shares(np.ones(traffic.classes, bool))
    together = {tier: _decay(traffic, mu * (tiers <= tier), fine) for tier in set(schedule.tiers)}
    found = []
    for j, tier in enumerate(schedule.tiers):
        decay = together[tier]
        if shares[j] > traffic.rho[j]:
            alone = _decay(traffic, mu * shares[j] * (np.arange(len(mu)) == j), fine)
            decay = max(decay, alone / shares[j])
        found.append(Scale(decay / (mu[j] - decay), *_sharp_batches(traffic, j)))
    return found


def _decay(traffic: Traffic, mu: Array, fine: bool) -> float:
    """The decay rate of the work of the classes with a rate in ``mu``, from below."""
    slowest = mu[mu > 0].min()
    found = _last_stable(traffic, mu, DECAYS * slowest)
    return _last_stable(traffic, mu, np.minimum(found * FINER, 0.98 * slowest)) if fine else found


def _last_stable(traffic: Traffic, mu: Array, theta: Array) -> float:
    counted = mu > 0
    log_z = np.zeros((len(mu), len(theta)))
    log_z[counted] = -np.log1p(-theta / mu[counted, None])
    drift = np.log1p(-theta) if traffic.discrete else -theta
    with np.errstate(all="ignore"):
        for source in traffic.sources:
            gains = np.zeros((len(theta), len(source.phases)))
            for gain, laws in zip(gains.T, source.phases, strict=True):
                for law in laws:
                    more = _gain(law, log_z)
                    gain += more + gain * more * traffic.discrete
            # Past this the drift is positive anyway, and eigenvalues would overflow.
            gains = np.fmin(gains, 1e100)
            perron = gains[:, 0]
            if len(source.phases) > 1:
                moves = np.eye(len(source.phases)) + source.generator * traffic.discrete
                tilted = source.generator + gains[:, :, None] * moves
                perron = np.linalg.eigvals(tilted).real.max(axis=1)
            drift = drift + (np.log1p(perron) if traffic.discrete else perron)
    return float(theta[drift < 0].max(initial=theta[-1]))


def _gain(law: Law, log_z: Array) -> Array:
    """The pgf less its value at 1, at each column of ``log_z``."""
    if isinstance(law, Compound):
        log_mean = np.log(law.chances @ np.exp(log_z[list(law.classes)]))
        return _gain(Law((0,), law.counts), log_mean[None])
    masses = law.masses.copy()
    masses.flat[0] = 0
    value = masses[None]
    for j in law.classes:
        exponents = np.outer(log_z[j], np.arange(value.shape[1]))
        powers = np.exp(np.minimum(exponents, LARGEST_EXPONENT / masses.ndim))
        value = np.einsum("tk,tk...->t...", powers, value)
    return np.asarray(value - masses.sum())


def _sharp_batches(traffic: Traffic, queue: int) -> tuple[int, int]:
    largest, peak = 0, 1
    for source in traffic.sources:
        for weight, laws in zip(source.stationary, source.phases, strict=True):
            for law in filter(None, (x.marginal([queue], discrete=False) for x in laws)):
                masses = np.append(law.masses, 0)
                before, here, after = masses[:-2], masses[1:-1], masses[2:]
                sizes = np.arange(1, len(here) + 1)
                sharp = np.abs(before - 2 * here + after) > SHARP * here
                sharp &= weight * sizes * here > NOTICEABLE * traffic.rates[queue]
                largest = max(largest, int(sizes[sharp].max(initial=0)))
                peak = max(peak, int(sizes[sharp & (here > before)].max(initial=0)))
    return largest, peak
