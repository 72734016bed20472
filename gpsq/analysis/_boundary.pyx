# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Inner loops of the exact solver. Points are given as w = z - 1, to keep their digits near 1."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport NAN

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
        if norm(step) <= 1e-19 * norm(w) + 1e-36 * norm(given):
            return w if 2 * w.real + norm(w) <= 1e-13 else NAN
    return NAN


cdef void fill(
    const double[::1] poles, const Py_ssize_t[::1] columns, double complex w, double sign,
    double *real, double *imag,
) noexcept nogil:
    """The basis at one point. In real arithmetic, which skips C's checks for NaN."""
    cdef double x = w.real, y = w.imag, size = norm(w), p = sign, q = 0, a, scale, u, v, re, im
    cdef Py_ssize_t k
    for k in range(poles.shape[0]):
        a = poles[k]
        scale = (1 + a) / ((1 - a - a * x) * (1 - a - a * x) + a * a * y * y)
        u, v = scale * ((1 - a) * x - a * size), scale * (1 - a) * y
        re, im = p * u - q * v, p * v + q * u
        real[columns[k]], imag[columns[k]] = re, im
        p, q = p + re, q + im


def assemble(
    capsule, const double[::1] params, bint discrete, double mu1, double mu2, double beta,
    double idle, double offset, const double[::1] poles1, const double[::1] poles2,
    const double complex[::1] nodes1, const double complex[::1] nodes2,
    const Py_ssize_t[::1] columns1, const Py_ssize_t[::1] columns2,
    double[:, ::1] matrix, double[::1] targets,
):
    """Two rows for each zero of the kernel: g1(z1) - g2(z2) = -idle*a/H - offset."""
    cdef Walk walk = Walk(
        <Arrivals> PyCapsule_GetPointer(capsule, b"gpsq.arrivals"), &params[0], discrete,
        beta * mu1, (1 - beta) * mu2,
    )
    cdef Py_ssize_t i, row = 0
    cdef int second
    cdef double complex given, root, w1, w2, a, target
    with nogil:
        for second in range(2):
            for i in range(nodes1.shape[0] if second else nodes2.shape[0]):
                given = nodes1[i] if second else nodes2[i]
                root = newton(&walk, second, given, root, 12) if i else NAN
                if root.real != root.real:
                    # From z = 0 Newton's method always reaches the root in the disc.
                    root = newton(&walk, second, given, -1 + 1e-9, 200)
                w1 = given if second else root
                w2 = root if second else given
                fill(poles1, columns1, w1, 1, &matrix[row, 0], &matrix[row + 1, 0])
                fill(poles2, columns2, w2, -1, &matrix[row, 0], &matrix[row + 1, 0])
                a = mu1 * w1 * (1 + w2)
                target = divide(-idle * a, mu2 * (1 + w1) * w2 - a) - offset
                targets[row], targets[row + 1] = target.real, target.imag
                row += 2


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
