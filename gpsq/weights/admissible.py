"""The weights that meet targets on mean delays, on percentiles of delay, or on overflow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..runtime.batch import Batch
from ..runtime.progress import progress
from ..runtime.readout import Entries, Readout, Tabular, point_axes, titled
from ..runtime.results import Array
from ..runtime.weights import Weights
from ..solvers.budget import Budgets
from .columns import setting_columns
from .largest_load import largest_load
from .margin import Choice, two_class_choice
from .tail_targets import UNKNOWN, PairTails, TailTarget, is_ruled_out, some_weight
from .targets import Targets, read_targets
from .tradeoff import Tradeoff

# Delays that differ by less than this share differ only by rounding.
EQUAL_DELAYS = 1e-12
# A target that equals the priority delay must not fail by rounding.
TARGET_SLACK = 1e-14
# Delay targets need only the priority means, so the largest load is cheap to find to 1e-12.
DELAY_HALVINGS = 40
# Overflow targets need many solves a step, so their search stops at 1e-5.
OVERFLOW_HALVINGS = 17
# Percentiles, and solves with phases, are dearer still: 1e-4.
DEAR_HALVINGS = 13
# What a class gets with strict priority, by the target that it answers.
ON_TOP = {
    "delay": "delays",
    "overflow": "overflow probabilities",
    "within": "percentiles",
    "loss": "losses",
}


@dataclass(frozen=True, eq=False, repr=False)
class Admissible(Tabular):
    """Every beta from ``low`` to ``high`` meets the targets. Both are NaN when none does.

    ``best_delay``, ``best_loss``, ``best_overflow`` and ``best_percentile`` are what each class
    gets with strict priority. The last is NaN for a class without such a target.

    ``feasible`` is whether any weights do, and ``message`` gives the outcome in words. From three
    classes ``low`` and ``high`` are NaN: read ``best``.
    """

    low: Array
    high: Array
    feasible: Array
    best_delay: Array | None
    best_overflow: Array | None
    best_percentile: Array | None
    best_loss: Array | None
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
        return _max_load(self._batch, self._targets, self._scale)

    @cached_property
    def _choice(self) -> Choice:
        batch, targets, budgets = self._batch, self._targets, Budgets()
        tails = partial(_tail_targets, batch, targets, budgets) if targets.has_tails else None
        edges = np.ravel(self.low), np.ravel(self.high)
        return two_class_choice(
            Tradeoff(batch, targets.rtol, budgets), targets.delay, tails, *edges, self._max_weight
        )

    @classmethod
    def _of(cls, tables: Sequence[Any], batch: Batch, *private: Any) -> "Admissible":
        public: list[Any] = [
            x if x is None else x.reshape(x.shape[:-1] + batch.shape)[()] for x in tables
        ]
        public += [batch, *private]
        return cls(*public)

    def _readout(self, with_best: bool) -> Readout:
        columns = [Entries(name, getattr(self, name)) for name in ("feasible", "low", "high")]
        if with_best:
            columns += [*setting_columns(self.best, self.weights), Entries("margin", self.margin)]
        for name in ("best_delay", "best_overflow", "best_percentile", "best_loss"):
            if (values := getattr(self, name)) is not None:
                columns.append(Entries(name, values, by_class=True))
        shape = self._batch.shape
        return Readout(titled("Admissible", shape), point_axes(shape), columns)

    def _tidy(self) -> list[Readout]:
        table = self._readout(with_best=True)
        return [table._replace(columns=[*table.columns, Entries("message", self.message)])]

    def _printed(self) -> list[Readout]:
        # ``best`` takes a search, which printing starts only where no interval is the answer.
        is_single = not self._batch.shape
        table = self._readout(is_single and bool(self.feasible) and bool(np.isnan(self.low)))
        columns = [x for x in table.columns if not x.is_blank]
        return [table._replace(columns=columns, note=str(self.message) if is_single else "")]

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


def admissible(
    batch: Batch, scale: Sequence[str] | None, max_weight: int, rtol: float | None, **given: Any
) -> Admissible:
    batch, targets = read_targets(batch, given, rtol)
    (low, high), best, unsure = _interval(batch, targets)
    feasible = low <= high
    messages = [batch.reasons[i] or _message(low[i], high[i], i, best) for i in range(batch.size)]
    for i in np.flatnonzero(unsure):
        messages[i] = f"{UNKNOWN}: the tails are too uncertain"
    low, high = np.where(feasible, [low, high], np.nan)
    fields = low, high, feasible, *map(best.get, ON_TOP), np.array(messages, dtype=object)
    return Admissible._of(fields, batch, targets, scale, max_weight)


def _message(low: float, high: float, i: int, best: dict[str, Array]) -> str:
    # The tails of delays have fewer right digits.
    first, last = (f"{x:.{4 if 'within' in best else 6}g}" for x in (low, high))
    if low <= high:
        return f"every beta from {first} to {last} meets the targets"
    unmet = [str(j) for j, edge in ((1, low), (2, high)) if np.isinf(edge)]
    cause = f"class 1 needs beta >= {first} and class 2 needs beta <= {last}"
    if unmet:
        cause = f"class {' and class '.join(unmet)} would miss even with strict priority"
    gets = [f"{ON_TOP[name]} of {x[0, i]:.4g} and {x[1, i]:.4g}" for name, x in best.items()]
    alone = ", and ".join(gets).replace("nan", "(no target)" if "within" in best else "nan")
    return f"no beta meets the targets: {cause}. Alone on top, the classes get {alone}"


def _delay_edges(
    batch: Batch, targets: Targets, budgets: Budgets, invert: bool
) -> tuple[Array, dict[str, Array]]:
    """Without ``invert`` the edges are fractions of the movable work, which are ordered alike."""
    edges, best = np.repeat([[0.0], [1.0]], batch.size, axis=1), {}
    if (delay := targets.delay) is not None:
        tradeoff = Tradeoff(batch, targets.rtol, budgets)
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
    batch: Batch,
    targets: Targets,
    budgets: Budgets,
    index: int,
    best: dict[str, Array] | None = None,
) -> list[TailTarget]:
    """One set's targets on tails. What its classes get with priority goes into ``best``."""
    tails, found = PairTails(batch, index, targets.rtol, budgets[index]), []
    if targets.overflow is not None and targets.buffer is not None:
        found = tails.overflows(targets.buffer[:, index], targets.overflow[:, index])
        if best:
            best["overflow"][:, index] = [x.probability(1.0 - x.queue)[0] for x in found]
    if targets.percentile is not None and targets.within is not None:
        share = targets.percentile[:, index]
        for target in tails.percentiles(share, targets.within[:, index]):
            found.append(target)
            if best:
                best["within"][target.queue, index] = tails.on_top(target.queue, share)
    return found


def _interval(batch: Batch, targets: Targets) -> tuple[Array, dict[str, Array], Array]:
    """The least beta for class 1 and the greatest for class 2; infinite where there is none.

    Also what each class gets on top, and whether a set's edges cross only within their errors.
    """
    budgets = Budgets()
    edges, best = _delay_edges(batch, targets, budgets, invert=True)
    tails = [name for name in ("overflow", "within") if getattr(targets, name) is not None]
    best |= {name: np.full((2, batch.size), np.nan) for name in tails}
    unsure, sure = np.zeros(batch.size, bool), edges.copy()
    with progress("gpsq: finding the weights", None) as advance:
        for index in np.flatnonzero(batch.status == 0).tolist() if tails else ():
            own = _tail_targets(batch, targets, budgets, index, best)
            for done, target in enumerate(own):
                tighter = min if target.queue else max
                with budgets[index].part(1 / (len(own) - done)):
                    place, edge = (target.queue, index), target.edge()
                edges[place] = tighter(edges[place], edge)
                advance(1)
            low, high = edges[:, index]
            unsure[index] = low > high and not is_ruled_out(own, low, high, sure[:, index].tolist())
    return edges, best, unsure


def _max_load(batch: Batch, targets: Targets, scale: Sequence[str] | None) -> Array:
    def meets(trial: Batch, budgets: Budgets) -> Array:
        low, high = _delay_edges(trial, targets, budgets, invert=targets.has_tails)[0]
        met: Array = low <= high
        for i in np.flatnonzero(met & targets.has_tails).tolist():
            last[i] = _tail_targets(trial, targets, budgets, i)
            met[i], beta[i] = some_weight(last[i], low[i], high[i], beta[i])
        return met

    beta, last = np.full(batch.size, 0.5), dict[int, list[TailTarget]]()
    quick = targets.within is None and batch.kernel.has_series
    halvings = OVERFLOW_HALVINGS if quick else DEAR_HALVINGS
    found = largest_load(batch, scale, halvings if targets.has_tails else DELAY_HALVINGS, meets)
    for i, tails in last.items():
        for target in tails:
            target.report(beta[i], "the largest load")
    return found
