/* What one packet with a law of sizes does to its queue's axis, which then holds work. */
#ifndef GPSQ_PACKET_H
#define GPSQ_PACKET_H
#include "action.h"
#include "work_axis.h"

/* The exponential's series ends at rounding after this many terms, for a matrix of this norm. */
#define GPSQ_SHIFT_TERMS 10
#define GPSQ_SHIFT_NORM 0.125

/* The polynomial at z, the matrix that adds one unit of work in discrete time. */
GPSQ_LOCAL double *gpsq_in_units(gpsq_job *job, const gpsq_axis *axis, const double *coefficients, size_t count) {
    const size_t n = axis->size;
    double *value = gpsq_take(job, (double)n * n), *z = gpsq_scaled_copy(job, axis->arrival, n * n, 1);
    if (!value || !z) return NULL;
    gpsq_add_identity(z, n, 1);
    return gpsq_polynomial(job, value, coefficients, count, z, n) ? value : NULL;
}

GPSQ_LOCAL int gpsq_change_by_slots(gpsq_job *job, const gpsq_axis *axis, const gpsq_service *service, double *change) {
    const size_t n = axis->size;
    double *beyond = gpsq_scaled_copy(job, service->slots + 1, service->longest, 1), *passed;
    if (!beyond) return 0;
    gpsq_sum_rows_beyond(beyond, service->longest, 1);
    if (!(passed = gpsq_in_units(job, axis, beyond, service->longest))) return 0;
    gpsq_multiply(job, change, NULL, axis->arrival, passed, n, n, n);
    return 1;
}

/* out is exp(size slope) - 1, by squaring. */
GPSQ_LOCAL int gpsq_change_by_constant(gpsq_job *job, double *out, double *spare, const double *slope, size_t n, double size) {
    double norm = 0;
    for (size_t k = 0; k < n; k++) norm -= 2 * size * slope[k * n + k];
    const int squarings = norm > GPSQ_SHIFT_NORM ? (int)fmin(ceil(log2(norm / GPSQ_SHIFT_NORM)), 200) : 0;
    memset(out, 0, n * n * sizeof(double));
    for (int k = GPSQ_SHIFT_TERMS; size > 0 && k > 0; k--) {
        gpsq_multiply(job, spare, slope, slope, out, n, n, n);
        gpsq_blend(job, out, ldexp(size, -squarings) / k, spare, 0, spare, n * n);
    }
    for (int k = 0; k < squarings; k++) {
        gpsq_multiply(job, spare, out, out, out, n, n, n);
        gpsq_blend(job, out, 1, out, 1, spare, n * n);
        for (size_t i = 0; i < n * n; i++) out[i] *= fabs(out[i]) > 1e-100; /* subnormals are slow */
    }
    return gpsq_may_go_on(job);
}

/* B(-slope) - 1 for the transform B of a term, whose sizes are multiplied by mu. room holds two matrices. */
GPSQ_LOCAL int gpsq_change_by_term(gpsq_job *job, double *out, double *room, const double *slope, size_t n,
                                   const gpsq_service_term *term, double mu) {
    double *stage = room + n * n;
    if (!gpsq_change_by_constant(job, out, room, slope, n, term->constant * mu)) return 0;
    for (int i = 0; i < term->stages; i++) {
        if (!i || term->rate[i] != term->rate[i - 1]) {
            gpsq_blend(job, room, -1, slope, 0, slope, n * n);
            gpsq_add_identity(room, n, term->rate[i] / mu);
            memcpy(stage, slope, n * n * sizeof(double));
            if (!gpsq_solve_dense(job, room, stage, n, n)) return 0;
        }
        if (!gpsq_compose(job, out, stage, n, 1)) return 0;
    }
    return 1;
}

/* Adding work is the transpose of serving it. The axis counts work in units of 1/mu. */
GPSQ_LOCAL int gpsq_change_by_work(gpsq_job *job, const gpsq_axis *axis, const gpsq_traffic *traffic, int j, double mu, double *change) {
    const gpsq_service *service = &traffic->service[j];
    const size_t n = axis->size, m = n - 1;
    const double mean = mu / traffic->mu[j];
    double *slope = gpsq_take_zeros(job, 5.0 * m * m);
    if (!slope) return 0;
    double *sum = slope + m * m, *one = sum + m * m;
    for (size_t i = 0; i < m; i++)
        for (size_t k = 0; k <= i; k++) slope[i * m + k] = axis->advance[(k + 1) * n + i + 1];
    for (const gpsq_service_term *term = service->term; term < service->term + service->terms; term++) {
        if (!(term->chance > 0)) continue;
        if (!gpsq_change_by_term(job, one, one + m * m, slope, m, term, mu)) return 0;
        gpsq_blend(job, sum, 1, sum, term->chance, one, m * m);
    }
    change[0] = -1;
    for (size_t i = 1; i < n; i++) {
        const double *row = sum + (i - 1) * m;
        change[i * n] = (axis->norms[i] + gpsq_inner(job, row, axis->norms + 1, m)) / axis->busy_unit;
        memcpy(change + i * n + 1, row, m * sizeof(double));
    }
    return gpsq_put_back(job, axis, change, mean, (mean * mean + mu * mu * gpsq_size_variance(traffic, j)) / 2);
}

/* The change by one customer of class j on its queue's axis, with or without a law. */
GPSQ_LOCAL const double *gpsq_packet_change(gpsq_job *job, const gpsq_tier *tier, const gpsq_axis *axis, int j) {
    const gpsq_traffic *traffic = tier->traffic;
    const gpsq_queue *queue = &tier->queue[tier->axis_of[j]];
    if (!queue->has_laws) return gpsq_customer_change(job, axis, traffic->mu[j] / queue->mu);
    double *change = gpsq_take_zeros(job, (double)axis->size * axis->size);
    const size_t mark = job->used;
    const int found = change && (traffic->discrete ? gpsq_change_by_slots(job, axis, &traffic->service[j], change)
                                                   : gpsq_change_by_work(job, axis, traffic, j, queue->mu, change));
    job->used = mark;
    return found ? change : NULL;
}
#endif
