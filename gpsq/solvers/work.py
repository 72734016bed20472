"""The mean work of all classes together, which is the same under every schedule."""

from functools import reduce
from itertools import combinations

import numpy as np

from ..generated.single_queue import queue_work, service_moments
from ..runtime.chains import joint_generator, stationary
from ..runtime.errors import InputError
from ..runtime.progress import progress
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
    first, second = np.array([_arriving(laws, traffic) for laws in phases]).T
    size = shares @ second
    work = queue_work(load, size, discrete)
    if len(phases) > 1:
        # The excess of work that is still to come, from each phase.
        ahead = deviation(generator, shares) @ (first - load)
        after = ahead + discrete * (load - first)
        idle = (1 - load) * _idle_phases(traffic, generator, phases, shares)
        work += (shares @ (first * after) + idle @ ahead) / (1 - load)
        size += np.abs(ahead).max()
    return float(work), float(ROUNDING * (work + size) / (1 - load))


def set_sums(values: Array) -> Array:
    """The sum over each set of classes. Class j is bit j of a set's index."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums


def work_of_all_sets(traffic: Traffic) -> Array:
    """The mean work of each set of classes on top, indexed as in set_sums. Not for phases."""

    def square(*classes: int) -> float:
        part = traffic.of_classes(classes)
        return _arriving(_chain(part)[1][0], part)[1]

    # The square of a sum is known from its terms and their pairs.
    own = [square(j) for j in range(traffic.classes)]
    crossed = np.zeros((traffic.classes, traffic.classes))
    for i, j in combinations(range(traffic.classes), 2):
        crossed[j, i] = square(i, j) - own[i] - own[j]
    squares = np.zeros(1)
    for j, row in enumerate(crossed):
        squares = np.concatenate([squares, squares + own[j] + set_sums(row[:j])])
    return np.asarray(queue_work(set_sums(traffic.rho), squares, traffic.discrete))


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


def _arriving(laws: tuple[Law, ...], traffic: Traffic) -> tuple[float, float]:
    """The mean and the second moment of the work that one phase brings."""
    first = second = 0.0
    for law in laws:
        mean, square = _moments(law, traffic)
        second += square + 2 * traffic.discrete * first * mean
        first += mean
    return first, second


def _moments(law: Law, traffic: Traffic) -> tuple[float, float]:
    mu = traffic.mu[list(law.classes)]
    mean, square = service_moments(mu, traffic.discrete)
    spread = law.rates @ (square - mean**2)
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
    with progress("gpsq: the total work", None) as advance:
        rate = traffic.mu.max()
        w = passage(generator, traffic.discrete, none, tails[None], none[:, 0], rate, advance)[0]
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
