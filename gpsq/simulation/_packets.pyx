# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The inner loop for queues that turn customers away, or whose packets have a law of sizes."""

from libc.math cimport log
from libc.stdint cimport int64_t, uint32_t, uint64_t

from ._random cimport STRIDE, mix, uniform
from ._serving cimport CLASSES, Event, pick

cpdef enum:
    # How service ends: by a coin at each turn, after a drawn number of turns, or when a drawn size
    # has drained at the class's share of the server.
    BY_COIN, BY_SLOTS, BY_FLUID

cdef struct Queue:  # see QUEUE in packets.py
    int64_t length, places
    int64_t untimed  # customers at its head who were there at the start, and have no arrival time
    int64_t endless  # it is always busy, and its customers are not counted
    uint64_t stream, completion
    double left  # of the head packet
    double units  # of all its packets, BY_SLOTS
    double since

cdef struct Sums:  # see SUMS in packets.py
    double customers, level, squares, work, offered, lost, served

cdef struct Sizes:  # see SizeTables in sizes.py
    const int64_t *first_term
    const double *cumulative
    const double *constants
    const int64_t *first_stage
    const double *stage_means
    const double *means

cdef struct Link:
    int mode, classes
    uint32_t busy
    Queue *queues
    Sums *sums
    Sizes sizes
    double *histogram
    int64_t bins
    Event *entries
    uint32_t *departures
    Py_ssize_t logged, gone


cdef inline double size_at(const Sizes *sizes, int j, uint64_t position) noexcept nogil:
    """Each packet has a position in its class's stream, so its size need not be stored."""
    cdef int64_t term = sizes.first_term[j], count = sizes.first_term[j + 1] - term, stage
    cdef uint64_t stream = mix(position)
    cdef double size, point = uniform(&stream) if count > 1 else 0
    while count > 1:
        term += (count >> 1) * (point > sizes.cumulative[term + (count >> 1) - 1])
        count -= count >> 1
    size = sizes.constants[term]
    for stage in range(sizes.first_stage[term], sizes.first_stage[term + 1]):
        size -= sizes.stage_means[stage] * log(uniform(&stream))
    return size


cdef inline void settle(Link *link, int j, double now) noexcept nogil:
    """Count the time since the class last changed."""
    cdef Queue *queue = link.queues + j
    cdef Sums *sums = link.sums + j
    cdef double span = now - queue.since
    cdef double level = queue.units if link.mode == BY_SLOTS else queue.length
    queue.since = now
    sums.customers += span * queue.length
    sums.level += span * level
    sums.squares += span * level * level
    if link.mode == BY_SLOTS:
        sums.work += span * level
    else:
        # BY_FLUID counts the head packet's rest as it drains.
        sums.work += span * link.sizes.means[j] * max(queue.length - (link.mode == BY_FLUID), 0)
    if link.bins:
        link.histogram[j * link.bins + <int64_t> min(level, link.bins - 1)] += span


cdef inline void admit(Link *link, const Event *event, double now) noexcept nogil:
    cdef int j = event.queue
    cdef Queue *queue = link.queues + j
    cdef int64_t k, taken = min(<int64_t> event.amount, queue.places - queue.length)
    link.sums[j].offered += event.amount
    if queue.endless:
        return
    link.sums[j].lost += event.amount - taken
    if not taken:
        return
    settle(link, j, now)
    if link.mode == BY_SLOTS:
        for k in range(queue.length, queue.length + taken):
            queue.units += size_at(&link.sizes, j, queue.stream + STRIDE * k)
    queue.length += taken
    link.busy |= 1 << j
    link.entries[link.logged] = Event(now, event.clock, j, <uint32_t> taken)
    link.logged += 1


cdef inline void depart(Link *link, int j, double now, double clock) noexcept nogil:
    cdef Queue *queue = link.queues + j
    if link.mode != BY_COIN:
        queue.stream += STRIDE
        queue.left = size_at(&link.sizes, j, queue.stream)
    if queue.endless:
        return
    settle(link, j, now)
    queue.length -= 1
    link.busy &= ~((queue.length == 0) << j)
    if queue.untimed:
        queue.untimed -= 1
        return
    link.entries[link.logged] = Event(now, clock, -1, 0)
    link.departures[2 * link.gone], link.departures[2 * link.gone + 1] = link.logged, j
    link.logged += 1
    link.gone += 1


cdef inline void take_turn(Link *link, int j, const Event *event) noexcept nogil:
    cdef Queue *queue = link.queues + j
    cdef bint done
    link.sums[j].served += 1
    if link.mode == BY_COIN:
        done = mix(queue.stream) >> 11 < queue.completion
        queue.stream += STRIDE
    else:
        settle(link, j, event.at)
        queue.units -= not queue.endless
        queue.left -= 1
        done = queue.left <= 0
    if done:
        depart(link, j, event.at, event.clock)


cdef inline void share_out(uint32_t busy, const double *edges, const int64_t *outranked,
                           int classes, double *shares) noexcept nogil:
    cdef double total = 0
    cdef int j
    busy &= ~(outranked[busy & 255] | outranked[256 + (busy >> 8)])
    for j in range(classes):
        # The running sum of the set that holds class j alone ends at its weight.
        shares[j] = (busy >> j & 1) * edges[8 * (256 * (j >> 3) + (1 << (j & 7))) + 7]
        total += shares[j]
    if busy:
        for j in range(classes):
            shares[j] /= total


cdef inline double drain(Link *link, const double *shares, double now, double until) noexcept nogil:
    """Serve the head packets up to the first departure, or ``until``. Returns the time reached."""
    cdef double span = until - now, amount
    cdef int j, first = -1
    cdef Queue *queue
    for j in range(link.classes):
        if link.queues[j].left < span * shares[j]:
            span, first = link.queues[j].left / shares[j], j
    for j in range(link.classes):
        queue, amount = link.queues + j, span * shares[j]
        link.sums[j].work += (link.busy >> j & 1) * span * (queue.left - amount / 2)
        link.sums[j].served += amount
        queue.left = max(queue.left - amount, 0.0)
    if first < 0:
        return until
    now = min(now + span, until)
    depart(link, first, now, now)
    return now


cdef class PacketQueues:
    """It works in the arrays that it is given. ``edges`` and ``outranked`` are those of halves."""

    cdef Link link
    cdef object arrays
    cdef const double *edges
    cdef const int64_t *outranked
    cdef double now

    def __init__(self, int mode, unsigned char[::1] queues, const double[:, ::1] edges,
                 const int64_t[::1] outranked, const int64_t[::1] first_term,
                 const double[::1] cumulative, const double[::1] constants,
                 const int64_t[::1] first_stage, const double[::1] stage_means,
                 const double[::1] means):
        cdef Queue *queue
        cdef int64_t k
        cdef int j
        self.arrays = (queues, edges, outranked, first_term, cumulative, constants, first_stage,
                       stage_means, means)
        self.edges, self.outranked = &edges[0, 0], &outranked[0]
        self.link.mode, self.link.classes = mode, means.shape[0]
        self.link.queues = <Queue *> &queues[0]
        self.link.sizes = Sizes(&first_term[0], &cumulative[0], &constants[0], &first_stage[0],
                                &stage_means[0], &means[0])
        for j in range(self.link.classes):
            queue = self.link.queues + j
            self.link.busy |= (queue.length > 0 or queue.endless) << j
            queue.left = size_at(&self.link.sizes, j, queue.stream)
            for k in range(queue.length if mode == BY_SLOTS else 0):
                queue.units += size_at(&self.link.sizes, j, queue.stream + STRIDE * k)

    def serve(self, const double[:, ::1] events, Py_ssize_t start, Py_ssize_t count,
              double duration, double[:, ::1] sums, double[:, ::1] histogram,
              double[:, ::1] entries, uint32_t[:, ::1] departures):
        """Serve the events from ``start``, and add to each class's ``sums`` and ``histogram``.

        ``entries`` gets an event for each admission and departure, and ``departures`` each
        (entry, class). Both are longer than the block, so only BY_FLUID can fill them and stop
        early. Returns the next event, the entries, the departures and the time that passed.
        """
        cdef const Event *block = <const Event *> &events[0, 0]
        cdef Link link = self.link
        cdef double shares[CLASSES]
        cdef double began = self.now, now = self.now
        cdef Py_ssize_t i = start, room = entries.shape[0] - 1
        cdef uint32_t shared = ~link.busy
        cdef int j
        link.sums, link.entries = <Sums *> &sums[0, 0], <Event *> &entries[0, 0]
        link.histogram, link.bins = &histogram[0, 0], histogram.shape[1]
        link.departures, link.logged, link.gone = &departures[0, 0], 0, 0
        with nogil:
            for j in range(link.classes):
                link.queues[j].since = began
            if link.mode == BY_FLUID:
                while i < count and link.logged < room:
                    if block[i].queue < 0 and i + 1 < count:
                        i += 1
                    elif now < block[i].clock:
                        if shared != link.busy:
                            shared = link.busy
                            share_out(shared, self.edges, self.outranked, link.classes, shares)
                        now = drain(&link, shares, now, block[i].clock)
                    else:
                        if block[i].queue >= 0:
                            admit(&link, block + i, now)
                        i += 1
                self.now = now
            else:
                for i in range(start, count):
                    if block[i].queue >= 0:
                        admit(&link, block + i, block[i].at)
                    elif link.busy:
                        j = pick(link.busy, block[i].amount, self.edges, self.outranked,
                                 link.classes)
                        if j < link.classes:
                            take_turn(&link, j, block + i)
                i, now = count, duration
            for j in range(link.classes):
                settle(&link, j, now)
        self.link.busy = link.busy
        return i, link.logged, link.gone, now - began
