"""Try a setting beyond the replay that it was tuned on, and say how far it can be trusted."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...runtime.errors import InputError
from ...runtime.schedule import Schedule
from ..replay.link import Link, Replay
from .htb import default_queue
from .percentages import in_percent
from .search import Setting
from .targets import Check, Target, checks_of, checks_on, failures, rates_for


class Trial(NamedTuple):
    """``holds`` is None where the trial could not be made. ``remark`` follows its result."""

    condition: str
    holds: bool | None
    result: str
    remark: str = ""

    def __str__(self) -> str:
        return f"{self.condition}: {self.result}. {self.remark}".strip()


def _trial(condition: str, checks: Sequence[Check], remark: str = "") -> Trial:
    missed = failures(checks)
    return Trial(condition, not missed, missed or "all hold", remark)


def in_halves(found: Replay, targets: Sequence[Target]) -> list[Trial]:
    """A class without packets in a half misses no target there."""
    link, delays = found._link, found.by_class()
    cuts = [np.searchsorted(own, link.trace.duration / 2) for own in found.times_by_class()]
    trials = []
    for half, parts in {
        "first": [slice(cut) for cut in cuts],
        "second": [slice(cut, None) for cut in cuts],
    }.items():
        own = [x[part] for x, part in zip(delays, parts, strict=True)]
        rates = np.zeros(len(link))
        for j in {target.queue for target in targets if target.measure == "rate"}:
            rates[j] = _rates_in_halves(found, j)[half == "second"]
        judged = [t for t in targets if own[t.queue].size or link.greedy[t.queue]]
        checks = checks_on(found.names, judged, own, rates)
        trials.append(_trial(f"In the {half} half of the trace", checks))
    return trials


def _rates_in_halves(found: Replay, j: int) -> list[float]:
    link, left = found._link, found.times_by_class()[j] + found.by_class()[j]
    sizes = np.resize(link.sizes_by_class[j], len(left)) - link.overhead
    half = link.trace.duration / 2
    first = float(sizes.sum(where=left <= half) / (half or np.nan))
    return [first, 2 * found.throughput[j] - first]


def with_growth(
    found: Replay, targets: Sequence[Target], schedule: Schedule, growth: float
) -> Trial:
    # Faster arrivals are a slower link, on a clock that runs faster.
    link, factor = found._link, 1 + growth
    slower = link.sized_for(found.rate).run(schedule, found.rate / factor)
    delays = [own / factor for own in slower.by_class()]
    checks = checks_on(found.names, targets, delays, rates_for(slower, targets) * factor)
    remark = ""
    if (load := factor * found.load[~np.array(link.greedy, bool)].sum()) >= 1:
        remark = (
            f"But the link is then overloaded, at a load of {load:.3g}: "
            "a longer trace would do worse."
        )
    return _trial(f"With {100 * growth:.4g}% more traffic", checks, remark)


def if_greedy(found: Replay, targets: Sequence[Target], schedule: Schedule) -> dict[str, Trial]:
    """For each class of mostly TCP or QUIC that is not declared greedy."""
    link = found._link
    suspects = [j for j in link.trace.seen.tcp_classes if not link.greedy[j]]
    return {link.names[j]: _as_greedy(found, targets, schedule, j) for j in suspects}


def _as_greedy(found: Replay, targets: Sequence[Target], schedule: Schedule, j: int) -> Trial:
    link, name = found._link, found.names[j]
    limits, greedy = list(link.limits), list(link.greedy)
    greedy[j] = True
    if not link.has_buffer[j]:
        limits[j] = default_queue(found.rate, link.largest)
    filling = link.but(greedy=greedy, limits=limits)
    condition = (
        f"If {name!r}, which is mostly TCP or QUIC, takes all it can, "
        f"with its queue of {shown_buffer(filling, j, found.rate)}"
    )
    try:
        filled = filling.run(schedule, found.rate)
    except InputError as refusal:
        return Trial(condition, None, f"not tried, as {refusal}")
    judged = [t for t in targets if (t.queue, t.measure) != (j, "loss")]
    checks = checks_of(filled, judged)
    remarks = ["Its loss is then up to its sender, and is not judged."] * (judged != [*targets])
    remarks += [f"To tune for that, give --greedy {name}."] * bool(failures(checks))
    return _trial(condition, checks, " ".join(remarks))


def shown_buffer(link: Link, j: int, rate: float) -> str:
    size, unit = link.limits_at(rate)[j], link.trace.unit
    if link.places[j] < np.inf:
        return f"{link.places[j]:.0f} {unit.arrival}s"
    return unit.size(size) if size < np.inf else "-"


def as_percentages(
    found: Replay, targets: Sequence[Target], setting: Setting
) -> tuple[Setting, tuple[Check, ...], Trial]:
    """The setting in whole percentages, and what a replay of exactly those gives."""

    @cache
    def checks_at(schedule: Schedule) -> tuple[Check, ...]:
        is_same = schedule == setting.schedule
        return checks_of(found if is_same else found._link.run(schedule, found.rate), targets)

    def margin_of(other: Setting) -> float:
        return min(check.margin for check in checks_at(other.schedule))

    rounded = in_percent(setting, margin_of)
    checks, margin = checks_at(rounded.schedule), margin_of(rounded)
    result = failures(checks) or f"all hold, with a margin of {margin:.3g}"
    return rounded, checks, Trial("Replayed with the whole percentages", margin >= 1, result)


def headline(found: Replay, margin: float, trials: Sequence[Trial]) -> str:
    where = f"at {found._link.trace.unit.rate(found.rate)}, with a margin of {margin:.3g}"
    if failed := sum(trial.holds is False for trial in trials):
        verb = "fails" if failed == 1 else "fail"
        return f"The targets hold in the replay {where}, but {failed} of the checks below {verb}."
    if any(trial.holds is None for trial in trials):
        return f"The targets hold in the replay {where}, but a check below could not be made."
    return f"All targets hold {where}."
