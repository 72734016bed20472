"""The distribution of one customer's delay, on bases that grow until it is accurate."""

from collections.abc import Callable, Iterator
from math import prod
from typing import NamedTuple, Protocol

import numpy as np

from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...runtime.traffic import Source, Traffic
from ..lumping import lumped
from .chain import Chain, shape_of
from .elimination import eliminate, work
from .sizes import scales
from .survival import NOISE, Curve, Survival
from .tagged import Tagged, block_size

# A percentile is resolved if its probability is known to this share.
RESOLVED = 0.1
# Larger bases cannot resolve a rarer event than this: the expansion in time sets the error.
RAREST = 1e-7
# The error does not fall at every level, so the last of this many curves is compared with the rest.
COMPARED = 3
# Its error is its distance from the one before, up to SLOW times more where the distances shrink
# slowly, and a share of its distance from the first in case the last two agree by chance.
SLOW, BY_CHANCE = 8.0, 0.005
# The search ends after this many levels in a row that bring nothing.
PATIENCE = 3
# Curves are compared at this many times for each doubling of t.
PROBES_AN_OCTAVE = 6
# Levels below 0 serve when the usual first ones are too large.
LOWEST_LEVEL, HIGHEST_LEVEL = -4, 14
# Limits on one level: about ten seconds, 250 MB for an array of blocks, and a queue's functions.
MOST_WORK, MOST_ENTRIES, MOST_FUNCTIONS = 4e11, 3e7, 1000
# Past this much work for elimination, GMRES is tried first. It takes no more than the steps that
# elimination would cost, or than MOST_STEPS. A step is worth STEP_WORK for each entry and function.
QUICK_WORK, MOST_STEPS, STEP_WORK = 5e9, 600, 100
# It seldom ends in fewer steps than this.
FEW_STEPS = 100
# GMRES aims at the first residual, and has failed above the second.
RESIDUAL, FAILED = 1e-11, 1e-9
# Times are evaluated in runs of this many, which bounds the memory.
RUN = 4096


class Accuracy(NamedTuple):
    """A tail is good to ``rtol`` of its value, down to the probability ``smallest``."""

    rtol: float
    smallest: float

    def allowed(self, value: Array) -> Array:
        """The error that a tail probability may have."""
        return np.asarray(self.rtol * np.maximum(value, self.smallest))


# What projection aims at, by the number of classes that a customer feels. With more, simulation is
# quicker.
ACCURACY = dict.fromkeys((1, 2, 3), Accuracy(1e-3, 1e-4)) | {4: Accuracy(1e-2, 1e-3)}


class Delays:
    """Queues count from 0. Nothing here warns: a miss shows in the errors.

    A queue that feels more classes than ACCURACY lists gets NaN, with an infinite error.
    ``pulse`` is called now and then during long work.
    """

    def __init__(
        self, traffic: Traffic, schedule: Schedule, pulse: Callable[[], object] = lambda: None
    ) -> None:
        self._traffic, self._schedule, self._pulse = traffic, schedule, pulse
        self._systems: dict[int, _System | None] = {}
        self._classes: dict[int, _ClassDelay] = {}

    def tail(self, queue: int, t: Array) -> tuple[Array, Array]:
        """P(delay > t) for real t >= 0, and its absolute error."""
        return self._ask(queue, t, _ClassDelay.tail)

    def quantile(self, queue: int, q: Array) -> tuple[Array, Array]:
        """The least t with P(delay <= t) >= q, and its error: NaN and infinity if unresolved."""
        return self._ask(queue, q, _ClassDelay.quantile)

    def _ask(
        self, queue: int, points: Array, question: Callable[["_ClassDelay", Array], Array]
    ) -> tuple[Array, Array]:
        points = np.asarray(points, float)
        found = np.full((2, points.size), np.nan)
        if self._traffic.rates[queue] > 0 and points.size:
            found[1] = np.inf
            # A basis that is too small can overflow. Its curve then shows a large error.
            with np.errstate(all="ignore"):
                if delay := self._of(queue):
                    found = question(delay, points.ravel())
        return found[0].reshape(points.shape), found[1].reshape(points.shape)

    def _of(self, queue: int) -> "_ClassDelay | None":
        """A class feels only those that have traffic, in its tier or above."""
        if queue not in self._classes:
            weights, tiers = self._schedule
            present = np.flatnonzero(self._traffic.rates > 0).tolist()
            above = [j for j in present if tiers[j] < tiers[queue]]
            own = [j for j in present if tiers[j] == tiers[queue]]
            if tiers[queue] not in self._systems:
                felt, shares = self._traffic.of_classes(above + own), [weights[j] for j in own]
                self._systems[tiers[queue]] = _system(felt, shares, self._pulse)
            if (system := self._systems[tiers[queue]]) is None:
                return None
            place = system.traffic.classes - len(own) + own.index(queue)
            self._classes[queue] = _ClassDelay(system, place, self._pulse)
        return self._classes[queue]


class _System(Protocol):
    traffic: Traffic

    def curves(self, queue: int) -> Iterator[Curve]: ...


def _system(traffic: Traffic, weights: list[float], pulse: Callable[[], object]) -> _System | None:
    """For the tier of the last classes, which have these ``weights``. None if it is too large."""
    # A joint law of many classes can come in parts that overlap, which the chain cannot take.
    if traffic.classes > 2 or any(map(_overlap, traffic.sources)):
        from .ladder import representable

        if not representable(traffic, traffic.classes):
            return None
    if (above := traffic.classes - len(weights)) > 1 and len(weights) < max(ACCURACY):
        traffic = lumped(traffic, above) or traffic
    above = traffic.classes - len(weights)
    schedule = Schedule((1.0,) * above + tuple(weights), (0,) * above + (1,) * len(weights))
    if traffic.classes <= 2:
        return _Levels(traffic, schedule, pulse)
    if traffic.classes not in ACCURACY:
        return None
    from .tensor_curves import TensorCurves

    return TensorCurves(traffic, schedule, prod(ACCURACY[traffic.classes]), pulse)


def _overlap(source: Source) -> bool:
    fed = ([j for law in laws for j in law.classes] for laws in source.phases)
    return any(len(set(x)) < len(x) for x in fed)


class _Levels:
    """One or two classes on ever larger bases. They share the stationary solutions."""

    def __init__(self, traffic: Traffic, schedule: Schedule, pulse: Callable[[], object]) -> None:
        self.traffic, self._schedule, self._pulse = traffic, schedule, pulse
        self._iterates = True
        laws = (law for source in traffic.sources for phase in source.phases for law in phase)
        self._longest_law = max(max(law.masses.shape) for law in laws)
        self._scales = scales(traffic, schedule)
        self._solved: dict[int, tuple[Chain, Array]] = {}

    def curves(self, queue: int) -> Iterator[Curve]:
        first = 0
        while first > LOWEST_LEVEL and not self._affordable(first + COMPARED - 1, queue):
            first -= 1
        for level in range(first, HIGHEST_LEVEL + 1):
            if not self._affordable(level, queue):
                return
            try:
                curve = self._curve(level, queue)
            except (np.linalg.LinAlgError, ArithmeticError):
                continue
            yield curve

    def _gaps(self, level: int) -> list[Array]:
        return [scale.gaps(level) for scale in self._scales]

    def _affordable(self, level: int, queue: int) -> bool:
        sizes = [len(gaps) for gaps in self._gaps(level)]
        shape = shape_of(self.traffic, sizes)
        block = block_size(shape, queue)
        # The tagged chain inverts each block about ten times.
        tagged = 20.0 * sizes[queue] * block**3 <= MOST_WORK
        tagged &= sizes[queue] * block**2 <= MOST_ENTRIES and max(sizes) <= MOST_FUNCTIONS
        # A law of n batch sizes keeps about √n powers of a queue's matrix.
        tagged &= max(sizes) ** 2 * self._longest_law**0.5 <= MOST_ENTRIES
        iterates = self._iterates and _step_work(shape) * MOST_STEPS <= 4 * MOST_WORK
        return tagged and (level in self._solved or iterates or _can_eliminate(shape))

    def _stationary(self, chain: Chain) -> Array:
        direct = _can_eliminate(chain.shape)
        steps = min(MOST_STEPS, int(work(chain.shape) / _step_work(chain.shape)))
        if not direct or (self._iterates and work(chain.shape) > QUICK_WORK and steps > FEW_STEPS):
            from .iteration import iterate

            found, residual = iterate(chain, RESIDUAL, steps if direct else MOST_STEPS, self._pulse)
            if residual <= FAILED:
                return found
            if not direct:
                self._iterates = False
                raise ArithmeticError("GMRES did not converge")
        return eliminate(chain, self._pulse)

    def _curve(self, level: int, queue: int) -> Curve:
        if level not in self._solved:
            chain = Chain(self.traffic, self._schedule, self._gaps(level))
            self._solved[level] = chain, self._stationary(chain)
        chain, stationary = self._solved[level]
        survival = Survival(Tagged(chain, queue, stationary))
        return Curve.checked(survival, chain, queue, stationary)


def _can_eliminate(shape: tuple[int, ...]) -> bool:
    return work(shape) <= MOST_WORK and prod(shape) ** 2 / max(shape[:-1:2]) <= MOST_ENTRIES


def _step_work(shape: tuple[int, ...]) -> float:
    axes = sum(p * m for p, m in zip(shape[:-1:2], shape[1::2], strict=True))
    return STEP_WORK * prod(shape) * (axes + shape[-1] ** 2)


class _ClassDelay:
    """The best curve so far, with a bound on its error at each probe and all later times."""

    def __init__(self, levels: _System, queue: int, pulse: Callable[[], object]) -> None:
        self._doubt, self._pulse = levels.traffic.doubt, pulse
        self._discrete = levels.traffic.discrete
        self._rtol, self._smallest = ACCURACY[levels.traffic.classes]
        self._curves = levels.curves(queue)
        self._last: list[Curve] = []
        self._best: Survival | None = None
        self._stalls = 0
        self._probes, self._values, self._errors = np.zeros(1), np.ones(1), np.ones(1)

    def tail(self, t: Array) -> Array:
        curve = self._refined(self._smallest)
        if curve is None:
            return np.array([np.full(len(t), np.nan), np.full(len(t), np.inf)])
        value = _in_runs(curve.at, t)
        return np.array([value, np.minimum(self._error(t) + self._rounding(value), 1)])

    def quantile(self, q: Array) -> Array:
        p = 1 - q
        least = float(p.min())
        if least > self._smallest:
            found = self._first_below(p, least)
            # A whole number of slots should be sure, if a tail's accuracy can make it so.
            if not (self._discrete and found[1].any()):
                return found
        return self._first_below(p, min(self._smallest, max(least, RAREST) * RESOLVED / self._rtol))

    def _first_below(self, p: Array, smallest: float) -> Array:
        curve = self._refined(smallest)
        if curve is None:
            return np.array([np.full(len(p), np.nan), np.full(len(p), np.inf)])
        # The error at the last probe that is surely too early holds from there on.
        surely = np.minimum.accumulate(self._values - self._errors - self._rounding(self._values))
        before = np.maximum(np.searchsorted(-surely, -p) - 1, 0)
        doubt = self._errors[before] + self._rounding(p)
        levels = np.concatenate([p, p + doubt, np.maximum(p - doubt, 0)])
        value, early, late = _in_runs(curve.first_below, levels).reshape(3, -1)
        error = np.maximum(value - early, late - value)
        resolved = (doubt <= RESOLVED * p) | ((error == 0) & (doubt < p))
        return np.where(resolved, [value, error], [[np.nan], [np.inf]])

    def _error(self, t: Array) -> Array:
        return np.asarray(self._errors[np.searchsorted(self._probes, t, side="right") - 1])

    def _rounding(self, value: Array) -> Array:
        """A relative error in the time scale moves a tail of exp(-x) by x times as much."""
        return np.asarray(self._doubt * value * (1 - np.log(np.maximum(value, NOISE))))

    def _miss(self, values: Array, errors: Array, smallest: float) -> float:
        # Half of what is allowed, as the curve falls from one probe to the next.
        return float((2 * errors / Accuracy(self._rtol, smallest).allowed(values)).max())

    def _refined(self, smallest: float) -> Survival | None:
        while self._stalls < PATIENCE and self._miss(self._values, self._errors, smallest) > 1:
            curve = next(self._curves, None)
            if curve is None:
                break
            self._pulse()
            self._last = [*self._last[1 - COMPARED :], curve]
            if len(self._last) == COMPARED:
                self._compare(smallest)
        return self._best

    def _compare(self, smallest: float) -> None:
        newest, mismatch = self._last[-1]
        first = 1.0 if newest.discrete else min(newest.mean, newest.tick * 2**14) / 16
        count = int(PROBES_AN_OCTAVE * np.log2(newest.end / first))
        probes = first * 2.0 ** (np.arange(count) / PROBES_AN_OCTAVE)
        if newest.discrete:
            probes = np.union1d(np.floor(probes), np.arange(len(newest.head)))
        else:
            probes = np.append(0, probes)
        *older, values = (_in_runs(curve.survival.at, probes) for curve in self._last)
        # Curves cross, so each probe takes the largest gap from the one before it onward.
        far, near = np.maximum.accumulate(np.abs(older - values)[:, ::-1], axis=1)[:, ::-1]
        slowness = near / np.maximum(np.maximum(far, near), NOISE)
        errors = near * (1 + SLOW * slowness) + BY_CHANCE * far + mismatch * values
        errors = np.maximum.accumulate(errors[::-1])[::-1]
        errors = np.append(errors[0], errors[:-1]) + newest.error + NOISE
        miss = self._miss(values, errors, smallest)
        self._stalls += self._best is not None
        if miss < self._miss(self._values, self._errors, smallest):
            self._stalls = 0
            self._best, self._probes, self._values, self._errors = newest, probes, values, errors


def _in_runs(function: Callable[[Array], Array], points: Array) -> Array:
    return np.concatenate([function(points[i : i + RUN]) for i in range(0, len(points), RUN)])
