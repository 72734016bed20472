/* The root Y0, the series, and the two-point Pade approximant. */
#ifndef GPSQ_SERIES_H
#define GPSQ_SERIES_H
#include "block.h"

/* Newton's method converges quadratically, so after a step this small only rounding is left. */
#define GPSQ_ROOT_STEP 1e-9
#define GPSQ_ROOT_ITERATIONS 200 /* near a double root it converges only linearly */
/* The gap between approximants, times this, covered the true error in the accuracy study. */
#define GPSQ_GAP_FACTOR 10.0
/* Approximants whose error is this part of a mean say nothing, and only the bound is left. */
#define GPSQ_USELESS 0.25

/* A lane that has converged stays put, so that no result depends on its neighbours. */
GPSQ_INLINE void gpsq_descend_body(State *s) {
    vec zero = v_splat(0.0), step = v_if_less(zero, s->slack, s->step, zero);
    s->h = s->h - step;
    s->slack = v_if_less(GPSQ_ROOT_STEP * v_min(s->h, 1.0 - s->h) + 1e-15 * s->h, v_abs(step),
                         s->slack, zero);
    s->moving = !v_all_less(s->slack, v_splat(0.5));
}
GPSQ_TUNED(gpsq_descend)

/* Fills v with the series of the queue that has priority at beta = end. */
GPSQ_APART void gpsq_series(State *s, int end) {
    const int order = s->program->order;
    s->program->start[end](s);
    for (int g = 0; g < s->groups; g++) GPSQ_GROUP(s, g)->slack = v_splat(1.0);
    for (int i = 0, moving = order > 0; i < GPSQ_ROOT_ITERATIONS && moving; i++) {
        s->program->newton[end](s);
        gpsq_descend(s);
        moving = 0;
        for (int g = 0; g < s->groups; g++) moving |= GPSQ_GROUP(s, g)->moving;
    }
    s->program->expand[end](s);
    s->program->recursion(s);
}

/* Puts the other queue's series in ends[0] and v in ends[1]. The noise becomes an estimate of the
   rounding error, as a fraction of the largest coefficient of the worse queue. */
GPSQ_INLINE void gpsq_both_queues_body(State *s) {
    const int order = s->program->order;
    const vec zero = v_splat(0.0), ratio = s->mu[0] / s->mu[1], rarer = v_min(s->rho[0], s->rho[1]);
    vec largest = v_min(s->mean[1], s->mean[0] / ratio);
    s->ends[0][0] = s->mean[0];
    s->ends[1][0] = s->mean[1];
    for (int m = 1; m <= order; m++) {
        s->ends[1][m] = v_if_less(zero, rarer, s->v[m], zero);
        s->ends[0][m] = zero - ratio * s->ends[1][m];
        largest = v_max(v_abs(s->v[m]), largest);
    }
    s->noise = order ? v_if_less(zero, rarer, 0x1p-53 * s->noise / largest, zero) : zero;
}
GPSQ_TUNED(gpsq_both_queues)

/* Coefficient m of queue j + 1 in set k goes to out[(j*(order + 1) + m)*stride + k]. */
GPSQ_APART void gpsq_store_series(State *s, int end, int count, double *out, ptrdiff_t stride) {
    const int order = s->program->order;
    gpsq_both_queues(s);
    for (int j = 0; j < 2; j++)
        for (int m = 0; m <= order; m++)
            gpsq_store(s, &s->ends[j ^ end][m], count, out + (j * (order + 1) + m) * stride);
}

/* In t = beta/(1 - beta) the conditions on the denominator form a Toeplitz system. c and d are
   the series at t = 0 and at infinity, and excess is the top's degree less the bottom's. */
GPSQ_INLINE void gpsq_pade(const vec *c, const vec *d, int order, int excess, vec *p, vec *q) {
    enum { SIZE = GPSQ_MAX_ORDER + 2 };
    const int n = excess > 0 ? order : order + 1, degree = n + excess;
    vec a[SIZE][SIZE];
    for (int row = 0; row < n; row++)
        for (int j = 0; j <= n; j++) {
            int i = degree - order + row - j;
            a[row][j] = (i >= 0 ? c[i] : v_splat(0.0)) - (i <= excess ? d[excess - i] : v_splat(0.0));
        }
    for (int k = 0; k < n; k++) {
        for (int row = k + 1; row < n; row++) {
            vec kept = v_abs(a[k][k]), other = v_abs(a[row][k]);
            for (int j = k; j <= n; j++) {
                vec upper = a[k][j], lower = a[row][j];
                a[k][j] = v_if_less(kept, other, lower, upper);
                a[row][j] = v_if_less(kept, other, upper, lower);
            }
        }
        /* A singular system has many solutions, and any of them gives the same function. */
        a[k][k] = 1.0 / v_if_less(v_abs(a[k][k]), v_splat(1e-18), v_splat(1e-18), a[k][k]);
        for (int row = k + 1; row < n; row++) {
            vec factor = a[row][k] * a[k][k];
            for (int j = k + 1; j <= n; j++) a[row][j] -= factor * a[k][j];
        }
    }
    q[n] = v_splat(1.0);
    for (int k = n - 1; k >= 0; k--) {
        vec sum = v_splat(0.0);
        for (int j = n; j > k; j--) sum -= a[k][j] * q[j];
        q[k] = sum * a[k][k];
    }
    for (int i = 0; i <= degree; i++) {
        p[i] = v_splat(0.0);
        if (2 * i <= degree)
            for (int j = 0; j <= i; j++) p[i] += q[j] * c[i - j];
        else
            for (int j = i - excess; j <= n; j++) p[i] += q[j] * d[excess - i + j];
    }
}

/* The approximants are [M+1/M], [M/M+1], and [M+1/M] at the two orders below M. With batches,
   these can all stall at one wrong value, so bursty arrivals must agree at orders 3 and 2 too. */
#define GPSQ_FITS(order) (order >= 5 ? 6 : order >= 2 ? 4 : 1)
#define GPSQ_FIT_ORDER(order, i) ((i) > 3 ? 7 - (i) : order - ((i) > 1 ? (i) - 1 : 0))
#define GPSQ_FIT_EXCESS(i) ((i) == 1 ? -1 : 1)

/* One curve serves both queues: the work that has moved to queue 2, scaled to [-1/2, 1/2]. */
GPSQ_INLINE void gpsq_assemble_body(State *s) {
    const int order = s->program->order;
    vec series[2][2][GPSQ_MAX_ORDER + 1];
    /* On entry floor holds each queue's mean at its worst, and the state is that of end 1. */
    vec mu1 = s->mu[1], mu2 = s->mu[0], worst1 = s->floor[0] / mu1, worst2 = s->floor[1] / mu2;
    s->rate[0] = mu1;
    s->rate[1] = mu2;
    s->floor[0] = s->ends[1][0] / mu1;
    s->floor[1] = s->ends[0][0] / mu2;
    /* The class with less work gives the difference with less rounding. */
    s->width = v_abs(v_if_less(worst1, worst2, worst1 - s->floor[0], worst2 - s->floor[1]));
    s->slack = 0x1p-49 / (1.0 - s->rho[0] - s->rho[1]);
    for (int end = 0; end < 2; end++) {
        vec *f = series[0][end], *g = series[1][end];
        vec scale = (end ? -1.0 : 1.0) / (s->width * s->rate[1 - end]);
        f[0] = v_splat(end - 0.5);
        for (int m = 1; m <= order; m++) f[m] = s->ends[end][m] * scale;
        /* Horner's rule in t/(1 + t) gives (1 + t)*f; two divisions then give f/(1 + t). */
        for (int start = order - 1; start >= 2; start--)
            for (int m = start + 1; m <= order; m++) f[m] -= f[m - 1];
        if (order) f[1] += f[0];
        for (int m = 0; m <= order; m++) g[m] = f[m];
        for (int twice = 0; twice < 2; twice++)
            for (int m = 1; m <= order; m++) g[m] -= g[m - 1];
    }
    for (int i = 0; i < GPSQ_FITS(order); i++)
        gpsq_pade(series[i == 1][0], series[i == 1][1], GPSQ_FIT_ORDER(order, i), GPSQ_FIT_EXCESS(i),
                  s->top[i], s->bottom[i]);
}
GPSQ_TUNED(gpsq_assemble)

GPSQ_APART void gpsq_fit_pade(State *s) {
    const int order = s->program->order;
    for (int end = 0; end < 2; end++) {
        gpsq_series(s, end);
        for (int g = 0; g < s->groups; g++) {
            State *group = GPSQ_GROUP(s, g);
            for (int m = 0; m <= order; m++) group->ends[end][m] = group->v[m];
            group->floor[end] = group->mean[0];
        }
    }
    gpsq_assemble(s);
}

/* Mean queue lengths at beta, with their errors. */
GPSQ_INLINE void gpsq_evaluate_body(State *s) {
    const int order = s->program->order;
    const vec zero = v_splat(0.0), one = v_splat(1.0), rest = 1.0 - s->beta;
    vec powers[GPSQ_MAX_ORDER + 2], x = zero, gap = GPSQ_FITS(order) > 1 ? zero : one;
    powers[0] = one;
    for (int i = 1; i <= order + 1; i++) powers[i] = powers[i - 1] * s->beta;
    for (int i = 0; i < GPSQ_FITS(order); i++) {
        int low = GPSQ_FIT_ORDER(order, i), above = GPSQ_FIT_EXCESS(i) > 0;
        vec top = zero, bottom = zero, fitted;
        for (int j = 0; j <= low + above; j++) top = top * rest + s->top[i][j] * powers[j];
        for (int j = 0; j <= low + !above; j++) bottom = bottom * rest + s->bottom[i][j] * powers[j];
        fitted = top / bottom + 0.5;
        if (i == 0) x = fitted;
        gap = v_max(gap, v_min(v_abs(fitted - x), i > 3 ? s->bursty : one));
    }
    /* The true curve rises from 0 to 1, which bounds the error whatever the approximants do. */
    gap = v_max(gap, v_min(v_max(x - 1.0, -x), one));
    x = v_if_less(v_abs(x), v_splat(HUGE_VAL), v_max(v_min(x, one), zero), s->beta);
    x = v_if_less(zero, s->beta, v_if_less(zero, rest, x, one), zero);
    {
        vec work = s->floor[0] + s->floor[1] + s->width, bound = v_max(x, 1.0 - x) * s->width;
        vec lesser = v_min(s->floor[0] + s->width * (1.0 - x), s->floor[1] + s->width * x);
        vec error = GPSQ_GAP_FACTOR * gap * s->width + s->slack * work;
        error = v_if_less(error, GPSQ_USELESS * lesser, v_min(error, bound), bound);
        error = v_if_less(zero, s->beta * rest, error, zero);
        for (int j = 0; j < 2; j++) {
            vec mean = s->floor[j] + s->width * (j ? x : 1.0 - x);
            s->value[j] = mean * s->rate[j];
            s->error[j] = (error + s->slack * (mean + s->width)) * s->rate[j];
        }
    }
}
GPSQ_TUNED(gpsq_evaluate)
#endif
