"""The weights that meet targets on mean delays, on percentiles of delay, or on overflow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..runtime.arrays import common_shape, real_array, require, whole_array
from ..runtime.batch import Batch
from ..runtime.errors import InputError, whole_number
from ..runtime.names import SERVICE_RATES, canonical
from ..runtime.progress import progress
from ..runtime.results import Array
from ..runtime.series import check_measure
from ..runtime.weights import Weights
from .margin import Choice, two_class_choice
from .optimum import MAX_WEIGHT
from .tail_targets import Percentiles, TailTarget, overflow_targets, some_weight
from .tradeoff import Tradeoff

# Delays that differ by less than this share differ only by rounding.
EQUAL_DELAYS = 1e-12
# A target that equals the priority delay must not fail by rounding.
TARGET_SLACK = 1e-14
# Rates are proportional to a parameter if halving it halves them, up to rounding.
PROPORTIONAL = 1e-9
# Delay targets need only the priority means, so the largest load is cheap to find to 1e-12.
DELAY_HALVINGS = 40
# Overflow targets need many solves a step, so their search stops at 1e-5.
OVERFLOW_HALVINGS = 17
# Percentiles, and solves with phases, are dearer still: 1e-4.
DEAR_HALVINGS = 13
# What a class gets with strict priority, by the target that it answers.
_BEST = {"delay": "delays", "overflow": "overflow probabilities", "within": "percentiles"}


@dataclass(frozen=True, eq=False)
class Targets:
    """Each is [queue, point]. An infinite target asks for nothing."""

    delay: Array | None
    overflow: Array | None
    buffer: Array | None
    percentile: Array | None
    within: Array | None

    @property
    def has_tails(self) -> bool:
        return self.overflow is not None or self.within is not None


@dataclass(frozen=True, eq=False)
class Admissible:
    """Every beta from ``low`` to ``high`` meets the targets. Both are NaN when none does.

    ``best_delay``, ``best_overflow`` and ``best_percentile`` are what each class gets with strict
    priority. The last is NaN for a class without such a target.

    ``feasible`` is whether any weights do, and ``message`` gives the outcome in words. From three
    classes ``low`` and ``high`` are NaN: read ``best``.
    """

    low: Array
    high: Array
    feasible: Array
    best_delay: Array | None
    best_overflow: Array | None
    best_percentile: Array | None
    message: Array
    _batch: Batch = field(repr=False)
    _targets: Targets = field(repr=False)
    _scale: Sequence[str] | None = field(repr=False)
    _max_weight: int = field(repr=False)

    @cached_property
    def best(self) -> Weights | None:
        """The Weights with the widest margin. Where there are none: None, or NaN in an array."""
        found: Weights | None = Weights._found(*map(self._shaped, self._choice[:2]))
        return found

    @property
    def margin(self) -> Array:
        """The share of the tightest target that ``best`` leaves unused, or NaN."""
        return self._shaped(self._choice.margin)

    @property
    def weights(self) -> Array:
        """Whole numbers near ``best``, to go with its tiers, as [queue, ...]; 0 if infeasible."""
        return self._shaped(np.nan_to_num(self._choice.whole).astype(int))

    @property
    def rounding_cost(self) -> Array:
        """How much of the ``margin`` the whole-number ``weights`` lose."""
        return self._shaped(np.maximum(self._choice.margin - self._choice.rounded_margin, 0))

    @property
    def rounded_feasible(self) -> Array:
        """Whether the whole-number ``weights`` still meet the targets."""
        return self._shaped(self._choice.rounded_margin >= -TARGET_SLACK)

    @cached_property
    def equal_delay(self) -> Array:
        """The beta at which the mean delays are equal, or NaN."""
        return equal_delay(self._batch)

    @cached_property
    def max_load(self) -> Array:
        """The largest load at which some beta meets the targets, or NaN if there is none."""
        return _max_load(self._batch, self._targets, self._scale).reshape(self._batch.shape)[()]

    @cached_property
    def _choice(self) -> Choice:
        batch, targets = self._batch, self._targets
        tails = partial(_tail_targets, batch, targets) if targets.has_tails else None
        edges = np.ravel(self.low), np.ravel(self.high)
        return two_class_choice(batch, targets.delay, tails, *edges, self._max_weight)

    def _shaped(self, table: Array) -> Array:
        return table.reshape(table.shape[:-1] + self._batch.shape)[()]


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


def read_targets(batch: Batch, given: dict[str, Any]) -> tuple[Batch, Targets]:
    """``given`` holds the fields of Targets, as stated. The batch takes their shape."""
    stated = {name for name, value in given.items() if value is not None}
    if len(stated & {"overflow", "buffer"}) == 1:
        raise InputError("overflow and buffer go together: P(u_j > buffer[j]) <= overflow[j]")
    if len(stated & {"percentile", "within"}) == 1:
        raise InputError("percentile and within go together: P(delay <= within) >= percentile")
    if not stated:
        raise InputError(
            "give delay=(d1, d2), or overflow=(p1, p2) with buffer=(k1, k2), "
            "or percentile=q with within=(t1, t2)"
        )
    if "within" in stated:
        check_measure(batch, "delay")
    classes = batch.kernel.classes
    pairs = {name: _each(name, x, classes) for name, x in given.items() if x is not None}
    shapes = {f"{name}[{j}]": x.shape for name, pair in pairs.items() for j, x in enumerate(pair)}
    shape = common_shape({"the parameters": batch.shape, **shapes})
    flat = {n: np.array([np.broadcast_to(x, shape).ravel() for x in p]) for n, p in pairs.items()}
    if "within" in flat:
        flat["within"][np.isinf(flat["percentile"])] = np.inf
    targets = Targets(**{name: flat.get(name) for name in given})
    return rescaled(batch, shape, (), 1.0, batch.lenient), targets


def admissible(
    batch: Batch, scale: Sequence[str] | None, max_weight: int, **given: Any
) -> Admissible:
    max_weight = whole_number("max_weight", max_weight, 1, MAX_WEIGHT)
    batch, targets = read_targets(batch, given)
    shape = batch.shape
    (low, high), best = _interval(batch, targets)
    feasible = low <= high
    messages = [batch.reasons[i] or _message(low[i], high[i], i, best) for i in range(batch.size)]
    low, high = np.where(feasible, [low, high], np.nan)
    fields = low, high, feasible, *map(best.get, _BEST), np.array(messages, dtype=object)
    shaped: list[Any] = [x if x is None else x.reshape(x.shape[:-1] + shape)[()] for x in fields]
    shaped += [batch, targets, scale, max_weight]
    return Admissible(*shaped)


def _each(name: str, value: Any, classes: int) -> list[Array]:
    if name in ("percentile", "within") and not np.iterable(value):
        value = [value] * classes
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != classes:
        count = "a pair" if classes == 2 else f"{classes} targets"
        raise InputError(f"{name} must be {count}, one for each class; None leaves a class free")
    if name == "buffer":
        return [whole_array(name, 0 if x is None else x) for x in value]
    arrays = [real_array(name, np.inf if x is None else x) for x in value]
    for x in arrays:
        if name == "percentile":
            require(name, x, (x > 0) & ((x < 1) | np.isinf(x)), "in (0, 1), such as 0.99")
        elif name == "overflow":
            require(name, x, (x > 0) & ((x <= 1) | np.isinf(x)), "in (0, 1]")
        else:
            require(name, x, x > 0, "positive")
    return arrays


def _message(low: float, high: float, i: int, best: dict[str, Array]) -> str:
    # The tails of delays have fewer right digits.
    first, last = (f"{x:.{4 if 'within' in best else 6}g}" for x in (low, high))
    if low <= high:
        return f"every beta from {first} to {last} meets the targets"
    unmet = [str(j) for j, edge in ((1, low), (2, high)) if np.isinf(edge)]
    cause = f"class 1 needs beta >= {first} and class 2 needs beta <= {last}"
    if unmet:
        cause = f"class {' and class '.join(unmet)} would miss even with strict priority"
    gets = [f"{_BEST[name]} of {x[0, i]:.4g} and {x[1, i]:.4g}" for name, x in best.items()]
    alone = ", and ".join(gets).replace("nan", "(no target)" if "within" in best else "nan")
    return f"no beta meets the targets: {cause}. Alone on top, the classes get {alone}"


def _delay_edges(batch: Batch, delay: Array | None, invert: bool) -> tuple[Array, dict[str, Array]]:
    """Without ``invert`` the edges are fractions of the movable work, which are ordered alike."""
    edges, best = np.repeat([[0.0], [1.0]], batch.size, axis=1), {}
    if delay is not None:
        tradeoff = Tradeoff(batch)
        best["delay"] = tradeoff.least * (per_work := tradeoff.per_work("delay"))
        with np.errstate(invalid="ignore", divide="ignore"):
            slack = delay * (1 + TARGET_SLACK) / per_work - tradeoff.least
            room = np.where(slack < 0, -np.inf, np.fmin(slack / tradeoff.width, 1))
        edges = np.array([1 - room[0], room[1]])
        if invert:
            edges = np.array([tradeoff.beta_for(np.arange(batch.size), x)[0] for x in edges])
    edges[:, batch.invalid] = np.nan
    return edges, best


def _tail_targets(
    batch: Batch, targets: Targets, index: int, best: dict[str, Array] | None = None
) -> list[TailTarget]:
    """One set's targets on tails. What its classes get with priority goes into ``best``."""
    found = []
    if targets.overflow is not None and targets.buffer is not None:
        found = overflow_targets(batch, index, targets.buffer[:, index], targets.overflow[:, index])
        if best:
            best["overflow"][:, index] = [x.probability(1.0 - x.queue)[0] for x in found]
    if targets.percentile is not None and targets.within is not None:
        delays = Percentiles(batch, index, targets.percentile[:, index], targets.within[:, index])
        found += delays.targets()
        if best:
            best["within"][:, index] = delays.best()
    return [x for x in found if x.target < 1]


def _interval(batch: Batch, targets: Targets) -> tuple[Array, dict[str, Array]]:
    """The least beta for class 1 and the greatest for class 2; infinite where there is none."""
    edges, best = _delay_edges(batch, targets.delay, invert=True)
    tails = [name for name in ("overflow", "within") if getattr(targets, name) is not None]
    best |= {name: np.full((2, batch.size), np.nan) for name in tails}
    with progress("gpsq: finding the weights", None) as advance:
        for index in np.flatnonzero(batch.status == 0).tolist() if tails else ():
            for target in _tail_targets(batch, targets, index, best):
                tighter = min if target.queue else max
                edges[target.queue, index] = tighter(edges[target.queue, index], target.edge())
                advance(1)
    return edges, best


def rescaled(
    batch: Batch, shape: tuple[int, ...], names: Sequence[str], factor: Any, lenient: bool = True
) -> Batch:
    values = {
        name: np.broadcast_to(batch.values(name).reshape(batch.shape), shape)
        * (factor if name in names else 1)
        for name in batch.kernel.parameters
    }
    extra = None if values else {"the targets": np.zeros(shape)}
    return type(batch)(batch.kernel, values, "nan" if lenient else "raise", extra)


def rate_parameters(batch: Batch, chosen: Sequence[str] | None) -> list[str]:
    """The parameters that grow with the traffic. Halving them all must halve both rates."""
    valid = batch.status == 0

    def rates_match(names: Sequence[str], ratio: float) -> bool:
        halved = rescaled(batch, batch.shape, names, 0.5).rates[:, valid]
        return np.allclose(halved, ratio * batch.rates[:, valid], rtol=PROPORTIONAL, atol=0)

    def is_linear_in(name: str) -> bool:
        half, quarter = (rescaled(batch, batch.shape, [name], x).rates for x in (0.5, 0.25))
        expected = (batch.rates + 2 * quarter)[:, valid]
        return np.allclose(3 * half[:, valid], expected, rtol=PROPORTIONAL, atol=0)

    known = [name for name in batch.kernel.parameters if name not in SERVICE_RATES]
    if chosen is None:
        names = [name for name in known if not rates_match([name], 1)]
        if not batch.kernel.has_series:
            # The chances of changing phase move the rates too, but must not grow with the load.
            names = list(filter(is_linear_in, names))
    else:
        names = [canonical(name) for name in ([chosen] if isinstance(chosen, str) else chosen)]
    if not set(names) <= set(known) or not rates_match(names, 0.5):
        raise InputError(
            "the largest load needs parameters that both arrival rates are proportional to: "
            f"name them with scale=[...], from {', '.join(known) or 'a model that has some'}"
        )
    return names


def _max_load(batch: Batch, targets: Targets, scale: Sequence[str] | None) -> Array:
    names = rate_parameters(batch, scale)
    load = (batch.rates / batch.mu).sum(axis=0)
    load[(batch.status != 0) | (load == 0)] = np.nan
    low, high = np.zeros(batch.size), np.ones(batch.size)
    only_delay = not targets.has_tails
    halvings = (
        OVERFLOW_HALVINGS if batch.kernel.has_series and targets.within is None else DEAR_HALVINGS
    )
    halvings = DELAY_HALVINGS if only_delay else halvings
    beta = np.full(batch.size, 0.5)
    last: dict[int, list[TailTarget]] = {}
    # Not find_root: it needs finite values at both ends, but loads 0 and 1 have none, and an edge
    # is infinite wherever a class misses even with priority. The answer must also be feasible.
    with progress("gpsq: finding the largest load", halvings, "steps") as advance:
        for _ in range(halvings):
            middle = (low + high) / 2
            trial = rescaled(batch, batch.shape, names, (middle / load).reshape(batch.shape))
            edges = _delay_edges(trial, targets.delay, invert=not only_delay)[0]
            met = edges[0] <= edges[1]
            for i in () if only_delay else np.flatnonzero(met).tolist():
                last[i] = _tail_targets(trial, targets, i)
                met[i], beta[i] = some_weight(last[i], edges[0, i], edges[1, i], beta[i])
            low, high = np.where(met, middle, low), np.where(met, high, middle)
            advance(1)
    for i, tails in last.items():
        for target in tails:
            target.report(beta[i], "the largest load")
    return np.where(low > 0, low, np.nan)
