/* The axis of a queue with a buffer: its states themselves, or a few orthonormal vectors on them.

   The vectors are the two end states, 1, k and k^2 on the inner ones, which conserve probability,
   flow and work, and the functions of an unlimited queue from either end. */
#ifndef GPSQ_LIMITED_AXIS_H
#define GPSQ_LIMITED_AXIS_H
#include "axis.h"

/* The ends and the three powers. */
#define GPSQ_FIXED_VECTORS 5

/* Makes the vector after the known ones orthonormal to them. Returns 0 if nothing is left of it. */
GPSQ_LOCAL int gpsq_orthonormalise(gpsq_job *job, double *vectors, size_t known, size_t states, double *parts) {
    const double settled = 0.7;
    double *fresh = vectors + known * states, length = 0;
    for (int pass = 0; pass < 4 && !(pass > 1 && length > settled); pass++) {
        gpsq_dots(job, parts, vectors, fresh, known, states);
        gpsq_blend(job, parts, -1, parts, 0, parts, known);
        gpsq_multiply(job, fresh, fresh, parts, vectors, 1, known, states);
        if (!((length = gpsq_norm(job, fresh, states)) > 0)) return 0;
        gpsq_blend(job, fresh, 1 / length, fresh, 0, fresh, states);
    }
    return length > settled;
}

/* The next function of unlimited_axis.h, from the product of the factors before it, which it extends. */
GPSQ_LOCAL void gpsq_advance_function(double *function, double *product, size_t count, double pole) {
    double before = 0;
    for (size_t k = 0; k < count; before = function[k++]) {
        function[k] = product[k] + pole * before;
        if (fabs(function[k]) < 1e-100) function[k] = 0; /* subnormal numbers are slow */
        product[k] = before - pole * function[k];
    }
}

/* The vectors hold zeros. */
GPSQ_LOCAL int gpsq_span_states(gpsq_job *job, double *vectors, size_t n, size_t states, const double *gaps) {
    const size_t inner = states - 2;
    double *product = gpsq_take_zeros(job, inner), *parts = gpsq_take(job, n);
    if (!product || !parts) return 0;
    vectors[0] = vectors[2 * states - 1] = product[0] = 1;
    for (size_t k = 1; k <= inner; k++) {
        const double centred = 2.0 * k / (states - 1) - 1;
        vectors[2 * states + k] = 1, vectors[3 * states + k] = centred, vectors[4 * states + k] = centred * centred;
    }
    for (double *low = vectors + GPSQ_FIXED_VECTORS * states; low < vectors + n * states; low += 2 * states) {
        gpsq_advance_function(low + 1, product, inner, 1 - *gaps++);
        for (size_t k = 0; k < states; k++) low[2 * states - 1 - k] = low[k];
    }
    job->spent += 3e-9 * n * states;
    for (size_t i = 2; i < n; i++)
        if (!gpsq_orthonormalise(job, vectors, i, states, parts) || !gpsq_may_go_on(job)) return 0;
    return 1;
}

GPSQ_LOCAL void gpsq_limited_transfer(const gpsq_axis *to, const gpsq_axis *from, double *matrix, double *scratch) {
    gpsq_job uncounted = gpsq_new_job(NULL, 0, 0);
    for (size_t i = 0; i < to->size; i++) {
        gpsq_dots(&uncounted, scratch, from->vectors, to->vectors + i * to->states, from->size, to->states);
        for (size_t j = 0; j < from->size; j++) *matrix++ = scratch[j] * gpsq_unit_of(from, j) / gpsq_unit_of(to, i);
    }
}

GPSQ_LOCAL void gpsq_limited_tail(const gpsq_axis *axis, double *x, double *values, size_t count) {
    double beyond = 0;
    memset(values, 0, count * sizeof(double));
    for (size_t k = axis->states - 1; k > 0; k--) {
        for (size_t i = 1; i < axis->size; i++) beyond += axis->busy_unit * x[i] * axis->vectors[i * axis->states + k];
        if (k <= count) values[k - 1] = beyond;
    }
}

/* Projects the true arrival, which stops at the last state, the true advance, and the moments' weights. */
GPSQ_LOCAL int gpsq_project_states(gpsq_job *job, gpsq_axis *axis) {
    const size_t n = axis->size, last = axis->states - 1;
    double *moved = gpsq_take(job, last + 1), *moments[3] = {axis->mass, axis->length, axis->pairs};
    if (!moved) return 0;
    /* Row i is what the transposed operator makes of vector i. */
    for (size_t i = 0; i < n; i++) {
        const double *vector = axis->vectors + i * axis->states;
        for (size_t k = 0; k <= last; k++) moved[k] = k < last ? vector[k + 1] - vector[k] : 0;
        gpsq_dots(job, axis->arrival + i * n, axis->vectors, moved, n, last + 1);
        for (size_t k = 0; k <= last; k++) moved[k] = (k ? vector[k - 1] : 0) - vector[k];
        gpsq_dots(job, axis->advance + i * n, axis->vectors, moved, n, last + 1);
        axis->own[i] = 1;
    }
    for (size_t order = 0; order < 3; order++) {
        for (size_t k = 0; k <= last; k++) moved[k] = order ? moved[k] * (k + 1.0 - order) / order : 1;
        gpsq_dots(job, moments[order], axis->vectors, moved, n, last + 1);
    }
    /* The later vectors are orthogonal to these weights, and their rounding would only blur them. */
    for (size_t i = GPSQ_FIXED_VECTORS; n <= last && i < n; i++) axis->mass[i] = axis->length[i] = axis->pairs[i] = 0;
    return 1;
}

/* With fewer functions than states, each gap gives two of them. */
GPSQ_LOCAL int gpsq_limited_axis(gpsq_job *job, gpsq_axis *axis, const double *gaps, size_t n, size_t states) {
    double *vectors = gpsq_take_zeros(job, (double)n * states);
    if (!vectors || !gpsq_take_axis(job, axis, n)) return 0;
    const size_t mark = job->used;
    axis->vectors = vectors, axis->states = states, axis->dense_rows = n < states ? n : 1;
    axis->transfer = gpsq_limited_transfer, axis->tail = gpsq_limited_tail;
    for (size_t k = 0; n == states && k < n; k++) vectors[k * n + k] = 1;
    if ((n < states && !gpsq_span_states(job, vectors, n, states, gaps)) || !gpsq_project_states(job, axis)) return 0;
    job->used = mark;
    return 1;
}
#endif
