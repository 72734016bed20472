"""Find the setting that meets targets in a replay, and say how far it can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError, whole_number
from ...runtime.progress import progress
from ...runtime.results import Array
from ...runtime.weights import Weights
from ..replay.link import Link, Replay, warn_of_limits
from ..units import parse_rate, show_rate
from .search import Search, Setting
from .targets import Target, read_targets, results_of

if TYPE_CHECKING:
    from ..trace import Trace

MAX_WEIGHT = 100
GROWTH = 1.1
# The least rate is found to this share, and rounded up to three digits.
RATE_TOLERANCE = 0.005
# Each round finds the best setting at a rate, and then the least rate for that setting.
RATE_ROUNDS = 5
# Targets that fail on a link this many times faster are taken to fail on any.
FASTEST = 1e12


class Check(NamedTuple):
    """One target, what the replay gave, and the ratio of the two."""

    name: str
    target: str
    result: float
    margin: float
    shown: str


@dataclass(frozen=True)
class Tuning:
    """The setting with the most ``margin``, which is the least ratio of a target to its result.

    ``best`` is that setting as a Weights, or None unless it is ``feasible``. ``weights``,
    ``tiers``, ``quanta``, ``replay`` and ``checks`` (one for each target) describe it either way.
    ``holds_in_halves`` and ``holds_with_growth`` say whether it meets the targets in each half of
    the trace, and with 10% more traffic. Where it is not feasible, ``least_rate`` is the bytes a
    second that the targets need, or infinite. ``message`` says all this in words.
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


def tune(
    trace: Trace, rate: Any, given: Any, scheduler: str, buffer: Any, max_weight: int
) -> Tuning:
    speed, max_weight = parse_rate(rate), whole_number("max_weight", max_weight, 1, 10**6)
    link = Link(trace, scheduler, buffer)
    if len(link) < 2:
        raise InputError("the trace has one class, so there is nothing to tune")
    targets = read_targets(given, link)
    with progress("gpsq: tuning", None, "replays") as advance:

        def search_at(rate: float) -> Search:
            return Search(link, targets, rate, max_weight, advance)

        setting = search_at(speed).best()
        found = link.run(setting.schedule, speed)
        checks = _checks(link, targets, link.split(found._grouped))
        margin = min(check.margin for check in checks)
        least = None if margin >= 1 else _least_rate(search_at, setting, speed)
    warn_of_limits(found)
    trials = {name: _checks(link, targets, delays) for name, delays in _trials(found, setting)}
    first, second, grown = (not _failures(trial) for trial in trials.values())
    return Tuning(
        feasible=margin >= 1,
        best=Weights(*setting) if margin >= 1 else None,
        weights=np.array(setting.weights),
        tiers=np.array(setting.tiers),
        quanta=_as_whole(found.quanta),
        margin=margin,
        checks=checks,
        holds_in_halves=(first, second),
        holds_with_growth=grown,
        least_rate=least,
        message=_success(found, margin, trials)
        if least is None
        else _failure(found, checks, least),
        replay=found,
    )


def _as_whole(quanta: Array | None) -> Array | None:
    whole = quanta is not None and not (quanta % 1).any() and quanta.max() < 2**53
    return np.asarray(quanta, int) if whole else quanta


def _checks(link: Link, targets: Sequence[Target], delays: Sequence[Array]) -> tuple[Check, ...]:
    return tuple(
        Check(link.names[target.queue], str(target), x, target.margin(x), target.show(x))
        for target, x in zip(targets, results_of(targets, delays), strict=True)
    )


def _trials(found: Replay, setting: Setting) -> list[tuple[str, list[Array]]]:
    """Each class's delays in the halves of the trace's time, and if arrivals came faster."""
    link = found._link
    times = link.split(link.regroup(link.times))
    cuts = [np.searchsorted(own, link.trace.duration / 2) for own in times]
    parts = list(zip(link.split(found._grouped), cuts, strict=True))
    # Faster arrivals are a slower link, on a clock that runs faster.
    grown = link.run(setting.schedule, found.rate / GROWTH)._grouped / GROWTH
    return [
        ("In the first half of the trace", [own[:cut] for own, cut in parts]),
        ("In the second half of the trace", [own[cut:] for own, cut in parts]),
        (f"With {GROWTH - 1:.0%} more traffic", link.split(grown)),
    ]


def _least_rate(search_at: Callable[[float], Search], setting: Setting, failing: float) -> float:
    rate = math.inf
    for _ in range(RATE_ROUNDS):
        lower = _rate_for(search_at, setting, failing, rate)
        if rate < math.inf and lower > rate * (1 - 2 * RATE_TOLERANCE):
            return min(rate, lower)
        if (rate := lower) == math.inf:
            # On so fast a link only simultaneous arrivals meet, and tiers decide who is lost.
            search = search_at(failing * FASTEST)
            if search.margin(setting := search.best([setting])) < 1:
                break
        else:
            setting = search_at(rate).best([setting])
    return rate


def _rate_for(
    search_at: Callable[[float], Search], setting: Setting, low: float, high: float
) -> float:
    """The least rate at which this setting was seen to hold, by bisection."""

    def holds(rate: float) -> bool:
        return search_at(rate).margin(setting) >= 1

    factor, fastest = 2.0, low * FASTEST
    while high == math.inf:
        if holds(trial := _rounded_up(min(low * factor, fastest))):
            high = trial
        elif trial >= fastest:
            return math.inf
        else:
            low, factor = trial, factor**2
    while high > low * (1 + RATE_TOLERANCE):
        if (middle := _rounded_up(low * math.sqrt(high / low))) >= high:
            break
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _rounded_up(rate: float) -> float:
    """To three digits in bits, so that the rate that is printed is the one that was replayed."""
    unit = 10.0 ** (math.floor(math.log10(8 * rate)) - 2)
    return math.ceil(8 * rate / unit) * unit / 8


def _failures(checks: Sequence[Check]) -> str:
    return "; ".join(
        f"{c.name!r} misses {c.target}, with {c.shown}" for c in checks if c.margin < 1
    )


def _success(found: Replay, margin: float, trials: dict[str, tuple[Check, ...]]) -> str:
    lines = [f"All targets hold at {show_rate(found.rate)}/s, with a margin of {margin:.3g}."]
    lines += [f"{name}: {_failures(trial) or 'all hold'}." for name, trial in trials.items()]
    lines += [
        f"{name!r} loses {100 * loss:.3g}% of its packets, and its delays leave those out."
        for name, loss in zip(found.names, found.loss, strict=True)
        if loss
    ]
    return "\n".join(lines)


def _failure(found: Replay, checks: Sequence[Check], least: float) -> str:
    remedy = f"All would hold at {show_rate(least)}/s."
    if least == math.inf:
        remedy = "A faster link would not help: a buffer is too small for what arrives at once."
    return (
        f"No setting was found that meets all targets at {show_rate(found.rate)}/s.\n"
        f"In the closest, {_failures(checks)}.\n{remedy}"
    )
