# cython: cdivision=True
# What the loops that serve a block of events share.

from libc.stdint cimport int32_t, int64_t, uint32_t

cdef enum:
    CLASSES = 16

cdef struct Event:
    double at  # since the block began, with each step at its mean length, which lowers the noise
    double clock  # the true time since the run began
    int32_t queue  # or -1 for a chance of service
    uint32_t amount  # of customers, or the scheduler's coin


cdef inline int pick(uint32_t busy, uint32_t coin, const double *edges, const int64_t *outranked,
                     int classes) noexcept nogil:
    """The class that this coin serves; ``classes`` if none is busy. It rises with the coin."""
    busy &= ~(outranked[busy & 255] | outranked[256 + (busy >> 8)])
    cdef const double *low = edges + 8 * (busy & 255)
    cdef const double *high = edges + 8 * (256 + (busy >> 8))
    cdef double point = (low[7] + high[7]) * ((coin + 0.5) / 4294967296.0)
    return min(reached(low, point) + reached(high, point - low[7]), classes)


cdef inline int reached(const double *edges, double point) noexcept nogil:
    cdef int j = 4 * (edges[3] <= point)
    j += 2 * (edges[j + 1] <= point)
    return j + (edges[j] <= point) + (edges[7] <= point)
