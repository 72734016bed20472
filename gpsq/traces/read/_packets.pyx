# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The packets of a capture, and their headers up to the ports. capture.py reads all else.

The libraries for this are slow, or drop the wire length and the interfaces' own clocks.
Every read is checked against the captured length first, as the bytes may be anything.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

import numpy as np

ctypedef const uint8_t* Bytes

cdef enum:
    ETHERNET = 1
    COOKED = 113
    COOKED2 = 276
    IPV4 = 0x0800
    IPV6 = 0x86DD
    INBOUND = 1
    OUTBOUND = 2
    # Twice the largest frame that Linux's offloads make.
    MAX_PACKET = 1 << 20
    MAX_BLOCK = 1 << 24  # as in libpcap
    SECTION = 0x0A0D0D0A
    INTERFACE = 1
    OLD_PACKET = 2
    SIMPLE_PACKET = 3
    PACKET = 6

# The bytes before the IP header, for links that do not name the network protocol in two bytes.
cdef dict BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
LINKS = frozenset([ETHERNET, COOKED, COOKED2, *BARE_LINKS])
NO_TIME = -2**63
# Beyond this, a difference of nanoseconds would overflow. It is the year 2115.
cdef double MAX_SECONDS = 4.6e9

# A field holds its value plus one, and 0 if the packet has none.
cdef packed struct Row:
    int64_t time
    uint32_t size
    int32_t src, dst, sport, dport
    uint16_t protocol, vlan, interface
    uint8_t dscp, direction

ROW = np.dtype(
    [("time", "i8"), ("size", "u4")]
    + [(name, "i4") for name in ("src", "dst", "sport", "dport")]
    + [(name, "u2") for name in ("protocol", "vlan", "interface")]
    + [(name, "u1") for name in ("dscp", "direction")]
)

cdef struct Interface:
    uint64_t ticks  # in a second
    int64_t offset
    int link, bare
    uint32_t snap

cdef enum:
    INTERFACES = 4096


class Damage(Exception):
    pass


cdef inline uint32_t u16(Bytes p, bint big) noexcept:
    return p[0] << 8 | p[1] if big else p[1] << 8 | p[0]


cdef inline uint32_t u32(Bytes p, bint big) noexcept:
    return u16(p, big) << 16 | u16(p + 2, big) if big else u16(p + 2, big) << 16 | u16(p, big)


cdef class Parser:
    """Fills ``rows`` from ``count`` on. ``position`` is that of the first byte not yet parsed.

    ``no_header`` and ``no_ports`` count the packets whose capture ends too early to hold them.
    """

    cdef public bint big
    cdef public Py_ssize_t count, position, untimed, no_header, no_ports
    cdef readonly object rows, addresses
    cdef Row* out
    cdef Py_ssize_t room
    cdef Interface interfaces[INTERFACES]
    cdef int first, known
    cdef bint later_fragment
    cdef int64_t latest

    def __init__(self, Py_ssize_t room, bint with_addresses):
        self.rows, self.room, self.latest = np.zeros(room, ROW), room, NO_TIME
        cdef uint8_t[::1] memory = self.rows.view(np.uint8)
        self.out = <Row*>&memory[0]
        self.addresses = {} if with_addresses else None

    def start_section(self, bint big):
        self.big, self.first = big, self.known

    def add_interface(self, int link, uint32_t snap, uint64_t ticks, int64_t offset):
        if self.known == INTERFACES:
            raise Damage(f"it describes more than {INTERFACES} interfaces")
        self.interfaces[self.known] = Interface(ticks, offset, link, BARE_LINKS.get(link, -1), snap)
        self.known += 1

    def pcap(self, bytes data, Py_ssize_t header):
        """Parse until the data or the rows run out."""
        cdef Bytes p
        cdef uint32_t captured, size, fraction
        cdef uint64_t ticks = self.interfaces[0].ticks
        while self.count < self.room and len(data) - self.position >= header:
            p = <Bytes><const char*>data + self.position
            fraction, captured = u32(p + 4, self.big), u32(p + 8, self.big)
            size = u32(p + 12, self.big)
            check_lengths(captured, size)
            if fraction > ticks:
                raise Damage("a time's fraction of a second is more than a second")
            if len(data) - self.position < header + captured:
                break
            self.set_time(0, u32(p, self.big), fraction)
            self.add(0, p + header, captured, size)
            self.position += header + captured

    def pcapng(self, bytes data):
        """The same, but stop too at a section or at a whole interface block, and then say True."""
        cdef Bytes p
        cdef uint32_t kind, length
        while self.count < self.room and len(data) - self.position >= 12:
            p = <Bytes><const char*>data + self.position
            kind, length = u32(p, self.big), u32(p + 4, self.big)
            if kind == SECTION and u32(p + 8, self.big) != 0x1A2B3C4D:
                if u32(p + 8, not self.big) != 0x1A2B3C4D:
                    raise Damage("a section has no byte order")
                self.big = not self.big
                continue
            if length < 12 or length % 4 or length > MAX_BLOCK:
                raise Damage(f"a block's length field says {length} bytes")
            if len(data) - self.position < length:
                break
            if u32(p + length - 4, self.big) != length:
                raise Damage("a block's two length fields differ")
            if kind == SECTION or kind == INTERFACE:
                return True
            if kind == PACKET or kind == OLD_PACKET:
                self.packet_block(p, length, kind)
            elif kind == SIMPLE_PACKET:
                self.simple_block(p, length)
            self.position += length
        return False

    cdef int packet_block(self, Bytes p, uint32_t length, uint32_t kind) except -1:
        if length < 32:
            raise Damage(f"a packet's length field says {length} bytes")
        cdef bint big = self.big
        cdef int index = self.interface(u32(p + 8, big) if kind == PACKET else u16(p + 8, big))
        cdef uint32_t captured = u32(p + 20, big), size = u32(p + 24, big)
        cdef uint64_t stamp = <uint64_t>u32(p + 12, big) << 32 | u32(p + 16, big)
        cdef uint64_t ticks = self.interfaces[index].ticks
        check_lengths(captured, size)
        if captured > length - 32:
            raise Damage("a packet's length field reaches beyond its block")
        self.set_time(index, stamp // ticks, stamp % ticks)
        self.add(index, p + 28, captured, size)
        cdef uint32_t at = 28 + (captured + 3) // 4 * 4, way
        while at + 12 <= length and u16(p + at, big):
            if u16(p + at, big) == 2:  # the option of flags
                way = u32(p + at + 4, big) & 3
                if way == INBOUND or way == OUTBOUND:
                    self.out[self.count - 1].direction = way
            at += 4 + (u16(p + at + 2, big) + 3) // 4 * 4
        return 0

    cdef int simple_block(self, Bytes p, uint32_t length) except -1:
        if length < 16:
            raise Damage(f"a packet's length field says {length} bytes")
        cdef int index = self.interface(0)
        cdef uint32_t size = u32(p + 8, self.big), snap = self.interfaces[index].snap
        cdef uint32_t captured = min(size, length - 16, snap if snap else size)
        check_lengths(captured, size)
        self.untimed += 1
        return self.add(index, p + 12, captured, size)

    cdef int interface(self, uint32_t number) except -1:
        if number >= <uint32_t>(self.known - self.first):
            raise Damage(f"a packet is from interface {number}, which is not described")
        return self.first + number

    cdef int set_time(self, int index, uint64_t seconds, uint64_t fraction) except -1:
        cdef Interface* source = &self.interfaces[index]
        if seconds > 2 * MAX_SECONDS or abs(<double>seconds + source.offset) > MAX_SECONDS:
            raise Damage("a packet's time is centuries away")
        self.latest = (<int64_t>seconds + source.offset) * 1000000000
        self.latest += <int64_t>(fraction * (1e9 / source.ticks) + 0.5)
        return 0

    cdef int add(self, int index, Bytes p, Py_ssize_t n, uint32_t size) except -1:
        cdef Row* row = self.out + self.count
        cdef Interface* source = &self.interfaces[index]
        cdef Py_ssize_t at = 0
        cdef uint32_t kind = 0
        row[0] = Row(self.latest, size, 0, 0, 0, 0, 0, 0, index, 0, 0)
        self.count += 1
        if source.link == ETHERNET and n >= 14:
            kind, at = u16(p + 12, True), 14
        elif source.link == COOKED and n >= 16:
            kind, at, row.direction = u16(p + 14, True), 16, OUTBOUND if p[1] == 4 else INBOUND
        elif source.link == COOKED2 and n >= 20:
            kind, at, row.direction = u16(p, True), 20, OUTBOUND if p[10] == 4 else INBOUND
        elif 0 <= source.bare < n:
            kind, at = IPV6 if p[source.bare] >> 4 == 6 else IPV4, source.bare
        while kind in (0x8100, 0x88A8, 0x9100) and at + 4 <= n:
            if not row.vlan:
                row.vlan = (u16(p + at, True) & 0xFFF) + 1
            kind = u16(p + at + 2, True)
            at += 4
        if kind == IPV4 and n - at >= 20 and p[at] >> 4 == 4:
            self.ipv4(row, p + at, n - at)
        elif kind == IPV6 and n - at >= 40 and p[at] >> 4 == 6:
            self.ipv6(row, p + at, n - at)
        if n < size:
            if not row.dscp:
                self.no_header += kind in (IPV4, IPV6) and n - at < (20 if kind == IPV4 else 40)
            elif not row.sport and (not row.protocol or has_ports(row)):
                # A later fragment has no ports, however much of it was captured.
                self.no_ports += not self.later_fragment
        return 0

    cdef int ipv4(self, Row* row, Bytes p, Py_ssize_t n) except -1:
        cdef Py_ssize_t at = 4 * (p[0] & 15)
        row.dscp, row.protocol = (p[1] >> 2) + 1, p[9] + 1
        row.src, row.dst = self.address(p + 12, 4), self.address(p + 16, 4)
        self.later_fragment = u16(p + 6, True) & 0x1FFF != 0
        if at >= 20 and not self.later_fragment:  # only the first fragment has ports
            set_ports(row, p, at, n)
        return 0

    cdef int ipv6(self, Row* row, Bytes p, Py_ssize_t n) except -1:
        cdef Py_ssize_t at = 40, length
        cdef uint8_t kind = p[6]
        row.dscp = (u16(p, True) >> 6 & 63) + 1
        row.src, row.dst = self.address(p + 8, 16), self.address(p + 24, 16)
        self.later_fragment = False
        # Hop-by-hop, routing, fragment, authentication and destination headers.
        while kind in (0, 43, 44, 51, 60):
            if at + 4 > n:
                return 0
            if kind == 44 and u16(p + at + 2, True) >> 3:
                row.protocol, self.later_fragment = p[at] + 1, True
                return 0
            length = 8 if kind == 44 else 4 * p[at + 1] + 8 if kind == 51 else 8 * p[at + 1] + 8
            kind = p[at]
            at += length
        row.protocol = kind + 1
        set_ports(row, p, at, n)
        return 0

    cdef int32_t address(self, Bytes p, Py_ssize_t n) except -1:
        if self.addresses is None:
            return 0
        cdef dict known = <dict>self.addresses
        cdef bytes key = (<const char*>p)[:n]
        code = known.get(key)
        if code is None:
            code = known[key] = len(known) + 1
        return code


cdef inline bint has_ports(Row* row) noexcept:
    # TCP, UDP, DCCP, SCTP and UDP-Lite.
    return row.protocol - 1 in (6, 17, 33, 132, 136)


cdef inline void set_ports(Row* row, Bytes p, Py_ssize_t at, Py_ssize_t n) noexcept:
    if has_ports(row) and at + 4 <= n:
        row.sport, row.dport = u16(p + at, True) + 1, u16(p + at + 2, True) + 1


cdef inline int check_lengths(uint32_t captured, uint32_t size) except -1:
    if captured > size or size == 0 or size > MAX_PACKET:
        raise Damage(f"a packet's length fields say that {captured} of {size} bytes were captured")
    return 0
