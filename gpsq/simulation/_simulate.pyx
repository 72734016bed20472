# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Inner loops of the simulator. Each call advances a state that the caller keeps."""

from libc.math cimport log
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t

from ._random cimport STRIDE, mix, rarely, uniform

cdef enum:
    PART_BITS = 7
PARTS = 1 << PART_BITS


def draw(uint64_t[::1] stream, int shift, const uint64_t[::1] limits, const uint32_t[:, ::1] choices,
         uint32_t[::1] events):
    """Sample from an alias table of 2**(64 - shift) cells, by the high bits of each number."""
    cdef uint64_t counter = stream[0], bits, cell
    cdef const uint64_t *limit = &limits[0]
    cdef const uint32_t *choice = &choices[0, 0]
    cdef uint32_t *event = &events[0]
    cdef Py_ssize_t i
    with nogil:
        for i in range(events.shape[0]):
            counter += STRIDE
            bits = mix(counter)
            cell = bits >> shift
            event[i] = choice[2 * cell + (bits >= limit[cell])]
    stream[0] = counter


def modulate(uint64_t[::1] stream, const double[:, ::1] cumulative, int state,
             uint32_t[::1] events):
    """Step a three-state chain, and turn each event e into 3*e + the new state."""
    cdef Py_ssize_t i
    cdef double u
    with nogil:
        for i in range(events.shape[0]):
            u = uniform(&stream[0])
            state = (u >= cumulative[state, 0]) + (u >= cumulative[state, 1])
            events[i] = 3 * events[i] + state
    return state


def serve(const uint32_t[::1] events, const int32_t[:, ::1] effects, int64_t share,
          const int64_t[::1] completion, int64_t[::1] queues, uint64_t[::1] streams,
          int64_t[::1] sums, int64_t[:, ::1] histogram):
    """Two queues at one weight. effects[event] is (arrivals 1, arrivals 2, whether to serve).

    share is a probability times 2**32, and completion holds two times 2**53. streams holds the
    scheduler's coins, which use only low bits, and each class's service coins. A class's stream
    moves only when it is served, so every weight sees the same service times.
    """
    cdef int64_t u1 = queues[0], u2 = queues[1], sum1 = 0, sum2 = 0, pick, first, second
    cdef int64_t top = histogram.shape[1] - 1, limit1 = completion[0], limit2 = completion[1]
    cdef uint64_t coin = streams[0], coin1 = streams[1], coin2 = streams[2]
    cdef const uint32_t *event = &events[0]
    cdef const int32_t *table = &effects[0, 0]
    cdef const int32_t *effect
    cdef Py_ssize_t i
    with nogil:
        for i in range(events.shape[0]):
            effect = table + 4 * <Py_ssize_t> event[i]
            sum1 += u1
            sum2 += u2
            if top >= 0:
                histogram[0, min(u1, top)] += 1
                histogram[1, min(u2, top)] += 1
            coin += STRIDE
            pick = <int64_t> <uint32_t> mix(coin) < share
            first = (u1 > 0) & ((u2 == 0) | pick) & effect[2]
            second = (u2 > 0) & ((u1 == 0) | (pick ^ 1)) & effect[2]
            u1 += effect[0] - (first & (<int64_t> (mix(coin1) >> 11) < limit1))
            u2 += effect[1] - (second & (<int64_t> (mix(coin2) >> 11) < limit2))
            coin1 += STRIDE & -first
            coin2 += STRIDE & -second
    queues[0], queues[1] = u1, u2
    streams[0], streams[1], streams[2] = coin, coin1, coin2
    sums[0], sums[1] = sum1, sum2


def draw_and_serve(Py_ssize_t count, int shift, const int32_t[:, ::1] guide,
                   const int64_t[:, :, ::1] table, int64_t share, int64_t[::1] queues,
                   uint64_t[::1] streams, int64_t[::1] sums):
    """draw and serve in one pass, with the same result, when every service ends at once.

    The total then ignores the scheduler, and queue 1 is only clamped between 0 and the total.
    table[cell, choice] is (arrivals 1, all arrivals, -1 to serve or 0, the cell's limit).
    guide[cell, part] is 2*cell + choice for each of a cell's PARTS, or -1 where the limit lies.
    """
    cdef int64_t u1 = queues[0], total = queues[0] + queues[1], sum1 = 0, both = 0, zero = 0
    cdef uint64_t counter = streams[0], bits
    cdef const int64_t *cells = &table[0, 0, 0]
    cdef const int32_t *shortcuts = &guide[0, 0]
    cdef const int64_t *row
    cdef int64_t index
    cdef int fine = shift - PART_BITS
    cdef Py_ssize_t i
    with nogil:
        for i in range(count):
            counter += STRIDE
            bits = mix(counter)
            index = shortcuts[bits >> fine]
            if rarely(index < 0):
                index = bits >> fine >> PART_BITS
                index = 2 * index + (bits >= <uint64_t> cells[8 * index + 3])
            row = cells + 4 * index
            sum1 += u1
            both += total
            total = max(total + row[2], zero)
            u1 -= <uint32_t> bits < <uint64_t> (share & row[2])
            u1 = min(max(u1, zero), total) + row[0]
            total += row[1]
    queues[0], queues[1] = u1, total - u1
    streams[0] = counter
    sums[0], sums[1] = sum1, both - sum1


def serve_many(const uint32_t[::1] events, uint64_t[::1] stream, const double[::1] weights,
               const double[::1] completion, int64_t[::1] queues, int64_t[::1] sums,
               int64_t[:, ::1] histogram):
    """n queues. Event j < n is an arrival to queue j, and event n is a chance of service.

    The last row of the histogram is for the total.
    """
    cdef Py_ssize_t i, j, served, n = queues.shape[0]
    cdef int64_t total, top = histogram.shape[1] - 1
    cdef double busy
    with nogil:
        for i in range(events.shape[0]):
            total, busy = 0, 0
            for j in range(n):
                total += queues[j]
                sums[j] += queues[j]
                busy += weights[j] * (queues[j] > 0)
                histogram[j, min(queues[j], top)] += 1
            histogram[n, min(total, top)] += 1
            if events[i] < n:
                queues[events[i]] += 1
            elif total:
                busy *= uniform(&stream[0])
                served = 0
                for j in range(n):
                    if queues[j] and busy >= 0:
                        served = j
                        busy -= weights[j]
                queues[served] -= uniform(&stream[0]) < completion[served]


cdef inline double drain(double work, double speed, double time, const double[::1] levels,
                         double[::1] above) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(levels.shape[0]):
        if work <= levels[k]:
            break
        above[k] += min(time, (work - levels[k]) / speed)
    return max(0.0, work - speed * time)


def serve_coupled(const uint32_t[::1] events, const double[::1] sizes, uint64_t[::1] stream,
                  double rate, double speed, double[::1] work, const double[::1] levels,
                  double[:, ::1] above):
    """Two workloads, where queue 1 runs at ``speed`` while queue 2 is empty.

    Adds the time that each spends above the sorted levels, and returns the time that passed.
    """
    cdef double[::1] above1 = above[0], above2 = above[1]
    cdef Py_ssize_t i
    cdef double gap, shared, elapsed = 0
    with nogil:
        for i in range(events.shape[0]):
            gap = -log(uniform(&stream[0])) / rate
            shared = min(gap, work[1])
            work[0] = drain(work[0], 1, shared, levels, above1)
            work[0] = drain(work[0], speed, gap - shared, levels, above1)
            work[1] = drain(work[1], 1, gap, levels, above2)
            work[events[i]] += sizes[i]
            elapsed += gap
    return elapsed
