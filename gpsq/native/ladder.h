/* Moments and tails of a tier's queues, on bases that grow until the answers settle.
   The constants are rules of thumb, which the accuracy study in benchmarks/ holds to account. */
#ifndef GPSQ_LADDER_H
#define GPSQ_LADDER_H
#include "stationary.h"

#define GPSQ_RUNGS 17
/* The error does not fall on every rung, so an answer is compared with two earlier ones. */
#define GPSQ_COMPARED 3
/* The search ends after this many rungs in a row that bring nothing. */
#define GPSQ_MOST_STALLS 3
/* Rounding leaves the first relative error, and alike on all rungs. Less than the second is not sought. */
#define GPSQ_RUNG_NOISE 1e-11
#define GPSQ_LEAST_RTOL 1e-10
/* GMRES aims at this share of the tolerance, and what it leaves moves an answer by up to this factor. */
#define GPSQ_RESIDUAL_SHARE 5e-3
#define GPSQ_ERROR_A_RESIDUAL 50.0
/* It aims this much lower for a variance, and after a rung that gained little, in case it was why. */
#define GPSQ_TIGHTENING 0.02

/* With an order, as traffic.h names them, one relative answer for each queue. Otherwise count absolute ones: its tail.
   The error needed is sought within the budget, and the one wished for while a rung is quick. */
typedef struct gpsq_goal gpsq_goal;
struct gpsq_goal {
    int order;
    size_t count;
    double needed, wished, quick;
    /* Fills values[queue of the tier's own][count], and for each queue what its errors are measured by.
       It may use the job's memory, and solve to this tolerance. Returns 0 if it finds nothing. */
    int (*read)(const gpsq_goal *, gpsq_chain *, const gpsq_solution *, double tolerance, double *values, double *scale);
    void *context;
    double roughness; /* how many times the error of a mean the answers have, on the same bases */
};

/* The poles of a usual queue. */
GPSQ_LOCAL double gpsq_poles_on_rung(int rung) {
    static const unsigned char poles[GPSQ_RUNGS] = {2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 29, 35, 42, 50};
    return poles[rung];
}

GPSQ_LOCAL double gpsq_usual_error(int rung) {
    const double digits_a_pole = 0.7, idle_poles = 0.6;
    return pow(10, digits_a_pole * (idle_poles - gpsq_poles_on_rung(rung)));
}

/* The rung on which ordinary traffic meets this tolerance. */
GPSQ_LOCAL int gpsq_rung_for(double rtol) {
    int rung = GPSQ_COMPARED - 1;
    while (gpsq_usual_error(rung) > fmax(rtol, GPSQ_LEAST_RTOL) * (1 + 1e-9)) rung++;
    return rung;
}

GPSQ_LOCAL const gpsq_poles *gpsq_rung(const gpsq_tier *tier, int rung, gpsq_poles *poles) {
    for (int a = 0; a < tier->axes; a++) poles[a] = gpsq_sparing_poles(&tier->queue[a], gpsq_poles_on_rung(rung));
    return poles;
}

/* The last rung up to this one that fits the memory and the time, or the least that gives an error. */
GPSQ_LOCAL int gpsq_affordable_rung(const gpsq_tier *tier, int rung, double bytes, double seconds) {
    gpsq_poles poles[GPSQ_MOST_CLASSES] = {{0}};
    for (; rung >= GPSQ_COMPARED; rung--)
        if (gpsq_solve_bytes(tier, gpsq_rung(tier, rung, poles)) <= bytes && gpsq_solve_seconds(tier, poles) <= seconds) break;
    return rung;
}

GPSQ_LOCAL void gpsq_read_queue(const gpsq_chain *chain, const double *tensor, int a, gpsq_goal goal, double *values) {
    const gpsq_tier *tier = chain->bases.tier;
    const gpsq_axis *axis = &chain->bases.axis[a];
    double *x = chain->scratch[1], mean;
    gpsq_marginal_of(chain, x, tensor, a);
    mean = gpsq_inner(chain->job, axis->length, x, axis->size);
    values[0] = goal.order != GPSQ_VARIANCE ? mean : 2 * gpsq_inner(chain->job, axis->pairs, x, axis->size) + mean - mean * mean;
    if (goal.order == GPSQ_MEAN_DELAY) values[0] /= gpsq_admitted(chain, tensor, a);
    if (goal.order == GPSQ_LOSS) values[0] = 1 - gpsq_admitted(chain, tensor, a) / tier->traffic->rates[gpsq_class_on(tier, a)];
    if (!goal.order) axis->tail(axis, x, values, goal.count);
    chain->job->spent += 3e-9 * goal.count * axis->size;
}

GPSQ_LOCAL double gpsq_scale_of(const gpsq_queue *queue, int order, double value) {
    if (order == GPSQ_LOSS) return queue->buffer ? fmax(value, GPSQ_LEAST_LOSS) : 1;
    return order ? fabs(value) : 1;
}

GPSQ_LOCAL int gpsq_read_queues(const gpsq_goal *goal, gpsq_chain *chain, const gpsq_solution *solution, double tolerance,
                                double *values, double *scale) {
    (void)tolerance;
    for (int a = chain->bases.tier->first_own; a < chain->axes; a++, values += goal->count) {
        gpsq_read_queue(chain, solution->tensor, a, *goal, values);
        *scale++ = gpsq_scale_of(&chain->bases.tier->queue[a], goal->order, values[0]);
    }
    return 1;
}

/* Each queue's error, from its last moves from rung to rung, the latest first. Returns the worst. */
GPSQ_LOCAL double gpsq_rung_errors(int queues, double (*moves)[GPSQ_COMPARED], const double *scale, double residual,
                                   double *errors) {
    /* Two rungs can agree by chance, and one queue can where the others do not. */
    const double by_chance[GPSQ_COMPARED] = {2.0, 0.3, 0.03}, neighbours = 0.3, slowest_ratio = 0.8;
    double last = 0, before = GPSQ_RUNG_NOISE, ratio, worst = 0;
    for (int q = 0; q < queues; q++) last = fmax(last, moves[q][0] / scale[q]), before = fmax(before, moves[q][1] / scale[q]);
    ratio = fmin(last / before, slowest_ratio);
    for (int q = 0; q < queues; q++) {
        /* Where the moves shrink slowly, more are still to come. */
        errors[q] = 3 * moves[q][0] * ratio / (1 - ratio);
        for (int i = 0; i < GPSQ_COMPARED; i++) errors[q] = fmax(errors[q], by_chance[i] * moves[q][i]);
        worst = fmax(worst, errors[q] / scale[q]);
    }
    for (int q = 0; q < queues; q++)
        errors[q] = fmax(errors[q], neighbours * worst * scale[q]) + (GPSQ_ERROR_A_RESIDUAL * residual + GPSQ_RUNG_NOISE) * scale[q];
    return worst + GPSQ_ERROR_A_RESIDUAL * residual + GPSQ_RUNG_NOISE;
}

/* Takes a queue's new values for its last, and notes how far they moved. */
GPSQ_LOCAL void gpsq_note_move(double *moves, double *last, const double *values, size_t count, int first) {
    memmove(moves + 1, moves, (GPSQ_COMPARED - 1) * sizeof(double));
    moves[0] = 0;
    for (size_t k = 0; !first && k < count; k++) moves[0] = isfinite(values[k]) ? fmax(moves[0], fabs(values[k] - last[k])) : HUGE_VAL;
    memcpy(last, values, count * sizeof(double));
}

/* best is [queue of the tier's own][count]. Its errors are infinite if nothing was found. */
GPSQ_LOCAL void gpsq_climb(gpsq_job *job, const gpsq_tier *tier, gpsq_goal goal, double *best, double *best_errors) {
    const int queues = tier->axes - tier->first_own;
    const double aim = fmax(fmin(goal.needed, goal.wished), GPSQ_LEAST_RTOL), seconds = job->budget - job->spent;
    const int usual = gpsq_affordable_rung(tier, gpsq_rung_for(goal.needed / goal.roughness), job->bytes - job->used, seconds / 2);
    double moves[GPSQ_MOST_CLASSES][GPSQ_COMPARED] = {{0}}, scale[GPSQ_MOST_CLASSES], errors[GPSQ_MOST_CLASSES];
    double tolerance = GPSQ_RESIDUAL_SHARE * aim / goal.roughness * (goal.order == GPSQ_VARIANCE ? GPSQ_TIGHTENING : 1), least = HUGE_VAL, slowness = 1;
    double *last = gpsq_take(job, (double)queues * goal.count), *values = gpsq_take(job, (double)queues * goal.count);
    gpsq_solution solution = {NULL, NULL, 0, 0};
    gpsq_poles poles[GPSQ_MOST_CLASSES] = {{0}};
    /* A loss is a difference of two flows, so what the solve leaves in it is absolute. */
    double smallness = goal.order == GPSQ_LOSS ? 1e-3 : 1;
    int found = 0, stalls = 0;
    for (size_t i = 0; i < queues * goal.count; i++) best[i] = NAN;
    for (int q = 0; q < queues; q++) best_errors[q] = HUGE_VAL;
    if (!last || !values) return;
    if (gpsq_solve_bytes(tier, gpsq_rung(tier, gpsq_rung_for(goal.needed / goal.roughness), poles)) > job->bytes - job->used) job->cramped = 1;
    /* With phases, the rung before the usual one is seldom enough. */
    const int first = usual - GPSQ_COMPARED + gpsq_has_phases(tier);
    for (int rung = first > 0 ? first : 0; rung < GPSQ_RUNGS; rung++) {
        const double forecast = gpsq_solve_seconds(tier, gpsq_rung(tier, rung, poles)), started = job->spent;
        const double allowed = least > fmax(goal.needed, GPSQ_LEAST_RTOL) ? job->budget - job->spent : goal.quick;
        /* The first answer counts for little in the error. */
        const double slack = found ? 1 : 10;
        gpsq_chain chain;
        size_t mark;
        if (!gpsq_may_go_on(job) || !(forecast * (found ? slowness : 0.5) <= allowed)) break;
        if (!gpsq_solve_on(job, tier, poles, GPSQ_MATCHED + (goal.order == GPSQ_VARIANCE), slack * smallness * tolerance, &solution, &chain, &mark)
            || !goal.read(&goal, &chain, &solution, slack * tolerance, values, scale)) {
            /* Bases that are too small can break down. */
            job->used = mark;
            if (++stalls > GPSQ_MOST_STALLS) break;
            continue;
        }
        for (int q = 0; q < queues; q++) gpsq_note_move(moves[q], last + q * goal.count, values + q * goal.count, goal.count, !found);
        job->used = mark;
        slowness = (job->spent - started) / forecast;
        for (int q = 0; goal.order == GPSQ_LOSS && q < queues; q++) smallness = fmin(q ? smallness : 1, scale[q]);
        if (++found < GPSQ_COMPARED) continue;
        const double residual = fmax(solution.residual, smallness < 1 ? GPSQ_LEAST_RESIDUAL : 0) / smallness;
        const double worst = gpsq_rung_errors(queues, moves, scale, residual, errors);
        const int residual_is_blameless = residual > 0 && 1e7 * residual < worst;
        if (!(worst < least / 2 || residual_is_blameless)) tolerance *= GPSQ_TIGHTENING;
        stalls++;
        if (worst < least) {
            least = worst, stalls = 0;
            memcpy(best, last, queues * goal.count * sizeof(double));
            memcpy(best_errors, errors, queues * sizeof(double));
        }
        if (least <= aim || stalls >= GPSQ_MOST_STALLS) break;
    }
}
#endif
