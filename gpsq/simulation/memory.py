"""How long a Traffic remembers, which sets a run's warm-up and its least length."""

import numpy as np

from ..runtime.results import Array
from ..runtime.traffic import Source, Traffic
from .arrivals import Parts, phases_of

# A burst is two changes of phase, and the square of an exponential stay is as noisy as six
# events of one size.
CHANGES_PER_BURST = 12
# Bursts skew the batches' means, so that intervals need a longer run than their variance asks for.
BURST_MARGIN = 4


def time_scales(traffic: Traffic) -> tuple[float, float]:
    """In steps: the relaxation time, and the chance of the rarest event that moves a mean."""
    relaxation, rarest = class_scales(traffic)
    return relaxation, float(rarest.min()) if np.isfinite(rarest).any() else 1.0


def class_scales(traffic: Traffic) -> tuple[float, Array]:
    """The same, with the rarest event of each class. It is infinite for one without arrivals.

    The work relaxes as a reflected Brownian motion does, in its variance over its drift squared.
    Batches, service times and bursts each add to that variance.
    """
    mu, load = traffic.mu, float(traffic.rho.sum())
    variance = float(traffic.rho @ (1 / mu - traffic.discrete))
    pace, slowest, frequencies = float(mu.max()), 0.0, []
    # A batch adds to the mean by its size squared, so rare large ones need a long run.
    squares, fourths = np.zeros((2, traffic.classes))
    for source in traffic.sources:
        for share, laws in zip(source.stationary, phases_of(source), strict=True):
            for law in laws:
                classes = list(law.classes)
                mean, square, _ = _moments(law, law.sizes @ (1 / mu[classes]))
                variance += float(share * (square - traffic.discrete * mean**2))
                pace += share * law.counts[1:].sum()
                _, square, fourth = _moments(law, law.sizes.astype(float))
                squares[classes] += share * square
                fourths[classes] += share * fourth
        if len(source.phases) > 1:
            flows, surprises = _changes(source, traffic.classes)
            variance += BURST_MARGIN * float(flows @ (surprises @ (1 / mu)) ** 2)
            pace += flows.sum()
            bursts = _frequencies(flows @ surprises**2, flows @ surprises**4)
            frequencies.append(bursts / CHANGES_PER_BURST)
            slowest = max(slowest, 1 / np.sort(abs(np.linalg.eigvals(source.generator)))[1])
    pace = 1.0 if traffic.discrete else pace
    relaxation = slowest + (max(variance, 0) / (load * (1 - load) ** 2) if load else 0)
    return pace * relaxation, np.min([*frequencies, _frequencies(squares, fourths)], axis=0) / pace


def _moments(law: Parts, values: Array) -> tuple[Array, Array, Array]:
    """The first, second and fourth moments of a batch, when its parts have these ``values``."""
    m1, m2, m3, m4 = (law.chances @ values**power for power in (1, 2, 3, 4))
    falling = np.cumprod(np.arange(len(law.counts)) - np.arange(4.0)[:, None], axis=0)
    f1, f2, f3, f4 = falling @ law.counts
    fourth = f1 * m4 + f2 * (4 * m1 * m3 + 3 * m2**2) + 6 * f3 * m1**2 * m2 + f4 * m1**4
    return f1 * m1, f1 * m2 + f2 * m1**2, fourth


def _changes(source: Source, classes: int) -> tuple[Array, Array]:
    """Each change of phase: its frequency, and what it adds to each class's expected arrivals."""
    shares, rates = source.stationary, source.rates(classes)
    excess = rates - shares @ rates
    excess[:, np.ptp(rates, axis=0) == 0] = 0  # rounding is no burst
    ahead = np.linalg.solve(abs(source.generator).max() * shares - source.generator, excess)
    before, after = np.nonzero(source.generator > 0)
    return shares[before] * source.generator[before, after], ahead[after] - ahead[before]


def _frequencies(squares: Array, fourths: Array) -> Array:
    """For each class, the frequency of events of one size that would have these moments."""
    return np.array(
        [x * (x / y) if y > 0 else np.inf for x, y in zip(squares, fourths, strict=True)]
    )
