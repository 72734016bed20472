/* The axis of a queue without a limit: the orthonormal rational functions of Takenaka and Malmquist.

   With poles at 1/a_k and norms c_k = sqrt(1 - a_k^2), function k is
   c_k/(1 - a_k z) times the product of (z - a_j)/(1 - a_j z) over j < k. The poles are stated by
   their gaps 1 - a_k, which keep their digits when a queue is long. The first gap is 1. */
#ifndef GPSQ_UNLIMITED_AXIS_H
#define GPSQ_UNLIMITED_AXIS_H
#include "axis.h"

/* What leaves the basis is put back with its value and two derivatives at z = 1, which conserves
   probability, flow and work. A variance converges far sooner with one derivative more. */
#define GPSQ_MATCHED 3
#define GPSQ_MOST_MATCHED 4

/* The combination of the last functions that matches the product of all factors at z = 1.
   The Taylor series are in (z - 1)/(the last gap). */
GPSQ_LOCAL int gpsq_stand_in(gpsq_job *job, const double *gaps, const double *norms, size_t matched,
                             double *product) {
    const double last = gaps[matched - 1];
    double series[GPSQ_MOST_MATCHED * GPSQ_MOST_MATCHED];
    for (size_t t = 0; t < matched; t++) product[t] = t == 0;
    for (size_t k = 0; k < matched; k++) {
        double previous = 0;
        for (size_t t = 0; t < matched; t++) {
            const double divided = (product[t] + (1 - gaps[k]) * last * previous) / gaps[k];
            series[t * matched + k] = divided * norms[k];
            product[t] = last * previous + gaps[k] * divided;
            previous = divided;
        }
    }
    return gpsq_solve_dense(job, series, product, matched, 1);
}

/* The sums over all lengths of both functions' masses there. They solve T = F'TG + e0 e0', where
   F and G shift the lengths and are triangular. */
GPSQ_LOCAL void gpsq_unlimited_transfer(const gpsq_axis *to, const gpsq_axis *from, double *matrix,
                                        double *carried) {
    const size_t columns = from->size;
    for (size_t j = 0; j < columns; j++) carried[j] = 0;
    for (size_t i = 0; i < to->size; i++) {
        const double pole = 1 - to->gaps[i];
        double *row = matrix + i * columns, beside = 0;
        for (size_t j = 0; j < columns; j++) {
            const double above = to->norms[i] * carried[j], other = 1 - from->gaps[j];
            const double entry = ((i + j == 0) + other * above + from->norms[j] * beside)
                                 / (to->gaps[i] + pole * from->gaps[j]);
            beside = from->norms[j] * (above + pole * entry) - other * beside;
            carried[j] = to->norms[i] * entry - pole * carried[j];
            row[j] = entry * gpsq_unit_of(from, j) / gpsq_unit_of(to, i);
        }
    }
}

GPSQ_LOCAL void gpsq_unlimited_tail(const gpsq_axis *axis, double *x, double *values, size_t count) {
    const double *gaps = axis->gaps, *norms = axis->norms;
    size_t k = 0;
    for (size_t i = 1; i < axis->size; i++) x[i] *= axis->busy_unit;
    /* It ends before the numbers become subnormal, and slow. */
    for (double size = 1; k < count && size > 1e-200; k++) {
        double carried = 0;
        size = values[k] = 0;
        for (size_t i = axis->size; i-- > 0;) {
            const double old = x[i];
            x[i] += norms[i] * carried - gaps[i] * old;
            carried = norms[i] * old - (1 - gaps[i]) * carried;
            values[k] += norms[i] / gaps[i] * x[i];
            if (fabs(x[i]) < 1e-250) x[i] = 0;
            size += fabs(x[i]);
        }
    }
    while (k < count) values[k++] = 0;
}

/* The gaps must last as long as the axis. */
GPSQ_LOCAL int gpsq_unlimited_axis(gpsq_job *job, gpsq_axis *axis, const double *gaps, size_t n, size_t matched) {
    double *norms = gpsq_take(job, n), stand_in[GPSQ_MOST_MATCHED], lag = 0;
    if (!norms || !gpsq_take_axis(job, axis, n)) return 0;
    axis->dense_rows = matched = matched < n ? matched : n;
    axis->gaps = gaps, axis->norms = norms;
    axis->transfer = gpsq_unlimited_transfer, axis->tail = gpsq_unlimited_tail;
    for (size_t k = 0; k < n; k++) {
        norms[k] = sqrt(gaps[k] * (2 - gaps[k]));
        axis->mass[k] = norms[k] / gaps[k];
        axis->length[k] = axis->mass[k] * ((1 - gaps[k]) / gaps[k] + lag);
        lag += (2 - gaps[k]) / gaps[k];
        axis->own[k] = 1 / norms[k];
        axis->before[k] = k ? (1 - gaps[k - 1]) / norms[k - 1] : 0;
    }
    if (!gpsq_stand_in(job, gaps + n - matched, norms + n - matched, matched, stand_in)) return 0;
    for (size_t j = 0; j < n; j++) {
        double carried = norms[j], sum = axis->length[j];
        axis->advance[j * n + j] = axis->arrival[j * n + j] = -gaps[j];
        for (size_t i = j + 1; i < n; i++) {
            axis->advance[j * n + i] = axis->arrival[i * n + j] = norms[i] * carried;
            carried *= gaps[i] - 1;
            if (fabs(carried) < 1e-60) carried = 0;
        }
        for (size_t t = 0; t < matched; t++) axis->arrival[(n - matched + t) * n + j] += stand_in[t] * carried;
        /* Summing the lengths that a queue passes on its way down gives u(u + 1)/2. */
        for (size_t i = 0; i < j; i++) sum += axis->advance[i * n + j] * (axis->pairs[i] + axis->length[i]);
        axis->pairs[j] = sum / gaps[j] - axis->length[j];
    }
    return 1;
}
#endif
