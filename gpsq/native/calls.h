/* ---- One parameter set at a time ---- */

static int gpsq_begin(State *s, const double *params) {
    gpsq_load(s, params, 1, 1);
    run_screen(s);
    return gpsq_status(s, 0);
}

static void gpsq_refuse(double *out, int count) {
    for (int i = 0; i < count; i++) out[i] = NAN;
}

static int gpsq_coefficients_of(const double *params, int about, double *out) {
    State state, *s = &state;
    int status = about == 0 || about == 1 ? gpsq_begin(s, params) : GPSQ_BAD_BETA;
    if (status <= GPSQ_UNVERIFIED) {
        gpsq_series(s, about);
        gpsq_store_series(s, about, 1, out, 1);
        if (isfinite(out[GPSQ_ORDER])) return status;
        status = GPSQ_UNDEFINED;
    }
    gpsq_refuse(out, 2 * (GPSQ_ORDER + 1));
    return status;
}

static int gpsq_priority_of(const double *params, int high, double *out) {
    State state, *s = &state;
    int status = high == 1 || high == 2 ? gpsq_begin(s, params) : GPSQ_BAD_BETA;
    gpsq_refuse(out, 5);
    if (status > GPSQ_UNVERIFIED) return status;
    (high == 1 ? run_priority1 : run_priority0)(s);
    gpsq_store_moments(s, high == 1, 0, out, 1);
    return status;
}

static int gpsq_mean_of(const double *params, double beta, double *value, double *error) {
    State state, *s = &state;
    int status = beta >= 0 && beta <= 1 ? gpsq_begin(s, params) : GPSQ_BAD_BETA;
    gpsq_refuse(value, 2);
    gpsq_refuse(error, 2);
    if (status > GPSQ_UNVERIFIED) return status;
    gpsq_fit(s);
    for (int k = 0; k < GPSQ_LANES; k++) GPSQ_AT(s, beta, k) = beta;
    gpsq_evaluate(s);
    for (int j = 0; j < 2; j++) {
        value[j] = GPSQ_AT(s, value[j], 0);
        error[j] = GPSQ_AT(s, error[j], 0);
    }
    return status;
}
