/* Move parameter sets into a block and results out of it, and judge whether a set is valid. */
#ifndef GPSQ_BLOCK_H
#define GPSQ_BLOCK_H
#include "state.h"
#include "status.h"

/* A probability that is exactly zero, such as 1 - a - b, can round to a few ulps below it. */
#define GPSQ_PROOF_SLACK 1e-15
#define GPSQ_NEGATIVE_SLACK 1e-14
/* Probabilities that were typed to twelve digits still add up to 1. */
#define GPSQ_NORMALISED 1e-12
/* Rounding must not let a load of exactly 1 through. */
#define GPSQ_LEAST_IDLE 1e-14
/* A worst-case bound of 64 roundings is typical of a formula that does not cancel. Its actual error
   is a few roundings, which every error estimate allows for already. */
#define GPSQ_USUAL_ROUNDING 0x1p-47
/* A mean depends on both rates and on second moments, and each may be off. */
#define GPSQ_DOUBT_FACTOR 4.0
/* Past this relative error, an analysis to first order says nothing. */
#define GPSQ_HOPELESS 0.01

/* Parameter i of set k is at params[i*stride + k]. Spare lanes repeat the last set. */
GPSQ_APART void gpsq_load(State *s, const gpsq_program *program, const double *params,
                          ptrdiff_t stride, int count) {
    s->program = program;
    s->groups = (count + GPSQ_LANES - 1) / GPSQ_LANES;
    for (int g = 1; g < s->groups; g++) GPSQ_GROUP(s, g)->program = program;
    for (int i = 0; i < s->program->inputs; i++) {
        int k = 0;
        for (; k + GPSQ_LANES <= count; k += GPSQ_LANES)
            memcpy(&GPSQ_GROUP(s, k / GPSQ_LANES)->p[i], params + i * stride + k, sizeof(vec));
        for (; k < s->groups * GPSQ_LANES; k++)
            GPSQ_AT(s, p[i], k) = params[i * stride + (k < count ? k : count - 1)];
    }
}

/* Copies a member out of a whole block, given that member of the first state. */
GPSQ_INLINE void gpsq_store(const State *s, const vec *member, int count, double *out) {
    const char *from = (const char *)member;
    for (; count >= GPSQ_LANES; count -= GPSQ_LANES, out += GPSQ_LANES, from += s->program->bytes)
        memcpy(out, from, sizeof(vec));
    if (count > 0) memcpy(out, from, (size_t)count * sizeof(double));
}

/* The relative error of the arrivals in one lane, beyond what all formulas have. */
GPSQ_INLINE double gpsq_doubt(const State *s, int k) {
    double doubt = GPSQ_AT(s, doubt, k) - GPSQ_USUAL_ROUNDING;
    return doubt > 0 ? doubt : 0;
}

/* The relative error that this gives a mean. runtime/refined.py has the same rule. */
GPSQ_INLINE double gpsq_doubt_of_means(const State *s, int k) {
    double doubt = gpsq_doubt(s, k), idle = 1;
    for (int j = 0; j < 2; j++) idle -= GPSQ_AT(s, lam[j], k) / GPSQ_AT(s, mu[j], k);
    return doubt < GPSQ_HOPELESS * idle ? GPSQ_DOUBT_FACTOR * doubt / idle : HUGE_VAL;
}

/* The status of one lane, after the screen stage. slack is the relative error of the parameters. */
GPSQ_APART int gpsq_status(const State *s, int k, double slack) {
    double lam1 = GPSQ_AT(s, lam[0], k), lam2 = GPSQ_AT(s, lam[1], k);
    double mu1 = GPSQ_AT(s, mu[0], k), mu2 = GPSQ_AT(s, mu[1], k);
    double total = GPSQ_AT(s, total, k), lowest = GPSQ_AT(s, lowest, k);
    int discrete = s->program->discrete;
    double scale = discrete ? 1.0 : fabs(lam1) + fabs(lam2), excess = total - discrete;
    double fastest = discrete ? 1.0 : HUGE_VAL;
    double doubt = gpsq_doubt(s, k), load = lam1 / mu1 + lam2 / mu2;
    int proven = GPSQ_AT(s, margin, k) >= -(GPSQ_PROOF_SLACK + slack) * scale;
    for (int i = 0; i < s->program->inputs; i++)
        if (!isfinite(GPSQ_AT(s, p[i], k))) return GPSQ_NOT_FINITE;
    if (!(mu1 > 0 && mu2 > 0 && mu1 <= fastest && mu2 <= fastest)) return GPSQ_BAD_MU;
    /* Our own rounding is no reason to call a pgf invalid. */
    if (doubt > GPSQ_HOPELESS) return GPSQ_UNVERIFIED;
    if (!isfinite(total) || isnan(lam1 + lam2)) return GPSQ_UNDEFINED;
    if (fabs(excess) > (GPSQ_NORMALISED + doubt + slack) * scale) return GPSQ_NOT_NORMALISED;
    if (lam1 < 0 || lam2 < 0 || (!proven && lowest < -(GPSQ_NEGATIVE_SLACK + doubt + slack) * scale))
        return isinf(lowest) ? GPSQ_UNDEFINED : GPSQ_NEGATIVE;
    if (!isfinite(lam1 + lam2 + GPSQ_AT(s, spread, k))) return GPSQ_INFINITE_VARIANCE;
    if (!proven && !isfinite(lowest)) return GPSQ_UNDEFINED;
    if (!(load < 1 - GPSQ_LEAST_IDLE))
        return doubt > 0 && load < 1 + doubt ? GPSQ_UNVERIFIED : GPSQ_UNSTABLE;
    return proven ? GPSQ_OK : GPSQ_UNVERIFIED;
}

/* Means, variances and covariance. The program may have had the queues swapped. */
GPSQ_APART void gpsq_store_moments(const State *s, int swapped, int k, double *out,
                                   ptrdiff_t stride) {
    for (int i = 0; i < 5; i++) {
        double moment = GPSQ_AT(s, moments[i], k);
        /* A NaN is a difference of infinite third moments of the arrivals. */
        out[(i < 4 ? i ^ swapped : i) * stride] = isnan(moment) ? HUGE_VAL : moment;
    }
}
#endif
