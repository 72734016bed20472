# cython: language_level=3, auto_pickle=False, boundscheck=False, wraparound=False, cdivision=True
# distutils: define_macros=CYTHON_CCOMPLEX=0
"""Algebra on many small complex matrices. In NumPy the calls would cost more than the arithmetic.

Matrices are stored by rows. Cython's own complex numbers are used: C's check each product for NaN.
"""

from libc.math cimport fabs, hypot, isnan
from libc.string cimport memcpy, memset

import numpy as np

ctypedef double complex number


cdef inline void add_multiple(number *y, number a, const number *x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        y[i] += a * x[i]


cdef void add_product(number *total, const number *a, const number *b, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t i, k
    for i in range(m):
        for k in range(m):
            add_multiple(total + i * m, a[i * m + k], b + k * m, m)


cdef inline double magnitude(number x) noexcept nogil:
    return fabs(x.real) + fabs(x.imag)


cdef void solve(number *rows, Py_ssize_t n, Py_ssize_t width) noexcept nogil:
    """Gaussian elimination. The columns past the first n turn from right sides into solutions."""
    cdef Py_ssize_t i, j, k, pivot
    cdef number *row
    cdef number inverse
    for k in range(n):
        row, pivot = rows + k * width, k
        for i in range(k + 1, n):
            if magnitude(rows[i * width + k]) > magnitude(rows[pivot * width + k]):
                pivot = i
        if pivot != k:
            for j in range(k, width):
                row[j], rows[pivot * width + j] = rows[pivot * width + j], row[j]
        inverse = 1 / row[k]
        for j in range(k + 1, width):
            row[j] *= inverse
        for i in range(k + 1, n):
            add_multiple(rows + i * width + k + 1, -rows[i * width + k], row + k + 1, width - k - 1)
    for k in range(n - 1, 0, -1):
        for i in range(k):
            add_multiple(rows + i * width + n, -rows[i * width + k], rows + k * width + n, width - n)


cdef double improve(
    const number *at_one, const number *slope, number *w, Py_ssize_t terms, Py_ssize_t m,
    number *system, number *sums, number *room,
) noexcept nogil:
    cdef Py_ssize_t cells = m * m, width = cells + 1, size = cells * sizeof(number), i, j, a, k
    cdef number *g = room
    cdef number *power = room + cells
    cdef number *spare = room + 2 * cells
    cdef number step
    cdef double largest = 0, length
    memcpy(g, w, size)
    memset(power, 0, size)
    for i in range(m):
        g[i * m + i] += 1
        power[i * m + i] = 1
    # Horner's partial sums S_k. The residual is at_one + S_0·W, and its derivative along E is
    # S_0·E + Σ S_(k+1)·E·G^k·W.
    memcpy(sums, slope, terms * size)
    for k in range(terms - 2, -1, -1):
        add_product(sums + k * cells, sums + (k + 1) * cells, g, m)
    memcpy(spare, at_one, size)
    add_product(spare, sums, w, m)
    memset(system, 0, width * size)
    for i in range(cells):
        system[i * width + cells] = spare[i]
    for k in range(terms):
        # The unknowns are E's entries by columns, and ``power`` is its right factor.
        for j in range(m):
            for a in range(m):
                if k or a == j:
                    for i in range(m):
                        add_multiple(
                            system + (i * m + j) * width + a * m, power[a * m + j],
                            sums + k * cells + i * m, m,
                        )
        memcpy(spare, power, size)
        memset(power, 0, size)
        add_product(power, spare, g if k else w, m)
    solve(system, cells, width)
    for i in range(m):
        for j in range(m):
            step = system[(j * m + i) * width + cells]
            w[i * m + j] -= step
            length = hypot(step.real, step.imag)
            largest = length if isnan(length) or length > largest else largest
    return largest


def newton_step(
    const number[:, :, ::1] at_one,
    const number[:, :, :, ::1] slope,
    number[:, :, ::1] found,
    const Py_ssize_t[::1] active,
):
    """One step on at_one + Σ slope[:, k]·G^k·W = 0 for the ``active`` W in ``found``, in place.

    Returns each step's largest entry.
    """
    cdef Py_ssize_t terms = slope.shape[1], m = slope.shape[2], i, node
    cdef number[:, ::1] room = np.empty((m * m + terms + 4, m * m), complex)
    sizes = np.empty(active.shape[0])
    cdef double[::1] size = sizes
    with nogil:
        for i in range(active.shape[0]):
            node = active[i]
            size[i] = improve(
                &at_one[node, 0, 0], &slope[node, 0, 0, 0], &found[node, 0, 0], terms, m,
                &room[terms + 3, 0], &room[3, 0], &room[0, 0],
            )
    return sizes


def basis_functions(const double[::1] gaps, const number[:, :, ::1] w):
    """BoundaryBasis.at for the matrices I + w, as [matrix, function, row, column]."""
    cdef Py_ssize_t m = w.shape[1], size = m * sizeof(number), node, k, i, j
    values = np.empty((w.shape[0], gaps.shape[0], m, m), complex)
    cdef number[:, :, :, ::1] found = values
    # The matrix to divide by, and beside it the product of the factors so far.
    cdef number[:, ::1] system = np.empty((m, 2 * m), complex)
    cdef double gap
    with nogil:
        for node in range(w.shape[0]):
            for i in range(m):
                memcpy(&system[i, m], &w[node, i, 0], size)
                system[i, m + i] = system[i, m + i] + 1
            for k in range(gaps.shape[0]):
                gap = gaps[k]
                if gap != 1:
                    for i in range(m):
                        for j in range(m):
                            system[i, j] = (1 - 1 / gap) * w[node, i, j]
                        system[i, i] = system[i, i] + 1
                    solve(&system[0, 0], m, 2 * m)
                for i in range(m):
                    memcpy(&found[node, k, i, 0], &system[i, m], size)
                # On the inverse's side, or rounding that does not commute with w would grow.
                for i in range(m):
                    for j in range(m):
                        add_multiple(
                            &system[i, m], w[node, i, j] * (1 / gap), &found[node, k, j, 0], m
                        )
    return values
