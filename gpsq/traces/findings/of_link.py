"""Flaws that show only beside a link: in its rate, and in a replay."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...runtime.errors import Finding
from ...runtime.results import Array
from ...runtime.schedule import Schedule
from ...simulation.shares import capacity
from ..records import TraceArrivals
from ..units import parse_rate, rate_unit, show_rate, show_time

# A trace may be shaped to a rate within this factor of the link's, as framing is counted or not.
NEAR_RATE = 1.25
# A packet is *spaced* if its gap is its time on the wire, to this share of that time and of the
# largest packet's. So many in a row are no chance.
SPACING_SLACK, SPACED_RUN = 0.08, 8
# Such runs show a bottleneck if they fill this share of the time, or if one has this many packets.
SATURATED_SHARE, LONG_RUN = 0.25, 500
# If this share of all packets are spaced and of one size, the source is periodic.
PERIODIC_SHARE = 0.97
# A first look takes this many gaps, and goes on if this share of them agree on a rate.
SAMPLED_GAPS, AGREEING_SHARE = 1024, 0.12
# Ties are tried in the other order if they hold this share of a class, and matter by this factor.
TIED_SHARE, TIES_MATTER = 0.05, 1.25
# Fewer ties than this are a small example, and no flaw of a clock.
FEW_TIES = 5


def of_rate(trace: TraceArrivals, given: object) -> Iterator[Finding]:
    rate, unit = parse_rate(given), rate_unit(given)
    if not unit and trace.seen.capture:
        yield Finding(
            "rate",
            f"the rate {rate:.12g} has no unit, so it is bytes a second: {show_rate(rate)}/s. tc "
            f"would take it as bits, 8 times slower. Write {rate:.12g}bit or {rate:.12g}B/s",
        )
    if unit == "bytes" and not trace.sized:
        yield Finding(
            "rate",
            "a rate in bits or bytes needs sizes, and the trace has none. Each arrival counts as "
            "one byte, so the load is far too low: name the sizes with --size, or give the rate in "
            "arrivals, as in 500requests/s",
        )
    if spacing := _shaped_to(trace, rate):
        shown = trace.unit.rate(spacing)
        yield Finding(
            "shaped",
            f"the {trace.unit.arrival}s are already spaced at about this rate, {shown}, so the "
            "trace was taken behind the bottleneck. Their wait there is not in it, and the delays "
            "here are far too low: "
            "capture on the interface where they come in, before the queue",
        )


def of_replay(
    trace: TraceArrivals,
    found: Any,
    has_buffer: Sequence[bool],
    overhead: float,
    schedule: Schedule | None,
    in_reverse: Callable[[], Array],
) -> Iterator[Finding]:
    """``found`` is the Replay. One shared queue has no ``schedule``."""
    if schedule is not None and any(found.greedy):
        yield from _starved(found, schedule.tiers)
        yield from _squeezed(trace, found, schedule, has_buffer)
    yield from _too_small(trace, found, overhead)
    # A greedy class takes only what it is given, so it overloads nothing.
    fixed = [j for j, greedy in enumerate(found.greedy) if not greedy]
    if (load := found.load[fixed].sum()) >= 1:
        brought = trace.unit.rate(load * found.rate)
        free = [repr(trace.names[j]) for j in fixed if not has_buffer[j]]
        lost = found.loss @ found.packets / found.packets[fixed].sum()
        effect = f"Buffers stay full, and {lost:.1%} of the arrivals are lost"
        if len(free) == len(fixed):
            effect = "Without a buffer limit, delays grow with the length of the trace"
        elif not lost:
            effect = "No buffer fills within the trace, so a longer one would do worse"
        elif free:
            effect = f"{lost:.1%} of the arrivals are lost, and {', '.join(free)} has no limit"
        words = f"the link is overloaded: the trace brings {brought}, a load of {load:.3g}"
        yield Finding("overload", f"{words}. {effect}")
    tick = trace.resolution
    if tick and (blurred := [repr(trace.names[j]) for j in np.flatnonzero(found.mean < tick)]):
        yield Finding(
            "tick",
            f"the trace's clock ticks every {show_time(tick)}, which is more than the mean delay "
            f"of {', '.join(blurred)}. Arrivals within a tick count as simultaneous, so these "
            "delays say more about the clock than about the link",
        )
    elif found.quanta is not None and trace.duration:
        yield from _ties(trace, found, in_reverse)


def _too_small(trace: TraceArrivals, found: Any, overhead: float) -> Iterator[Finding]:
    unit = trace.unit
    for j in np.flatnonzero(found.loss).tolist():
        sizes = trace.sizes[trace.classes == j + 1] + overhead
        if share := np.mean(sizes > found.limits[j]):
            yield Finding(
                "buffer",
                f"{100 * share:.3g}% of the {unit.arrival}s of {found.names[j]!r} are larger than "
                f"its buffer of {unit.size(found.limits[j])}, and are lost even on an idle link. "
                f"Give it at least {unit.size(sizes.max())}, or count {unit.arrival}s, as in 100p",
            )


def _starved(found: Any, tiers: Sequence[int]) -> Iterator[Finding]:
    first = min((j for j, greedy in enumerate(found.greedy) if greedy), key=lambda j: tiers[j])
    rows = zip(found.names, tiers, found.packets, strict=True)
    if behind := [repr(name) for name, tier, packets in rows if packets and tier > tiers[first]]:
        yield Finding(
            "starved",
            f"the greedy class {found.names[first]!r} always has work, and goes before "
            f"{', '.join(behind)}, whose delays therefore grow with the length of the trace. "
            "Put greedy classes in the last tier",
        )


def _squeezed(
    trace: TraceArrivals, found: Any, schedule: Schedule, has_buffer: Sequence[bool]
) -> Iterator[Finding]:
    """Classes in a greedy one's tier whose weights give them less than they bring."""
    loads, tiers = np.where(found.greedy, np.inf, found.load), np.array(schedule.tiers)
    shared = (tiers == tiers[np.isinf(loads)].min()) & np.isfinite(loads)
    for j in np.flatnonzero(shared).tolist():
        if (share := capacity(schedule, loads, j)) < loads[j]:
            gets, brings = (trace.unit.rate(x * found.rate) for x in (share, loads[j]))
            effect = "buffer fills" if has_buffer[j] else "delays grow with the length of the trace"
            yield Finding(
                "starved",
                f"beside a greedy class, {found.names[j]!r} gets {gets} of the {brings} that it "
                f"brings, so its {effect}. Give it more weight, or in tune a target",
            )


def _ties(trace: TraceArrivals, found: Any, in_reverse: Callable[[], Array]) -> Iterator[Finding]:
    """``in_reverse`` gives the mean delays with the classes in the opposite order."""
    tied = np.flatnonzero(trace.times[1:] == trace.times[:-1])
    tied = tied[trace.classes[tied] != trace.classes[tied + 1]]
    if len(tied) < FEW_TIES:
        return
    # All arrivals of such an instant count, and not only the two where the class changes.
    instants = np.unique(trace.times[tied])
    held = np.searchsorted(trace.times, instants, "right") - np.searchsorted(trace.times, instants)
    if held.sum() < TIED_SHARE * min(filter(None, np.bincount(trace.classes))):
        return
    with np.errstate(all="ignore"):
        moves = np.nan_to_num(np.abs(np.log((other := in_reverse()) / found.mean)))
    if moves[j := int(moves.argmax())] > np.log(TIES_MATTER):
        yield Finding(
            "ties",
            f"{held.sum():,} arrivals come at the same instant as one of another class, and the "
            f"order of the classes decides who goes first: {trace.names[j]!r} has a mean delay of "
            f"{show_time(found.mean[j])}, or of {show_time(other[j])} in the opposite order. "
            "Use a finer clock, tiers, or --scheduler gps",
        )


def _shaped_to(trace: TraceArrivals, rate: float) -> float:
    """The rate near this one that a bottleneck has spaced the packets at, or 0."""
    times, sizes = trace.times, trace.sizes
    at = np.arange(0, len(times) - 1, len(times) // SAMPLED_GAPS | 1)
    # A packet is stamped when it begins or when it ends.
    for own in (sizes[:-1], sizes[1:]) if len(times) > 4 * SPACED_RUN else ():
        with np.errstate(all="ignore"):
            speeds = own[at] / (times[at + 1] - times[at])
        near = speeds[(speeds > rate / NEAR_RATE) & (speeds < rate * NEAR_RATE)]
        if len(near) < AGREEING_SHARE * len(at):
            continue
        speed = float(np.median(near))
        agreeing = np.count_nonzero(np.abs(near / speed - 1) < SPACING_SLACK / 2)
        if agreeing >= AGREEING_SHARE * len(at) and _is_saturated(np.diff(times), own / speed):
            return speed
    return 0.0


def _is_saturated(gaps: Array, wire: Array) -> bool:
    spaced = np.abs(gaps - wire) <= SPACING_SLACK * (wire + wire.max())
    alike = np.abs(wire - (usual := np.median(wire))) <= 2 * SPACING_SLACK * usual
    if np.mean(spaced & alike) >= PERIODIC_SHARE:
        return False  # a periodic source that happens to fill the link
    starts, ends = np.flatnonzero(np.diff(spaced, prepend=False, append=False)).reshape(-1, 2).T
    lasted, sent = (
        np.diff(np.append(0, x.cumsum())[[starts, ends]], axis=0)[0] for x in (gaps, wire)
    )
    full = (ends - starts >= SPACED_RUN) & (np.abs(lasted - sent) <= SPACING_SLACK * sent)
    longest = (ends - starts)[full].max(initial=0)
    return bool(lasted[full].sum() >= SATURATED_SHARE * gaps.sum() or longest >= LONG_RUN)
