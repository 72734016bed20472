/* The mean delays of packets with laws of sizes. Each is one solve with a tagged chain. */
#ifndef GPSQ_PACKET_MEANS_H
#define GPSQ_PACKET_MEANS_H
#include "ladder.h"
#include "tagged.h"
#include "work.h"

/* With constant parts the error wanders as the bases grow. It is taken as a multiple of the spread
   over the last few, and as no less than the least. Rules of thumb. */
#define GPSQ_SPREAD_BASES 4
#define GPSQ_ERROR_A_SPREAD 1.5
#define GPSQ_LEAST_SPREAD_ERROR 3e-4
#define GPSQ_FIRST_SPREAD_RUNG 3
/* Without them it still falls less steadily than a length's, and is taken this many times larger. */
#define GPSQ_PACKET_CAUTION 3.0
/* Small bases can stall, and then larger ones are tried. */
#define GPSQ_ROUGHNESS_AFTER_A_STALL 1e3
/* A tagged solve aims no lower than this share of the tolerance. */
#define GPSQ_LEAST_TAGGED_SHARE 1e-4
#define GPSQ_QUICK_SWEEP_SECONDS 2e-4

/* NaN if it is not found to about this relative tolerance. */
GPSQ_LOCAL double gpsq_tagged_mean(const gpsq_chain *chain, const gpsq_solution *solution, int a, double tolerance) {
    gpsq_job *job = chain->job;
    gpsq_axis *axes = GPSQ_TAKE(job, gpsq_axis, chain->axes);
    gpsq_tagged tagged;
    gpsq_resolvents solver;
    double *waited;
    if (!axes) return NAN;
    memcpy(axes, solution->axis, chain->axes * sizeof *axes);
    if (!gpsq_tag(&tagged, chain, solution->tensor, a, axes) || !(waited = gpsq_take(job, tagged.chain.size))) return NAN;
    const size_t mark = job->used;
    /* A sweep is chosen where it is quick, and then where GMRES has failed. */
    tagged.solves = 0;
    for (int sweeps = gpsq_sweep_seconds(&tagged, 1) < GPSQ_QUICK_SWEEP_SECONDS; sweeps < 2; sweeps++, job->used = mark) {
        tagged.solves = sweeps ? GPSQ_USUAL_SOLVES : 2;
        if (!gpsq_build_resolvents(&solver, &tagged, 1) || !gpsq_prepare_shift(&solver, 0, 0)) return NAN;
        const double left = gpsq_resolve(&solver, 0, 0, waited, tagged.start, 0, tolerance);
        if (left <= 10 * tolerance * gpsq_norm(job, waited, tagged.chain.size)) return gpsq_mass_of(&tagged.chain, waited);
    }
    return NAN;
}

GPSQ_LOCAL int gpsq_read_mean_delays(const gpsq_goal *goal, gpsq_chain *chain, const gpsq_solution *solution, double tolerance,
                                     double *values, double *scale) {
    const size_t mark = chain->job->used;
    tolerance = fmax(tolerance / 10, GPSQ_LEAST_TAGGED_SHARE * fmax(goal->needed, GPSQ_LEAST_RTOL * 100));
    for (int a = chain->bases.tier->first_own; a < chain->axes; a++) {
        *scale++ = *values = gpsq_tagged_mean(chain, solution, a, tolerance);
        chain->job->used = mark;
        if (!(*values++ > 0)) return 0;
    }
    return 1;
}

/* As gpsq_climb, for mean delays whose error wanders. */
GPSQ_LOCAL void gpsq_climb_by_spread(gpsq_job *job, const gpsq_tier *tier, const gpsq_goal *goal, double *best, double *best_errors) {
    const int queues = tier->axes - tier->first_own;
    const double aim = fmax(goal->needed, 2 * GPSQ_LEAST_SPREAD_ERROR), tolerance = GPSQ_RESIDUAL_SHARE * GPSQ_LEAST_SPREAD_ERROR;
    double values[GPSQ_SPREAD_BASES][GPSQ_MOST_CLASSES], scale[GPSQ_MOST_CLASSES], errors[GPSQ_MOST_CLASSES];
    double least = HUGE_VAL, slowness = 0.5;
    gpsq_solution solution = {NULL, NULL, 0, 0};
    gpsq_poles poles[GPSQ_MOST_CLASSES] = {{0}};
    int found = 0, stalls = 0;
    for (int q = 0; q < queues; q++) best[q] = NAN, best_errors[q] = HUGE_VAL;
    /* Too few bases give no error, and so are not begun. */
    gpsq_rung(tier, GPSQ_FIRST_SPREAD_RUNG + GPSQ_SPREAD_BASES - 1, poles);
    if (!(gpsq_solve_seconds(tier, poles) <= job->budget - job->spent)) return;
    for (int rung = GPSQ_FIRST_SPREAD_RUNG; rung < GPSQ_RUNGS && least > aim && stalls <= GPSQ_SPREAD_BASES; rung++) {
        const double forecast = gpsq_solve_seconds(tier, gpsq_rung(tier, rung, poles)), started = job->spent;
        double *latest = values[found % GPSQ_SPREAD_BASES], fresh[GPSQ_MOST_CLASSES], widest = 0, worst = 0;
        gpsq_chain chain;
        size_t mark;
        if (!gpsq_may_go_on(job) || !(forecast * slowness <= job->budget - job->spent)) break;
        const int solved = gpsq_solve_on(job, tier, poles, GPSQ_MATCHED, tolerance, &solution, &chain, &mark)
                           && gpsq_read_mean_delays(goal, &chain, &solution, 10 * tolerance, fresh, scale);
        job->used = mark, stalls += !solved;
        if (!solved) continue;
        memcpy(latest, fresh, queues * sizeof(double));
        slowness = (job->spent - started) / forecast;
        if (++found < GPSQ_SPREAD_BASES) continue;
        for (int q = 0; q < queues; q++) {
            double low = latest[q], high = low;
            for (int i = 0; i < GPSQ_SPREAD_BASES; i++) low = fmin(low, values[i][q]), high = fmax(high, values[i][q]);
            widest = fmax(widest, errors[q] = (high - low) / latest[q]);
        }
        for (int q = 0; q < queues; q++) {
            /* One queue can agree by chance where the others do not. */
            errors[q] = GPSQ_ERROR_A_SPREAD * fmax(errors[q], widest / 2) + GPSQ_LEAST_SPREAD_ERROR
                        + GPSQ_ERROR_A_RESIDUAL * solution.residual;
            worst = fmax(worst, errors[q]);
        }
        stalls++;
        if (!(worst < least)) continue;
        least = worst, stalls = 0;
        for (int q = 0; q < queues; q++) best[q] = latest[q], best_errors[q] = errors[q] * latest[q];
    }
}

/* The mean delay of each queue of the tier's own, and its error apart from the tier's doubt. */
GPSQ_LOCAL void gpsq_packet_delays(gpsq_job *job, const gpsq_tier *tier, double rtol, double *value, double *error) {
    gpsq_goal goal = {GPSQ_MEAN_LENGTH, 1, rtol, HUGE_VAL, 0, gpsq_read_mean_delays, NULL, 1};
    if (gpsq_has_constants(tier->traffic, tier->felt)) {
        gpsq_climb_by_spread(job, tier, &goal, value, error);
        return;
    }
    goal.needed /= GPSQ_PACKET_CAUTION;
    for (int attempt = 0, missed = 1; attempt < 2 && missed; attempt++, goal.roughness = GPSQ_ROUGHNESS_AFTER_A_STALL) {
        const size_t mark = job->used;
        double found[GPSQ_MOST_CLASSES], errors[GPSQ_MOST_CLASSES];
        gpsq_climb(job, tier, goal, found, errors);
        job->used = mark, missed = 0;
        for (int q = 0; q < tier->axes - tier->first_own; q++) {
            if (!attempt || GPSQ_PACKET_CAUTION * errors[q] < error[q]) value[q] = found[q], error[q] = GPSQ_PACKET_CAUTION * errors[q];
            missed |= error[q] > rtol * value[q];
        }
    }
}

/* Class j alone in its tier, in continuous time and without phases. A packet waits for the work that it
   finds, what its batch puts ahead of it, and its own, while those above take their share. What a batch
   puts ahead follows from the mean squares of the work that arrives. Returns 0 where this does not hold. */
GPSQ_LOCAL int gpsq_delay_by_work(gpsq_job *job, const gpsq_traffic *traffic, gpsq_classes above, int j, double *value, double *error) {
    const double size = 1 / traffic->mu[j], load = traffic->rates[j] * size, left = 1 - gpsq_load_of(traffic, above);
    double both, higher, both_error, higher_error;
    if (traffic->discrete || !gpsq_work(job, traffic, above | 1u << j, &both, &both_error)) return 0;
    if (!gpsq_work(job, traffic, above, &higher, &higher_error)) return 0;
    const double own_rest = (size + gpsq_size_variance(traffic, j) / size) / 2;
    const double in_batch = ((left - load) * both - left * higher) / load - own_rest;
    *value = (both + in_batch + size) / left;
    *error = (both_error + higher_error) / load + (both_error + GPSQ_WORK_ROUNDING * own_rest) / left;
    return 1;
}
#endif
