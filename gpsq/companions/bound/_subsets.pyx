# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The tail of the total under the product-form bound, summed over the sets of busy classes."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport pow


cdef class _Walk:
    cdef const double[::1] ratios, shares, weights
    cdef const Py_ssize_t[::1] levels
    cdef double[:, ::1] sums
    cdef double[::1] out
    cdef Py_ssize_t members[32]
    cdef double factors[32]

    cdef int visit(self, Py_ssize_t first, Py_ssize_t depth, Py_ssize_t subset) except -1:
        cdef Py_ssize_t j, m
        cdef double running
        if depth == 4:
            PyErr_CheckSignals()
        for j in range(first, self.ratios.shape[0]):
            self.members[depth] = j
            running = 0
            for m in range(self.sums.shape[1] - depth):
                running = self.ratios[j] * running + (self.sums[depth - 1, m] if depth else m == 0)
                self.sums[depth, m] = running
            self.add(depth + 1, subset | 1 << j)
            self.visit(j + 1, depth + 1, subset | 1 << j)
        return 0

    cdef void add(self, Py_ssize_t size, Py_ssize_t subset) noexcept:
        """A sum of geometric variables passes m at exactly one of its terms, so nothing cancels."""
        cdef Py_ssize_t i, k, m, previous = 0
        cdef double share = self.shares[subset], zero = 1, power = 1, ratio, tail
        for i in range(size):
            ratio = share * self.ratios[self.members[i]]
            self.factors[i] = zero * ratio
            zero *= 1 - ratio
        for k in range(self.levels.shape[0]):
            m = self.levels[k] - size
            tail = 1
            if m >= 0:
                power *= share if m == previous + 1 else pow(share, <double> (m - previous))
                previous = m
                tail = 0
                for i in range(size):
                    tail += self.factors[i] * self.sums[i, m]
                tail *= power
            self.out[k] += self.weights[subset] * tail


def total_tail(ratios, shares, weights, levels, sums, out):
    """Add P(total > level) to out, for sorted levels. sums is scratch space [class, level + 1].

    In a subset, class j is 1 plus a geometric variable of ratio shares[subset]*ratios[j].
    """
    cdef _Walk walk = _Walk()
    walk.ratios, walk.shares, walk.weights = ratios, shares, weights
    walk.levels, walk.sums, walk.out = levels, sums, out
    walk.visit(0, 0, 0)
