/* How much workspace a problem needs: measured if its own workspace serves, and else forecast. */
#ifndef GPSQ_ROOM_H
#define GPSQ_ROOM_H
#include "answers.h"

/* The tables of most models fit in this much stack. */
#define GPSQ_TABLES_BYTES 24576
/* A measured size is within this share of one that failed. */
#define GPSQ_ROOM_PRECISION 0.05

/* Asks one of problem.h's questions, for its status alone. */
typedef int (*gpsq_trial)(const gpsq_problem *, int question, double level);

GPSQ_LOCAL double gpsq_tier_bytes(const gpsq_tier *tier, int question, double rtol) {
    /* Hard traffic climbs past the usual rung, and tails and derivatives climb further than means. */
    const int spare_rungs = (question == GPSQ_QUEUE || question == GPSQ_DELAY ? 1 : 3) + gpsq_has_phases(tier);
    const int rung = gpsq_rung_for(rtol) + spare_rungs;
    const double curve_bytes = 131072;
    gpsq_poles poles[GPSQ_MOST_CLASSES];
    if (question != GPSQ_PERCENTILE) return gpsq_solve_bytes(tier, gpsq_rung(tier, rung < GPSQ_RUNGS ? rung : GPSQ_RUNGS - 1, poles));
    for (int a = 0; a < tier->axes; a++) poles[a] = gpsq_even_poles(&tier->queue[a], tier->axes < GPSQ_MOST_DELAY_AXES ? 3 : -1);
    return gpsq_solve_bytes(tier, poles) + curve_bytes;
}

/* Without solving. 0 if the problem is refused, and infinity if even its tables have no room. */
GPSQ_LOCAL double gpsq_forecast_bytes(const gpsq_model *model, gpsq_problem problem, int question, double level) {
    char tables[GPSQ_TABLES_BYTES];
    double most = 0, kept;
    gpsq_call call;
    gpsq_tour tour;
    if (!problem.workspace || problem.bytes < sizeof tables) problem.workspace = tables, problem.bytes = sizeof tables;
    gpsq_job job = gpsq_job_for(&problem);
    const int status = gpsq_begin_call(&call, &job, model, &problem, level);
    if (status) return status == GPSQ_WORKSPACE_TOO_SMALL ? HUGE_VAL : 0;
    const double usual = question == GPSQ_GRADIENT ? GPSQ_GRADIENT_RTOL : gpsq_default_rtol(model->classes);
    const double rtol = problem.rtol > 0 ? problem.rtol : usual;
    kept = (double)job.peak * (question == GPSQ_GRADIENT ? 1 + model->parameters : 1);
    if (question == GPSQ_TAIL && level > 0)
        kept += 4.0 * sizeof(double) * model->classes
                * fmin(level, gpsq_longest(&job, &call.traffic, &call.schedule, call.all, GPSQ_NEGLIGIBLE_CHANCE));
    gpsq_begin_tour(&tour, &job, &call.traffic, &call.schedule, call.all, 0);
    while (gpsq_next_tier(&tour))
        if (gpsq_enter_tier(&tour)) most = fmax(most, gpsq_tier_bytes(&tour.tier, question, rtol));
    return job.cramped ? HUGE_VAL : GPSQ_TABLES_BYTES + kept + most;
}

/* See NAME_workspace in templates/library.h.j2. usual is NAME_WORKSPACE. */
GPSQ_LOCAL size_t gpsq_workspace_for(const gpsq_model *model, gpsq_trial trial, size_t usual, const gpsq_problem *problem,
                                     int question, double level) {
    gpsq_problem smaller = *problem;
    size_t fails = 0, serves = problem->workspace ? problem->bytes : 0;
    const int status = trial(problem, question, level);
    if (status == GPSQ_WORKSPACE_TOO_SMALL) {
        double bytes = gpsq_forecast_bytes(model, *problem, question, level);
        if (bytes == 0) return 0;
        bytes = fmax(bytes < HUGE_VAL ? bytes : (double)usual, 2.0 * (double)serves);
        return bytes < (double)(SIZE_MAX / 2) ? (size_t)bytes : SIZE_MAX;
    }
    if (status > GPSQ_UNVERIFIED) return 0;
    while (serves > GPSQ_ALIGNMENT && (double)(serves - fails) > GPSQ_ROOM_PRECISION * (double)serves) {
        smaller.bytes = (size_t)sqrt((double)(fails + GPSQ_ALIGNMENT / 2) * (double)serves);
        if (smaller.bytes <= fails || smaller.bytes >= serves) break;
        if (trial(&smaller, question, level) <= GPSQ_UNVERIFIED) serves = smaller.bytes;
        else fails = smaller.bytes;
    }
    return serves ? serves : 1;
}
#endif
