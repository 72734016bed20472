/* Where a queue's poles go, and how their number grows. The constants are rules of thumb. */
#ifndef GPSQ_POLES_H
#define GPSQ_POLES_H
#include "limited_axis.h"
#include "tier.h"
#include "unlimited_axis.h"
#include "work_axis.h"

/* Geometric poles follow the steps that batches up to this size make. */
#define GPSQ_SMALL_BATCH 5
#define GPSQ_FARTHEST_POLE 10.0
/* Each end of a limited queue needs this share of the poles, since its powers do part of their work. */
#define GPSQ_POLES_AN_END 0.6
/* The delays behind a longer buffer that is reached need too many functions, and are not projected. */
#define GPSQ_LONGEST_HUMPED_BUFFER 1000

/* Distances from z = 1 go from the farthest to the nearest, evenly in the log when crowding is 1.
   Some functions with equal gaps follow the steps of sharp batches over a span of lengths. */
typedef struct {
    double farthest, nearest, crowding, count, steps, span;
    double buffer; /* 0 without a limit */
} gpsq_poles;

GPSQ_OPTIONAL double gpsq_functions_of(gpsq_poles poles) {
    const double own = poles.count + poles.steps, from_both_ends = GPSQ_FIXED_VECTORS + 2 * own;
    return !poles.buffer ? 1 + own : from_both_ends + 2 < poles.buffer ? from_both_ends : poles.buffer + 1;
}

/* On an axis of work they are rates. A usual queue gets count of them and a few, and with more they reach further.
   They reach at least this far. */
GPSQ_LOCAL gpsq_poles gpsq_work_poles(const gpsq_queue *queue, double count, double reach) {
    const double usual_e_folds = 4, few = 2, finest = fmax(queue->finest, pow(10, -count / 2));
    gpsq_poles poles;
    memset(&poles, 0, sizeof poles);
    poles.farthest = fmax(fmax(4, count / 2) / sqrt(fmin(finest, 1)), reach);
    poles.nearest = fmin(queue->distance, 1) / 2, poles.crowding = 1;
    poles.count = ceil((count + few) * pow(fmax(log(poles.farthest / poles.nearest) / usual_e_folds, 1), 0.8));
    /* Some more, of one rate, follow a narrow bump. */
    poles.steps = floor(fmin(fmax(queue->deviations - 1, 0) / 2, 3) * count);
    return poles;
}

GPSQ_LOCAL int gpsq_work_axis_for(gpsq_job *job, gpsq_axis *axis, const gpsq_queue *queue, gpsq_poles poles) {
    const size_t size = (size_t)gpsq_functions_of(poles);
    double *rates = gpsq_take_zeros(job, size);
    const double even = poles.steps ? 1.5 / (queue->deviation * queue->mu) : 0;
    size_t next = 1;
    for (double k = 0; rates && k < poles.count; k++) {
        const double rate = poles.farthest * pow(poles.nearest / poles.farthest, k / (poles.count - 1));
        for (; poles.steps > 0 && (even >= rate || k + GPSQ_WORK_MATCHED >= poles.count); poles.steps--) rates[next++] = even;
        rates[next++] = rate;
    }
    job->spent += 1e-6 + 4e-9 * size * size;
    if (!rates || !gpsq_work_axis(job, axis, rates, size)) return 0;
    gpsq_set_busy_unit(axis, fmin(queue->load, 1));
    return 1;
}

/* For a whole distribution, as delays need it. Each level has a fifth more functions. */
GPSQ_LOCAL gpsq_poles gpsq_even_poles(const gpsq_queue *queue, int level) {
    if (queue->finest) return gpsq_work_poles(queue, 10 * pow(1.2, level), 2 * queue->rise / queue->mu);
    const double growth = pow(1.2, level), poles_an_e_fold = 3 * growth, most_steps = 32 * pow(growth, 2.5);
    gpsq_poles poles;
    poles.farthest = GPSQ_FARTHEST_POLE, poles.nearest = fmin(0.6 * queue->distance, 0.4), poles.crowding = 1;
    poles.count = fmax(ceil(poles_an_e_fold * log(poles.farthest / poles.nearest)), GPSQ_MATCHED);
    poles.span = fmax(level, 0) + (queue->batch > GPSQ_SMALL_BATCH ? ceil(queue->batch * growth) : 0);
    poles.steps = fmin(poles.span, ceil(most_steps));
    if (!(poles.buffer = queue->buffer)) return poles;
    /* The count ahead of a customer who found a full queue travels down as a hump, as wide as its root. */
    poles.count = ceil(GPSQ_POLES_AN_END * poles.count);
    poles.span = fmax(poles.span, queue->buffer / 2);
    poles.steps = fmin(floor(poles.span), poles.steps + ceil(growth * sqrt(fmin(queue->buffer, GPSQ_LONGEST_HUMPED_BUFFER)) / 2));
    /* On the states themselves, service is triangular and far quicker. */
    if (1.5 * gpsq_functions_of(poles) > queue->buffer) poles.steps = queue->buffer;
    return poles;
}

/* For moments of many queues, where each function is dear. A usual queue gets count poles, and a
   longer one more, crowded towards its singularity. */
GPSQ_LOCAL gpsq_poles gpsq_sparing_poles(const gpsq_queue *queue, double count) {
    if (queue->finest) return gpsq_work_poles(queue, count, 0);
    const double usual_e_folds = 2.7, few_poles = 3, farthest_singularity = 24, most_steps = 4 * count;
    gpsq_poles poles;
    /* With many poles the nearest moves in, which variances need. */
    poles.nearest = fmin(queue->distance, farthest_singularity) * fmin(pow(few_poles / count, 0.3), 1);
    poles.farthest = fmax(fmax(GPSQ_FARTHEST_POLE, 2 * count), 3 * poles.nearest);
    poles.crowding = 0.8;
    const double e_folds = log(fmax(GPSQ_FARTHEST_POLE / poles.nearest, 1));
    const double share = (poles.buffer = queue->buffer) ? GPSQ_POLES_AN_END : 1;
    poles.count = fmax(floor(share * count * pow(e_folds / usual_e_folds, poles.crowding) + 0.5), count);
    if (queue->buffer) poles.farthest = fmax(count / 2, 3 * poles.nearest);
    poles.span = queue->batch > GPSQ_SMALL_BATCH ? ceil(queue->batch * count / GPSQ_SMALL_BATCH) : 0;
    poles.span = fmax(poles.span, floor((queue->peak - 1) * count / GPSQ_SMALL_BATCH));
    poles.steps = fmin(poles.span, most_steps);
    return poles;
}

GPSQ_LOCAL int gpsq_axis_for(gpsq_job *job, gpsq_axis *axis, const gpsq_queue *queue, gpsq_poles poles, size_t matched) {
    if (queue->finest) return gpsq_work_axis_for(job, axis, queue, poles);
    const size_t functions = (size_t)gpsq_functions_of(poles), size = (size_t)(1 + poles.count + poles.steps);
    /* A gap of 1 is a plain power of z. Equal smaller gaps spread over more lengths. */
    const double even = 2 * poles.steps / fmax(poles.span + poles.steps, 1);
    double *gaps = gpsq_take(job, size), steps = poles.steps;
    size_t next = 1;
    if (!gaps) return 0;
    gaps[0] = 1;
    for (double k = 0; k < poles.count; k++) {
        const double distance = poles.farthest * pow(poles.nearest / poles.farthest, pow(k / (poles.count - 1), poles.crowding));
        for (; steps > 0 && even >= distance / (1 + distance); steps--) gaps[next++] = even;
        gaps[next++] = distance / (1 + distance);
    }
    while (next < size) gaps[next++] = even;
    job->spent += 1e-6 + 4e-9 * size * size;
    if (poles.buffer ? !gpsq_limited_axis(job, axis, gaps + 1, functions, (size_t)poles.buffer + 1)
                     : !gpsq_unlimited_axis(job, axis, gaps, size, matched))
        return 0;
    gpsq_set_busy_unit(axis, fmin(queue->load, 1));
    return 1;
}
#endif
