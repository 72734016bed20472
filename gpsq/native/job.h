/* What one call of the projection may use: the caller's workspace, and a budget of work. */
#ifndef GPSQ_JOB_H
#define GPSQ_JOB_H
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "compiler.h"

#ifdef __GNUC__
#define GPSQ_LOCAL static __attribute__((unused))
#else
#define GPSQ_LOCAL static
#endif

/* A cache line, and the widest vector. */
#define GPSQ_ALIGNMENT 64
/* The listener hears of a long job after this much work. */
#define GPSQ_PULSE_SECONDS 0.05

/* Work is counted from sizes, in seconds of a typical core, and never timed. So the same call
   always takes the same path. */
typedef struct {
    char *memory;
    size_t bytes, used, peak;
    double spent, budget, next_pulse;
    int cramped;                  /* some memory was wanted that the workspace did not have */
    int stopped;                  /* by the listener */
    int (*pulse)(void *listener); /* may be NULL. It stops the job by returning 1 */
    void *listener;
    int lanes;                    /* 4 or 8 allow AVX2 or AVX-512, where they are chosen at run time */
} gpsq_job;

/* The workspace may have any alignment and content. */
GPSQ_OPTIONAL gpsq_job gpsq_new_job(void *workspace, size_t bytes, double budget) {
    const size_t skipped = (size_t)(0 - (uintptr_t)workspace) % GPSQ_ALIGNMENT;
    gpsq_job job;
    memset(&job, 0, sizeof job);
    if (workspace && bytes > skipped) {
        job.memory = (char *)workspace + skipped;
        job.bytes = bytes - skipped;
    }
    job.budget = budget;
    job.next_pulse = GPSQ_PULSE_SECONDS;
    return job;
}

/* Memory is a stack: note job->used, take what is needed, and set job->used back.
   The count is a double, so that a product of sizes cannot overflow. NULL if there is no room. */
GPSQ_OPTIONAL void *gpsq_take_bytes(gpsq_job *job, double count) {
    char *start;
    if (!job->memory || !(count + GPSQ_ALIGNMENT <= (double)(job->bytes - job->used))) {
        job->cramped = 1;
        return NULL;
    }
    start = job->memory + job->used;
    job->used += ((size_t)count + GPSQ_ALIGNMENT - 1) / GPSQ_ALIGNMENT * GPSQ_ALIGNMENT;
    if (job->peak < job->used) job->peak = job->used;
    return start;
}
#define GPSQ_TAKE(job, type, count) ((type *)gpsq_take_bytes(job, (double)sizeof(type) * (double)(count)))

GPSQ_OPTIONAL double *gpsq_take(gpsq_job *job, double count) { return GPSQ_TAKE(job, double, count); }

GPSQ_OPTIONAL double *gpsq_take_zeros(gpsq_job *job, double count) {
    double *found = gpsq_take(job, count);
    if (found) memset(found, 0, (size_t)count * sizeof(double));
    return found;
}

GPSQ_OPTIONAL double gpsq_doubles_left(const gpsq_job *job) {
    return (double)(job->bytes - job->used) / sizeof(double);
}

/* Long loops ask this at each step, and end with the best that they have when it says no. */
GPSQ_OPTIONAL int gpsq_may_go_on(gpsq_job *job) {
    if (job->pulse && !job->stopped && job->spent >= job->next_pulse) {
        job->next_pulse = job->spent + GPSQ_PULSE_SECONDS;
        job->stopped = job->pulse(job->listener);
    }
    return !job->stopped && job->spent < job->budget;
}
#endif
