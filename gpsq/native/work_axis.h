/* The axis of a queue's work in continuous time: an atom at 0, and orthonormal sums of exponentials.

   With rates d_k, function k > 0 has the transform sqrt(2 d_k)/(d_k + s) times the product of
   (d_j - s)/(d_j + s) over 0 < j < k. The axis keeps the rates as gaps, and the values at 0 as norms.
   Advance is d/dx, length is the mean of x, and pairs that of x^2/2. Each law has its own arrival. */
#ifndef GPSQ_WORK_AXIS_H
#define GPSQ_WORK_AXIS_H
#include "axis.h"

/* What leaves the basis is put back with its mass and two moments. */
#define GPSQ_WORK_MATCHED 3

/* The integrals of the products of both axes' functions. Those of the products' slopes give them. */
GPSQ_LOCAL void gpsq_work_transfer(const gpsq_axis *to, const gpsq_axis *from, double *matrix, double *above) {
    const size_t columns = from->size;
    for (size_t j = 0; j < columns; j++) above[j] = 0, matrix[j] = j == 0;
    for (size_t i = 1; i < to->size; i++) {
        double *row = matrix + i * columns, beside = row[0] = 0;
        for (size_t j = 1; j < columns; j++) {
            const double entry = (to->norms[i] * (from->norms[j] - above[j]) - from->norms[j] * beside) / (to->gaps[i] + from->gaps[j]);
            above[j] += to->norms[i] * entry, beside += from->norms[j] * entry;
            row[j] = entry * from->busy_unit / to->busy_unit;
        }
    }
}

/* The rates, from the second entry on, must last as long as the axis. */
GPSQ_LOCAL int gpsq_work_axis(gpsq_job *job, gpsq_axis *axis, const double *rates, size_t n) {
    double *at_zero = gpsq_take_zeros(job, n), lag = 0, lag_squared = 0;
    if (!at_zero || n <= GPSQ_WORK_MATCHED || !gpsq_take_axis(job, axis, n)) return 0;
    axis->dense_rows = GPSQ_WORK_MATCHED, axis->gaps = rates, axis->norms = at_zero;
    axis->transfer = gpsq_work_transfer, axis->tail = NULL;
    axis->mass[0] = axis->own[0] = 1;
    axis->advance[0] = -rates[1]; /* only a tagged customer, who is done there, leaves the atom */
    for (size_t k = 1; k < n; k++) {
        const double size = 1 / rates[k];
        axis->advance[k] = at_zero[k] = (k % 2 ? 1 : -1) * sqrt(2 * rates[k]);
        axis->advance[k * n + k] = -rates[k];
        for (size_t j = 1; j < k; j++) axis->advance[j * n + k] = -at_zero[j] * at_zero[k];
        axis->own[k] = 1 / at_zero[k], axis->before[k] = k > 1 ? -1 / at_zero[k - 1] : 0;
        /* The transform's Taylor series, from that of the product before it. */
        axis->mass[k] = sqrt(2 * size);
        axis->length[k] = axis->mass[k] * (size + lag);
        axis->pairs[k] = axis->mass[k] * (size * (size + lag) + lag_squared);
        lag_squared += 2 * size * (size + lag), lag += 2 * size;
    }
    return 1;
}

/* Mends the change by a packet of this mean and half mean square, with the last functions. */
GPSQ_LOCAL int gpsq_put_back(gpsq_job *job, const gpsq_axis *axis, double *change, double mean, double half_square) {
    const size_t n = axis->size, first = n - GPSQ_WORK_MATCHED;
    const double *weights[GPSQ_WORK_MATCHED] = {axis->mass, axis->length, axis->pairs};
    double system[GPSQ_WORK_MATCHED * GPSQ_WORK_MATCHED], *missing = gpsq_take(job, GPSQ_WORK_MATCHED * n), scale = 1;
    if (!missing) return 0;
    for (size_t t = 0; t < GPSQ_WORK_MATCHED; t++, scale *= axis->gaps[n - 1]) {
        double *row = missing + t * n;
        gpsq_multiply(job, row, NULL, weights[t], change, 1, n, n);
        for (size_t j = 0; j < n; j++)
            row[j] = scale * ((t ? mean * weights[t - 1][j] : 0) + (t == 2 ? half_square * axis->mass[j] : 0) - row[j]);
        for (size_t k = 0; k < GPSQ_WORK_MATCHED; k++) system[t * GPSQ_WORK_MATCHED + k] = scale * weights[t][first + k];
    }
    if (!gpsq_solve_dense(job, system, missing, GPSQ_WORK_MATCHED, n)) return 0;
    gpsq_blend(job, change + first * n, 1, change + first * n, 1, missing, GPSQ_WORK_MATCHED * n);
    return 1;
}
#endif
