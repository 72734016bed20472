/* The phase of the arrivals while the server has no work of a set of classes.

   Let W be the generator of the phase as the work falls (in slots, the matrix root G less the
   identity, which keeps the digits of long stays). One customer of class j moves the phase by
   Z = I + R W, where R = 1/(mu - W), or 1/(mu - (1 - mu) W) in slots. So W = Q + T(W) W, where
   row i of T is the transform of the tail of the work that phase i brings. The idle phase is
   W's stationary distribution. */
#ifndef GPSQ_IDLE_H
#define GPSQ_IDLE_H
#include <float.h>

#include "dense.h"
#include "traffic.h"

/* The sources that feed the set, as one chain. The first one's phase changes slowest.
   first and second are the moments of the work that each phase brings, and landed is the flow of
   work after which the chain is in each. */
typedef struct {
    const gpsq_traffic *traffic;
    gpsq_classes set;
    size_t phases;
    double *generator, *shares, *first, *second, *landed;
} gpsq_work_chain;

/* Z and R of one customer. Both are NULL for a class outside the set. */
typedef struct {
    double *moves, *lasts;
} gpsq_passage;

/* The rows of T that one feed adds to. start is those rows of what moved the phase before. */
typedef struct {
    size_t rows, phases;
    double *start, *tails;
} gpsq_tail_rows;

/* Sets out to start times the pgf of a table, by Horner's rule, and adds its tail transform to
   tails. No term is negative. scratch has room for three blocks of rows for each axis. */
GPSQ_LOCAL void gpsq_pass_table(gpsq_job *job, const gpsq_tail_rows *block, const gpsq_passage *customer,
                                const int *extent, int axes, const double *masses, double *out, double *scratch) {
    const size_t m = block->phases, size = block->rows * m;
    double *passed = scratch, *term = scratch + size, *moved = scratch + 2 * size;
    size_t stride = 1;
    for (int i = 1; i < axes; i++) stride *= (size_t)extent[i];
    for (int k = extent[0] - 1; k >= 0; k--) {
        const int top = k == extent[0] - 1;
        const double *inner = axes > 1 ? term : block->start, mass = axes > 1 ? 1 : masses[k];
        if (axes > 1)
            gpsq_pass_table(job, block, customer + 1, extent + 1, axes - 1, masses + (size_t)k * stride, term,
                            scratch + 3 * size);
        if (top) {
            for (size_t i = 0; i < size; i++) out[i] = mass * inner[i], passed[i] = 0;
        } else if (customer->moves) {
            gpsq_multiply(job, moved, NULL, out, customer->moves, block->rows, m, m);
            for (size_t i = 0; i < size; i++) passed[i] += out[i], out[i] = moved[i] + mass * inner[i];
        } else {
            for (size_t i = 0; i < size; i++) out[i] += mass * inner[i];
        }
    }
    if (customer->moves) gpsq_multiply(job, block->tails, block->tails, passed, customer->lasts, block->rows, m, m);
    job->spent += (2e-8 + 1e-9 * (double)size) * extent[0];
}

/* A customer who draws a class by the law's chances. */
GPSQ_LOCAL gpsq_passage gpsq_drawn_passage(gpsq_job *job, const gpsq_law *law, const gpsq_passage *of_class, size_t m) {
    const gpsq_passage drawn = {gpsq_take_zeros(job, (double)(m * m)), gpsq_take_zeros(job, (double)(m * m))};
    for (int i = 0; i < law->width && drawn.moves && drawn.lasts; i++) {
        const gpsq_passage own = of_class[law->classes[i]];
        if (own.moves) {
            gpsq_blend(job, drawn.moves, 1, drawn.moves, law->chances[i], own.moves, m * m);
            gpsq_blend(job, drawn.lasts, 1, drawn.lasts, law->chances[i], own.lasts, m * m);
        } else {
            for (size_t p = 0; p < m; p++) drawn.moves[p * m + p] += law->chances[i];
        }
    }
    return drawn;
}

GPSQ_LOCAL int gpsq_pass_law(gpsq_job *job, const gpsq_tail_rows *block, const gpsq_law *law,
                             const gpsq_passage *of_class, int discrete) {
    const size_t mark = job->used, size = block->rows * block->phases;
    const int axes = law->chances ? 1 : law->width;
    double *out = gpsq_take(job, (double)size * (1 + 3 * axes));
    gpsq_passage customer[GPSQ_MOST_CLASSES];
    int room = out != NULL;
    for (int i = 0; i < axes; i++) customer[i] = of_class[law->classes[i]];
    if (law->chances) {
        customer[0] = gpsq_drawn_passage(job, law, of_class, block->phases);
        room = room && customer[0].moves && customer[0].lasts;
    }
    if (room) gpsq_pass_table(job, block, customer, law->extent, axes, law->masses, out, out + size);
    /* The batches of one slot come on top of each other. */
    if (room && discrete) memcpy(block->start, out, size * sizeof(double));
    job->used = mark;
    return room;
}

/* Copies the rows of the joint phases in which a source is in one phase, to a block or back.
   They come in runs of this many numbers, a period apart. */
GPSQ_LOCAL void gpsq_copy_runs(double *to, size_t to_period, const double *from, size_t from_period, size_t run,
                               size_t runs) {
    for (size_t i = 0; i < runs; i++) memcpy(to + i * to_period, from + i * from_period, run * sizeof(double));
}

GPSQ_LOCAL int gpsq_class_passages(gpsq_job *job, const gpsq_work_chain *chain, const double *w,
                                   gpsq_passage *of_class) {
    const gpsq_traffic *traffic = chain->traffic;
    const size_t m = chain->phases;
    for (int j = 0; j < traffic->classes; j++) {
        const double mu = traffic->mu[j], stays = traffic->discrete ? 1 - mu : 1;
        double *moves, *lasts;
        of_class[j].moves = of_class[j].lasts = NULL;
        if (!GPSQ_HAS(chain->set, j)) continue;
        if (!(moves = gpsq_take(job, 2. * (double)(m * m)))) return 0;
        lasts = moves + m * m;
        for (size_t i = 0; i < m * m; i++) lasts[i] = -stays * w[i];
        gpsq_add_identity(lasts, m, mu);
        if (!gpsq_invert(job, lasts, m)) return 0;
        /* Z is mu R, and in slots mu R G. */
        if (traffic->discrete) gpsq_multiply(job, moves, lasts, w, lasts, m, m, m);
        for (size_t i = 0; i < m * m; i++) moves[i] = mu * (traffic->discrete ? moves[i] : lasts[i]);
        of_class[j].moves = moves, of_class[j].lasts = lasts;
    }
    return 1;
}

/* Adds a multiple of some runs to others. */
GPSQ_LOCAL void gpsq_add_runs(gpsq_job *job, double *to, size_t to_period, double times, const double *from, size_t from_period,
                              size_t run, size_t runs) {
    for (size_t i = 0; times != 0 && i < runs; i++)
        gpsq_blend(job, to + i * to_period, 1, to + i * to_period, times, from + i * from_period, run);
}

/* Puts a source's change of phase in a slot, and its marks, before all that start and tails hold. */
GPSQ_LOCAL int gpsq_pass_changes(gpsq_job *job, const gpsq_work_chain *chain, const gpsq_source *source, const gpsq_passage *of_class,
                                 const gpsq_tail_rows *block, double *start, double *tails, size_t period) {
    const size_t mark = job->used, size = chain->phases * chain->phases, own = (size_t)source->phases;
    const size_t run = period / own, runs = size / period;
    const int discrete = chain->traffic->discrete;
    double *later = gpsq_take(job, 2. * (double)size);
    if (!later) return 0;
    memcpy(later, start, size * sizeof(double)), memcpy(later + size, tails, size * sizeof(double));
    for (size_t cell = 0; discrete && cell < own * own; cell++) {
        const size_t from = cell / own * run, to = cell % own * run;
        gpsq_add_runs(job, start + from, period, source->generator[cell], later + to, period, run, runs);
        gpsq_add_runs(job, tails + from, period, source->generator[cell], later + size + to, period, run, runs);
    }
    for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds; feed++) {
        const size_t from = (size_t)feed->phase * run, to = (size_t)feed->to * run;
        if (!feed->jumps || !(gpsq_classes_of(feed->law) & chain->set)) continue;
        gpsq_copy_runs(block->start, run, later + to, period, run, runs);
        memset(block->tails, 0, run * runs * sizeof(double));
        if (!gpsq_pass_law(job, block, feed->law, of_class, discrete) || !gpsq_may_go_on(job)) return 0;
        gpsq_add_runs(job, tails + from, period, 1, block->tails, run, run, runs);
        gpsq_add_runs(job, start + from, period, discrete, block->start, run, run, runs);
        gpsq_add_runs(job, start + from, period, -discrete * gpsq_mass_of_law(feed->law), later + to, period, run, runs);
    }
    job->used = mark;
    return 1;
}

/* T(W). */
GPSQ_LOCAL int gpsq_work_tails(gpsq_job *job, const gpsq_work_chain *chain, const double *w, double *tails) {
    const gpsq_traffic *traffic = chain->traffic;
    const size_t mark = job->used, m = chain->phases;
    double *start = gpsq_take(job, 3. * (double)(m * m));
    gpsq_passage of_class[GPSQ_MOST_CLASSES];
    size_t period = m * m;
    int fine = start && gpsq_class_passages(job, chain, w, of_class);
    if (fine) {
        gpsq_identity(start, m);
        memset(tails, 0, m * m * sizeof(double));
    }
    for (int s = 0; s < traffic->sources && fine; s++) {
        const gpsq_source *source = traffic->source + s;
        const size_t run = period / (size_t)source->phases, runs = m * m / period;
        const gpsq_tail_rows block = {m / (size_t)source->phases, m, start + m * m, start + 2 * m * m};
        if (!(source->classes & chain->set)) continue;
        if (gpsq_is_marked(source) || (traffic->discrete && source->phases > 1))
            fine = gpsq_pass_changes(job, chain, source, of_class, &block, start, tails, period);
        for (const gpsq_feed *feed = source->feed; feed < source->feed + source->feeds && !feed->jumps; feed++) {
            const size_t offset = (size_t)feed->phase * run;
            gpsq_copy_runs(block.start, run, start + offset, period, run, runs);
            gpsq_copy_runs(block.tails, run, tails + offset, period, run, runs);
            for (int i = 0; i < feed->laws && fine; i++)
                if (gpsq_classes_of(feed->law + i) & chain->set)
                    fine = gpsq_pass_law(job, &block, feed->law + i, of_class, traffic->discrete) &&
                           gpsq_may_go_on(job);
            gpsq_copy_runs(start + offset, period, block.start, run, run, runs);
            gpsq_copy_runs(tails + offset, period, block.tails, run, run, runs);
        }
        period = run;
    }
    job->used = mark;
    return fine;
}

GPSQ_LOCAL double gpsq_largest_row(const double *matrix, size_t m) {
    double largest = 0;
    for (size_t i = 0; i < m; i++) {
        double sum = 0;
        for (size_t j = 0; j < m; j++) sum += fabs(matrix[i * m + j]);
        if (!(sum <= largest)) largest = sum;
    }
    return largest;
}

/* Adds left^k sum right^k over all k > 0 to sum, by doubling, to the few digits that a step needs. */
GPSQ_LOCAL int gpsq_sum_by_doubling(gpsq_job *job, double *sum, double *left, double *right, double *spare, size_t m) {
    for (int doublings = 0; doublings < 64; doublings++) {
        double *old;
        job->spent += 5e-8 + 4e-9 * (double)(m * m);
        gpsq_multiply(job, spare, NULL, left, sum, m, m, m);
        gpsq_multiply(job, sum, sum, spare, right, m, m, m);
        if (gpsq_largest_row(left, m) * gpsq_largest_row(right, m) < 0.03) return 1;
        gpsq_multiply(job, spare, NULL, left, left, m, m, m);
        old = left, left = spare, spare = old;
        gpsq_multiply(job, spare, NULL, right, right, m, m, m);
        old = right, right = spare, spare = old;
    }
    return 0;
}

/* Newton's step, with the slope that T would have if the work of each phase came in exponential
   (in slots, geometric) pieces with its two moments. With their excess B and the residual F that
   is the Sylvester equation (I - T) E - B E W = F - B F W, which needs only real products. */
GPSQ_LOCAL int gpsq_root_step(gpsq_job *job, const gpsq_work_chain *chain, const double *w, double *step) {
    const size_t mark = job->used, m = chain->phases, size = m * m;
    double *tails = gpsq_take(job, 4. * (double)size), *left, *right, *spare, pace = 0;
    int fine = tails && gpsq_work_tails(job, chain, w, tails);
    if (fine) {
        left = tails + size, right = left + size, spare = right + size;
        for (size_t i = 0; i < m; i++) tails[i * m + i] -= 1, pace = fmax(pace, -w[i * m + i]);
        gpsq_multiply(job, step, chain->generator, tails, w, m, m, m);
        gpsq_multiply(job, spare, NULL, step, w, m, m, m);
        for (size_t i = 0; i < m; i++) {
            const double first = chain->first[i];
            const double excess = first > 0 ? (chain->second[i] / first - chain->traffic->discrete) / 2 : 0;
            for (size_t k = i * m; k < (i + 1) * m; k++) {
                spare[k] = step[k] - excess * spare[k];
                tails[k] = -tails[k];
                right[k] = w[k] / pace;
            }
            right[i * m + i] += 1;
            tails[i * m + i] += left[i] = pace * excess;
        }
        fine = gpsq_invert(job, tails, m);
    }
    if (fine) {
        gpsq_multiply(job, step, NULL, tails, spare, m, m, m);
        for (size_t i = 0; i < m; i++)
            for (size_t j = 0; j < m; j++) tails[i * m + j] *= left[j];
        fine = gpsq_sum_by_doubling(job, step, tails, right, spare, m);
    }
    job->used = mark;
    return fine;
}

/* The mean of values over the stationary distribution of W, whose diagonal is not read.
   Its rounding grows where fast and slow changes of phase meet. */
GPSQ_LOCAL double gpsq_mean_at_root(gpsq_job *job, const gpsq_work_chain *chain, const double *w, const double *values,
                                    double *rounding) {
    const size_t mark = job->used, m = chain->phases;
    const double scale = gpsq_largest_row(w, m);
    double *system = gpsq_take(job, (double)(m * m + m)), mean = NAN;
    if (system) {
        double *solved = (double *)memcpy(system + m * m, values, m * sizeof(double));
        for (size_t i = 0; i < m; i++) {
            double leaving = 0;
            for (size_t j = 0; j < m; j++) {
                const double flow = i == j ? 0 : w[i * m + j] / scale;
                system[i * m + j] = chain->shares[j] - flow;
                leaving += flow;
            }
            system[i * m + i] += leaving;
        }
        if (gpsq_solve_dense(job, system, solved, m, 1)) mean = gpsq_inner(job, chain->shares, solved, m);
        for (size_t i = 0; i < m; i++) *rounding = fmax(*rounding, 4 * DBL_EPSILON * fabs(solved[i]));
    }
    job->used = mark;
    return mean;
}

/* The largest change of a row of W, relative to that row. */
GPSQ_LOCAL double gpsq_relative_step(const double *step, const double *w, size_t m) {
    double largest = 0;
    for (size_t i = 0; i < m; i++) {
        double change = 0, size = 0;
        for (size_t k = i * m; k < (i + 1) * m; k++) change += fabs(step[k]), size += fabs(w[k]);
        if (change != 0 && !(change <= largest * size)) largest = change / size;
    }
    return largest;
}

#define GPSQ_MOST_ROOT_STEPS 1000
#define GPSQ_SHORTEST_ROOT_STEP 0.1
/* What is left of the way to the root, relative to W, when the steps end. */
#define GPSQ_ROOT_SETTLED 1e-14
/* Steps below this that have stopped shrinking are rounding. */
#define GPSQ_ROOT_ROUNDING 1e-9

/* The root that is sought is a generator, and no other is. */
GPSQ_LOCAL int gpsq_keeps_mass(const double *w, size_t m) {
    const double allowed = sqrt(GPSQ_ROOT_ROUNDING) * gpsq_largest_row(w, m);
    for (size_t i = 0; i < m; i++) {
        double sum = 0;
        for (size_t j = 0; j < m; j++) sum += w[i * m + j];
        if (!(fabs(sum) <= allowed)) return 0;
    }
    return 1;
}

/* Steps of this share of their length rise from below to the least root. Leaves the last one in
   step, and returns how many times as much is still to come, or NaN if they do not settle. */
GPSQ_LOCAL double gpsq_rise_to_root(gpsq_job *job, const gpsq_work_chain *chain, double share, double *w, double *step) {
    const gpsq_traffic *traffic = chain->traffic;
    const size_t m = chain->phases;
    double fastest = 0, before = 0, least = INFINITY, to_come = 1;
    int stalls = 0;
    for (int j = 0; j < traffic->classes; j++)
        if (GPSQ_HAS(chain->set, j)) fastest = fmax(fastest, traffic->mu[j]);
    memset(w, 0, m * m * sizeof(double));
    for (size_t i = 0; i < m; i++)
        w[i * m + i] = traffic->discrete ? -1 : chain->generator[i * m + i] - chain->first[i] * fastest;
    for (int steps = 0; steps < GPSQ_MOST_ROOT_STEPS && gpsq_root_step(job, chain, w, step); steps++) {
        double size;
        for (size_t i = 0; i < m * m; i++) w[i] += share * step[i];
        size = gpsq_relative_step(step, w, m);
        if (size < before && size > 1e2 * GPSQ_ROOT_SETTLED) to_come = size / (before - size);
        stalls = size < least ? 0 : stalls + 1;
        if (size < GPSQ_ROOT_ROUNDING && (size * to_come < GPSQ_ROOT_SETTLED || stalls > 2))
            return gpsq_keeps_mass(w, m) ? to_come : NAN;
        least = fmin(least, before = size);
    }
    return NAN;
}

/* The mean of values, one for each phase, while the server is idle, and its error.
   NaN if the root was not found. */
GPSQ_LOCAL double gpsq_idle_mean(gpsq_job *job, const gpsq_work_chain *chain, const double *values, double *error) {
    const size_t mark = job->used, size = chain->phases * chain->phases;
    double *w = gpsq_take(job, (double)size), *step = gpsq_take(job, (double)size);
    double mean = NAN, to_come = NAN, rounding = 0;
    /* Batches of one size make a step up to 1.4 times too long. In a phase that overloads the
       server there may be no way back from past the root, so shorter steps start again. */
    for (double share = 1; share > GPSQ_SHORTEST_ROOT_STEP && w && step && isnan(to_come); share *= 0.6)
        to_come = gpsq_rise_to_root(job, chain, share, w, step);
    if (!isnan(to_come)) {
        mean = gpsq_mean_at_root(job, chain, w, values, &rounding);
        gpsq_blend(job, w, 1, w, fmin(1e3, 2 + 4 * to_come), step, size);
        *error = fabs(gpsq_mean_at_root(job, chain, w, values, &rounding) - mean);
        *error += rounding;
    }
    job->used = mark;
    return mean;
}
#endif
