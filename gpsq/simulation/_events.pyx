# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Inner loops for any traffic: draw a block of events once, then serve it under each schedule.

Which event comes next cannot be predicted, so the loops select by arithmetic, not by branches.
"""

from libc.math cimport log
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ._random cimport STRIDE, mix, rarely, uniform
from ._serving cimport CLASSES, Event, pick

cdef enum:
    # In a guide: a cell that was not visited yet, and one that two classes share.
    UNKNOWN = 0
    SPLIT = 255
    # A delay's bin is its double's exponent and leading bits: at most 0.2% wide.
    MANTISSA = 9
    # In units of the fastest service. No run is longer than 2**44 of them.
    LOWEST_OCTAVE = -12
    OCTAVES = 56

MAX_CLASSES, DELAY_BINS = CLASSES, OCTAVES << MANTISSA
BINS_PER_OCTAVE, FIRST_OCTAVE = 1 << MANTISSA, LOWEST_OCTAVE

EVENT_DOUBLES = sizeof(Event) // sizeof(double)

cdef struct Action:  # see arrivals.py
    int32_t first, entries, parts, part_table, phase

cdef struct Tables:
    const int64_t *heads
    const uint64_t *limits
    const uint32_t *choices
    const Action *actions
    const int32_t *entries


cdef inline const Action *choose(const Tables *tables, int64_t table, uint64_t bits) noexcept nogil:
    cdef uint64_t cell = tables.heads[2 * table] + (bits >> tables.heads[2 * table + 1])
    return tables.actions + tables.choices[2 * cell + (bits >= tables.limits[cell])]


cdef inline Event *emit(const Tables *tables, const Action *action, uint32_t coin, double at,
                        double clock, Event *event) noexcept nogil:
    cdef const int32_t *entry = tables.entries + 2 * action.first
    cdef int k
    event[0] = Event(at, clock, entry[0], entry[1] | (coin & (entry[0] >> 31)))
    if rarely(action.entries > 1):
        for k in range(1, action.entries):
            event[k] = Event(at, clock, entry[2 * k], entry[2 * k + 1])
    return event + action.entries


cdef Event *emit_parts(const Tables *tables, const Action *action, uint64_t stream, double at,
                       double clock, Event *event) noexcept nogil:
    cdef int k
    for k in range(action.parts):
        stream += STRIDE
        event = emit(tables, choose(tables, action.part_table, mix(stream)), 0, at, clock, event)
    return event


def draw(int64_t steps, bint discrete, bint timed, Py_ssize_t room, const int64_t[:, ::1] heads,
         const uint64_t[::1] limits, const uint32_t[:, ::1] choices, const int32_t[:, ::1] actions,
         const int32_t[:, ::1] entries, const int64_t[:, ::1] spans, const double[::1] paces,
         int64_t[::1] phases, uint64_t[::1] streams, double[::1] now, double[:, ::1] events):
    """Take up to ``steps`` steps, while fewer than ``room`` events are written.

    A slot draws from every table of each source's phase. A step of continuous time draws from
    one source's, chosen by the phases' ``paces``. Returns the steps, the events and their time.
    """
    cdef Tables tables = Tables(&heads[0, 0], &limits[0], &choices[0, 0],
                                <const Action *> &actions[0, 0], &entries[0, 0])
    cdef Event *start = <Event *> &events[0, 0]
    cdef Event *event = start
    cdef const Action *action
    cdef const int64_t *span = &spans[0, 0]
    cdef int64_t *phase = &phases[0]
    cdef uint64_t counter = streams[0], ticks = streams[1], parts = streams[2], bits
    cdef int64_t step = 0, table, source, other, sources = phases.shape[0]
    cdef double at = 0, clock = now[0], pace = 0, gap = 0, left
    with nogil:
        while discrete and step < steps and event < start + room:
            step += 1
            at += 1
            clock += 1
            counter += STRIDE
            event[0] = Event(at, clock, -1, <uint32_t> mix(counter))
            event += 1
            for source in range(sources):
                for table in range(span[2 * phase[source]], span[2 * phase[source] + 1]):
                    counter += STRIDE
                    action = choose(&tables, table, mix(counter))
                    event = emit(&tables, action, 0, at, clock, event)
                    if rarely(action.parts):
                        event = emit_parts(&tables, action, parts, at, clock, event)
                        parts += STRIDE * action.parts
                    if action.phase >= 0:
                        phase[source] = action.phase
        while not discrete and step < steps and event < start + room:
            if rarely(pace == 0):
                for source in range(sources):
                    pace += paces[phase[source]]
                gap = 1 / pace
            step += 1
            at += gap
            if timed:
                clock -= gap * log(uniform(&ticks))
            # Source 0 holds the server, so its pace is never 0, and it takes what is left over.
            source = 0
            if sources > 1:
                left = pace * uniform(&counter)
                for other in range(1, sources):
                    left -= paces[phase[other]]
                    source += left >= 0
                source = (source + 1) * (left < 0)
            counter += STRIDE
            bits = mix(counter)
            action = choose(&tables, span[2 * phase[source]], bits)
            event = emit(&tables, action, <uint32_t> bits, at, clock, event)
            if rarely(action.parts):
                event = emit_parts(&tables, action, parts, at, clock, event)
                parts += STRIDE * action.parts
            if rarely(action.phase >= 0):
                phase[source], pace = action.phase, 0
    streams[0], streams[1], streams[2], now[0] = counter, ticks, parts, clock
    return step, event - start, at


cdef struct Queue:
    int64_t length, finishes
    uint64_t stream, limit
    double since, area, squares, padding


def serve(const double[:, ::1] events, Py_ssize_t count, double duration,
          const double[:, ::1] edges, const int64_t[::1] outranked, uint8_t[::1] guide, int cell_bits,
          const uint64_t[::1] completion, int64_t[::1] lengths, uint64_t[::1] streams,
          double[:, ::1] sums, double[:, ::1] histogram, uint32_t[:, ::1] departures):
    """Add to each class's ``sums`` of u and u**2 over time, and to its ``histogram`` if it has bins.

    ``edges`` and ``outranked`` are those of sources.halves. Unless ``cell_bits`` is 0,
    guide[busy classes, the coin's leading bits] remembers pick + 1. ``completion`` is a chance
    times 2**53. A class's stream moves only when it is served, so every schedule sees the same
    service times. Returns the number of ``departures``, each (event, class).
    """
    cdef const Event *block = <const Event *> &events[0, 0]
    cdef int j, classes = lengths.shape[0], shift = 32 - cell_bits
    cdef Queue queues[CLASSES + 1]  # the last takes the service that nobody needs
    cdef Queue *queue
    cdef uint8_t *cells = &guide[0]
    cdef uint8_t *cell
    cdef uint32_t *departure = &departures[0, 0]
    cdef uint32_t busy = 0, coin, within = (<uint64_t> 1 << shift) - 1
    cdef int64_t service, done, top = histogram.shape[1] - 1
    cdef bint whole, coins = False
    cdef double span, area
    cdef Py_ssize_t i
    with nogil:
        queues[classes] = Queue(0, 0, 0, 0, 0, 0, 0, 0)
        for j in range(classes):
            queues[j] = Queue(lengths[j], mix(streams[j]) >> 11 < completion[j], streams[j],
                              completion[j], 0, 0, 0, 0)
            busy |= (lengths[j] > 0) << j
            coins |= completion[j] < <uint64_t> 1 << 53
        for i in range(count):
            service = block[i].queue >> 31
            coin = block[i].amount & service
            j = SPLIT
            if cell_bits:
                cell = cells + (busy << cell_bits | coin >> shift)
                if rarely(cell[0] == UNKNOWN):
                    j = pick(busy, coin & ~within, &edges[0, 0], &outranked[0], classes)
                    whole = j == pick(busy, coin | within, &edges[0, 0], &outranked[0], classes)
                    cell[0] = j + 1 if whole else SPLIT
                j = cell[0]
            if j == SPLIT:
                j = pick(busy, coin, &edges[0, 0], &outranked[0], classes) + 1
            j = block[i].queue + (j & service)
            queue = queues + j
            span = block[i].at - queue.since
            area = span * queue.length
            queue.since = block[i].at
            queue.area += area
            queue.squares += area * queue.length
            if top >= 0 and j < classes:
                histogram[j, min(queue.length, top)] += span
            done = queue.finishes & service
            queue.length += (block[i].amount & ~service) - done
            busy = busy & ~(1 << j) | (queue.length > 0) << j
            departure[0], departure[1] = i, j
            departure += 2 * done
            if coins:
                queue.stream += STRIDE & service
                queue.finishes = mix(queue.stream) >> 11 < queue.limit
        for j in range(classes):
            queue = queues + j
            span = duration - queue.since
            sums[j, 0] += queue.area + span * queue.length
            sums[j, 1] += queue.squares + span * queue.length * queue.length
            if top >= 0:
                histogram[j, min(queue.length, top)] += span
            lengths[j], streams[j] = queue.length, queue.stream
    return (departure - &departures[0, 0]) // 2


def note_arrivals(const double[:, ::1] events, Py_ssize_t count, double[:, :, ::1] ring,
                  int64_t[::1] written):
    """Append (time, customers) to each class's ring, whose size is a power of 2 with one to spare."""
    cdef const Event *block = <const Event *> &events[0, 0]
    cdef int64_t j, place, wrap = ring.shape[1] - 1
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            j = block[i].queue & ~(block[i].queue >> 31)
            place = written[j] & wrap
            ring[j, place, 0], ring[j, place, 1] = block[i].clock, block[i].amount
            written[j] += block[i].queue >= 0


def note_delays(const double[:, ::1] events, const uint32_t[:, ::1] departures, Py_ssize_t count,
                const double[:, :, ::1] ring, int64_t[:, ::1] cursors, const double[::1] times,
                int64_t[:, ::1] passed, int64_t[:, ::1] histogram, double[::1] sums):
    """Match each departure with its class's oldest arrival, at the cursor (place, customers gone).

    passed[class, k] counts the delays that exceed just k of the sorted ``times``, the last of
    which is infinite. The ``histogram`` has DELAY_BINS, or none.
    """
    cdef const Event *block = <const Event *> &events[0, 0]
    cdef int64_t j, place, last, low, size, bits, wrap = ring.shape[1] - 1
    cdef int64_t top = histogram.shape[1] - 1, zero = 0
    cdef double delay
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            j = departures[i, 1]
            place = cursors[j, 0] & wrap
            delay = block[departures[i, 0]].clock - ring[j, place, 0]
            last = cursors[j, 1] + 1 == <int64_t> ring[j, place, 1]
            cursors[j, 0] += last
            cursors[j, 1] = (cursors[j, 1] + 1) & (last - 1)
            sums[j] += delay
            low, size = 0, times.shape[0]
            while size > 1:
                low += (size >> 1) * (delay > times[low + (size >> 1) - 1])
                size -= size >> 1
            passed[j, low] += 1
            if top >= 0:
                memcpy(&bits, &delay, sizeof(double))
                bits = (bits >> (52 - MANTISSA)) - ((1023 + LOWEST_OCTAVE) << MANTISSA)
                histogram[j, min(max(bits, zero), top)] += 1
