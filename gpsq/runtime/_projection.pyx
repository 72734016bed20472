# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The projection of native/projection.h, called without the GIL, and the memory that it works in."""

import os
from collections import namedtuple
from threading import Lock, local

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from .native cimport *

cdef extern from "model.h" nogil:
    ctypedef struct gpsq_model
    enum: GPSQ_OK, GPSQ_UNDEFINED
    int gpsq_read_traffic(gpsq_job *, const gpsq_model *, const double *, gpsq_traffic *)

cdef extern from "job.h" nogil:
    const double GPSQ_PULSE_SECONDS
    double *gpsq_take(gpsq_job *, double)

cdef extern from "product.h" nogil:
    int gpsq_cpu_lanes()

cdef extern from "work.h" nogil:
    int gpsq_work(gpsq_job *, const gpsq_traffic *, gpsq_classes, double *, double *)

cdef extern from "projection.h" nogil:
    gpsq_classes gpsq_moments(gpsq_job *, const gpsq_traffic *, const gpsq_schedule *, gpsq_classes,
                              int, double, double *, double *)
    double gpsq_longest(gpsq_job *, const gpsq_traffic *, const gpsq_schedule *, gpsq_classes, double)
    void gpsq_tails(gpsq_job *, const gpsq_traffic *, const gpsq_schedule *, gpsq_classes,
                    double, double, double, size_t, double *, double *)
    void gpsq_delays(gpsq_job *, const gpsq_traffic *, const gpsq_schedule *, gpsq_classes,
                     int, const double *, size_t, double, double *, double *)
    void gpsq_forecast(gpsq_job *, const gpsq_traffic *, const gpsq_schedule *, gpsq_classes,
                       int, double, double, double *, double *)

cdef extern from "nudge.h" nogil:
    ctypedef struct gpsq_nudger:
        int (*read)(gpsq_job *, const void *, int, double, gpsq_traffic *) noexcept nogil
        const void *context
        int parameters
        const double *params
    ctypedef struct gpsq_model_at:
        const gpsq_model *model
        const double *params
    gpsq_nudger gpsq_nudger_of(const gpsq_model_at *)

cdef extern from "gradient.h" nogil:
    void gpsq_gradient(gpsq_job *, const gpsq_traffic *, const gpsq_schedule *, const gpsq_nudger *,
                       int, double, double *, double *)

# Each thread keeps a small workspace, as fresh pages are slow. One solve at a time has a big one.
SMALL_BYTES, BIG_BYTES = 32 * 2**20, 1500 * 10**6
FEW_TABLES_BYTES = 2**16
cdef int lanes = min(
    gpsq_cpu_lanes(), {"baseline": 2, "avx2": 4, "wide": 4}.get(os.environ.get("GPSQ_ISA"), 8)
)
cdef object kept = local(), big_lock = Lock()

Outcome = namedtuple("Outcome", "value error projected spent peak cramped")


cdef class Arena:
    """Pages that are never touched cost nothing. It is smaller if that much cannot be had."""

    cdef void *memory
    cdef size_t bytes, asked

    def __cinit__(self, size_t bytes):
        self.asked = self.bytes = bytes
        self.memory = malloc(bytes)
        while not self.memory and self.bytes:
            self.bytes //= 2
            self.memory = malloc(self.bytes)

    def __dealloc__(self):
        free(self.memory)


cdef class NativeJob:
    """As a context it holds a workspace, and raises what stopped the work, such as Ctrl-C."""

    cdef gpsq_job c
    cdef Arena workspace
    cdef object pulse, failure
    cdef double budget
    cdef bint big
    cdef Py_ssize_t news  # the points that were done since the last pulse

    def __cinit__(self, double budget, bint big, pulse):
        self.budget, self.big, self.pulse = budget, big, pulse

    def __enter__(self):
        if self.big:
            self.workspace = Arena(BIG_BYTES)
            big_lock.acquire()
        else:
            # It is taken out, since a signal's handler may start a solve inside this one.
            self.workspace = kept.__dict__.pop("workspace", None)
            if self.workspace is None or self.workspace.asked != SMALL_BYTES:
                self.workspace = Arena(SMALL_BYTES)
        self.c = gpsq_new_job(self.workspace.memory, self.workspace.bytes, self.budget)
        self.c.pulse, self.c.listener, self.c.lanes = listen, <void *>self, lanes
        return self

    def __exit__(self, *raised):
        if not self.big:
            kept.workspace = self.workspace
        self.workspace = None
        if self.big:
            big_lock.release()
        if self.failure is not None:
            raise self.failure

    cdef outcome(self, value, error, gpsq_classes projected):
        return Outcome(value, error, projected, self.c.spent, self.c.peak, self.c.cramped)


cdef int listen(void *listener) noexcept with gil:
    cdef NativeJob job = <NativeJob>listener
    try:
        PyErr_CheckSignals()
        if job.pulse is not None:
            job.pulse(job.news)
        job.news = 0
    except BaseException as failure:
        job.failure = failure
    return job.failure is not None


cdef gpsq_schedule plain_schedule(schedule) except *:
    cdef gpsq_schedule found
    cdef int j
    weights, tiers = schedule
    for j in range(GPSQ_MOST_CLASSES):
        found.weights[j], found.tiers[j] = (weights[j], tiers[j]) if j < len(weights) else (0, 0)
    return found


cdef double *start(array) except? NULL:
    cdef double[::1] flat = array.reshape(-1)
    return &flat[0]


cdef class Packed:
    """A Traffic as a gpsq_traffic. ``wanted`` lists classes, by default all. The rest get NaN."""

    cdef gpsq_traffic c
    cdef list owned
    # How it moves with the model's parameters. A bare Traffic has none.
    cdef gpsq_nudger nudger
    cdef gpsq_model_at at
    cdef object moved

    @staticmethod
    def read(size_t model, const double[::1] params):
        """One parameter set of the gpsq_model at this address, or None if C cannot read it."""
        cdef Packed found = Packed.__new__(Packed)
        cdef Arena tables
        cdef gpsq_job job
        cdef int status
        for bytes in (FEW_TABLES_BYTES, SMALL_BYTES):
            tables = Arena(bytes)
            job = gpsq_new_job(tables.memory, tables.bytes, INFINITY)
            job.lanes = lanes
            with nogil:
                status = gpsq_read_traffic(&job, <gpsq_model *>model, &params[0], &found.c)
            if status == GPSQ_OK:
                found.owned = [tables, params]
                found.at.model, found.at.params = <gpsq_model *>model, &params[0]
                found.nudger = gpsq_nudger_of(&found.at)
                return found
        return None

    @property
    def rates(self):
        return [self.c.rates[j] for j in range(self.c.classes)]

    def __init__(self, traffic, params=(), moved=None):
        """``moved(i, step)`` gives the Traffic after a step in ``params[i]``, or None."""
        cdef int j
        if traffic.classes > GPSQ_MOST_CLASSES:
            raise ValueError("too many classes")
        chains, self.owned = [], []
        for source in traffic.sources:
            if source.is_plain:
                chains += [([0.0], [1.0], [([law], 0, None)]) for law in source.phases[0]]
            elif source.classes:
                recur = np.flatnonzero(source.stationary > 0)
                place = {phase: i for i, phase in enumerate(recur)}
                feeds = [(source.phases[i], place[i], None) for i in recur if source.phases[i]]
                feeds += [([x.law], place[x.phase], place[x.to]) for x in source.marks if x.phase in place and x.to in place]
                chains.append((source.generator[recur][:, recur], source.stationary[recur], feeds))
        cdef gpsq_source *sources = <gpsq_source *>self.room(len(chains) * sizeof(gpsq_source))
        for j, (generator, shares, feeds) in enumerate(chains):
            sources[j].generator, sources[j].shares = self.numbers(generator), self.numbers(shares)
            sources[j].phases = len(shares)
            self.lay_feeds(&sources[j], feeds)
        self.c.source, self.c.sources = sources, len(chains)
        self.c.classes, self.c.discrete, self.c.doubt = traffic.classes, traffic.discrete, traffic.doubt
        for j in range(self.c.classes):
            self.c.mu[j], self.c.rates[j] = traffic.mu[j], traffic.rates[j]
        self.c.any_load = traffic.buffers is not None
        for j, places in enumerate(traffic.buffers or ()):
            self.c.buffer[j] = places if places < INFINITY else 0
        if traffic.service:
            self.lay_service(traffic.service)
        self.nudger.read, self.nudger.context, self.moved = read_moved, <void *>self, moved
        self.nudger.parameters, self.nudger.params = len(params), self.numbers([*params, 0])

    cdef void *room(self, size_t bytes) except NULL:
        self.owned.append(np.zeros(bytes // sizeof(double) + 1))
        return start(self.owned[len(self.owned) - 1])

    cdef const double *numbers(self, given) except NULL:
        cdef const double[::1] flat = np.ascontiguousarray(given, float).reshape(-1)
        self.owned.append(flat)
        return &flat[0]

    cdef lay_service(self, laws):
        cdef gpsq_service *law = <gpsq_service *>self.room(len(laws) * sizeof(gpsq_service))
        cdef gpsq_service_term *term
        self.c.service = law
        for given in laws:
            if given.slots is not None:
                law.longest, law.slots = len(given.slots) - 1, self.numbers(given.slots)
            law.terms = len(given.terms)
            law.term = term = <gpsq_service_term *>self.room(law.terms * sizeof(gpsq_service_term))
            for chance, constant, rates in given.terms:
                term.chance, term.constant, term.stages = chance, constant, len(rates)
                term.rate = self.numbers([*rates, 0])
                term += 1
            law += 1

    cdef lay_feeds(self, gpsq_source *source, feeds):
        """Each has its laws, its phase, and the phase that it leads to if it is a mark."""
        cdef gpsq_feed *feed = <gpsq_feed *>self.room(len(feeds) * sizeof(gpsq_feed))
        cdef gpsq_law *law
        source.feed = feed
        for laws, phase, to in feeds:
            law = <gpsq_law *>self.room(len(laws) * sizeof(gpsq_law))
            feed[source.feeds] = gpsq_feed(phase, len(laws), law, to is not None, to or 0)
            source.feeds += 1
            for given in laws:
                self.lay_law(law, given)
                source.classes |= self.chosen_of(given.classes)
                law += 1

    cdef lay_law(self, gpsq_law *law, given):
        order = np.argsort(given.classes)
        if hasattr(given, "chances"):
            masses, law.chances = given.counts, self.numbers(given.chances[order])
        else:
            masses = given.masses.transpose(order)
        law.width, law.masses = len(order), self.numbers(masses)
        for i, j in enumerate(sorted(given.classes)):
            law.classes[i], law.extent[i] = j, masses.shape[min(i, masses.ndim - 1)]

    cdef gpsq_classes chosen_of(self, wanted) except? 0:
        cdef gpsq_classes found = 0
        for j in range(self.c.classes) if wanted is None else wanted:
            found |= 1u << <int>j
        return found

    cdef unknown(self, shape):
        value, error = np.empty((self.c.classes, *shape)), np.empty((self.c.classes, *shape))
        value.fill(NAN)
        error.fill(INFINITY)
        return value, error

    def moments(self, schedule, int order, double rtol, *, wanted=None, double budget=20,
                bint big=False, pulse=None):
        value, error = self.unknown(())
        cdef gpsq_schedule plan = plain_schedule(schedule)
        cdef gpsq_classes chosen = self.chosen_of(wanted), projected = 0
        cdef double *values = start(value)
        cdef double *errors = start(error)
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            projected = gpsq_moments(&job.c, &self.c, &plan, chosen, order, rtol, values, errors)
        return job.outcome(value, error, projected)

    def gradient(self, schedule, int what, double rtol, *, wanted=None, double budget=20,
                 bint big=False, pulse=None):
        """Of all classes, as [class, column]: the parameters, and then the weights."""
        value, error = self.unknown((self.nudger.parameters + self.c.classes,))
        cdef gpsq_schedule plan = plain_schedule(schedule)
        cdef double *values = start(value)
        cdef double *errors = start(error)
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            gpsq_gradient(&job.c, &self.c, &plan, &self.nudger, what, rtol, values, errors)
        return job.outcome(value, error, self.chosen_of(None))

    def work(self, *, wanted=None, double budget=20, bint big=False, pulse=None):
        cdef gpsq_classes chosen = self.chosen_of(wanted)
        cdef double work = NAN, error = INFINITY
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            gpsq_work(&job.c, &self.c, chosen, &work, &error)
        return job.outcome(work, error, 0)

    def longest(self, schedule, double chance, *, wanted=None, double budget=20, bint big=False,
                pulse=None):
        cdef gpsq_schedule plan = plain_schedule(schedule)
        cdef gpsq_classes chosen = self.chosen_of(wanted)
        cdef double length = 0
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            length = gpsq_longest(&job.c, &self.c, &plan, chosen, chance)
        return job.outcome(np.array(length), np.array(0.0), 0)

    def tails(self, schedule, double needed, double wished, double quick, size_t count, *,
              wanted=None, double budget=20, bint big=False, pulse=None):
        value, error = np.zeros((self.c.classes, count)), np.full(self.c.classes, INFINITY)
        cdef gpsq_schedule plan = plain_schedule(schedule)
        cdef gpsq_classes chosen = self.chosen_of(wanted)
        cdef double *values = start(value)
        cdef double *errors = start(error)
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            gpsq_tails(&job.c, &self.c, &plan, chosen, needed, wished, quick, count, values, errors)
        return job.outcome(value, error, chosen)

    def delays(self, schedule, bint percentiles, levels, double rtol, *, wanted=None,
               double budget=20, bint big=False, pulse=None):
        levels = np.array(levels, float).reshape(-1)
        value, error = self.unknown(levels.shape)
        cdef gpsq_schedule plan = plain_schedule(schedule)
        cdef gpsq_classes chosen = self.chosen_of(wanted)
        cdef size_t count = levels.size
        cdef double *asked = start(levels)
        cdef double *values = start(value)
        cdef double *errors = start(error)
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            gpsq_delays(&job.c, &self.c, &plan, chosen, percentiles, asked, count, rtol, values, errors)
        return job.outcome(value, error, chosen)

    def forecast(self, schedule, int order, double rtol, *, wanted=None, double budget=20,
                 bint big=False, pulse=None):
        """The value is the seconds, and the error is what is in reach of the big workspace."""
        seconds, reach = self.unknown(())
        cdef gpsq_schedule plan = plain_schedule(schedule)
        cdef gpsq_classes chosen = self.chosen_of(wanted)
        cdef double bytes = BIG_BYTES
        cdef double *times = start(seconds)
        cdef double *errors = start(reach)
        cdef NativeJob job = NativeJob(budget, big, pulse)
        with job, nogil:
            gpsq_forecast(&job.c, &self.c, &plan, chosen, order, rtol, bytes, times, errors)
        return job.outcome(seconds, reach, 0)


cdef int read_moved(gpsq_job *job, const void *context, int i, double step,
                    gpsq_traffic *out) noexcept with gil:
    cdef Packed packed = <Packed>context, found
    try:
        traffic = None if job.stopped else packed.moved(i, step)
        if traffic is None:
            return GPSQ_UNDEFINED
        found = Packed(traffic)
        packed.owned.append(found)
        out[0] = found.c
        return GPSQ_OK
    except BaseException as failure:
        (<NativeJob>job.listener).failure, job.stopped = failure, True
        return GPSQ_UNDEFINED


cdef class Batched:
    """One question at many points, each solved as if it were alone, in the small workspace.

    Group g is the points ``places[starts[g]:starts[g + 1]]`` of the flat tables, which share a set
    and a schedule. A delay is asked at the points' ``levels``, and a gradient has a row for each
    class and column. A finite ``quick`` passes over the groups that are forecast to take longer.
    Their ``spent`` stays NaN.
    """

    cdef const gpsq_model *model
    cdef const double[:, :] params, weights
    cdef const int64_t[:, :] tiers
    cdef const int64_t[:] sets, schedules, places, starts
    cdef const double[:] levels
    cdef double[:, :] values, errors
    cdef double[:] seconds
    cdef int[:] classes_projected
    cdef unsigned char[:] was_cramped
    cdef int order, forecast_order, what
    cdef bint percentiles, is_gradient
    cdef double rtol, budget, quick
    cdef readonly object spent, projected, cramped

    def __init__(self, size_t model, params, plans, groups, aim, levels, value, error):
        self.model, self.params, self.levels = <gpsq_model *>model, params, levels
        self.weights, self.tiers = plans
        self.sets, self.schedules, self.places, self.starts = groups
        self.order, self.rtol, self.quick = aim.order, aim.rtol, aim.quick
        self.budget, self.percentiles = aim.share * aim.seconds(), aim.measure == "quantile"
        self.is_gradient, self.what, self.forecast_order = aim.is_gradient, aim.what, aim.forecast_order
        self.values, self.errors, count = value, error, self.sets.shape[0]
        self.seconds = self.spent = np.empty(count)
        self.seconds[:] = NAN
        self.classes_projected = self.projected = np.zeros(count, np.intc)
        self.was_cramped = self.cramped = np.zeros(count, np.uint8)

    def solve(self, Py_ssize_t first, Py_ssize_t stop, pulse):
        cdef NativeJob job = NativeJob(self.budget, False, pulse)
        cdef gpsq_job fresh, after_reading
        cdef gpsq_traffic traffic
        cdef gpsq_model_at given
        cdef Py_ssize_t group
        cdef bint is_read = False
        cdef double unheard = 0
        with job, nogil:
            fresh = after_reading = job.c
            for group in range(first, stop):
                if group == first or self.sets[group] != self.sets[group - 1]:
                    job.c = fresh
                    is_read = self.read(&job.c, self.sets[group], &given, &traffic)
                    after_reading.used, unheard = job.c.used, unheard + job.c.spent
                if is_read and not job.c.stopped:
                    job.c = after_reading
                    self.answer(&job.c, &given, &traffic, group)
                    unheard += job.c.spent
                job.news += 1
                if unheard > GPSQ_PULSE_SECONDS and not job.c.stopped:
                    unheard, job.c.stopped = 0, listen(job.c.listener)
                if job.c.stopped:
                    break
        pulse(job.news)

    cdef bint read(self, gpsq_job *job, Py_ssize_t index, gpsq_model_at *given,
                   gpsq_traffic *out) noexcept nogil:
        cdef double *column = gpsq_take(job, self.params.shape[0])
        cdef Py_ssize_t i
        if not column:
            return False
        for i in range(self.params.shape[0]):
            column[i] = self.params[i, index]
        given.model, given.params = self.model, column
        return gpsq_read_traffic(job, self.model, column, out) == GPSQ_OK

    cdef bint is_quick(self, gpsq_job *job, gpsq_traffic *traffic, gpsq_schedule *plan) noexcept nogil:
        cdef double[16] seconds, reach
        cdef int j
        gpsq_forecast(job, traffic, plan, (1u << traffic.classes) - 1, self.forecast_order, self.rtol,
                      job.bytes - job.used, seconds, reach)
        for j in range(traffic.classes):
            if traffic.rates[j] > 0 and not (seconds[j] <= self.quick and reach[j] <= self.rtol):
                return False
        return True

    cdef void answer(self, gpsq_job *job, const gpsq_model_at *given, gpsq_traffic *traffic,
                     Py_ssize_t group) noexcept nogil:
        cdef Py_ssize_t first = self.starts[group], points = self.starts[group + 1] - first, i, j, at
        cdef Py_ssize_t count = 1 if self.order else points, classes = traffic.classes
        cdef Py_ssize_t rows = self.values.shape[0]
        cdef gpsq_nudger nudger = gpsq_nudger_of(given)
        cdef gpsq_classes every = (1u << classes) - 1, projected = every
        cdef double *value = gpsq_take(job, rows * count)
        cdef double *error = gpsq_take(job, rows * count)
        cdef double *levels = gpsq_take(job, count)
        cdef gpsq_schedule plan
        memset(&plan, 0, sizeof(plan))
        for j in range(classes):
            plan.weights[j] = self.weights[self.schedules[group], j]
            plan.tiers[j] = self.tiers[self.schedules[group], j]
        if job.cramped or (self.quick < INFINITY and not self.is_quick(job, traffic, &plan)):
            return
        if self.is_gradient:
            gpsq_gradient(job, traffic, &plan, &nudger, self.what, self.rtol, value, error)
        elif self.order:
            projected = gpsq_moments(job, traffic, &plan, every, self.order, self.rtol, value, error)
        else:
            for i in range(count):
                levels[i] = self.levels[self.places[first + i]]
            gpsq_delays(job, traffic, &plan, every, self.percentiles, levels, count, self.rtol, value, error)
        for j in range(rows):
            for i in range(points):
                at = j * count + (0 if self.order else i)
                self.values[j, self.places[first + i]] = value[at]
                self.errors[j, self.places[first + i]] = error[at]
        self.seconds[group], self.was_cramped[group] = job.spent, job.cramped
        self.classes_projected[group] = projected
