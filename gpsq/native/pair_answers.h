/* The questions of answers.h for a model of two classes that has a series.
   Its own screening knows more causes, and its means come from the exact solver. */
#ifndef GPSQ_PAIR_ANSWERS_H
#define GPSQ_PAIR_ANSWERS_H
#include "solve.h"
#include "answers.h"

/* Why the parameters are refused, or GPSQ_OK. */
GPSQ_APART int gpsq_screen_pair(const gpsq_program *program, const gpsq_problem *problem, double *rates) {
    State state, *s = &state;
    const int status = problem->params ? gpsq_begin(s, program, problem->params) : GPSQ_NOT_FINITE;
    if (status > GPSQ_UNVERIFIED) return status;
    for (int j = 0; rates && j < 2; j++) rates[j] = GPSQ_AT(s, lam[j], 0);
    return GPSQ_OK;
}

GPSQ_LOCAL double gpsq_beta_of(const gpsq_schedule *schedule) {
    if (schedule->tiers[0] != schedule->tiers[1]) return schedule->tiers[0] < schedule->tiers[1];
    return schedule->weights[0] > 0 ? 1 / (1 + schedule->weights[1] / schedule->weights[0]) : 0;
}

/* Little's law. A class without arrivals has no delay. */
GPSQ_LOCAL void gpsq_lengths_to_delays(int classes, const double *rates, double *value, double *error) {
    for (int j = 0; j < classes; j++) {
        const double rate = rates[j] > 0 ? rates[j] : NAN;
        value[j] /= rate, error[j] /= rate;
    }
}

/* The mean lengths or delays. The projection stands in where it needs less room. */
GPSQ_LOCAL int gpsq_pair_means(const gpsq_program *program, gpsq_arrivals arrivals, const gpsq_model *model,
                               const gpsq_problem *problem, int of_delay, double *value, double *error) {
    const double rtol = problem->rtol == 0 ? gpsq_default_rtol(2) : problem->rtol;
    double rates[2] = {0, 0}, other[2], other_error[2];
    gpsq_schedule schedule;
    int status = gpsq_read_schedule(2, problem, &schedule);
    if (status || (status = gpsq_screen_pair(program, problem, rates))) return gpsq_refusal(status, 2, value, error);
    status = gpsq_solve_of(program, arrivals, problem->params, gpsq_beta_of(&schedule), rtol,
                           problem->workspace, problem->bytes, value, error);
    if (status == GPSQ_WORKSPACE_TOO_SMALL && gpsq_answer(model, problem, gpsq_ask_queue, 0, other, other_error) == GPSQ_OK) {
        memcpy(value, other, sizeof other), memcpy(error, other_error, sizeof other);
        status = GPSQ_OK;
    }
    if (of_delay) gpsq_lengths_to_delays(2, rates, value, error);
    return status;
}
#endif
