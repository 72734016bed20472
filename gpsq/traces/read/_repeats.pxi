# Part of _packets.pyx: find the packets that were captured more than once.
#
# Equal headers do not prove a copy, as generators send the same bytes again and again. So a packet
# must be distinctive: its IP id (in IPv6, TCP's numbers or UDP's checksum) is not 0 nor that of
# the packet before, and its headers do not keep coming back. Only a cooked capture, which sees all
# of a host's interfaces, needs no such proof of a packet that at once turns up elsewhere.

cdef enum:
    SLOT_BITS = 10
    FORWARDING_NS = 1000000
    QUEUEING_NS = 1000000000
    MIRRORING_NS = 10000000
    MIRRORING_PACKETS = 32
    MOST_MIRRORED = 3

# ``place`` is an interface and a direction. ``links`` note the copies in a place already seen.
cdef struct Sighting:
    uint64_t digest
    int64_t time, index
    uint32_t links[MOST_MIRRORED]
    uint32_t place, last_place
    uint8_t mirrored, distinctive


cdef inline uint64_t mix(uint64_t digest, Bytes p) noexcept:
    cdef uint64_t word
    memcpy(&word, p, 8)
    return (digest ^ digest >> 32 ^ word) * 0x9E3779B97F4A7C15ULL


@cython.final
cdef class Repeats:
    cdef Sighting recent[1 << SLOT_BITS]
    cdef uint32_t last_serial
    cdef int64_t[:, ::1] links  # a copy's index, and that of the first
    cdef Py_ssize_t count
    cdef readonly Py_ssize_t copies  # the links that were not taken back

    def __init__(self):
        self.links = np.empty((64, 2), np.int64)

    def firsts(self, Py_ssize_t packets):
        """For each packet the index of its first copy, or None if no packet came twice."""
        if not self.copies:
            return None
        found = np.arange(packets, dtype=np.int32 if packets < 2**31 else np.int64)
        links = np.asarray(self.links)[: self.count]
        found[links[:, 0]] = links[:, 1]
        return found

    cdef inline int see(
        self, uint64_t digest, uint32_t serial, Row* row, int64_t index, bint cooked
    ) except -1:
        cdef Sighting* first = &self.recent[digest >> (64 - SLOT_BITS)]
        cdef uint32_t place = row.interface << 2 | row.direction
        cdef bint distinctive = serial != 0 and serial != self.last_serial
        cdef int64_t gap, link
        self.last_serial = serial
        if not serial and not cooked:
            return 0
        if first.digest == digest:
            gap, distinctive = abs(row.time - first.time), False
            if place != first.place and place != first.last_place:
                if gap <= QUEUEING_NS if first.distinctive else cooked and gap <= FORWARDING_NS:
                    first.last_place = place
                    return self.note(index, first.index)
            elif (
                first.distinctive and first.mirrored < MOST_MIRRORED
                and gap <= MIRRORING_NS and index - first.index <= MIRRORING_PACKETS
            ):
                first.links[first.mirrored] = self.count
                first.mirrored += 1
                return self.note(index, first.index)
            else:  # it keeps coming back, so the earlier ones were no copies either
                for link in first.links[: first.mirrored]:
                    self.links[link, 1] = self.links[link, 0]
                self.copies -= first.mirrored
        first.digest, first.time, first.index, first.mirrored = digest, row.time, index, 0
        first.place, first.last_place, first.distinctive = place, place, distinctive
        return 0

    cdef inline int note(self, int64_t copy, int64_t first) except -1:
        if self.count == self.links.shape[0]:
            self.grow()
        self.links[self.count, 0], self.links[self.count, 1] = copy, first
        self.count += 1
        self.copies += 1
        return 0

    cdef grow(self):
        larger = np.empty((4 * self.count, 2), np.int64)
        larger[: self.count] = self.links
        self.links = larger
