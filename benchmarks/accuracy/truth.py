"""The two queues as a finite Markov chain, written from the model's definition and not from gpsq.

Queue lengths count modulo the chain's size. Where both queues hold work the chain is then a random
walk on a torus, whose balance equations an FFT solves. That leaves one dense linear system, for
the states with an empty queue, so a million states take a fraction of a second.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from .laws import Array
from .tally import Known

# The chain grows until the last quarter of each queue's range holds less than this.
EDGE_MASS = 1e-11
# It stops growing here, for time and memory. The doubt then says what was lost.
LONGEST = 1600
# No sum over a chain is trusted beyond this, even if two chains happen to agree.
ROUNDING = 1e-13


@dataclass(frozen=True)
class Truth:
    """Each has the queue as its first axis. ``tail`` is P(u > k) for the levels k asked for."""

    mean: Known
    variance: Known
    tail: Known


def marginals(
    batches: Array, beta: float, mu: tuple[float, float], discrete: bool, size: tuple[int, int]
) -> list[Array]:
    """Both queues' stationary distributions, in the chain of this ``size``."""
    down1 = mu[0] * np.expm1(2j * np.pi * fft.fftfreq(size[0]))[:, None]
    down2 = mu[1] * np.expm1(2j * np.pi * fft.rfftfreq(size[1]))[None, :]
    shared = beta * down1 + (1 - beta) * down2
    moving = batches.copy()
    moving[0, 0] = 0
    arrive = fft.rfft2(moving, size) - moving.sum()
    # In a slot, arrivals follow the service.
    then = 1 + arrive if discrete else 1
    walk = arrive + then * shared
    walk[0, 0] = 1
    # The states with an empty queue, in three kinds, and how each kind is served.
    first, second = np.arange(1, size[0]), np.arange(1, size[1])
    u1 = np.concatenate([[0], first, 0 * second])
    u2 = np.concatenate([[0], 0 * first, second])
    kinds = [(slice(1), 0), (slice(1, size[0]), down1), (slice(size[0], None), down2)]
    effects = [then * (shared - service) / walk for _, service in kinds]
    system = np.eye(u1.size)
    for (states, _), effect in zip(kinds, effects, strict=True):
        # Negative indices wrap, as the torus does.
        offsets = u1[:, None] - u1[states], u2[:, None] - u2[states]
        system[:, states] -= fft.irfft2(effect, size)[offsets]
    masses = linalg.lu_solve(linalg.lu_factor(system), np.full(u1.size, 1 / np.prod(size)))
    spectrum = (
        effects[0] * masses[0]
        + effects[1] * fft.fft(np.append(0, masses[kinds[1][0]]))[:, None]
        + effects[2] * fft.rfft(np.append(0, masses[kinds[2][0]]))
    )
    spectrum[0, 0] = 1
    return [fft.ifft(spectrum[:, 0]).real, fft.irfft(spectrum[0], size[1])]


def measures(found: list[Array], levels: tuple[int, ...]) -> list[Array]:
    means = [p @ np.arange(p.size) for p in found]
    variances = [p @ (np.arange(p.size) - mean) ** 2 for p, mean in zip(found, means, strict=True)]
    tails = [[p[k + 1 :].sum() for k in levels] for p in found]
    return [np.array(means), np.array(variances), np.array(tails)]


def solve(
    batches: Array, beta: float, mu: tuple[float, float], discrete: bool, levels: tuple[int, ...]
) -> Truth:
    """Means, variances and tails at ``levels``, for the chances or rates ``batches[i, j]``.

    The doubt is twice the change from a smaller chain, so it holds truncation and rounding. Each
    class's batch sizes must have no common factor.
    """

    def grown(length: float) -> int:
        return fft.next_fast_len(int(length), real=True)

    size = [grown(max(32, 1.4 * length)) for length in batches.shape]
    while True:
        found = marginals(batches, beta, mu, discrete, (size[0], size[1]))
        short = [abs(p[-p.size // 4 :].sum()) > EDGE_MASS and p.size < LONGEST for p in found]
        if not any(short):
            break
        size = [grown(min(1.7 * n, LONGEST)) if s else n for n, s in zip(size, short, strict=True)]
    larger = marginals(batches, beta, mu, discrete, (grown(1.2 * size[0]), grown(1.2 * size[1])))
    pairs = zip(measures(larger, levels), measures(found, levels), strict=True)
    return Truth(
        *(Known(new, 2 * abs(new - old) + ROUNDING * (1 + abs(new))) for new, old in pairs)
    )
