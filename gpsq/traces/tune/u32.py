"""A class's rules as filters of u32, which nearly every kernel has.

A filter's matches must all hold, and any filter may take a packet: "and" and "or" as in a class.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

from ...runtime.errors import InputError, warn
from ..records import Rule, TraceArrivals

# A capture's sizes count this header, and the length fields of IP do not.
ETHERNET_HEADER, IPV6_HEADER = 14, 40
# The same for each type of link where it is fixed: Ethernet, cooked, loopback and raw.
LINK_HEADERS = {1: ETHERNET_HEADER, 113: 16, 276: 20, 0: 4, 108: 4}
LINK_HEADERS |= dict.fromkeys((12, 14, 101, 228, 229), 0)
# Ethernet pads a shorter IP packet to this length, after the sender's own capture has seen it.
LEAST_IP_PACKET, PADDED_IP_PACKET = 20, 46
# In IPv6 the replay looks past these, to the protocol that they carry.
EXTENSION_HEADERS = (0, 43, 44, 51, 60)
ANY_PROTOCOL = (0, 255)
PROTOCOLS_WITH_PORTS = (6, 17, 33, 132, 136)  # TCP, UDP, DCCP, SCTP and UDP-Lite
PORT_OFFSETS = {"sport": 0, "dport": 2}
SIDES = {"port": ("sport", "dport"), "address": ("src", "dst")}
FIELDS = ("dscp", "protocol", "size", "src", "dst", *PORT_OFFSETS, *SIDES)
# u32 numbers a table's filters in 12 bits, and keeps the tables from 800: on for itself.
MOST_FILTERS, MOST_TABLES = 4095, 799

# The ranges or networks that each field must lie in.
Box = dict[str, tuple[Any, ...]]


class _TooMany(Exception):
    pass


class Framing(NamedTuple):
    """How a trace's sizes follow from IP's lengths. ``header`` is None if it varies.

    ``tagged`` and ``extended`` are the packets with VLAN tags, and as in Seen.
    """

    header: int | None = ETHERNET_HEADER
    has_padded: bool = False
    has_unpadded: bool = False
    tagged: int = 0
    extended: Mapping[int, int] = {}


def framing_of(trace: TraceArrivals) -> Framing:
    headers = {LINK_HEADERS.get(link) for link in trace.seen.link_types} or {ETHERNET_HEADER}
    framing = Framing(tagged=trace.seen.wrapped.get("VLAN", 0), extended=trace.seen.extended)
    if len(headers) > 1 or (header := headers.pop()) is None:
        return framing._replace(header=None)
    padded, may_pad = header + PADDED_IP_PACKET, header >= ETHERNET_HEADER
    has_padded = may_pad and bool((trace.sizes == padded).any())
    has_unpadded = bool((trace.sizes < padded).any())
    return framing._replace(header=header, has_padded=has_padded, has_unpadded=has_unpadded)


def filters(
    dev: str,
    j: int,
    name: str,
    terms: Sequence[Sequence[Rule]],
    flow: str,
    tables: Iterator[int],
    framing: Framing,
) -> list[str]:
    """Filters are tried by their prio, so by class. ``tables`` gives unused numbers."""
    used, lines = {rule.field for term in terms for rule in term}, []
    if "size" in used:
        lines.append(f"# Sizes are taken to include {framing.header} bytes before the IP header.")
        terms = [[_in_ip_lengths(name, rule, framing) for rule in term] for term in terms]
        if framing.tagged:
            warn(
                f"--tc: the sizes of {framing.tagged:,} packets count 4 bytes for each VLAN tag, "
                f"and the filters of the class {name!r} do not. Keep its limits clear of common "
                "sizes, or capture on the VLAN's own device",
                UserWarning,
            )
    if any(_names_an_extension(rule) for term in terms for rule in term):
        warn(
            f"--tc: the class {name!r} names a protocol that is an extension header in IPv6. There "
            "the replay goes by the protocol behind it, which the filters cannot see",
            UserWarning,
        )
    if used & {"protocol", "port", *PORT_OFFSETS}:
        lines.append("# Protocols and ports behind IPv6 extension headers are not seen.")
    try:
        boxes = _few(box for term in terms for box in _boxes(term))
        _warn_of_extended(name, boxes, framing.extended)
        for version, protocol, prio in (4, "ip", 2 * j + 1), (6, "ipv6", 2 * j + 2):
            start = f"tc filter add {dev} parent 1: protocol {protocol} prio {prio}"
            lines += [f"{start} {x}" for x in _few(_filters(version, boxes, flow, tables))]
    except _TooMany:
        raise InputError(
            f"the class {name!r} needs too many tc filters: u32 takes {MOST_FILTERS} for a class, "
            f"and {MOST_TABLES} tables of ports in all. Each 'and' multiplies them, so list fewer "
            "values, or ranges that are aligned to powers of 2, or leave out --tc"
        ) from None
    return lines


def _warn_of_extended(name: str, boxes: list[Box], extended: Mapping[int, int]) -> None:
    if count := sum(n for x, n in extended.items() if any(_looks_for(x, box) for box in boxes)):
        warn(
            f"--tc: {count:,} IPv6 packets have extension headers, as fragments do. The replay "
            f"reads the protocol and ports behind them, and the filters of the class {name!r} "
            "cannot, so its share of them goes to another class. Choose it by DSCP or address",
            UserWarning,
        )


def _looks_for(protocol: int, box: Box) -> bool:
    """Whether the box may take an IPv6 packet of this protocol, and must read it to tell."""
    if any(all(x.version == 4 for x in box[side]) for side in SIDES["address"] if side in box):
        return False
    allowed = box.get("protocol", (ANY_PROTOCOL,))
    needed = (
        protocol in PROTOCOLS_WITH_PORTS
        if box.keys() & PORT_OFFSETS
        else ANY_PROTOCOL not in allowed
    )
    return needed and any(first <= protocol <= last for first, last in allowed)


def _in_ip_lengths(name: str, rule: Rule, framing: Framing) -> Rule:
    if rule.field != "size":
        return rule
    sizes: Any = rule.values
    lengths = [(first - framing.header, last - framing.header) for first, last in sizes]
    if framing.has_padded and not framing.has_unpadded:
        lengths = [
            (first if first > PADDED_IP_PACKET else 0, last)
            for first, last in lengths
            if last >= PADDED_IP_PACKET
        ]
    elif framing.has_padded and _splits_short_packets(lengths):
        warn(
            f"--tc: the filters of the class {name!r} cannot agree with the replay on the shortest "
            "packets, since the trace has them both with and without Ethernet's padding",
            UserWarning,
        )
    return Rule("size", tuple(lengths))


def _splits_short_packets(lengths: Sequence[tuple[int, int]]) -> bool:
    short = range(LEAST_IP_PACKET, PADDED_IP_PACKET + 1)
    return len({any(first <= x <= last for first, last in lengths) for x in short}) > 1


def _names_an_extension(rule: Rule) -> bool:
    ranges: Any = rule.values if rule.field == "protocol" else ()
    return _without_extensions(ranges) != list(dict.fromkeys(ranges))


def _without_extensions(ranges: Any) -> list[tuple[int, int]]:
    for x in () if ANY_PROTOCOL in ranges else EXTENSION_HEADERS:
        ranges = _common(ranges, ((0, x - 1), (x + 1, 255)))
    return list(ranges)


def _few(items: Iterable[Any]) -> list[Any]:
    if len(found := list(islice(items, MOST_FILTERS + 1))) > MOST_FILTERS:
        raise _TooMany
    return found


def _boxes(term: Sequence[Rule]) -> list[Box]:
    """Each field once, since tc refuses a filter whose matches contradict each other."""
    boxes: list[Box] = [{}]
    for field, values in term:
        boxes = _few(
            box | {side: common}
            for box in boxes
            for side in SIDES.get(field, (field,))
            if (common := _common(box[side], values) if side in box else values)
        )
    return boxes


def _common(these: Any, those: Any) -> tuple[Any, ...]:
    common = []
    for a, b in product(these, those):
        if isinstance(a, tuple):
            if (first := max(a[0], b[0])) <= (last := min(a[1], b[1])):
                common.append((first, last))
        elif a.version == b.version and a.overlaps(b):
            common.append(a if a.prefixlen > b.prefixlen else b)
    return tuple(dict.fromkeys(common))


def _filters(version: int, boxes: list[Box], flow: str, tables: Iterator[int]) -> Iterator[str]:
    """Ports go in a table, which the boxes that ask the same of the IP header share."""
    shared: dict[tuple[Any, ...], list[Box]] = {}
    for box in boxes:
        header = {field: x for field, x in box.items() if field not in PORT_OFFSETS}
        if ports := {field: x for field, x in box.items() if field in PORT_OFFSETS}:
            shared.setdefault(tuple(header.items()), []).append(ports)
        else:
            yield from (f"u32 {test} {flow}" for test in _matches(version, header))
    for asked, listed in shared.items():
        if links := _few(_links(version, dict(asked))):
            if (table := next(tables)) > MOST_TABLES:
                raise _TooMany
            yield f"handle {table}: u32 divisor 1"
            for ports in listed:
                yield from (f"u32 ht {table}: {test} {flow}" for test in _matches(version, ports))
            step = "at 0 mask 0x0f00 shift 6" if version == 4 else f"plus {IPV6_HEADER}"
            yield from (f"u32 {test} link {table}: offset {step} eat" for test in links)


def _links(version: int, header: Box) -> Iterator[str]:
    """The matches of the IP headers that ports follow. Only a first fragment has any."""
    allowed = header.pop("protocol", (ANY_PROTOCOL,))
    for protocol in PROTOCOLS_WITH_PORTS:
        if any(first <= protocol <= last for first, last in allowed):
            own = f"match ip6 protocol {protocol} 0xff"
            if version == 4:
                own = f"match ip protocol {protocol} 0xff match u16 0 0x1fff at 6"
            yield from (f"{own} {test}".rstrip() for test in _matches(version, header))


def _matches(version: int, box: Box) -> Iterator[str]:
    for tests in product(*(_tests(version, field, values) for field, values in box.items())):
        yield " ".join(f"match {test}" for test in tests)


def _tests(version: int, field: str, values: Any) -> list[str]:
    if field in SIDES["address"]:
        # An IPv6 network may carry a zone, which is free text: it is rebuilt from its number.
        bare = [type(x)((int(x.network_address), x.prefixlen)) for x in values]
        return [
            f"{'ip' if version == 4 else 'ip6'} {field} {x}" for x in bare if x.version == version
        ]
    if field in PORT_OFFSETS:
        return _field_tests(values, bits=16, at=PORT_OFFSETS[field])
    if field == "dscp":
        return _field_tests(values, bits=6, at=0, shift=2 if version == 4 else 6)
    if field == "protocol":
        if version == 4:
            return _field_tests(values, bits=8, at=8)
        return _field_tests(_without_extensions(values), bits=8, at=6, shift=8)
    header = IPV6_HEADER * (version == 6)
    lengths = [(first - header, last - header) for first, last in values]
    return _field_tests(lengths, bits=16, at=2 if version == 4 else 4)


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
