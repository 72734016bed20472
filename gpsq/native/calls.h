/* What exported code offers to C and Cython: one parameter set at a time. */
#ifndef GPSQ_CALLS_H
#define GPSQ_CALLS_H
#include "series.h"

#define GPSQ_PLAIN_TOLERANCE 1e-9

GPSQ_APART int gpsq_begin(State *s, const gpsq_program *program, const double *params) {
    gpsq_load(s, program, params, 1, 1);
    program->screen(s);
    return gpsq_status(s, 0, 0.0);
}

/* Coefficients and priority moments come without an error, so only their status can warn. */
GPSQ_APART int gpsq_begin_plain(State *s, const gpsq_program *program, const double *params) {
    int status = gpsq_begin(s, program, params);
    return status == GPSQ_OK && gpsq_doubt_of_means(s, 0) > GPSQ_PLAIN_TOLERANCE ? GPSQ_UNVERIFIED : status;
}

GPSQ_APART void gpsq_refuse(double *out, int count) {
    for (int i = 0; i < count; i++) out[i] = NAN;
}

GPSQ_APART int gpsq_coefficients_of(const gpsq_program *program, const double *params,
                            int about, double *out) {
    State state, *s = &state;
    int status = about == 0 || about == 1 ? gpsq_begin_plain(s, program, params) : GPSQ_BAD_BETA;
    if (status <= GPSQ_UNVERIFIED) {
        gpsq_series(s, about);
        gpsq_store_series(s, about, 1, out, 1);
        if (isfinite(out[program->order])) return status;
        status = GPSQ_UNDEFINED;
    }
    gpsq_refuse(out, 2 * (program->order + 1));
    return status;
}

GPSQ_APART int gpsq_priority_of(const gpsq_program *program, const double *params,
                            int high, double *out) {
    State state, *s = &state;
    int status = high == 1 || high == 2 ? gpsq_begin_plain(s, program, params) : GPSQ_BAD_BETA;
    gpsq_refuse(out, 5);
    if (status > GPSQ_UNVERIFIED) return status;
    program->priority[high == 1](s);
    gpsq_store_moments(s, high == 1, 0, out, 1);
    return status;
}

GPSQ_APART int gpsq_begin_mean(State *s, const gpsq_program *program, const double *params,
                               double beta, double *value, double *error) {
    gpsq_refuse(value, 2);
    gpsq_refuse(error, 2);
    return beta >= 0 && beta <= 1 ? gpsq_begin(s, program, params) : GPSQ_BAD_BETA;
}

/* The Pade means. doubt is the relative error that the formula's rounding adds. */
GPSQ_APART void gpsq_approximate(State *s, double beta, double doubt, double *value, double *error) {
    gpsq_fit_pade(s);
    for (int k = 0; k < GPSQ_LANES; k++) GPSQ_AT(s, beta, k) = beta;
    gpsq_evaluate(s);
    for (int j = 0; j < 2; j++) {
        value[j] = GPSQ_AT(s, value[j], 0);
        error[j] = GPSQ_AT(s, error[j], 0) + doubt * value[j];
        if (!(error[j] >= 0)) error[j] = HUGE_VAL;
    }
}

GPSQ_APART int gpsq_mean_of(const gpsq_program *program, const double *params,
                            double beta, double *value, double *error) {
    State state, *s = &state;
    int status = gpsq_begin_mean(s, program, params, beta, value, error);
    if (status <= GPSQ_UNVERIFIED) gpsq_approximate(s, beta, gpsq_doubt_of_means(s, 0), value, error);
    return status;
}
#endif
