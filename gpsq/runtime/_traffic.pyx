# cython: language_level=3, auto_pickle=False, boundscheck=False, wraparound=False
"""A kernel's gpsq_model, and what native/model.h reads from it."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN
from libc.stdlib cimport free, malloc

from .native cimport gpsq_job, gpsq_law, gpsq_new_job, gpsq_service, gpsq_source, gpsq_traffic

from .service import ServiceLaw, ServiceTerm
from .traffic import Compound, Law, Mark, Source, Traffic

cdef extern from "nudge.h" nogil:
    enum: GPSQ_OK, GPSQ_UNSTABLE, GPSQ_PICK_ZERO, GPSQ_PICK_RATE
    const double GPSQ_PULSE_SECONDS
    ctypedef void *gpsq_pair_function
    ctypedef void (*gpsq_constants_function)(const double *, double *) noexcept nogil
    ctypedef void *gpsq_increment_function
    ctypedef struct gpsq_model_law:
        int phase, width, jumps, to
        int classes[16]
        gpsq_constants_function moments
        gpsq_increment_function increment
        gpsq_pair_function pair
        const int *rate_at
    ctypedef struct gpsq_model_source:
        int phases, laws, picks
        const gpsq_model_law *law
        gpsq_constants_function constants
        const int *pick
    ctypedef struct gpsq_source_slopes:
        pass
    ctypedef struct gpsq_model:
        int classes, discrete, parameters, sources
        const gpsq_model_source *source
        int mu_at[16]
        double fixed_mu[16]
        gpsq_constants_function service
        int service_numbers
        const gpsq_model_law *slots
        const gpsq_source_slopes *slopes
        int has_buffers
        int buffer_at[16]
        double fixed_buffer[16]
    ctypedef struct gpsq_model_at:
        const gpsq_model *model
        const double *params
    ctypedef struct gpsq_pgf:
        int width
    double *gpsq_take(gpsq_job *, double)
    int gpsq_read_rounded_traffic(gpsq_job *, const gpsq_model *, const double *, double, gpsq_traffic *)
    int gpsq_read_service(gpsq_job *, const gpsq_model *, const double *, double, gpsq_traffic *)
    int gpsq_read_nudged(gpsq_job *, const void *, int, double, gpsq_traffic *)
    const double *gpsq_own_params(gpsq_job *, const gpsq_model_source *, const double *)
    void gpsq_source_constants(const gpsq_model_source *, const double *, int, double *)
    void gpsq_open_pgf(gpsq_pgf *, const gpsq_model_law *, const double *, const double *, int, double *)
    double complex gpsq_increment_at(const gpsq_pgf *, const double complex *)
    int gpsq_recurrent_part(gpsq_job *, const double *, int, int *, double *)
    int gpsq_period(gpsq_job *, const double *, int)

PICK_ZERO, PICK_RATE = GPSQ_PICK_ZERO, GPSQ_PICK_RATE
# It serves every native set of a batch. A set with larger tables is left to Python.
cdef size_t WORKSPACE = 10**6


cdef class _Workspace:
    cdef void *memory
    cdef gpsq_job job

    def __cinit__(self):
        self.memory = malloc(WORKSPACE)
        if not self.memory:
            raise MemoryError
        self.job = gpsq_new_job(self.memory, WORKSPACE, 0)

    def __dealloc__(self):
        free(self.memory)


cdef class Descriptor:
    """It starts with no sources. Arrays hold one parameter set a column."""

    cdef gpsq_model model
    cdef gpsq_model_source sources[16]
    cdef gpsq_model_law laws[16]
    cdef gpsq_source_slopes slopes[16]
    cdef int rate_at[16]
    cdef list owned

    @staticmethod
    def empty(parameters, service_rates, fixed, bint discrete, buffers=()):
        cdef Descriptor self = Descriptor()
        self.model.classes, self.model.parameters = len(service_rates), len(parameters)
        self.model.discrete, self.model.source, self.owned = discrete, self.sources, []
        for j, name in enumerate(service_rates):
            self.model.mu_at[j] = -1 if name in fixed else parameters.index(name)
            self.model.fixed_mu[j] = fixed.get(name, 0)
        self.model.has_buffers = bool(buffers)
        for j, name in enumerate(buffers):
            self.model.buffer_at[j] = -1 if name in fixed else parameters.index(name)
            self.model.fixed_buffer[j] = fixed.get(name, 0)
        return self

    def set_sources(self, given):
        """Lay out a kernel's SOURCES. They are plain data, so the structs are free to change."""
        cdef gpsq_model_source *source = <gpsq_model_source *> self.zeros(len(given) * sizeof(gpsq_model_source))
        cdef gpsq_model_law *law
        self.model.source, self.model.sources = source, len(given)
        for entry in given:
            law = <gpsq_model_law *> self.zeros(len(entry["laws"]) * sizeof(gpsq_model_law))
            source.phases, source.laws, source.law = entry["phases"], len(entry["laws"]), law
            source.constants = <gpsq_constants_function> <size_t> entry["constants"]
            for stated in entry["laws"]:
                law.phase, law.width = stated["phase"], len(stated["classes"])
                law.jumps, law.to = "to" in stated, stated.get("to", 0)
                for i, j in enumerate(stated["classes"]):
                    law.classes[i] = j
                law.moments = <gpsq_constants_function> <size_t> stated["moments"]
                law.increment = <gpsq_increment_function> <size_t> stated["increment"]
                law += 1
            source += 1

    def set_service(self, int classes, given):
        """Lay out a kernel's SERVICE, which takes the place of the service rates."""
        cdef gpsq_model_law *law
        self.model.classes = classes
        if "function" in given:
            self.model.service = <gpsq_constants_function> <size_t> given["function"]
            self.model.service_numbers = given["numbers"]
            return
        self.model.slots = law = <gpsq_model_law *> self.zeros(classes * sizeof(gpsq_model_law))
        for j, stated in enumerate(given["slots"]):
            law.width, law.classes[0] = 1, j
            law.moments = <gpsq_constants_function> <size_t> stated["moments"]
            law.increment = <gpsq_increment_function> <size_t> stated["increment"]
            law += 1

    def service_numbers(self, const double[::1] params):
        """What the service function gives for one set: see descriptor.h."""
        cdef double[::1] numbers = np.empty(self.model.service_numbers)
        self.model.service(&params[0], &numbers[0])
        return np.asarray(numbers)

    def service(self, const double[::1] params, double slack):
        """One set's laws of service, or None if they are invalid."""
        cdef _Workspace space = _Workspace()
        cdef gpsq_traffic found
        found.classes = self.model.classes
        return None if gpsq_read_service(&space.job, &self.model, &params[0], slack, &found) else _services(&found)

    def service_rates(self, const double[:, :] params, double slack):
        """1 over each mean size as [class, set], or NaN where a law is invalid."""
        cdef _Workspace space = _Workspace()
        cdef gpsq_traffic found
        cdef const double[:, ::1] sets = np.ascontiguousarray(np.asarray(params).T)
        cdef double[:, ::1] mu = np.full((self.model.classes, sets.shape[0]), NAN)
        cdef Py_ssize_t index, j
        for index in range(sets.shape[0]):
            space.job.used, space.job.cramped = 0, False
            if not gpsq_read_service(&space.job, &self.model, &sets[index, 0], slack, &found):
                for j in range(self.model.classes):
                    mu[j, index] = found.mu[j]
        return np.asarray(mu)

    cdef void *zeros(self, size_t bytes) except NULL:
        cdef double[::1] memory = np.zeros(bytes // sizeof(double) + 1)
        self.owned.append(memory)
        return &memory[0]

    def add_pair(self, arrivals, classes, picks=None, rate_at=None):
        """Add a source from a two-class kernel's ARRIVALS: see descriptor.h."""
        cdef int number = self.model.sources
        cdef gpsq_model_law *law = &self.laws[number]
        law.pair = <gpsq_pair_function> PyCapsule_GetPointer(arrivals, b"gpsq.arrivals")
        if rate_at:
            law.rate_at = &self.rate_at[<int> classes[0]]
            for j, place in zip(classes, rate_at):
                self.rate_at[j] = place
        self.sources[number].phases = 1
        self.add(classes, picks)

    def add_copy(self, Descriptor other, classes, picks):
        """Add the first source of another model, which has one law, for other classes."""
        self.sources[self.model.sources] = other.model.source[0]
        self.laws[self.model.sources] = other.model.source[0].law[0]
        self.add(classes, picks)

    cdef add(self, classes, picks):
        cdef gpsq_model_source *source = &self.sources[self.model.sources]
        cdef gpsq_model_law *law = &self.laws[self.model.sources]
        cdef int[::1] places
        source.laws, source.law, law.width = 1, law, len(classes)
        for i, j in enumerate(classes):
            law.classes[i] = j
        if picks:
            places = np.array(picks, np.intc)
            self.owned.append(places)
            source.picks, source.pick = len(picks), &places[0]
        self.model.sources += 1

    def add_slopes(self, capsule):
        """Give a kernel's SLOPES to all the sources. Those that were added take its first source's."""
        cdef const gpsq_source_slopes *given = <gpsq_source_slopes *> PyCapsule_GetPointer(capsule, b"gpsq.slopes")
        if self.model.source != self.sources:
            self.model.slopes = given
            return
        for i in range(self.model.sources):
            self.slopes[i] = given[0]
        self.model.slopes = self.slopes

    @property
    def address(self):
        return <size_t> &self.model

    def screen(
        self, const double[:, :] params, Py_ssize_t start, Py_ssize_t stop, double slack,
        unsigned char[::1] status, double[:, ::1] rates,
    ):
        """Fill in each set's status, and its rates if it is valid or only unstable."""
        cdef _Workspace space = _Workspace()
        cdef gpsq_traffic traffic
        cdef Py_ssize_t index = start, j
        cdef bint has_rates
        while index < stop:
            PyErr_CheckSignals()
            space.job.spent = 0
            with nogil:
                while index < stop and space.job.spent < GPSQ_PULSE_SECONDS:
                    status[index] = self.read(&space.job, params, index, slack, &traffic)
                    has_rates = status[index] == GPSQ_OK or status[index] == GPSQ_UNSTABLE
                    for j in range(self.model.classes):
                        rates[j, index] = traffic.rates[j] if has_rates else NAN
                    index += 1

    def traffic(self, const double[:, :] params, Py_ssize_t index, double slack):
        """One set as a Traffic, or None if C does not give it."""
        cdef _Workspace space = _Workspace()
        cdef gpsq_traffic found
        if self.read(&space.job, params, index, slack, &found) != GPSQ_OK:
            return None
        return _traffic(&found)

    def nudged(self, const double[::1] params, int i, double step):
        """The status of one set after a step along its derivative in parameter i, and its Traffic or None."""
        cdef _Workspace space = _Workspace()
        cdef gpsq_traffic found
        cdef gpsq_model_at at
        if not 0 <= i < self.model.parameters == params.shape[0]:
            raise IndexError(i)
        at.model, at.params = &self.model, &params[0]
        status = gpsq_read_nudged(&space.job, &at, i, step, &found)
        return status, None if status else _traffic(&found)

    cdef int read(
        self, gpsq_job *job, const double[:, :] params, Py_ssize_t index, double slack, gpsq_traffic *out
    ) noexcept nogil:
        job.used, job.cramped = 0, False
        cdef double *column = gpsq_take(job, self.model.parameters)
        cdef int i
        for i in range(self.model.parameters):
            column[i] = params[i, index]
        return gpsq_read_rounded_traffic(job, &self.model, column, slack, out)

    def formulas(self, params):
        """Each source of one set, for the sets that C leaves to Python."""
        return [SourceFormulas(self, i, params) for i in range(self.model.sources)]


cdef class SourceFormulas:
    """``laws`` has each law's phase and classes, and ``own`` the parameters that they take.

    ``marks`` maps the numbers of the laws that come with a change to the phase that it leads to.
    """

    cdef Descriptor descriptor
    cdef const gpsq_model_source *source
    cdef double[::1] given, picked
    cdef readonly object own, laws, marks, phases

    def __init__(self, Descriptor descriptor, int number, params):
        cdef _Workspace space = _Workspace()
        cdef const gpsq_model_source *source = &descriptor.model.source[number]
        self.descriptor, self.source, self.given = descriptor, source, np.array(params, float)
        cdef const double *own = gpsq_own_params(&space.job, source, &self.given[0])
        self.own = _array(own, source.picks if source.pick else len(params))
        self.picked, self.phases = self.own, source.phases
        self.laws = [
            (source.law[i].phase, _numbers(source.law[i].classes, source.law[i].width))
            for i in range(source.laws)
        ]
        self.marks = {i: source.law[i].to for i in range(source.laws) if source.law[i].jumps}

    def constants(self):
        cdef double[::1] out = np.empty(1 + self.phases + self.phases**2)
        gpsq_source_constants(self.source, &self.picked[0], self.descriptor.model.discrete, &out[0])
        return np.asarray(out)

    def moments(self, int law):
        cdef gpsq_pgf pgf
        return self.open(law, &pgf)

    def increments(self, int law, points):
        """A - 1 of one law, or Lambda. The last axis of ``points`` holds each z - 1."""
        cdef gpsq_pgf pgf
        self.open(law, &pgf)
        cdef const double complex[:, ::1] w = np.ascontiguousarray(points, complex).reshape(-1, pgf.width)
        cdef double complex[::1] values = np.empty(w.shape[0], complex)
        cdef Py_ssize_t i
        with nogil:
            for i in range(w.shape[0]):
                values[i] = gpsq_increment_at(&pgf, &w[i, 0])
        return np.asarray(values).reshape(points.shape[: points.ndim - 1])

    cdef open(self, int law, gpsq_pgf *pgf):
        cdef double moments[33]
        cdef bint discrete = self.descriptor.model.discrete and not self.source.law[law].jumps
        gpsq_open_pgf(pgf, &self.source.law[law], &self.given[0], &self.picked[0], discrete, moments)
        return _array(moments, 1 + 2 * pgf.width)


def recurrent_part(const double[:, ::1] matrix):
    """The phases of a valid chain that recur, and their generator."""
    cdef _Workspace space = _Workspace()
    cdef int[::1] kept = np.empty(matrix.shape[0], np.intc)
    cdef double[::1] generator = np.empty(matrix.shape[0] ** 2)
    cdef int count = gpsq_recurrent_part(&space.job, &matrix[0, 0], matrix.shape[0], &kept[0], &generator[0])
    return _numbers(&kept[0], count), _array(&generator[0], (count, count))


def period(const double[:, ::1] generator):
    """Of a chain in discrete time whose phases all recur."""
    cdef _Workspace space = _Workspace()
    return gpsq_period(&space.job, &generator[0, 0], generator.shape[0])


cdef _array(const double *numbers, shape):
    found = np.empty(shape)
    cdef double[::1] flat = found.reshape(-1)
    cdef Py_ssize_t i
    for i in range(flat.shape[0]):
        flat[i] = numbers[i]
    return found


cdef tuple _numbers(const int *numbers, int count):
    return tuple([numbers[i] for i in range(count)])


cdef _law(const gpsq_law *law):
    classes = _numbers(law.classes, law.width)
    if law.chances:
        return Compound(classes, _array(law.masses, law.extent[0]), _array(law.chances, law.width))
    return Law(classes, _array(law.masses, _numbers(law.extent, law.width)))


cdef _source(const gpsq_source *source):
    phases, marks = [()] * source.phases, []
    for i in range(source.feeds):
        laws = tuple([_law(&source.feed[i].law[k]) for k in range(source.feed[i].laws)])
        if source.feed[i].jumps:
            marks.append(Mark(source.feed[i].phase, source.feed[i].to, laws[0]))
        else:
            phases[source.feed[i].phase] = laws
    return Source(_array(source.generator, (source.phases, source.phases)), tuple(phases), tuple(marks))


cdef _service(const gpsq_service *law):
    if law.slots:
        return ServiceLaw(slots=_array(law.slots, law.longest + 1))
    return ServiceLaw(tuple([
        ServiceTerm(law.term[i].chance, law.term[i].constant, tuple(_array(law.term[i].rate, law.term[i].stages).tolist()))
        for i in range(law.terms)
    ]))


cdef _services(const gpsq_traffic *found):
    return tuple([_service(&found.service[j]) for j in range(found.classes)]) if found.service else None


cdef _traffic(const gpsq_traffic *found):
    sources = tuple([_source(&found.source[i]) for i in range(found.sources)])
    buffers = tuple([found.buffer[i] or INFINITY for i in range(found.classes)]) if found.any_load else None
    return Traffic(sources, _array(found.mu, found.classes), bool(found.discrete), found.doubt, buffers, _services(found))
