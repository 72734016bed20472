# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The packets of a capture, and their headers up to the ports. capture.py reads all else.

The libraries for this are slow, or drop the wire length and the interfaces' own clocks.
Every read is checked against the captured length first, as the bytes may be anything.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "Python.h":
    const bint PY_BIG_ENDIAN
    int PyByteArray_Resize(object, Py_ssize_t) except -1

ctypedef const uint8_t* Bytes

cdef enum:
    INBOUND = 1
    OUTBOUND = 2
    # Twice the largest frame that Linux's offloads make.
    MAX_PACKET = 1 << 20
    MAX_BLOCK = 1 << 24  # as in libpcap
    SECTION = 0x0A0D0D0A
    INTERFACE = 1
    OLD_PACKET = 2
    SIMPLE_PACKET = 3
    STATISTICS = 5
    PACKET = 6
    # Options of a packet, and of statistics.
    FLAGS = 2
    DROP_COUNT = 4
    INTERFACE_DROPS = 5
    SYSTEM_DROPS = 7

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
    double tick_ns
    int64_t offset
    int link, bare, label
    uint32_t snap
    bint used
    uint64_t packet_drops, interface_drops, system_drops

cdef enum:
    INTERFACES = 4096
    LABELS = 1 << 16
    CACHED_LABELS = 64


class Damage(Exception):
    pass


cdef inline uint32_t u16(Bytes p, bint big) noexcept:
    cdef uint16_t word
    memcpy(&word, p, 2)
    return word if big == PY_BIG_ENDIAN else <uint16_t>(word << 8 | word >> 8)


cdef inline uint32_t u32(Bytes p, bint big) noexcept:
    cdef uint32_t word
    memcpy(&word, p, 4)
    if big == PY_BIG_ENDIAN:
        return word
    return word << 24 | (word & 0xFF00) << 8 | word >> 8 & 0xFF00 | word >> 24


cdef inline uint64_t drop_count(Bytes option, bint big) noexcept:
    """All ones stand for a count that is not known."""
    cdef uint64_t high = u32(option + (4 if big else 8), big)
    if u16(option + 2, big) != 8 or high >> 31:
        return 0
    return high << 32 | u32(option + (8 if big else 4), big)


include "_links.pxi"
include "_repeats.pxi"


@cython.final
cdef class Parser:
    """Fills ``rows`` from ``count`` on. ``position`` is that of the first byte not yet parsed.

    ``no_header`` and ``no_ports`` count the packets whose capture ends too early to hold them.
    ``labels`` numbers the names of the interfaces, as the rows do.
    """

    cdef public bint big
    cdef public Py_ssize_t count, position, untimed, no_header, no_ports
    cdef readonly Py_ssize_t packets, short_lengths, in_pppoe, in_mpls, in_vlan
    cdef readonly object rows, addresses
    cdef readonly dict labels
    cdef readonly Repeats repeats
    cdef dict unopened_kinds
    cdef int64_t cached_index[CACHED_LABELS]
    cdef int cached_label[CACHED_LABELS]
    cdef int64_t by_label[LABELS]
    cdef int64_t behind_extensions[256]
    cdef uint64_t digest
    cdef uint32_t serial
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
        self.labels, self.unopened_kinds, self.repeats = {}, {}, Repeats()
        for slot in range(CACHED_LABELS):
            self.cached_index[slot] = -1

    def start_section(self, bint big):
        self.big, self.first = big, self.known

    def add_interface(self, str name, int link, uint32_t snap, uint64_t ticks, int64_t offset):
        if self.known == INTERFACES:
            raise Damage(f"it describes more than {INTERFACES} interfaces")
        label = 0 if link == COOKED2 else self.label(name or str(self.known - self.first))
        self.interfaces[self.known] = Interface(
            ticks, 1e9 / ticks, offset, link, BARE_LINKS.get(link, -1), label, snap, False, 0, 0, 0
        )
        self.known += 1

    def append_column(self, str field, bytearray column):
        """Append a field of the rows. NumPy would take two slow copies."""
        kind, offset = ROW.fields[field]
        cdef Py_ssize_t i, width = kind.itemsize, start = len(column), count = self.count
        PyByteArray_Resize(column, start + count * width)
        cdef char* to = <char*>column + start
        cdef char* source = <char*>self.out + <Py_ssize_t>offset
        for i in range(count):
            if width == 8:
                memcpy(to + 8 * i, source + i * sizeof(Row), 8)
            elif width == 4:
                memcpy(to + 4 * i, source + i * sizeof(Row), 4)
            elif width == 2:
                memcpy(to + 2 * i, source + i * sizeof(Row), 2)
            else:
                to[i] = source[i * sizeof(Row)]

    def coarsest_ticks(self):
        return min([self.interfaces[i].ticks for i in range(self.known) if self.interfaces[i].used])

    def by_interface(self):
        return {name: self.by_label[i] for name, i in self.labels.items() if self.by_label[i]}

    def dropped(self):
        """Packets and statistics tell of the same drops, and either may miss some."""
        total = 0
        for source in self.interfaces[: self.known]:
            total += max(source.packet_drops, source.interface_drops + source.system_drops)
        return total

    def extended(self):
        return {x: self.behind_extensions[x] for x in range(256) if self.behind_extensions[x]}

    def unopened(self):
        return {unopened_name(kind): count for kind, count in self.unopened_kinds.items()}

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
            self.add(0, p + header, captured, size, 0)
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
            elif kind == STATISTICS:
                self.statistics_block(p, length)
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
        # A division by a constant is many times faster.
        cdef uint64_t seconds = (
            stamp // 1000000ULL if ticks == 1000000
            else stamp // 1000000000ULL if ticks == 1000000000
            else stamp // ticks
        )
        self.set_time(index, seconds, stamp - seconds * ticks)
        cdef uint32_t at = 28 + (captured + 3) // 4 * 4, way, direction = 0
        if kind == OLD_PACKET and u16(p + 10, big) != 0xFFFF:
            self.interfaces[index].packet_drops += u16(p + 10, big)
        while at + 12 <= length and u16(p + at, big):
            if u16(p + at, big) == DROP_COUNT and at + 16 <= length:
                self.interfaces[index].packet_drops += drop_count(p + at, big)
            elif u16(p + at, big) == FLAGS:
                way = u32(p + at + 4, big) & 3
                if way == INBOUND or way == OUTBOUND:
                    direction = way
            at += 4 + (u16(p + at + 2, big) + 3) // 4 * 4
        return self.add(index, p + 28, captured, size, direction)

    cdef void statistics_block(self, Bytes p, uint32_t length) noexcept:
        """Its counts run from the start of the capture."""
        cdef bint big = self.big
        cdef uint32_t at = 20, number = u32(p + 8, big)
        if number >= <uint32_t>(self.known - self.first):
            return
        cdef Interface* source = &self.interfaces[self.first + number]
        while at + 16 <= length and u16(p + at, big):
            if u16(p + at, big) == INTERFACE_DROPS:
                source.interface_drops = max(source.interface_drops, drop_count(p + at, big))
            elif u16(p + at, big) == SYSTEM_DROPS:
                source.system_drops = max(source.system_drops, drop_count(p + at, big))
            at += 4 + (u16(p + at + 2, big) + 3) // 4 * 4

    cdef int simple_block(self, Bytes p, uint32_t length) except -1:
        if length < 16:
            raise Damage(f"a packet's length field says {length} bytes")
        cdef int index = self.interface(0)
        cdef uint32_t size = u32(p + 8, self.big), snap = self.interfaces[index].snap
        cdef uint32_t captured = min(size, length - 16, snap if snap else size)
        check_lengths(captured, size)
        self.untimed += 1
        return self.add(index, p + 12, captured, size, 0)

    cdef inline int interface(self, uint32_t number) except -1:
        if number >= <uint32_t>(self.known - self.first):
            raise Damage(f"a packet is from interface {number}, which is not described")
        return self.first + number

    cdef inline int set_time(self, int index, uint64_t seconds, uint64_t fraction) except -1:
        cdef Interface* source = &self.interfaces[index]
        if seconds > 2 * MAX_SECONDS or abs(<double>seconds + source.offset) > MAX_SECONDS:
            raise Damage("a packet's time is centuries away")
        self.latest = (<int64_t>seconds + source.offset) * 1000000000
        self.latest += <int64_t>(<double>fraction * source.tick_ns + 0.5)
        return 0

    cdef int label(self, str name) except -1:
        if len(self.labels) == LABELS:
            raise Damage(f"it names {LABELS} interfaces or more")
        return self.labels.setdefault(name, len(self.labels))

    cdef inline int cooked_label(self, uint32_t index) except -1:
        cdef int slot = index % CACHED_LABELS
        if self.cached_index[slot] != index:
            self.cached_index[slot], self.cached_label[slot] = index, self.label(str(index))
        return self.cached_label[slot]

    cdef inline int open_link(self, Interface* source, Frame* f, Row* row) except -1:
        cdef Bytes p = f.p
        if source.link == ETHERNET:
            open_ethernet(f)
        elif source.link == COOKED:
            if f.n >= 16:
                f.kind, f.at, row.direction = u16(p + 14, True), 16, OUTBOUND if p[1] == 4 else INBOUND
        elif source.link == COOKED2:
            row.interface = self.cooked_label(u32(p + 4, True) if f.n >= 8 else 0)
            if f.n >= 20:
                f.kind, f.at, row.direction = u16(p, True), 20, OUTBOUND if p[10] == 4 else INBOUND
        elif source.bare >= 0:
            if source.bare < f.n:
                f.kind, f.at = IPV6 if p[source.bare] >> 4 == 6 else IPV4, source.bare
        elif source.link == WIFI:
            open_wifi(f, False)
        elif source.link in (RADIOTAP, PPI, PRISM, AVS):
            open_radio(f, source.link)
            row.size = max(f.size, 1)  # a radio may report a signal that held no frame
        else:
            f.kind = LINK_TYPE + source.link
        return 0

    cdef int add(self, int index, Bytes p, Py_ssize_t n, uint32_t size, uint8_t way) except -1:
        cdef Row* row = self.out + self.count
        cdef Interface* source = &self.interfaces[index]
        if size < n:
            size = n
            self.short_lengths += 1
        cdef Frame f
        f.p, f.n, f.size, f.at, f.kind, f.wrapper, f.vlan = p, n, size, 0, NO_IP, 0, 0
        memset(row, 0, sizeof(Row))
        row.time, row.size, row.interface = self.latest, size, source.label
        source.used = True
        self.open_link(source, &f, row)
        if f.kind != IPV4 and f.kind != IPV6:
            unwrap(&f)
        row.vlan, row.direction = f.vlan, way or row.direction
        cdef uint32_t kind = f.kind
        cdef Py_ssize_t left = f.n - f.at
        if kind == IPV4 and left >= 20 and f.p[f.at] >> 4 == 4:
            self.ipv4(row, f.p + f.at, left)
        elif kind == IPV6 and left >= 40 and f.p[f.at] >> 4 == 6:
            self.ipv6(row, f.p + f.at, left)
        elif may_hide_ip(kind):
            self.unopened_kinds[kind] = self.unopened_kinds.get(kind, 0) + 1
        if row.dscp:
            if f.wrapper:
                self.in_pppoe += f.wrapper == PPPOE
                self.in_mpls += f.wrapper == MPLS
            elif f.vlan:
                self.in_vlan += 1
            self.repeats.see(
                self.digest, self.serial, row, self.packets, source.link in (COOKED, COOKED2)
            )
        self.count += 1
        self.packets += 1
        self.by_label[row.interface] += 1
        if n < size:
            if not row.dscp:
                self.no_header += (
                    kind == CUT or (kind == IPV4 and left < 20) or (kind == IPV6 and left < 40)
                )
            elif not row.sport and (not row.protocol or has_ports(row)):
                # A later fragment has no ports, however much of it was captured.
                self.no_ports += not self.later_fragment
        return 0

    cdef inline int ipv4(self, Row* row, Bytes p, Py_ssize_t n) except -1:
        cdef Py_ssize_t at = 4 * (p[0] & 15)
        row.dscp, row.protocol = (p[1] >> 2) + 1, p[9] + 1
        if self.addresses is not None:
            row.src, row.dst = self.address(p + 12, 4), self.address(p + 16, 4)
        self.later_fragment = u16(p + 6, True) & 0x1FFF != 0
        # The digest leaves out what a router changes: the hops left, the checksum and ECN.
        self.digest = mix(mix(<uint64_t>u32(p + 2, False) << 32 | u16(p + 6, False) << 16
                              | row.dscp << 8 | p[9], p + 12), p + (at if at + 8 <= n else 12))
        self.serial = u16(p + 4, False)
        if at >= 20 and not self.later_fragment:  # only the first fragment has ports
            set_ports(row, p, at, n)
        return 0

    cdef int ipv6(self, Row* row, Bytes p, Py_ssize_t n) except -1:
        cdef Py_ssize_t at = 40, length
        cdef uint8_t kind = p[6]
        row.dscp = (u16(p, True) >> 6 & 63) + 1
        if self.addresses is not None:
            row.src, row.dst = self.address(p + 8, 16), self.address(p + 24, 16)
        self.later_fragment = False
        self.digest, self.serial = row.dscp << 24 | u16(p + 4, False) << 8 | kind, 0
        for length in range(8, min(n, 64) - 7, 8):
            self.digest = mix(self.digest, p + length)
        # Hop-by-hop, routing, fragment, authentication and destination headers.
        while kind in (0, 43, 44, 51, 60):
            if at + 4 > n:
                return 0
            if kind == 44 and u16(p + at + 2, True) >> 3:
                kind, self.later_fragment = p[at], True
                break
            length = 8 if kind == 44 else 4 * p[at + 1] + 8 if kind == 51 else 8 * p[at + 1] + 8
            kind = p[at]
            at += length
        row.protocol = kind + 1
        if kind != p[6]:
            self.behind_extensions[kind] += 1
        if self.later_fragment:
            return 0
        set_ports(row, p, at, n)
        if kind == 6 and at + 8 <= n:  # TCP's checksum is often left to the card, or not captured
            self.serial = u32(p + at + 4, False) ^ (u32(p + at + 8, False) if at + 12 <= n else 0)
        elif kind == 17 and at + 8 <= n:
            self.serial = u16(p + at + 6, False)
        if 40 < at <= n - 8:
            self.digest = mix(self.digest ^ self.serial, p + at)
        return 0

    cdef int32_t address(self, Bytes p, Py_ssize_t n) except -1:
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
    if not 0 < max(captured, size) <= MAX_PACKET:
        raise Damage(f"a packet's length fields say that {captured} of {size} bytes were captured")
    return 0
