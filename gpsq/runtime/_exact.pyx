# cython: language_level=3, auto_pickle=False, boundscheck=False, wraparound=False
"""The exact solver of native/exact.h, for Python. It works without the GIL."""

import os

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport HUGE_VAL
from libc.stdlib cimport free, malloc

cdef extern from "exact.h" nogil:
    enum: GPSQ_STOCK_LEVELS, GPSQ_STOCK_OCTAVES
    ctypedef void (*gpsq_arrivals)(const double *, double complex, double complex, double complex *) noexcept
    ctypedef struct gpsq_case:
        gpsq_arrivals arrivals
        const double *params
        bint discrete
        double mu[2]
        double lam[2]
        double priority[2][2]
        double taylor[9]
        double doubt
    ctypedef struct gpsq_posed_case:
        gpsq_case given
        double rho[2]
        double least[2]
        double idle, work, width, rounding
        int power_law[2]
    ctypedef struct gpsq_basis:
        pass
    ctypedef struct gpsq_room:
        void *memory
        size_t bytes
        void (*grow)(gpsq_room *, size_t) noexcept
        const gpsq_basis *stock
        bint avx2
        double effort
    ctypedef struct gpsq_fit:
        double beta, residual
    ctypedef struct gpsq_growth:
        int level, made, settled, deeper, cramped
    ctypedef struct gpsq_excess:
        pass
    bint gpsq_cpu_has_avx2()
    gpsq_basis gpsq_measure(int, int)
    int gpsq_basis_doubles(const gpsq_basis *)
    void gpsq_lay_out(gpsq_basis *, double *)
    void gpsq_pose(gpsq_posed_case *, const gpsq_case *)
    double gpsq_spare(const gpsq_posed_case *, double, int)
    bint gpsq_sheltered(const gpsq_posed_case *, double, int)
    int gpsq_safe_queue(const gpsq_posed_case *, double)
    bint gpsq_grow(gpsq_growth *, gpsq_fit *, const gpsq_posed_case *, double, gpsq_room *)
    bint gpsq_at_rounding(const gpsq_fit *)
    double gpsq_taylor_sum(const gpsq_fit *, const double *, double *)
    double complex gpsq_boundary_at(const gpsq_fit *, int, double complex)
    gpsq_excess gpsq_excess_by(const gpsq_fit *, int)
    void gpsq_lengths(const gpsq_posed_case *, gpsq_excess, double *, double *)
    int gpsq_solve_in(const gpsq_case *, double, double, gpsq_room *, double *, double *, int *)

cdef bint avx2 = gpsq_cpu_has_avx2() and os.environ.get("GPSQ_ISA") != "baseline"
AVX2 = avx2
# About 50 ms of work, after which solve_many returns so that Ctrl-C is heard.
cdef double EFFORT_A_CALL = 1e9

# The common bases are laid out once, and only read from then on.
cdef gpsq_basis stock[GPSQ_STOCK_LEVELS * GPSQ_STOCK_OCTAVES]


cdef int fill_stock() except -1:
    cdef int i
    cdef double *memory
    for i in range(GPSQ_STOCK_LEVELS * GPSQ_STOCK_OCTAVES):
        stock[i] = gpsq_measure(i // GPSQ_STOCK_OCTAVES, i % GPSQ_STOCK_OCTAVES + 1)
        memory = <double *> malloc(gpsq_basis_doubles(&stock[i]) * sizeof(double))
        if not memory:
            raise MemoryError
        gpsq_lay_out(&stock[i], memory)
    return 0


fill_stock()


cdef void grow(gpsq_room *room, size_t size) noexcept nogil:
    free(room.memory)
    room.memory = malloc(size)
    room.bytes = size if room.memory else 0


cdef gpsq_room empty_room() noexcept nogil:
    """It takes memory as the fits need it. The caller frees that."""
    cdef gpsq_room room
    room.memory, room.bytes, room.effort = NULL, 0, 0
    room.grow, room.stock, room.avx2 = grow, stock, avx2
    return room


cdef gpsq_arrivals function_in(capsule) except NULL:
    return <gpsq_arrivals> PyCapsule_GetPointer(capsule, b"gpsq.arrivals")


cdef class Problem:
    """One parameter set. ``first`` and ``last`` are the rows of its moments at beta = 0 and 1."""

    cdef gpsq_posed_case problem
    cdef const double[::1] params

    def __init__(self, capsule, params, bint discrete, mu, rates, first, last, double doubt):
        cdef gpsq_case given
        cdef int k
        self.params = params
        given.arrivals, given.params = function_in(capsule), &self.params[0]
        given.discrete, given.doubt = discrete, doubt
        for k in range(2):
            given.mu[k], given.lam[k] = mu[k], rates[k]
            given.priority[0][k], given.priority[1][k] = first[k], last[k]
        for k in range(9):
            given.taylor[k] = first[5 + k]
        gpsq_pose(&self.problem, &given)

    @property
    def mu(self):
        return self.problem.given.mu[0], self.problem.given.mu[1]

    @property
    def rho(self):
        return self.problem.rho[0], self.problem.rho[1]

    @property
    def least(self):
        return self.problem.least[0], self.problem.least[1]

    @property
    def power_law(self):
        return self.problem.power_law[0] != 0, self.problem.power_law[1] != 0

    @property
    def discrete(self):
        return self.problem.given.discrete

    @property
    def doubt(self):
        return self.problem.given.doubt

    @property
    def idle(self):
        return self.problem.idle

    @property
    def work(self):
        return self.problem.work

    @property
    def width(self):
        return self.problem.width

    @property
    def rounding(self):
        return self.problem.rounding

    def spare(self, double beta):
        return gpsq_spare(&self.problem, beta, 0), gpsq_spare(&self.problem, beta, 1)

    def sheltered(self, double beta):
        for queue in range(2):
            if gpsq_sheltered(&self.problem, beta, queue):
                return queue
        return None

    def solve(self, double beta, double rtol, known=(0.0, 0.0, HUGE_VAL, HUGE_VAL)):
        cdef double found[4]
        cdef int exact, status
        cdef gpsq_room room = empty_room()
        found[0], found[1], found[2], found[3] = known
        with nogil:
            status = gpsq_solve_in(&self.problem.given, beta, rtol, &room, found, found + 2, &exact)
            free(room.memory)
        return (found[0], found[1], found[2], found[3]), exact != 0, status == 0


def solve_many(
    capsule, const double[:, ::1] params, bint discrete, const double[:, :] mu,
    const double[:, :] rates, const double[:, :] first, const double[:, :] last,
    const double[:] doubt, const double[:] beta, double rtol, double[:, ::1] found,
    unsigned char[:] exact, Py_ssize_t start,
):
    cdef gpsq_case given
    cdef gpsq_room room = empty_room()
    cdef Py_ssize_t i = start, k
    cdef int served
    given.arrivals, given.discrete = function_in(capsule), discrete
    with nogil:
        while i < beta.shape[0] and room.effort < EFFORT_A_CALL:
            given.params, given.doubt = &params[i, 0], doubt[i]
            for k in range(2):
                given.mu[k], given.lam[k] = mu[k, i], rates[k, i]
                given.priority[0][k], given.priority[1][k] = first[k, i], last[k, i]
            for k in range(9):
                given.taylor[k] = first[5 + k, i]
            gpsq_solve_in(&given, beta[i], rtol, &room, &found[i, 0], &found[i, 2], &served)
            exact[i] = served
            i += 1
        free(room.memory)
    return i


cdef class Solution:
    """The boundary functions g1 and g2 in one pair of bases. Get these from ``solutions``."""

    cdef gpsq_fit fit
    cdef gpsq_room room
    cdef readonly Problem case "posed"  # Cython 3.0 would use the keyword as its name in C

    def __cinit__(self):
        self.room = empty_room()

    def __dealloc__(self):
        free(self.room.memory)

    @property
    def beta(self):
        return self.fit.beta

    @property
    def residual(self):
        return self.fit.residual

    @property
    def at_rounding(self):
        return gpsq_at_rounding(&self.fit)

    def means(self):
        cdef double found[4]
        cdef const gpsq_posed_case *problem = &self.case.problem
        cdef int queue = gpsq_safe_queue(problem, self.fit.beta)
        gpsq_lengths(problem, gpsq_excess_by(&self.fit, queue), found, found + 2)
        return (found[0], found[1]), (found[2], found[3])

    def taylor_sum(self, const double[:, ::1] factors):
        cdef double error, value = gpsq_taylor_sum(&self.fit, &factors[0, 0], &error)
        return value, error

    def boundary(self, int queue, const double complex[::1] w, double complex[::1] out):
        cdef Py_ssize_t i
        with nogil:
            for i in range(w.shape[0]):
                out[i] = gpsq_boundary_at(&self.fit, queue, w[i])


def solutions(Problem case not None, double beta, int first_level):
    cdef gpsq_growth growth = gpsq_growth(first_level, 0, 0, 0, 0)
    cdef Solution solution
    cdef bint made
    while True:
        solution = Solution()
        solution.case = case
        with nogil:
            made = gpsq_grow(&growth, &solution.fit, &case.problem, beta, &solution.room)
        if growth.cramped:
            raise MemoryError
        if not made:
            return
        yield solution
