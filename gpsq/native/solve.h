/* Means to a tolerance for one parameter set: a program's moments, handed to the exact solver. */
#ifndef GPSQ_SOLVE_H
#define GPSQ_SOLVE_H
#include "calls.h"
#include "exact.h"

GPSQ_APART void gpsq_read_case(State *s, gpsq_case *c) {
    c->discrete = s->program->discrete;
    c->doubt = gpsq_doubt_of_means(s, 0);
    for (int j = 0; j < 2; j++) {
        c->mu[j] = GPSQ_AT(s, mu[j], 0);
        c->lam[j] = GPSQ_AT(s, lam[j], 0);
    }
    for (int end = 1; end >= 0; end--) {
        s->program->priority[end](s);
        for (int j = 0; j < 2; j++) c->priority[end][j ^ end] = GPSQ_AT(s, moments[j], 0);
    }
    for (int i = 5; i < GPSQ_MOMENTS; i++) c->taylor[i - 5] = GPSQ_AT(s, moments[i], 0);
}

GPSQ_APART int gpsq_solve_of(const gpsq_program *program, gpsq_arrivals arrivals,
                             const double *params, double beta, double rtol,
                             void *workspace, size_t bytes, double *value, double *error) {
    State state, *s = &state;
    gpsq_case c;
    int exact, outcome, status = gpsq_begin_mean(s, program, params, beta, value, error);
    if (status > GPSQ_UNVERIFIED) return status;
    if (isnan(rtol)) return GPSQ_NOT_FINITE;
    c.arrivals = arrivals;
    c.params = params;
    gpsq_read_case(s, &c);
    gpsq_approximate(s, beta, c.doubt, value, error);
    outcome = gpsq_solve_case(&c, beta, rtol, workspace, workspace ? bytes : 0, value, error, &exact);
    for (int j = 0; j < 2; j++)
        if (isnan(error[j])) error[j] = HUGE_VAL;
    /* No workspace makes up for the formula's rounding, and a caller might grow it for ever. */
    if (outcome == GPSQ_WORKSPACE_TOO_SMALL && c.doubt > rtol) return GPSQ_TOLERANCE_MISSED;
    return outcome == GPSQ_OK ? status : outcome;
}
#endif
