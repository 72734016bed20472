"""Find the setting that meets targets in a replay, and report it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ...runtime.errors import Finding, InputError, whole_number
from ...runtime.progress import progress
from ...runtime.readout import Entries, Readout, Tabular
from ...runtime.results import Array
from ...runtime.weights import Weights
from ..replay.link import GREEDY_BUFFER_PACKETS, GREEDY_BUFFER_SECONDS, Link, Replay, look_over
from ..units import parse_rate, share_in
from . import buffers, trials
from .least_rate import least_rate
from .search import Search, Setting
from .targets import Check, Target, check_table, checks_of, failures, read_targets

MAX_WEIGHT = 100
# A setting is also tried with this share more traffic: a rule of thumb.
GROWTH = 0.1
MAX_GROWTH = 1000.0


@dataclass(frozen=True, repr=False)
class Tuning(Tabular):
    """The setting with the most ``margin``, which is the least ratio of a target to its result.

    ``best`` is that setting as a Weights, or None unless it is ``feasible``. ``weights``,
    ``tiers``, ``quanta``, ``replay`` and ``checks`` (one for each target) describe it either way.
    ``holds_in_halves`` and ``holds_with_growth`` say whether it meets the targets in each half of
    the trace, and with a share ``growth`` more traffic. ``holds_if_greedy`` says so for each class
    of mostly TCP or QUIC, should it take all it can (None if that was not tried). ``buffers`` has
    each class's limit, given or chosen, as a size: one in packets is infinite there. ``fifo`` and
    ``fifo_checks`` are the replay and the checks under one shared queue. ``rate`` is the link's.
    ``percentages`` are the weights as whole numbers that add up to 100 in each tier, and
    ``percent_checks`` come from a replay of those. Where it is not feasible, ``least_rate`` is the
    sizes a second that the targets need, or infinite. ``message`` says all this in words, and
    ``findings`` lists the flaws in the trace that bend it. ``unit`` is as in a Replay.
    """

    feasible: bool
    best: Weights | None
    weights: Array
    tiers: Array
    quanta: Array | None
    margin: float
    checks: tuple[Check, ...]
    holds_in_halves: tuple[bool, bool]
    holds_with_growth: bool
    least_rate: float | None
    message: str
    replay: Replay = field(repr=False)
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    unit: str = "bytes"
    _: KW_ONLY
    rate: float = math.nan
    buffers: Array = field(default_factory=lambda: np.zeros(0))
    growth: float = GROWTH
    holds_if_greedy: Mapping[str, bool | None] = field(default_factory=dict)
    fifo: Replay | None = None
    fifo_checks: tuple[Check, ...] = ()
    percentages: Array = field(default_factory=lambda: np.zeros(0, int))
    percent_checks: tuple[Check, ...] = ()
    _targets: tuple[Target, ...] = ()

    def _setting(self) -> Readout:
        replay = self.replay
        link, unit = replay._link, replay._link.trace.unit
        columns = []
        if link.kind.has_weights:
            columns += [Entries("tier", self.tiers), Entries("weight", self.weights)]
            if self.percentages.size:
                columns.append(Entries("percent", self.percentages, "{}%".format))
        if any(link.has_buffer) or any(link.greedy):
            shown = [trials.shown_buffer(link, j, replay.rate) for j in range(len(link))]
            columns.append(Entries("buffer", shown))
        title = f"Tuning at {unit.rate(replay.rate)}"
        return Readout(title, {"class": replay.names}, [*columns, *replay._columns()])

    def _printed(self) -> list[Readout]:
        return [self._setting(), check_table(self.checks, self.message, self.fifo_checks)]

    def _tidy(self) -> list[Readout]:
        table = self._setting()
        own = [[x for x in self.checks if x.name == name] for name in self.replay.names]
        targets = Entries("targets", [", ".join(x.target for x in checks) for checks in own])
        margins = [min((x.margin for x in checks), default=math.nan) for checks in own]
        return [table._replace(columns=[*table.columns, targets, Entries("margin", margins)])]


class Tuner:
    """A link and its targets, to be tuned at one rate or at the least."""

    def __init__(self, link: Link, given: Any, max_weight: int, growth: Any) -> None:
        self.max_weight = whole_number("max_weight", max_weight, 1, 10**6)
        self.link, self.growth, self.targets = link, _growth(growth), read_targets(given, link)
        self._advance: Callable[[int], None] = lambda _: None

    def at(self, rate: Any) -> Tuning:
        speed, least = parse_rate(rate), None
        if len(self.link) < 2:
            raise InputError("the trace has one class, so there is nothing to tune")
        with self._progress():
            search, setting = self._best(speed)
            if search.margin(setting) < 1:
                least, hint = least_rate(self.link, self._search)
                if least <= speed:
                    search, setting = self._best(speed, [setting, hint])
            return self._tuning(search, setting, None if search.margin(setting) >= 1 else least)

    def at_least_rate(self) -> Tuning:
        with self._progress():
            rate, hint = least_rate(self.link, self._search)
            if rate == math.inf:
                raise InputError(f"no rate was found that meets the targets. {self._obstacle()}")
            if not rate:
                raise InputError("the targets hold at any rate: add one on a delay")
            return self._tuning(*self._best(rate, [hint]), rate)

    @contextmanager
    def _progress(self) -> Iterator[None]:
        with progress("gpsq: tuning", None, "replays") as self._advance:
            yield

    def _search(self, rate: float, buffer_share: float = 0.0) -> Search:
        link = buffers.provisional(self.link, self.targets, rate, buffer_share)
        return Search(link, self.targets, rate, self.max_weight, self._advance)

    def _best(self, rate: float, hints: Sequence[Setting] = ()) -> tuple[Search, Setting]:
        """TCP wants room, so the smallest buffers are the last resort."""
        search, cramped = self._search(rate, buffers.ROOMY_SHARE), self._search(rate)
        setting = search.best(hints)
        if search.margin(setting) < 1 and cramped.link.limits != search.link.limits:
            return cramped, cramped.best([*hints, setting])
        return search, setting

    def _tuning(self, search: Search, setting: Setting, least: float | None) -> Tuning:
        link, rate, targets, schedule = search.link, search.rate, self.targets, setting.schedule
        if feasible := search.margin(setting) >= 1:
            link = buffers.enlarged(link, buffers.unsized(self.link), targets, setting, rate)
        found = link.run(schedule, rate)
        look_over(found, schedule)
        checks = checks_of(found, targets)
        margin = min(check.margin for check in checks)
        first, second = trials.in_halves(found, targets)
        grown = trials.with_growth(found, targets, schedule, self.growth)
        filled = trials.if_greedy(found, targets, schedule)
        rounded, percent_checks, in_percent = trials.as_percentages(found, targets, setting)
        if feasible:
            tried = [first, second, grown, *[in_percent] * link.kind.has_weights, *filled.values()]
            lines = [trials.headline(found, margin, tried), *map(str, tried), *_losses(found)]
            if least is not None:
                lines.insert(0, f"The least rate found is {link.trace.unit.rate(rate)}.")
        else:
            lines = self._failure(found, checks, least or 0.0)
        fifo = link.but(scheduler="fifo").run(schedule, rate)
        return Tuning(
            feasible=feasible,
            best=Weights(*setting) if feasible and len(link) > 1 else None,
            weights=np.array(setting.weights),
            tiers=np.array(setting.tiers),
            quanta=_as_whole(found.quanta),
            margin=margin,
            checks=checks,
            holds_in_halves=(bool(first.holds), bool(second.holds)),
            holds_with_growth=bool(grown.holds),
            least_rate=least,
            message="\n".join([*lines, *self._chosen_buffers(found, feasible)]),
            replay=found,
            unit=found.unit,
            rate=rate,
            buffers=np.array(found.limits),
            growth=self.growth,
            holds_if_greedy={name: trial.holds for name, trial in filled.items()},
            fifo=fifo,
            fifo_checks=checks_of(fifo, targets),
            percentages=np.array(rounded.weights),
            percent_checks=percent_checks,
            _targets=tuple(targets),
        )

    def _chosen_buffers(self, found: Replay, feasible: bool) -> Iterator[str]:
        link, unit = self.link, self.link.trace.unit
        for j in buffers.unsized(self.link):
            if not buffers.delay_targets(self.targets, j):
                why = (
                    f"the default: {1000 * GREEDY_BUFFER_SECONDS:g} ms at the link's rate, "
                    f"and at least {GREEDY_BUFFER_PACKETS} {unit.arrival}s"
                )
            elif not feasible:
                why = "the smallest that is tried"
            else:
                why = "the largest that meets its target, so that no margin is left"
                if found.limits[j] < GREEDY_BUFFER_PACKETS * link.largest_by_class[j]:
                    why += ". TCP may not reach its rate with so little"
            yield f"{link.names[j]!r} is given a buffer of {unit.size(found.limits[j])}, {why}."

    def _failure(self, found: Replay, checks: Sequence[Check], least: float) -> list[str]:
        unit = self.link.trace.unit
        return [
            f"No setting was found that meets all targets at {unit.rate(found.rate)}.",
            f"In the closest, {failures(checks)}.",
            self._obstacle() if least == math.inf else f"All would hold at {unit.rate(least)}.",
        ]

    def _obstacle(self) -> str:
        link = self.link
        for j, limit in ((t.queue, t.limit) for t in self.targets if t.measure == "rate"):
            if not link.greedy[j] and link.work[j] <= limit * link.trace.duration:
                return (
                    f"A faster link would not help: {link.names[j]!r} brings less than its target. "
                    f"If it would take more, give --greedy {link.names[j]}."
                )
        if any(link.greedy):
            return "No faster link helped, up to the most packets that a greedy class may make."
        return "A faster link would not help: a buffer is too small for what arrives at once."


def _growth(given: Any) -> float:
    if not 0 <= (share := share_in(str(given).strip())) <= MAX_GROWTH:
        raise InputError(
            f"growth must be a share from 0 to {MAX_GROWTH:g}, such as 30% or 0.3, not {given!r}"
        )
    return share


def _as_whole(quanta: Array | None) -> Array | None:
    whole = quanta is not None and not (quanta % 1).any() and quanta.max() < 2**53
    return np.asarray(quanta, int) if whole else quanta


def _losses(found: Replay) -> list[str]:
    arrival = found._link.trace.unit.arrival
    return [
        f"{name!r} loses {100 * loss:.3g}% of its {arrival}s, and its delays leave those out."
        for name, loss in zip(found.names, found.loss, strict=True)
        if loss
    ]
