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

/* The status of one lane, after the screen stage. */
GPSQ_APART int gpsq_status(const State *s, int k) {
    double lam1 = GPSQ_AT(s, lam[0], k), lam2 = GPSQ_AT(s, lam[1], k);
    double mu1 = GPSQ_AT(s, mu[0], k), mu2 = GPSQ_AT(s, mu[1], k);
    double total = GPSQ_AT(s, total, k), lowest = GPSQ_AT(s, lowest, k);
    int discrete = s->program->discrete;
    double scale = discrete ? 1.0 : fabs(lam1) + fabs(lam2), excess = total - discrete;
    double fastest = discrete ? 1.0 : HUGE_VAL;
    int proven = GPSQ_AT(s, margin, k) >= -GPSQ_PROOF_SLACK * scale;
    for (int i = 0; i < s->program->inputs; i++)
        if (!isfinite(GPSQ_AT(s, p[i], k))) return GPSQ_NOT_FINITE;
    if (!(mu1 > 0 && mu2 > 0 && mu1 <= fastest && mu2 <= fastest)) return GPSQ_BAD_MU;
    if (!isfinite(total) || isnan(lam1 + lam2)) return GPSQ_UNDEFINED;
    if (fabs(excess) > GPSQ_NORMALISED * scale) return GPSQ_NOT_NORMALISED;
    if (lam1 < 0 || lam2 < 0 || (!proven && lowest < -GPSQ_NEGATIVE_SLACK * scale))
        return isinf(lowest) ? GPSQ_UNDEFINED : GPSQ_NEGATIVE;
    if (!isfinite(lam1 + lam2 + GPSQ_AT(s, spread, k))) return GPSQ_INFINITE_VARIANCE;
    if (!proven && !isfinite(lowest)) return GPSQ_UNDEFINED;
    if (!(lam1 / mu1 + lam2 / mu2 < 1 - GPSQ_LEAST_IDLE)) return GPSQ_UNSTABLE;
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
