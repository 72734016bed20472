# cython: language_level=3, auto_pickle=False
"""Runs any generated program over arrays. It is compiled once, so no build pays for it.

Arrays come through the buffer protocol: typed memoryviews would add a microsecond each to a call.
"""

import os

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New as new_capsule
from cpython.exc cimport PyErr_SetInterrupt
from libc.math cimport NAN
from libc.stddef cimport ptrdiff_t

cdef extern from "batches.h" nogil:
    ctypedef struct gpsq_slice:
        const void *program
        const double *params
        ptrdiff_t sets, start, stop
    int use_avx2 "gpsq_use_avx2"(int)
    enum: GPSQ_LANES
    bint gpsq_has_avx512()
    int gpsq_open(gpsq_slice *)
    void gpsq_close(gpsq_slice *)
    void gpsq_screen_all(gpsq_slice *, unsigned char *, double *, ptrdiff_t, double *, double)
    void gpsq_series_all(gpsq_slice *, int, double *, double *)
    void gpsq_moments_all(gpsq_slice *, int, double *, ptrdiff_t)
    void gpsq_pade_all(gpsq_slice *, const double *, const ptrdiff_t *, ptrdiff_t, double *, double *)

ctypedef void (*Arrivals)(const double *, double complex, double complex, double complex *) noexcept nogil

AVX2 = bool(use_avx2(os.environ.get("GPSQ_ISA") != "baseline"))
AVX512 = gpsq_has_avx512()

cdef struct Table:
    double *data
    ptrdiff_t rows, columns
    ptrdiff_t strides[2]


cdef Table table(object array, int layout=PyBUF_C_CONTIGUOUS) except *:
    """The memory of an array that the caller keeps alive."""
    cdef Py_buffer view
    cdef Table found
    PyObject_GetBuffer(array, &view, layout)
    found.data, found.rows, found.columns = <double *> view.buf, view.shape[0], view.shape[view.ndim - 1]
    found.strides[0], found.strides[1] = view.strides[0] // 8, view.strides[view.ndim - 1] // 8
    PyBuffer_Release(&view)
    return found


cdef class Driver:
    """The functions of exported format 1. Arrays hold one parameter set a column."""

    cdef const void *program
    cdef Arrivals arrivals
    cdef readonly object ARRIVALS
    # The same program on eight lanes, or None. It gives the same bits.
    cdef public object wide

    def __init__(self, program, arrivals):
        self.program = PyCapsule_GetPointer(program, b"gpsq.program")
        self.arrivals = <Arrivals> PyCapsule_GetPointer(arrivals, b"gpsq.arrivals")
        self.ARRIVALS = arrivals

    cdef bint goes_wide(self, ptrdiff_t sets) noexcept:
        return sets > GPSQ_LANES and self.wide is not None

    cdef gpsq_slice open(self, params, ptrdiff_t start, ptrdiff_t stop) except *:
        cdef Table given = table(params)
        cdef gpsq_slice part
        part.program, part.params, part.sets = self.program, given.data, given.columns
        part.start, part.stop = start, stop
        if not gpsq_open(&part):
            raise MemoryError
        return part

    def screen(self, params, ptrdiff_t start, ptrdiff_t stop, status, rates, doubt=None, double slack=0):
        """Fill in the status, and the rows lam1, lam2 and (if there is one) A(1, 1) of rates.

        doubt gets the rounding in the formula, and slack is that of the parameters.
        """
        if self.goes_wide(stop - start):
            return self.wide.screen(params, start, stop, status, rates, doubt, slack)
        cdef double *doubts = NULL if doubt is None else table(doubt).data
        cdef Table codes = table(status), out = table(rates)
        cdef gpsq_slice part = self.open(params, start, stop)
        with nogil:
            gpsq_screen_all(&part, <unsigned char *> codes.data, out.data, out.rows, doubts, slack)
            gpsq_close(&part)

    def series(self, params, ptrdiff_t start, ptrdiff_t stop, int end, out, rounding):
        """Fill out[queue, m, set] with the coefficients about beta = end, and estimate their error."""
        if self.goes_wide(stop - start):
            return self.wide.series(params, start, stop, end, out, rounding)
        cdef Table terms = table(out), noise = table(rounding)
        cdef gpsq_slice part = self.open(params, start, stop)
        with nogil:
            gpsq_series_all(&part, end, terms.data, noise.data)
            gpsq_close(&part)

    def moments(self, params, ptrdiff_t start, ptrdiff_t stop, int end, out):
        """Fill five rows with the means, variances and covariance at beta = end.

        At end 0, any further rows get the Taylor coefficients of the arrivals at (1, 1).
        """
        if self.goes_wide(stop - start):
            return self.wide.moments(params, start, stop, end, out)
        cdef Table rows = table(out)
        cdef gpsq_slice part = self.open(params, start, stop)
        with nogil:
            gpsq_moments_all(&part, end, rows.data, rows.rows)
            gpsq_close(&part)

    def pade(self, params, ptrdiff_t start, ptrdiff_t stop, beta, value, error):
        """Fill value[queue, set, i] and error with the mean queue lengths at beta[set, i]."""
        if self.goes_wide(stop - start):
            return self.wide.pade(params, start, stop, beta, value, error)
        cdef Table weights = table(beta, PyBUF_STRIDES), means = table(value), doubts = table(error)
        cdef gpsq_slice part = self.open(params, start, stop)
        with nogil:
            gpsq_pade_all(&part, weights.data, weights.strides, weights.columns, means.data, doubts.data)
            gpsq_close(&part)

    def pade_point(self, params, double beta):
        """Both means and then their errors, for a batch of one set. Arrays would double the time."""
        cdef double found[4]
        cdef ptrdiff_t[2] strides = [0, 0]
        cdef gpsq_slice part = self.open(params, 0, 1)
        gpsq_pade_all(&part, &beta, strides, 1, found, found + 2)
        gpsq_close(&part)
        return found[0], found[1], found[2], found[3]

    def evaluate(self, params, w1, w2, values):
        """A - 1 for one parameter set, at many points."""
        cdef Table given = table(params), first = table(w1), second = table(w2), out = table(values)
        cdef double complex found[3]
        cdef ptrdiff_t i
        with nogil:
            for i in range(out.rows):
                self.arrivals(
                    given.data, (<double complex *> first.data)[i], (<double complex *> second.data)[i], found
                )
                (<double complex *> out.data)[i] = found[0]


cdef void call_back(
    const double *params, double complex w1, double complex w2, double complex *out
) noexcept with gil:
    out[0] = out[1] = out[2] = NAN
    try:
        out[0], out[1], out[2] = (<object> (<void **> params)[0]).with_gradient(w1, w2)
    except KeyboardInterrupt:
        PyErr_SetInterrupt()  # C cannot pass it on, so it is raised again afterwards


# Arrivals that Python computes. Their one parameter holds the id of an object with_gradient.
CALLBACK = new_capsule(<void *> call_back, b"gpsq.arrivals", NULL)
