"""The mean work of all classes together, which is the same under every schedule."""

from functools import reduce

import numpy as np

from ..runtime.chains import joint_generator, stationary
from ..runtime.errors import InputError
from ..runtime.results import Array
from ..runtime.traffic import Compound, Law, Traffic
from .phases.roots import passage

# Of the stages of work in a batch, times the phases squared: about 400 MB of work space.
MAX_ENTRIES = 2**22
# A tail of the stages that is this far below the first is the transform's rounding.
NEGLIGIBLE = 1e-15
# Of the terms that make up the mean, before the division by the idle share.
ROUNDING = 2e-14


def mean_work(traffic: Traffic) -> float:
    """The sum of E[u_j]/mu_j, for any number of classes."""
    return work_and_error(traffic)[0]


def work_and_error(traffic: Traffic) -> tuple[float, float]:
    """The mean work, and a bound on what rounding does to it."""
    load, discrete = float(traffic.rho.sum()), traffic.discrete
    if load == 0:
        return 0.0, 0.0
    generator, phases = _chain(traffic)
    shares = stationary(generator)
    # The mean and the second moment of the work that each phase brings.
    first, second = np.zeros((2, len(phases)))
    for i, laws in enumerate(phases):
        for law in laws:
            mean, square = _moments(law, traffic)
            second[i] += square + 2 * discrete * first[i] * mean
            first[i] += mean
    work, size = shares @ (second - discrete * first) / 2, shares @ second
    if len(phases) > 1:
        # The excess of work that is still to come, from each phase.
        ahead = deviation(generator, shares) @ (first - load)
        after = ahead + discrete * (load - first)
        idle = (1 - load) * _idle_phases(traffic, generator, phases, shares)
        work += shares @ (first * after) + idle @ ahead
        size += np.abs(ahead).max()
    work = work / (1 - load) + discrete * load
    return float(work), float(ROUNDING * (work + size) / (1 - load))


def deviation(generator: Array, shares: Array) -> Array:
    """The group inverse of -generator."""
    scale = np.abs(generator).max() or 1.0
    return np.asarray(np.linalg.inv(scale * shares - generator) - shares / scale)


def _chain(traffic: Traffic) -> tuple[Array, list[tuple[Law, ...]]]:
    """All sources as one chain. The laws stay apart, as their joint table could be vast."""
    generator = np.zeros((1, 1))
    phases: list[tuple[Law, ...]] = [()]
    for source in traffic.sources:
        generator = joint_generator(generator, source.generator, traffic.discrete)
        phases = [laws + more for laws in phases for more in source.phases]
    return generator, phases


def _moments(law: Law, traffic: Traffic) -> tuple[float, float]:
    mu = traffic.mu[list(law.classes)]
    spread = law.rates @ ((1 - traffic.discrete * mu) / mu**2)
    if isinstance(law, Compound):
        k = np.arange(len(law.counts))
        pairs = law.counts @ (k * (k - 1)) * (law.chances @ (1 / mu)) ** 2
        return float(law.rates @ (1 / mu)), float(pairs + law.rates @ mu**-2 + spread)
    work = reduce(np.add.outer, map(np.divide, map(np.arange, law.masses.shape), mu))
    return float((law.masses * work).sum()), float((law.masses * work**2).sum() + spread)


def _idle_phases(
    traffic: Traffic, generator: Array, phases: list[tuple[Law, ...]], shares: Array
) -> Array:
    """The phase's distribution while the server is idle."""
    tails = _stage_tails(traffic, phases)
    none = np.zeros((1, len(phases)))
    w = passage(generator, traffic.discrete, none, tails[None], none[:, 0], traffic.mu.max())[0]
    np.fill_diagonal(w, 0)
    np.fill_diagonal(w, -w.sum(axis=1))
    scale = np.abs(w).max()
    return np.asarray(np.linalg.solve((scale * shares - w).T, scale * shares))


def _stage_tails(traffic: Traffic, phases: list[tuple[Law, ...]]) -> Array:
    """The chance or rate of more than k stages of work, as [k, phase].

    A stage is served at the highest rate, so a customer is a geometric number of them.
    """
    ends = traffic.mu / traffic.mu.max()
    # One customer of the slowest class already needs this many.
    size = 2 ** int(np.log2(32 / ends[traffic.rho > 0].min()))
    while size * len(phases) ** 2 <= 2 * MAX_ENTRIES:
        w = np.expm1(1j * np.pi * np.arange(1, size, 2) / size)
        steps = w / (ends[:, None] - (1 - ends[:, None]) * w)
        known = {x: _increase(x, steps[list(x.classes)]) for x in set().union(*phases)}
        values = np.zeros((len(phases), w.size), complex)
        for row, laws in zip(values, phases, strict=True):
            for law in laws:
                row += known[law] * (1 + traffic.discrete * row)
        values /= w
        turn = np.exp(-1j * np.pi * np.arange(size) / size)
        tails = (np.fft.fft(np.hstack([values, values[:, ::-1].conj()])) * turn).real.T / size
        needed = np.flatnonzero(tails.max(axis=1) > NEGLIGIBLE * tails.sum(axis=0).max())
        if needed[-1] < 0.75 * size:
            return np.asarray(tails[: needed[-1] + 1])
        size *= 2
    raise InputError("the service rates are too far apart, or the batches too large, for phases")


def _increase(law: Law, steps: Array) -> Array:
    """The pgf at z = 1 + steps[axis], less its value at 1, without cancellation."""
    masses = law.counts if isinstance(law, Compound) else law.masses
    steps = (law.chances @ steps)[None] if isinstance(law, Compound) else steps
    polyval = np.polynomial.polynomial.polyval
    total = np.zeros(steps.shape[1], complex)
    for step in steps:
        if len(masses) > 1:
            values = polyval(1 + step, np.cumsum(masses[:0:-1], axis=0)[::-1])
            for later in steps[len(steps) - masses.ndim + 1 :]:
                values = polyval(1 + later, values, tensor=False)
            total += step * values
        masses = masses.sum(axis=0)
    return total
