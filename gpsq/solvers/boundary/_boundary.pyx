# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Inner loops of the exact solver. Points are given as w = z - 1, to keep their digits near 1."""

import os

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport NAN, fabs, hypot, sqrt
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free

cdef extern from "least_squares.h" nogil:
    int gpsq_use_avx2(int)
    double dot(const double *, const double *, ptrdiff_t)
    void fill_basis(const double *, const ptrdiff_t *, ptrdiff_t, const double *, double, double *,
                    ptrdiff_t)
    void factorise(const double *, ptrdiff_t, ptrdiff_t, double *)
    void solve_lower(const double *, ptrdiff_t, double *)
    void refine(const double *, ptrdiff_t, ptrdiff_t, const double *, double *, double *, double *,
                double *)

AVX2 = bool(gpsq_use_avx2(os.environ.get("GPSQ_ISA") != "baseline"))

ctypedef void (*Arrivals)(const double *, double complex, double complex, double complex *) noexcept nogil

cdef struct Walk:
    Arrivals arrivals
    const double *params
    bint discrete
    double drain1, drain2


cdef inline double norm(double complex z) noexcept nogil:
    return z.real * z.real + z.imag * z.imag


cdef inline double complex divide(double complex top, double complex bottom) noexcept nogil:
    cdef double scale = 1 / norm(bottom)
    return top * bottom.conjugate() * scale


cdef double complex newton(
    const Walk *walk, bint second, double complex given, double complex w, int limit
) noexcept nogil:
    """Solve K = 0 for one variable. Return NaN unless the root is the one in the unit disc."""
    cdef double complex out[3]
    cdef double complex n, slope, drain, step, z = 1 + given
    cdef double own = walk.drain2 if second else walk.drain1
    cdef double other = walk.drain1 if second else walk.drain2
    cdef int i
    for i in range(limit):
        walk.arrivals(walk.params, given if second else w, w if second else given, out)
        slope = out[2] if second else out[1]
        n = 1 + out[0] if walk.discrete else 1
        drain = other * given * (1 + w) + own * z * w
        step = divide(
            n * drain - z * (1 + w) * out[0],
            n * (other * given + own * z) + (slope * drain if walk.discrete else 0)
            - z * (out[0] + (1 + w) * slope),
        )
        w = w - step
        # At a load within about 1e-6 of 1, rounding keeps the steps from getting as small.
        if norm(step) <= (1e-19 if i < 60 else 1e-9) * norm(w) + 1e-36 * norm(given):
            return w if 2 * w.real + norm(w) <= 1e-13 else NAN
    return NAN


cdef class Layout:
    """Each class's poles, nodes and columns."""

    cdef const double[::1] poles1, poles2
    cdef const double complex[::1] nodes1, nodes2
    cdef const ptrdiff_t[::1] columns1, columns2
    cdef Py_ssize_t rows, size

    def __init__(self, poles, nodes, columns):
        self.poles1, self.poles2 = poles
        self.nodes1, self.nodes2 = nodes
        self.columns1, self.columns2 = columns
        self.rows = (len(nodes[0]) + len(nodes[1]) + 3) // 4 * 8
        self.size = len(poles[0]) + len(poles[1])


cdef class Fit:
    """The least-squares solution of g1(z1) - g2(z2) = -idle*a/H - offset at zeros of the kernel."""

    cdef double *memory
    cdef double *lower
    cdef double *misfit
    cdef double *weights
    cdef double *projected
    cdef double *scratch
    cdef Layout layout
    cdef readonly double residual, scale

    def __cinit__(self, Layout layout, capsule, const double[::1] params, bint discrete,
                  double mu1, double mu2, double beta, double idle, double offset):
        cdef Walk walk = Walk(
            <Arrivals> PyCapsule_GetPointer(capsule, b"gpsq.arrivals"), &params[0], discrete,
            beta * mu1, (1 - beta) * mu2,
        )
        cdef Py_ssize_t rows = layout.rows, n = layout.size, wide = (n + 3) // 4 * 4
        cdef Py_ssize_t i, point = 0, points = rows // 2
        cdef int second
        cdef double complex given, root = 0, w1, w2, a, target
        self.layout = layout
        self.memory = <double *> calloc((rows + wide + 3) * wide + 3 * rows + 4, sizeof(double))
        if not self.memory:
            raise MemoryError
        cdef double *matrix = self.memory + (-<size_t> self.memory) % 32 // 8
        cdef double *zeros1 = matrix + rows * wide
        cdef double *zeros2 = zeros1 + rows
        self.misfit = zeros2 + rows
        self.lower = self.misfit + rows
        self.weights = self.lower + wide * wide
        self.projected = self.weights + wide
        self.scratch = self.projected + wide
        with nogil:
            for second in range(1, -1, -1):
                for i in range(layout.nodes1.shape[0] if second else layout.nodes2.shape[0]):
                    given = layout.nodes1[i] if second else layout.nodes2[i]
                    root = newton(&walk, second, given, root, 12) if i else NAN
                    if root.real != root.real:
                        # From z = 0 Newton's method always reaches the root in the disc.
                        root = newton(&walk, second, given, -1 + 1e-9, 200)
                    w1 = given if second else root
                    w2 = root if second else given
                    a = mu1 * w1 * (1 + w2)
                    target = divide(-idle * a, mu2 * (1 + w1) * w2 - a) - offset
                    zeros1[point], zeros1[points + point] = w1.real, w1.imag
                    zeros2[point], zeros2[points + point] = w2.real, w2.imag
                    self.misfit[point], self.misfit[points + point] = target.real, target.imag
                    point += 1
            fill_basis(&layout.poles1[0], &layout.columns1[0], layout.poles1.shape[0],
                       zeros1, 1, matrix, rows)
            fill_basis(&layout.poles2[0], &layout.columns2[0], layout.poles2.shape[0],
                       zeros2, -1, matrix, rows)
            self.scale = sqrt(dot(self.misfit, self.misfit, rows)) + sqrt(rows) * fabs(offset)
            factorise(matrix, rows, n, self.lower)
            # The condition number is near 100, so one refinement recovers all the digits.
            for i in range(2):
                refine(matrix, rows, n, self.lower, self.misfit, self.weights, self.projected,
                       self.scratch)
            self.residual = sqrt(dot(self.misfit, self.misfit, rows))

    def __dealloc__(self):
        free(self.memory)

    def slope(self, int queue):
        """g'(1), its sensitivity to the misfit, and its distance from that of smaller bases."""
        cdef const double[::1] poles = self.layout.poles2 if queue else self.layout.poles1
        cdef const ptrdiff_t[::1] columns = self.layout.columns2 if queue else self.layout.columns1
        cdef Py_ssize_t k, n = self.layout.size
        for k in range(n):
            self.scratch[k] = 0
        for k in range(poles.shape[0]):
            self.scratch[columns[k]] = (1 + poles[k]) / (1 - poles[k])
        return self.assess(self.scratch)

    def functional(self, double[::1] response):
        """The same for any linear function of the weights. It overwrites its argument."""
        return self.assess(&response[0])

    cdef tuple assess(self, double *response):
        cdef Py_ssize_t k, n = self.layout.size
        cdef double value = dot(response, self.weights, n), dropped = 0, drift = 0
        solve_lower(self.lower, n, response)
        for k in range(n - 1, n - 2 - n // 8, -1):
            dropped += response[k] * self.projected[k]
            drift = max(drift, fabs(dropped))
        return value, sqrt(dot(response, response, n)), drift

    def solution(self):
        return [self.weights[k] for k in range(self.layout.size)]

    def misfits(self):
        """At the nodes of class 1, and then at those of class 2."""
        cdef Py_ssize_t i, count = self.layout.nodes1.shape[0] + self.layout.nodes2.shape[0]
        return [hypot(self.misfit[i], self.misfit[self.layout.rows // 2 + i]) for i in range(count)]


def evaluate(
    const double[::1] poles, const double[:] weights, const double complex[::1] w,
    double complex[::1] out,
):
    """A weighted sum of the basis functions, at many points."""
    cdef double complex product, term, total
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(w.shape[0]):
            product = 1
            total = 0
            for k in range(poles.shape[0]):
                term = product * divide((1 + poles[k]) * w[i], (1 - poles[k]) - poles[k] * w[i])
                product = product + term
                total = total + weights[k] * term
            out[i] = total
