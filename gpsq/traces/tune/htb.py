"""The tc commands that make Linux HTB schedule as the replay does. They are only ever printed."""

import math
import re
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...runtime.errors import InputError
from ...runtime.results import Array
from ...runtime.weights import Weights
from ..records import Rule

PRIORITIES = 8
FIRST_MINOR = 11  # of the leaves 1:11, 1:12, ... under the link, 1:1
# HTB keeps a quantum in a signed 32-bit number, and adds it to a deficit.
LARGEST_QUANTUM = 2**30
# HTB ends a turn after the packet that overdraws it, and deficit round robin before, so at equal
# quanta a light class waits up to 30% longer. Quanta of this share bring the two closest.
SHORTER_TURNS = 2 / 3
# The link makes up for a timer that is this late. No packet leaves earlier than this, either.
BURST_SECONDS = 200e-6
# A queue without a limit of its own holds the larger of these, as the replay drops nothing.
QUEUE_SECONDS, QUEUE_PACKETS = 1.0, 1000
LARGEST_QUEUE = 2**32 - 1
# A capture's sizes count this header, and the length fields of IP do not.
ETHERNET_HEADER, IPV6_HEADER = 14, 40
PROTOCOLS_WITH_PORTS = (6, 17, 33, 132, 136)  # TCP, UDP, DCCP, SCTP and UDP-Lite
PORT_OFFSETS = {"sport": (0,), "dport": (2,), "port": (0, 2)}
ADDRESS_SIDES = {"src": ("src",), "dst": ("dst",), "address": ("src", "dst")}
FIELDS = ("dscp", "protocol", "size", *PORT_OFFSETS, *ADDRESS_SIDES)


def commands(
    device: str,
    rate: float,
    names: Sequence[str],
    rules: tuple[Rule, ...] | None,
    weights: Weights,
    quanta: Any,
    largest_packet: Any,
    buffers: Any = None,
) -> list[str]:
    """Shell lines for a link of ``rate`` bytes a second.

    ``quanta``, ``largest_packet`` and ``buffers`` are the replay's, in bytes for each class.
    """
    dev = f"dev {checked_device(device)}"
    largest = np.broadcast_to(np.maximum(np.ceil(largest_packet), 1), len(names))
    link, packet = f"{max(round(8 * rate), 8)}bit", int(largest.max())
    burst = math.ceil(rate * BURST_SECONDS)
    roomy = max(rate * QUEUE_SECONDS, QUEUE_PACKETS * packet)
    limits = [roomy] * len(names) if buffers is None else list(buffers)
    priorities = _priorities(weights)
    minors = _minors(np.asarray(quanta) / largest, priorities)
    quanta = _quanta(np.asarray(quanta, float), largest, np.array(priorities))
    rest = next((j for j, rule in enumerate(rules or ()) if rule.values is None), len(names))

    def leaf(j: int, priority: int, quantum: float, limit: float) -> list[str]:
        # HTB serves a guaranteed rate before it looks at prio and quantum, so there is next to
        # none. The leaf's cburst outlasts its parent's, so that only the parent holds packets back.
        size = min(round(quantum), LARGEST_QUANTUM)
        room = math.ceil(min(limit if math.isfinite(limit) else roomy, LARGEST_QUEUE))
        return [
            f"tc class add {dev} parent 1:1 classid 1:{minors[j]} htb rate 8bit burst 1 "
            f"ceil {link} cburst {burst + 2 * packet} prio {priority} quantum {size}",
            f"tc qdisc add {dev} parent 1:{minors[j]} bfifo limit {room}",
        ]

    lines = [
        f"tc qdisc del {dev} root 2>/dev/null || true",
        f"tc qdisc add {dev} root handle 1: htb default {minors[rest]}",
        f"tc class add {dev} parent 1: classid 1:1 htb rate {link} burst {burst} "
        f"cburst {burst} quantum {min(packet, LARGEST_QUANTUM)}",
    ]
    for j, name in enumerate(names):
        lines.append(f"# {_plain(name)}")
        if quanta[j] > LARGEST_QUANTUM:
            lines.append("# Its quantum is cut to the largest that HTB takes.")
        lines += leaf(j, priorities[j], quanta[j], limits[j])
        if j != rest:
            lines += _filters(dev, j, rules[j] if rules else None, f"flowid 1:{minors[j]}")
    if rest == len(names):
        lines.append("# Packets of no class, which the replay did not have, come last.")
        lines += leaf(rest, min(max(priorities) + 1, PRIORITIES - 1), packet, roomy)
    return lines


def checked_device(device: str) -> str:
    """The name as one word of the shell."""
    if not (device.isprintable() and re.fullmatch(r"[^\s/]+", device) and len(device) < 128):
        raise InputError(f"{device!r} is not the name of a network device, such as eth0")
    return shlex.quote(device)


def _plain(text: str) -> str:
    """Harmless even in a shell that takes # for a command, as interactive zsh does."""
    return re.sub(r"[^\w .,:=+/@-]", "_", text)


def _minors(turns: Array, priorities: list[int]) -> list[int]:
    """The classes' numbers, and one more for packets of no class.

    After a turn that nobody waited for, HTB starts again at the lowest number. That costs the
    others least if it is the class with the most packets a turn, whose turns seldom run out.
    """
    ranks = np.argsort(np.lexsort((-turns, np.array(priorities))))
    return [FIRST_MINOR + rank for rank in (*ranks.tolist(), len(ranks))]


def _priorities(weights: Weights) -> list[int]:
    # A class of weight 0 waits for the rest of its tier, so it needs a priority of its own.
    levels = list(zip(weights.tiers.tolist(), (weights.values == 0).tolist(), strict=True))
    if len(ranked := sorted(set(levels))) > PRIORITIES:
        raise InputError(f"HTB has {PRIORITIES} priorities, and these tiers need {len(ranked)}")
    return [ranked.index(level) for level in levels]


def _quanta(quanta: Array, largest: Array, priorities: Array) -> Array:
    """In the same ratios. HTB sends a packet a turn at least, so none is below its largest one."""
    quanta = np.where(quanta > 0, quanta, largest)
    least = [(largest / quanta)[priorities == priority].max() for priority in priorities]
    return np.asarray(quanta * np.maximum(least, SHORTER_TURNS))


def _filters(dev: str, j: int, rule: Rule | None, flow: str) -> Iterator[str]:
    """With u32, which nearly every kernel has. Filters are tried by their prio, so by class."""
    if rule is None or rule.field not in FIELDS or not rule.values:
        chosen = f" by {_plain(rule.field)}" if rule else ""
        yield f"# tc cannot select this class{chosen}: add a filter of your own, with {flow}"
        return
    if rule.field == "size":
        yield f"# Sizes are taken to include an Ethernet header of {ETHERNET_HEADER} bytes."
    for version, protocol, prio in (4, "ip", 2 * j + 1), (6, "ipv6", 2 * j + 2):
        start = f"tc filter add {dev} parent 1: protocol {protocol} prio {prio}"
        if rule.field in PORT_OFFSETS:
            yield from _port_filters(start, version, prio, rule, flow)
        else:
            yield from (f"{start} u32 match {test} {flow}" for test in _tests(version, rule))


def _tests(version: int, rule: Rule) -> list[str]:
    values: Any = rule.values
    if rule.field in ADDRESS_SIDES:
        family, sides = "ip" if version == 4 else "ip6", ADDRESS_SIDES[rule.field]
        # An IPv6 network may carry a zone, which is free text: it is rebuilt from its number.
        bare = [type(x)((int(x.network_address), x.prefixlen)) for x in values]
        return [f"{family} {side} {x}" for x in bare if x.version == version for side in sides]
    if rule.field == "dscp":
        return _field_tests(values, bits=6, at=0, shift=2 if version == 4 else 6)
    if rule.field == "protocol":
        return _field_tests(values, bits=8, at=8 if version == 4 else 6, shift=8 * (version == 6))
    header = ETHERNET_HEADER + IPV6_HEADER * (version == 6)
    lengths = [(first - header, last - header) for first, last in values]
    return _field_tests(lengths, bits=16, at=2 if version == 4 else 4)


def _port_filters(start: str, version: int, table: int, rule: Rule, flow: str) -> Iterator[str]:
    """A table of ports, and links to it that step over the IP header."""
    yield f"{start} handle {table}: u32 divisor 1"
    for at in PORT_OFFSETS[rule.field]:
        for test in _field_tests(rule.values, bits=16, at=at):
            yield f"{start} u32 ht {table}: match {test} {flow}"
    for protocol in PROTOCOLS_WITH_PORTS:
        if version == 4:  # The header's length varies, and only a first fragment has ports.
            test = f"ip protocol {protocol} 0xff match u16 0 0x1fff at 6"
            step = "at 0 mask 0x0f00 shift 6"
        else:
            test, step = f"ip6 protocol {protocol} 0xff", f"plus {IPV6_HEADER}"
        yield f"{start} u32 match {test} link {table}: offset {step} eat"


def _field_tests(ranges: Any, bits: int, at: int, shift: int = 0) -> list[str]:
    """u32 compares under a mask, so each range is cut into aligned blocks of 2^k values."""
    tests, end = [], 1 << bits
    for low, high in ranges:
        first, last = int(max(low, 0)), int(min(high, end - 1))
        while first <= last:
            block = min(first & -first or end, 1 << (last - first + 1).bit_length() - 1)
            tests.append(f"u16 {first << shift:#06x} {(end - block) << shift:#06x} at {at}")
            first += block
    return tests
