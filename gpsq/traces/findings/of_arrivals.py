"""Flaws in the times and sizes themselves, whatever the link."""

from collections.abc import Iterator

import numpy as np

from ...runtime.errors import Finding
from ...runtime.results import Array
from ..records import TraceArrivals
from ..units import show_size, show_time

# Fewer arrivals than this can have any gaps, or all come at once, by chance or on purpose.
FEW_ARRIVALS = 20
# A gap stands out if it is this many times the next longest. Among few arrivals, or where several
# gaps are most of the trace only together, it takes a ratio that only a wrong date gives.
OUTSTANDING_RATIO, WRONG_DATE_RATIO, MOST_WRONG_DATES = 5, 1e5, 8
# A pause stands out by this ratio, and is this share of the trace. Several last so many seconds
# each. Unlike bursts, the stretches between them average so many arrivals and seconds.
PAUSE_RATIO, PAUSED_SHARE, LEAST_PAUSE, STRETCH_ARRIVALS, STRETCH_SECONDS = 100, 0.2, 30, 100, 1
# A capture's clock has stood if one instant has this many times the packets of any other.
STANDING_RATIO = 50
# Bytes in the largest jumbo frame, and in the largest ordinary one with all its tags.
JUMBO_FRAME, PLAIN_FRAME = 9300, 1600
# TCP's usual segments, and the bytes of headers before them, from raw IPv4 to cooked IPv6.
SEGMENTS, HEADERS = (1460, 1448, 1440, 1428), (40, 52, 54, 58, 66, 68, 70, 72, 74, 86, 88, 92)
# Tunnels and PPPoE leave less room.
CLAMPED_SEGMENTS = range(1200, 1460)
# A first look takes this many rows. Running totals are sought among so many counters in turn.
SAMPLED_ROWS, MOST_COUNTERS = 4096, 16
# Sizes rise this often in a row by chance once in a million. A counter is seldom reset.
LEAST_RISES, RESETS_A_RISE = 9, 0.1


def of_arrivals(trace: TraceArrivals, from_file: bool) -> Iterator[Finding]:
    count = len(trace.times)
    if trace.duration:
        yield from _gaps(trace)
        if trace.seen.capture:
            yield from _standstill(trace.times)
    elif count >= (2 if from_file else FEW_ARRIVALS):
        yield Finding(
            "clock",
            f"all {count:,} times are equal, so there is no load, and the delays are those of one "
            "burst. Record again with a clock that runs, or name the right column with --time",
        )
    if trace.seen.capture or trace.seen.size_name.casefold().startswith(("frame.", "_ws.col.")):
        yield from _offload(trace.sizes)
    if from_file and not trace.seen.capture and _are_running_totals(trace):
        yield Finding(
            "totals",
            "the sizes hardly ever fall, so they look like a counter's running totals. As sizes "
            "they make the load far too high: give each row's increase, or name another column "
            "with --size. Totals for each interval hide its bursts, so a capture is better still",
        )


def _gaps(trace: TraceArrivals) -> Iterator[Finding]:
    count = len(trace.times)
    # A long gap shows among a few of the times too, which is far quicker to see.
    strides = np.diff(trace.times[:: count // SAMPLED_ROWS + 1], append=trace.duration)
    if strides.max() * MOST_WRONG_DATES < trace.duration * PAUSED_SHARE:
        return
    gaps = np.diff(trace.times)
    longest = np.sort(gaps)[: -MOST_WRONG_DATES - 2 : -1]
    ratios = np.full(len(longest) - 1, WRONG_DATE_RATIO)
    ratios[:1] = OUTSTANDING_RATIO if count >= FEW_ARRIVALS else WRONG_DATE_RATIO
    least, following, totals = longest[:-1], longest[1:], longest[:-1].cumsum()
    apart = (least >= ratios * following) & (totals > trace.duration / 2)
    apart[1:] &= least[1:] > 3600
    stretches = np.minimum(count / STRETCH_ARRIVALS, (trace.duration - totals) / STRETCH_SECONDS)
    paused = (least >= PAUSE_RATIO * following) & (totals > trace.duration * PAUSED_SHARE)
    paused &= stretches >= np.arange(len(least)) + 2
    paused[1:] &= least[1:] >= LEAST_PAUSE
    # Bursts at one instant leave no gaps but those between them.
    if not (found := np.flatnonzero((apart | paused) & (following > 0))).size:
        return
    place, total = int(gaps.argmax()) + 1, longest[: found[-1] + 1].sum()
    more = f" and {found[-1]} more" * bool(found[-1])
    yield Finding(
        "gap",
        f"a gap of {_span(longest[0])} after arrival {place:,} of {count:,}{more} is "
        f"{total / trace.duration:.1%} of the trace, as from a wrong date or a pause. It makes the "
        f"load {trace.duration / (trace.duration - total):.3g} times too low, and can hide an "
        "overload. Keep the part that matters: editcap -A START -B STOP cuts a capture",
    )


def _standstill(times: Array) -> Iterator[Finding]:
    sampled = times[:: len(times) // SAMPLED_ROWS + 1]
    if (sampled[1:] != sampled[:-1]).all():
        return
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf, append=np.inf))
    runs = np.diff(starts)
    if runs.max() >= STANDING_RATIO * np.partition(runs, -2)[-2]:
        yield Finding(
            "clock",
            f"{runs.max():,} packets from number {starts[runs.argmax()] + 1:,} on have one time, "
            "as from a clock that stood. They count as one burst, so the delays are too high. "
            "Keep the part that matters: editcap -r IN OUT FIRST-LAST cuts a capture",
        )


def _span(seconds: float) -> str:
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return show_time(seconds)


def _offload(sizes: Array) -> Iterator[Finding]:
    if sizes.max() <= PLAIN_FRAME:
        return
    large = sizes[sizes > PLAIN_FRAME]
    if large.max() > JUMBO_FRAME or _are_whole_segments(large[:SAMPLED_ROWS]):
        yield Finding(
            "offload",
            f"{large.size:,} packets have up to {show_size(large.max())}, which is segmentation "
            "offload and not what the wire carries. Each holds up the other classes as one packet, "
            "so their delays are too high: capture after ethtool -K DEV tso off gso off gro off",
        )


def _are_whole_segments(sizes: Array) -> bool:
    """Unlike jumbo frames."""
    if any(np.mean((sizes - h) % mss == 0) > 0.5 for mss in SEGMENTS for h in HEADERS):
        return True
    # Any one size is a multiple of some segment, so it takes the two commonest to tell.
    values, counts = np.unique(sizes, return_counts=True)
    payloads = values[np.argsort(counts)[-2:], None, None] - np.array(HEADERS)[:, None]
    whole = (payloads % np.array(CLAMPED_SEGMENTS) == 0).all(axis=0).any()
    return bool(whole and len(values) > 1 and np.sort(counts)[-2:].sum() > len(sizes) / 4)


def _are_running_totals(trace: TraceArrivals) -> bool:
    sizes, classes = trace.sizes[:SAMPLED_ROWS], trace.classes[:SAMPLED_ROWS]
    by_class = np.concatenate([np.diff(sizes[classes == j]) for j in np.unique(classes)])
    in_turns = (sizes[k:] - sizes[:-k] for k in range(1, min(MOST_COUNTERS + 1, len(sizes))))
    return any(map(_keeps_rising, (by_class, *in_turns)))


def _keeps_rising(steps: Array) -> bool:
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    return bool(rises >= max(LEAST_RISES + 3 * falls, len(steps) / 3, falls / RESETS_A_RISE))
