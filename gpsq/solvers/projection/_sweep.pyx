# cython: language_level=3, auto_pickle=False, boundscheck=False, wraparound=False
"""Back substitutions. In NumPy the calls would cost ten times the arithmetic."""

cimport cython

import numpy as np


cdef inline double dot(const double *x, const double *y, Py_ssize_t n) noexcept nogil:
    # Four sums, because the compiler may not reorder one.
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef Py_ssize_t i = 0
    while i + 4 <= n:
        s0 += x[i] * y[i]
        s1 += x[i + 1] * y[i + 1]
        s2 += x[i + 2] * y[i + 2]
        s3 += x[i + 3] * y[i + 3]
        i += 4
    while i < n:
        s0 += x[i] * y[i]
        i += 1
    return (s0 + s1) + (s2 + s3)


def sweep(
    const double[:, :, ::1] inverses,
    const Py_ssize_t[::1] which,
    const double[:, ::1] served,
    const double[::1] a,
    const double[::1] c,
    double[:, ::1] state,
):
    """From the last row up, state[k] becomes inverses[which[k]] @ (state[k] + c[k] served @ w).

    w gathers the rows below: it becomes c[k] state[k] - a[k] w.
    """
    cdef Py_ssize_t n = state.shape[1], k, i
    cdef double[:, ::1] room = np.zeros((2, n))
    cdef double *w = &room[0, 0]
    cdef double *right = &room[1, 0]
    with nogil:
        for k in range(state.shape[0] - 1, -1, -1):
            for i in range(n):
                right[i] = state[k, i] + c[k] * dot(&served[i, 0], w, n)
            for i in range(n):
                state[k, i] = dot(&inverses[which[k], i, 0], right, n)
                w[i] = c[k] * state[k, i] - a[k] * w[i]


cdef void descend(
    const double *triangles, const Py_ssize_t *sizes, Py_ssize_t axes, Py_ssize_t count,
    double real, double imag, double *x, double *y,
) noexcept nogil:
    # x + iy is the tensor. Each triangle is its transpose's real part, then the imaginary one.
    cdef Py_ssize_t n = sizes[0], slab = count // n, i, j, k
    cdef const double *re
    cdef const double *im
    cdef double a, b, u, v
    for i in range(n - 1, -1, -1):
        re = triangles + i * n
        im = re + n * n
        a, b = real + re[i], imag + im[i]
        if axes == 1:
            u = (x[i] * a + y[i] * b) / (a * a + b * b)
            v = (y[i] * a - x[i] * b) / (a * a + b * b)
            x[i], y[i] = u, v
            for j in range(i):
                x[j] -= re[j] * u - im[j] * v
                y[j] -= re[j] * v + im[j] * u
            continue
        descend(triangles + 2 * n * n, sizes + 1, axes - 1, slab, a, b, x + i * slab, y + i * slab)
        for j in range(i):
            a, b = re[j], im[j]
            for k in range(slab):
                u, v = x[i * slab + k], y[i * slab + k]
                x[j * slab + k] -= a * u - b * v
                y[j * slab + k] -= a * v + b * u


def kronecker_sum(
    const double[::1] triangles, const Py_ssize_t[::1] sizes, double shift, double[:, ::1] parts
):
    """Solve with ``shift`` plus a Kronecker sum of complex upper triangles, in place.

    ``parts`` holds the flat tensor's real and imaginary parts.
    """
    with nogil:
        descend(
            &triangles[0], &sizes[0], sizes.shape[0], parts.shape[1], shift, 0,
            &parts[0, 0], &parts[1, 0],
        )


cdef void descend_real(
    const double *triangles, const Py_ssize_t *sizes, const Py_ssize_t *coupled, Py_ssize_t axes,
    Py_ssize_t count, double shift, double *x,
) noexcept nogil:
    cdef Py_ssize_t n = sizes[0], slab = count // n, i, j, k
    cdef const double *column
    cdef double a
    for i in range(n - 1, -1, -1):
        column = triangles + i * n
        if axes == 1:
            with cython.cdivision(True):
                x[i] /= shift + column[i]
        else:
            descend_real(
                triangles + n * n, sizes + 1, coupled + 1, axes - 1, slab, shift + column[i],
                x + i * slab,
            )
        for j in range(i * coupled[0]):
            a = column[j]
            for k in range(slab):
                x[j * slab + k] -= a * x[i * slab + k]


def real_kronecker_sum(
    const double[::1] triangles,
    const Py_ssize_t[::1] sizes,
    const Py_ssize_t[::1] coupled,
    double shift,
    double[::1] x,
):
    """The same for real triangles. One that is not ``coupled`` is diagonal."""
    with nogil:
        descend_real(
            &triangles[0], &sizes[0], &coupled[0], sizes.shape[0], x.shape[0], shift, &x[0]
        )
