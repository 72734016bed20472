/* A rough inverse of the chain: that of independent queues, each with a fixed share of the server.

   Their change is a Kronecker sum of one matrix L for each axis. The inverse of shift less that sum
   is an integral over time of products, and a few times t, far apart, stand in for the integral:
   the sum of t/(1 + shift t/2)^2 times the product of all (1 - t L/2)^-2. */
#ifndef GPSQ_PRECONDITION_H
#define GPSQ_PRECONDITION_H
#include "change.h"

/* The first time is this over the fastest rate, and the last is past this over the slowest. */
#define GPSQ_FIRST_TIME 2.0
#define GPSQ_LAST_TIME 0.4
#define GPSQ_TIME_RATIO 20.0
#define GPSQ_MOST_TIMES 12
/* The slowest rate needs no more than its order of magnitude. */
#define GPSQ_GAP_ITERATIONS 4

/* The parts are the axes, and then the shared phases if there are any. */
typedef struct {
    const gpsq_chain *chain;
    int parts, times;
    double first_time, slowest;
    gpsq_matrix *factors; /* [time][part] */
    double *guess;        /* the independent queues' distribution, unless the chain is tagged */
} gpsq_rough;

/* An axis' change on a fixed share, with the phases of shared sources averaged out. */
GPSQ_LOCAL double *gpsq_change_alone(const gpsq_chain *chain, int a) {
    gpsq_job *job = chain->job;
    const gpsq_tier *tier = chain->bases.tier;
    const gpsq_queue *queue = &tier->queue[a];
    const gpsq_place *place = &chain->place[a];
    const size_t n = place->service.size, size = place->phases * n;
    double *total = gpsq_take_zeros(job, (double)size * size), *own, *mean, *fed;
    const size_t mark = job->used;
    own = gpsq_scaled_copy(job, place->service.entries, n * n, queue->share / queue->weight);
    if (!total || !own || !(mean = gpsq_take(job, (double)n * n)) || !(fed = gpsq_take(job, (double)n * n))) return NULL;
    for (const gpsq_shared *shared = chain->shared; shared; shared = shared->next) {
        const gpsq_source *source = shared->source;
        memset(mean, 0, n * n * sizeof(double));
        for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; feed++) {
            if (!gpsq_feed_change(job, &chain->bases, fed, feed, a, chain->arriving)) return NULL;
            gpsq_blend(job, mean, 1, mean, source->shares[feed->phase], fed, n * n);
        }
        if (!gpsq_compose(job, own, mean, n, chain->discrete)) return NULL;
    }
    for (size_t phase = 0; phase < place->phases; phase++) gpsq_add_block(total, place->phases, phase, phase, own, n, 1);
    if (place->arrivals.entries && !gpsq_compose(job, total, place->arrivals.entries, size, chain->discrete)) return NULL;
    job->used = mark;
    return total;
}

/* A change's stationary vector, whose weights repeat for each phase. Returns its slowest other rate, or 0. */
GPSQ_LOCAL double gpsq_settle(gpsq_job *job, double *stationary, const double *change, size_t size, const double *mass, size_t n) {
    const size_t mark = job->used;
    const double scale = gpsq_largest_diagonal(change, size);
    double *inverse = gpsq_scaled_copy(job, change, size * size, 1), *x = gpsq_take(job, size), *y = gpsq_take(job, size);
    double growth = 0;
    if (!inverse || !x || !y) return 0;
    /* The equations add up to 0 with those weights, which leaves room for the total mass. */
    for (size_t j = 0; j < size; j++) inverse[j] += scale * mass[j % n], x[j] = 1 / sqrt(size);
    if (!gpsq_invert(job, inverse, size)) return 0;
    for (size_t i = 0; i < size; i++) stationary[i] = scale * inverse[i * size];
    for (int i = 0; i < GPSQ_GAP_ITERATIONS; i++) {
        gpsq_dots(job, y, inverse, x, size, size);
        growth = gpsq_norm(job, y, size);
        gpsq_blend(job, x, 1 / growth, y, 0, y, size);
    }
    job->used = mark;
    return growth > 0 ? 1 / growth : 0;
}

/* Multiplies the guess so far, of count entries, by the stationary vector of the next part. */
GPSQ_LOCAL void gpsq_extend_guess(double *guess, size_t count, const double *stationary, size_t size) {
    for (size_t i = count; i-- > 0;) {
        const double factor = guess[i];
        for (size_t k = 0; k < size; k++) guess[i * size + k] = factor * stationary[k];
    }
}

GPSQ_LOCAL int gpsq_time_factor(gpsq_job *job, gpsq_matrix *factor, const double *change, size_t n, double time) {
    double *square = gpsq_take(job, (double)n * n), *inverse;
    const size_t mark = job->used;
    if (!square || !(inverse = gpsq_scaled_copy(job, change, n * n, -time / 2))) return 0;
    gpsq_add_identity(inverse, n, 1);
    if (!gpsq_invert(job, inverse, n)) return 0;
    gpsq_multiply(job, square, NULL, inverse, inverse, n, n, n);
    job->used = mark;
    return gpsq_matrix_of(job, factor, square, n) && gpsq_may_go_on(job);
}

GPSQ_LOCAL int gpsq_build_rough(gpsq_rough *rough, const gpsq_chain *chain) {
    gpsq_job *job = chain->job;
    const size_t shared = chain->bases.tier->shared_phases;
    const double one = 1;
    double *changes[GPSQ_MOST_CLASSES + 1], fastest = 0, time;
    size_t sizes[GPSQ_MOST_CLASSES + 1], count = 1;
    rough->chain = chain, rough->parts = chain->axes + (shared > 1), rough->slowest = HUGE_VAL, rough->guess = NULL;
    if (chain->tagged == GPSQ_NOWHERE && !(rough->guess = gpsq_take(job, chain->size))) return 0;
    if (rough->guess) rough->guess[0] = 1;
    /* In the tensor's order. */
    for (int i = -(shared > 1); i < chain->axes; i++) {
        const int part = i < 0 ? chain->axes : i;
        const size_t n = i < 0 ? 1 : chain->bases.axis[i].size, size = sizes[part] = i < 0 ? shared : chain->place[i].phases * n;
        double *change = changes[part] = i < 0 ? gpsq_change_at_home(chain, part, shared) : gpsq_change_alone(chain, i);
        if (!change) return 0;
        fastest += gpsq_largest_diagonal(change, size);
        for (size_t k = 0; part == chain->tagged && k < size; k++) rough->slowest = fmin(rough->slowest, fabs(change[k * size + k]));
        if (!rough->guess) continue;
        double *stationary = chain->scratch[0];
        rough->slowest = fmin(rough->slowest, gpsq_settle(job, stationary, change, size, i < 0 ? &one : chain->bases.axis[i].mass, n));
        gpsq_extend_guess(rough->guess, count, stationary, size);
        count *= size;
    }
    if (!(rough->slowest > 0)) return 0;
    rough->first_time = time = GPSQ_FIRST_TIME / fastest;
    for (rough->times = 1; rough->times < GPSQ_MOST_TIMES && time * rough->slowest < GPSQ_LAST_TIME; rough->times++)
        time *= GPSQ_TIME_RATIO;
    if (!(rough->factors = GPSQ_TAKE(job, gpsq_matrix, rough->times * rough->parts))) return 0;
    time = rough->first_time;
    for (int k = 0; k < rough->times; k++, time *= GPSQ_TIME_RATIO)
        for (int part = 0; part < rough->parts; part++)
            if (!gpsq_time_factor(job, &rough->factors[k * rough->parts + part], changes[part], sizes[part], time)) return 0;
    return 1;
}

/* out is about the inverse of shift less the chain, on x. Neither is the chain's scratch. */
GPSQ_LOCAL void gpsq_invert_roughly(const gpsq_rough *rough, double *out, const double *x, double shift) {
    const gpsq_chain *chain = rough->chain;
    const gpsq_matrix *factor = rough->factors;
    double time = rough->first_time;
    for (int k = 0; k < rough->times; k++, time *= GPSQ_TIME_RATIO) {
        const double *from = x, damping = 1 + shift * time / 2;
        for (int part = 0; part < rough->parts; part++, factor++) {
            double *to = chain->scratch[part % 2];
            gpsq_on_axis(chain, to, NULL, factor, from, chain->size,
                         part < chain->axes ? chain->place[part].after : chain->size / factor->size);
            from = to;
        }
        gpsq_blend(chain->job, out, k > 0, k ? out : from, time / (damping * damping), from, chain->size);
        if (time * shift >= GPSQ_LAST_TIME) break;
    }
}
#endif
