"""How long a Traffic remembers, which sets a run's warm-up and its least length."""

import numpy as np

from ..runtime.results import Array
from ..runtime.traffic import Source, Traffic
from .arrivals import Parts, marks_of, phases_of
from .sizes import large_packets, service_variance

# A burst is two changes of phase, and the square of an exponential stay is as noisy as six
# events of one size.
CHANGES_PER_BURST = 12
# Bursts skew the batches' means, so that intervals need a longer run than their variance asks for.
BURST_MARGIN = 4
# With buffers, a load near 1 need not mean a long memory.
LEAST_FORECAST_DRIFT = 0.05


def time_scales(traffic: Traffic, drifts: Array | None = None) -> tuple[float, float]:
    """In steps: the relaxation time, and the chance of the rarest event that moves a mean."""
    relaxation, rarest = class_scales(traffic, drifts)
    return relaxation, float(rarest.min()) if np.isfinite(rarest).any() else 1.0


def class_scales(traffic: Traffic, drifts: Array | None = None) -> tuple[float, Array]:
    """The same, with the rarest event of each class. It is infinite for one without arrivals.

    The work relaxes as a reflected Brownian motion does, in its variance over its drift squared.
    Batches, service times and bursts each add to that variance. With buffers each class has its
    own of the ``drifts``, which depend on the schedule; without them the answer is only a forecast.
    """
    mu, load = traffic.mu, float(traffic.rho.sum())
    variance = service_variance(traffic)
    pace, slowest, frequencies = float(mu.max()), 0.0, [large_packets(traffic)]
    # A batch adds to the mean by its size squared, so rare large ones need a long run.
    squares, fourths = np.zeros((2, traffic.classes))
    for source in traffic.sources:
        for phase, (share, laws) in enumerate(
            zip(source.stationary, phases_of(source), strict=True)
        ):
            for law in laws + [x for _, x in marks_of(source, phase)]:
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
    relaxation = slowest + (_settling(traffic, max(variance, 0), drifts) if load else 0)
    return pace * relaxation, np.min([*frequencies, _frequencies(squares, fourths)], axis=0) / pace


def _settling(traffic: Traffic, variance: float, drifts: Array | None) -> float:
    load = float(traffic.rho.sum())
    if traffic.buffers is None:
        return variance / (load * (1 - load) ** 2)
    if drifts is None:
        drifts = np.full(traffic.classes, max(abs(1 - load), LEAST_FORECAST_DRIFT))
    present = traffic.rates > 0
    with np.errstate(all="ignore"):
        drifting = variance / (min(load, 1) * drifts[present] ** 2)
    # With no drift at all, a limited queue still wanders across its buffer.
    wandering = np.square(traffic.buffers)[present] / (4 * traffic.rates[present])
    return float(np.fmin(drifting, wandering).max())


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
