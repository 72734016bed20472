# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The schedulers' inner loops. Written by hand, since ns.py's take microseconds a packet.

Delays are grouped by class, so that a queue is just two indices into them. While a packet waits, the
place of its delay holds its number in the trace. A lost packet stays in its place, with a NaN.
A greedy class has no arrivals in the trace. Its sizes follow the trace's, and its packets hold the
numbers of those in turn.
"""

from libc.math cimport INFINITY, NAN, ceil, isnan
from libc.stdint cimport int8_t, int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

cdef extern from *:
    int lowest "__builtin_ctz"(unsigned int) noexcept nogil

cdef enum:
    MAX_CLASSES = 16

cpdef enum Order:
    ROUND_ROBIN, FIRST_COME, FLUID

# Times that differ by this share are one moment, so that rounding does not decide who is first.
cdef double SAME_MOMENT = 1e-15


cdef struct Link:
    const int8_t *classes  # from 1, in order of arrival
    const double *times
    const double *sizes
    double *delays
    int64_t count, arrived
    double *made  # beside the delays: when a greedy class made each packet
    double rate, end
    Order order
    unsigned int busy  # a bit for each class with a packet that no server of a pool has taken
    unsigned int greedy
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
    int64_t vacant[MAX_CLASSES]  # how many more packets the buffer has places for
    double deficit[MAX_CLASSES]
    int turn[MAX_CLASSES]  # of each tier: the class that got the last quantum, or -1
    int64_t stop[MAX_CLASSES]  # the end of a class's delays
    int64_t cycle[MAX_CLASSES + 1]  # where each greedy class's sizes start
    int64_t next_size[MAX_CLASSES]


cdef struct Service:
    double done, origin, sent  # its server has sent so much without a pause since the origin
    double size
    int queue, tier


cdef inline double next_arrival(Link *link) noexcept nogil:
    if link.arrived == link.count:
        return INFINITY
    return link.times[link.arrived]


cdef inline bint has_room(Link *link, int j, double size) noexcept nogil:
    return link.backlog[j] - link.served[j] + size <= link.limit[j] and link.vacant[j] > 0


cdef inline void join(Link *link, int j, int64_t number) noexcept nogil:
    link.delays[link.tail[j]] = number
    link.tail[j] += 1
    link.vacant[j] -= 1
    link.size[j] = link.sizes[<int64_t>link.delays[link.head[j]]]
    link.peak[j] = max(link.peak[j], link.backlog[j] - link.served[j] + link.sizes[number])
    link.backlog[j] += link.sizes[number]
    link.busy |= 1u << j


cdef inline void admit(Link *link) noexcept nogil:
    cdef int64_t number = link.arrived
    cdef int j = link.classes[number] - 1
    link.arrived += 1
    if has_room(link, j, link.sizes[number]):
        join(link, j, number)
    else:
        link.delays[link.tail[j]] = NAN
        link.lost[j] += 1
        link.head[j] += link.head[j] == link.tail[j]
        link.tail[j] += 1


cdef void refill(Link *link, int j, double now) noexcept nogil:
    """A greedy class fills its buffer, for as long as the trace lasts."""
    if now >= link.end:
        return
    while link.tail[j] < link.stop[j] and has_room(link, j, link.sizes[link.next_size[j]]):
        link.made[link.tail[j]] = now
        join(link, j, link.next_size[j])
        link.next_size[j] += 1
        if link.next_size[j] == link.cycle[j + 1]:
            link.next_size[j] = link.cycle[j]


cdef inline double first_came(Link *link, int j) noexcept nogil:
    if (link.greedy >> j) & 1:
        return link.made[link.head[j]]
    return link.times[<int64_t>link.delays[link.head[j]]]


cdef inline void take(Link *link, int j, double origin, double elapsed) noexcept nogil:
    """Time comes in two parts, so that a short delay late in a trace keeps its digits."""
    cdef int64_t packet = link.head[j]
    link.delays[packet] = max((origin - first_came(link, j)) + elapsed, 0.0)
    packet += 1
    while packet < link.tail[j] and isnan(link.delays[packet]):
        packet += 1
    link.head[j] = packet
    if packet == link.tail[j]:
        link.busy &= ~(1u << j)
    else:
        link.size[j] = link.sizes[<int64_t>link.delays[packet]]


cdef inline void release(Link *link, int j, double size, bint last, double now) noexcept nogil:
    """The last packet leaves a backlog of exactly 0, whatever the rounding."""
    link.backlog[j] = 0 if last else link.backlog[j] - size
    link.served[j] = 0
    link.vacant[j] += 1
    if (link.greedy >> j) & 1:
        refill(link, j, now)


cdef inline void depart(Link *link, int j, double origin, double elapsed) noexcept nogil:
    cdef double size = link.size[j]
    take(link, j, origin, elapsed)
    release(link, j, size, not (link.busy >> j) & 1, origin + elapsed)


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


cdef inline int next_in_round(Link *link, int tier) noexcept nogil:
    cdef unsigned int active = link.busy & link.peers[tier], later
    cdef int j = link.turn[tier], visits = 0
    while j < 0 or not (active >> j) & 1 or link.size[j] > link.deficit[j]:
        visits += 1
        if visits > MAX_CLASSES:
            skip_idle_rounds(link, active, link.deficit)
            visits = 0
        later = active & (~0u << (j + 1))
        j = lowest(later if later else active)
        link.deficit[j] += link.share[j]
    link.turn[tier] = j
    link.deficit[j] -= link.size[j]
    return j


cdef inline bint came_before(Link *link, int j, int k) noexcept nogil:
    if first_came(link, j) != first_came(link, k):
        return first_came(link, j) < first_came(link, k)
    return link.delays[link.head[j]] < link.delays[link.head[k]]


cdef int longest_waiting(Link *link) noexcept nogil:
    cdef int first = lowest(link.busy)
    cdef unsigned int rest = link.busy & (link.busy - 1)
    while rest:
        if came_before(link, lowest(rest), first):
            first = lowest(rest)
        rest &= rest - 1
    return first


cdef inline int choose(Link *link, int tier) noexcept nogil:
    return next_in_round(link, tier) if link.order == ROUND_ROBIN else longest_waiting(link)


cdef inline void forget_if_idle(Link *link, int j, int tier) noexcept nogil:
    link.deficit[j] = link.deficit[j] if (link.busy >> j) & 1 else 0
    link.turn[tier] = link.turn[tier] if link.busy & link.peers[tier] else -1


cdef void one_server(Link *link) noexcept nogil:
    """A pool of one, which needs no heap."""
    cdef double origin = 0, sent = 0, now = 0, coming = next_arrival(link), elapsed
    cdef int j, tier
    while link.busy or link.arrived < link.count:
        if not link.busy and coming > now:
            origin, now, sent = coming, coming, 0
        while link.arrived < link.count and coming <= now * (1 + SAME_MOMENT):
            admit(link)
            coming = next_arrival(link)
        if not link.busy:
            continue
        tier = first_tier(link)
        j = choose(link, tier)
        sent += link.size[j]
        elapsed = sent / link.rate
        now = origin + elapsed
        while coming < now * (1 - SAME_MOMENT):
            admit(link)
            coming = next_arrival(link)
        depart(link, j, origin, elapsed)
        forget_if_idle(link, j, tier)


cdef inline void push(Service *heap, int count, Service new) noexcept nogil:
    while count and heap[(count - 1) // 2].done > new.done:
        heap[count] = heap[(count - 1) // 2]
        count = (count - 1) // 2
    heap[count] = new


cdef inline Service pop(Service *heap, int count) noexcept nogil:
    cdef Service first = heap[0], last = heap[count - 1]
    cdef int at = 0, child = 1
    while child < count - 1:
        child += child + 1 < count - 1 and heap[child + 1].done < heap[child].done
        if heap[child].done >= last.done:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = last
    return first


cdef void pool(Link *link, Service *heap, int servers) noexcept nogil:
    """At each moment, services end, then packets arrive, and then the free servers choose."""
    cdef double speed = link.rate / servers, now = 0, origin = 0, sent = 0
    cdef int serving[MAX_CLASSES]
    cdef int working = 0, j
    cdef Service service
    memset(serving, 0, sizeof(serving))
    while True:
        while working and heap[0].done <= now * (1 + SAME_MOMENT):
            service = pop(heap, working)
            working, j, origin, sent = working - 1, service.queue, service.origin, service.sent
            serving[j] -= 1
            release(link, j, service.size, not (serving[j] or (link.busy >> j) & 1), now)
            forget_if_idle(link, j, service.tier)
        while link.arrived < link.count and next_arrival(link) <= now * (1 + SAME_MOMENT):
            admit(link)
        while link.busy and working < servers:
            service.tier = first_tier(link)
            service.queue = j = choose(link, service.tier)
            service.size, service.origin, service.sent = link.size[j], origin, sent + link.size[j]
            service.done = origin + service.sent / speed
            take(link, j, origin, service.sent / speed)
            push(heap, working, service)
            working += 1
            serving[j] += 1
        if not working and link.arrived == link.count:
            return
        now = min(next_arrival(link), heap[0].done if working else INFINITY)
        origin, sent = now, 0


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
    double[::1] delays, double[::1] made, starts, cycles, tiers, shares, limits, places,
    double rate, double end, Order order, int servers,
):
    """Fill ``delays``, and ``made`` for the greedy classes, whose sizes lie between ``cycles``.

    Returns each class's peak backlog, number of lost packets, and number of packets.
    """
    cdef Link link
    cdef int j, count = len(tiers)
    cdef Service *heap
    memset(&link, 0, sizeof(link))
    link.classes, link.times, link.sizes = &classes[0], &times[0], &sizes[0]
    link.delays, link.made, link.count = &delays[0], &made[0], classes.shape[0]
    link.rate, link.end, link.order = rate, end, order
    for j in range(MAX_CLASSES):
        link.turn[j] = -1
    for j in range(count):
        link.head[j] = link.tail[j] = starts[j]
        link.stop[j] = starts[j + 1]
        link.share[j], link.limit[j] = shares[j], limits[j]
        link.vacant[j] = int(min(places[j], delays.shape[0]))
        link.peers[<int>tiers[j]] |= 1u << j
        link.cycle[j] = link.next_size[j] = cycles[j]
        link.cycle[j + 1] = cycles[j + 1]
        if cycles[j] < cycles[j + 1]:
            link.greedy |= 1u << j
            refill(&link, j, 0)
    heap = <Service *>malloc(servers * sizeof(Service))
    if not heap:
        raise MemoryError
    with nogil:
        if order == FLUID:
            fluid(&link)
        elif servers == 1:
            one_server(&link)
        else:
            pool(&link, heap, servers)
    free(heap)
    return zip(*[(link.peak[j], link.lost[j], link.tail[j] - starts[j]) for j in range(count)])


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
