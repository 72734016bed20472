"""Flaws that only the file shows: what its reader saw, the order of its records, its columns."""

from collections.abc import Collection, Iterator
from itertools import islice

import numpy as np

from ...runtime.errors import Finding
from ...runtime.results import Array
from ..records import Records
from ..units import show_time

# Processors and interfaces put packets out of order by far less than this many seconds.
LONGEST_DISORDER = 0.5
# Fewer copies than this share are retransmissions or chance.
NOTABLE_COPIES = 0.01
# The link type of tcpdump -i any that does not name the interface.
COOKED = 113
# The events of a simulator's trace, of which the first is the packet's arrival.
EVENTS = ("+-rdh", "srfdD")


def of_file(records: Records, kept: Array, chosen: Collection[str]) -> Iterator[Finding]:
    """``kept`` marks what the filter keeps. ``chosen`` names the fields that the user has named."""
    seen, count = records.seen, len(records.times)
    if seen.dropped:
        yield Finding(
            "dropped",
            f"the capture records {seen.dropped:,} dropped packets beside the {count:,} that it "
            "holds, so the load and the delays are too low. Capture again with a larger buffer and "
            "short packets, as in tcpdump -B 65536 -s 96",
        )
    if seen.skipped:
        yield Finding(
            "skipped",
            f"skipped {seen.skipped:,} of {seen.skipped + count:,} rows, which could not be read. "
            f"If they are arrivals the load is too low: mend them. The first: {seen.first_skipped}",
        )
    for name, packets in seen.unopened.items():
        yield Finding(
            "unopened",
            f"{packets:,} of {count:,} packets have headers that are not read ({name}), so they "
            "have no DSCP, protocol, port or address, and match only the class 'rest'. Capture on "
            "a device where they are plain IP, or choose classes --by size",
        )
    if seen.short:
        yield Finding(
            "short",
            f"{seen.short:,} packets state a length below what was captured of them, and count "
            "with the captured length. If they were longer the load is too low: check the program "
            "that wrote the file",
        )
    yield from _copies(records, kept, "interface" in chosen)
    yield from _steps_back(records, kept) if seen.capture else _events(records, kept)


def _copies(records: Records, kept: Array, interface_chosen: bool) -> Iterator[Finding]:
    seen, count = records.seen, int(np.count_nonzero(kept))
    copies = (
        0 if seen.repeats is None else count - np.count_nonzero(np.bincount(seen.repeats[kept]))
    )
    several = len(seen.interfaces) > 1
    twice = f"{copies:,} of {count:,} packets are copies of the one just before"
    if copies > NOTABLE_COPIES * count and not several and COOKED in seen.link_types:
        yield Finding(
            "duplicates",
            f"{twice}, as tcpdump -i any sees a packet on each interface that it crosses. Each "
            "counts, so the load and the delays are too high: capture on one interface, or try "
            "--filter direction=in",
        )
    elif copies > NOTABLE_COPIES * count and not several:
        yield Finding(
            "duplicates",
            f"{twice}, as from a mirror port. Each counts, so the load and the delays are too "
            "high: remove them with editcap -d",
        )
    elif several and (copies > NOTABLE_COPIES * count or not interface_chosen):
        listed = ", ".join(f"{name!r} ({n:,})" for name, n in list(seen.interfaces.items())[:8])
        yield Finding(
            "interfaces",
            f"the capture holds packets of several interfaces, {listed}, which count as one link"
            f"{f', and {twice}' * bool(copies)}. A packet that crossed two counts twice, so the "
            f"load is too high: keep one with --filter interface={next(iter(seen.interfaces))}",
        )


def _steps_back(records: Records, kept: Array) -> Iterator[Finding]:
    """Interfaces may be written one after another, so only one interface's order tells."""
    if len(records.seen.interfaces) <= 1:
        yield from _step_back(records.times)
    elif "interface" in records.fields and (records.times[1:] < records.times[:-1]).any():
        codes = records.fields["interface"]().codes
        own = (np.flatnonzero(codes == code) for code in np.unique(codes[kept]))
        yield from islice((x for at in own for x in _step_back(records.times[at], at)), 1)


def _step_back(times: Array, places: Array | None = None) -> Iterator[Finding]:
    """``places`` are those of the times in the file, if they are not all."""
    if not (back := np.flatnonzero(times[1:] < times[:-1])).size:
        return
    # A lone packet from another time shows as a gap.
    after = times[np.minimum(back + 2, len(times) - 1)]
    steps = np.minimum(times[back], times[np.maximum(back - 1, 0)]) - after
    if steps.max() > LONGEST_DISORDER:
        last = back[steps.argmax()]
        place = 1 + (last if places is None else places[last])
        yield Finding(
            "clock",
            f"the capture's clock steps back by {show_time(steps.max())} after packet "
            f"{place:,}. Packets are replayed in order of time, so "
            f"the two parts overlap or lie apart. Keep one, as with editcap -r IN OUT 1-{place}",
        )


def _events(records: Records, kept: Array) -> Iterator[Finding]:
    for name in [x for x in records.fields if x == "1" or x.casefold() == "event"]:
        codes, labels = records.fields[name]()
        if len(labels) > max(map(len, EVENTS)):
            continue
        present = {labels[code] for code in np.flatnonzero(np.bincount(codes[kept]))}
        for arrival, *later in map(list, EVENTS):
            if {arrival} < present <= {arrival, *later}:
                yield Finding(
                    "events",
                    f"column {name} holds the events {', '.join(sorted(present))}, as from ns-2 "
                    "or ns-3. A packet counts at each, so the load is too high: keep the "
                    f"arrivals with --filter {name}={arrival}",
                )
