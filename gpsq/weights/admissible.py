"""The weights that meet targets on the mean delays, or on the overflow probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..runtime.arrays import common_shape, real_array, require, whole_array
from ..runtime.batch import Batch
from ..runtime.case import Case
from ..runtime.errors import InputError, warn
from ..runtime.names import SERVICE_RATES, canonical
from ..runtime.results import Array
from ..solvers.boundary.distribution import tails
from .tradeoff import Tradeoff

# Delays that differ by less than this share differ only by rounding.
EQUAL_DELAYS = 1e-12
# A target that equals the priority delay must not fail by rounding.
TARGET_SLACK = 1e-14
# An edge is found to about the accuracy that the tails allow.
EDGE_TOLERANCE = 1e-8
# Added to overflow/target, so that its log stays finite where the tail is zero.
LOG_FLOOR = 1e-3
# A target must be this many times its tail's error to be known to 1%.
TRUSTED_TARGET = 100
# Rates are proportional to a parameter if halving it halves them, up to rounding.
PROPORTIONAL = 1e-9
# Delay targets need only the priority means, so the largest load is cheap to find to 1e-12.
DELAY_HALVINGS = 40
# Overflow targets need many solves a step, so their search stops at 1e-5.
OVERFLOW_HALVINGS = 17


@dataclass(frozen=True, eq=False)
class Targets:
    """Each is [queue, point]. An infinite target asks for nothing."""

    delay: Array | None
    overflow: Array | None
    buffer: Array | None


@dataclass(frozen=True, eq=False)
class Admissible:
    """Every beta from ``low`` to ``high`` meets the targets. Both are NaN when none does.

    ``best_delay`` and ``best_overflow`` are what each class gets with strict priority.

    ``feasible`` is whether any beta does, and ``message`` gives the outcome in words.
    """

    low: Array
    high: Array
    feasible: Array
    best_delay: Array | None
    best_overflow: Array | None
    message: Array
    _batch: Batch = field(repr=False)
    _targets: Targets = field(repr=False)
    _scale: Sequence[str] | None = field(repr=False)

    @cached_property
    def equal_delay(self) -> Array:
        """The beta at which the mean delays are equal, or NaN."""
        return equal_delay(self._batch)

    @cached_property
    def max_load(self) -> Array:
        """The largest load at which some beta meets the targets, or NaN if there is none."""
        return _max_load(self._batch, self._targets, self._scale).reshape(self._batch.shape)[()]


def equal_delay(batch: Batch) -> Array:
    tradeoff = Tradeoff(batch)
    (first, second), (least1, least2) = tradeoff.per_work("delay"), tradeoff.least
    gap = first * (least1 + tradeoff.width) - second * least2
    with np.errstate(invalid="ignore", divide="ignore"):
        fraction = gap / ((first + second) * tradeoff.width)
    fraction[~((fraction >= 0) & (fraction <= 1))] = np.nan
    beta = tradeoff.beta_for(np.arange(batch.size), fraction)[0]
    beta[(tradeoff.width == 0) & (np.abs(gap) <= EQUAL_DELAYS * second * least2)] = 0.5
    return beta.reshape(batch.shape)[()]


def admissible(
    batch: Batch, delay: Any, overflow: Any, buffer: Any, scale: Sequence[str] | None
) -> Admissible:
    if (overflow is None) != (buffer is None):
        raise InputError("overflow and buffer go together: P(u_j > buffer[j]) <= overflow[j]")
    if delay is None and overflow is None:
        raise InputError("give delay=(d1, d2), or overflow=(p1, p2) with buffer=(k1, k2)")
    given = {"delay": delay, "overflow": overflow, "buffer": buffer}
    pairs = {name: _pair(name, value) for name, value in given.items() if value is not None}
    shapes = {f"{name}[{j}]": x.shape for name, pair in pairs.items() for j, x in enumerate(pair)}
    shape = common_shape({"the parameters": batch.shape, **shapes})
    flat = {n: np.array([np.broadcast_to(x, shape).ravel() for x in p]) for n, p in pairs.items()}
    targets = Targets(*map(flat.get, given))
    batch = _rescaled(batch, shape, (), 1.0, batch.lenient)
    (low, high), best_delay, best_overflow = _interval(batch, targets)
    feasible = low <= high
    messages = [
        batch.reasons[i] or _message(low[i], high[i], i, best_delay, best_overflow)
        for i in range(batch.size)
    ]
    low, high = np.where(feasible, [low, high], np.nan)
    fields = low, high, feasible, best_delay, best_overflow, np.array(messages, dtype=object)
    shaped: list[Any] = [x if x is None else x.reshape(x.shape[:-1] + shape)[()] for x in fields]
    shaped += [batch, targets, scale]
    return Admissible(*shaped)


def _pair(name: str, value: Any) -> list[Array]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise InputError(f"{name} must be a pair, one for each class; None leaves a class free")
    if name == "buffer":
        return [whole_array(name, 0 if x is None else x) for x in value]
    arrays = [real_array(name, np.inf if x is None else x) for x in value]
    for x in arrays:
        allowed = (x > 0) & ((x <= 1) | np.isinf(x) | (name == "delay"))
        require(name, x, allowed, "positive" if name == "delay" else "in (0, 1]")
    return arrays


def _message(low: float, high: float, i: int, delay: Array | None, overflow: Array | None) -> str:
    if low <= high:
        return f"every beta from {low:.6g} to {high:.6g} meets the targets"
    unmet = [str(j) for j, edge in ((1, low), (2, high)) if np.isinf(edge)]
    cause = f"class 1 needs beta >= {low:.6g} and class 2 needs beta <= {high:.6g}"
    if unmet:
        cause = f"class {' and class '.join(unmet)} would miss even with strict priority"
    best = [
        f"{name} of {values[0, i]:.4g} and {values[1, i]:.4g}"
        for name, values in (("delays", delay), ("overflow probabilities", overflow))
        if values is not None
    ]
    return (
        f"no beta meets the targets: {cause}. Alone on top, the classes get {', and '.join(best)}"
    )


def _interval(
    batch: Batch, targets: Targets, invert: bool = True
) -> tuple[Array, Array | None, Array | None]:
    """The least beta for class 1 and the greatest for class 2; infinite where there is none."""
    edges = np.repeat([[0.0], [1.0]], batch.size, axis=1)
    best_delay = best_overflow = None
    if targets.delay is not None:
        tradeoff = Tradeoff(batch)
        best_delay = tradeoff.least * (per_work := tradeoff.per_work("delay"))
        with np.errstate(invalid="ignore", divide="ignore"):
            slack = targets.delay * (1 + TARGET_SLACK) / per_work - tradeoff.least
            room = np.where(slack < 0, -np.inf, np.fmin(slack / tradeoff.width, 1))
        edges = np.array([1 - room[0], room[1]])
        if invert:
            edges = np.array([tradeoff.beta_for(np.arange(batch.size), x)[0] for x in edges])
    if targets.overflow is not None and targets.buffer is not None:
        best_overflow = np.full((2, batch.size), np.nan)
        for index in np.flatnonzero(batch.status == 0).tolist():
            case = Case(batch, index)
            for j, tighter in enumerate((max, min)):
                wanted = targets.buffer[j, index], targets.overflow[j, index]
                edge, best_overflow[j, index] = _overflow_edge(case, j, *wanted)
                edges[j, index] = tighter(edges[j, index], edge)
    edges[:, batch.invalid] = np.nan
    return edges, best_delay, best_overflow


def _overflow_edge(case: Case, queue: int, buffer: int, target: float) -> tuple[float, float]:
    """The beta at which one class just meets its target, and its overflow with priority."""
    from scipy.optimize import brentq

    @cache
    def overflow(beta: float) -> tuple[float, float]:
        value, error = tails(case, beta, (queue,))[0].above(np.array(buffer))
        return float(value), float(error)

    best, worst = 1.0 - queue, float(queue)
    if overflow(best)[0] > target + overflow(best)[1]:
        return (-np.inf if queue else np.inf), overflow(best)[0]
    edge = worst
    if overflow(best)[0] >= target:
        edge = best
    elif overflow(worst)[0] > target:
        # For one root, find_root's array bookkeeping made admissible() 40% slower than brentq.
        edge = brentq(
            lambda beta: np.log((overflow(beta)[0] / target + LOG_FLOOR) / (1 + LOG_FLOOR)),
            0,
            1,
            xtol=EDGE_TOLERANCE,
        )
    if target < TRUSTED_TARGET * overflow(edge)[1]:
        warn(
            f"class {queue + 1}'s target of {target:g} is near or below the error of its tail, "
            f"{overflow(edge)[1]:.0e}, so the interval is unreliable"
        )
    return edge, overflow(best)[0]


def _rescaled(
    batch: Batch, shape: tuple[int, ...], names: Sequence[str], factor: Any, lenient: bool = True
) -> Batch:
    values = {
        name: np.broadcast_to(batch.values(name).reshape(batch.shape), shape)
        * (factor if name in names else 1)
        for name in batch.kernel.parameters
    }
    extra = None if values else {"the targets": np.zeros(shape)}
    return Batch(batch.kernel, values, "nan" if lenient else "raise", extra)


def _rate_parameters(batch: Batch, chosen: Sequence[str] | None) -> list[str]:
    """The parameters that grow with the traffic. Halving them all must halve both rates."""
    valid = batch.status == 0

    def rates_match(names: Sequence[str], ratio: float) -> bool:
        halved = _rescaled(batch, batch.shape, names, 0.5).rates[:, valid]
        return np.allclose(halved, ratio * batch.rates[:, valid], rtol=PROPORTIONAL, atol=0)

    known = [name for name in batch.kernel.parameters if name not in SERVICE_RATES]
    if chosen is None:
        names = [name for name in known if not rates_match([name], 1)]
    else:
        names = [canonical(name) for name in ([chosen] if isinstance(chosen, str) else chosen)]
    if not set(names) <= set(known) or not rates_match(names, 0.5):
        raise InputError(
            "the largest load needs parameters that both arrival rates are proportional to: "
            f"name them with scale=[...], from {', '.join(known) or 'a model that has some'}"
        )
    return names


def _max_load(batch: Batch, targets: Targets, scale: Sequence[str] | None) -> Array:
    names = _rate_parameters(batch, scale)
    load = (batch.rates / batch.mu).sum(axis=0)
    load[(batch.status != 0) | (load == 0)] = np.nan
    low, high = np.zeros(batch.size), np.ones(batch.size)
    only_delay = targets.overflow is None
    # Not find_root: it needs finite values at both ends, but loads 0 and 1 have none, and an edge
    # is infinite wherever a class misses even with priority. The answer must also be feasible.
    for _ in range(DELAY_HALVINGS if only_delay else OVERFLOW_HALVINGS):
        middle = (low + high) / 2
        trial = _rescaled(batch, batch.shape, names, (middle / load).reshape(batch.shape))
        edges = _interval(trial, targets, invert=not only_delay)[0]
        met = edges[0] <= edges[1]
        low, high = np.where(met, middle, low), np.where(met, high, middle)
    return np.where(low > 0, low, np.nan)
