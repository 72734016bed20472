# cython: language_level=3, auto_pickle=False, boundscheck=False, wraparound=False
"""``LongAxes`` of axes.py for small real matrices, where NumPy's calls would cost the most."""

import os
from math import prod

import numpy as np

from .kronecker import kron


cdef extern from "tensor.h" nogil:
    """
    #define along(avx2, ...) GPSQ_PICK(gpsq_along, avx2)(__VA_ARGS__)
    #define combine(avx2, ...) GPSQ_PICK(gpsq_combine, avx2)(__VA_ARGS__)
    """
    enum: GPSQ_PACK
    bint gpsq_cpu_has_avx2()
    void along(
        bint, double *, const double *, const double *, const double *,
        Py_ssize_t, Py_ssize_t, Py_ssize_t,
    )
    void combine(bint, double *, const double *, const double *, Py_ssize_t, bint)

cdef bint avx2 = gpsq_cpu_has_avx2() and os.environ.get("GPSQ_ISA") != "baseline"


cdef class ShortAxes:
    cdef double[::1] entries
    # For each matrix: where it starts, and the tensor's lengths before, on and after its axis.
    cdef Py_ssize_t[:, ::1] places
    cdef Py_ssize_t size, count

    def __init__(self, matrices, shape, dims):
        places, entries, start = [], [], 0
        for matrix, dim in zip(matrices, dims, strict=True):
            if matrix.shape != (shape[dim], shape[dim]):
                raise ValueError("a matrix does not fit its axis")
            after = prod(shape[dim + 1 :])
            if 1 < after < GPSQ_PACK:
                matrix, after = kron(matrix, np.eye(after)), 1
            places.append((start, prod(shape[:dim]), len(matrix), after))
            entries.append((matrix.T if after == 1 else matrix).ravel())
            start += matrix.size
        self.entries, self.places = np.concatenate(entries), np.array(places, np.intp)
        self.size, self.count = prod(shape), len(places)

    cdef void apply(
        self, Py_ssize_t i, double *out, const double *base, const double *x
    ) noexcept nogil:
        cdef Py_ssize_t *place = &self.places[i, 0]
        along(avx2, out, base, &self.entries[place[0]], x, place[1], place[2], place[3])

    cdef object room(self, Py_ssize_t rows, Py_ssize_t length):
        if length != self.size:
            raise ValueError("the tensor does not fit the axes")
        return np.empty((rows, length))

    def product(self, const double[::1] x):
        found = self.room(2, x.shape[0])
        cdef double[:, ::1] rows = found
        cdef const double *so_far = &x[0]
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.count):
                self.apply(i, &rows[i & 1, 0], NULL, so_far)
                so_far = &rows[i & 1, 0]
        return found[(self.count - 1) & 1]

    def weighted_sum(self, const double[::1] x, const double[:, ::1] factors):
        found = self.room(3, x.shape[0])
        if factors.shape[0] != self.count or factors.shape[1] != self.size:
            raise ValueError("the factors do not fit the axes")
        cdef double[:, ::1] rows = found
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.count):
                combine(avx2, &rows[2, 0], &x[0], &factors[i, 0], self.size, False)
                self.apply(i, &rows[i & 1, 0], &rows[1 - (i & 1), 0] if i else NULL, &rows[2, 0])
        return found[(self.count - 1) & 1]

    def added(self, const double[::1] x, const double[::1] total, bint in_turn):
        found = self.room(3, x.shape[0] if x.shape[0] == total.shape[0] else -1)
        cdef double[:, ::1] rows = found
        cdef const double *base = &total[0]
        cdef const double *seen = &x[0]
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.count):
                if in_turn:
                    combine(avx2, &rows[2, 0], &x[0], base, self.size, True)
                    seen = &rows[2, 0]
                self.apply(i, &rows[i & 1, 0], base, seen)
                base = &rows[i & 1, 0]
        return found[(self.count - 1) & 1]
