# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The schedulers' inner loops. Written by hand, since ns.py's take microseconds a packet.

Delays are grouped by class, so that a queue is just two indices into them. While a packet waits, the
place of its delay holds its number in the trace. A lost packet stays in its place, with a NaN.
"""

from libc.math cimport INFINITY, NAN, ceil, isnan
from libc.stdint cimport int8_t, int64_t
from libc.string cimport memset

cdef extern from *:
    int lowest "__builtin_ctz"(unsigned int) noexcept nogil

cdef enum:
    MAX_CLASSES = 16

# Times that differ by this share are one moment, so that rounding does not decide who is first.
cdef double SAME_MOMENT = 1e-15


cdef struct Link:
    const int8_t *classes  # from 1, in order of arrival
    const double *times
    const double *sizes
    double *delays
    int64_t count, arrived
    double rate
    unsigned int busy  # a bit for each class with a packet
    unsigned int peers[MAX_CLASSES]  # the classes of each tier
    int64_t head[MAX_CLASSES]
    int64_t tail[MAX_CLASSES]
    int64_t lost[MAX_CLASSES]
    double share[MAX_CLASSES]  # a quantum, or a weight
    double limit[MAX_CLASSES]
    double size[MAX_CLASSES]  # of the first packet
    double backlog[MAX_CLASSES]  # whole packets, with the one in service
    double served[MAX_CLASSES]  # of the first packet, as a fluid
    double peak[MAX_CLASSES]


cdef inline double next_arrival(Link *link) noexcept nogil:
    if link.arrived == link.count:
        return INFINITY
    return link.times[link.arrived]


cdef inline void admit(Link *link) noexcept nogil:
    cdef int64_t number = link.arrived
    cdef int j = link.classes[number] - 1
    cdef int64_t packet = link.tail[j]
    cdef double held = link.backlog[j] - link.served[j] + link.sizes[number]
    link.arrived += 1
    link.tail[j] += 1
    if held > link.limit[j]:
        link.delays[packet] = NAN
        link.lost[j] += 1
        link.head[j] += link.head[j] == packet
        return
    link.delays[packet] = number
    link.size[j] = link.sizes[<int64_t>link.delays[link.head[j]]]
    link.backlog[j] += link.sizes[number]
    link.peak[j] = max(link.peak[j], held)
    link.busy |= 1u << j


cdef inline void depart(Link *link, int j, double origin, double elapsed) noexcept nogil:
    """Time comes in two parts, so that a short delay late in a trace keeps its digits."""
    cdef int64_t packet = link.head[j]
    link.delays[packet] = max((origin - link.times[<int64_t>link.delays[packet]]) + elapsed, 0.0)
    link.backlog[j] -= link.size[j]
    link.served[j] = 0
    packet += 1
    while packet < link.tail[j] and isnan(link.delays[packet]):
        packet += 1
    link.head[j] = packet
    if packet == link.tail[j]:
        link.busy &= ~(1u << j)
        link.backlog[j] = 0
    else:
        link.size[j] = link.sizes[<int64_t>link.delays[packet]]


cdef inline int first_tier(Link *link) noexcept nogil:
    cdef int tier = 0
    while not link.busy & link.peers[tier]:
        tier += 1
    return tier


cdef inline void skip_idle_rounds(Link *link, unsigned int active, double *deficit) noexcept nogil:
    """Grant at once the rounds in which nobody could send, or a tiny quantum would take ages."""
    cdef double rounds = INFINITY
    cdef unsigned int rest = active
    cdef int j
    while rest:
        j = lowest(rest)
        rest &= rest - 1
        rounds = min(rounds, ceil((link.size[j] - deficit[j]) / link.share[j]) - 1)
    while active and rounds > 0:
        j = lowest(active)
        active &= active - 1
        deficit[j] += rounds * link.share[j]


cdef void round_robin(Link *link) noexcept nogil:
    cdef double deficit[MAX_CLASSES]
    cdef int turn[MAX_CLASSES]  # of each tier: the class that got the last quantum, or -1
    cdef double origin = 0, sent = 0, now = 0, coming = next_arrival(link), elapsed, size
    cdef unsigned int active, later
    cdef int j, tier, visits
    for j in range(MAX_CLASSES):
        deficit[j], turn[j] = 0, -1
    while link.busy or link.arrived < link.count:
        if not link.busy and coming > now:
            origin, now, sent = coming, coming, 0
        while link.arrived < link.count and coming <= now * (1 + SAME_MOMENT):
            admit(link)
            coming = next_arrival(link)
        if not link.busy:
            continue
        tier = first_tier(link)
        active, j, visits = link.busy & link.peers[tier], turn[tier], 0
        while j < 0 or not (active >> j) & 1 or link.size[j] > deficit[j]:
            visits += 1
            if visits > MAX_CLASSES:
                skip_idle_rounds(link, active, deficit)
                visits = 0
            later = active & (~0u << (j + 1))
            j = lowest(later if later else active)
            deficit[j] += link.share[j]
        size = link.size[j]
        sent += size
        elapsed = sent / link.rate
        now = origin + elapsed
        while coming < now * (1 - SAME_MOMENT):
            admit(link)
            coming = next_arrival(link)
        depart(link, j, origin, elapsed)
        deficit[j] = deficit[j] - size if (link.busy >> j) & 1 else 0
        turn[tier] = j if link.busy & link.peers[tier] else -1


cdef void fluid(Link *link) noexcept nogil:
    cdef double speed[MAX_CLASSES]
    cdef double origin = 0, elapsed = 0, coming = next_arrival(link), total, step, need, gap
    cdef unsigned int active, rest, known = 0
    cdef int j, first
    cdef bint departs
    while link.busy or link.arrived < link.count:
        departs = False
        if link.busy:
            active = link.busy & link.peers[first_tier(link)]
            total, rest = 0, active if active != known else 0
            while rest:
                total += link.share[lowest(rest)]
                rest &= rest - 1
            step, first, rest = INFINITY, lowest(active), active
            while rest:
                j = lowest(rest)
                rest &= rest - 1
                if active != known:
                    speed[j] = link.rate * (link.share[j] / total)
                need = max(link.size[j] - link.served[j], 0.0) / speed[j]
                if need < step:
                    step, first = need, j
            known, gap = active, (coming - origin) - elapsed
            departs = step <= gap + SAME_MOMENT * coming
            step = step if departs else max(gap, 0.0)
            while active:
                j = lowest(active)
                active &= active - 1
                link.served[j] += step * speed[j]
        if departs:
            elapsed += step
            depart(link, first, origin, elapsed)
        else:
            origin, elapsed = coming, 0
            admit(link)
            coming = next_arrival(link)


def serve(
    const int8_t[::1] classes, const double[::1] times, const double[::1] sizes,
    double[::1] delays, starts, tiers, shares, limits, double rate, bint as_fluid,
):
    """Fill ``delays``. Returns each class's peak backlog, and its number of lost packets."""
    cdef Link link
    cdef int j, count = len(tiers)
    memset(&link, 0, sizeof(link))
    link.classes, link.times, link.sizes = &classes[0], &times[0], &sizes[0]
    link.delays, link.count, link.rate = &delays[0], classes.shape[0], rate
    for j in range(count):
        link.head[j] = link.tail[j] = starts[j]
        link.share[j], link.limit[j] = shares[j], limits[j]
        link.peers[<int>tiers[j]] |= 1u << j
    with nogil:
        if as_fluid:
            fluid(&link)
        else:
            round_robin(&link)
    return [link.peak[j] for j in range(count)], [link.lost[j] for j in range(count)]


def regroup(
    const int8_t[::1] classes, starts, const double[::1] source, double[::1] target, bint back
):
    """Copy from the order of arrival into groups by class, or back."""
    cdef int64_t place[MAX_CLASSES + 1]
    cdef int64_t i
    for i in range(len(starts)):
        place[i] = starts[i]
    with nogil:
        for i in range(classes.shape[0]):
            if back:
                target[i] = source[place[classes[i] - 1]]
            else:
                target[place[classes[i] - 1]] = source[i]
            place[classes[i] - 1] += 1


def totals(const int8_t[::1] classes, const double[::1] sizes, int count):
    """Each class's sum of sizes. NumPy's bincount would copy the classes into eight bytes each."""
    cdef double sums[MAX_CLASSES]
    cdef int64_t i
    memset(sums, 0, sizeof(sums))
    with nogil:
        for i in range(classes.shape[0]):
            sums[classes[i] - 1] += sizes[i]
    return [sums[i] for i in range(count)]
