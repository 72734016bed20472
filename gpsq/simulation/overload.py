"""Which classes keep up under a schedule, and which fill their buffers.

A limited class carries at most its load and at least nothing, so a fluid settles most cases. What
it really carries decides the others, and a pilot run measures that.
"""

from functools import lru_cache

import numpy as np

from ..runtime.results import Array, Estimate
from ..runtime.schedule import Schedule
from ..runtime.traffic import Traffic
from .arrivals import ArrivalStream, Tables
from .memory import time_scales
from .packets import PacketServer, Regime, limits
from .sampling import BATCHES, RELAXATIONS_TO_FORGET, batch_sizes
from .shares import capacity

# A load within this of its share is taken to equal it, and so does not keep up.
ROUNDING = 1e-14
# A pilot's steps. It grows while an unlimited class is within PILOT_WIDTHS half-widths of its load.
PILOT_STEPS, PILOT_WIDTHS = (2**19, 2**22, 2**25), 3


@lru_cache(maxsize=64)
def regime_of(traffic: Traffic, schedule: Schedule) -> Regime:
    """It has its own seed, so that every run of a traffic agrees on it."""
    rho, limited = traffic.rho, np.isfinite(limits(traffic))
    least, most = (
        np.array([capacity(schedule, loads, j) for j in range(traffic.classes)]) - rho
        for loads in (rho, rho * ~limited)
    )
    heavy = (least <= ROUNDING) & (rho > 0) & bool(traffic.buffers)
    hopeless = heavy & ~limited & (most <= ROUNDING)
    drifts, doubtful = abs(least), np.zeros_like(heavy)

    def regime() -> Regime:
        endless, tiers = heavy & ~limited, np.array(schedule.tiers)
        starved = (tiers > min(tiers[endless], default=np.inf)) & (rho > 0)
        # Whether a class is starved is as doubtful as the class that starves it.
        sure = tiers > min(tiers[endless & ~doubtful], default=np.inf)
        undecided = (doubtful | starved) & ~sure
        return Regime(heavy & limited, endless, starved, undecided, drifts)

    # A class that gets more than its load while the heavy ones are busy gets no less without them.
    lengths = iter(PILOT_STEPS)
    steps = next(lengths)
    while (asked := heavy & ~hopeless).any():
        found = _pilot(traffic, schedule, regime(), steps)
        spare, error = found.value - rho, PILOT_WIDTHS * found.error
        if not _sees_its_sources(traffic, steps):
            error = np.maximum(error, 1)
        drifts = np.where(asked, np.maximum(abs(spare) - error, np.minimum(error, 1e-3)), drifts)
        doubtful = asked & ~limited & (abs(spare) <= error)
        if (light := asked & (spare > error)).any():
            heavy, doubtful = heavy & ~light, doubtful & ~light
        elif not (doubtful.any() and (steps := next(lengths, 0))):
            break
    return regime()


def drifts_under(traffic: Traffic, schedule: Schedule) -> Array | None:
    """The ``drifts`` that memory.py takes. An endless class has nothing to forget."""
    if traffic.buffers is None:
        return None
    regime = regime_of(traffic, schedule)
    return np.where(regime.endless & ~regime.undecided, np.inf, regime.drifts)


def _sees_its_sources(traffic: Traffic, steps: int) -> bool:
    phases, rarest = time_scales(traffic, np.full(traffic.classes, np.inf))
    return steps >= BATCHES * RELAXATIONS_TO_FORGET * phases and steps * rarest >= BATCHES


def _pilot(traffic: Traffic, schedule: Schedule, regime: Regime, steps: int) -> Estimate:
    tables, random = Tables(traffic), np.random.default_rng(0)
    arrivals = ArrivalStream(tables, random, False)
    streams = random.bit_generator.random_raw(traffic.classes)
    server = PacketServer(traffic, tables, schedule, regime, streams)
    departures = np.empty((len(arrivals.events), 2), np.uint32)
    for batch, _, count, time in arrivals.blocks(batch_sizes(steps, steps // 4)):
        server.serve(batch, arrivals.events, count, time, departures)
    return server.shares()
