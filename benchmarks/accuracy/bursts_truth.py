"""Two queues and a phase as a finite Markov chain, written from the definition and not from gpsq.

It is the torus of ``truth`` with a matrix over the phases at each frequency.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from .laws import Array
from .tally import Known
from .truth import ROUNDING, Truth, measures

# The chain grows until each queue's far end holds less than this in a state.
EDGE_MASS = 1e-13
# It stops growing at this many states with an empty queue. The doubt then says what was lost.
MOST_STATES = 2000


@dataclass(frozen=True)
class Source:
    """``weights[phase, k]`` is the chance or rate of ``batches[k]``.

    With ``poisson`` it is the mean number of them in a slot. ``moves`` has no diagonal.
    """

    batches: tuple[tuple[int, ...], ...]
    weights: Array
    moves: Array
    poisson: bool = False

    @property
    def generator(self) -> Array:
        return np.asarray(self.moves - np.diag(self.moves.sum(axis=1)))


def shares(generator: Array) -> Array:
    balance = generator.T / (np.abs(generator).max() or 1)
    balance[0] = 1
    return np.asarray(np.linalg.solve(balance, np.eye(len(balance))[0]))


def _arrivals(sources: list[Source], discrete: bool, angles: list[Array]) -> tuple[Array, Array]:
    """The joint generator, and each phase's transform less its value at frequency zero."""
    generator, total = np.zeros((1, 1)), np.zeros((1, 1, 1))
    for source in sources:
        waves = [np.expm1(-1j * (i * angles[0] + j * angles[1])) for i, j in source.batches]
        own = np.stack(waves, axis=-1) @ source.weights.T
        old, new = total[..., None], (np.expm1(own) if source.poisson else own)[..., None, :]
        total = (old + new + discrete * old * new).reshape(*own.shape[:2], -1)
        eyes, added = (np.eye(len(generator)), np.eye(len(source.moves))), source.generator
        generator = np.kron(generator, eyes[1] + discrete * added) + np.kron(eyes[0], added)
    return generator, total


def marginals(
    sources: list[Source], beta: float, mu: Array, discrete: bool, size: list[int]
) -> list[Array]:
    """Both queues' stationary distributions, in the chain of this ``size``."""
    angles = [2 * np.pi * fft.fftfreq(size[0])[:, None], 2 * np.pi * fft.rfftfreq(size[1])[None]]
    generator, arrive = _arrivals(sources, discrete, angles)
    eye, phase = np.eye(len(generator)), shares(generator)
    down1, down2 = (
        rate * np.expm1(1j * x)[..., None, None] for rate, x in zip(mu, angles, strict=True)
    )
    shared = beta * down1 + (1 - beta) * down2
    change = generator + arrive[..., None] * (eye + discrete * generator)
    then = eye + discrete * change
    walk = change + shared * then
    walk[0, 0] = eye
    response = np.linalg.solve(walk, then)
    first, second = np.arange(1, size[0]), np.arange(1, size[1])
    u1, u2 = np.r_[0, first, 0 * second], np.r_[0, 0 * first, second]
    kinds = [(slice(1), 0), (slice(1, size[0]), down1), (slice(size[0], None), down2)]
    effects = [response * (shared - service) for _, service in kinds]
    system = np.empty((u1.size, len(eye), u1.size, len(eye)))
    for (states, _), effect in zip(kinds, effects, strict=True):
        offsets = u1 - u1[states, None], u2 - u2[states, None]
        system[states] = -fft.irfft2(effect, size, axes=(0, 1))[offsets].swapaxes(1, 2)
    system = system.reshape(u1.size * len(eye), -1)
    system[np.diag_indices(len(system))] += 1
    even = np.tile(phase, u1.size) / np.prod(size)
    masses = linalg.lu_solve(linalg.lu_factor(system.T, overwrite_a=True), even).reshape(
        u1.size, -1
    )
    edges = [
        masses[0],
        fft.fft(np.vstack([0 * phase, masses[kinds[1][0]]]), axis=0)[:, None],
        fft.rfft(np.vstack([0 * phase, masses[kinds[2][0]]]), axis=0),
    ]
    spectrum = sum((x * e.sum(axis=-1)).sum(axis=-1) for x, e in zip(edges, effects, strict=True))
    spectrum[0, 0] = 1
    return [fft.ifft(spectrum[:, 0]).real, fft.irfft(spectrum[0], size[1])]


def _needed(masses: Array) -> float:
    """The length at which these masses would be down to the edge mass."""
    middle, late = (abs(masses[k * masses.size // 8 :][:4]).mean() + 1e-300 for k in (4, 6))
    if late < EDGE_MASS:
        return masses.size
    decay = max(np.log(middle / late) / (masses.size / 4), 1e-3)
    return float(0.75 * masses.size + np.log(late / EDGE_MASS) / decay)


def solve(
    sources: list[Source], beta: float, mu: Array, discrete: bool, levels: tuple[int, ...]
) -> Truth:
    """Means, variances and tails. The doubt is twice the change from a smaller chain."""
    longest = MOST_STATES / np.prod([len(source.moves) for source in sources])

    def chain(lengths: Array) -> list[Array]:
        # Odd lengths keep the frequency π, where a periodic chain can be singular, off the grid.
        return marginals(sources, beta, mu, discrete, [int(n) | 1 for n in lengths])

    size = np.array([33.0, 33.0])
    while True:
        found = chain(size)
        wanted = np.clip([_needed(p) for p in found], size, 3 * size)
        wanted *= min(1, longest / 1.15 / wanted.sum())
        if (wanted < 1.15 * size).all():
            break
        size = wanted
    pairs = zip(measures(chain(1.15 * size), levels), measures(found, levels), strict=True)
    return Truth(
        *(Known(new, 2 * abs(new - old) + ROUNDING * (1 + abs(new))) for new, old in pairs)
    )
