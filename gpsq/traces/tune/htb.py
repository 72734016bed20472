"""The tc commands that make Linux HTB schedule as the replay does. They are only ever printed."""

import itertools
import math
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...runtime.errors import InputError, warn
from ...runtime.results import Array
from ...runtime.weights import Weights
from ..records import Combination, Rule
from ..replay.link import Replay
from ..units import Unit
from .u32 import FIELDS, Framing, filters, framing_of

PRIORITIES = 8
FIRST_MINOR = 11  # of the leaves 1:11, 1:12, ...
# HTB keeps a quantum in a signed 32-bit number, and adds it to a deficit.
LARGEST_QUANTUM = 2**30
# HTB ends a turn after the packet that overdraws it, and deficit round robin before, so at equal
# quanta a light class waits up to 30% longer. Quanta of this share bring the two closest
# (a rule of thumb).
QUANTUM_SHARE = 2 / 3
# The link makes up for a timer that is this late. No packet leaves earlier than this, either.
BURST_SECONDS = 200e-6
# A queue without a limit of its own holds the larger of these, as the replay drops nothing.
QUEUE_SECONDS, QUEUE_PACKETS = 1.0, 1000
LARGEST_QUEUE = 2**32 - 1
# tc keeps a burst as a time, in 32 bits of 64 ns.
LONGEST_BURST_SECONDS = 60.0
USUAL_SEGMENTS = 65535
# Above these bytes a second, a busy host was seen to fall short of the rate.
FAST_LINK = 12.5e6
# Where the IP header is still the first, for each wrapping.
DEVICES = {
    "pppoe": "the PPP device, such as ppp0",
    "mpls": "a device that the packets cross before their labels are pushed",
    "vlan": "the VLAN's own device, such as eth0.10",
}


def check_link(scheduler: str, servers: int = 1) -> None:
    if scheduler == "fifo":
        raise InputError("one shared queue has no classes: --tc does not go with --scheduler fifo")
    if scheduler != "drr":
        raise InputError(f"HTB is a round robin: --tc does not go with --scheduler {scheduler}")
    if servers > 1:
        raise InputError(
            f"HTB sends one packet at a time: --tc does not go with --servers {servers}"
        )


def commands_for(
    device: str,
    found: Replay,
    weights: Weights,
    rules: tuple[Rule | Combination, ...] | None,
    burst: Any = None,
) -> list[str]:
    """Shell lines for the link that was replayed with these weights. ``burst`` is a size."""
    link, trace = found._link, found._link.trace
    check_link(link.scheduler, link.servers)
    return commands(
        *(device, found.rate, trace.names, rules, weights, found.quanta, link.largest_by_class),
        buffers=found.limits,
        places=link.places,
        wrapped=trace.seen.wrapped,
        framing=framing_of(trace),
        overhead=link.overhead,
        burst=None if burst is None else Unit().parse(burst, "burst"),
    )


def commands(
    device: str,
    rate: float,
    names: Sequence[str],
    rules: tuple[Rule | Combination, ...] | None,
    weights: Weights,
    quanta: Any,
    largest_packet: Any,
    buffers: Any = None,
    wrapped: Collection[str] = (),
    framing: Framing | None = None,
    overhead: float = 0,
    burst: float | None = None,
    places: Sequence[float] | None = None,
) -> list[str]:
    """Shell lines for a link of ``rate`` bytes a second.

    ``quanta``, ``largest_packet`` and ``buffers`` are the replay's, in bytes for each class,
    with the ``overhead`` of each packet. ``wrapped`` names what the capture's IP headers lie
    within, such as PPPoE.
    ``places`` are the buffers that count packets.
    """
    dev = f"dev {checked_device(device)}"
    largest = np.broadcast_to(np.maximum(np.ceil(largest_packet), 1), len(names))
    link, packet = f"{max(round(8 * rate), 8)}bit", int(largest.max())
    burst = math.ceil(rate * BURST_SECONDS if burst is None else burst)
    if burst > rate * LONGEST_BURST_SECONDS + 1:
        raise InputError(f"the burst is more than the link sends in {LONGEST_BURST_SECONDS:g} s")
    if overhead % 1:
        raise InputError(f"the kernel counts whole bytes of overhead, not {overhead:g}")
    stab = f"stab overhead {overhead:.0f} linklayer ethernet " if overhead else ""
    roomy = default_queue(rate, packet)
    limits = [roomy] * len(names) if buffers is None else list(buffers)
    priorities = _priorities(weights)
    minors = _minors(np.asarray(quanta) / largest, priorities)
    quanta = _quanta(np.asarray(quanta, float), largest, np.array(priorities))
    rest = next((j for j, rule in enumerate(rules or ()) if _is_rest(rule)), len(names))
    advice, tables = _advice_on_devices(wrapped), itertools.count(1)
    # A wrapping adds to a captured size, by a length that the rules do not know.
    framing = framing or Framing()
    if set(wrapped) - {"VLAN"}:
        framing = framing._replace(header=None)
    fields = set(FIELDS) - ({"size"} if framing.header is None else set())

    def leaf(
        j: int, priority: int, quantum: float, limit: float, packets: float = math.inf
    ) -> list[str]:
        # A leaf's burst outlasts the shaper's, so it never runs out, and prio and quantum decide.
        spare = burst + 2 * packet
        size = min(round(quantum), LARGEST_QUANTUM)
        kind, room = "bfifo", limit if math.isfinite(limit) else roomy
        if math.isfinite(packets) and packets * largest[j] <= limit:
            kind, room = "pfifo", packets
        room = math.ceil(min(room, LARGEST_QUEUE))
        return [
            f"tc class add {dev} parent 1: classid 1:{minors[j]} htb rate {link} burst {spare} "
            f"cburst {spare} prio {priority} quantum {size}",
            f"tc qdisc add {dev} parent 1:{minors[j]} {kind} limit {room}",
        ]

    lines = [
        *(f"# {sentence}" for sentence in advice),
        f"tc qdisc del {dev} root 2>/dev/null || true",
        # One HTB shapes and another shares. Leaves that borrowed from a parent would each send a
        # packet a minute at their own rate, however small, ahead of every priority.
        f"tc qdisc add {dev} root handle 2: {stab}htb default 1",
        f"tc class add {dev} parent 2: classid 2:1 htb rate {link} burst {burst} "
        f"cburst {burst} quantum {min(packet, LARGEST_QUANTUM)}",
        f"tc qdisc add {dev} parent 2:1 handle 1: htb default {minors[rest]}",
    ]
    for j, name in enumerate(names):
        lines.append(f"# {_plain(name)}")
        if quanta[j] > LARGEST_QUANTUM:
            lines.append("# Its quantum is cut to the largest that HTB takes.")
        lines += leaf(j, priorities[j], quanta[j], limits[j], places[j] if places else math.inf)
        if j != rest:
            rule, flow = rules[j] if rules else None, f"flowid 1:{minors[j]}"
            lines += _selection(dev, j, name, rule, flow, fields, tables, framing)
    if rest == len(names):
        lines.append("# Packets of no class, which the replay did not have, come last.")
        lines += leaf(rest, min(max(priorities) + 1, PRIORITIES - 1), packet, roomy)
    if rate > FAST_LINK:
        lines.append("# Check the throughput: a busy host may need a larger --burst at this rate.")
    return [
        *lines,
        "# Without this, connections from this host send many packets as one. Reopen older ones.",
        f"ip link set {dev} gso_max_segs 1",
        "# If this host forwards traffic, turn GRO off on the devices that receive it.",
        f"# To undo, with the value that ip -d link showed before in place of {USUAL_SEGMENTS}:",
        f"#   tc qdisc del {dev} root",
        f"#   ip link set {dev} gso_max_segs {USUAL_SEGMENTS}",
    ]


def default_queue(rate: float, largest_packet: float) -> float:
    """The bytes that the commands give a class without a limit."""
    return max(rate * QUEUE_SECONDS, QUEUE_PACKETS * largest_packet)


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
    return np.asarray(quanta * np.maximum(least, QUANTUM_SHARE))


def _is_rest(rule: Rule | Combination) -> bool:
    return isinstance(rule, Rule) and rule.values is None


def _advice_on_devices(wrapped: Iterable[str]) -> list[str]:
    advice = [
        f"The capture has IP within {_plain(name)}, where these filters do not see it. They belong "
        f"on {DEVICES.get(name.lower(), 'the device that carries bare IP')}, not on the Ethernet "
        "that was captured."
        for name in wrapped
    ]
    for sentence in advice:
        warn(f"--tc: {sentence}", UserWarning)
    return advice


def _selection(
    dev: str,
    j: int,
    name: str,
    rule: Rule | Combination | None,
    flow: str,
    fields: set[str],
    tables: Iterator[int],
    framing: Framing,
) -> list[str]:
    """All of a class's filters or none, since some would select another class than the replay's."""
    used = dict.fromkeys(x.field for term in rule.terms for x in term) if rule else {}
    if rule and fields.issuperset(used):
        return filters(dev, j, name, rule.terms, flow, tables, framing)
    beyond = ", ".join(_plain(field) for field in used if field not in fields)
    if isinstance(rule, Combination) or ("size" in used and framing.header is None):
        warn(
            f"--tc: the class {name!r} gets no filter, as tc cannot select by {beyond}", UserWarning
        )
    chosen = f" by {beyond}" if beyond else ""
    return [
        f"# tc cannot select this class{chosen}: add a filter of your own at prio {2 * j + 1}, "
        f"with {flow}"
    ]
